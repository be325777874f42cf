"""What is particular to the radial, stretched, diffusion and Helmholtz operators."""

import numpy as np
import pytest
from mpi4py import MPI

import hpccov as hc
from hpccov.filters.diffusion.filter import DiffusionFilter
from hpccov.filters.helmholtz import HelmholtzFactor
from hpccov.filters.line.stretched import StretchedFilter, half_span
from hpccov.shapes import beta
from hpccov.shapes.localization import beta_correlation
from hpccov.shapes.matern import matern
from tests.filters.fields import dense, impulse, offsets, second_moment, turning_aspect


def alone(shape, spacing=1.0, periodic=False):
    return hc.Grid(shape, spacing, periodic, MPI.COMM_SELF)


def correlation(half):
    column = half @ (half.T @ impulse(half.codomain.shape))
    return column / column.max()


@pytest.mark.parametrize(("d", "order"), [(1, 1), (2, 2), (2, 4), (3, 2)])
def test_a_wide_radial_filter_has_the_closed_forms(d, order):
    shape, radius = (37,) * d, 8.7
    smoother = hc.RadialFilter(alone(shape), radius**2 * beta.moment(order, d) * np.eye(d), order)
    r = np.linalg.norm(offsets(shape), axis=-1)
    exact = beta.density(r / radius, order, d) / radius**d
    np.testing.assert_allclose(smoother @ impulse(shape), exact, atol=0.01 * exact.max())
    exact = beta_correlation(r, 2 * radius, order, d)
    np.testing.assert_allclose(correlation(smoother), exact, atol=0.003 if order > 1 else 0.007)


@pytest.mark.parametrize("d", [2, 3, 4])
def test_each_row_of_the_radial_filter_has_its_own_moment(d):
    shape, rng = (15,) * d, np.random.default_rng(d)
    aspect = np.zeros((*shape, d, d))
    # Oblique needles, which no compact kernel on a lattice can have, come out a little wider.
    for thinnest, tolerance in [(0.2, 1e-7), (0.001, 0.1)] * 6:
        axes = np.linalg.qr(rng.standard_normal((d, d)))[0] * np.geomspace(thinnest, 1.3, d)
        aspect[(7,) * d] = axes @ axes.T
        row = hc.RadialFilter(alone(shape), aspect).T @ impulse(shape)
        np.testing.assert_allclose(second_moment(row), axes @ axes.T, atol=tolerance)
        assert row.min() == 0


def stretched_by_definition(moments, order):
    """Cᵀ on one line: differences of each point's cumulative kernel at the cells' borders."""
    widths = 1 / half_span(moments, order)
    borders = np.append(0, np.cumsum(widths))
    shares = np.diff(beta.cumulative(borders[:, None] - (borders[1:] - widths / 2), order), axis=0)
    return shares / shares.sum(axis=0)


@pytest.mark.parametrize(("order", "largest"), [(2, 3.0), (2, 600.0), (6, 40.0)])
def test_stretched_lines_keep_sign_mass_and_order_where_the_aspect_vanishes(order, largest):
    moments = largest * np.maximum(np.sin(np.arange(300) / 23) + 0.3, 0)
    spread = dense(StretchedFilter(alone(300), moments[:, None, None], order).T)
    np.testing.assert_allclose(spread, stretched_by_definition(moments, order), atol=1e-12)
    assert spread.min() > -1e-13
    np.testing.assert_allclose(spread.sum(axis=0), 1, atol=1e-12)
    # No share of a point's mass lands beyond the same share of the next point's.
    assert np.diff(spread.cumsum(axis=0), axis=1).max() < 1e-12


@pytest.mark.parametrize(
    ("shape", "length", "nu", "tolerance"),
    [
        ((301,), 8.0, 0.5, 0.003),
        ((301,), 8.0, 1.5, 0.003),
        ((121, 121), 6.0, 1.0, 0.015),
        ((121, 121), 5.0, 2.3, 0.005),
        ((61, 61, 61), 3.0, 2.5, 0.01),
    ],
)
def test_diffusion_gives_the_matern_function(shape, length, nu, tolerance):
    steps = nu / 2 + len(shape) / 4
    half = DiffusionFilter(alone(shape), 2 * steps * length**2 * np.eye(len(shape)), steps=steps)
    exact = matern(np.linalg.norm(offsets(shape), axis=-1) / length, nu)
    np.testing.assert_allclose(correlation(half), exact, atol=tolerance)


def test_endless_steps_give_the_gaussian_of_a_tilted_tensor():
    shape, aspect = (71, 71), np.array([[20.0, -14.0], [-14.0, 30.0]])
    exact = hc.Gaussian(aspect=aspect).correlation(offsets(shape))
    found = correlation(DiffusionFilter(alone(shape), aspect / 2))
    np.testing.assert_allclose(found, exact, atol=0.01)


def test_diffusion_is_the_implicit_finite_volume_scheme():
    rng = np.random.default_rng(0)
    width, kappa = rng.uniform(1, 2, 30), rng.uniform(5, 20, 30)
    differences = np.diff(np.eye(30), axis=0)
    conductance = abs(differences) @ (kappa / width) / 2
    step = np.eye(30) + (differences.T * conductance) @ differences / width[:, None]
    smoother = DiffusionFilter(alone(30, width), 6 * kappa[:, None, None], steps=3)
    exact = np.linalg.matrix_power(np.linalg.inv(step), 3)
    np.testing.assert_allclose(dense(smoother), exact, atol=1e-4)


@pytest.mark.parametrize("shape", [(13, 13), (6, 7, 7)])
@pytest.mark.parametrize("normal", [(0, 0, 1), (0, 1, 1), (0, 1, -1), (1, 1, 1)])
def test_no_diffusion_through_a_barrier_of_one_cell(shape, normal):
    side = offsets(shape) @ normal[-len(shape) :]
    smoother = DiffusionFilter(alone(shape), 5 * turning_aspect(shape), mask=side != 0, steps=1)
    for operator in (smoother, smoother.T):
        reached = operator @ (side > 0)
        assert not reached[side <= 0].any() and reached[side > 0].min() > 0.1


def test_diffusion_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match="steps must be"):
        DiffusionFilter(alone(9), [[1.0]], steps=0)
    with pytest.raises(ValueError, match="too many cells"):
        DiffusionFilter(alone(9), [[1e12]])


def test_helmholtz_weight_is_one_less_the_laplacian():
    grid = alone(8, spacing=2.0)
    factor = HelmholtzFactor(grid, [[12.0]], mask=np.arange(8) != 3)
    differences = np.delete(np.diff(np.eye(8), axis=0), [2, 3], axis=0)
    exact = np.diag(np.arange(8) != 3) + 3 * differences.T @ differences
    np.testing.assert_allclose(dense(factor @ factor.T), exact, atol=1e-14)
    with pytest.raises(ValueError, match=r"must end in \(2, 8\)"):
        factor @ np.ones(8)


def test_helmholtz_weight_gives_the_shape_its_negative_lobes():
    shape, aspect = (81, 81), np.array([[30.0, 12.0], [12.0, 40.0]])
    grid = alone(shape)
    found = correlation(DiffusionFilter(grid, aspect / 2) @ HelmholtzFactor(grid, 2 * aspect))
    exact = hc.Helmholtz(hc.Gaussian(aspect=aspect), 2.0).correlation(offsets(shape))
    np.testing.assert_allclose(found, exact, atol=0.015)
    assert found.min() < -0.08
