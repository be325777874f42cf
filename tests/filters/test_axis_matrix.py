import numpy as np
import pytest

from hpccov.filters.axis_matrix import AxisMatrix
from hpccov.parallel.scratch import Scratch


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_levels_of_little_weight_keep_their_precision(dtype):
    levels = np.arange(40)
    sizes = np.geomspace(1, 1e-8, 40)[:, None]
    matrix = sizes * np.exp(-((levels[:, None] - levels) ** 2) / 8) * sizes.T
    x = (np.random.default_rng(0).random((40, 70)) / sizes).astype(dtype)
    expected = matrix @ x
    AxisMatrix(matrix, -2, np.dtype(dtype), Scratch()).multiply(x)
    np.testing.assert_allclose(x, expected, rtol=10 * np.finfo(dtype).eps)
