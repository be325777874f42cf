"""The sparse matrix of Gaussian RBFs at their own centres."""

import numpy as np
from mpi4py import MPI
from scipy import sparse

from hpccov.compiling.fast_exp import exp_minus
from hpccov.compiling.jit import compile_loop
from hpccov.parallel.row_exchange import RowExchange, bounds
from hpccov.points.kdtree import Tree, build_tree, near, squared_distances
from hpccov.smoother.gauss_transform.transform import width_classes


class RbfRows:
    """This rank's rows of B_ij = exp(-r²/2 squares[j]), or of Bᵀ, for r up to `reach` widths.

    Points are numbered rank by rank. Only `assemble` allocates the matrix. Collective.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        points: np.ndarray,
        squares: np.ndarray,
        reach: float,
        transposed: bool = False,
    ) -> None:
        sizes = comm.allgather(len(points))
        self.first, self.shape = sum(sizes[: comm.rank]), (len(points), sum(sizes))
        self._rows = build_tree(points), squares * transposed, reach
        self._parts = []
        for chosen in [np.arange(len(points))] if transposed else width_classes(comm, squares):
            widest = np.sqrt(bounds(squares[chosen, None], comm)[1, 0])
            exchange = RowExchange.within(comm, points[chosen], points, reach * widest)
            columns = build_tree(exchange.send(points[chosen]))
            numbers = exchange.send(chosen + self.first).astype(np.int32)
            self._parts.append(
                (columns, exchange.send(squares[chosen] * (not transposed)), numbers)
            )
        self._counts: list[np.ndarray] = []

    def count(self, most_in_row: int, most: int) -> np.ndarray:
        """Return the number of entries in each row, giving up as soon as a limit is passed."""
        self._counts = []
        for part in self._parts:
            self._counts.append(np.zeros(self.shape[0], np.int64))
            nowhere = np.empty(0, np.int32), np.empty(0)
            _scan(*self._rows, *part, self._counts[-1], *nowhere, most_in_row, most)
        return np.sum(self._counts, axis=0)

    def assemble(self, shift: np.ndarray) -> sparse.csr_array:
        """Return the rows that a complete `count` found, with `shift` added to the diagonal."""
        matrices = []
        for part, counts in zip(self._parts, self._counts, strict=True):
            starts = np.append(0, np.cumsum(counts))
            columns, values = np.empty(starts[-1], np.int32), np.empty(starts[-1])
            _scan(*self._rows, *part, starts[:-1].copy(), columns, values, 2**62, 2**62)
            matrices.append(
                sparse.csr_array((values, columns, starts.astype(np.int32)), self.shape)
            )
        matrix = sum(matrices[1:], matrices[0])
        if shift.size:
            matrix.setdiag(matrix.diagonal(self.first) + shift, self.first)
        return matrix


def sparser(matrix: sparse.csr_array, least: float) -> sparse.csr_array:
    """Return `matrix` without its entries below `least`."""
    kept = np.flatnonzero(matrix.data >= least)
    starts = np.searchsorted(kept, matrix.indptr).astype(matrix.indptr.dtype)
    return sparse.csr_array((matrix.data[kept], matrix.indices[kept], starts), matrix.shape)


@compile_loop(fastmath={"contract"})
def _scan(
    rows: Tree,
    row_squares: np.ndarray,
    reach: float,
    columns: Tree,
    column_squares: np.ndarray,
    numbers: np.ndarray,
    ends: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    most_in_row: int,
    most: int,
) -> None:
    """Advance `ends` past each row's entries, and store these unless `values` is empty."""
    size, ndim = columns.points.shape
    found, place_of = np.empty(size + 1, np.int64), np.empty(size, np.int64)
    for place in range(size):
        place_of[columns.order[place]] = place
    total, widest = 0, column_squares.max() if size else 0.0
    for leaf, node in enumerate(rows.leaf_nodes):
        own = 0.0
        for i in range(rows.starts[leaf], rows.starts[leaf + 1]):
            own = max(own, row_squares[rows.order[i]])
        # The margin leaves the last word to the test below, which is the same for B and Bᵀ.
        count = near(columns, rows.boxes[node], 1.001 * reach * np.sqrt(own + widest), found)
        nearby = columns.order[found[:count]]
        if values.size:
            nearby.sort()
        positions, squares, exponents = np.empty((ndim, count)), np.empty(count), np.empty(count)
        for j in range(count):
            squares[j] = column_squares[nearby[j]]
            for axis in range(ndim):
                positions[axis, j] = columns.points[place_of[nearby[j]], axis]
        for i in range(rows.starts[leaf], rows.starts[leaf + 1]):
            row = rows.order[i]
            squared_distances(rows.points[i], positions, count, exponents)
            within, own = 0, row_squares[row]
            for j in range(count):
                exponents[j] /= 2 * (own + squares[j])
                within += exponents[j] <= reach * reach / 2
            if values.size:
                kept, kept_indices = values[ends[row] : ends[row] + within], indices[ends[row] :]
                j = k = 0
                while k < within:
                    kept[k], kept_indices[k] = exponents[j], numbers[nearby[j]]
                    k += exponents[j] <= reach * reach / 2
                    j += 1
                for k in range(within):
                    kept[k] = exp_minus(kept[k])
            ends[row] += within
            total += within
            if within > most_in_row or total > most:
                return
