"""GMRES with restricted additive Schwarz, by SciPy in one process."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, gmres

from hpccov.scattered.petsc_solver import MOST_ITERATIONS, RESTART
from hpccov.scattered.schwarz import Block

Solve = Callable[[np.ndarray], np.ndarray]


class ScipySolver:
    """PetscSolver's stand-in. Rank 0 has every row, and the other ranks only keep in step."""

    user_options = ()

    def __init__(self, comm: MPI.Intracomm, matrix: sparse.csr_array, nearby: sparse.csr_array):
        self._comm, self._matrix, self._nearby = comm, matrix, nearby
        self._blocks: list[tuple[slice, np.ndarray, np.ndarray, Solve]] = []

    def factorize(self, blocks: list[Block], symmetric: bool) -> None:
        for start, stop, columns in blocks:
            part = self._nearby[columns][:, columns]
            order = reverse_cuthill_mckee(part, symmetric_mode=symmetric)
            place = np.argsort(order)
            entries = part.tocoo()
            solve = _banded(place[entries.row], place[entries.col], entries.data, symmetric)
            own = place[np.searchsorted(columns, np.arange(start, stop))]
            self._blocks.append((slice(start, stop), columns[order], own, solve))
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
        for rows, columns, own, solve in self._blocks:
            y[rows] = solve(x[columns])[own]
        return y


def _banded(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, symmetric: bool) -> Solve:
    """Factorize a band matrix: by Cholesky, unless rounding or asymmetry forbids."""
    size, below = rows.max() + 1, rows - columns
    width = int(np.abs(below).max())
    if symmetric:
        band, lower = np.zeros((width + 1, size), order="F"), below >= 0
        band[below[lower], columns[lower]] = values[lower]
        factor, failed = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
        if not failed:
            return lambda x: lapack.dpbtrs(factor, x, lower=True)[0]
    band = np.zeros((3 * width + 1, size), order="F")
    band[2 * width + below, columns] = values
    factor, pivots, _ = lapack.dgbtrf(band, width, width, overwrite_ab=True)
    return lambda x: lapack.dgbtrs(factor, width, width, x, pivots)[0]
