"""`hpccov smooth` and `hpccov weights`, against dense algebra and on real networks."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import xarray
from matplotlib.image import imread

from tests.cli.running import call, refuse, succeed
from tests.io.observations.test_dart import sequence
from tests.smoother.dense import dense_smoother, error, green_terms
from tests.support import hpccov, shared_file

RNG = np.random.default_rng(0)
# Across the date line, with one station far from the rest.
POINTS = np.append(RNG.uniform([-10, 170], [10, 190], (150, 2)), [[30, 215]], axis=0).round(3)
VALUES = (280 + POINTS[:, 0] + RNG.standard_normal(151)).round(2)
MEMBERS = (VALUES + RNG.standard_normal((12, 151))).round(2)
FLAGS = ["--length", "300km", "--beta", "1", "--rbf-width", "150km", "--nugget", "0.2"]
SMOOTH = ["smooth", "obs.csv", "out.csv", "--value", "T"]
WEIGHTS = ["weights", "obs.csv", "--value", "T", "--members", "mem"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [["name", "lat", "lon", "T", *(f"mem{m}" for m in range(12))]]
    for index, (lat, lon) in enumerate(POINTS):
        place = lat, round((lon + 180) % 360 - 180, 3)
        rows.append([f"No. {index}, west", *place, VALUES[index], *MEMBERS[:, index]])
    rows[5:5] = [["no value", 0, 180, "", *[1] * 12], ["no place", "", "", 999, *[1] * 12]]
    with open("obs.csv", "w", newline="") as file:
        csv.writer(file).writerows(rows)


def rows_of(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def smoothed(path="out.csv"):
    return np.array([float(row["smoothed"]) for row in rows_of(path) if row["smoothed"]])


def matrix(targets=None, points=POINTS):
    return dense_smoother(points, 150, green_terms(300, 1, 150), 0.2, targets, radius=6371.0)


def likelihoods(innovations, S):
    scale = np.mean(S.sum(axis=1) ** 2)
    return np.exp(-np.sum((innovations @ S.T) ** 2, axis=1) / (2 * scale))


def test_smooth_keeps_the_table_and_divides_by_the_response():
    summary, S = succeed(*SMOOTH, *FLAGS), matrix()
    assert np.abs(smoothed() - S @ VALUES / S.sum(axis=1)).max() < 1e-4
    assert abs(smoothed()[-1] - VALUES[-1]) < 0.1
    written = rows_of("out.csv")
    assert [row.pop("smoothed") == "" for row in written] == [4 <= i < 6 for i in range(153)]
    assert written == rows_of("obs.csv")
    assert (summary["rbf_width"], summary["observations"]) == ("150km", 151)
    assert summary["solver"] in ("petsc", "scipy") and 0.5 < summary["norm"] <= 1


def test_plain_is_the_papers_operator_about_the_mean():
    succeed(*SMOOTH, *FLAGS, "--plain")
    assert error(smoothed() - VALUES.mean(), matrix() @ (VALUES - VALUES.mean())) < 1e-6


def test_grid_and_picture():
    grid = ["--grid", "grid.nc", "--resolution", "5deg", "--extent", "-60,30,170,220"]
    succeed(*SMOOTH, *FLAGS, *grid, "--plot", "map.png")
    with xarray.open_dataset("grid.nc") as file:
        near = file["T"].sel(lat=slice(-10, 10), lon=slice(170, 190))
        S = matrix(np.stack(np.meshgrid(near.lat, near.lon, indexing="ij"), -1).reshape(-1, 2))
        assert np.abs(near.values.ravel() - S @ VALUES / S.sum(axis=1)).max() < 1e-4
        assert file["T"].sel(lat=-60).isnull().all()
    assert imread("map.png").std() > 0.1
    succeed(*SMOOTH, *FLAGS, "--grid", "again.nc", "--like", "grid.nc")
    with xarray.open_dataset("grid.nc") as first, xarray.open_dataset("again.nc") as second:
        np.testing.assert_allclose(second["T"], first["T"], atol=1e-4)


@pytest.mark.parametrize("names", ["x", "x,y", "a,b,c,d"])
def test_planar_coordinates_and_an_own_kernel(names):
    points = 5 * np.random.default_rng(1).random((60, names.count(",") + 1))
    table = np.column_stack([points, VALUES[:60]])
    np.savetxt("obs.csv", table, delimiter=",", header=f"{names},T", comments="")
    flags = ["--kernel", "0.7:1,0.3:2", "--rbf-width", "0.8", "--nugget", "0.5", "--plain"]
    grid = ["--grid", "grid.nc"] * (points.shape[1] < 4)
    succeed(*SMOOTH, "--coordinates", names, *flags, "--plot", "map.png", *grid)
    anomalies = VALUES[:60] - VALUES[:60].mean()
    expected = dense_smoother(points, 0.8, [(0.7, 1), (0.3, 4)], 0.5) @ anomalies
    assert error(smoothed() - VALUES[:60].mean(), expected) < 1e-6


def test_one_station_and_local_widths():
    assert " to " in succeed(*SMOOTH, "--length", "3deg", "--rbf-width", "local")["rbf_width"]
    Path("obs.csv").write_text("lat,lon,T\n90,0,3.5\n")
    succeed(*SMOOTH, "--length", "100km", "--plot", "map.png")
    assert smoothed() == pytest.approx([3.5])


def test_amplifying_flags_give_one_warning():
    status, out, err = call(*SMOOTH, "--length", "3deg", "--rbf-width", "3deg", "--nugget", "1e-7")
    assert status == 0 and err.count("amplifies") == 1 and "raise --nugget" in err
    assert json.loads(out)["norm"] > 2


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "give either --length or --kernel"),
        ("--length 300", "needs a unit"),
        ("--length 3km --beta -1", "--beta must be at least"),
        ("--length 3km --nugget big", "--nugget takes a number"),
        ("--length 3km --nugget 0 --rbf-width 9deg", "raise --nugget"),
        ("--length 3km --resolution 1deg", "name its file with --grid"),
        ("--length 3km --grid out.csv", "need a file each"),
        ("--length 3km --plot obs.csv", "would replace an input"),
        ("--length 3km --plot map.txt", "cannot draw"),
        ("--kernel 3km", "pairs like 0.7:100km"),
        ("--kernel 1:3km --beta 1", "--beta goes with --length"),
    ],
)
def test_bad_flags_write_nothing(flags, words):
    assert words in refuse(*SMOOTH, *flags.split())
    assert [path.name for path in Path().iterdir()] == ["obs.csv"]


def test_weights_from_a_table():
    summary = succeed(*WEIGHTS, "--error", "2", *FLAGS, "--resample")
    for name, S in [("ess_unsmoothed", np.eye(151)), ("ess", matrix())]:
        weights = likelihoods((VALUES - MEMBERS) / 2, S)
        weights /= weights.sum()
        assert summary[name] == pytest.approx(1 / np.sum(weights**2), rel=1e-5)
    np.testing.assert_allclose(summary["weights"], weights, rtol=1e-5)
    assert np.abs(np.bincount(summary["resampled"], minlength=12) - 12 * weights).max() < 1
    assert succeed(*WEIGHTS, "--error", "2", "--length", "0")["ess"] == summary["ess_unsmoothed"]
    assert "--error or --error-variance" in refuse(*WEIGHTS, *FLAGS)


def test_weights_from_dart_smooth_each_type_alone():
    reports = [(68, lat, lon, 250.0, 0) for lat, lon in POINTS[:9].tolist()]
    rejected = [(68, 0.0, 180.0, 250.0, 4), (68, 1.0, 180.0, 250.0, 7)]
    Path("one").write_text(sequence(reports + rejected))
    Path("two").write_text(sequence(reports + [(4, *report[1:]) for report in reports[:5]]))

    def expected(*counts):
        # Members lie 1 and 2 above the observations, whose error variance is 2.25.
        sets = [(np.outer([1, 2], np.ones(n)) / 1.5, matrix(points=POINTS[:n])) for n in counts]
        product = np.prod([likelihoods(*pair) for pair in sets], axis=0)
        return pytest.approx(product / product.sum(), rel=1e-5)

    assert succeed("weights", "one", *FLAGS)["weights"] == expected(9)
    both = succeed("weights", "two", *FLAGS, "--type", "ACARS_T,GPSRO_REFRACTIVITY")
    assert both["weights"] == expected(9, 5) and both["ACARS_T"]["observations"] == 9
    assert "--type" in refuse("weights", "two", *FLAGS)


def test_three_ranks_write_what_one_does():
    flags = ["--length", "300km", "--resolution", "3deg", "--plot", "map.png", "--grid"]
    succeed(*SMOOTH, *flags, "one.nc")
    alone = smoothed()
    done = hpccov(*SMOOTH, *flags, "three.nc", "--json", ranks=3, cwd=".")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["ranks"] == 3 and np.abs(smoothed() - alone).max() < 1e-6
    with xarray.open_dataset("one.nc") as one, xarray.open_dataset("three.nc") as three:
        np.testing.assert_allclose(three["T"], one["T"], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "flags", "value", "count"),
    [
        ("PressQFF_202007271200_3490.csv", "--columns lat,lon,p --length 200km", "p", 3490),
        ("radiosondes_5levels.csv", "--level 500hPa --length 1000km", "airTemperature", 415),
    ],
)
def test_real_networks_with_default_settings(name, flags, value, count):
    path = shared_file(f"data/{name}")
    summary = succeed("smooth", path, "out.csv", "--value", value, *flags.split())
    assert summary["residual"] < 1e-9 and summary["norm"] <= 1.01 and "warnings" not in summary
    raw = np.array([float(row[value]) for row in rows_of("out.csv") if row["smoothed"]])
    assert raw.size == count and 0.8 < smoothed().std() / raw.std() < 0.99
    assert raw.min() <= smoothed().min() and smoothed().max() <= raw.max()
    assert np.corrcoef(raw, smoothed())[0, 1] > 0.98


def test_acars_sample_size_rises_with_the_length():
    command = "weights", shared_file("data/obs_seq.final.1000"), "--type", "ACARS_TEMPERATURE"
    sizes = [succeed(*command, "--length", f"{length}deg")["ess"] for length in (0, 1, 2, 4, 8)]
    assert sizes == sorted(sizes) and sizes[0] == pytest.approx(1.45, abs=0.01) and sizes[-1] > 25
