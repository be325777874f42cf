"""Interpolation, the solver and the adapters, against SciPy and dense algebra."""

import os

import numpy as np
import pytest
from mpi4py import MPI
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import cg, eigsh

import hpccov as hc
from hpccov.adapters.scipy_petsc import to_petsc, to_scipy
from hpccov.analysis.variational import minimize as variational
from hpccov.analysis.variational.interpolation import Interpolation
from hpccov.analysis.variational.minimize import variational_analysis
from hpccov.grid.coordinates import unrotate_pole
from hpccov.parallel import petsc as petsc_library
from tests.covariance.ensemble.test_localized import dense
from tests.support import dot_test, launch, on_ranks


def share(comm, rows):
    """Deal rows unevenly: the last of several ranks has none."""
    return rows[comm.rank :: max(comm.size - 1, 1)][
        : len(rows) * (comm.rank < max(comm.size - 1, 1))
    ]


def matrix_of(axes, points):
    shape = tuple(map(len, axes))
    return RegularGridInterpolator(axes, np.eye(np.prod(shape)).reshape(*shape, -1))(points)


def rectilinear(comm):
    rng, grid = np.random.default_rng(0), hc.Grid((4, 9, 12), periodic=(0, 0, 1), comm=comm)
    axes = np.array([1000.0, 850, 500, 300]), np.linspace(80, -80, 9), np.arange(12) * 30.0
    whole = rng.standard_normal(grid.shape)
    points = rng.uniform([300, -80, -400], [1000, 80, 400], (40, 3))
    points[:3] = [1000, 80, 0], [300, -90, 345], [200, 0, 0]
    points = share(comm, points)
    observe = Interpolation(grid, points, axes, sphere=True)
    closed = RegularGridInterpolator(
        (*axes[:2], np.arange(13) * 30.0), whole[..., np.arange(13) % 12], bounds_error=False
    )
    expected = closed(np.c_[points[:, 0], points[:, 1].clip(-80, 80), points[:, 2] % 360])
    np.testing.assert_allclose(observe @ whole[grid.local_slices], np.nan_to_num(expected), 1e-12)
    assert (observe.inside == (points[:, 0] >= 300)).all()
    assert dot_test(observe, comm) < 1e-14


def curvilinear(comm):
    """A turned grid over the pole, with levels that follow a mountain."""
    rng, grid = np.random.default_rng(1), hc.Grid((5, 14, 17), comm=comm)

    def place(z, y, x):
        ground = 40.0 * x + 25 * y
        return [ground + z * (3000 - ground) / 4, *unrotate_pole(y / 2 - 3, x / 2 - 4, (1, 20, 0))]

    indices = np.indices(grid.shape, float)[(..., *grid.local_slices)]
    wanted = rng.uniform(0, [4, 13, 16], (60, 3))
    wanted[:5] = [0, 0, 0], [4, 13, 16], [2, 6, 8], [1, -0.2, 3], [-0.1, 5, 5]
    wanted = share(comm, wanted)
    observe = Interpolation(grid, np.transpose(place(*wanted.T)), place(*indices), sphere=True)
    inside = (wanted >= 0).all(axis=1)
    assert (observe.inside == inside).all()
    np.testing.assert_allclose((observe @ indices).T[inside], wanted[inside], atol=1e-3)
    assert dot_test(observe, comm) < 1e-14


def optimal_interpolation(comm):
    rng, grid = np.random.default_rng(2), hc.Grid((14, 17), comm=comm)
    shape = hc.Mixture([(5, hc.Gaussian(5.0)), (1, hc.Gaussian(1.2))])
    covariance = hc.Covariance(grid, shape, std=3.0)
    for count, repeats in ((1, 1), (4, 3), (150, 1), (300, 2)):
        points = np.tile(rng.uniform(0, [13, 16], (count, 2)), (repeats, 1))
        values, errors = rng.standard_normal(len(points)), rng.uniform(0.1, 1, len(points))
        given = [share(comm, rows) for rows in (points, values, errors)]
        result = variational_analysis(covariance, Interpolation(grid, given[0]), *given[1:])
        b, h = dense(covariance), matrix_of((np.arange(14), np.arange(17)), points)
        weights = np.linalg.solve(h @ b @ h.T + np.diag(errors**2), values)
        expected = (b @ h.T @ weights).reshape(grid.shape)
        np.testing.assert_allclose(result.increment, expected[grid.local_slices], rtol=0, atol=1e-8)
        np.testing.assert_allclose(result.residuals, share(comm, errors**2 * weights), atol=1e-8)
        assert result.cost[-1] == pytest.approx(values @ weights / 2, rel=1e-9)
        assert result.converged and result.iterations <= count + 1
        assert (np.diff(result.cost) <= 1e-10 * result.cost[1:]).all()


def petsc_solves(comm):
    petsc = petsc_library.load(comm)
    assert petsc or not os.environ.get("HPCCOV_REQUIRE_PETSC")
    grid = hc.Grid((14, 17), comm=comm)
    covariance = hc.Covariance(grid, hc.Gaussian(2.0))
    if petsc is None:
        with pytest.raises(ImportError, match="needs petsc4py"):
            to_petsc(covariance)
        return
    matrix, root = to_petsc(covariance), to_petsc(covariance.sqrt)
    (x, b), (control, field) = matrix.createVecs(), root.createVecs()
    b.array[:] = np.random.default_rng(comm.rank).standard_normal(b.local_size)
    root.multTranspose(b, control)
    root.mult(control, field)
    np.testing.assert_allclose(
        field.array, (covariance @ b.array.reshape(grid.local_shape)).ravel()
    )
    matrix.scale(2)
    matrix.shift(1)
    matrix.scale(0.5)
    solver = petsc.KSP().create(comm)
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.getPC().setType("none")
    solver.setTolerances(rtol=1e-12)
    solver.solve(b, x)
    found = x.array.reshape(grid.local_shape)
    np.testing.assert_allclose((covariance @ found + found / 2).ravel(), b.array, atol=1e-9)
    for item in (solver, matrix, root, x, b, control, field):
        item.destroy()


def one_bad_rank(comm):
    grid = hc.Grid((14, 17), comm=comm)
    covariance, observe = hc.Covariance(grid, hc.Gaussian(2.0)), Interpolation(grid, [[1, 2]])
    last = comm.rank == comm.size - 1
    with pytest.raises(ValueError, match="errors is not positive"):
        variational_analysis(covariance, observe, [1.0], [0.0 if last else 1.0])
    with pytest.raises(ValueError, match="points is not finite"):
        Interpolation(grid, [[np.nan if last else 1, 2]])
    if comm.size > 1:
        with pytest.raises(ValueError, match="use to_petsc"):
            to_scipy(covariance)


CHECKS = rectilinear, curvilinear, optimal_interpolation, petsc_solves, one_bad_rank


def all_checks(comm):
    for check in CHECKS:
        check(comm)
    return comm.size


@pytest.mark.parametrize("check", CHECKS)
def test_on_one_rank(check):
    check(MPI.COMM_SELF)


def test_on_three_ranks():
    assert on_ranks([3], all_checks) == {3: 3}


LEFT_TO_THE_END = """
import gc, weakref, numpy, hpccov as hc
def solve():
    B = hc.Covariance(hc.Grid((9, 9)), hc.Gaussian(0.5))
    A = hc.to_petsc(B)
    from petsc4py import PETSc
    solver = PETSc.KSP().create()
    solver.setOperators(A)
    solver.solve(*A.createVecs())
    return weakref.ref(B), A, solver
used, *objects = solve()
[item.destroy() for item in objects]
cycle = [solve()]
cycle.append(cycle)
gc.collect()
assert used() is None
"""


def test_a_program_that_leaves_its_petsc_solver_alive_ends_well():
    if petsc_library.load(MPI.COMM_SELF) is None:
        pytest.skip("there is no petsc4py")
    done = launch(0, "-c", LEFT_TO_THE_END)
    assert done.returncode == 0, done.stderr


def test_land_corners_are_left_out():
    grid, field = hc.Grid((3, 3)), np.array([[1, 3, np.nan], [np.nan, 5, np.nan], [7, 7, np.nan]])
    observe = Interpolation(grid, [[0.5, 0.5], [0.5, 2], [1, 1.5]], mask=~np.isnan(field))
    np.testing.assert_allclose(observe @ field, [3, 0, 5])
    assert observe.inside.tolist() == [True, False, True]


def small_problem():
    rng, grid = np.random.default_rng(3), hc.Grid((20, 20))
    observe = Interpolation(grid, rng.uniform(0, 19, (80, 2)))
    return hc.Covariance(grid, hc.Gaussian(2.0), 2.0), observe, rng.standard_normal(80), 0.2


def test_the_gradient_bounds_the_error_of_an_early_stop():
    problem = small_problem()
    best, early = variational_analysis(*problem), variational_analysis(*problem, iterations=30)
    assert not early.converged and early.iterations == 30
    covariance, observe, values, error = problem
    b, h = dense(covariance), (observe @ np.eye(400).reshape(400, 20, 20)).T
    # The iterate is B Hᵀ λ, so that B⁻¹ x is Hᵀ λ.
    weights = np.linalg.solve(h @ b @ h.T, h @ early.increment.ravel())
    slope = h.T @ (weights - (values - h @ early.increment.ravel()) / error**2)
    size = np.sqrt(slope @ b @ slope)
    assert early.gradient[-1] == pytest.approx(size, rel=1e-6)
    assert 1e-6 < abs(early.increment - best.increment).max() <= 2.0 * size
    assert repr(early).startswith("<Analysis not converged after 30 iterations, cost ")


def test_it_converges_when_few_gradients_can_be_stored(monkeypatch):
    best = variational_analysis(*small_problem())
    monkeypatch.setattr(variational, "_BASIS_BYTES", 16 * 80 * 5)
    cramped = variational_analysis(*small_problem())
    assert cramped.converged and cramped.iterations > best.iterations
    np.testing.assert_allclose(cramped.increment, best.increment, atol=1e-8)


def test_no_departures_and_no_weight_give_no_increment():
    covariance, observe, values, _ = small_problem()
    for result in (
        variational_analysis(covariance, observe, 0 * values, 1.0),
        variational_analysis(covariance, observe, values, np.inf),
    ):
        assert result.converged and not result.increment.any()


def test_scipy_solves_with_any_operator():
    covariance, observe, values, _ = small_problem()
    b, h, matrix = to_scipy(covariance), to_scipy(observe), dense(covariance)
    assert eigsh(b, 1)[0][0] == pytest.approx(np.linalg.eigvalsh(matrix)[-1])
    root = to_scipy(covariance.sqrt)
    np.testing.assert_allclose(root @ (root.T @ np.eye(400)), matrix, atol=1e-12)
    weights = cg(h @ b @ h.T + 0.04 * to_scipy(observe @ observe.T) ** 0, values, rtol=1e-12)[0]
    expected = variational_analysis(*small_problem()).increment
    np.testing.assert_allclose(b @ h.T @ weights, expected.ravel(), atol=1e-7)
