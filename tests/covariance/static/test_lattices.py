"""Coefficients taken from a grid's levels to the layers of a lattice."""

import numpy as np

import hpccov as hc
from hpccov.covariance.static.lattices import carry_to_nodes, lay_kernels
from hpccov.grid.coefficients import Compact


def test_a_field_is_linear_between_levels_and_constant_beyond_them():
    grid = hc.Grid((4, 2, 3))
    heights = np.array([0.0, 100, 400, 1500])[:, None, None] + [[0, 50, 90], [300, 20, 700]]
    values = np.random.default_rng(0).uniform(1, 5, grid.shape)
    places = Compact.of(grid, heights)
    taps, nodes = lay_kernels("height", 0, places, Compact.of(grid, 200.0))
    carried = carry_to_nodes(Compact.of(grid, values), taps, places, nodes)
    for j, i in np.ndindex(2, 3):
        expected = np.interp(nodes, heights[:, j, i], values[:, j, i])
        np.testing.assert_allclose(carried[:, j, i], expected)
