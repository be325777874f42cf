"""What the radial, stretched and diffusion filters all promise, on one rank and on several."""

from functools import partial

import numpy as np
import pytest
from mpi4py import MPI

import hpccov as hc
from hpccov.filters.diffusion.filter import DiffusionFilter
from hpccov.filters.helmholtz import HelmholtzFactor
from hpccov.filters.line.stretched import StretchedFilter
from hpccov.filters.radial.filter import RadialFilter
from tests.filters.fields import dense, impulse, second_moment, turning_aspect
from tests.support import dot_test, on_ranks

FILTERS = {
    "radial": RadialFilter,
    "stretched": StretchedFilter,
    "diffusion": partial(DiffusionFilter, steps=1.5),
}
each_filter = pytest.mark.parametrize("make", FILTERS.values(), ids=FILTERS)

# (shape, periodic). Tiles narrower than the kernels, and empty ones, are among them.
GRIDS = [
    ((37,), False),
    ((2,), True),
    ((14, 19), False),
    ((11, 13), (False, True)),
    ((1, 9), True),
    ((4, 7, 8), (False, True, False)),
    ((3, 3, 4, 5), False),
]


def rough_case(shape, periodic, comm):
    """A grid of uneven spacing, turning tensors and scattered missing points."""
    rng = np.random.default_rng(len(shape))
    spacing = [rng.uniform(0.8, 1.25, size) for size in shape]
    grid = hc.Grid(shape, spacing, periodic, comm)
    mask = rng.random(shape) > 0.15
    return grid, turning_aspect(shape)[grid.local_slices], mask[grid.local_slices]


@each_filter
@pytest.mark.parametrize(("shape", "periodic"), GRIDS)
def test_dense_matrix_keeps_constants_and_ignores_missing_points(make, shape, periodic):
    grid, aspect, mask = rough_case(shape, periodic, MPI.COMM_SELF)
    aspect[~mask] = np.nan
    smoother = make(grid, aspect, mask=mask)
    matrix, wet = dense(smoother), mask.ravel()
    np.testing.assert_allclose(dense(smoother.T), matrix.T, atol=1e-13)
    np.testing.assert_allclose(matrix.sum(axis=1), wet, atol=1e-12)
    assert not matrix[~wet].any() and not matrix[:, ~wet].any()
    np.testing.assert_allclose(smoother @ np.where(mask, 1, np.nan), mask, atol=1e-12)
    assert (smoother.T @ np.where(mask, 1, np.nan)).sum() == pytest.approx(wet.sum())
    assert np.median(matrix.diagonal()[wet]) < 0.8 or wet.sum() == 1

    index = np.indices(shape).reshape(len(shape), -1)
    for axis, reach in enumerate(smoother.reach):
        apart = abs(index[axis, :, None] - index[axis])
        if grid.periodic[axis]:
            apart = np.minimum(apart, shape[axis] - apart)
        beyond = np.abs(matrix * (apart > reach)).sum(axis=1).max()
        assert beyond <= (2e-3 if isinstance(smoother, DiffusionFilter) else 0)


@each_filter
@pytest.mark.parametrize(
    "aspect",
    [
        [[0.02]],
        [[30.0]],
        [[0.1, 0.06], [0.06, 0.3]],
        [[2.0, -2.5], [-2.5, 9.0]],
        [[0.0, 0.0], [0.0, 2.0]],
        [[1.0, 1.0], [1.0, 1.0]],
        [[0.6, 0.3, -0.4], [0.3, 1.5, 0.5], [-0.4, 0.5, 2.0]],
    ],
    ids=str,
)
def test_second_moment_is_the_aspect_in_units_of_spacing(make, aspect):
    aspect = np.array(aspect)
    d = len(aspect)
    spacing = np.array([500.0, 2.0, 0.1])[:d]
    grid = hc.Grid([201, 91, 45][d - 1 : d] * d, list(spacing), comm=MPI.COMM_SELF)
    smoother = make(grid, aspect * np.outer(spacing, spacing))
    row = smoother.T @ impulse(grid.shape)
    # Diffusion's polynomial has the slope of its response only nearly.
    tolerance = 5e-3 if isinstance(smoother, DiffusionFilter) else 1e-5
    np.testing.assert_allclose(second_moment(row), aspect, atol=tolerance * aspect.max())


@each_filter
def test_no_aspect_is_the_identity_and_inputs_keep_their_type(make):
    grid = hc.Grid((5, 6), comm=MPI.COMM_SELF)
    x = np.random.default_rng(0).standard_normal((2, 3, 6, 5)).swapaxes(-1, -2)
    x.flags.writeable = False
    np.testing.assert_allclose(make(grid, np.zeros((2, 2))) @ x, x, atol=1e-14)
    smoother = make(grid, np.eye(2))
    for operator in (smoother, smoother.T):
        single = operator @ x.astype(np.float32)
        assert single.dtype == np.float32
        np.testing.assert_allclose(single, operator @ x, atol=1e-6)
        assert (operator @ x[:0]).shape == x[:0].shape


@each_filter
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"aspect": np.eye(3)}, r"must end in \(2, 2\)"),
        ({"aspect": [[1, 2], [2, 1]]}, "not positive semi-definite"),
        ({"aspect": np.full((5, 6, 2, 2), np.nan)}, r"not finite at index \(0, 0\)"),
        ({"aspect": np.ones((4, 6, 2, 2))}, "does not broadcast"),
        ({"aspect": np.eye(2), "mask": np.full((5, 6), 0.5)}, "neither true nor false"),
    ],
)
def test_bad_arguments_are_named(make, arguments, message):
    with pytest.raises(ValueError, match=message):
        make(hc.Grid((5, 6), comm=MPI.COMM_SELF), **arguments)


def results_on(comm):
    results = {}
    for shape, periodic in GRIDS:
        grid, aspect, mask = rough_case(shape, periodic, comm)
        x = np.random.default_rng(1).standard_normal((2, *shape))[(..., *grid.local_slices)]
        for name, make in {**FILTERS, "helmholtz": HelmholtzFactor}.items():
            operator = make(grid, aspect, mask=mask)
            assert dot_test(operator, comm) < 1e-14
            half = operator.T @ x
            results[name, shape] = grid.gather(half), grid.gather(operator @ half), operator.reach
    grid, aspect, _ = rough_case((14, 19), False, comm)
    if comm.rank == comm.size - 1:
        aspect[-1, -1] *= -1
    for make in FILTERS.values():
        with pytest.raises(ValueError, match=r"semi-definite at index \(13, 18\)"):
            make(grid, aspect)
    return results


def test_the_same_on_any_number_of_ranks():
    expected = results_on(MPI.COMM_SELF)
    for count, results in on_ranks((3, 4), results_on).items():
        for case, (half, whole, reach) in results.items():
            assert reach == expected[case][2]
            for got, wanted in zip((half, whole), expected[case], strict=False):
                np.testing.assert_allclose(got, wanted, 0, 1e-12, err_msg=f"{case}, {count} ranks")
