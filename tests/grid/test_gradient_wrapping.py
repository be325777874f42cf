"""The gradient along a periodic axis that is not split over ranks."""

import numpy as np

import hpccov as hc


def test_a_periodic_first_axis_has_centred_differences_at_its_ends():
    grid = hc.Grid((8, 3, 4), spacing=(2.0, 1.0, 1.0), periodic=(True, False, False))
    step = 2 * np.pi / 8
    phase = step * np.arange(8)[:, None, None] + np.zeros(grid.shape)
    slope = hc.gradient(grid, np.cos(phase))[..., 0]
    np.testing.assert_allclose(slope, -np.sin(phase) * np.sin(step) / 2.0, atol=1e-14)
