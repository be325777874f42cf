import json
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest

import hpccov as hc
from hpccov.covariance.static.covariance import Covariance
from hpccov.workflows import demo
from tests.cli.running import call, moments, refuse, succeed
from tests.io.files import DEGREE, LAT, LON, lat_lon, levels, noise, read, turned_grid, write
from tests.support import launch

MODEL = """
std = 2
[grid]
file = "in.nc"
var = "t"
[[shape]]
length = "200km"
vertical_length = "100hPa"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    t = noise(6)
    t[:2, :3, :4] = np.nan
    write("in.nc", lat_lon() | levels() | {"t": ("lev lat lon", t)})
    Path("model.toml").write_text(MODEL)


def test_a_saved_model_gives_what_its_toml_does_and_refuses_other_grids():
    succeed("build", "model.toml", "model.h5")
    for name in ("model.toml", "model.h5"):
        succeed("apply", "in.nc", f"{name}.nc", "--model", name)
    np.testing.assert_allclose(read("model.h5.nc", "t"), read("model.toml.nc", "t"), atol=1e-12)

    t = {"t": ("lev lat lon", noise(6))}
    same = lat_lon(np.float32(LAT + 1e-6), LON % 360) | {
        "lev": ("lev", levels()["lev"][1] * 100, {"units": "Pa"})
    }
    succeed("apply", write("same.nc", same | t), "out.nc", "--model", "model.h5")
    for other, difference in [
        (lat_lon(lon=LON + 1) | levels() | t, "km apart"),
        (lat_lon(LAT[::-1]) | levels() | t, "another order"),
        (lat_lon() | {"lev": ("lev", np.arange(6.0), {"units": "hPa"})} | t, "other levels"),
        (lat_lon() | {"t": ("lev lat lon", noise(5))}, "(6, 24, 32) against (5, 24, 32)"),
    ]:
        assert difference in refuse("apply", write("b.nc", other), "o.nc", "--model", "model.h5")
    assert "cannot change" in refuse("apply", "in.nc", "o.nc", "--model", "model.h5", "--std", 1)
    assert "replace an input" in refuse("apply", "in.nc", "model.h5", "--model", "model.h5")
    assert "replace an input" in refuse("build", "model.toml", "in.nc")


def test_a_model_saved_from_python():
    B = hc.Covariance(hc.Grid((24, 32), periodic=(False, True)), hc.Gaussian(2.0))
    B.save("model.h5")
    succeed("apply", "in.nc", "out.nc", "--model", "model.h5")
    np.testing.assert_allclose(read("out.nc", "t")[2:], B @ noise(6)[2:], atol=1e-12)


def test_check_passes_a_sound_model_and_fails_spoilt_ones(monkeypatch):
    Path("flat.toml").write_text(MODEL.replace('vertical_length = "100hPa"', ""))
    succeed("build", "flat.toml", "model.h5")
    summary = succeed("check", "model.h5")
    assert [summary[test]["passed"] for test in ("adjoint", "variance", "width")] == [True] * 3
    errors = [summary[test]["error"] for test in ("adjoint", "variance", "width")]
    np.testing.assert_array_less(errors, [1e-12, 1e-3, 0.03])
    load = Covariance.load
    spoilers = {
        "variance": lambda B: setattr(B, "std", 1.01 * B.std),
        "width": lambda B: setattr(B, "aspect", 1.3 * B.aspect),
        "adjoint": lambda B: setattr(B, "sqrt", 1.000001 * B.sqrt),
    }
    for test, spoil in spoilers.items():

        def spoilt(*arguments, spoil=spoil, **options):
            B = load(*arguments, **options)
            spoil(B)
            return B

        monkeypatch.setattr(Covariance, "load", spoilt)
        status, out, _ = call("check", "model.h5")
        assert status == 1
        assert [name for name in spoilers if not json.loads(out)[name]["passed"]] == [test]


def test_a_decad_tilted_in_time_moves_with_the_wind():
    # Rows run southwards, and the wind goes one cell east and half a cell north in a step.
    lat, lon, step = 0.1 * np.arange(8, -9, -1), 0.1 * np.arange(21), 0.1 * DEGREE / 3600
    variables = lat_lon(lat, lon) | {
        "time": ("time", np.arange(7), {"units": "hours since 2020-01-01"}),
        "t": ("time lev lat lon", np.zeros((7, 3, 17, 21))),
        "u": ("", step),
        "v": ("", step / 2),
    }
    write("4d.nc", variables)
    Path("4d.toml").write_text(
        '[[shape]]\nlength = "15km"\nvertical_length = "1level"\ntime_length = "1.5h"\n'
        'moving_with_wind = { u = "u", v = "v" }'
    )
    succeed("dirac", "4d.nc", "out.nc", "--model", "4d.toml", "--at", "3,1,8,10")
    response = read("out.nc", "t")
    assert response[3, 1, 8, 10] == pytest.approx(1, abs=0.01)
    for lag in (-2, -1, 0, 1, 2):
        centre, _ = moments(response[3 + lag, 1], 10 * lat[:, None], 10 * lon - 10)
        np.testing.assert_allclose(centre, [lag / 2, lag], atol=0.15)


def test_an_earth_relative_wind_on_a_turned_grid():
    lat, lon = turned_grid(40, 31, 31)
    east = {"standard_name": "eastward_wind"}
    fields = {"u": ("y x", 0 * lat + 10, east), "v": ("y x", 0 * lat), "w": ("y x", 0 * lat)}
    write("turned.nc", {"lat": ("y x", lat), "lon": ("y x", lon)} | fields)
    model = '[[shape]]\nlength = "15km"\nalong_wind = { u = "%s", v = "v", stretch = 3 }'
    Path("wind.toml").write_text(model % "u")
    succeed("dirac", "turned.nc", "out.nc", "--var", "v", "--model", "wind.toml")
    _, second = moments(read("out.nc", "v"), lat * DEGREE / 1e3, lon * DEGREE / 1e3)
    np.testing.assert_allclose(second, np.diag([15**2, 30**2]), rtol=0.03, atol=5)
    Path("wind.toml").write_text(model % "w")
    assert "relative_to" in refuse(
        "dirac", "turned.nc", "o.nc", "--var", "v", "--model", "wind.toml"
    )


def test_a_moving_nest_has_a_covariance_for_each_place():
    lat, lon = np.meshgrid(LAT, LON, indexing="ij")
    dims = "Time south_north west_east"
    places = {"XLAT": (dims, [lat - 40, lat + 20, lat - 40]), "XLONG": (dims, [lon] * 3)}
    write("wrf.nc", places | {"T2": (dims, noise(3))})
    assert succeed("dirac", "wrf.nc", "out.nc", "--length", "150km")["covariances"] == 2
    widths = [moments(row, LON * DEGREE)[1].item() for row in read("out.nc", "T2")[:, 12]]
    np.testing.assert_allclose(np.sqrt(widths) * np.cos(np.radians([2, 62, 2])), 150e3, rtol=0.05)


def test_plot_draws_the_chosen_slice_and_subsamples():
    ramp = np.arange(2 * 1700 * 4.0).reshape(2, 4, 1700)
    summary = succeed("plot", write("ramp.nc", {"v": ("z y x", ramp)}), "--select", "z=1")
    assert (summary["points"], summary["range"][0]) == ([4, 567], 6800)
    assert len(np.unique(matplotlib.image.imread("ramp.png").reshape(-1, 4), axis=0)) > 200
    section = succeed("plot", "in.nc", "--axes", "y=lev,x=lat", "--select", "lon=9")
    assert section["range"] == [noise(6)[..., 9].min(), noise(6)[..., 9].max()]
    succeed("dirac", "in.nc", "out.nc", "--length", "200km", "--at", "4,9,9")
    assert succeed("plot", "out.nc", "-o", "a.svg")["range"][1] == pytest.approx(1, abs=1e-3)


def test_doctor():
    summary = succeed("doctor")
    assert "MPI" in summary["mpi"]
    assert summary["vector_bits"] in (128, 256, 512)


def test_help_starts_nothing_heavy():
    script = (
        "import sys, contextlib; from hpccov.cli.main import main\n"
        "with contextlib.suppress(SystemExit): main(['--help'])\n"
        "print(*sys.modules, file=sys.stderr)"
    )
    done = launch(0, "-c", script)
    assert "apply" in done.stdout
    assert not {"mpi4py", "numba", "matplotlib", "h5py"} & set(done.stderr.split())


@pytest.mark.slow
def test_demo(monkeypatch):
    # Most of its time goes into the last per cent of the variance.
    monkeypatch.setattr(demo, "MODEL", "tolerance = 0.2\n" + demo.MODEL)
    summary = succeed("demo", "shown")
    assert matplotlib.image.imread(summary["picture"]).std() > 0.1
    correlation, theta, smoothed = (
        read(summary["output"], name)
        for name in ("correlation", "air_potential_temperature", "smoothed")
    )
    assert correlation[2, 50, 50] == pytest.approx(1, abs=0.2)
    # The response is long where theta is level, and short across it.
    near = (2, slice(34, 67), slice(34, 67))
    sizes, directions = np.linalg.eigh(moments(correlation[near], *np.indices((33, 33)))[1])
    slope = np.array([part[50, 50] for part in np.gradient(smoothed[2])])
    assert sizes[1] > 2 * sizes[0]
    assert abs(directions[:, 0] @ slope) > 0.9 * np.linalg.norm(slope)
    assert theta.min() < smoothed.min() < smoothed.max() < theta.max()
