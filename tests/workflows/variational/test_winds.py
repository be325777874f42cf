"""Winds as vectors, several variables at once, and balance."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI

import hpccov as hc
from tests.cli.running import call, succeed
from tests.covariance.ensemble.test_localized import dense
from tests.io import files
from tests.support import on_ranks, shared_file
from tests.workflows.variational.dense import GRAVITY, analyze, balanced, draw, frames, rms

LENGTH = 500e3
STDS = 8.0, 10 * LENGTH * 0.9**0.5, 10 * LENGTH * 0.1**0.5
# Small errors would magnify the slight difference between a filter and a Gaussian.
KNOWN = {"length": "500km", "std": "z=8,wind=10", "error": "z=40,wind=8", "gross_error": "none"}
BOTH = {"value": "z", "unit": "z=m", "wind": "u,v", "balance": "geostrophic"}
GRID = {"resolution": "1deg", "extent": "35,55,-15,15"}


def sondes(count=40, corners=((36, -14), (54, 14)), seed=0):
    lat, lon = np.random.default_rng(seed).uniform(*corners, (count, 2)).T
    errors = np.repeat([5, 1.5, 1.5], count)
    z, u, v = draw(balanced((lat, lon), (lat, lon), LENGTH, *STDS) + np.diag(errors**2)).reshape(
        3, -1
    )
    return {"lat": lat, "lon": lon, "z": z, "u": u, "v": v}


def write_background(name, lat, lon, angle=0.0, wind=(0, 0), flag=1, members=0, **more):
    """`wind` is eastward and northward, and is stored along an x axis `angle` degrees from east."""
    along = (wind[0] + 1j * wind[1]) * np.exp(-1j * np.radians(angle)) + 0 * lat
    dims, told = "member " * bool(members) + "y x", {"units": "m/s", "GRIB_uvRelativeToGrid": flag}
    variables = {"lat": ("y x", lat, files.NORTH), "lon": ("y x", lon, files.EAST)}
    variables |= {"u": (dims, along.real, told), "v": (dims, along.imag, told)}
    files.write(name, variables | {"z": (dims, 0 * along.real, {"units": "m"})} | more)


def stereographic(shape, step, centre, turn=0.0):
    """A conformal grid about `centre`, and the degrees from east to its x axis."""
    up, east, north = (axis[0] for axis in frames(*centre))
    y, x = np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2

    def place(x):
        w = ((x + 1j * y) * np.exp(1j * np.radians(turn)) * step / 6371e3 / 2)[..., None]
        return (2 * (w.real * east + w.imag * north) + (1 - abs(w) ** 2) * up) / (1 + abs(w) ** 2)

    p, ahead = place(x), (place(x + 1e-4) - place(x - 1e-4)).reshape(-1, 3)
    lat, lon = np.degrees([np.arcsin(p[..., 2]), np.arctan2(p[..., 1], p[..., 0])])
    along = [np.sum(ahead * axis, axis=1).reshape(shape) for axis in frames(lat, lon)[1:]]
    return lat, lon, np.degrees(np.arctan2(along[1], along[0]))


def assert_near_dense(result, table, names, tolerance, step=3, errors=(40, 8)):
    lat, lon = (np.broadcast_to(c, result.values.shape)[::step, ::step] for c in result.coordinates)
    sites, errors = (table["lat"], table["lon"]), np.repeat([*errors, errors[1]], len(table["z"]))
    total = balanced(sites, sites, LENGTH, *STDS) + np.diag(errors**2)
    weights = np.linalg.solve(total, np.concatenate([table[name] for name in "zuv"]))
    expected = (balanced((lat, lon), sites, LENGTH, *STDS) @ weights).reshape(3, -1)
    for name, own in zip(names, expected, strict=True):
        found = result.fields[f"{name}_increment"][::step, ::step].ravel()
        assert rms(found - own) < tolerance * rms(own), name


@pytest.mark.parametrize("rows", [1, -1], ids=["northwards", "southwards"])
def test_on_a_turned_grid_it_is_dense_optimal_interpolation_of_the_balance(rows):
    lat, lon, angle = (part[::rows] for part in stereographic((36, 36), 110e3, (45, 0), turn=35))
    write_background("first.nc", lat, lon, angle, wind=(20, -5))
    table = sondes(25, ((39, -9), (51, 9)))
    observed = table | {"u": table["u"] + 20, "v": table["v"] - 5}
    result = analyze(observed, background="first.nc", order=6, **BOTH, **KNOWN)
    assert_near_dense(result, table, ("z", "u_eastward", "v_northward"), 0.1)
    first = result.fields["u_eastward"] - result.fields["u_eastward_increment"]
    np.testing.assert_allclose(first, 20, atol=0.1)


def test_a_wind_blows_across_the_pole():
    lat, lon = np.arange(66.0, 91, 1.5), np.arange(0.0, 360, 6)
    zeros = {name: ("lat lon", np.zeros((17, 60))) for name in "zuv"}
    files.write("first.nc", files.lat_lon(lat, lon) | zeros)
    table = {
        "lat": [90.0, 89, 84],
        "lon": [40.0, 203, 300],
        "z": [5.0, 0, -20],
        "u": [8.0, -7, 3],
        "v": [1.0, 2, 6],
    }
    result = analyze(table, background="first.nc", **BOTH, **KNOWN)
    assert_near_dense(result, table, "zuv", 0.06, step=2)
    _, east, north = frames(90, lon)
    vectors = result.fields["u"][-1, :, None] * east + result.fields["v"][-1, :, None] * north
    assert np.ptp(vectors, axis=0).max() < 1e-9 and np.linalg.norm(vectors[0]) > 5


def test_every_way_to_give_a_wind_gives_one_analysis():
    table = sondes(12)
    table["u"][0] = table["v"][0] = 0
    place, speed = {k: table[k] for k in ("lat", "lon")}, np.hypot(table["u"], table["v"])
    keywords = {"length": "500km", "resolution": "2deg", "extent": GRID["extent"]}
    plain = analyze(table, wind=("u", "v"), std=10, error=1.5, **keywords)
    knot, bearing = 1852 / 3600, np.degrees(np.arctan2(-table["u"], -table["v"])) % 360
    polar = place | {"dd": np.r_[np.nan, bearing[1:]], "ff (kt)": speed / knot}
    polar = {k: np.r_[cells, cells[1:3]] for k, cells in polar.items()}
    polar["dd"][-2:] = 990, np.nan
    long = {k: np.r_[cells, cells[::-1]] for k, cells in place.items()}
    long |= {"type": ["U"] * 12 + ["V"] * 12, "value": np.r_[table["u"], table["v"][::-1]]}
    knots = analyze(polar, wind_polar="dd,ff", std=10 / knot, error=1.5 / knot, **keywords)
    typed = analyze(long, wind="U,V", std=10, error=1.5, **keywords)
    for result, names in ((knots, "uv"), (typed, "UV")):
        for ours, theirs in zip("uv", names, strict=True):
            np.testing.assert_allclose(result.fields[theirs], plain.fields[ours], atol=1e-7)
    assert knots.summary["variables"]["u"]["left_out"] == {"bad_direction": 2}
    assert knots.summary["variables"]["u"]["unit"] == "m/s"


def test_an_even_wind_fills_the_plane_whichever_way_its_axes_run():
    y, x = np.random.default_rng(0).uniform(0, 300, (2, 12))
    table = {"x (km)": x, "y (km)": y, "u": 5 + 0 * x, "v": -3 + 0 * x}
    keywords = {"wind": "u,v", "length": "60km", "std": 2, "error": 0.1}
    result = analyze(table, resolution="50km", extent="0,900,0,900", **keywords)
    np.testing.assert_allclose(result.fields["u"] + 1j * result.fields["v"], 5 - 3j, atol=1e-6)
    line, one, fields = (
        np.arange(0.0, 301, 15),
        {"x (km)": [150], "y (km)": [150], "u": [5], "v": [0]},
        [],
    )
    for way in (1, -1):
        axes = {"y": ("y", line[::way], {"units": "km"}), "x": ("x", line, {"units": "km"})}
        files.write("calm.nc", axes | {name: ("y x", np.zeros((21, 21))) for name in "uv"})
        fields.append(analyze(one, background="calm.nc", **keywords).fields["v"][::way])
    # A jet without divergence turns left ahead of the report, on its left.
    assert fields[0][14, 14] > 0.5
    np.testing.assert_allclose(*fields, atol=0.02)


def test_reports_along_the_grid_are_turned_too():
    lat, lon, angle = stereographic((16, 16), 200e3, (45, 0), turn=50)
    write_background("first.nc", lat, lon, angle, wind=(10, 0))
    at = [5, 9], [6, 8]
    along = (12 + 3j) * np.exp(-1j * np.radians(angle[at]))
    table = {"lat": lat[at], "lon": lon[at], "u": along.real, "v": along.imag}
    keywords = {
        "wind": "u,v",
        "length": "500km",
        "std": 10,
        "error": 0.01,
        "background": "first.nc",
    }
    fields = analyze(table, wind_frame="grid", **keywords).fields
    np.testing.assert_allclose(
        fields["u_eastward"][at] + 1j * fields["v_northward"][at], 12 + 3j, atol=0.02
    )


@pytest.mark.parametrize("vector", [False, True], ids=["a component", "the vector"])
def test_an_ensemble_along_a_turned_grid_is_turned(vector):
    lat, lon, angle = stereographic((8, 9), 200e3, (45, 0), turn=50)
    u, v = np.random.default_rng(0).standard_normal((2, 6, 8, 9)) * [[[[3]]], [[[1]]]]
    write_background("first.nc", lat, lon, angle)
    write_background("members.nc", lat, lon, angle, (u, v), members=6)
    table = {"lat": [lat[4, 4]], "lon": [lon[4, 4]], "u": [2.0], "v": [1.0]}
    keywords = {"wind": "u,v"} if vector else {"value": "u", "wind_frame": "earth"}
    result = analyze(
        table,
        background="first.nc",
        ensemble="members.nc",
        localization="400km",
        error=1,
        **keywords,
    )
    Path("taper.toml").write_text('[[shape]]\nlength = "400km"\n')
    taper, count = dense(hc.load_model("taper.toml", "first.nc", "u")), 1 + vector
    b = np.cov(np.hstack([u.reshape(6, -1), v.reshape(6, -1)][:count]).T) * np.tile(
        taper, (count, count)
    )
    seen = [40, 112][:count]
    expected = b[:72, seen] @ np.linalg.solve(
        b[np.ix_(seen, seen)] + np.eye(count), [2.0, 1][:count]
    )
    np.testing.assert_allclose(result.fields["u_eastward"].ravel(), expected, atol=5e-3)


MODEL = """version = 2
[variables.psi]
std = 4.7e6
shape = [{length = "500km"}]
[variables.z]
std = 8
shape = [{length = "500km"}]
[[balance]]
kind = "geostrophic"
target = "z"
[[balance]]
kind = "winds"
"""


def test_a_model_of_several_variables_in_toml_or_saved_is_turned_like_its_file():
    lat, lon, angle = stereographic((12, 13), 250e3, (45, 0), turn=35)
    write_background("first.nc", lat, lon, angle)
    Path("model.toml").write_text(MODEL)
    hc.build_model("model.toml", "model.h5", like="first.nc")
    model, size = hc.load_model("model.h5"), 12 * 13
    order = np.concatenate([list(model.grids).index(n) * size + np.arange(size) for n in "zuv"])
    cos, sin = (np.diag(f(np.radians(angle)).ravel()) for f in (np.cos, np.sin))
    turn = np.block([[np.eye(size), 0 * cos, 0 * cos], [0 * cos, cos, -sin], [0 * cos, sin, cos]])
    b = turn @ dense(model)[np.ix_(order, order)] @ turn.T
    at = [4, 7], [5, 8]
    table = {"lat": lat[at], "lon": lon[at], "z": [30.0, -10], "u": [4.0, -2], "v": [1.0, 6]}
    seen = (size * np.arange(3)[:, None] + np.ravel_multi_index(at, (12, 13))).ravel()
    values = np.concatenate([table[name] for name in "zuv"])
    expected = b[:, seen] @ np.linalg.solve(b[np.ix_(seen, seen)] + np.eye(6), values)
    for path in ("model.toml", "model.h5"):
        fields = analyze(
            table, value="z", wind="u,v", error="1,1", background="first.nc", model=path
        ).fields
        found = np.ravel([fields[name] for name in ("z", "u_eastward", "v_northward")])
        np.testing.assert_allclose(found, expected, atol=0.02)
    keywords = {"value": "z", "wind": "u,v", "error": "1,1", "background": "first.nc"}
    fields = analyze(table, model="model.h5", analysis_error=True, **keywords).fields
    left = b - b[:, seen] @ np.linalg.solve(b[np.ix_(seen, seen)] + np.eye(6), b[seen])
    found = np.ravel([field for name, field in fields.items() if name.endswith("_analysis_error")])
    assert rms(found / np.sqrt(left.diagonal()) - 1) < 0.03
    # Heights alone move the wind, which then stays along the grid.
    fields = analyze(table, value="z", error=1, background="first.nc", model="model.h5").fields
    alone = b[:, seen[:2]] @ np.linalg.solve(b[np.ix_(seen[:2], seen[:2])] + np.eye(2), values[:2])
    np.testing.assert_allclose(
        fields["u_increment"].ravel(), (turn.T @ alone)[size : 2 * size], atol=1e-6
    )
    laid = analyze(
        table, value="z", unit="z=m", wind="u,v", error="1,1", model="model.toml", resolution="1deg"
    )
    assert laid.summary["variables"]["u"]["analysis_departure"]["rms"] < 0.5


def test_the_fit_finds_the_winds_statistics_its_unit_and_a_reversed_wind():
    table = sondes(110)
    table["z"] = GRAVITY * (5500 + table["z"])
    row = np.argmax(np.hypot(table["u"], table["v"]))
    table["u"][row], table["v"][row] = -table["u"][row], -table["v"][row]
    keywords = {"value": "z", "wind": "u,v", "balance": "geostrophic", "length": "500km", **GRID}
    with pytest.warns(hc.InputWarning, match="dropped 2 of 330"):
        result = analyze(table, convergence=1e-3, **keywords)
    assert "z is a geopotential in m2/s2" in result.summary["assumed"]
    assert [result.departures[f"{n}_status"][row] for n in "zuv"] == ["used", *["gross_error"] * 2]
    fit = result.fitted["u"]
    np.testing.assert_allclose(np.sqrt(fit.variances[1:]), np.divide(STDS[1:], LENGTH), rtol=0.3)
    np.testing.assert_allclose([fit.error / GRAVITY, fit.wind_error], [5, 1.5], rtol=0.2)
    with pytest.warns(hc.InputWarning, match="slopes of z are .* times those that balance"):
        analyze(table, unit="z=m", convergence=0.1, **KNOWN | keywords)


def test_several_values_are_each_their_own_analysis():
    table = sondes(30) | {"error": np.full(30, 99.0)}
    table["u"][:4] = np.nan
    pd.DataFrame(table).rename(columns={"u": "a", "v": "b"}).to_csv("obs.csv", index=False)
    words = "analyze", "obs.csv", "out.nc", "--method", "variational", "--resolution", "2deg"
    words += "--extent", GRID["extent"], "--error", "z=5"
    summary = succeed(*words, "--value", "z,a", "--picture", "out.png")
    both = {name: files.read("out.nc", name) for name in "za"}
    with open("out_departures.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["a_status"] for row in rows[3:5]] == ["", "used"] and rows[0][
        "z_assumed_error"
    ] == "5.0"
    assert summary["variables"]["a"]["fitted_error"] < 9 and summary["observations"] == 56
    del table["error"]
    for name, own, error in (("z", "z", 5), ("a", "u", None)):
        alone = analyze(table, value=own, error=error, resolution="2deg", extent=GRID["extent"])
        np.testing.assert_allclose(both[name], alone.values, atol=1e-6)


def test_of_a_repeated_value_the_last_holds():
    pd.DataFrame(sondes(8)).to_csv("obs.csv", index=False)
    words = "analyze obs.csv out.nc --method variational --value u --value z"
    status, out, err = call(*words.split())
    assert status == 0 and "give --value u,z" in err
    assert json.loads(out)["variable"] == "z" and files.read("out.nc", "increment").any()


def test_a_column_may_be_named_by_a_number():
    table = pd.DataFrame(sondes(8)).rename(columns={"z": 500})
    assert analyze(table, value=500).summary["value"] == "500"


def test_with_small_errors_the_balance_is_still_near_that_of_true_gaussians():
    lat, lon, angle = stereographic((24, 24), 110e3, (45, 0))
    write_background("first.nc", lat, lon, angle)
    table = sondes(20, ((36, -12), (54, 12)))
    result = analyze(table, background="first.nc", **BOTH, **KNOWN | {"error": "5,1.5"})
    assert_near_dense(result, table, ("z", "u_eastward", "v_northward"), 0.07, errors=(5, 1.5))


def test_directions_and_speeds_that_are_easily_misread():
    table = sondes(12)
    speed = np.hypot(table["u"], table["v"])
    bearing = np.degrees(np.arctan2(-table["u"], -table["v"])) % 360
    given = {"length": "500km", "resolution": "3deg", "gross_error": "none"}
    plain = analyze(table, wind="u,v", **given).values
    table |= {"drct": bearing, "sknt": speed * 3600 / 1852, "signed": (bearing + 180) % 360 - 180}
    for direction in ("drct", "signed"):
        found = analyze(table, wind_polar=(direction, "sknt"), **given).values
        np.testing.assert_allclose(found, plain, atol=1e-5)
    coded = analyze(table | {"drct": np.r_[-1, bearing[1:]]}, wind_polar="drct,sknt", **given)
    assert coded.summary["variables"]["u"]["left_out"] == {"bad_direction": 1}
    for angles, words in ((np.radians(bearing), "in radians"), (bearing // 10, "tens of degrees")):
        with pytest.warns(hc.InputWarning, match=words):
            analyze(table | {"drct": angles}, wind_polar="drct,sknt", **given)
    with pytest.raises(hc.InputError, match="drct needs `wind_polar`"):
        analyze(table | {"drct": bearing / 2}, wind="drct,sknt")
    with pytest.raises(hc.InputError, match="v is often negative"):
        analyze(table, wind_polar="u,v")


def test_the_balance_shows_knots_that_are_taken_for_metres_a_second():
    table = sondes(110)
    table |= {name: table[name] * 3600 / 1852 for name in "uv"}
    with pytest.warns(hc.InputWarning, match="slopes of z are 0.[45]"):
        analyze(table, convergence=0.1, resolution="3deg", **BOTH, **KNOWN)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"wind": "v,u"}, "takes u and then v"),
        ({"wind": "u"}, "takes two names"),
        ({"wind": "u,w"}, "`wind`: .* has no 'w'"),
        ({"wind": "u,v", "wind_polar": "u,v"}, "not both"),
        ({"wind": "u,v", "unit": "K"}, "which is no speed"),
        ({"wind": "u,v", "value": "u"}, "must differ"),
        ({"wind": "u,v", "value": "z", "error": 1}, "one item for each of z, wind"),
        ({"value": "z", "balance": "geostrophic"}, "goes with `wind`"),
        ({"wind": "u,v", "balance": "geostrophic"}, "one height or geopotential"),
        (BOTH | {"unit": "z=K"}, "one height or geopotential"),
        (BOTH | {"unit": None}, "nothing says whether z is a height"),
        ({"wind": "u,v", "wind_frame": "grid"}, "blows along a grid"),
        ({"wind": "u,v", "station_height": "z"}, "no effect on a wind"),
    ],
)
def test_refusals(keywords, words):
    with pytest.raises(hc.InputError, match=words):
        analyze(sondes(8), **keywords)


def analyse_everything(comm, folder):
    """Return the fields of a balanced analysis on levels, of it again, and of one in mountains."""
    table, grid = sondes(36), {"resolution": "3deg", "comm": comm}
    stacked = {
        name: np.r_[cells, cells * (1 if "l" in name else 1.3)] for name, cells in table.items()
    }
    stacked["pressure (hPa)"] = np.repeat([500.0, 300], 36)
    both, path = BOTH | grid | {"error": "z=5"}, f"{folder}/{comm.size}.h5"
    results = [analyze(stacked, vertical_length="300hPa", length="500km", save_model=path, **both)]
    results.append(analyze(stacked, model=path, **both | {"balance": None}))
    table["elev"] = 1000 + 900 * np.sin(table["lat"])
    more = {"station_height": "elev", "analysis_error": True, "cross_validate": 2}
    results.append(analyze(table, value="z", model=f"{folder}/bare.toml", **grid, **more))
    return [
        (
            {name: own.grid.gather(block) for name, block in own.fields.items()},
            own.summary.get("rmse", 0),
        )
        for own in results
    ]


@pytest.mark.stack
def test_it_is_the_same_on_three_ranks_and_from_its_saved_model(tmp_path):
    Path("bare.toml").write_text('[[shape]]\nlength = "500km"\n')
    one, three = (
        analyse_everything(MPI.COMM_SELF, tmp_path),
        on_ranks([3], analyse_everything, tmp_path)[3],
    )
    for (ours, score), (theirs, other) in [*zip(one, three, strict=True), one[:2]]:
        assert list(ours) == list(theirs) and score == pytest.approx(other, rel=1e-3)
        for name, field in ours.items():
            np.testing.assert_allclose(theirs[name], field, atol=1e-6 * abs(field).max())


@pytest.mark.slow
def test_real_heights_and_winds_score_better_together():
    table = pd.read_csv(shared_file("data/radiosondes_5levels.csv")).query("pressure == 50000")
    table = table.assign(z=table.nonCoordinateGeopotential / GRAVITY)
    keywords = {"value": "z", "wind_polar": "windDirection,windSpeed", "resolution": "3deg"}
    keywords["where"] = ["z<6067", "latitude>20"]
    apart = hc.cross_validate(table, "variational", 3, **keywords)
    joint = hc.cross_validate(table, "variational", 3, balance="geostrophic", **keywords)
    assert joint["rmse"] < 0.95 * apart["rmse"] and joint["wind_rmse"] < 0.95 * apart["wind_rmse"]
    assert joint["rmse"] < 33 and joint["wind_rmse"] < 7.5
