"""Successive corrections against dense sums, MetPy and closed forms."""

import numpy as np
import pytest
from metpy.interpolate import inverse_distance_to_points
from scipy.special import softmax

from hpccov import InputError, response_filter
from hpccov.analysis.weighted.fast_barnes import FastBarnes, fast_barnes
from hpccov.analysis.weighted.successive_correction import Barnes, Cressman, barnes, cressman
from hpccov.points import neighbours
from tests.analysis.networks import jittered, north_and_east, rms, worldwide
from tests.support import shared_file

TILTED = [[2.0, 1.2], [1.2, 3.0]]


def squared(offsets, kappa):
    kappa = kappa if np.ndim(kappa) == 2 else np.eye(offsets.shape[-1]) * kappa
    return np.einsum("...i,ij,...j", offsets, np.linalg.inv(kappa), offsets)


@pytest.mark.parametrize(("ndim", "kappa"), [(1, 2.0), (2, 0.7), (2, TILTED), (3, [0.5, 2, 9])])
def test_barnes_is_the_whole_sum_even_far_from_the_data(ndim, kappa, monkeypatch):
    monkeypatch.setattr(neighbours, "_PAIRS", 100)  # Many batches.
    rng = np.random.default_rng(ndim)
    points, values = rng.uniform(0, 20, (600, ndim)), rng.normal(size=(2, 600))
    targets = rng.uniform(-100, 120, (15, 20, ndim)) * rng.choice([0.1, 1], (15, 20, 1))
    weights = softmax(-squared(points - targets[..., None, :], kappa), axis=-1)
    expected = np.moveaxis(weights @ values.T, -1, 0)
    np.testing.assert_allclose(barnes(points, values, targets, kappa), expected, atol=1e-10)


@pytest.mark.parametrize("kappa", [0.02, 3.0, [0.01, 0.05], 0.01 * np.array(TILTED)])
def test_barnes_on_the_sphere(kappa):
    points, values = worldwide(500), np.random.default_rng(1).normal(size=500)
    targets = np.r_[worldwide(100, seed=2), [[90, 0], [-90, 0], [0, 180], [0, -180]], points[:3]]
    expected = softmax(-squared(north_and_east(points, targets), kappa), axis=1) @ values
    np.testing.assert_allclose(
        barnes(points, values, targets, kappa, sphere=1.0), expected, atol=1e-9
    )


def test_levels_above_the_earth():
    rng = np.random.default_rng(0)
    points, targets = (np.c_[rng.uniform(0, 9, n), worldwide(n, seed=n)] for n in (400, 50))
    values, kappa = rng.normal(size=400), [4.0, 1e12, 4e12]
    level = (points[:, 0] - targets[:, [0]])[..., None]
    offsets = np.dstack([level, 6371e3 * north_and_east(points[:, 1:], targets[:, 1:])])
    expected = softmax(-squared(offsets, kappa), axis=1) @ values
    np.testing.assert_allclose(
        barnes(points, values, targets, kappa, sphere=True), expected, atol=1e-9
    )


@pytest.mark.parametrize("method", ["barnes", "cressman"])
def test_passes_and_their_equivalent_weights(method):
    rng = np.random.default_rng(3)
    points, targets = rng.uniform(0, 12, (150, 2)), rng.uniform(-3, 15, (200, 2))
    values, options = (
        rng.normal(size=150),
        {"passes": 4, "gamma": [0.5, 1, 0.4], "min_neighbors": 3},
    )

    def one_pass(where, factor, least):
        r2 = squared(points - where[:, None], 1.0)
        inside = r2 <= (9 if method == "barnes" else 9 * factor)
        weights = (
            np.exp(-r2 / (2 * factor)) if method == "barnes" else 2 / (1 + r2 / (9 * factor)) - 1
        )
        weights *= inside & (inside.sum(axis=1, keepdims=True) >= least)
        return weights / weights.sum(axis=1, keepdims=True).clip(1e-300)

    expected, fitted = np.zeros(200), np.zeros(150)
    for factor in (1, 0.5, 0.5, 0.2):
        expected += one_pass(targets, factor, 3) @ (values - fitted)
        fitted += one_pass(points, factor, 1) @ (values - fitted)
    present = one_pass(targets, 1, 3).any(axis=1)
    assert 0 < present.sum() < 200
    scheme = (
        Barnes(points, 2.0, radius=3, **options)
        if method == "barnes"
        else Cressman(points, 3, **options)
    )
    found = scheme.analyze(values, targets)
    np.testing.assert_allclose(found, np.where(present, expected, np.nan), atol=1e-12)
    np.testing.assert_allclose(scheme.weights(targets) @ values, expected * present, atol=1e-12)
    assert np.array_equal(np.isnan(scheme.response([0.1, 0], targets)), ~present)


def test_cressmans_weights_by_hand():
    # With R = 5, distances of 3 and 4 weigh 16/34 and 9/41, and 5.01 nothing.
    expected = np.array([16 / 34, 9 / 41, 0]) / (16 / 34 + 9 / 41)
    for radius, stretch in ((5.0, [1, 1]), ([5.0, 10.0], [1, 2])):
        points = np.array([[3, 0], [0, -4], [0, 5.01]]) * stretch
        found = Cressman(points, radius).weights([[0, 0]]).toarray()[0]
        np.testing.assert_allclose(found, expected, rtol=1e-14)
    np.testing.assert_array_equal(cressman([0.0], [7], [4.99, 5.01], 5.0), [7, np.nan])


def test_a_station_ahead_of_the_target_advances_the_phase():
    # The target takes the value from an eighth of a wavelength further on.
    assert np.angle(Barnes([1.0], 1.0).response(1 / 8, 0.0), deg=True) == pytest.approx(45)
    eastward = Barnes([[0, 10]], 1.0, sphere=1.0).response([0, 1], [0, 0])
    assert np.angle(eastward) == pytest.approx(2 * np.pi * np.radians(10))


def test_length_is_the_gaussians_standard_deviation():
    share = np.exp(-0.5) / (1 + np.exp(-0.5))
    for point in ([3, 0], [0, 5]):
        found = barnes([[0, 0], point], [0, 1], [[0, 0]], length=[3, 5])
        assert found == pytest.approx([share])
    points, values = jittered(8, 2), np.arange(64.0) % 5
    for analyze, where in ((fast_barnes, [[3.0], [4.0]]), (response_filter, [[3.0, 4.0]])):
        assert analyze(points, values, where, length=1.5) == analyze(points, values, where, 4.5)
    assert repr(Barnes(points, length=1.5)) == "<Barnes of 64 points, scale 2.121 in 2-D>"
    assert repr(Cressman(points, 3e5, sphere=True)) == (
        "<Cressman of 64 points, scale 3e+05 on a sphere of radius 6.371e+06>"
    )


def test_a_target_gets_the_same_bits_whatever_its_company():
    points, targets = jittered(20, 2), jittered(30, 2, seed=1) / 1.5
    scheme, values = Barnes(points, 2.0, passes=2, gamma=0.3), np.sin(points).sum(axis=1)
    order = np.random.default_rng(0).permutation(len(targets))[:333]
    assert np.array_equal(
        scheme.analyze(values, targets)[order], scheme.analyze(values, targets[order])
    )


def test_the_local_response_is_what_happens_to_a_wave():
    points, targets, wave = jittered(14, 2), jittered(5, 2, seed=1) * 3, np.array([0.1, 0.25])
    scheme = Barnes(points, TILTED, passes=2)
    response = scheme.response(wave, targets)
    expected = abs(response) * np.cos(2 * np.pi * targets @ wave + 0.3 + np.angle(response))
    found = scheme.analyze(np.cos(2 * np.pi * points @ wave + 0.3), targets)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_the_local_response_on_the_sphere():
    points, targets, wave = worldwide(400), worldwide(20, seed=1), np.array([0.5, -0.8])
    scheme = Cressman(points, [0.4, 0.7], sphere=1.0)
    phases = np.exp(2j * np.pi * north_and_east(points, targets) @ wave)
    expected = (scheme.weights(targets).toarray() * phases).sum(axis=1)
    np.testing.assert_allclose(scheme.response(wave, targets), expected, atol=1e-10)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_dense_observations_give_the_ideal_response(ndim):
    side, passes = {1: 801, 2: 81, 3: 31}[ndim], 1 if ndim == 3 else 2
    points = (jittered(side, ndim, 0) / (side - 1) - 0.5) * (6 if ndim == 3 else 14)
    waves = np.outer([0, 0.1, 0.25, 0.4], [1, 0.5, 0.2][:ndim])
    for scheme in (
        Barnes(points, [0.5, 0.6, 0.7][:ndim], passes=passes),
        Barnes(points, 1.0, radius=2.01),
        Cressman(points, [2.5, 2, 3][:ndim], passes=passes, gamma=1 / passes),
    ):
        found = scheme.response(waves, np.zeros((1, ndim)))[:, 0]
        np.testing.assert_allclose(found, scheme.ideal_response(waves), atol=2e-3)
    # The paper's figure 3 quotes this one.
    assert Barnes([[0, 0]], 2.0).ideal_response([0.1, 0.25]) == pytest.approx(0.24, abs=0.002)


def test_missing_values_are_left_out_field_by_field():
    points, targets = np.arange(6.0), np.linspace(0, 5, 7)
    values = np.array([[1, np.nan, 3, 4, 5, 9], [1, 2, 3, 4, 5, 9], [np.nan] * 6])
    found = cressman(points, values, targets, 2.5)
    assert np.array_equal(found[0], cressman(np.delete(points, 1), [1, 3, 4, 5, 9], targets, 2.5))
    assert np.array_equal(found[1], cressman(points, values[1], targets, 2.5))
    assert np.isnan(found[2]).all() and barnes(points, values[1], [], 1.0).shape == (0,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kappa": 0}, "`kappa` must be positive"),
        ({"kappa": [[1, 2], [2, 1]]}, "positive definite"),
        ({"kappa": [1, 2, 3]}, "each of the 2 axes"),
        ({"values": [1, 2]}, "one a point"),
        ({"values": [1, np.inf, 2]}, r"infinite at index \(1,\)"),
        ({"points": [[0, 0], [1, np.nan], [2, 2]]}, r"not finite .* \(1, 1\)"),
        ({"targets": [[1, 2, 3]]}, "like the points"),
        ({"targets": [[91, 0]], "sphere": True}, "latitude"),
        ({"gamma": 0.3}, "give `passes`"),
        ({"min_neighbors": 2}, "needs a `radius`"),
        ({"radius": 0}, "`radius` must be positive"),
        ({"length": 1.0}, "either `kappa` or `length`"),
        ({"kappa": None}, "either `kappa` or `length`"),
        ({"kappa": None, "length": -1.0}, "`length` must be positive"),
        ({"kappa": None, "length": np.eye(2)}, "`length` must be a number or one for each"),
    ],
)
def test_bad_arguments(change, message):
    good = {"points": np.eye(3)[:, :2], "values": [1, 2, 3], "targets": [[0, 0]], "kappa": 1.0}
    with pytest.raises(InputError, match=message):
        barnes(**good | change)


@pytest.mark.parametrize("stations", ["made up", "real"])
def test_metpy_agrees(stations):
    table = np.random.default_rng(0).uniform([35, -20, 990], [70, 40, 1030], (800, 3))
    if stations == "real":
        path = shared_file("data/PressQFF_202007271200_3490.csv")
        table = np.loadtxt(path, delimiter=",", skiprows=1)
    points, values, targets = table[:, :2], table[:, 2], jittered(38, 2, 0) * [1, 2] + [34.5, -26]
    for kind, ours in (
        ("barnes", barnes(points, values, targets, 2.0, radius=3.7, min_neighbors=3)),
        ("cressman", cressman(points, values, targets, 3.7, min_neighbors=3)),
    ):
        theirs = inverse_distance_to_points(points, values, targets, 3.7, kappa=2.0, kind=kind)
        assert 0.5 < np.isfinite(theirs).mean() < 1
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("ndim", "kappa", "options"),
    [(1, 2.0, {}), (2, 2.0, {"passes": 3, "gamma": 0.6}), (2, TILTED, {}), (3, [9, 4, 6], {})],
)
def test_fast_barnes_is_close_to_the_exact(ndim, kappa, options):
    points = jittered(12, ndim)
    values = np.random.default_rng(0).normal(size=len(points))
    axes = [np.linspace(11, 0, 9 + axis) for axis in range(ndim)]
    exact = barnes(
        points, values, np.stack(np.meshgrid(*axes, indexing="ij"), -1), kappa, **options
    )
    np.testing.assert_allclose(
        fast_barnes(points, values, axes, kappa, **options),
        exact,
        atol=6e-3 if kappa is TILTED else 2e-3,
    )


@pytest.mark.parametrize("regional", [False, True])
def test_fast_barnes_across_the_date_line_and_to_the_poles(regional):
    points, axes = worldwide(3000), [np.linspace(-90, 90, 31), np.arange(-180.0, 360, 9)]
    if regional:
        points, axes = (
            points / [4, 12] + [45, 175],
            [np.linspace(30, 60, 9), np.r_[165:180:3, -180:-160:3]],
        )
    values, kappa = np.random.default_rng(0).normal(size=3000), 2 * (1e5 if regional else 4e5) ** 2
    targets = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    found = fast_barnes(points, values, axes, kappa, sphere=True)
    assert rms(found - barnes(points, values, targets, kappa, sphere=True)) < 1e-3
    scattered = FastBarnes(points, kappa, sphere=True).analyze(values, targets.reshape(-1, 2))
    np.testing.assert_allclose(scattered, found.ravel(), atol=1e-12)


def test_fast_barnes_ends_at_its_radius_and_knows_its_limits():
    found = fast_barnes([0.0], [7.0], [[0, 2.9, 3.1, 1e9]], 1.0, radius=3)
    np.testing.assert_allclose(found, [7, 7, np.nan, np.nan])
    with pytest.raises(InputError, match=r"lattice of .* use the exact one"):
        fast_barnes([[0, 0], [1e7, 1e7]], [1, 2], [[0], [0]], 1.0)
