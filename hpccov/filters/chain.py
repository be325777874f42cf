"""Consecutive line sweeps that share one halo exchange and one pass over memory."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from hpccov.errors import InputError
from hpccov.filters import sweep_tables
from hpccov.filters.simd import lanes_of
from hpccov.filters.sweep_loops import Program, sweep_fields
from hpccov.jit import writable
from hpccov.parallel.compact import Compact
from hpccov.parallel.exchange import Exchange
from hpccov.parallel.grid import Grid
from hpccov.parallel.partition import Box
from hpccov.parallel.plan import extent, halo_windows
from hpccov.parallel.scratch import Scratch, aligned_empty
from hpccov.parallel.steps import Steps
from hpccov.parallel.threads import in_threads, share, threads_for

BLOCK = int(os.environ.get("B", 8))
CHUNK = int(os.environ.get("CH", 128))
GROUP = int(os.environ.get("G", 4))


@dataclass(frozen=True)
class Sweep:
    """The lines of one colour."""

    colour: int
    codes: Compact
    weights: Compact
    reach: tuple[int, ...]
    """How far its kernels extend along each axis, anywhere on the grid."""
    tables: tuple[np.ndarray, np.ndarray]

    def batch_axes(self, present: Compact) -> int:
        """Return how many leading axes it neither smooths along nor varies along."""
        flags = zip(self.reach, self.weights.varies, present.varies, strict=True)
        used = [any(flag) for flag in flags][:-2]
        return [*used, True].index(True)


class Chain:
    """S_n ⋯ S_1 on blocks of `grid`, in place or not.

    The halo is as wide as all the sweeps together, and each sweep also works on the part of it
    that the later ones read. The transpose spreads into the halo and sends that back.
    """

    def __init__(
        self,
        grid: Grid,
        sweeps: Sequence[Sweep],
        present: Compact,
        order: int,
        dtype: np.dtype,
        scratch: Scratch,
    ) -> None:
        self._dtype, self._scratch = dtype, scratch
        self._fold = min(sweep.batch_axes(present) for sweep in sweeps)
        self.widths = tuple(int(w) for w in np.sum([sweep.reach for sweep in sweeps], axis=0))
        self.exchange = Exchange(
            grid, halo_windows(grid.partition, self.widths, trimmed=True), scratch
        )
        mask = self._spread_out(present)
        fields = [(self._spread_out(s.codes), self._spread_out(s.weights)) for s in sweeps]
        self._field_size = prod(grid.local_shape[self._fold :])
        with grid.checking():
            if self.exchange.plan.kept:
                self._program = self._compile(sweeps, fields, mask, order)

    def forward(self, x: np.ndarray, out: np.ndarray) -> Steps:
        foreign = self.exchange.foreign_buffer(x)
        yield from self.exchange.borrow(x, foreign)
        self._run(False, x, foreign, out)

    def transpose(self, x: np.ndarray, out: np.ndarray) -> Steps:
        foreign = self.exchange.foreign_buffer(x)
        self._run(True, x, foreign, out)
        yield from self.exchange.repay(foreign, out)

    def _run(self, transposed: bool, x: np.ndarray, foreign: np.ndarray, out: np.ndarray) -> None:
        if x.size == 0:
            return
        program, fields = self._program, x.size // self._field_size
        rows = (0, self._window[2]) if transposed else self._tile[2]
        threads = threads_for(x.size)
        # Threads take whole fields if there are enough, since bands of rows must overlap.
        bands = max(min(threads // fields, (rows[1] - rows[0]) // (2 * program.lags[-1] + 8)), 1)
        teams = min(threads, fields)
        source, target = writable(x).reshape(-1), out.reshape(-1)
        if bands > 1 and np.may_share_memory(x, out):
            source = self._scratch.take("unaliased", (x.size,), self._dtype)
            source[...] = target
        size = program.ring_size * min(GROUP, -(-fields // teams))
        rings = self._scratch.take("rings", (teams * bands, size), self._dtype)

        def work(number: int) -> None:
            mine = (*share(fields, number // bands, teams), fields)
            low, high = share(rows[1] - rows[0], number % bands, bands)
            band = (int(rows[0] + low), int(rows[0] + high))
            sweep_fields(program, transposed, source, foreign, target, mine, band, rings[number])

        in_threads(teams * bands, work)

    def _four(self, values: Sequence[Any], filler: Any) -> Any:
        """Drop the axes that count as batch, and fill up to (t, z, y, x)."""
        kept = tuple(values[self._fold :])
        return (filler,) * (4 - len(kept)) + kept

    def _spread_out(self, field: Compact) -> np.ndarray:
        window = field.widened(self.widths)
        return writable(np.ascontiguousarray(window)).reshape(self._four(window.shape, 1))

    def _compile(
        self,
        sweeps: Sequence[Sweep],
        fields: Sequence[tuple[np.ndarray, np.ndarray]],
        mask: np.ndarray,
        order: int,
    ) -> Program:
        plan = self.exchange.plan
        assert plan.kept
        self._window = window = self._four(plan.window_shape, 1)
        self._tile = self._four(plan.kept[1], (0, 1))
        reaches = np.minimum([self._four(sweep.reach, 0) for sweep in sweeps], window)
        width = lanes_of(self._dtype)
        block = BLOCK
        strides, rows, ring_size = _rings(window, reaches, block, self._dtype)
        lags = np.concatenate([[0], np.cumsum(reaches[:, 2])])
        first_run = np.zeros((len(sweeps), (window[2] + lags[-1]) // block + 2), np.int64)

        lines = []
        low, high = np.transpose(self._tile)
        for sweep, (codes, weights), reach in list(zip(sweeps, fields, reaches, strict=True))[::-1]:
            corners = tuple(map(int, low)), tuple(map(int, high))
            lines.insert(
                0, sweep_tables.Lines(codes, weights, mask, order, *sweep.tables, window, *corners)
            )
            low, high = np.maximum(low - reach, 0), np.minimum(high + reach, window)

        # Pages that stay unused are never mapped, so a generous guess costs nothing.
        varied = [max(weights.shape[3], mask.shape[3]) > 1 for _, weights in fields]
        per_row = sum(2 + (window[3] // width if flag else 2) for flag in varied)
        capacity = 3 * prod(window[:3]) * per_row // 2 + window[3] + 1
        while True:
            tables = sweep_tables.Tables(
                np.empty((capacity, 8), np.int32),
                aligned_empty((2 * capacity * width,), self._dtype),
                aligned_empty((capacity * width,), np.int16),
                np.zeros(2, np.int64),
            )
            if all(
                sweep_tables.tabulate(one, lag, block, CHUNK, strides, tables, first)
                for one, lag, first in zip(lines, lags[1:], first_run, strict=True)
            ):
                break
            capacity *= 2
        runs, kernels = tables.used
        return Program(
            order,
            tables.runs[:runs],
            first_run,
            tables.amplitudes[: 2 * kernels * width],
            tables.spans[: kernels * width],
            np.arange(reaches.max() + 1, dtype=self._dtype) ** 2,
            rows,
            int(reaches[:, 2].max()),
            lags,
            block,
            strides,
            ring_size,
            self._pieces(plan.kept[1]),
        )

    def _pieces(self, own: Box) -> np.ndarray:
        pieces, offset = [], 0
        for foreign, box in [(0, own), *((1, box) for box in self.exchange.foreign_boxes)]:
            box = self._four(box, (0, 1))
            pieces.append([foreign, offset, *(start for start, _ in box), *extent(box)])
            offset += foreign * prod(extent(box))
        return np.array(pieces, np.int64)


def _rings(
    window: tuple[int, ...], reaches: np.ndarray, block: int, dtype: np.dtype
) -> tuple[tuple[int, int, int], np.ndarray, int]:
    """Lay out one field's rings: return their strides, the place of each row, and their size.

    Each line of x, each plane and each row ends in zeros, which also serve as the start of the
    next, so no loop tests for an edge.
    """
    line = 64 // dtype.itemsize
    pad_t, pad_z, pad_y, pad_x = (int(pad) for pad in reaches.max(axis=0))

    def odd_lines(size: int) -> int:
        # An even number of cache lines would map the taps of a kernel onto few cache sets.
        return (-(-size // line) | 1) * line

    z_stride = odd_lines(-(-window[3] // line) * line + pad_x)
    t_stride = odd_lines(z_stride * (window[1] + pad_z))
    row_stride = odd_lines(t_stride * (window[0] + pad_t))
    if row_stride >= 2**30:
        raise InputError(f"one row of the block and its halo, {window}, is too large to filter")
    at = margin = odd_lines(pad_t * t_stride + pad_z * z_stride + pad_x + line)
    rows = np.full((len(reaches) + 1, window[2] + 2 * pad_y), margin, np.int64)
    at += row_stride
    for places, reach in zip(rows, [*reaches[:, 2], 0], strict=True):
        count = min(block + 2 * int(reach), window[2])
        places[pad_y : pad_y + window[2]] = at + np.arange(window[2]) % count * row_stride
        at += count * row_stride
    return (row_stride, t_stride, z_stride), rows, odd_lines(at + margin)
