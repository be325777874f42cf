"""Positions, sites, folds and scores, on networks whose twins are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hpccov as hc
from hpccov.points.stations import (
    cross_validate,
    distinct_positions,
    distinct_sites,
    folds_of,
    scores,
    station_spacing,
)
from tests.analysis.networks import jittered
from tests.support import on_ranks, shared_file

STATIONS = jittered(12, 2, 0.3) + np.array([40, -6])
# Every other station is reported again, to two decimals and with longitudes from 0 to 360.
REPORTS = np.vstack([STATIONS, STATIONS[::2].round(2) % 360])
STATION_OF = np.r_[np.arange(144), np.arange(0, 144, 2)]
SPELLINGS = np.array([[5, 350.1], [5, -9.9], [5, 710.1], [90, 3], [90, 77], [0, 180], [0, -180]])


def same_groups(first, second):
    return np.array_equal(first[:, None] == first, second[:, None] == second)


def test_spellings_of_a_position_are_one_everywhere():
    assert_array_equal(distinct_positions(SPELLINGS, True)[1], [1, 1, 1, 2, 2, 0, 0])
    assert len(distinct_positions(SPELLINGS, False)[0]) == 7
    assert hc.Smoother(SPELLINGS, 1e5, 1e5, sphere=True).summary()["distinct_points"] == 3
    found = [
        hc.response_filter(SPELLINGS, np.ones(7), [[5, -10]], 1e10, min_neighbors=n, sphere=True)
        for n in (1, 2)
    ]
    assert_allclose(found, [[1], [np.nan]])


def test_twins_are_two_positions_and_one_site():
    assert len(distinct_positions(REPORTS, True)[0]) == 216
    assert same_groups(distinct_sites(REPORTS, True)[1], STATION_OF)


def test_folds_keep_twins_and_levels_together_in_any_order():
    folds = folds_of(REPORTS, True, 9)
    assert_array_equal(folds, folds[STATION_OF])
    assert_array_equal(np.bincount(folds[:144]), [16] * 9)
    order = np.random.default_rng(0).permutation(216)
    assert_array_equal(folds_of(REPORTS[order], True, 9), folds[order])
    soundings = np.column_stack([np.repeat([850, 500], 216), np.tile(REPORTS, (2, 1))])
    assert_array_equal(folds_of(soundings, True, 9), np.tile(folds, 2))
    with pytest.raises(hc.InputError, match=r"one a station \(144\), not 145"):
        folds_of(REPORTS, True, 145)


def left_out_errors(comm, points, values, kappa):
    def predict(kept, left_out):
        return hc.barnes(points[kept], values[kept], points[left_out], kappa, sphere=True)

    return cross_validate(predict, folds_of(points, True, 10), comm) - values


def test_noise_cannot_be_predicted_from_a_twin_on_any_rank_count():
    noise = np.random.default_rng(1).standard_normal(144)[STATION_OF]
    errors = on_ranks([1, 3], left_out_errors, REPORTS, noise, 1e8)
    assert_array_equal(errors[1], errors[3])
    # The nearest other station misses by √2, where a twin would not miss at all.
    assert scores(errors[1][144:], REPORTS[144:], True)["rmse"] == pytest.approx(2**0.5, rel=0.2)


def test_scores_by_hand():
    points = np.array([0, 0.001, 10, 20, 30, 30.001, 40])[:, None]
    errors = np.array([1, 3, -1, np.nan, np.nan, -7, 2])
    # The sites' errors are 2, -1, none, -7 and 2.
    expected = {"rmse": 14.5**0.5, "bias": -1, "mae": 3, "scored": 4, "unscored": 1}
    assert scores(errors, points, False) == pytest.approx(expected)


@pytest.mark.parametrize("geographic", [True, False])
def test_each_level_of_a_site_is_scored(geographic):
    flat = np.vstack([STATIONS, STATIONS[::2].round(2)])
    points = np.column_stack([np.repeat([0.99, 0.98], 216), np.tile(flat, (2, 1))])
    found = scores(np.repeat([1.0, -1.0], 216), points, geographic, levels=True)
    assert (found["scored"], found["rmse"], found["bias"]) == (288, 1, 0)


def test_spacing_of_a_ring_on_mars():
    ring = np.column_stack([np.zeros(12), 30 * np.arange(12)])
    assert station_spacing(ring, 3389e3) == pytest.approx(3389e3 * np.pi / 3)


def test_the_twins_of_a_real_network():
    path = shared_file("data/PressQFF_202007271200_3490.csv")
    positions = distinct_positions(np.loadtxt(path, delimiter=",", skiprows=1)[:, :2], True)[0]
    sizes = np.bincount(distinct_sites(positions, True)[1])
    assert (len(positions), sizes[sizes > 1].sum()) == (2989, 1228)


def test_barnes_scores_on_a_real_network():
    table = np.loadtxt(
        shared_file("data/PressQFF_202007271200_3490.csv"), delimiter=",", skiprows=1
    )
    points, values = table[:, :2], table[:, 2]
    folds, errors = folds_of(points, True, 10), np.empty(len(values))
    for out in (folds == fold for fold in range(10)):
        length = station_spacing(points[~out], True)
        options = {"length": length, "radius": 4.95 * length, "sphere": True}
        errors[out] = hc.barnes(points[~out], values[~out], points[out], **options) - values[out]
    assert scores(errors, points, True)["rmse"] == pytest.approx(0.784, abs=1e-3)
    # Twins lie where the network is dense, so counting each of them flatters the score.
    position_of = distinct_positions(points, True)[1]
    by_position = np.bincount(position_of, errors) / np.bincount(position_of)
    assert np.sqrt(np.nanmean(by_position**2)) == pytest.approx(0.762, abs=1e-3)
