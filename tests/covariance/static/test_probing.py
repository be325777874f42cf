"""`tolerance` bounds the largest error of the variance, and the summary gives its rms."""

import numpy as np
import pytest

import hpccov as hc
from drivers.swirls import swirl
from hpccov.covariance.static import probing
from hpccov.covariance.static.combs import LatticeCombs
from tests.support import on_ranks, shared_file


def exact_variances(B):
    """The squares of all rows of U, from impulses too far apart for their rows to overlap."""
    shape, total = B.grid.shape, np.zeros(B.grid.shape)
    periods = np.minimum(
        2 * np.array(B._model.branches[0].sums[0].terms[0].filter.reach) + 1, shape
    )
    index = np.indices(B.sqrt.domain._stacks[0][1].shape)
    colours = np.ravel_multi_index(
        tuple(i % p for i, p in zip(index, periods + 8, strict=True)), periods + 8
    )
    for some in np.array_split(np.unique(colours), colours.max() // 64 + 1):
        total += ((B.sqrt @ (colours.ravel() == some[:, None])) ** 2).sum(axis=0)
    return total


def colorado():
    with hc.open_field(shared_file("data/colorado_elev.nc"), "z") as field:
        terrain = field.read()[::2, ::2]
    grid = hc.Grid(terrain.shape)
    return grid, hc.across_gradient(4 * np.eye(2), hc.gradient(grid, terrain), 300, most=4)


def nam_winds():
    path = shared_file("data/nam_lambert_3d.nc")
    fields = []
    for name in "uvt":
        with hc.open_field(path, name) as field:
            fields.append(field.read()[8:14, 30:60, 20:56])
    grid, (u, v, t) = hc.Grid(fields[0].shape), fields
    aspect = hc.along_wind(np.diag([0.6, 1.2, 1.2]), u, v, stretch=2, speed=15)
    return grid, hc.across_gradient(aspect, hc.gradient(grid, t), 8, most=2)


def one_wide_spot():
    aspect = np.tile(np.eye(2) + 0.5, (150, 200, 1, 1))
    aspect[70:72, 90:92] = [[9, -5], [-5, 9]]
    return hc.Grid((150, 200)), aspect


def turning():
    grid = hc.Grid((130, 170))
    return grid, swirl(grid.local_slices)


@pytest.mark.filterwarnings("ignore:the tensors turn")
@pytest.mark.parametrize("case", [colorado, nam_winds, one_wide_spot, turning])
def test_tolerance_bounds_the_largest_error_and_the_rms_is_reported(case, monkeypatch):
    grid, aspect = case()
    shape, tolerances = hc.Gaussian(aspect=aspect), (0.1, 0.01)
    by_rows = [hc.Covariance(grid, shape, tolerance=t) for t in tolerances]
    monkeypatch.setattr(probing, "can_follow", lambda *_: False)
    by_probes = [hc.Covariance(grid, shape, tolerance=t) for t in tolerances]
    variances = exact_variances(loose := by_probes[0])
    for B in by_rows + by_probes:
        # They differ in their normalization alone.
        error = variances * (B.sample(1) / loose.sample(1))[0] ** 2 - 1
        assert np.abs(error).max() < B.tolerance
        rms = np.sqrt(np.mean(error**2))
        assert B.summary()["variance_rms_error"] == pytest.approx(rms, rel=0.5, abs=1e-5)
    assert np.abs(variances - 1).max() > 1e-4, "the loose set-up was exact, and so not tested"


def sample_loosely(comm, folder):
    grid = hc.Grid((6, 40, 47), periodic=(False, False, True), comm=comm)
    probing.can_follow = lambda *_: False
    B = hc.Covariance(grid, hc.Gaussian(aspect=swirl(grid.local_slices)), tolerance=0.1)
    B.save(folder / "loose.h5")
    assert hc.Covariance.load(folder / "loose.h5", comm).summary()["variance_rms_error"] > 1e-3
    return grid.gather(B.sample(1)), B.summary()["variance_rms_error"]


def test_inexact_probing_is_the_same_on_any_rank_count(tmp_path):
    (alone, rms), (split, same) = on_ranks((1, 3), sample_loosely, tmp_path).values()
    np.testing.assert_allclose(split, alone, rtol=0, atol=1e-12)
    assert rms == same


@pytest.mark.parametrize("periodic", [False, True, (False, True)])
@pytest.mark.parametrize("count", [40, 59, 97])
def test_teeth_lie_nearly_as_far_apart_as_discs_can_also_across_a_seam(periodic, count):
    grid = hc.Grid((50, 60), periodic=periodic)
    combs = LatticeCombs(grid, 9 * np.eye(2)[None], np.array(grid.shape)).choose(count)
    teeth = [combs.teeth(colour) for colour in range(combs.count)]
    assert np.array_equal(np.sort(np.concatenate(teeth)), np.arange(3000))
    nearest = np.inf
    for points in teeth:
        places = np.column_stack(np.unravel_index(points, grid.shape))
        apart = np.abs(places[:, None] - places)
        apart = np.where(grid.periodic, np.minimum(apart, grid.shape - apart), apart)
        nearest = min(
            nearest, np.linalg.norm(apart, axis=-1)[np.triu_indices(len(points), 1)].min()
        )
    hexagonal = np.sqrt(2 * combs.count / np.sqrt(3))
    assert nearest > (0.9 if periodic is False else 0.55) * hexagonal
