"""Interpolation from a generation to the next finer one, and its transpose."""

from itertools import pairwise
from math import prod

import numpy as np

from hpccov.compiling.jit import as_writable
from hpccov.compiling.simd import lanes_of
from hpccov.filters.multigrid import transfer_loops as loops
from hpccov.filters.multigrid.hierarchy import Hierarchy, Levels, descent, parent_of, spline_weights
from hpccov.filters.multigrid.separable_field import Scale
from hpccov.filters.multigrid.transfer_loops import Band, Factors
from hpccov.grid.coefficients import Compact, collapsed_partition
from hpccov.grid.exchange_plan import Windows
from hpccov.grid.grid import Grid
from hpccov.grid.window_exchange import WindowExchange
from hpccov.parallel.overlap import Steps, complete
from hpccov.parallel.scratch import Scratch
from hpccov.parallel.threads import in_threads, share, threads_for

_ON_NODE, _BETWEEN = _DOUBLING = spline_weights(np.array([0, 0.5]))
# By their number of taps, the weights of a doubling and of a halving.
_REPEATING = {4: _DOUBLING, 7: np.insert(_BETWEEN, [1, 2, 3], _ON_NODE[:3])[None]}


def transfer_windows(
    hierarchy: Hierarchy, fine: Levels, coarse: Levels, kept: tuple[bool, ...], chained: bool
) -> tuple[Windows, Windows]:
    """Return the fine points that each tile makes, and the coarse ones that it makes them from.

    They are its block, or, if `chained`, all that it needs for the finer generations.
    """
    if chained and any(fine) and not hierarchy.gathers(fine):
        made = transfer_windows(hierarchy, parent_of(fine), fine, kept, chained)[1]
    else:
        edges = collapsed_partition(hierarchy.partition(fine), kept).edges
        made = tuple(tuple(pairwise(own)) for own in edges)
    return made, tuple(
        tuple(ladder.window(to, *tile) if keep and to != level else tile for tile in tiles)
        for ladder, level, to, keep, tiles in zip(
            hierarchy.ladders, fine, coarse, kept, made, strict=True
        )
    )


class Transfer:
    """P from generation `coarse` to `fine`, one level apart on some axes, and Pᵀ.

    Axes that are not `kept` have one point a tile. With `to_margins`, Pᵀ also carries the edge
    points out to the coarse margins that P never reads, so that it can serve to average. If it
    is `chained`, its fine side is the window of the transfer before, unless `fine` is gathered.
    """

    def __init__(
        self,
        grid: Grid,
        hierarchy: Hierarchy,
        fine: Levels,
        coarse: Levels,
        dtype: np.dtype,
        scratch: Scratch,
        kept: tuple[bool, ...] | None = None,
        to_margins: bool = False,
        chained: bool = False,
    ) -> None:
        kept = kept or (True,) * grid.ndim
        self.fine, self.coarse = (
            grid.on(collapsed_partition(hierarchy.partition(levels), kept))
            for levels in (fine, coarse)
        )
        self._dtype, self._scratch = dtype, scratch
        made, windows = transfer_windows(hierarchy, fine, coarse, kept, chained)
        self.exchange = WindowExchange(self.coarse, windows, scratch)
        plan = self.exchange.plan
        self._alone = (
            not (plan.sends or plan.receives) and plan.window_shape == self.coarse.local_shape
        )
        self._unscaled = Factors(np.ones(1, dtype), np.ones(1, dtype))
        self._up, self._down, self._lead = [], [], []
        tile = self.fine.partition.tile_of(grid.comm.rank)
        for axis, width in enumerate(plan.window_shape):
            if kept[axis] and coarse[axis] != fine[axis] and width:
                first, weights = hierarchy.ladders[axis].interpolation(
                    coarse[axis], *made[axis][tile[axis]]
                )
                up, down = _bands(first, weights, width, to_margins, dtype)
                self._lead += [axis] * (axis < grid.ndim - 2)
            else:
                up = down = _same(width, dtype)
            self._up.append(up)
            self._down.append(down)
        if grid.ndim == 1:
            self._up.insert(0, _same(1, dtype))
            self._down.insert(0, self._up[0])

    def prolong(
        self, x: np.ndarray, out: np.ndarray, adds: bool = False, scale: Scale | None = None
    ) -> Steps:
        """Write P x to `out`, or add it; then multiply `out` by `scale`."""
        window = self.window(x.shape[: -self.fine.ndim], x)
        yield from self.fill(x, window)
        self.interpolate(window, out, adds, scale)

    def restrict(self, x: np.ndarray, out: np.ndarray, scale: Scale | None = None) -> Steps:
        """Write Pᵀ (scale x) to `out`. `x` has been read by the first pause."""
        window = self.window(x.shape[: -self.fine.ndim], out)
        self.collect(x, window, scale)
        yield from self.fold(window, out)

    def window(self, batch: tuple[int, ...], block: np.ndarray | None) -> np.ndarray:
        """Return the array for the coarse points in use: the coarse `block`, if they are that."""
        if self._alone and block is not None:
            return block
        shape = batch + self.exchange.plan.window_shape
        return self._scratch.take((self, "window"), shape, self._dtype)

    def fill(self, block: np.ndarray, window: np.ndarray) -> Steps:
        return self.exchange.sit_out() if self._alone else self.exchange.fill(block, window)

    def fold(self, window: np.ndarray, block: np.ndarray) -> Steps:
        return self.exchange.sit_out() if self._alone else self.exchange.fold(window, block)

    def interpolate(
        self, window: np.ndarray, out: np.ndarray, adds: bool, scale: Scale | None
    ) -> None:
        """The part of `prolong` that follows `fill`, and needs no other rank."""
        if out.size == 0:
            return
        for axis in self._lead:
            window = self._along(axis, window, self._up[axis], None)
        self._resample(window, out, self._up[-2], self._up[-1], scale, loops.SCALE_TARGET, adds)

    def collect(self, x: np.ndarray, window: np.ndarray, scale: Scale | None) -> None:
        """The transpose of `interpolate`."""
        if x.size == 0:
            return
        planes = window
        if self._lead:
            planes = self._take("planes", x, x.shape[-self.fine.ndim : -2] + window.shape[-2:])
        self._resample(x, planes, self._down[-2], self._down[-1], scale, loops.SCALE_SOURCE)
        for axis in reversed(self._lead):
            last = axis == self._lead[0]
            planes = self._along(axis, planes, self._down[axis], window if last else None)

    def _take(self, name: object, like: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        # These are not in use across a pause, so all transfers share them.
        return self._scratch.take(name, like.shape[: -self.fine.ndim] + shape, self._dtype)

    def _along(self, axis: int, x: np.ndarray, band: Band, out: np.ndarray | None) -> np.ndarray:
        shape = list(x.shape[-self.fine.ndim :])
        before, shape[axis], rest = shape[axis], len(band.first), prod(shape[axis + 1 :])
        out = self._take(("along", axis), x, tuple(shape)) if out is None else out
        same = band._replace(pattern=loops.SAME)
        self._resample(x.reshape(-1, before, rest), out.reshape(-1, shape[axis], rest), band, same)
        return out

    def _resample(
        self,
        x: np.ndarray,
        out: np.ndarray,
        down: Band,
        across: Band,
        scale: Scale | None = None,
        scaling: int = loops.UNSCALED,
        adds: bool = False,
    ) -> None:
        shapes = [(a.shape[-2] if self.fine.ndim > 1 else 1, a.shape[-1]) for a in (x, out)]
        arrays = as_writable(x).reshape(-1), shapes[0], out.reshape(-1), shapes[1]
        factors = (
            (scale.factors(self._dtype), scaling) if scale else (self._unscaled, loops.UNSCALED)
        )
        threads, rows = threads_for(max(x.size, out.size)), out.size // out.shape[-1]
        size = x.shape[-1] + out.shape[-1] + down.weights.shape[1]
        scratch = self._scratch.take("rows", (threads, size + 64 - size % 32), self._dtype)

        def work(n: int) -> None:
            loops.resample(
                *arrays, share(rows, n, threads), down, across, *factors, adds, scratch[n]
            )

        in_threads(threads, work)


def average_onto(field: Compact, hierarchy: Hierarchy, levels: Levels) -> Compact:
    """Return local means of a field of the finest grid on generation `levels`. Collective."""
    grid, values = field.grid, field.values
    coarse = grid.on(hierarchy.partition(levels))
    active = tuple(level * flag for level, flag in zip(levels, field.varies, strict=True))
    if not any(active):
        return Compact(coarse, values, field.varies)
    own = values.shape[grid.ndim :]
    if max(active) <= 0:
        pads = [
            (
                ladder.pad * (cut.start == 0 < cut.stop),
                ladder.pad * (cut.start < cut.stop == ladder.size),
            )
            if level
            else (0, 0)
            for level, ladder, cut in zip(active, hierarchy.ladders, grid.local_slices, strict=True)
        ]
        return Compact(coarse, np.pad(values, pads + [(0, 0)] * len(own), "edge"), field.varies)
    entries = np.moveaxis(values.reshape(*values.shape[: grid.ndim], prod(own)), -1, 0)
    stack = np.concatenate([entries, np.ones((1, *entries.shape[1:]))])
    for fine, above in pairwise(descent(active)[::-1]):
        transfer = Transfer(
            grid, hierarchy, fine, above, stack.dtype, Scratch(), field.varies, True
        )
        sums = np.empty((len(stack), *transfer.coarse.local_shape))
        complete(transfer.restrict(np.ascontiguousarray(stack), sums))
        stack = sums / sums[-1]
    means = np.moveaxis(stack[:-1], 0, -1).reshape(stack.shape[1:] + own)
    return Compact(coarse, means, field.varies)


def _same(size: int, dtype: np.dtype) -> Band:
    return Band(np.arange(size), np.ones((size, 1), dtype), loops.SAME, (0, 0), np.empty(0, dtype))


def _bands(
    first: np.ndarray, weights: np.ndarray, width: int, to_margins: bool, dtype: np.dtype
) -> tuple[Band, Band]:
    """Return an interpolation from a window of `width` points as a band, and its transpose."""
    fine, taps = np.nonzero(weights)
    coarse, values = first[fine] + taps, weights[fine, taps]
    up = _band(fine, coarse, values, (len(first), width), dtype)
    if to_margins:
        # So small a weight counts only where there is no other.
        unread = np.setdiff1d(np.arange(width), coarse)
        fine = np.append(fine, np.where(unread < coarse[0], 0, len(first) - 1))
        coarse, values = np.append(coarse, unread), np.append(values, np.full(len(unread), 1e-30))
    return up, _band(coarse, fine, values, (width, len(first)), dtype)


def _band(
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    shape: tuple[int, int],
    dtype: np.dtype,
) -> Band:
    first = np.full(shape[0], shape[1])
    np.minimum.at(first, rows, columns)
    taps = int((columns - first[rows]).max()) + 1
    first = np.minimum(first, shape[1] - taps)
    weights = np.zeros((shape[0], taps), dtype)
    weights[rows, columns - first[rows]] = values

    plain = Band(first, weights, loops.IRREGULAR, (0, 0), np.empty(0, dtype))
    copied = np.flatnonzero(weights[:, 0] == 1)
    if taps == 1 and copied.size and (np.diff([copied, first[copied]]) == 1).all():
        return plain._replace(pattern=loops.SHIFTED, regular=(int(copied[0]), int(copied[-1]) + 1))

    # Away from the ends, a ratio of exactly two repeats the same symmetric weights.
    if taps in (4, 7):
        pattern, period, stride = (loops.DOUBLING, 2, 1) if taps == 4 else (loops.HALVING, 1, 2)
        middle = int(np.median(np.flatnonzero(weights.any(axis=1))))
        middle -= int(taps == 4 and weights[middle, -1] != 0)
        cycle, phase = np.divmod(np.arange(shape[0]) - middle, period)
        fits = (weights == _REPEATING[taps].astype(dtype)[phase]).all(axis=1)
        breaks = np.flatnonzero(~fits | (first != first[middle] + cycle * stride))
        low = middle - (middle - 1 - breaks[breaks < middle].max(initial=-1)) // period * period
        high = middle + (breaks[breaks >= middle].min(initial=shape[0]) - middle) // period * period
        if middle >= 0 and high - low >= period * lanes_of(dtype):
            lanes = loops.lanes_for(pattern, weights[low : low + period])
            return Band(first, weights, pattern, (int(low), int(high)), lanes)
    return plain
