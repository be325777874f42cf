"""Models of several variables, from file to file."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import hpccov as hc
from hpccov.grid.coordinates import unrotate_pole
from tests.cli.running import refuse, succeed
from tests.covariance.balance import cases
from tests.covariance.calibration.test_regressions import known_balance, matrices
from tests.io import files
from tests.io.files import DEGREE, LAT, LON, read, write
from tests.support import on_ranks

MODEL = """version = 2
[variables.psi]
std = 1e6
shape = { length = "400km" }
[variables.z]
std = 2
shape = { length = "300km" }
[[balance]]
kind = "geostrophic"
[[balance]]
kind = "winds"
"""
SURFACE = """[variables.ps]
shape = { length = "300km" }
[[balance]]
kind = "regression"
target = "ps"
source = "z"
coefficient = [12, 0.5]
"""
WIND, HEIGHT = {"units": "m/s"}, {"units": "m"}
LEVELS = {"lev": ("lev", [850.0, 500], {"units": "hPa"})}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.toml").write_text(MODEL)
    Path("deep.toml").write_text(MODEL + SURFACE)


def write_flat(path="in.nc", lat=LAT, lon=LON, wind=WIND, height=HEIGHT):
    described = {"u": wind, "v": wind, "z": height}
    fields = {name: ("lat lon", files.noise(), attrs) for name, attrs in described.items()}
    return write(path, fields | files.lat_lon(lat, lon))


def write_deep(path="deep.nc", count=2, dim="time"):
    fields = {
        name: (f"{dim} lev lat lon", files.noise(count, 2, seed=n), HEIGHT if n == 2 else WIND)
        for n, name in enumerate("uvz")
    }
    fields["z"][1][1, :, 3, 4] = np.nan
    fields["ps"] = f"{dim} lat lon", files.noise(count, seed=3)
    return write(path, fields | files.lat_lon() | LEVELS)


def by_hand():
    cube = hc.Grid.from_lat_lon(LAT, LON, levels=[0, 1])
    parts = {
        "psi": hc.Covariance(cube, hc.Gaussian([0, 4e5, 4e5]), 1e6),
        "z": hc.Covariance(cube, hc.Gaussian([0, 3e5, 3e5]), 2),
        "ps": hc.Covariance(hc.Grid.from_lat_lon(LAT, LON), hc.Gaussian(3e5)),
    }
    steps = [hc.Geostrophic(), hc.Winds(), hc.Regression("ps", "z", [12, 0.5])]
    return hc.BalancedCovariance(parts, steps)


def read_all(path, names=("u", "v", "z", "ps")):
    return {name: read(path, name) for name in names}


def assert_same(found, expected):
    for name, values in expected.items():
        assert np.nanmax(abs(found[name] - values)) < 1e-8 * np.nanmax(abs(values)), name


def test_apply_and_sample_act_on_all_variables_as_the_operator_does():
    B, given = by_hand(), read_all(write_deep())
    expected = B.unpack(B @ np.nan_to_num(B.pack(given)))
    succeed("build", "deep.toml", "built.h5", "--like", "deep.nc")
    B.save("saved.h5")
    for model in ("deep.toml", "built.h5", "saved.h5"):
        succeed("apply", "deep.nc", "out.nc", "--model", model)
        assert_same(read_all("out.nc"), expected)
        assert np.array_equal(np.isnan(read("out.nc", "z")), np.isnan(given["z"]))
    hc.sample_file("deep.nc", "out.nc", model="built.h5", members=3, seed=4, batch=4)
    drawn = read_all("out.nc")
    assert_same({name: own[:, 0] for name, own in drawn.items()}, B.unpack(B.sample(3, 4)))
    assert not np.allclose(drawn["u"][:, 0], drawn["u"][:, 1])
    assert hc.load_model("deep.toml", "deep.nc").summary()["variables"] == list(drawn)


@pytest.mark.parametrize("rows", [1, -1])
@pytest.mark.parametrize(
    ("wind", "height"), [(("m/s", 1), ("m", 1)), (("cm/s", 100), ("m2 s-2", 9.80665))]
)
def test_a_high_has_geostrophic_winds_round_it(rows, wind, height):
    write_flat(lat=LAT[::rows], wind={"units": wind[0]}, height={"units": height[0]})
    Path("model.toml").write_text(MODEL.replace("std = 2", "std = 0"))
    hc.dirac_file("in.nc", "out.nc", model="model.toml", var="z", at="42N,4W")
    u, v, z = (read("out.nc", name)[::rows] for name in "uvz")
    f = 2 * 7.292115e-5 * np.sin(np.radians(LAT))[:, None]
    psi = z / height[1] * 9.80665 / f
    assert u[15, 16] > 0 > v[12, 20] and z[12, 16] == pytest.approx(
        (f[12, 0] * 1e6 * height[1] / 9.80665) ** 2, 0.01
    )
    assert abs(u / wind[1] + np.gradient(psi, axis=0) / DEGREE).max() < 0.05 * u.max() / wind[1]


def write_turned(frame):
    lat, lon = files.turned_grid(30, step=1e5)
    names = {"earth": ("eastward_wind", "northward_wind"), "grid": ("x_wind", "y_wind")}
    attrs = [{"standard_name": name} for name in names[frame]] if frame else [{}, {}]
    fields = {
        name: ("y x", files.noise(), own | {"coordinates": "lat lon"})
        for name, own in zip("uvz", [*attrs, HEIGHT], strict=True)
    }
    places = {"lat": ("y x", lat, files.NORTH), "lon": ("y x", lon, files.EAST)}
    return write(f"{frame}.nc", fields | places)


def test_winds_are_in_the_frame_of_the_file():
    winds = {}
    for frame in ("grid", "earth"):
        hc.sample_file(write_turned(frame), "out.nc", model="model.toml")
        winds[frame] = read("out.nc", "u") + 1j * read("out.nc", "v")
    assert abs(np.angle(winds["earth"] / winds["grid"], deg=True)[0, 12, 16] - 30) < 0.1
    assert "relative_to" in refuse("sample", write_turned(None), "no.nc", "--model", "model.toml")
    hc.build_model("model.toml", "grid.h5", like="grid.nc")
    assert "relative to the earth" in refuse("apply", "earth.nc", "no.nc", "--model", "grid.h5")
    hc.load_model("grid.h5").save("bare.h5", notes={})
    succeed("apply", "grid.nc", "out.nc", "--model", "bare.h5")
    assert "other axes" in refuse("apply", "earth.nc", "no.nc", "--model", "bare.h5")


def test_a_rotated_globe_does_not_pass_its_own_degrees_off_as_true_ones():
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    rotated = {
        "rlat": ("rlat", cases.LAT, {"standard_name": "grid_latitude", "units": "degrees"}),
        "rlon": ("rlon", cases.LON, {"standard_name": "grid_longitude", "units": "degrees"}),
        "pole": ("", 0, pole | {"grid_mapping_name": "rotated_latitude_longitude"}),
    }
    for name, words in zip("uvz", ("eastward_wind", "northward_wind", "height"), strict=True):
        attrs = {"grid_mapping": "pole", "standard_name": words} | (WIND if name < "z" else HEIGHT)
        rotated[name] = "rlat rlon", np.ones((13, 16)), attrs
    write("rotated.nc", rotated)
    Path("model.toml").write_text(MODEL.replace("00km", "000km"))
    B = hc.load_model("model.toml", "rotated.nc")
    with pytest.raises(hc.InputError, match="needs `latitude`"):
        hc.BalancedCovariance(B.parts, [hc.Geostrophic()])
    lat = unrotate_pole(cases.LAT[:, None], cases.LON, (40, -170, 0))[0]
    psi = 6371e3 * np.sin(np.radians(lat))
    winds = B.unpack(B.balance @ B.balance.inputs.pack({"psi": psi, "z": 0 * psi}))
    away = abs(lat) < 70
    assert (
        abs(winds["u"] + np.cos(np.radians(lat)))[away].max() < 0.05 > abs(winds["v"])[away].max()
    )


def test_a_hybrid_is_applied_and_built():
    B, given = by_hand(), read_all(write_deep())
    members = read_all(write_deep("members.nc", 4, "member"))
    taper = hc.Covariance(B.grids["ps"], hc.Gaussian(8e5))
    hybrid = hc.HybridCovariance(B, hc.EnsembleCovariance(members, taper))
    flags = "--ensemble", "members.nc", "--localization", "800km"
    succeed("build", "deep.toml", "hybrid.h5", "--like", "deep.nc", *flags)
    for model in (("deep.toml", *flags), ("hybrid.h5",)):
        succeed("apply", "deep.nc", "out.nc", "--model", *model)
        assert_same(read_all("out.nc"), B.unpack(hybrid @ np.nan_to_num(B.pack(given))))
    Path("one.toml").write_text('[[shape]]\nlength = "300km"')
    succeed("build", "one.toml", "one.h5", "--like", "deep.nc", "--var", "ps", *flags)
    succeed("apply", "deep.nc", "direct.nc", "--var", "ps", "--model", "one.toml", *flags)
    succeed("apply", "deep.nc", "out.nc", "--var", "ps", "--model", "one.h5")
    assert_same(read_all("out.nc", ["ps"]), read_all("direct.nc", ["ps"]))


def test_a_model_is_built_on_a_mesh():
    lat, lon = cases.mesh_points(hc.Grid(1).comm)
    fields = {
        name: ("n", lat, attrs | {"coordinates": "lat lon"})
        for name, attrs in zip("uvz", (WIND, WIND, HEIGHT), strict=True)
    }
    write("mesh.nc", fields | {"lat": ("n", lat, files.NORTH), "lon": ("n", lon, files.EAST)})
    B = hc.load_model("model.toml", grid=hc.Mesh(lat, lon))
    hc.build_model("model.toml", "mesh.h5", like="mesh.nc")
    hc.apply_file("mesh.nc", "out.nc", model="mesh.h5")
    assert_same(read_all("out.nc", "uvz"), B.unpack(B @ B.pack(dict.fromkeys("uvz", lat))))


def test_calibrate_writes_a_model_that_dirac_takes():
    B = known_balance()[1]
    dims = {"a": "member lev lat lon", "b": "member lev lat lon", "s": "member lat lon"}
    members = {name: (dims[name], own) for name, own in B.unpack(B.sample(12)).items()}
    write(
        "members.nc",
        members | files.lat_lon() | {"lev": ("lev", [850, 700, 500.0], {"units": "hPa"})},
    )
    summary = hc.calibrate_file(
        "members.nc", "fit.h5", var="a,b,s", tail=0, picture=False, fields="fit.nc"
    )
    assert summary["regressions"]["b"]["explained"] > 0.85
    assert np.median(read("fit_b.nc", "std")) == pytest.approx(0.5, 0.1)
    hc.dirac_file("members.nc", "out.nc", model="fit.h5", select="member=0", at=(0, 12, 16))
    a, b = (read("out.nc", name)[:, 12, 16] for name in "ab")
    assert np.allclose(b / a[0], [0.82, 0.59, 0.12], atol=0.08)
    panels = hc.plot_file("out.nc", select="lev=700hPa")["panels"]
    assert [(own["variable"], own["slice"].get("lev")) for own in panels] == [
        ("a", 1),
        ("b", 1),
        ("s", None),
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 2", "version = 1", "need version = 2"),
        ("version = 2", "std = 2", "belongs to one variable"),
        ("std = 2", "sdt = 2", "variables.z.sdt is an unknown key"),
        ('"300km"', '"300"', "variables.z: shape.length"),
        ("variables.z", "variables.gh", "balance[1].target is 'z'"),
        ('"geostrophic"', '"geostrophic"\nu = "U"', "balance[1].u is an unknown key"),
        ('"geostrophic"', '"geostrophic"\nunit = "K"', "needs z in a unit like m"),
        ('"geostrophic"', '"geostrophic"\nstrength = [1, "2"]', "list of finite numbers"),
        ('"winds"', '"winds"\nu = "east"', "in.nc has no variable 'east'"),
        ('"winds"', '"winds"\nu = "V"', "stand for the same"),
        ('"winds"', '"winds"\nv = "z"', "a variable already"),
        ('"winds"', '"regression"\ntarget = "z"\nsource = "psi"', "a coefficient or a matrix"),
    ],
)
def test_faults_in_a_model_are_named(old, new, message):
    Path("model.toml").write_text(MODEL.replace(old, new))
    assert message in refuse("apply", write_flat(), "out.nc", "--model", "model.toml")


def test_files_and_flags_that_do_not_suit_the_model_are_refused():
    apply = "apply", "in.nc", "out.nc", "--model", "model.toml"
    write_flat(height={})
    assert "states no unit" in refuse(*apply)
    write_flat()
    assert "together" in refuse(*apply, "--var", "z")
    assert "each have their own" in refuse(*apply, "--std", "2")
    hc.build_model("model.toml", "model.h5", like="in.nc")
    write_flat(height={"units": "dam"})
    assert "is in dam" in refuse(*apply[:-1], "model.h5")
    write_flat(lat=LAT + 5)
    assert "another grid" in refuse(*apply[:-1], "model.h5")
    fields = {name: ("lat lon", files.noise()) for name in "vz"} | files.lat_lon()
    write(
        "in.nc",
        fields | {"u": ("lat lon_u", files.noise()), "lon_u": ("lon_u", LON + 0.5, files.EAST)},
    )
    assert "staggered" in refuse(*apply)


def across_ranks(comm, folder):
    """Each count loads what the one before it saved."""
    found = {}
    for name in ("on_globe", "on_mesh"):
        path = folder / f"{name}.h5"
        B = (
            hc.load_model(path, comm=comm)
            if comm.bcast(path.exists())
            else getattr(cases, name)(comm)
        )
        found[name] = cases.respond(B)
        B.save(path)
    output = folder / f"{comm.size}.nc"
    hc.sample_file(folder / "deep.nc", output, model=folder / "deep.toml", comm=comm)
    cube, B = known_balance(comm)
    fitted = hc.calibrate(cube, B.unpack(B.sample(6)), tail=0, smoothing=np.inf)
    return found | read_all(output) | matrices(fitted)


def test_any_number_of_ranks_gives_the_same(tmp_path):
    write_deep()
    results = on_ranks([1, 2], across_ranks, tmp_path)
    assert_same(results[2], results[1])
    again = {n: cases.respond(hc.load_model(tmp_path / f"{n}.h5")) for n in ("on_globe", "on_mesh")}
    assert_same(results[1], again)


def test_a_northward_wind_is_refused_as_u():
    write_flat(wind=WIND | {"standard_name": "northward_wind"})
    with pytest.raises(hc.InputError, match="northward_wind, and so cannot be the winds' u"):
        hc.dirac_file("in.nc", "out.nc", model="model.toml")


def test_one_variable_s_members_in_another_unit_are_warned_of():
    for name, unit in (("pa.nc", "Pa"), ("hpa.nc", "hPa")):
        write(name, {"p": ("member lat lon", files.noise(10), {"units": unit})} | files.lat_lon())
    Path("one.toml").write_text('[[shape]]\nlength = "300km"\n')
    members = {"ensemble": "pa.nc", "localization": "500km"}
    hc.build_model("one.toml", "hybrid.h5", like="pa.nc", **members)
    hc.calibrate_file("pa.nc", "fitted.h5", tail=0, picture=False)
    for model in (members, {"model": "hybrid.h5"}, {"model": "fitted.h5"}):
        with pytest.warns(hc.InputWarning, match="spread is 100 times what it would be in hPa"):
            hc.sample_file("hpa.nc", "out.nc", **model)
    with warnings.catch_warnings(action="error", category=hc.InputWarning):
        hc.filter_file("hpa.nc", "out.nc", model="fitted.h5")
        hc.sample_file("pa.nc", "out.nc", model="hybrid.h5")
