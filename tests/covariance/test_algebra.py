"""Sums, multiples and K B Kᵀ of covariances, against dense matrices."""

import numpy as np
import pytest
import xarray as xr

import hpccov as hc
from tests.support import on_ranks

SHAPE = (6, 9)
SEA = np.indices(SHAPE).sum(axis=0) > 3
COAST = np.indices(SHAPE)[1] < 7


def dense(operator):
    size = np.prod(operator.domain.local_shape)
    return (operator @ np.eye(size).reshape(size, *operator.domain.local_shape)).reshape(size, -1).T


def parts(comm=None):
    grid = hc.Grid(SHAPE, comm=comm)
    wide = hc.Covariance(grid, hc.Gaussian(3.0), 2.0, mask=SEA)
    narrow = hc.Covariance(grid, hc.Gaussian(1.0), 0.5, mask=COAST)
    return wide, narrow, hc.LineFilter(grid, [[1.0, 0.5], [0.5, 2.0]])


def hybrid(wide, narrow):
    members = np.random.default_rng(0).standard_normal((4, *SHAPE))[(..., *wide.grid.local_slices)]
    return hc.HybridCovariance(3 * wide, hc.EnsembleCovariance(members, narrow), (0.2, 0.7))


FORMULAS = {
    "multiple": lambda a, b, k: 2.5 * a,
    "quotient": lambda a, b, k: a / 4,
    "nothing": lambda a, b, k: 0 * a,
    "twice": lambda a, b, k: sum([a, a]),
    "sum": lambda a, b, k: a * 0.5 + b,
    "enclosed": lambda a, b, k: k @ a @ k.T,
    "from the right": lambda a, b, k: k.T @ (a @ k),
    "by a product": lambda a, b, k: (k @ b) @ a @ (k @ b).T,
    "nested": lambda a, b, k: 2 * (k @ (a + b) @ k.T) + b,
}


@pytest.mark.parametrize("name", FORMULAS)
def test_the_result_is_a_covariance_with_the_matrix_of_the_formula(name):
    given = parts()
    B, expected = FORMULAS[name](*given), FORMULAS[name](*map(dense, given))
    np.testing.assert_allclose(dense(B), expected, atol=1e-12)
    root = dense(B.sqrt)
    np.testing.assert_allclose(root @ root.T, expected, atol=1e-12)
    assert B.T is B and hc.check_covariance(B)["passed"] and B.summary()
    if B.std is not None:
        variance = np.broadcast_to(B.std**2, SHAPE).ravel()
        np.testing.assert_allclose(variance, expected.diagonal(), rtol=1e-3)


@pytest.mark.parametrize(
    "make", [FORMULAS["twice"], FORMULAS["nested"], lambda a, b, k: hybrid(a, b)]
)
def test_samples_have_the_covariance(make):
    B = make(*parts())
    members, matrix = B.sample(1500, seed=2).reshape(1500, -1), dense(B)
    # The sampling error is 3.7 % of the variance.
    assert np.abs(members.T @ members / 1500 - matrix).max() < 0.15 * matrix.max()
    assert np.mean(members**2) == pytest.approx(matrix.diagonal().mean(), rel=0.06)


def draw(comm):
    wide, narrow, smoother = parts(comm)
    B = FORMULAS["nested"](wide, narrow, smoother) + hybrid(wide, narrow)
    assert hc.dot_test(B.sqrt) < 1e-14
    return wide.grid.gather(B.sample(2))


def test_samples_are_the_same_on_any_number_of_ranks():
    found = on_ranks([1, 3], draw)
    np.testing.assert_allclose(found[3], found[1], atol=1e-12)


def test_masks_survive():
    wide, narrow, _ = parts()
    array = xr.DataArray(np.ones(SHAPE), dims=("y", "x"))
    for operator in (1.0 * wide, wide / 2, -wide, wide + wide, wide - 2 * wide, wide @ narrow):
        np.testing.assert_array_equal(hc.apply_xarray(operator, array).notnull(), SEA)
    np.testing.assert_array_equal((wide + narrow).mask, SEA | COAST)


@pytest.mark.parametrize("combine", [lambda a, b: a + b, lambda a, b: a - b])
def test_a_gap_in_one_term_alone_may_not_hold_nan(combine):
    total = combine(*parts()[:2])
    assert np.isfinite(total @ np.where(SEA | COAST, 1.0, np.nan)).all()
    with pytest.raises(hc.InputError, match=r"not finite \(nan\) at index \(0, 0\)"):
        total @ np.where(SEA, 1.0, np.nan)


def test_differences_and_negative_multiples_are_no_covariances():
    wide, narrow, smoother = parts()
    np.testing.assert_allclose(dense(wide - narrow), dense(wide) - dense(narrow), atol=1e-14)
    other = hc.LineFilter(wide.grid, np.eye(2))
    for operator in (wide - narrow, -1 * wide, smoother @ wide @ other.T, wide + smoother):
        assert not hasattr(operator, "sample")
    with pytest.raises(hc.InputError, match="divide an operator by 0"):
        wide / 0


def test_an_observation_outside_the_grid_stays_outside():
    B = parts()[1]
    H = hc.Interpolation(B.grid, [[2.0, 3.0], [50.0, 3.0]])
    for operator in (1.0 * H, H / 2, H + H, H @ B, H @ B @ H.T):
        assert operator.inside.tolist() == [True, False]
    # J at the start is half the squared departure of the one inside.
    assert hc.variational_analysis(2 * B, 1.0 * H, [1.0, 9.0], 1.0).cost[0] == 0.5
    assert (H @ B @ H.T).sample(3).shape == (3, 2)


def test_the_dot_test_sees_a_wrong_transpose():
    class Skewed(hc.Operator):
        domain = codomain = hc.Grid(SHAPE)

        def _forward(self, x):
            return np.roll(x, 1, -1)

        _transpose = _forward

    assert hc.dot_test(Skewed()) > 0.01
    assert hc.dot_test(parts()[2]) < 1e-15
