"""A hybrid's spread outside its static mask, and groups of variables on a lattice."""

import numpy as np
import pytest

import hpccov as hc


def test_only_the_ensemble_has_spread_outside_the_static_mask():
    grid = hc.Grid((8, 10))
    sea = np.broadcast_to(np.arange(10) < 6, grid.shape)
    members = np.random.default_rng(0).standard_normal((5, *grid.shape))
    static = hc.Covariance(grid, hc.Gaussian(1.5), std=3.0, mask=sea)
    ensemble = hc.EnsembleCovariance(members, hc.Covariance(grid, hc.Gaussian(2.0)))
    hybrid = hc.HybridCovariance(static, ensemble, weights=(0.3, 0.7))
    np.testing.assert_allclose(hybrid.std**2, 0.3 * 9 * sea + 0.7 * members.var(axis=0, ddof=1))


def test_like_groups_correlate_by_height_on_sloping_levels():
    y, x = np.mgrid[:20, :20]
    heights = np.array([0.0, 100, 300, 700, 1500])[:, None, None] + 30 * x
    grid = hc.Grid(heights.shape, levels=heights)
    # Their sample covariance is 1 everywhere, which leaves the localization itself.
    members = np.multiply.outer([1, -1], np.full(grid.shape, np.sqrt(0.5)))
    groups = {name: hc.Covariance(grid, hc.Gaussian((300, 3, 3))) for name in "ab"}
    ensemble = hc.EnsembleCovariance({"a": members, "b": members}, groups, between=1)
    impulse = np.zeros(grid.shape)
    impulse[2, 10, 10] = 1
    across = ensemble.unpack(ensemble @ ensemble.pack({"a": impulse, "b": 0 * impulse}))["b"]
    squares = ((y - 10) ** 2 + (x - 10) ** 2) / 3**2 + (heights - heights[2, 10, 10]) ** 2 / 300**2
    np.testing.assert_allclose(across, np.exp(-squares / 2), atol=0.06)
    groups["b"] = hc.Covariance(grid, hc.Gaussian((600, 3, 3)))
    with pytest.warns(hc.InputWarning, match="far too weak"):
        hc.EnsembleCovariance({"a": members, "b": members}, groups)
