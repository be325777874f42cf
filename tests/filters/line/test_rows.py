"""The sums of squares of a line filter's rows, against its dense matrix."""

import numpy as np
import pytest

import hpccov as hc
from drivers.swirls import swirl
from hpccov.filters.line.polyads import COLOURS
from hpccov.filters.line.rows import Rows, can_follow
from hpccov.filters.line.sweeps import blocks_of, list_sweeps
from tests.support import on_ranks


def sweeps_of(grid, aspect, order=2):
    aspect = grid.block("aspect", aspect, trailing=2)
    return list_sweeps(grid, blocks_of(grid, aspect), order, COLOURS[grid.ndim], np.dtype(float))


def sum_squares(grid, aspect, noise, tolerance, order=2, margins=None):
    sweeps = sweeps_of(grid, aspect, order)
    assert can_follow(grid, sweeps)
    rows = Rows(grid, sweeps, order, noise, margins or [0] * grid.ndim)
    return rows.sum_squares(tolerance, 0.0, lambda *_: None)


def rough_tensors(shape, rng, size):
    roots = size * rng.standard_normal((*shape, len(shape), len(shape))).clip(-1.5, 1.5)
    return roots @ np.swapaxes(roots, -1, -2) + 0.3 * size**2 * np.eye(len(shape))


def levels_apart(shape, rng, size):
    aspect = np.zeros((*shape, 3, 3))
    aspect[..., 1:, 1:] = rough_tensors(shape, rng, size)[..., 1:, 1:]
    return aspect


def uniform(shape, rng, size):
    return rough_tensors((1,) * len(shape), rng, size)


def smooth(shape, rng, size):
    return size * swirl(tuple(slice(0, n) for n in shape))


@pytest.mark.parametrize(
    ("shape", "periodic", "tensors", "size", "order"),
    [
        ((23, 41), False, rough_tensors, 1.2, 2),
        ((21, 45), (False, True), smooth, 0.5, 2),
        ((27, 29), True, uniform, 0.6, 2),
        ((5, 11, 14), False, rough_tensors, 0.8, 2),
        ((1, 27, 31), False, smooth, 0.6, 2),
        ((7, 13, 15), False, smooth, 1.0, 3),
        ((3, 14, 17), False, levels_apart, 1.0, 2),
        ((3, 4, 7, 9), False, smooth, 0.5, 2),
    ],
)
def test_sums_fall_short_by_less_than_the_tolerance(shape, periodic, tensors, size, order):
    grid, rng = hc.Grid(shape, periodic=periodic), np.random.default_rng(1)
    aspect, noise = tensors(shape, rng, size), np.exp(rng.standard_normal(shape))
    columns = hc.LineFilter(grid, aspect, order) @ np.eye(noise.size).reshape(-1, *shape)
    truth = np.tensordot(noise.ravel(), columns**2, 1)
    for tolerance in (1e-4, 0.02, 0.5):
        found, exact = sum_squares(grid, aspect, noise, tolerance, order)
        assert (truth / found - 1).max() < tolerance + 2e-6
        assert (truth / found - 1).min() > -2e-6
        np.testing.assert_allclose(exact[exact > 0], truth[exact > 0], rtol=3e-6)
    assert exact.any()
    assert (truth / found - 1).max() > 1e-4, "nothing was dropped, so the bound was not tested"


def test_rows_that_would_meet_themselves_are_not_followed():
    grid = hc.Grid((40, 12), periodic=(False, True))
    assert not can_follow(grid, sweeps_of(grid, np.array([[4.0, 2.0], [2.0, 9.0]])))


def test_kernels_far_longer_than_the_grid_are_not_followed():
    grid = hc.Grid((12, 12))
    assert not can_follow(grid, sweeps_of(grid, np.eye(2) + 1e6))


def sum_on_tiles(comm):
    results = []
    for shape, periodic, margins in (((7, 23, 61), (0, 0, 1), (1, 3, 0)), ((9, 5), 0, (2, 1))):
        grid = hc.Grid(shape, periodic=np.array(periodic, bool).tolist(), comm=comm)
        noise = np.random.default_rng(0).random(shape)[grid.local_slices]
        found = sum_squares(grid, 0.3 * swirl(grid.local_slices), noise, 0.1, margins=margins)
        results.append(grid.gather(np.stack(found)))
    return results


def test_sums_round_alike_on_any_rank_count_and_leave_the_margins_out():
    alone, split = on_ranks((1, 6), sum_on_tiles).values()
    for one, other in zip(alone, split, strict=True):
        np.testing.assert_array_equal(one, other)
    assert np.array_equal(alone[1][0] > 0, np.pad(np.ones((5, 3), bool), [(2, 2), (1, 1)]))
