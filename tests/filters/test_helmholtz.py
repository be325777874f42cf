"""The Helmholtz weight against its differential operator."""

import numpy as np

import hpccov as hc
from hpccov.filters.helmholtz import HelmholtzFactor


def test_a_tilted_weight_is_exact_for_a_quadratic():
    grid, tensor = hc.Grid((7, 8)), np.array([[5.0, 3.0], [3.0, 4.0]])
    y, x = np.indices(grid.shape)
    field = y**2 + 3.0 * x * y - 2 * x**2
    curvature = np.sum(tensor * [[2, 3], [3, -4]])
    factor = HelmholtzFactor(grid, tensor)
    weighted = factor @ (factor.T @ field)
    np.testing.assert_allclose(weighted[1:-1, 1:-1], field[1:-1, 1:-1] - curvature, atol=1e-10)
