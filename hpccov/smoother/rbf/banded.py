"""The exact solve on one Schwarz block. LAPACK on its band outruns a sparse factorization."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from hpccov.compiling.jit import compile_loop


class BandedFactor:
    """Cholesky's factor of a sparse matrix, or LU's if rounding or asymmetry forbids that."""

    def __init__(self, matrix: sparse.csr_array, symmetric: bool) -> None:
        self._order = reverse_cuthill_mckee(matrix, symmetric_mode=symmetric)
        self._place = np.argsort(self._order)
        starts, columns = matrix.indptr.astype(np.int64), self._place[matrix.indices]
        ends = [end.reduceat(columns, starts[:-1]) for end in (np.minimum, np.maximum)]
        self._width = width = int(np.abs(ends - self._place).max())
        self._pivots = None
        if symmetric:
            band = _band(starts, self._place, columns, matrix.data, 0, width + 1)
            self._factor, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
            if not failed:
                return
        band = _band(starts, self._place, columns, matrix.data, 2 * width, 3 * width + 1)
        self._factor, self._pivots, _ = lapack.dgbtrf(band.T, width, width, overwrite_ab=True)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        if self._pivots is None:
            solution, _ = lapack.dpbtrs(self._factor, rhs[self._order], lower=True)
        else:
            width = self._width
            solution, _ = lapack.dgbtrs(self._factor, width, width, rhs[self._order], self._pivots)
        return solution[self._place]


@compile_loop()
def _band(
    starts: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    diagonal: int,
    height: int,
) -> np.ndarray:
    """Return LAPACK's band storage, transposed, with the main diagonal in place `diagonal`."""
    band = np.zeros((rows.size, height))
    for i in range(rows.size):
        for entry in range(starts[i], starts[i + 1]):
            place = diagonal + rows[i] - columns[entry]
            if place >= 0:
                band[columns[entry], place] = values[entry]
    return band
