"""Correlation along real levels and times, against the shape in their own coordinate."""

import numpy as np
import pytest

import hpccov as hc
from drivers.formulas import (
    LEVELS,
    METHODS,
    alone,
    columns,
    diagonal,
    indices,
    largest_error,
    paciorek_schervish,
)

pytestmark = pytest.mark.slow

each_method = pytest.mark.parametrize("method", METHODS)


def in_column(B, y=0, x=0):
    return columns(B, [(k, y, x) for k in range(B.grid.shape[0])])[:, :, y, x]


def gaussian(levels, length):
    return np.exp(-(((levels[:, None] - levels) / length) ** 2) / 2)


@each_method
@pytest.mark.parametrize("name", LEVELS)
def test_a_gaussian_is_exact_on_real_levels_from_half_a_level_up(name, method):
    levels = LEVELS[name]
    steps = abs(np.diff(levels))
    for length in (steps.min() / 2, np.median(steps) / 2, 50, steps.max(), 3000):
        grid = alone((len(levels), 3, 4), levels=levels)
        B = hc.Covariance(grid, hc.Gaussian((length, 2, 2)), method=method)
        np.testing.assert_allclose(in_column(B), gaussian(levels, length), atol=1e-3)


def test_thicknesses_stand_for_the_levels_that_they_came_from():
    for levels in LEVELS.values():
        grid = alone((len(levels), 1, 1), (abs(np.gradient(levels)), 1, 1))
        B = hc.Covariance(grid, hc.Gaussian((50, 0, 0)))
        np.testing.assert_allclose(in_column(B), gaussian(levels, 50), atol=1e-6)
    B = hc.Covariance(alone((4, 1, 1), ([2, 2, 10, 4], 1, 1)), hc.Gaussian((5, 0, 0)))
    np.testing.assert_allclose(in_column(B), gaussian(np.array([1, 3, 9, 16]), 5), atol=1e-6)


@each_method
def test_other_shapes_follow_their_functions(method):
    levels = LEVELS["era5"]
    r, lengths = abs(levels[:, None] - levels) / 60, (60, 2, 2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    sizes = np.exp(0.5 * nodes)
    shares = weights * sizes**-1.5
    cases = [
        (hc.Matern(lengths, 0.5), np.exp(-r)),
        (hc.Matern(lengths, 1.5), (1 + r) * np.exp(-r)),
        (
            hc.HyperGaussian(lengths),
            np.exp(-((r[..., None] / sizes) ** 2) / 2) @ shares / shares.sum(),
        ),
        (hc.Helmholtz(hc.Gaussian(lengths), 2), (1 - 2 * r**2 / 7) * np.exp(-(r**2) / 2)),
    ]
    for shape, expected in cases:
        B = hc.Covariance(alone((len(levels), 3, 4), levels=levels), shape, method=method)
        np.testing.assert_allclose(in_column(B), expected, atol=0.02)


def over_a_hill():
    y, x = np.indices((12, 14))
    above = np.geomspace(20, 6000, 16)[:, None, None]
    return above + 800 * np.exp(-((x - 8) ** 2 + (y - 6) ** 2) / 12) * (1 - above / 6500)


@each_method
@pytest.mark.parametrize("kind", ["even", "growing", "jumping"])
def test_heights_and_lengths_that_differ_from_column_to_column(method, kind):
    heights = over_a_hill()
    places = indices(heights.shape)
    places[..., 0] = heights
    length = {
        "even": 400.0,
        "growing": 150 + heights / 5,
        "jumping": 300 + 900 * (places[..., 2] > 6),
    }[kind]
    # Columns that are fully correlated leave the vertical's error alone.
    shape = hc.Gaussian((length, np.inf, np.inf))
    B = hc.Covariance(alone(heights.shape, levels=heights), shape, method=method)
    points = [(k, 6, x) for k in (0, 5, 11, 15) for x in (4, 8)]
    if method != "diffusion":
        assert largest_error(B, places, diagonal(length, 1e6, 1e6), points) < 0.02
    for found, (k, y, x) in zip(columns(B, points), points, strict=True):
        expected = paciorek_schervish(places, diagonal(length, 1, 1), (k, y, x))
        np.testing.assert_allclose(found[:, y, x], expected[:, y, x], atol=0.02)
        assert found[k, y, x] == pytest.approx(1, abs=1e-3)


def test_lengths_that_change_with_the_level():
    levels = LEVELS["mandatory"]
    upright, level = 20 + levels[:, None, None] / 6, np.geomspace(2, 14, 16)[:, None, None]
    B = hc.Covariance(alone((16, 30, 30), levels=levels), hc.Gaussian((upright, level, level)))
    places = indices(B.grid.shape)
    places[..., 0] = levels[:, None, None]
    aspect = diagonal(upright, level, level)
    expected = [paciorek_schervish(places, aspect, (k, 15, 15))[:, 15, 15] for k in range(16)]
    np.testing.assert_allclose(in_column(B, 15, 15), expected, atol=0.02)


def test_uneven_times_and_levels_together():
    times, levels = np.array([0, 1, 2, 3, 6, 9, 12, 24.0]), LEVELS["mandatory"][:6]
    B = hc.Covariance(alone((8, 6, 2, 3), times=times, levels=levels), hc.Gaussian((3, 100, 0, 0)))
    found = columns(B, [(t, k, 0, 0) for t in range(8) for k in range(6)])[..., 0, 0]
    expected = np.kron(gaussian(times, 3), gaussian(levels, 100))
    np.testing.assert_allclose(found.reshape(48, 48), expected, atol=1e-6)


@each_method
@pytest.mark.parametrize(("name", "length"), [("era5", 50), ("mandatory", 40), ("ocean", 100)])
def test_a_tensor_that_tilts_out_of_uneven_levels(method, name, length):
    levels = LEVELS[name]
    aspect = np.array([[length**2, 0, 1.5 * length], [0, 1e-4, 0], [1.5 * length, 0, 6.25]])
    grid = alone((len(levels), 1, 24), levels=levels)
    B, places = hc.Covariance(grid, hc.Gaussian(aspect=aspect), method=method), indices(grid.shape)
    # Tilts are along rising indices.
    places[..., 0] = abs(levels - levels[0])[:, None, None]
    assert largest_error(B, places, aspect, [(k, 0, 12) for k in range(len(levels))]) < 0.065


def test_a_response_moves_with_the_wind_over_uneven_time_steps():
    times = np.array([0, 1, 2, 3, 6, 9, 12.0])
    aspect = hc.moving_with_wind(np.diag([16.0, 1e-4, 9]), u=1.5, v=0)
    B = hc.Covariance(alone((7, 1, 50), times=times), hc.Gaussian(aspect=aspect))
    places = indices(B.grid.shape)
    places[..., 0] = times[:, None, None]
    assert largest_error(B, places, aspect, [(t, 0, 25) for t in range(7)]) < 0.06


@pytest.mark.parametrize("length", [1, 4, 20, np.inf])
def test_diffusion_over_a_sloping_floor_keeps_the_vertical_length(length):
    z, _, x = np.indices((5, 6, 20))
    sea = z <= x // 4
    B = hc.Covariance(alone(sea.shape), hc.Gaussian((length, 3, 3)), method="diffusion", mask=sea)
    for x in (4, 9, 19):
        depth = x // 4 + 1
        expected = gaussian(np.arange(depth), length)
        np.testing.assert_allclose(in_column(B, 3, x)[:depth, :depth], expected, atol=0.025)


def test_diffusion_does_not_pass_far_beneath_a_sill():
    z, _, x = np.indices((10, 3, 15))
    sea = (x != 7) | (z < 3)
    B = hc.Covariance(alone(sea.shape), hc.Gaussian((1, 4, 4)), method="diffusion", mask=sea)
    above, beneath = columns(B, [(0, 1, 6), (6, 1, 6)])
    assert above[0, 1, 8] > 0.85 and abs(beneath[:, :, 8:]).max() < 1e-12


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"levels": [1, 2, 2, 3]}, r"levels stop rising or falling at index \(1, 0, 0\)"),
        ({"levels": [9, 5, 6, 1]}, "levels stop rising or falling"),
        ({"levels": [1, 2, 3]}, "levels has shape"),
        ({"levels": [1, 2, 3, np.inf]}, "levels is not finite"),
        ({"levels": np.ones((5, 6))}, "levels must have 4 values"),
        ({"levels": [1, 2, 3, 4], "times": [1, 2, 3, 4]}, "each need an axis"),
        ({"levels": [1, 2, 3, 4], "periodic": True}, "cannot be periodic"),
    ],
)
def test_bad_levels_are_named(keywords, message):
    with pytest.raises(hc.InputError, match=message):
        alone((4, 5, 6), **keywords)


def test_levels_and_spacing_may_be_missing_under_the_mask_alone():
    heights = over_a_hill()
    sea = (heights > 500) & (np.arange(14) > 1)
    shape, width = hc.Gaussian((600, 2, 2)), np.where(sea.any(axis=0), 1.0, np.nan)
    grid = alone(sea.shape, (1, width), levels=np.where(sea, heights, np.nan))
    B, places = hc.Covariance(grid, shape, mask=sea), indices(sea.shape)
    places[..., 0] = heights
    expected = paciorek_schervish(places, diagonal(600, 2, 2), (11, 6, 5)) * sea
    np.testing.assert_allclose(columns(B, [(11, 6, 5)])[0], expected, atol=0.06)
    with pytest.raises(hc.InputError, match=r"spacing of axis 2 is not finite \(nan\) at index"):
        hc.Covariance(grid, shape)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("length", [0, 25])
def test_short_vertical_lengths_over_terrain_pass_the_check(length):
    heights = over_a_hill()
    B = hc.Covariance(alone(heights.shape, levels=heights), hc.Gaussian((length, 2, 2)))
    assert hc.check_covariance(B)["correlation"]["error"] < 0.06


def test_a_length_that_is_raised_over_terrain_is_warned_of():
    heights = over_a_hill()
    with pytest.warns(hc.InputWarning, match="are raised"):
        hc.Covariance(alone(heights.shape, levels=heights), hc.Gaussian((heights / 100, 2, 2)))
