"""The fit to observations, and the gross-error check."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from hpccov.analysis.variational import likelihood_loops as kriging
from hpccov.analysis.variational.gross_errors import background_check, screened_fit
from hpccov.analysis.variational.likelihood import (
    NEIGHBOURS,
    KnownStatistics,
    _predecessors,
    _sum_pieces,
    fit_mixture,
)
from hpccov.analysis.variational.site_means import Departures, load_fields, place_in_space
from hpccov.analysis.variational.statistics import _spread_lengths
from tests.analysis.networks import jittered
from tests.workflows.variational.dense import balance_factor, balanced, gaussian


def covariance_of(points, terms):
    """For points (level, y, x) and terms (variance, length, vertical length)."""
    flat, upright = (cdist(part, part, "sqeuclidean") for part in (points[:, 1:], points[:, :1]))
    return sum(v * np.exp(-flat / (2 * a**2) - upright / (2 * b**2)) for v, a, b in terms)


def network(count, terms, error, levels=False, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, [10 * levels, 100, 100], (count, 3))
    factor = np.linalg.cholesky(covariance_of(points, terms) + error**2 * np.eye(count))
    return points[:, 1 - levels :], factor @ rng.standard_normal(count)


def fitted(points, values, errors=None, levels=False, **limits):
    sites = Departures.of(points, values, errors, False, levels).sites(np.isfinite(values), 0.0)
    return fit_mixture(sites, KnownStatistics(**limits), MPI.COMM_SELF)


def test_with_all_predecessors_the_likelihood_and_its_gradient_are_exact():
    rng = np.random.default_rng(0)
    points, values, noise = rng.random((20, 3)), rng.standard_normal(20), rng.uniform(1, 2, 20)
    logs = np.log([2, 0.5, 0.7, 0.6, 0.2, 0.3, 0.1])

    def exact(logs):
        matrix = covariance_of(points, np.exp(logs[:6]).reshape(2, 3))
        density = multivariate_normal(cov=matrix + np.diag(noise * np.exp(logs[6])))
        return -density.logpdf(values) - 10 * np.log(2 * np.pi)

    terms = np.exp(logs[:6].reshape(2, 3) * [1, -2, -2])
    found = kriging.predict(points, values, noise * 0.1, _predecessors(points), terms)
    assert np.sum(np.log(found[:, 1]) + found[:, 0] ** 2 / found[:, 1]) / 2 == pytest.approx(
        exact(logs)
    )
    slopes = [(exact(logs + step) - exact(logs - step)) / 2e-6 for step in 1e-6 * np.eye(7)]
    np.testing.assert_allclose(found[:, 3:].sum(axis=0), slopes, rtol=1e-6)


def test_each_factor_has_a_few_near_predecessors():
    points = np.random.default_rng(0).random((900, 3))
    groups, distances = _predecessors(points), cdist(points, points)
    assert groups.shape == (900, NEIGHBOURS + 1) and (groups[:, :-1] < groups[:, -1:]).all()
    assert all(groups[n, 0] == distances[n, :n].argmin() for n in range(1, 900))


def test_two_scales_and_the_error_are_recovered():
    terms = [(4.0, 15.0, 1.0), (1.0, 3.0, 1.0)]
    fit = fitted(*network(900, terms, 0.3))
    assert fit.error == pytest.approx(0.3, rel=0.15)
    line = np.c_[np.zeros((4, 2)), [0, 2, 5, 10]]
    found = list(zip(fit.variances, fit.lengths, fit.vertical_lengths, strict=True))
    ours, truth = (row[0] - row[1:] for row in (covariance_of(line, t)[0] for t in (found, terms)))
    np.testing.assert_allclose(ours, truth, rtol=0.25)


def test_a_vertical_length_is_recovered_and_what_is_given_stays():
    points, values = network(500, [(4.0, 25.0, 1.5)], 0.2, levels=True)
    fit = fitted(points, values, np.full(500, 0.2), levels=True, length=25.0, std=2.0)
    assert fit.error is None and (*fit.lengths, *fit.variances) == pytest.approx((25, 4))
    assert fit.vertical_lengths[0] == pytest.approx(1.5, rel=0.1)


def test_repeated_reports_and_their_order_do_not_move_the_fit():
    points, values = network(150, [(4.0, 20.0, 1.0)], 0.5)
    again = np.r_[points[::-1], points[:70] + 1e-4], np.r_[values[::-1], values[:70]]
    assert fitted(*again).error == pytest.approx(fitted(points, values).error, rel=0.05)


@pytest.mark.parametrize("count", [40, 300])
def test_gross_errors_go_and_their_neighbours_stay(count):
    points, values = network(count, [(25.0, 40.0, 1.0)], 0.2)
    clean = fitted(points, values)
    values[[3, 17]] += 9999, -9 if count < 100 else -3
    given = replace(Departures.of(points, values + 1000, None, False, False), centred=True)
    fit, misses = screened_fit(
        given, np.ones(count, bool), KnownStatistics(), 6.0, 0.0, MPI.COMM_SELF
    )
    assert np.flatnonzero(np.isfinite(misses)).tolist() == [3, 17]
    assert misses[3] > 6 and misses[17] < -6
    good = np.isnan(misses)
    assert fit.error == pytest.approx(fitted(points[good], values[good]).error, rel=0.1)
    assert count < 100 or fit.error == pytest.approx(clean.error, rel=0.1)


@pytest.mark.parametrize(("sites", "dropped"), [(19, []), (20, [3])])
def test_it_takes_twenty_sites_to_condemn_one(sites, dropped):
    points = 20 * jittered(5, 2, 0.3)[:sites]
    values = np.sin(points / 40).sum(axis=1) + np.random.default_rng(0).normal(0, 0.1, sites)
    values[3] += 9999
    # Twins add reports, but no witnesses.
    points, values = np.r_[points, points[5:9] + 1e-3], np.r_[values, values[5:9]]
    given, used = Departures.of(points, values, None, False, False), np.ones(sites + 4, bool)
    misses = screened_fit(given, used, KnownStatistics(), 6.0, 0.0, MPI.COMM_SELF)[1]
    assert np.flatnonzero(np.isfinite(misses)).tolist() == dropped


def test_four_sites_are_too_few_to_fit():
    points, values = network(5, [(25.0, 40.0, 1.0)], 0.2)
    assert fitted(points, values).error > 0
    with pytest.raises(ValueError, match="5 positions or more, not 4: give `error`"):
        fitted(points[:4], values[:4])


def test_a_deep_low_that_neighbours_confirm_is_kept():
    points, values = network(400, [(1.0, 30.0, 1.0)], 0.2)
    values -= 25 * np.exp(-((points - 50) ** 2).sum(axis=1) / (2 * 6.0**2))
    given = Departures.of(points, values, None, False, False)
    misses = screened_fit(given, np.ones(400, bool), KnownStatistics(), 6.0, 0.0, MPI.COMM_SELF)[1]
    assert np.isnan(misses).all()


def test_the_background_check_blames_the_spread_when_most_fail():
    used, departures = np.ones(5, bool), np.array([0.5, -1, 0.2, 30, 0.8])
    for spread in (1.0, 0.01):
        found = background_check(departures, np.full(5, spread), used, 6.0)
        assert np.isfinite(found).tolist() == [False, False, False, True, False]


@pytest.mark.parametrize("high", [1.5, 4, 9, 20, 500])
@pytest.mark.parametrize("count", [2, 3, 4])
def test_no_two_gaussians_start_alike(high, count):
    lengths = _spread_lengths(1.0, high, count)
    assert (lengths[:-1] > 1.1 * lengths[1:]).all() and lengths[0] <= high and lengths[-1] >= 1


def test_with_winds_and_profiles_the_likelihood_and_its_gradient_are_exact():
    rng = np.random.default_rng(0)
    lat, lon, level = rng.uniform([30, 0, 0], [45, 15, 1], (8, 3)).T
    parts, flat, levels = (
        np.arange(3).repeat(8),
        np.tile(np.c_[lat, lon], (3, 1)),
        np.tile(level, 3),
    )
    values, basis = rng.normal(0, 9, 24), np.c_[levels, levels**2]
    logs = np.r_[np.log([64, 4e5, 0.5, 90, 6e5, 0.7, 9, 3e5, 0.4, 25, 2]), rng.normal(0, 0.3, 10)]

    def exact(logs):
        gains = np.exp(basis @ logs[11:].reshape(5, 2).T)
        noises = np.exp(logs[9:11]) * gains[:, 3:] ** 2
        matrix = np.diag(np.where(parts == 0, *noises.T))
        for field, (variance, length, vertical) in enumerate(np.exp(logs[:9]).reshape(3, 3)):
            stds = np.eye(3)[field] * np.sqrt(variance) * (length if field else 1)
            upright = gaussian(levels[:, None], levels[:, None], vertical)
            upright *= np.outer(gains[:, field], gains[:, field])
            matrix += balanced((lat, lon), (lat, lon), length, *stds) * upright
        return (np.linalg.slogdet(matrix)[1] + values @ np.linalg.solve(matrix, values)) / 2

    loads = load_fields(flat, parts, balance_factor(flat[:, 0]), True)
    places = np.c_[levels, place_in_space(flat, True)]
    shared = places, values, np.ones(24), loads, basis, _predecessors(places), [24]
    found = _sum_pieces(*shared, np.arange(3), logs)[0]
    assert found[0] == pytest.approx(exact(logs), rel=1e-4)
    slopes = [(exact(logs + step) - exact(logs - step)) / 2e-4 for step in 1e-4 * np.eye(21)]
    np.testing.assert_allclose(found[1:], slopes, rtol=1e-3, atol=5e-4)
