"""diag(C W Cᵀ) of a line filter, from its rows themselves.

The work at a point goes with the size of its own kernel, where the number of probes would go with
that of the widest on the grid. Patches are laid by global indices and always followed whole, so
that float32 rounds alike on any ranks.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np

from hpccov.compiling.jit import as_writable
from hpccov.compiling.simd import lanes_of
from hpccov.filters.line.chain import Sweep, fill_to_four
from hpccov.filters.line.kernels import unit_kernels
from hpccov.filters.line.lines import Lines
from hpccov.filters.line.row_loops import (
    KERNEL,
    MOST_SPANS,
    PATCH,
    RowTables,
    RowWork,
    describe_kernels,
    sum_rows,
)
from hpccov.filters.line.sweeps import total_reach
from hpccov.grid.coefficients import Compact
from hpccov.grid.grid import Grid
from hpccov.parallel.scratch import aligned_zeros
from hpccov.parallel.threads import in_threads, threads_for

LEAST_TOLERANCE = 1e-4
"""Below this, the rounding of float32 would count."""

# By the number of axes along which the lines move. Kernels are mostly shortest in the vertical.
_PATCH_SHAPES = {1: (32,), 2: (4, 8), 3: (2, 4, 4), 4: (2, 2, 2, 4)}
_MOST_BOX_POINTS = 2**22
# In tolerances. With this, few patches have to be followed again.
_CUTOFF = 2.0
# Some patches are also followed in full, to measure the error: one in so many, or so many in all.
_SAMPLED_ONE_IN, _FEWEST_SAMPLED = 80, 400
_REPORTS = 20
# The work on one point of a patch is that of a sweep on about so many values.
_VALUES_A_POINT = 100


def can_follow(grid: Grid, sweeps: Sequence[Sweep]) -> bool:
    """Whether the rows fit in memory, and never meet themselves round a periodic axis."""
    reach = _reach_within(grid, sweeps)
    wraps = (2 * reach >= grid.shape) & grid.periodic
    fits = prod((2 * reach + 4).tolist()) <= _MOST_BOX_POINTS and _count_spans(sweeps) <= MOST_SPANS
    return bool(fits and reach.any() and not wraps.any())


class Rows:
    """The rows of C = S_n ⋯ S_1 at the points that are over `margins` from the edges. Collective.

    `noise` is W, for the block. `sweeps` is emptied, to spare memory.
    """

    def __init__(
        self, grid: Grid, sweeps: list[Sweep], order: int, noise: np.ndarray, margins: Sequence[int]
    ) -> None:
        self._grid, reach = grid, _reach_within(grid, sweeps)
        self._shape = shape = np.ones(grid.ndim, int)
        shape[reach > 0] = _PATCH_SHAPES[int(np.count_nonzero(reach))]
        widths, box = (reach + shape - 1).tolist(), 2 * reach + shape
        whole = Compact(grid, np.broadcast_to(noise, grid.local_shape), (True,) * grid.ndim)
        loudest, window = whole.extremes()[1], whole.add_halos(widths).astype(np.float32, "C")
        leaving = [n for n, sweep in enumerate(sweeps[::-1], 1) if any(sweep.reach[:-2])]
        longest = _count_spans(sweeps)
        kernels = np.zeros((len(sweeps), window.size), KERNEL)
        for row in kernels:
            lines = _lines_in(sweep := sweeps.pop(), order, widths, window.shape)
            # On an axis of one point the reach is 0, though lines may try to leave it.
            rim = np.maximum(sweep.reach, np.equal(grid.shape, 1)).tolist()
            describe_kernels(
                lines, fill_to_four(_strides(box).tolist(), 0), fill_to_four(rim, 0), row
            )

        lanes = np.indices(shape.tolist()).reshape(grid.ndim, -1).T
        offsets = sum(
            np.ix_(
                *(
                    (np.arange(size) - far) * stride
                    for size, far, stride in zip(box, reach, _strides(window.shape), strict=True)
                )
            )
        )
        self._tables = RowTables(
            kernels,
            unit_kernels(order, longest).astype(np.float32),
            window.ravel(),
            loudest,
            np.ravel(offsets),
            (lanes + reach) @ _strides(box),
            prod(box[-2:].tolist()),
            max(leaving, default=0),
        )
        self._lay_patches(margins, widths, window.shape, lanes)

    def _lay_patches(
        self, margins: Sequence[int], widths: list[int], window: Sequence[int], lanes: np.ndarray
    ) -> None:
        grid, shape, margin = self._grid, self._shape, np.array(margins)
        start, stop = np.array([(cut.start, cut.stop) for cut in grid.local_slices]).T
        end = grid.shape - margin
        low, high = np.maximum(start, margin), np.minimum(stop, end)
        first = (low - margin) // shape
        self._counts = np.where(high > low, -((margin - high) // shape) - first, 0)
        numbers = np.indices(self._counts.tolist()).reshape(grid.ndim, -1).T + first
        corners, skipped = numbers * shape + margin, low - margin - first * shape
        live = np.zeros(len(corners), np.int64)
        for bit, lane in enumerate(lanes):
            live |= (corners + lane < end).all(axis=1).astype(np.int64) << bit
        origin = np.where(grid.periodic, start - widths, np.maximum(start - widths, 0))
        self._patches = np.column_stack([(corners - origin) @ _strides(window), live])
        share = max(1 / _SAMPLED_ONE_IN, _FEWEST_SAMPLED * PATCH / prod(grid.shape))
        # Irrational steps spread the sample evenly.
        self._sampled = (numbers * np.sqrt([2, 3, 5, 7][: grid.ndim])).sum(axis=1) % 1 < share
        sizes = np.maximum(high - low, 0)
        self._in_patches = tuple(map(slice, skipped, skipped + sizes))
        self._in_block = tuple(map(slice, low - start, low - start + sizes))

    def sum_squares(
        self, tolerance: float, floor: float, report: Callable[[int, int], None]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return blocks of Σ w c², and of its exact values at a sample of points, else 0.

        The rows' faint rims are dropped, but only as far as a sum is then proven to fall short by
        at most `tolerance` times (itself + `floor`).
        """
        points = len(self._patches) * PATCH
        works = [self._allocate_work() for _ in range(threads_for(points * _VALUES_A_POINT))]
        parts = []
        for patches in np.array_split(self._patches, _REPORTS):
            parts.append(self._sum(patches, works, (_CUTOFF * tolerance, tolerance, floor)))
            report(len(parts), _REPORTS)
        exact = np.zeros((len(self._patches), PATCH), np.float32)
        exact[self._sampled] = self._sum(self._patches[self._sampled], works, (0.0, 0.0, 0.0))
        return self._as_block(np.concatenate(parts)), self._as_block(exact)

    def _allocate_work(self) -> RowWork:
        box, plane = len(self._tables.offsets), self._tables.plane
        values = aligned_zeros((2 * (box + plane) * PATCH,), np.float32)
        return RowWork(values, np.zeros(box // 64 + 2, np.int64), np.empty(2 * box, np.int32))

    def _sum(self, patches: np.ndarray, works: list[RowWork], aim: Any) -> np.ndarray:
        sums, vectors = np.empty((len(patches), PATCH), np.float32), PATCH // lanes_of(np.float32)
        own, out = (np.array_split(array, len(works)) for array in (patches, sums))
        in_threads(
            len(works),
            lambda n: sum_rows(self._tables, works[n], own[n], aim, out[n].ravel(), (0,) * vectors),
        )
        return sums

    def _as_block(self, sums: np.ndarray) -> np.ndarray:
        ndim, block = self._grid.ndim, np.zeros(self._grid.local_shape)
        paired = np.arange(2 * ndim).reshape(2, -1).T.ravel()
        laid = sums.reshape(*self._counts, *self._shape).transpose(paired)
        block[self._in_block] = laid.reshape(self._counts * self._shape)[self._in_patches]
        return block


def _reach_within(grid: Grid, sweeps: Sequence[Sweep]) -> np.ndarray:
    reach = np.array(total_reach(sweeps, grid.ndim))
    return np.where(grid.periodic, reach, np.minimum(reach, np.array(grid.shape) - 1))


def _count_spans(sweeps: Sequence[Sweep]) -> int:
    return max((len(sweep.tables[0]) for sweep in sweeps), default=0)


def _strides(shape: Any) -> np.ndarray:
    return np.cumprod([1, *shape[:0:-1]])[::-1]


def _lines_in(sweep: Sweep, order: int, widths: list[int], window: Sequence[int]) -> Lines:
    shape, everywhere = fill_to_four(window, 1), np.ones((1, 1, 1, 1), bool)
    codes, weights = (
        as_writable(np.ascontiguousarray(np.broadcast_to(field.add_halos(widths), shape)))
        for field in (sweep.codes, sweep.weights)
    )
    whole: Any = tuple((0, size) for size in shape)
    return Lines(
        codes, weights, everywhere, everywhere, order, *sweep.tables, shape, whole, (0,) * 4, shape
    )
