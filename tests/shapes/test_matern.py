"""The Matérn function, and the sums of Gaussians that stand for it."""

import numpy as np
import pytest
from scipy import integrate, stats

import hpccov as hc
from hpccov.shapes.gaussian import Shape
from hpccov.shapes.matern import matern


def test_the_first_half_integers():
    r = np.linspace(0, 30, 61)
    for nu, polynomial in {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}.items():
        np.testing.assert_allclose(matern(r, nu), polynomial * np.exp(-r), rtol=1e-14)


@pytest.mark.parametrize("nu", [0.1, 0.5, 1, 1.3, 2, 3.5, 7.25, 60, 200.5, 1000])
def test_any_order_is_the_gamma_mixture_of_gaussians(nu):
    gamma = stats.gamma(nu)
    logs = np.linspace(-40 if nu < 5 else np.log(gamma.ppf(1e-16)), np.log(gamma.isf(1e-16)), 2001)
    t = np.exp(logs)
    r = np.array([1e-3, 0.3, 1, 4]) * np.sqrt(1 + nu)
    exact = integrate.trapezoid(t * gamma.pdf(t) * np.exp(-(r[:, None] ** 2) / (4 * t)), logs)
    np.testing.assert_allclose(matern(r, nu), exact, rtol=1e-10)
    np.testing.assert_allclose(matern([0, 1e-300, 1e6, np.inf], nu), [1, 1, 0, 0], atol=1e-13)


@pytest.mark.parametrize(("nu", "most"), [(0.5, 5), (1, 3), (1.5, 3), (2.5, 2), (40, 1)])
def test_few_gaussians_meet_the_tolerance(nu, most):
    shape = hc.Matern((2.0, 5.0), nu)
    r = np.linspace(0.02, 30, 400)[:, None] * [1.2, 4.0]
    np.testing.assert_allclose(shape.correlation(r), matern(r[:, 1] / 4, nu), atol=1e-14)
    assert np.abs(Shape.correlation(shape, r) - shape.correlation(r)).max() <= shape.tolerance
    assert len(shape.components(2)) <= most


def test_an_aspect_is_the_second_moment():
    r = np.linspace(0, 60, 6001)
    values = hc.Matern(aspect=4 * np.eye(2), nu=1).correlation(r[:, None] * [0, 1])
    assert np.sum(values * r**3) / np.sum(values * r) / 2 == pytest.approx(4, rel=1e-4)


def test_the_moment_for_diffusion_counts_only_the_axes_that_are_smoothed():
    field = np.full((3, 4), 2.0)
    for length in [(0, 2.0, 2.0), (np.inf, field, field)]:
        mixture = hc.Mixture([(1, hc.Matern(length, nu=1))])
        (part,) = mixture.for_filter("diffusion", 2).components(3)
        assert part.nu == 1
        np.testing.assert_allclose(part.aspect[..., 2, 2], 16)


@pytest.mark.parametrize(
    "keywords", [{"nu": 0}, {"nu": np.nan}, {"nu": "3/2"}, {"nu": [1, 2]}, {"tolerance": 0}]
)
def test_bad_arguments_are_named(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        hc.Matern(1.0, **keywords)
