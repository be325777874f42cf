"""What the gridded commands' flags do, each against a value found without the command."""

from pathlib import Path

import numpy as np
import pytest

import hpccov as hc
from tests.cli.running import moments, succeed
from tests.covariance.calibration.test_calibrate import stationary
from tests.io.files import DEGREE, LAT, LON, lat_lon, read, write

NO_PICTURE = ("--picture", "none")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def calibrate(members, *flags):
    """Return the summary, and the tensors' entries by name."""
    dims = "member z y x" if members.ndim == 4 else "member y x"
    write("ensemble.nc", {"v": (dims, members)})
    files = ("ensemble.nc", "model.h5", "--fields", "fields.nc", "--tolerance", 0.3)
    summary = succeed("calibrate", *files, *NO_PICTURE, *flags)
    return summary, lambda name: read("fields.nc", f"aspect_{name}")


def test_calibrated_fields_hold_the_true_tensor_in_metres():
    # Each row is moved one cell along x from the last, so A = S diag(2², 3²) Sᵀ in cells.
    fields = stationary(100, (64, 64), (2.0, 3.0))
    leaning = np.stack([np.roll(fields[:, y], y, -1) for y in range(64)], axis=1)
    _, entry = calibrate(5 * leaning, "--spacing", "2km,7km", "--periodic", "xy", "--tail", 0)
    found = [np.median(entry(name)) for name in ("yy", "xy", "xx")]
    np.testing.assert_allclose(found, [4 * 2e3**2, 4 * 2e3 * 7e3, 13 * 7e3**2], rtol=0.12)
    assert np.median(read("fields.nc", "std")) == pytest.approx(5, rel=0.05)


def test_smoothing_is_the_length_over_which_tensors_are_averaged():
    # The length steps from 1.5 to 3 cells. Smoothing turns a step in its logarithm into Φ(x / L).
    members = np.concatenate([stationary(60, (30, 60), L, seed=2) for L in (1.5, 3.0)], axis=-1)
    for smoothing, cells in (("4km", 2), ("10cells", 10)):
        summary, entry = calibrate(
            members, "--spacing", "2km", "--tail", 0, "--smoothing", smoothing
        )
        assert summary["smoothing_km"]["aspect"] == 2 * cells
        profile = np.log(entry("yy")).mean(axis=0)
        share = (profile - profile[:25].mean()) / (profile[-25:].mean() - profile[:25].mean())
        expected = [0.16, 0.84] if cells == 10 else [0, 1]
        np.testing.assert_allclose(share[[49, 70]], expected, atol=0.08)


def test_a_given_tail_is_the_models():
    members = stationary(30, (60, 60), 2.5)
    kurtosis = {}
    for tail in (0, 0.6):
        summary, _ = calibrate(members, "--tail", tail, "--smoothing", "inf", "--periodic", "xy")
        assert summary["tail"] == tail
        succeed("dirac", "ensemble.nc", "out.nc", "--model", "model.h5", "--at", "0,30,30")
        weights, offsets = read("out.nc", "v")[0].sum(axis=0), np.arange(60.0) - 30
        second, fourth = (np.average(offsets**n, weights=weights) for n in (2, 4))
        kurtosis[tail] = fourth / second**2
    # A Gaussian has 3, which the beta filters' finite reach lowers a little.
    assert 2.6 < kurtosis[0] < 3.1 and kurtosis[0.6] > 3.6


def test_only_tilted_finds_the_lean_between_levels():
    fields = stationary(80, (12, 24, 32), (1.5, 2.0, 2.0))
    leaning = np.stack([np.roll(fields[:, z], z, -1) for z in range(5)], axis=1)
    flags = ("--periodic", "xy", "--tail", 0)
    assert not calibrate(leaning, *flags)[1]("xz").any()
    entry = calibrate(leaning, *flags, "--tilted")[1]
    found = [np.median(entry(name)) for name in ("zz", "xz", "xx")]
    np.testing.assert_allclose(found, [1.5**2, 1.5**2, 2**2 + 1.5**2], rtol=0.2)


def opposite_members(spread):
    """Two members whose sample covariance is the product of `spread` at two points."""
    return np.stack([spread, -spread]) / np.sqrt(2)


def test_vertical_localization_is_a_gaussian_between_levels():
    pressure = {"lev": ("lev", np.arange(1000.0, 240, -50), {"units": "hPa"})}
    axes, ones = lat_lon(LAT[:8], LON[:9]) | pressure, np.ones((16, 8, 9))
    write("in.nc", axes | {"v": ("lev lat lon", ones)})
    write("members.nc", axes | {"v": ("member lev lat lon", opposite_members(ones))})
    flags = ("--ensemble", "members.nc", "--localization", "200km", "--at", "8,4,4")
    succeed("dirac", "in.nc", "out.nc", *flags, "--vertical-localization", "100hPa")
    expected = np.exp(-((np.arange(16) - 8.0) ** 2) / (2 * 2**2))
    np.testing.assert_allclose(read("out.nc", "v")[:, 4, 4], expected, atol=0.06)


@pytest.mark.parametrize(("flags", "weight"), [((), 1), (("--length", "100km", "--std", 2), 0.5)])
def test_each_time_has_its_own_members(flags, weight):
    axes, spread = lat_lon(LAT[:8], LON[:9]), np.array([1.0, 2, 3])
    fields = spread[:, None, None] * np.ones((8, 9))
    write("in.nc", axes | {"v": ("time lat lon", fields)})
    write("members.nc", axes | {"v": ("member time lat lon", opposite_members(fields))})
    succeed(
        "dirac", "in.nc", "out.nc", "--ensemble", "members.nc", "--localization", "2deg", *flags
    )
    expected = weight * spread**2 + (1 - weight) * 2**2
    np.testing.assert_allclose(read("out.nc", "v")[:, 4, 4], expected, rtol=0.01)


@pytest.mark.parametrize("static", [(), ("--length", "2cells")], ids=["alone", "hybrid"])
def test_an_ensemble_keeps_to_the_inputs_mask(static):
    rng = np.random.default_rng(0)
    members, x, sea = rng.random((4, 9, 10)), rng.random((9, 10)), np.ones((9, 10), bool)
    sea[:7, 5] = False
    write("in.nc", {"v": ("y x", x), "sea": ("y x", 1.0 * sea)})
    write("members.nc", {"v": ("member y x", members)})
    flags = ("--var", "v", "--mask", "sea", "--method", "diffusion", "--order", 3, *static)
    succeed(
        "apply", "in.nc", "out.nc", "--ensemble", "members.nc", "--localization", "3cells", *flags
    )

    grid, settings = hc.Grid((9, 10)), {"mask": sea, "method": "diffusion", "order": 3}
    taper = hc.Covariance(grid, hc.Gaussian(3.0), **({} if static else settings))
    deviations = sea * (members - members.mean(axis=0)) / np.sqrt(3)
    expected = (deviations * (taper @ (deviations * x))).sum(axis=0)
    if static:
        expected = (expected + hc.Covariance(grid, hc.Gaussian(2.0), **settings) @ x) / 2
    np.testing.assert_allclose(read("out.nc", "v"), np.where(sea, expected, np.nan), atol=1e-10)


Y, X = np.meshgrid(10e3 * np.arange(41), 4e3 * np.arange(81), indexing="ij")


def turned_at_50_north():
    """Degrees of those points on a tangent plane, with x turned 37° towards the north."""
    up, right = (0.8 * Y + 0.6 * X - 260e3) / 6371e3, (0.8 * X - 0.6 * Y) / 6371e3
    sine, cosine = np.sin(np.radians(50)), np.cos(np.radians(50))
    outward, polar = cosine - sine * up, sine + cosine * up
    return np.degrees([np.arctan2(polar, np.hypot(outward, right)), np.arctan2(right, outward)])


NORTH, EAST = turned_at_50_north()
OBLONG_CELLS = {
    "spacing": ({}, ("--spacing", "10km,4km")),
    "toml": ({}, ("--model", "spaced.toml")),
    "latitude and longitude": ({"lat": ("j i", NORTH), "lon": ("j i", EAST)}, ()),
    "coords": ({"a": ("j i", NORTH), "b": ("j i", EAST)}, ("--coords", "a,b")),
    "stored x first": ({"lat": ("i j", NORTH.T), "lon": ("i j", EAST.T)}, ()),
    "x and y": ({"y": ("j i", Y, {"units": "m"}), "x": ("j i", X / 1e3, {"units": "km"})}, ()),
    "pm and pn": ({"pn": ("j i", 0 * Y + 1 / 10e3), "pm": ("j i", 0 * X + 1 / 4e3)}, ()),
}


@pytest.mark.parametrize("case", OBLONG_CELLS)
def test_a_response_is_round_in_metres_on_oblong_cells(case):
    places, flags = OBLONG_CELLS[case]
    write("in.nc", places | {"v": ("j i", 0 * Y)})
    Path("spaced.toml").write_text('[grid]\nspacing = ["10km", "4km"]\n[shape]\nlength = "30km"')
    length = () if case == "toml" else ("--length", "30km")
    summary = succeed("dirac", "in.nc", "out.nc", "--var", "v", *flags, *length)
    np.testing.assert_allclose([summary["spacing_km"][r] for r in "yx"], [[10] * 2, [4] * 2], 0.01)
    second = moments(read("out.nc", "v"), Y / 1e3, X / 1e3)[1]
    np.testing.assert_allclose(second, 30**2 * np.eye(2), atol=25)


@pytest.mark.parametrize("hours", [np.arange(7), np.arange(7)[::-1]], ids=["rising", "falling"])
def test_a_response_moves_downwind_as_time_passes(hours):
    lat, lon = (10e3 / DEGREE * np.arange(size) for size in (13, 25))
    variables = lat_lon(lat, lon) | {
        "time": ("time", hours, {"units": "hours since 2020-01-01"}),
        "t": ("time lat lon", np.zeros((7, 13, 25))),
        "u": ("", 10e3 / 3600),
        "v": ("", 0.0),
    }
    write("in.nc", variables)
    Path("m.toml").write_text(
        '[shape]\nlength = "15km"\ntime_length = "1.5h"\nmoving_with_wind = { u = "u", v = "v" }'
    )
    succeed("dirac", "in.nc", "out.nc", "--model", "m.toml", "--at", "3,6,12")
    centres = [moments(field, np.arange(25) - 12.0)[0].item() for field in read("out.nc", "t")[1:6]]
    np.testing.assert_allclose(centres, hours[1:6] - 3, atol=0.15)
