"""`hpccov analyze`, its files read back by the netCDF library."""

import json

import numpy as np
import pytest

from hpccov.analysis.response.filter import response_filter
from hpccov.analysis.weighted.successive_correction import barnes
from hpccov.cli.main import main
from tests.analysis.networks import jittered, rms, worldwide
from tests.support import launch, shared_file

netCDF4 = pytest.importorskip("netCDF4")
METHODS = ("barnes", "fast-barnes", "cressman", "response", "nonlinear-response")


def truth(points):
    return 280 + np.sin(np.radians(20 * points[..., 0])) + np.cos(np.radians(20 * points[..., 1]))


def table(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.17g", ",", header=header, comments="")
    return path


@pytest.fixture
def pacific(tmp_path):
    """Stations about 1° apart, on both sides of the date line."""
    points = jittered(16, 2) + np.array([-8, 172])
    points[:, 1] = (points[:, 1] + 180) % 360 - 180
    return table(tmp_path / "obs.csv", "lat,lon,T (K)", points, truth(points)), points


@pytest.fixture
def analyze(tmp_path, capsys):
    def run(observations, *flags):
        out = tmp_path / "out.nc"
        status = main(["analyze", str(observations), str(out), "--json", *map(str, flags)])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return json.loads(printed.out), contents(out)

    return run


def contents(path):
    with netCDF4.Dataset(path) as file:
        return {name: np.ma.filled(v[:], np.nan) for name, v in file.variables.items()}


def mesh(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


@pytest.mark.parametrize("method", METHODS)
def test_defaults_across_the_date_line(analyze, pacific, method, tmp_path):
    summary, out = analyze(pacific[0], "--method", method)
    assert 171 < out["lon"][0] < 172 and 187 < out["lon"][-1] < 188
    assert 100 < float(summary["length"].removesuffix("km")) < 150 and summary["missing"] == 0
    assert rms(out["T"] - truth(mesh(out["lat"], out["lon"]))) < 0.2
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert (file["T"].dimensions, file["T"].units) == (("lat", "lon"), "K")
        assert file["lat"].units == "degrees_north" and file.Conventions.startswith("CF")


def test_flags_reach_the_library(analyze, pacific):
    path, points = pacific
    flags = ["--length", "100km,150km", "--passes", 2, "--gamma", 0.5, "--resolution", "0.5deg"]
    summary, out = analyze(path, *flags, "--extent", "-5,20,175,-175", "--radius", "400km")
    assert np.array_equal(out["lon"], np.arange(175, 185.1, 0.5)) and summary["missing"] > 0
    options = {"passes": 2, "gamma": 0.5, "radius": 4e5, "sphere": True}
    expected = barnes(
        points, truth(points), mesh(out["lat"], out["lon"]), [2e10, 4.5e10], **options
    )
    np.testing.assert_allclose(out["T"], expected, rtol=1e-13)


def test_a_resolution_in_kilometres_holds_in_the_middle(analyze, tmp_path):
    points = jittered(5, 2) + np.array([58, -2])
    _, out = analyze(
        table(tmp_path / "o.csv", "lat,lon,T", points, truth(points)), "--resolution", "25km"
    )
    steps = [np.diff(out[name])[0] * 111.195 for name in ("lat", "lon")]
    assert steps == pytest.approx([25, 50], rel=0.01) and out["lon"][0] < -2


def test_a_worldwide_network_gets_a_closed_ring(analyze, tmp_path):
    points = np.r_[worldwide(300), [[-90, 0], [90, 0]]]
    _, out = analyze(
        table(tmp_path / "o.csv", "lat,lon,T", points, truth(points)), "--resolution", "7deg"
    )
    assert np.diff(out["lon"], append=out["lon"][0] + 360) == pytest.approx(360 / 51)
    assert 83 < abs(out["lat"]).max() <= 90


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_planar_coordinates(analyze, tmp_path, ndim):
    points = jittered(6, ndim)
    values, axes = points.sum(axis=1) ** 2, "zyx"[-ndim:]
    path = table(tmp_path / "o.csv", ",".join([*axes, "v"]), points, values)
    flags = [
        "--length",
        "800m",
        "--resolution",
        "1.5",
        "--position-unit",
        "km",
        "--error-maps",
        "9km",
    ]
    _, out = analyze(path, "--method", "response", *flags)
    expected = response_filter(points, values, mesh(*(out[axis] for axis in axes)), 2 * 0.8**2)
    np.testing.assert_allclose(out["v"], expected, rtol=1e-6)
    assert out["phase_error"].shape == expected.shape


def test_levels_and_a_grid_from_a_file(analyze, tmp_path):
    places = jittered(8, 2) + 40
    points = np.vstack([np.c_[np.full(64, level), places] for level in (85000, 70000, 50000)])
    values = points[:, 0] / 1000 + points[:, 1]
    path = table(tmp_path / "o.csv", "pressure,lat,lon,T", points, values)
    flags = ["--value", "T", "--length", "100km", "--vertical-length", "100hPa"]
    summary, out = analyze(path, *flags)
    assert out["level"].tolist() == [50000, 70000, 85000] and "warnings" not in summary

    lat, lon = np.moveaxis(mesh(np.arange(4.0), np.arange(5.0)) @ [[1, 0.2], [-0.2, 1]] + 42, -1, 0)
    with netCDF4.Dataset(tmp_path / "like.nc", "w", format="NETCDF3_CLASSIC") as file:
        for dim, size in {"time": 2, "plev": 2, "y": 4, "x": 5}.items():
            file.createDimension(dim, size)
        file.createVariable("q", "f4", ("time", "plev", "y", "x")).coordinates = "lat lon"
        file.createVariable("plev", "f8", ("plev",)).units = "hPa"
        file["plev"][:] = [800, 600]
        for name, degrees in (("lat", lat), ("lon", lon)):
            file.createVariable(name, "f8", ("y", "x"))[:] = degrees
    _, out = analyze(path, *flags, "--like", tmp_path / "like.nc")
    targets = np.stack(np.broadcast_arrays(np.array([8e4, 6e4])[:, None, None], lat, lon), -1)
    expected = barnes(points, values, targets, [2e8, 2e10, 2e10], sphere=True)
    np.testing.assert_allclose(out["T"], expected, atol=1e-3)
    assert np.array_equal(out["lat"], lat)


def test_cross_validation_keeps_a_position_in_one_fold(analyze, tmp_path):
    points = jittered(9, 2) + np.array([40, -20])
    points = points[np.argsort(points[:, 0])]
    values, folds = np.random.default_rng(0).normal(size=81), np.arange(81) % 4
    errors = [
        barnes(points[~out], values[~out], points[out], 2e10, sphere=True) - values[out]
        for out in (folds == fold for fold in range(4))
    ]
    twice = np.r_[points, points + np.array([0, 360])][::-1], np.r_[values, values][::-1]
    path = table(tmp_path / "o.csv", "lat,lon,v", *twice)
    summary, _ = analyze(path, "--length", "100km", "--cross-validate", 4)
    assert summary["rmse"] == pytest.approx(rms(np.concatenate(errors)), rel=1e-4)
    assert (summary["scored"], summary["unscored"]) == (81, 0)


def test_error_maps_show_the_response_filter_ahead(analyze, pacific):
    flags = [
        pacific[0],
        "--extent",
        "-4,4,176,184",
        "--error-maps",
        "900km",
        "--wave-direction",
        30,
    ]
    ours, theirs = (analyze(*flags, "--method", method)[1] for method in ("response", "barnes"))
    for name in ("amplitude_error", "phase_error"):
        assert rms(ours[name]) < rms(theirs[name]) / 4
    summary, _ = analyze(*flags, "--method", "response", "--response", "450km:0,1800km:1")
    assert summary["ideal_amplitude"] == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--resolution", "25"], "needs a unit"),
        (["--resolution", "2,5km"], "like 2.5km"),
        (["--resolution", "0.001m"], "coarser --resolution"),
        (["--ridge", "1"], "takes no --ridge"),
        (["--cross-validate", "1"], "from 2 folds"),
        (["--extent", "5,1,0,9"], "SOUTH,NORTH,WEST,EAST"),
        (["--vertical-length", "1km"], "--vertical"),
        (["--like", "absent.nc"], "absent.nc"),
        (["--value", "q"], "it has lat, lon, T (K)"),
    ],
)
def test_bad_flags_leave_no_output(pacific, tmp_path, capsys, flags, message):
    assert main(["analyze", str(pacific[0]), str(tmp_path / "out.nc"), *flags]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["obs.csv"]


def test_three_ranks_write_what_one_does(analyze, pacific, tmp_path):
    cases = {m: ["--method", m, "--cross-validate", "4", "--error-maps", "900km"] for m in METHODS}
    # One point, so that two ranks have none.
    cases |= {f"{m}-1": ["--method", m, "--extent", "0,0,180,180"] for m in METHODS}
    alone = {
        name: analyze(pacific[0], "--resolution", "1deg", *flags) for name, flags in cases.items()
    }
    common = ["analyze", str(pacific[0]), "--json", "--resolution", "1deg"]
    commands = [[*common, f"{name}.nc", *flags] for name, flags in cases.items()]
    commands.append([*common, "bad.nc", "--value", "q"])
    program = f"from hpccov.cli.main import main; exit([main(c) for c in {commands}][-1])"
    done = launch(3, "-c", program, cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("has no 'q'") == 1
    for (name, (expected, fields)), line in zip(
        alone.items(), done.stdout.splitlines(), strict=False
    ):
        summary = json.loads(line)
        for key in ("rmse", "missing", "unconverged", "max"):
            assert summary.get(key, 0) == pytest.approx(expected.get(key, 0), rel=1e-12)
        for key, field in contents(tmp_path / f"{name}.nc").items():
            np.testing.assert_allclose(field, fields[key], rtol=1e-12, atol=1e-12)
    assert done.stdout.count('"ranks": 3') == len(cases)


@pytest.mark.parametrize("method", ["barnes", "response"])
@pytest.mark.parametrize(
    ("name", "flags", "rmse"),
    [
        ("PressQFF_202007271200_3490.csv", ["--columns", "lat,lon,p"], 0.79),
        ("PressQFF_202007271200_54.csv", ["--columns", "lat,lon,p"], 5),
        ("radiosondes_5levels.csv", ["--value", "airTemperature", "--level", "500hPa"], 4),
    ],
)
def test_real_stations(analyze, name, flags, rmse, method):
    flags = [*flags, "--method", method, "--resolution", "2deg", "--cross-validate", 10]
    summary, _ = analyze(shared_file(f"data/{name}"), *flags)
    assert summary["rmse"] < rmse and summary["unscored"] < summary["scored"] / 100
