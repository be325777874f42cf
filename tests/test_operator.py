import numpy as np
import pytest

import hpccov as hc


def dense(operator):
    return (operator @ np.eye(operator.domain.local_shape[0])).T


def test_algebra_is_that_of_matrices():
    grid = hc.Grid(13)
    A = hc.LineFilter(grid, np.linspace(0, 5, 13)[:, None, None])
    B = hc.Covariance(grid, hc.Gaussian(3))
    a, b = dense(A), dense(B)
    combined = np.float64(2) * A @ B + A.T * 0.5
    np.testing.assert_allclose(dense(combined), 2 * a @ b + a.T / 2, atol=1e-14)
    np.testing.assert_allclose(dense(combined.T), dense(combined).T, atol=1e-14)
    np.testing.assert_allclose(dense(B.sqrt @ B.sqrt.T), b, atol=1e-14)


def test_operators_on_different_spaces_do_not_combine():
    A, B = (hc.LineFilter(hc.Grid(n), [[1.0]]) for n in (5, 6))
    with pytest.raises(ValueError, match="cannot multiply operators on different spaces"):
        A @ B
    with pytest.raises(ValueError, match="cannot add"):
        A + B


def test_fields_may_be_lists_integers_big_endian_or_an_empty_batch():
    A = hc.LineFilter(hc.Grid(5), [[1.0]])
    expected = A @ np.arange(5.0)
    for x in ([0, 1, 2, 3, 4], np.arange(5), np.arange(5).astype(">f8")):
        np.testing.assert_array_equal(A @ x, expected)
    assert (A @ np.ones((0, 5))).shape == (0, 5)
    with pytest.raises(ValueError, match=r"not finite \(nan\) at index \(3,\)"):
        A @ np.ma.masked_equal(np.arange(5), 3)
    with pytest.raises(ValueError, match="must be real numbers"):
        A @ np.ones(5, complex)
