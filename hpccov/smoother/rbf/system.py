"""The linear system for the coefficients of a Gaussian RBF interpolant."""

from math import isqrt
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from hpccov.errors import InputError
from hpccov.parallel.failure import mark_shared, together
from hpccov.parallel.memory import node_memory, require_memory
from hpccov.parallel.row_exchange import RowExchange
from hpccov.points.kdtree import build_tree
from hpccov.smoother.gauss_transform.expansion import reach_of
from hpccov.smoother.rbf.matrix import RbfRows, sparser
from hpccov.smoother.rbf.petsc_solver import PetscSolver
from hpccov.smoother.rbf.schwarz import SchwarzBlock, overlapping_blocks
from hpccov.smoother.rbf.scipy_solver import ScipySolver

MOST_IN_REACH = 20_000
MOST_RESIDUAL = 1e-2
"""Rounding alone may leave this much, where a system without a nugget is nearly singular."""

_BYTES_PER_POINT = 500
_LARGEST_BLOCK = 2000
_MOST_ENTRIES_ON_A_RANK = 2**31 - 1


class ConvergenceError(InputError):
    """The smoother's RBF system missed its tolerance. The message says what to change."""


class Effort(NamedTuple):
    """How strong a preconditioner is."""

    block: int
    """Points in a block of a small system. Its overlap may add twice as many."""
    overlap: float
    """In RBF widths, at most."""
    whole: int
    """Up to this many points, each rank's one block overlaps them all."""
    bytes_per_entry: int
    """The matrix, its sparser copy, the blocks and their factors, at the set-up's peak."""


# A solve that fails is repeated with the next preconditioner, which then stays.
_EFFORTS = (Effort(400, 5.0, 500, 50), Effort(1200, 7.0, 4000, 100))


class RbfSystem:
    """(B + diag(shift)) b = z, or the same with Bᵀ, where B_ij = exp(-r²/2 squares[j]).

    Entries below `accuracy` are left out. Each rank's points should be compact. Collective.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        points: np.ndarray,
        squares: np.ndarray,
        shift: np.ndarray,
        accuracy: float,
        solver: str,
        symmetric: bool,
        transposed: bool = False,
    ) -> None:
        self._comm, self._accuracy = comm, accuracy
        self._symmetric, self._transposed = symmetric, transposed
        self._backend = PetscSolver if solver == "petsc" else ScipySolver
        self._to_solver = RowExchange.to_rank(
            comm, comm.rank if solver == "petsc" else 0, len(points)
        )
        self._data = [self._to_solver.send(array) for array in (points, squares, shift)]
        self.iterations, self.residual = 0, 0.0
        """The most iterations, and the largest true residual, of any solve but a rough one."""
        self._efforts = list(_EFFORTS)
        self._set_up()

    def summary(self) -> dict[str, Any]:
        return {**self._solver.methods(), "blocks": self._blocks}

    def solve(self, rhs: np.ndarray, aim: float, tolerance: float, rough: bool) -> np.ndarray:
        """Solve for `(points, columns)`, aiming at one relative residual and demanding another."""
        columns = [
            self._solve_one(column, aim, tolerance, rough) for column in self._to_solver.send(rhs).T
        ]
        return self._to_solver.send_back(np.stack(columns, axis=1))

    def release(self) -> None:
        """Free the factors now, rather than at some later collective call."""
        self._solver.release()

    def _set_up(self, replacing: bool = False) -> None:
        comm, effort = self._comm, self._efforts.pop(0)
        # PETSc's set-up takes time in proportion to a rank's blocks times its points.
        block = max(effort.block, min(isqrt(len(self._data[0])), _LARGEST_BLOCK))
        tree = build_tree(self._data[0], block)
        points, squares, shift = (array[tree.order] for array in self._data)
        rows = RbfRows(comm, points, squares, reach_of(self._accuracy), self._transposed)
        self._require_room(rows, effort)
        if replacing:
            self.release()
        self._order = tree.order
        matrix, (size, total) = rows.assemble(shift), rows.shape
        self._matrix_norm = comm.allreduce(float((matrix @ np.ones(total)).max(initial=1)), MPI.MAX)
        # What the blocks leave out must be small beside the nugget, or they turn indefinite.
        least = 0.1 * comm.allreduce(shift.min(initial=1), MPI.MIN) / self._matrix_norm
        if total <= effort.whole:
            nearby, blocks = matrix, [SchwarzBlock(0, size, np.arange(total))] if size else []
            self._efforts.clear()
        else:
            nearby = sparser(matrix, least) if least > 100 * self._accuracy else matrix
            most = max(2 * effort.block, block)
            blocks = overlapping_blocks(nearby, rows.first, tree.starts, effort.overlap, most)
        self._solver = self._backend(comm, matrix, nearby)
        self.user_options = self._solver.user_options
        """The options of PETSc's by which the user has changed the solver."""
        del matrix, nearby, rows  # PETSc has its own copies, and the factors need the room.
        self._solver.factorize(blocks, self._symmetric)
        self._blocks = comm.allreduce(len(blocks))

    def _require_room(self, rows: RbfRows, effort: Effort) -> None:
        comm = self._comm
        advice = 'lower `rbf_width`, use `rbf_width="local"` for clustered points, or thin them'
        most = min(node_memory() // effort.bytes_per_entry, _MOST_ENTRIES_ON_A_RANK)
        # Bᵀ has the entries of B, which has passed; one wide RBF may fill a long row of it.
        counts = rows.count(2**62 if self._transposed else MOST_IN_REACH, most)
        with together(comm):
            if counts.max(initial=0) > MOST_IN_REACH and not self._transposed:
                raise InputError(
                    f"more than {MOST_IN_REACH:,} points lie within one RBF's reach of "
                    f"{reach_of(self._accuracy):.1f} widths; {advice}"
                )
            if counts.sum() > _MOST_ENTRIES_ON_A_RANK:
                raise InputError(f"the RBF matrix has over 2³¹ entries on one rank; {advice}")
        needed = counts.sum() * effort.bytes_per_entry + counts.size * _BYTES_PER_POINT
        require_memory(comm, needed, "the RBF system", f"use PETSc on more nodes, or {advice}")

    def _solve_one(
        self, column: np.ndarray, aim: float, tolerance: float, rough: bool
    ) -> np.ndarray:
        # Norms of values near the ends of the floating-point range would overflow or vanish.
        scale = self._comm.allreduce(float(np.abs(column).max(initial=0)), MPI.MAX)
        if scale == 0:
            return np.zeros_like(column)
        rhs = column[self._order] / scale
        size = self._norm(rhs)
        found, iterations = self._solver.solve(rhs, aim)
        left = rhs - self._solver.multiply(found)
        residual = self._norm(left) / size
        # GMRES's own estimate can drift from the true residual; a second pass then mends it.
        if 10 * aim < residual < MOST_RESIDUAL and not self.user_options:
            correction, more = self._solver.solve(left, aim / residual)
            mended = self._norm(rhs - self._solver.multiply(found + correction)) / size
            iterations += more
            if mended < residual:
                found, residual = found + correction, mended
        rounding = np.finfo(float).eps * self._matrix_norm * self._norm(found) / size
        if not (residual <= tolerance or residual <= min(rounding, MOST_RESIDUAL)):
            if not self._efforts or self.user_options:
                raise mark_shared(
                    self._failure(residual, iterations), reporter=self._comm.rank == 0
                )
            self._set_up(replacing=True)
            return self._solve_one(column, aim, tolerance, rough)
        if not rough:
            self.iterations = max(self.iterations, iterations)
            self.residual = max(self.residual, residual)
        solution = np.empty_like(found)
        solution[self._order] = found * scale
        return solution

    def _norm(self, x: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(np.sqrt(self._comm.allreduce(np.sum(x * x))))

    def _failure(self, residual: float, iterations: int) -> ConvergenceError:
        advice = "raise `nugget` (try 0.1, or auto) or lower `rbf_width`"
        if options := " ".join(self.user_options):
            advice = f"change or drop the PETSc options {options}, or else {advice}"
        return ConvergenceError(
            f"the RBF system did not converge: its true relative residual is {residual:.2g} after "
            f"{iterations} iterations; {advice}"
        )
