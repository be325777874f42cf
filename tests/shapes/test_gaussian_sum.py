import numpy as np
import pytest
from scipy.special import gamma, kv

from hpccov.shapes.gaussian_sum import fewest_terms, gamma_rule, green_sum, matern_sum


def spectrum(weights, variances, k):
    return np.exp(-0.5 * np.outer(k**2, variances)) @ weights


@pytest.mark.parametrize("seed", range(8))
def test_green_sum_meets_its_tolerance(seed):
    rng = np.random.default_rng(seed)
    beta, tolerance, highest, floor = 10 ** rng.uniform([-1.5, -10, -1, -6], [1.5, -2, 3, -1])
    weights, variances, error = green_sum(beta, tolerance, highest, floor)
    k = np.append(0, np.geomspace(1e-6, highest, 3001))
    exact = (1 + k**2) ** -beta
    assert np.max(np.abs(spectrum(weights, variances, k) - exact) / (exact + floor)) <= tolerance
    assert error <= tolerance
    assert np.all(weights > 0) and np.all(np.diff(variances) > 0)


@pytest.mark.parametrize(("beta", "most"), [(0.5, 9), (2.0, 12)])
def test_far_fewer_terms_than_the_papers_61(beta, most):
    assert green_sum(beta, 5e-4, 49.0).weights.size <= most


@pytest.mark.parametrize(
    ("ndim", "green"),
    [
        (1, lambda r: np.exp(-r) / 2),
        (2, lambda r: kv(0, r) / (2 * np.pi)),
        (3, lambda r: np.exp(-r) / (4 * np.pi * r)),
    ],
)
def test_the_same_terms_give_the_greens_function_in_every_dimension(ndim, green):
    weights, variances, _ = green_sum(1.0, 1e-8, 300.0)
    r = np.linspace(0.1, 4, 40)
    density = np.exp(-0.5 * r[:, None] ** 2 / variances) / (2 * np.pi * variances) ** (ndim / 2)
    np.testing.assert_allclose(density @ weights, green(r), rtol=1e-4)


@pytest.mark.parametrize("nu", [0.3, 0.5, 1.0, 2.5, 12.0])
@pytest.mark.parametrize(("tolerance", "nearest"), [(1e-2, 0.0), (1e-5, 0.05)])
def test_matern_sum_meets_its_tolerance(nu, tolerance, nearest):
    weights, variances, _ = matern_sum(nu, tolerance, nearest)
    r = np.geomspace(max(nearest, 1e-9), 100, 2000)
    exact = 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)
    assert np.abs(np.exp(-0.5 * r[:, None] ** 2 / variances) @ weights - exact).max() <= tolerance
    assert weights.sum() == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("shape", [0.02, 1.0, 7.0])
def test_unreduced_rule_has_a_uniform_relative_error(shape):
    k = np.geomspace(1e-3, 100, 500)
    got = spectrum(*gamma_rule(shape, 1e-9), k)
    np.testing.assert_allclose(got, (1 + k**2) ** -shape, rtol=1e-9)


def test_reduction_finds_the_terms_that_were_split():
    rates = np.repeat([0.5, 20.0], 10) * (1 + 1e-9 * np.arange(20))
    x = np.geomspace(1e-3, 30, 200)
    weights, rates = fewest_terms(np.repeat([0.07, 0.03], 10), rates, x, np.full(200, 1e-8))
    np.testing.assert_allclose([weights, rates], [[0.7, 0.3], [0.5, 20]], rtol=1e-6)


@pytest.mark.parametrize(("beta", "tolerance"), [(0.0, 1e-3), (np.nan, 1e-3), (1.0, 0.0)])
def test_bad_arguments(beta, tolerance):
    with pytest.raises(ValueError, match="must be from"):
        green_sum(beta, tolerance, 10.0)
