"""NumPy's masks, and NaN in coefficients where there is no data."""

import numpy as np
import pytest

import hpccov as hc
from tests.support import on_ranks

Y, X = np.indices((30, 50))
SEA = (X < 9) & (Y > 2)


def test_what_a_mask_hides_is_never_data():
    grid, field = hc.Grid(SEA.shape), np.ma.array(np.where(SEA, 1, -9999), mask=~SEA)
    for found in (grid.scatter(field), grid.gather(field), grid.scatter([[field]])[0, 0]):
        np.testing.assert_array_equal(found, np.where(SEA, 1, np.nan))
    with pytest.raises(hc.InputError, match=r"not finite \(nan\) at index \(0, 0, 0\)"):
        hc.Covariance(grid, hc.Gaussian(2)) @ [field, field]
    B = hc.Covariance(grid, hc.Gaussian(2), mask=SEA)
    np.testing.assert_array_equal(B.apply([field], check=False)[0], B @ SEA)
    assert grid.scatter(np.ma.array(X)).dtype == X.dtype


def with_gaps(comm):
    grid, tensor = hc.Grid(SEA.shape, comm=comm), np.array([[9.0, 3], [3, 6]])
    x, results = np.cos(X * Y)[grid.local_slices], []
    for size in (np.ones(SEA.shape), 1 + Y / 60):
        aspect = np.where(SEA[..., None, None], size[..., None, None] * tensor, np.nan)
        shapes = hc.Gaussian(aspect=aspect), hc.Gaussian(aspect=size[..., None, None] * tensor)
        results.append([grid.gather(hc.Covariance(grid, s, mask=SEA) @ x) for s in shapes])
    with pytest.raises(hc.InputError, match=r"aspect is not finite \(nan\) at index \(3, 9\)"):
        hc.Covariance(grid, shapes[0], mask=(X < 10) & (Y > 2))
    return results


def test_a_tensor_may_be_missing_on_land():
    found = on_ranks([1, 3], with_gaps)
    np.testing.assert_allclose(found[3], found[1], atol=1e-12)
    (even, varying) = found[1]
    np.testing.assert_allclose(*even, atol=1e-12)
    np.testing.assert_allclose(*varying, atol=0.02 * abs(varying[1]).max())
