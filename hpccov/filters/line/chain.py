"""Consecutive line sweeps that share one halo exchange and one pass over memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from hpccov.compiling.jit import as_writable
from hpccov.filters.line import loops
from hpccov.filters.line.program import Stage, program_of
from hpccov.filters.line.records import BLOCK, FOREIGN, SAVED, Outside
from hpccov.filters.line.rings import RingLayouts
from hpccov.grid.coefficients import Compact, allreduce_max
from hpccov.grid.exchange_plan import Plan, extent, halo_windows
from hpccov.grid.grid import Grid
from hpccov.grid.partition import Box
from hpccov.grid.window_exchange import WindowExchange
from hpccov.parallel.overlap import Steps
from hpccov.parallel.scratch import Scratch
from hpccov.parallel.threads import in_threads, share, threads_for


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

    The halo is as wide as the sweeps reach together, and each sweep also works on the part of it
    that the later ones read. The transpose spreads into the halo and sends that back.

    `sweeps` is emptied, since their lines take more memory than the tables made from them.
    """

    def __init__(
        self,
        grid: Grid,
        sweeps: list[Sweep],
        present: Compact,
        order: int,
        dtype: np.dtype,
        scratch: Scratch,
    ) -> None:
        self._dtype, self._scratch = dtype, scratch
        self._fold = min(sweep.batch_axes(present) for sweep in sweeps)
        self.widths = tuple(int(w) for w in np.sum([sweep.reach for sweep in sweeps], axis=0))
        mask = self._spread_out(present)
        reaches = np.array([self._four(sweep.reach, 0) for sweep in sweeps])
        stages = [self._stage(sweeps.pop(0)) for _ in reaches]
        self._field_size = prod(grid.local_shape[self._fold :])
        windows = halo_windows(grid.partition, self.widths, trimmed=True)
        plan, needed = Plan.of(grid.partition, windows, grid.comm.rank), np.zeros(grid.ndim, int)
        with grid.checking():
            if plan.kept:
                window = self._four(plan.window_shape, 1)
                self._own = own = self._four(plan.kept[1], (0, 1))
                reaches = np.minimum(reaches, window)
                self._program, read = program_of(stages, reaches, mask, window, own, order, dtype)
                self._layouts = RingLayouts(window, own, reaches, self._program.block, dtype)
                beyond = np.abs(np.subtract(read, own)).max(axis=1)
                needed[self._fold :] = beyond[4 - grid.ndim + self._fold :]
        self._connect(grid, [int(width) for width in allreduce_max(grid, needed)])

    def _connect(self, grid: Grid, widths: list[int]) -> None:
        """Set up the exchange of so much of the window, and say where its boxes go."""
        windows = halo_windows(grid.partition, widths, trimmed=True)
        self.exchange = WindowExchange(grid, windows, self._scratch)
        if kept := self.exchange.plan.kept:
            shift = np.subtract(self._own, self._four(kept[1], (0, 1)))
            halo = [
                (self._four(box, (0, 1)) + shift).tolist() for box in self.exchange.foreign_boxes
            ]
            self._block = _pieces(BLOCK, [self._own])
            self._whole = np.vstack([self._block, _pieces(FOREIGN, halo)])
            top = int(shift[2, 0])
            self._rows = top, top + self._four(self.exchange.plan.window_shape, 1)[2]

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
        program, fields, threads = self._program, x.size // self._field_size, threads_for(x.size)
        group = self._layouts.group_size(fields, threads)
        rings = self._layouts.of(group)
        groups = -(-fields // group)
        low, high = self._rows if transposed else self._own[2]
        teams, bands = _division(threads, groups, int(program.lags[-1]) / (high - low))
        cuts = [low + (high - low) * n // bands for n in range(bands + 1)]
        read, written = (self._block, self._whole) if transposed else (self._whole, self._block)
        block = saved = as_writable(x).reshape(-1)
        if bands > 1 and np.may_share_memory(x, out):
            saved, pieces = self._save_overlaps(x, cuts[1:-1])
            read = np.vstack([read, pieces])
        source = Outside((block, foreign, saved), read, fields)
        target = Outside((out.reshape(-1), foreign, saved), written, fields)
        memory = self._scratch.take("rings", (teams * bands, rings.size), self._dtype)
        loop = loops.backward if transposed else loops.forward

        def work(number: int) -> None:
            team, band = divmod(number, bands)
            start, stop = (min(group * n, fields) for n in share(groups, team, teams))
            mine = start, stop, int(cuts[band]), int(cuts[band + 1])
            loop(program, rings, memory[number], source, target, mine, (0,) * group)

        in_threads(teams * bands, work)

    def _save_overlaps(self, x: np.ndarray, cuts: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Copy the rows that one band reads and its neighbour overwrites. Return their pieces."""
        own, reach = self._own, int(self._program.lags[-1])
        (top, bottom), blocks = own[2], x.reshape(-1, *extent(own))
        spans = [np.clip([cut - reach, cut + reach], top, bottom).tolist() for cut in cuts]
        parts = [blocks[..., low - top : high - top, :] for low, high in spans]
        saved = self._scratch.take("overlaps", (sum(part.size for part in parts),), self._dtype)
        start = 0
        for part in parts:
            saved[start : start + part.size].reshape(part.shape)[...] = part
            start += part.size
        return saved, _pieces(SAVED, [(*own[:2], tuple(span), own[3]) for span in spans])

    def _four(self, values: Sequence[Any], filler: Any) -> Any:
        """Drop the axes that count as batch, and fill up to (t, z, y, x)."""
        return fill_to_four(values[self._fold :], filler)

    def _stage(self, sweep: Sweep) -> Stage:
        return Stage(self._spread_out(sweep.codes), self._spread_out(sweep.weights), sweep.tables)

    def _spread_out(self, field: Compact) -> np.ndarray:
        window = field.add_halos(self.widths)
        return as_writable(np.ascontiguousarray(window)).reshape(self._four(window.shape, 1))


def fill_to_four(values: Sequence[Any], filler: Any) -> Any:
    """Return values for the last axes as a tuple for all of (t, z, y, x)."""
    return (filler,) * (4 - len(values)) + tuple(values)


@lru_cache
def _division(threads: int, groups: int, reach: float) -> tuple[int, int]:
    """Return how many teams share out the groups of fields, and into how many bands of rows.

    `reach` is the chain's, as a part of all the rows. A cut costs a band about one and a half
    times that many rows' work, and it must gain a tenth to pay for its rings and its saved rows.
    """

    def cost(division: tuple[int, int]) -> float:
        teams, bands = division
        rows = 1.0 if bands == 1 else 1.1 * (1 / bands + reach * min(bands - 1, 2) * 1.5)
        return -(-groups // teams) * rows

    # More bands than this would mostly repeat each other's work.
    most = max(int(1 / reach), 2) if reach else threads
    teams = range(1, min(threads, groups) + 1)
    return min(((n, bands) for n in teams for bands in (1, min(threads // n, most))), key=cost)


def _pieces(array: int, boxes: Sequence[Box]) -> np.ndarray:
    """Describe boxes of the window that lie one after another in an array."""
    pieces, offset = np.empty((len(boxes), 10), np.int64), 0
    for piece, box in zip(pieces, boxes, strict=True):
        piece[:] = array, offset, *(start for start, _ in box), *extent(box)
        offset += prod(extent(box))
    return pieces
