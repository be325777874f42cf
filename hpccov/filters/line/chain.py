"""Consecutive line sweeps that share one halo exchange and one pass over memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from hpccov.compiling.jit import as_writable
from hpccov.filters.line.loops import sweep_fields
from hpccov.filters.line.program import Stage, program_of
from hpccov.grid.coefficients import Compact
from hpccov.grid.exchange_plan import halo_windows
from hpccov.grid.grid import Grid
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
        self.exchange = WindowExchange(
            grid, halo_windows(grid.partition, self.widths, trimmed=True), scratch
        )
        mask = self._spread_out(present)
        stages = [
            Stage(
                self._spread_out(s.codes),
                self._spread_out(s.weights),
                self._four(s.reach, 0),
                s.tables,
            )
            for s in sweeps
        ]
        self._field_size = prod(grid.local_shape[self._fold :])
        plan = self.exchange.plan
        with grid.checking():
            if plan.kept:
                self._window = self._four(plan.window_shape, 1)
                boxes = [
                    self._four(box, (0, 1)) for box in (plan.kept[1], *self.exchange.foreign_boxes)
                ]
                self._own_rows = boxes[0][2]
                self._program = program_of(stages, mask, self._window, boxes, order, dtype)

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
        rows = (0, self._window[2]) if transposed else self._own_rows
        threads = threads_for(x.size)
        # Threads take whole fields if there are enough, since bands of rows must overlap.
        bands = max(min(threads // fields, (rows[1] - rows[0]) // (2 * program.lags[-1] + 8)), 1)
        teams = min(threads, fields)
        source, target = as_writable(x).reshape(-1), out.reshape(-1)
        if bands > 1 and np.may_share_memory(x, out):
            source = self._scratch.take("unaliased", (x.size,), self._dtype)
            source[...] = target
        size = program.ring_size * min(program.most_fields, -(-fields // teams))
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
        window = field.add_halos(self.widths)
        return as_writable(np.ascontiguousarray(window)).reshape(self._four(window.shape, 1))
