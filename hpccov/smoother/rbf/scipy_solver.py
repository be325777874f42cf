"""GMRES with restricted additive Schwarz, by SciPy in one process."""

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from hpccov.smoother.rbf.banded import BandedFactor
from hpccov.smoother.rbf.petsc_solver import MOST_ITERATIONS, RESTART
from hpccov.smoother.rbf.schwarz import SchwarzBlock


class ScipySolver:
    """PetscSolver's stand-in. Rank 0 has every row, and the other ranks only keep in step."""

    user_options = ()

    def __init__(self, comm: MPI.Intracomm, matrix: sparse.csr_array, nearby: sparse.csr_array):
        self._comm, self._matrix, self._nearby = comm, matrix, nearby
        self._blocks: list[tuple[slice, np.ndarray, slice, BandedFactor]] = []

    def factorize(self, blocks: list[SchwarzBlock], symmetric: bool) -> None:
        for start, stop, columns in blocks:
            factor = BandedFactor(self._nearby[columns][:, columns], symmetric)
            first = np.searchsorted(columns, start)
            own = slice(first, first + stop - start)
            self._blocks.append((slice(start, stop), columns, own, factor))
        del self._nearby

    def methods(self) -> dict[str, str]:
        return {"krylov_method": "gmres", "preconditioner": "asm"}

    def solve(self, rhs: np.ndarray, tolerance: float) -> tuple[np.ndarray, int]:
        """Return the solution, however poor, and the number of iterations."""
        if not rhs.size:
            return rhs.copy(), self._comm.bcast(None)
        product = LinearOperator(
            self._matrix.shape, lambda x: self._matrix @ self._precondition(x), dtype=float
        )
        steps: list[float] = []
        with np.errstate(all="ignore"):
            found, _ = gmres(
                product,
                rhs,
                rtol=tolerance,
                restart=RESTART,
                maxiter=MOST_ITERATIONS // RESTART,
                callback=steps.append,
                callback_type="pr_norm",
            )
        return self._precondition(found), self._comm.bcast(len(steps))

    def multiply(self, x: np.ndarray) -> np.ndarray:
        return self._matrix @ x if x.size else x.copy()

    def release(self) -> None:
        del self._matrix, self._blocks

    def _precondition(self, x: np.ndarray) -> np.ndarray:
        y = np.empty_like(x)
        for rows, columns, own, factor in self._blocks:
            y[rows] = factor.solve(x[columns])[own]
        return y
