"""Tensor Chebyshev series in the occupied boxes of a lattice, and their merging into larger boxes.

A box holds `order ** d` numbers. Every map between boxes is a product of small matrices, one for
each axis, so it is applied an axis at a time.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from hpccov.compiling.jit import compile_loop

_CHUNK = 64


def most_boxes(ndim: int) -> int:
    """Return how many boxes along an axis fit in a key, with room for their neighbours."""
    return 2 ** min(62 // ndim - 1, 40)


def keys_of(cells: np.ndarray) -> np.ndarray:
    """Pack `(n, d)` whole coordinates, which may be slightly negative, into one number each."""
    ndim = cells.shape[1]
    return cells @ (2 ** (62 // ndim)) ** np.arange(ndim)


def distinct(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows of `cells` by ascending key, and the place of each row in them."""
    _, first, places = np.unique(keys_of(cells), return_index=True, return_inverse=True)
    return cells[first], places


def interpolation(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Chebyshev nodes on [-1, 1], and the matrix from values there to coefficients."""
    nodes = chebyshev.chebpts1(order)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, order - 1))


class AxisMap(NamedTuple):
    """Box `targets[i]` gains matrix `kinds[i]` applied to the first axis of box `sources[i]`.

    That axis becomes the last, so d maps in a row restore the order of the axes.
    """

    sources: np.ndarray
    targets: np.ndarray
    kinds: np.ndarray
    sizes: tuple[int, int]


def apply_maps(
    maps: list[AxisMap],
    matrices: np.ndarray,
    x: np.ndarray,
    transposed: bool,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Add to `out` the product of one map for each axis, or its transpose."""
    for number, (sources, targets, kinds, sizes) in enumerate(maps[::-1] if transposed else maps):
        is_last = number == len(maps) - 1
        y = out if is_last and out is not None else np.zeros((sizes[not transposed], x.shape[1]))
        ends = (y, x) if transposed else (x, y)
        _map_axis(sources, targets, kinds, matrices, *ends, transposed)
        x = y
    return x


class Pyramid:
    """The boxes that hold `points`: of side 1 on level 0, and twice as large on each next.

    They are counted from the whole coordinates `origin`.
    """

    def __init__(self, points: np.ndarray, origin: np.ndarray, order: int, levels: int) -> None:
        corners = np.floor(points)
        cells, places = distinct((corners - origin).astype(np.int64))
        self._order = np.argsort(places, kind="stable")
        self._starts = np.searchsorted(places[self._order], np.arange(len(cells) + 1))
        self._offsets = np.ascontiguousarray((2 * (points - corners) - 1)[self._order].T)
        self.terms, self.width = order, order ** points.shape[1]
        # A parent's polynomial is exactly a polynomial of the same degree in each half.
        nodes, to_series = interpolation(order)
        halves = [chebyshev.chebvander((nodes + side) / 2, order - 1) for side in (-1, 1)]
        self._halves = to_series @ np.array(halves)
        self.cells = [cells]
        self._merges: list[list[AxisMap]] = []
        for _ in range(levels - 1):
            self._merges.append([])
            for axis in range(points.shape[1]):
                merged = cells.copy()
                merged[:, axis] //= 2
                merged, places = distinct(merged)
                sizes = len(cells), len(merged)
                step = AxisMap(np.arange(len(cells)), places, cells[:, axis] % 2, sizes)
                self._merges[-1].append(step)
                cells = merged
            self.cells.append(cells)

    def zeros(self) -> list[np.ndarray]:
        """Return an empty series for every box of every level."""
        return [np.zeros((len(cells), self.width)) for cells in self.cells]

    def moments(self, values: np.ndarray) -> list[np.ndarray]:
        """Return Σ value · T_k(position) in every box of every level."""
        levels = [np.zeros((len(self.cells[0]), self.width))]
        _at_points(self._offsets, self._starts, self.terms, levels[0], values[self._order], True)
        for maps in self._merges:
            levels.append(apply_maps(maps, self._halves, levels[-1], False))
        return levels

    def evaluate(self, series: list[np.ndarray]) -> np.ndarray:
        """The transpose of `moments`: sum all levels' series at the points. Overwrites `series`."""
        for level in reversed(range(len(self._merges))):
            apply_maps(self._merges[level], self._halves, series[level + 1], True, series[level])
        in_boxes, values = np.zeros((2, self._order.size))
        _at_points(self._offsets, self._starts, self.terms, series[0], in_boxes, False)
        values[self._order] = in_boxes
        return values


@compile_loop()
def _map_axis(
    sources: np.ndarray,
    targets: np.ndarray,
    kinds: np.ndarray,
    matrices: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    transposed: bool,
) -> None:
    order, width = matrices.shape[1], x.shape[1]
    product = np.empty(width)
    first, last = (order, width // order), (width // order, order)
    for pair in range(kinds.size):
        if kinds[pair] >= len(matrices):
            continue
        matrix, source, target = matrices[kinds[pair]], x[sources[pair]], y[targets[pair]]
        if transposed:
            np.dot(matrix, target.reshape(last).T, product.reshape(first))
        else:
            np.dot(source.reshape(first).T, matrix, product.reshape(last))
        total = source if transposed else target
        for k in range(width):
            total[k] += product[k]


@compile_loop(fastmath={"contract"})
def _at_points(
    offsets: np.ndarray,
    starts: np.ndarray,
    order: int,
    series: np.ndarray,
    values: np.ndarray,
    spread: bool,
) -> None:
    """Add each box's `series` at its points to `values`; or `spread` these, the transpose."""
    ndim, width = offsets.shape[0], series.shape[1]
    for box in range(len(series)):
        flat = series[box]
        for first in range(starts[box], starts[box + 1], _CHUNK):
            size = min(_CHUNK, starts[box + 1] - first)
            chunk = values[first : first + size]
            leading, last = np.ones((1, size)), _polynomials(offsets[0, first:], order, size)
            for axis in range(1, ndim):
                leading = _outer(leading, last)
                last = _polynomials(offsets[axis, first:], order, size)
            if spread:
                moments = np.dot(leading, _outer(chunk.reshape((1, size)), last).T).reshape(width)
                for k in range(width):
                    flat[k] += moments[k]
            else:
                partial = np.dot(flat.reshape((width // order, order)).T, leading)
                for k in range(order):
                    for i in range(size):
                        chunk[i] += partial[k, i] * last[k, i]


@compile_loop(fastmath={"contract"})
def _polynomials(x: np.ndarray, order: int, size: int) -> np.ndarray:
    table = np.empty((order, size))
    for i in range(size):
        table[0, i], table[1, i] = 1.0, x[i]
    for k in range(2, order):
        row, previous, before = table[k], table[k - 1], table[k - 2]
        for i in range(size):
            row[i] = 2 * x[i] * previous[i] - before[i]
    return table


@compile_loop()
def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    product = np.empty((len(first) * len(second), first.shape[1]))
    for a in range(len(first)):
        for b in range(len(second)):
            row, left, right = product[a * len(second) + b], first[a], second[b]
            for i in range(row.size):
                row[i] = left[i] * right[i]
    return product
