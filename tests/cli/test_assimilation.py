"""`calibrate` and `analyze --method variational`, on files that the tests write."""

import csv
import json

import numpy as np
import pytest

import hpccov as hc
from tests.analysis.variational.test_minimize import matrix_of
from tests.cli.running import refuse, succeed
from tests.covariance.calibration.test_calibrate import stationary
from tests.covariance.ensemble.test_localized import dense
from tests.io import files
from tests.support import hpccov, shared_file

pytestmark = pytest.mark.slow

LAT, LON = np.arange(50.0, 38, -1), np.arange(-8.0, 8)
SHAPE = len(LAT), len(LON)
VARIATIONAL = ("--method", "variational")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def gridded(name, dims, values, **more):
    variables = files.lat_lon(LAT, LON) | {"t": (f"{dims} lat lon", values, {"units": "K"})}
    return files.write(name, variables | more)


def table(name, **columns):
    rows = np.column_stack(list(columns.values()))
    np.savetxt(name, rows, "%.17g", ",", header=",".join(columns), comments="")


def rows_of(name):
    with open(name) as file:
        return list(csv.DictReader(file))


def stations(count, seed=0):
    lat, lon = np.random.default_rng(seed).uniform([39, -8], [50, 7], (count, 2)).T
    return lat, lon, matrix_of((LAT, LON), np.c_[lat, lon])


def best_increment(b, h, departures, errors):
    noise = np.diag(np.broadcast_to(errors, len(h)) ** 2)
    return b @ h.T @ np.linalg.solve(h @ b @ h.T + noise, departures)


def covariance_of(*flags):
    """The dense matrix that `apply` has for some flags."""
    size = np.prod(SHAPE)
    gridded("units.nc", "case", np.eye(size).reshape(size, *SHAPE))
    succeed("apply", "units.nc", "matrix.nc", *flags)
    return files.read("matrix.nc", "t").reshape(size, size)


@pytest.fixture
def case():
    """An ensemble, a background and observations; returns H, the departures and the errors."""
    fields = 280 + 2 * stationary(22, (32, 32), 2.0)[:, :12, :16]
    gridded("ensemble.nc", "member", fields[2:])
    gridded("background.nc", "time", fields[:1])
    lat, lon, h = stations(60)
    errors = np.linspace(0.3, 0.6, 60)
    values = h @ fields[1].ravel() + errors * np.random.default_rng(1).standard_normal(60)
    table("obs.csv", lat=lat, lon=lon % 360, t=values, error=errors)
    return h, values - h @ fields[0].ravel(), errors


ANALYZE = ("analyze", "obs.csv", "out.nc", *VARIATIONAL, "--value", "t")
ON_BACKGROUND = (*ANALYZE, "--background", "background.nc")


def test_from_an_ensemble_to_dense_optimal_interpolation_on_one_and_three_ranks(case):
    summary = succeed("calibrate", "ensemble.nc", "model.h5", "--fields", "fields.nc")
    assert (summary["members"], summary["member_axis"]) == (20, "member")
    assert summary["major_length_km"]["median"] == pytest.approx(2 * 111, rel=0.2)
    assert open("model.png", "rb").read(4) == b"\x89PNG"  # noqa: SIM115
    b = covariance_of("--model", "model.h5")
    np.testing.assert_allclose(b.diagonal(), files.read("fields.nc", "std").ravel() ** 2, 2e-3)
    done = hpccov("calibrate", "ensemble.nc", "split.h5", ranks=2)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(dense(hc.Covariance.load("split.h5")), b, atol=1e-9)

    expected = best_increment(b, *case).reshape(SHAPE)
    words = *ON_BACKGROUND, "--model", "model.h5", "--picture", "out.png"
    for ranks in (1, 3):
        summary = (
            succeed(*words) if ranks == 1 else json.loads(hpccov(*words, "--json", ranks=3).stdout)
        )
        assert (summary["ranks"], summary["assimilated"], summary["converged"]) == (ranks, 60, True)
        np.testing.assert_allclose(files.read("out.nc", "increment"), expected, rtol=0, atol=1e-8)
        change = files.read("out.nc", "t") - files.read("background.nc", "t")[0]
        np.testing.assert_allclose(change, expected, rtol=0, atol=1e-8)
        left = [float(row["analysis_departure"]) for row in rows_of("out_departures.csv")]
        np.testing.assert_allclose(left, case[1] - case[0] @ expected.ravel(), atol=1e-8)


def test_members_along_an_axis_in_files_or_in_time_give_one_model(case):
    members = files.read("ensemble.nc", "t")[:8]
    files.write(
        "last.nc", files.lat_lon(LAT, LON) | {"t": ("lat lon number", members.transpose(1, 2, 0))}
    )
    gridded("series.nc", "time", members)
    for number, member in enumerate(members):
        gridded(f"m{number}.nc", "time", member[None])
    spreads = []
    for name in ("last.nc", "series.nc", "m?.nc"):
        assert succeed("calibrate", name, "model.h5", "--picture", "none")["members"] == 8
        spreads.append(hc.Covariance.load("model.h5").std)
    np.testing.assert_allclose(spreads[1:], [spreads[0]] * 2, rtol=1e-10)
    gridded("series.nc", "time", members + 3 * np.arange(8)[:, None, None])
    summary = succeed("calibrate", "series.nc", "model.h5", "--differences", "--picture", "none")
    assert summary["members"] == 7 and summary["std"]["median"] == pytest.approx(2, rel=0.25)

    assert "looks like a member" in refuse("calibrate", *(f"m{n}.nc" for n in range(8)))
    assert "no axis of members" in refuse("calibrate", "m0.nc", "model.h5")
    assert "4 members or more" in refuse("calibrate", "m[01].nc", "model.h5")
    files.write("m9.nc", files.lat_lon(LAT + 5, LON) | {"t": ("time lat lon", members[:1])})
    assert "m9.nc does not match" in refuse("calibrate", "m?.nc", "model.h5")


def test_a_hybrid_is_the_dense_sum_in_apply_and_in_an_analysis(case):
    sample = np.cov(files.read("ensemble.nc", "t").reshape(20, -1).T)
    static, taper = (
        covariance_of("--length", "150km", "--std", 2),
        covariance_of("--length", "4deg"),
    )
    ensemble = "--ensemble", "ensemble.nc", "--localization", "4deg"
    np.testing.assert_allclose(covariance_of(*ensemble), sample * taper, atol=1e-10)
    b = 0.25 * static + 0.75 * sample * taper
    hybrid = *ensemble, "--ensemble-weight", 0.75
    np.testing.assert_allclose(
        covariance_of(*hybrid, "--length", "150km", "--std", 2), b, atol=1e-10
    )
    with open("model.toml", "w") as file:
        file.write('std = 2\n[[shape]]\nlength = "150km"\n')
    for flags in (("--model", "model.toml"), ("--length", "150km", "--std", 2)):
        succeed(*ON_BACKGROUND, *hybrid, *flags)
        found = files.read("out.nc", "increment").ravel()
        np.testing.assert_allclose(found, best_increment(b, *case), rtol=0, atol=1e-8)
    assert "fitted" in succeed(*ON_BACKGROUND, *hybrid)
    succeed("sample", "background.nc", "drawn.nc", *hybrid, "--length", "150km", "--members", 2)


def test_a_model_on_a_grid_laid_over_the_data_starts_from_their_mean(case):
    with open("model.toml", "w") as file:
        file.write('std = 2\n[[shape]]\nlength = "150km"\n')
    grid = "--resolution", "1deg", "--extent", "39,50,-8,7"
    summary = succeed(*ANALYZE, "--model", "model.toml", *grid, "--departures", "none")
    values = np.array([float(row["t"]) for row in rows_of("obs.csv")])
    b = covariance_of("--model", "model.toml")
    expected = values.mean() + best_increment(b, case[0], values - values.mean(), case[2])
    assert summary["background"] == pytest.approx(values.mean())
    np.testing.assert_allclose(files.read("out.nc", "t")[::-1].ravel(), expected, atol=1e-8, rtol=0)


def test_levels_and_land():
    levels, rng = np.array([850.0, 700, 500]), np.random.default_rng(0)
    background = np.full((3, *SHAPE), 250.0)
    background[:, :2, :2] = np.nan
    gridded("background.nc", "lev", background, lev=("lev", levels, {"units": "hPa"}))
    points = rng.uniform([500, 39, -5], [850, 50, 7], (12, 3))
    values = 250 + rng.standard_normal(14)
    p, lat, lon = np.r_[points, [[600, 49.5, -7.5], [300, 45, 0]]].T
    table("obs.csv", lat=lat, lon=lon, **{"pressure (Pa)": 100 * p}, t=values)
    with open("model.toml", "w") as file:
        file.write('[[shape]]\nlength = "200km"\nvertical_length = "150hPa"\n')
    succeed("build", "model.toml", "model.h5", "--like", "background.nc")
    h = matrix_of((np.log(levels), LAT, LON), np.c_[np.log(points[:, 0]), points[:, 1:]])
    expected = best_increment(dense(hc.Covariance.load("model.h5")), h, values[:12] - 250, 0.5)
    lengths = "--length", "200km", "--vertical-length", "150hPa", "--std", 1
    for flags in (("--model", "model.h5"), lengths):
        assert succeed(*ON_BACKGROUND, *flags, "--error", 0.5)["outside"] == 2
        found = files.read("out.nc", "t")
        np.testing.assert_allclose(found, background + expected.reshape(found.shape), 0, 1e-8)
    assert [row["status"] for row in rows_of("out_departures.csv")][11:] == [
        "used",
        *["outside"] * 2,
    ]


def test_a_horizontal_model_on_levels_that_follow_the_ground():
    heights = np.array([10.0, 500, 2000])[:, None, None] + 40 * np.indices(SHAPE)[1]
    gridded("background.nc", "lev", 0 * heights, h=("lev lat lon", heights / 1e3, {"units": "km"}))
    # The ground is 200 m high at 3°W.
    table("obs.csv", lat=[45], lon=[-3], **{"height (m)": [700]}, t=[2])
    with open("model.toml", "w") as file:
        file.write('[[shape]]\nlength = "200km"\n')
    flags = "--model", "model.toml", "--levels", "h", "--vertical", "height", "--error", 1
    succeed(*ON_BACKGROUND, *flags)
    found = files.read("out.nc", "t")
    np.testing.assert_allclose(found[:, 5, 5], [0, 1, 0], atol=1e-3)


def sites_by_brute_force(lat, lon):
    """Join stations nearer than a tenth of the median distance to a fourth neighbour."""
    a, b = np.radians([lat, lon])
    places = np.c_[np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)]
    distances = np.linalg.norm(places - places[:, None], axis=-1)
    return np.unique(distances < np.median(np.sort(distances)[:, 4]) / 10, axis=0)


def test_fitting_screening_and_cross_validation():
    lat, lon, _ = stations(150)
    values = 1010 + 5 * np.sin(lat / 2) * np.cos(lon / 3)
    values += 0.3 * np.random.default_rng(0).standard_normal(150)
    values[40] -= 100
    table("obs.csv", lat=lat, lon=lon, t=values)
    words = *ANALYZE, "--resolution", "0.5deg", "--cross-validate", 3
    summary = succeed(*words)
    assert [entry["place"] for entry in summary["dropped"]] == ["line 42"]
    assert summary["fitted_error"] == pytest.approx(0.3, rel=0.2)
    rows = rows_of("out_departures.csv")
    assert [n for n, row in enumerate(rows) if row["status"] != "used"] == [40]
    missed = np.array([float(row["left_out_departure"]) for row in rows])
    assert np.sqrt(np.mean(np.delete(missed, 40) ** 2)) < 0.45
    # The score keeps the gross error, and nothing of a station reaches its own prediction.
    by_site = [missed[site].mean() for site in sites_by_brute_force(lat, lon)]
    assert summary["rmse"] == pytest.approx(np.sqrt(np.mean(np.square(by_site))))
    assert (summary["bias"], summary["scored"]) == (pytest.approx(-np.mean(by_site)), len(by_site))
    values[7] += 0.5
    table("obs.csv", lat=lat, lon=lon, t=values)
    succeed(*words)
    again = float(rows_of("out_departures.csv")[7]["left_out_departure"])
    assert again - missed[7] == pytest.approx(0.5, abs=1e-9)
    assert succeed(*words[:-2], "--gross-error", "none")["assimilated"] == 150


def test_bad_flags(case):
    gridded("two.nc", "time", np.zeros((2, *SHAPE)))
    hc.Covariance(hc.Grid(SHAPE), hc.Gaussian(2.0)).save("model.h5")
    for words, flags in {
        "give --background or --like": ("--model", "model.h5"),
        "--length or --model, not both": ("--model", "model.h5", "--length", "3km"),
        "as --select time=0": ("--background", "two.nc"),
        "cannot change the grid": ("--background", "two.nc", "--resolution", "1deg"),
        "none of the 60 observations": ("--extent", "0,5,0,5"),
        "needs --localization": ("--ensemble", "ensemble.nc"),
        "goes with --ensemble": ("--localization", "3deg"),
        "would replace an input": ("--departures", "obs.csv"),
        "--std must be positive": ("--std", 0),
        "--convergence must be": ("--convergence", 2),
        "gives none of one kind": ("--vertical-length", "fit"),
    }.items():
        assert words in refuse(*ANALYZE, *flags)
    table("obs.csv", lat=[45, 46], lon=[0, 1], t=[1, 2])
    assert "5 positions or more" in refuse(*ANALYZE, "--like", "two.nc")


@pytest.mark.parametrize(
    ("name", "variable", "members"),
    [
        ("ecmwf_z500_51mem", "z", 51),
        ("ecmwf_gust_50mem", "fg10_6", 50),
        ("era5_eda_10mem", "t", 10),
        ("tigge_ukmo_pv320_24mem", "pv", 24),
    ],
)
def test_real_ensembles(name, variable, members):
    path = shared_file(f"data/{name}.nc")
    flags = "--var", variable, "--picture", "none", "--tolerance", 0.05
    summary = succeed("calibrate", path, "model.h5", *flags)
    assert (summary["members"], summary["masked_points"]) == (members, 0)
    spread = np.nanstd(files.read(path, variable).astype(float), axis=0, ddof=1)
    assert summary["std"]["median"] == pytest.approx(np.median(spread), rel=0.15)


def test_european_pressures_beat_the_best_barnes_by_far():
    path = shared_file("data/PressQFF_202007271200_3490.csv")
    flags = "--columns", "lat,lon,p", "--resolution", "25km", "--cross-validate", 10
    summary = succeed("analyze", path, "out.nc", *VARIATIONAL, *flags)
    # Two passes of Barnes score 0.72. Far below 0.64, a station's twin is predicting it.
    assert 0.63 < summary["rmse"] < 0.655 and summary["scored"] == 2362
