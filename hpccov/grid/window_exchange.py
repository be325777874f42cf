"""The one exchange between ranks, with its transpose."""

from math import prod

import numpy as np

from hpccov.grid.exchange_plan import Plan, Windows, points
from hpccov.grid.grid import Grid
from hpccov.grid.packing import Packing
from hpccov.grid.partition import index_of
from hpccov.parallel.messages import duplicate_comm
from hpccov.parallel.overlap import Steps, Swap, complete
from hpccov.parallel.scratch import Scratch


class WindowExchange:
    """Gives each rank a window onto a field of `grid`; the transpose adds windows back.

    Each neighbour gets one message, whatever the batch. The foreign part of a window can stay
    in its message buffer, where its boxes lie one after another, each as `(*batch, *box)`.
    """

    def __init__(self, grid: Grid, windows: Windows, scratch: Scratch | None = None) -> None:
        self.grid, self.windows, self._rank = grid, windows, grid.comm.rank
        self.plan = plan = Plan.of(grid.partition, windows, self._rank)
        self._comm = duplicate_comm(grid.comm)
        self._scratch = scratch or Scratch()
        self._foreign = Packing(plan.window_shape, plan.receives)
        self._lent = Packing(grid.local_shape, plan.sends)
        self.foreign_boxes = self._foreign.boxes
        self._kept = plan.kept and tuple(map(index_of, plan.kept))
        kept_points = points(plan.kept[1:]) if plan.kept else 0
        self._covered = kept_points + self._foreign.points == prod(plan.window_shape)
        self._keeps_block = kept_points == prod(grid.local_shape)

    def foreign_buffer(self, block: np.ndarray) -> np.ndarray:
        """Return the message buffer for the foreign boxes of a batch like `block`."""
        return self._buffer(self._foreign, block)

    def borrow(self, block: np.ndarray, foreign: np.ndarray) -> Steps:
        """Fill `foreign` from the other ranks' blocks."""
        lent = self._buffer(self._lent, block)
        self._lent.pack(block, lent)
        yield self._swap(self._lent.by_peer(lent), self._foreign.by_peer(foreign))

    def repay(self, foreign: np.ndarray, block: np.ndarray) -> Steps:
        """Add `foreign` to the blocks that its boxes belong to."""
        lent = self._buffer(self._lent, block)
        yield self._swap(self._foreign.by_peer(foreign), self._lent.by_peer(lent))
        self._lent.add(lent, block)

    def sit_out(self) -> Steps:
        """Pause as the other ranks do, on a rank whose window is its own block and lends none."""
        yield self._swap({}, {})

    def fill(self, block: np.ndarray, window: np.ndarray) -> Steps:
        """Write the whole `window`: zero where it passes a closed edge."""
        if not self._covered:
            window[...] = 0
        if self._kept:
            window[self._kept[1]] = block[self._kept[0]]
        yield from self._fill_foreign(block, window)

    def refresh(self, window: np.ndarray) -> Steps:
        """Write anew the foreign boxes of a window that holds its whole block."""
        block = window[self._kept[1]] if self._kept else window[..., :0]
        yield from self._fill_foreign(block, window)

    def _fill_foreign(self, block: np.ndarray, window: np.ndarray) -> Steps:
        foreign = self.foreign_buffer(block)
        yield from self.borrow(block, foreign)
        self._foreign.unpack(foreign, window)

    def fold(self, window: np.ndarray, block: np.ndarray) -> Steps:
        """Write the transpose of `fill` to `block`."""
        foreign = self.foreign_buffer(block)
        self._foreign.pack(window, foreign)
        if not self._keeps_block:
            block[...] = 0
        if self._kept:
            block[self._kept[0]] = window[self._kept[1]]
        yield from self.repay(foreign, block)

    def window_of(self, block: np.ndarray) -> np.ndarray:
        """Return the filled window in a new array. Collective."""
        window = np.empty(block.shape[: -self.grid.ndim] + self.plan.window_shape, block.dtype)
        complete(self.fill(block, window))
        return window

    def _buffer(self, side: Packing, block: np.ndarray) -> np.ndarray:
        fields = prod(block.shape[: -self.grid.ndim])
        return self._scratch.take(side, (fields * side.points,), block.dtype)

    def _swap(self, leaving: dict[int, np.ndarray], arriving: dict[int, np.ndarray]) -> list[Swap]:
        if self._rank in leaving:
            arriving.pop(self._rank)[...] = leaving.pop(self._rank)
        return [Swap(self, self._comm, leaving, arriving)]
