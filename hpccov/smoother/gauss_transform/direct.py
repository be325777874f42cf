"""Sums of narrow Gaussians, pair by pair among neighbours, in any dimension."""

import numpy as np
from mpi4py import MPI

from hpccov.compiling.fast_exp import exp_minus
from hpccov.compiling.jit import compile_loop
from hpccov.parallel.row_exchange import RowExchange
from hpccov.points.kdtree import Tree, build_tree, near, squared_distances
from hpccov.smoother.kernel import Kernel

# Sources are taken this many at a time, to stay in cache, and padded to whole vectors.
_CHUNK, _LANES = 512, 32


class DirectSum:
    """The smoothed RBFs at `sources`, summed at `targets` out to `reach`. Collective.

    `squares` are the RBFs' variances. Values are `(points, columns)`.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        sources: np.ndarray,
        squares: np.ndarray,
        targets: np.ndarray,
        kernel: Kernel,
        reach: float,
    ) -> None:
        self._exchange = RowExchange.within(comm, sources, targets, reach)
        self._sources = build_tree(self._exchange.send(sources))
        self._targets = build_tree(targets)
        distinct, kinds = np.unique(self._exchange.send(squares), return_inverse=True)
        heights, variances = kernel.smoothed(distinct)
        self._terms = kinds, heights, 0.5 / variances, reach

    def forward(self, x: np.ndarray) -> np.ndarray:
        y = np.zeros((len(self._targets.order), x.shape[1]))
        _sum(self._sources, self._targets, *self._terms, self._exchange.send(x), y, False)
        return y

    def transpose(self, y: np.ndarray) -> np.ndarray:
        x = np.zeros((len(self._sources.order), y.shape[1]))
        _sum(self._sources, self._targets, *self._terms, x, np.ascontiguousarray(y), True)
        return self._exchange.send_back(x)


@compile_loop(fastmath={"contract"})
def _sum(
    sources: Tree,
    targets: Tree,
    kinds: np.ndarray,
    heights: np.ndarray,
    rates: np.ndarray,
    reach: float,
    x: np.ndarray,
    y: np.ndarray,
    transposed: bool,
) -> None:
    """Add K x to y, or Kᵀ y to x. Each tile of K is computed once for all columns."""
    ndim, terms, columns = sources.points.shape[1], heights.shape[1], x.shape[1]
    found = np.empty(len(sources.order) + 1, np.int64)
    positions, squares = np.zeros((ndim, _CHUNK)), np.empty(_CHUNK)
    chunk_heights, chunk_rates = np.zeros((terms, _CHUNK)), np.zeros((terms, _CHUNK))
    for leaf, node in enumerate(targets.leaf_nodes):
        start, size = targets.starts[leaf], targets.starts[leaf + 1] - targets.starts[leaf]
        count = near(sources, targets.boxes[node], reach, found)
        for first in range(0, count, _CHUNK):
            places = found[first : min(first + _CHUNK, count)]
            padded = -(-places.size // _LANES) * _LANES
            for j in range(places.size):
                kind = kinds[sources.order[places[j]]]
                for axis in range(ndim):
                    positions[axis, j] = sources.points[places[j], axis]
                for term in range(terms):
                    chunk_heights[term, j] = heights[kind, term]
                    chunk_rates[term, j] = rates[kind, term]
            tile = np.zeros((size, padded))
            for i in range(size):
                squared_distances(targets.points[start + i], positions, padded, squares)
                row = tile[i]
                for term in range(terms):
                    height, rate = chunk_heights[term], chunk_rates[term]
                    for j in range(padded):
                        row[j] += height[j] * exp_minus(rate[j] * squares[j])
                # The cut is by distance, so that it does not depend on the leaves or the ranks.
                for j in range(padded):
                    row[j] = row[j] if squares[j] <= reach * reach else 0.0
            rows = targets.order[start : start + size]
            if transposed:
                spread = np.dot(tile.T, _rows_of(y, rows, size))
                for j in range(places.size):
                    for column in range(columns):
                        x[sources.order[places[j]], column] += spread[j, column]
            else:
                gathered = np.dot(tile, _rows_of(x, sources.order[places], padded))
                for i in range(size):
                    for column in range(columns):
                        y[rows[i], column] += gathered[i, column]


@compile_loop()
def _rows_of(values: np.ndarray, rows: np.ndarray, padded: int) -> np.ndarray:
    chosen = np.zeros((padded, values.shape[1]))
    for i in range(rows.size):
        for column in range(values.shape[1]):
            chosen[i, column] = values[rows[i], column]
    return chosen
