"""The stretched-grid, mass-conserving line filter (Office Note 498, section 4b)."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from hpccov.errors import whole_number
from hpccov.filters.arguments import as_rows, cell_aspect, fill_block, flat_strides, interior
from hpccov.filters.line.polyads import polyad
from hpccov.filters.line.stretched_loops import MOST_ORDER, UNIT, sweep, trace_lines
from hpccov.grid.coefficients import allreduce_max
from hpccov.grid.grid import Grid
from hpccov.grid.halo import Halo
from hpccov.operator import Operator
from hpccov.shapes import beta

_TABULATED_SPAN = 32


class StretchedFilter(Operator):
    """One sweep for each colour of the polyad of `aspect`, on lines stretched to a constant width.

    Cᵀ gives each cell the part of a point's kernel that lies between the cell's borders, so it
    keeps sign, mass and the order of footprints. The cost does not grow with the width. Lines
    end at edges and where `mask` is false, and the kernels there are scaled to sum to 1.
    A row of C is zero beyond `reach` cells on each axis. Collective.
    """

    def __init__(
        self, grid: Grid, aspect: ArrayLike, order: int = 2, mask: ArrayLike | None = None
    ) -> None:
        tensor, self._present = cell_aspect(grid, aspect, mask)
        with grid.checking():
            self.order = whole_number("order", order, 0, MOST_ORDER)
            directions, weights = polyad(tensor)
        grid.require_same("order", self.order)
        self.grid = grid
        self.domain = self.codomain = grid.with_holes(~self._present)
        self._sweeps, reach = [], np.zeros(grid.ndim)
        for colour in range(weights.shape[-1]):
            spans = half_span(weights[..., colour], self.order)
            cells = np.ceil(spans - 0.5)[..., None] * np.abs(directions[..., colour, :])
            widths = allreduce_max(grid, cells.reshape(-1, grid.ndim).max(axis=0, initial=0))
            if widths.any():
                line = directions[..., colour, :] * (spans > 0.5)[..., None]
                self._sweeps.append(_Sweep(grid, line, spans, widths, self.order, self._present))
                reach += widths
        most = np.where(grid.periodic, np.inf, np.array(grid.shape) - 1)
        self.reach = tuple(int(n) for n in np.minimum(reach, most))

    def _forward(self, x: np.ndarray) -> np.ndarray:
        field = np.where(self._present, x, np.float64(0))
        for line in self._sweeps:
            field = line.gather(field)
        return field.astype(x.dtype, copy=False)

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        field = np.where(self._present, y, np.float64(0))
        for line in reversed(self._sweeps):
            field = line.spread(field)
        return field.astype(y.dtype, copy=False)


class _Sweep:
    """The lines of one colour, through this rank's block and a halo of `widths`."""

    def __init__(
        self,
        grid: Grid,
        directions: np.ndarray,
        spans: np.ndarray,
        widths: np.ndarray,
        order: int,
        present: np.ndarray,
    ) -> None:
        # One step of missing data ends the lines at a closed edge, however wide the kernel.
        steps = allreduce_max(
            grid, np.abs(directions).reshape(-1, grid.ndim).max(axis=0, initial=0)
        )
        unsplit = np.array(grid.partition.tiles) == 1
        closed = np.where(unsplit, steps, np.maximum(np.minimum(widths, grid.shape), steps))
        pads = np.where(grid.periodic, widths, closed).astype(int).tolist()
        # Rows of a power of two would put all the points of a column in the same cache set.
        pads[-1] = max(pads[-1], 4 * (grid.shape[-1] % 64 == 0))
        self._halo, self._ndim = Halo(grid, pads), grid.ndim
        self._inner = interior(grid, pads)

        # Flat offsets are taken after the exchange, since blocks differ in their strides.
        strides = flat_strides(self._halo.codomain.local_shape)
        offsets = np.zeros(self._halo.codomain.local_shape)
        for axis in np.flatnonzero(steps):
            offsets += strides[axis] * self._halo._forward(fill_block(grid, directions[..., axis]))
        wet = self._halo._forward(fill_block(grid, present)) > 0
        offsets = np.where(wet, np.abs(offsets), -1).astype(np.int64)
        points, starts = trace_lines(offsets.reshape(-1))
        halves = self._halo._forward(fill_block(grid, np.ceil(UNIT / (2 * spans)))).reshape(-1)
        halves = np.where(points < 0, UNIT, halves[points]).astype(np.uint64)

        denominator, odd = beta.cumulative_polynomial(order)
        cumulative = tuple(term for a in odd for term in (0.0, a / denominator))
        self._lines = points, halves, starts, cumulative
        totals = self._swept(wet, spread=False)[self._inner]
        self._scale = np.divide(1, totals, np.zeros_like(totals), where=present)

    def _swept(self, padded: np.ndarray, spread: bool) -> np.ndarray:
        source = as_rows(padded, self._ndim)
        result = source.copy()
        sweep(source, result, *self._lines, spread)
        return result.reshape(padded.shape)

    def gather(self, x: np.ndarray) -> np.ndarray:
        return self._swept(self._halo._forward(x), spread=False)[self._inner] * self._scale

    def spread(self, y: np.ndarray) -> np.ndarray:
        padded = np.zeros(y.shape[: -self._ndim] + self._halo.codomain.local_shape)
        np.multiply(y, self._scale, out=padded[self._inner])
        return self._halo._transpose(self._swept(padded, spread=True))


def half_span(moment: np.ndarray, order: int) -> np.ndarray:
    """Return the half-span h, in steps, at which the kernel summed over cells has this moment.

    It is 1/2 for no moment, and tends to sqrt((2p + 3)(moment - 1/12)).
    """
    moments, squares = _moment_table(order)
    beyond = (2 * order + 3) * np.maximum(moment - moments[-1], 0)
    # Polyad weights of the size of rounding are zero.
    return np.sqrt(np.interp(np.where(moment > 1e-12, moment, 0), moments, squares) + beyond)


@cache
def _moment_table(order: int) -> tuple[np.ndarray, np.ndarray]:
    spans = 0.5 + (_TABULATED_SPAN - 0.5) * np.linspace(0, 1, 6000) ** 2
    borders = np.arange(_TABULATED_SPAN) + 0.5
    tails = beta.cumulative(-borders / spans[:, None], order)
    return 4 * tails @ borders, spans**2
