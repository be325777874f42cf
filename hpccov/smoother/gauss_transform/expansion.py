"""Sums of wide Gaussians in linear time: a multilevel fast Gauss transform in 1 to 3 dimensions.

Each Gaussian acts between the Chebyshev series of nearby boxes, on the level whose boxes suit
its width. Only occupied boxes exist, so voids and the inside of a sphere cost nothing.
"""

from functools import cache

import numpy as np
from mpi4py import MPI
from numpy.polynomial import chebyshev

from hpccov.parallel.row_exchange import RowExchange
from hpccov.smoother.gauss_transform.chebyshev_boxes import (
    AxisMap,
    Pyramid,
    apply_maps,
    distinct,
    interpolation,
    keys_of,
)
from hpccov.smoother.kernel import Kernel

# A box's side, in standard deviations of the narrowest Gaussian of its level.
BOX_SIDE = 6.0


def reach_of(accuracy: float) -> float:
    """Return the number of standard deviations at which a Gaussian has fallen to `accuracy`."""
    return float(np.sqrt(-2 * np.log(accuracy)))


@cache
def series_order(accuracy: float) -> int:
    """Return how many Chebyshev terms hold a Gaussian on a box, wherever its centre lies."""
    nodes, to_series = interpolation(64)
    shapes = np.exp(-0.5 * (BOX_SIDE / 2 * (nodes[:, None] - np.linspace(0, 2, 41))) ** 2)
    largest = np.abs(to_series @ shapes).max(axis=1)
    return int(np.flatnonzero(largest > max(accuracy, 1e-15))[-1]) + 1


def width_nodes(span: tuple[float, float], narrowest: float, accuracy: float) -> int:
    """Return how many RBF variances stand for all in `span`, under a kernel this narrow."""
    if span[0] == span[1]:
        return 1
    # A Gaussian is analytic in its variance down to 0, which bounds Bernstein's ellipse.
    distance = 1 + 0.8 * (span[0] + narrowest) / ((span[1] - span[0]) / 2)
    return int(np.ceil(np.log(2 / accuracy) / np.arccosh(distance)))


class Expansion:
    """The smoothed RBFs at `sources`, summed at `targets`. Collective.

    The RBFs' variances `squares` lie in `span`, and all ranks' points in the box `domain`.
    Values are `(points, columns)`.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        sources: np.ndarray,
        squares: np.ndarray,
        targets: np.ndarray,
        kernel: Kernel,
        span: tuple[float, float],
        domain: np.ndarray,
        accuracy: float,
    ) -> None:
        narrowest = span[0] + kernel.variances
        side = BOX_SIDE * np.sqrt(narrowest[0])
        origin, last = np.floor(domain / side)
        top = np.ceil(np.log2(np.max(last - origin) + 1))
        levels = np.minimum(np.log2(narrowest / narrowest[0]) // 2, top).astype(int)
        order, count = series_order(accuracy), levels[-1] + 1
        self._sources = Pyramid(sources / side, origin, order, count)
        self._targets = self._sources
        if targets is not sources:
            self._targets = Pyramid(targets / side, origin, order, count)

        # An RBF of any width is a blend of RBFs of a few widths, which are summed in turn.
        nodes, to_series = interpolation(width_nodes(span, kernel.variances[0], accuracy))
        middle, half = (span[0] + span[1]) / 2, (span[1] - span[0]) / 2
        blend = chebyshev.chebvander((squares - middle) / (half or 1), nodes.size - 1) @ to_series
        self._blend = blend.T * kernel.mass_ratio(squares, middle + half * nodes[:, None])
        heights, variances = kernel.smoothed(middle + half * nodes)

        self._levels = {}
        for level in np.unique(levels):
            deviations = np.sqrt(variances[:, levels == level]) / (side * 2**level)
            # On the top level one box spans the domain, however wide the Gaussians.
            steps = np.minimum(np.ceil(reach_of(accuracy) * deviations), 2 ** (top - level))
            cells = self._sources.cells[level], self._targets.cells[level]
            terms = heights[:, levels == level], deviations, steps.astype(int)
            self._levels[level] = _Level(comm, *cells, order, *terms)

    def forward(self, x: np.ndarray) -> np.ndarray:
        columns = []
        for column in x.T:
            series = self._targets.zeros()
            for node, blend in enumerate(self._blend):
                moments = self._sources.moments(blend * column)
                for number, level in self._levels.items():
                    level.forward(node, moments[number], series[number])
            columns.append(self._targets.evaluate(series))
        return np.stack(columns, axis=1)

    def transpose(self, y: np.ndarray) -> np.ndarray:
        x = np.zeros((self._blend.shape[1], y.shape[1]))
        for index, column in enumerate(y.T):
            moments = self._targets.moments(column)
            for node, blend in enumerate(self._blend):
                series = self._sources.zeros()
                for number, level in self._levels.items():
                    series[number] = level.transpose(node, moments[number])
                x[:, index] += blend * self._sources.evaluate(series)
        return x


class _Level:
    """Gaussians from the moments of boxes to the series of boxes up to `steps` away.

    `heights`, `deviations` (in box sides) and `steps` are indexed by RBF width and by term.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        sources: np.ndarray,
        targets: np.ndarray,
        order: int,
        heights: np.ndarray,
        deviations: np.ndarray,
        steps: np.ndarray,
    ) -> None:
        # Nearest first, so that a narrow Gaussian's matrices are a leading part of the list.
        offsets = np.array(sorted(range(-steps.max(), steps.max() + 1), key=abs))
        self._exchange = RowExchange.within(comm, sources, targets, steps.max())
        self._maps = _neighbour_maps(self._exchange.send(sources), targets, offsets)
        nodes, to_series = interpolation(order)
        gaps = offsets[:, None, None] + (nodes - nodes[:, None]) / 2
        self._heights = heights
        self._matrices = [
            [
                to_series @ np.exp(-0.5 * (gaps[: 2 * step + 1] / deviation) ** 2) @ to_series.T
                for deviation, step in zip(*width, strict=True)
            ]
            for width in zip(deviations, steps, strict=True)
        ]

    def forward(self, node: int, moments: np.ndarray, series: np.ndarray) -> None:
        moments = self._exchange.send(moments)
        for height, matrices in zip(self._heights[node], self._matrices[node], strict=True):
            apply_maps(self._maps, matrices, height * moments, False, series)

    def transpose(self, node: int, moments: np.ndarray) -> np.ndarray:
        series = np.zeros((self._maps[0].sizes[0], moments.shape[1]))
        for height, matrices in zip(self._heights[node], self._matrices[node], strict=True):
            apply_maps(self._maps, matrices, height * moments, True, series)
        return self._exchange.send_back(series)


def _neighbour_maps(sources: np.ndarray, targets: np.ndarray, offsets: np.ndarray) -> list[AxisMap]:
    """Link boxes axis by axis, through those between that a source reaches and a target needs."""
    ndim = sources.shape[1]

    def shifted(cells: np.ndarray, axis: int) -> np.ndarray:
        moves = offsets[:, None] * np.eye(ndim, dtype=np.int64)[axis]
        return (cells[:, None] + moves).reshape(-1, ndim)

    needed = [targets]
    for axis in range(ndim - 1, 0, -1):
        needed.insert(0, distinct(shifted(needed[0], axis))[0])
    maps = []
    for axis, cells in enumerate(needed):
        reached = keys_of(shifted(sources, axis))
        if axis < ndim - 1:
            cells = cells[np.isin(keys_of(cells), reached)]
        pairs = np.flatnonzero(np.isin(reached, keys_of(cells)))
        boxes, kinds = np.divmod(pairs, offsets.size)
        places = np.searchsorted(keys_of(cells), reached[pairs])
        maps.append(AxisMap(boxes, places, kinds, (len(sources), len(cells))))
        sources = cells
    return maps
