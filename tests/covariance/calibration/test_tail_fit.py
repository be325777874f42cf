"""The fit of a tail and a factor on the lengths, to members with no sampling noise."""

import numpy as np

import hpccov as hc
from hpccov.covariance.calibration.tail_fit import fit_tail


def test_unlike_lengths_that_are_right_are_left_as_they_are():
    grid = hc.Grid((14, 16))
    y, x = np.indices(grid.shape).reshape(2, -1)
    lengths = np.where(x // 2 % 2, 1.5, 4.0)
    # Paciorek and Schervish's correlation, which these members have exactly.
    mean = np.add.outer(lengths**2, lengths**2) / 2
    squares = np.subtract.outer(y, y) ** 2 + np.subtract.outer(x, x) ** 2
    values, vectors = np.linalg.eigh(
        np.outer(lengths, lengths) / mean * np.exp(-squares / mean / 2)
    )
    root = (vectors * np.sqrt(values.clip(0))).T.reshape(-1, *grid.shape)
    tensors = lengths.reshape(*grid.shape, 1, 1) ** 2 * np.eye(2)

    fit = fit_tail(grid, [np.concatenate([root, -root])], tensors, np.ones(grid.shape), None)
    assert fit.tail == 0
    np.testing.assert_allclose(fit.factors, 1, atol=0.005)
    np.testing.assert_allclose(fit.curve["fitted"], fit.curve["sample"], atol=0.005)
