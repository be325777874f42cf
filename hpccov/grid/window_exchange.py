"""The one exchange between ranks, with its transpose."""

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.grid.exchange_plan import Plan, Windows, extent, points
from hpccov.grid.grid import Grid
from hpccov.grid.partition import Box, index_of
from hpccov.parallel.messages import duplicate_comm
from hpccov.parallel.overlap import Steps, complete
from hpccov.parallel.scratch import Scratch


class WindowExchange:
    """Gives each rank a window onto a field of `grid`; the transpose adds windows back.

    Each neighbour gets one message, whatever the batch. The foreign part of a window can stay
    in its message buffer, where its boxes lie one after another, each as `(*batch, *box)`.
    """

    def __init__(self, grid: Grid, windows: Windows, scratch: Scratch | None = None) -> None:
        self.grid, self.windows = grid, windows
        self.plan = Plan.of(grid.partition, windows, grid.comm.rank)
        self._comm = duplicate_comm(grid.comm)
        self._scratch = scratch or Scratch()
        self._name = object()
        self.foreign_boxes = [box for boxes in self.plan.receives.values() for box in boxes]
        self._lent_boxes = [box for boxes in self.plan.sends.values() for box in boxes]
        self._foreign_points = points(self.foreign_boxes)
        self._lent_points = points(self._lent_boxes)
        kept_points = points(self.plan.kept[1:]) if self.plan.kept else 0
        self._covered = kept_points + self._foreign_points == prod(self.plan.window_shape)
        self._keeps_block = kept_points == prod(grid.local_shape)

    def foreign_buffer(self, block: np.ndarray) -> np.ndarray:
        """Return the message buffer for the foreign boxes of a batch like `block`."""
        return self._buffer("foreign", self._foreign_points, block)

    def borrow(self, block: np.ndarray, foreign: np.ndarray) -> Steps:
        """Fill `foreign` from the other ranks' blocks."""
        lent = self._buffer("lent", self._lent_points, block)
        for packed, index in self._layout(lent, self._lent_boxes, block):
            packed[...] = block[index]
        yield from self._swap(lent, self.plan.sends, foreign, self.plan.receives)

    def repay(self, foreign: np.ndarray, block: np.ndarray) -> Steps:
        """Add `foreign` to the blocks that its boxes belong to."""
        lent = self._buffer("lent", self._lent_points, block)
        yield from self._swap(foreign, self.plan.receives, lent, self.plan.sends)
        for packed, index in self._layout(lent, self._lent_boxes, block):
            block[index] += packed

    def fill(self, block: np.ndarray, window: np.ndarray) -> Steps:
        """Write the whole `window`: zero where it passes a closed edge."""
        foreign = self.foreign_buffer(block)
        for _ in self.borrow(block, foreign):
            if not self._covered:
                window[...] = 0
            if self.plan.kept:
                window[index_of(self.plan.kept[1])] = block[index_of(self.plan.kept[0])]
            yield
        for packed, index in self._layout(foreign, self.foreign_boxes, block):
            window[index] = packed

    def fold(self, window: np.ndarray, block: np.ndarray) -> Steps:
        """Write the transpose of `fill` to `block`."""
        foreign = self.foreign_buffer(block)
        for packed, index in self._layout(foreign, self.foreign_boxes, block):
            packed[...] = window[index]
        for _ in self.repay(foreign, block):
            if not self._keeps_block:
                block[...] = 0
            if self.plan.kept:
                block[index_of(self.plan.kept[0])] = window[index_of(self.plan.kept[1])]
            yield

    def window_of(self, block: np.ndarray) -> np.ndarray:
        """Return the filled window in a new array. Collective."""
        window = np.empty(block.shape[: -self.grid.ndim] + self.plan.window_shape, block.dtype)
        complete(self.fill(block, window))
        return window

    def _buffer(self, side: str, size: int, block: np.ndarray) -> np.ndarray:
        fields = prod(block.shape[: -self.grid.ndim])
        return self._scratch.take((self._name, side), (fields * size,), block.dtype)

    def _layout(
        self, buffer: np.ndarray, boxes: list[Box], block: np.ndarray
    ) -> Iterator[tuple[np.ndarray, tuple[Any, ...]]]:
        start = 0
        for box in boxes:
            shape = block.shape[: -self.grid.ndim] + extent(box)
            yield buffer[start : start + prod(shape)].reshape(shape), index_of(box)
            start += prod(shape)

    def _swap(
        self,
        outgoing: np.ndarray,
        to: dict[int, list[Box]],
        incoming: np.ndarray,
        sources: dict[int, list[Box]],
    ) -> Steps:
        leaving, arriving = _by_peer(outgoing, to), _by_peer(incoming, sources)
        own = self._comm.rank
        requests = [self._comm.Irecv(part, peer) for peer, part in arriving.items() if peer != own]
        requests += [self._comm.Isend(part, peer) for peer, part in leaving.items() if peer != own]
        if own in leaving:
            arriving[own][...] = leaving[own]
        yield
        MPI.Request.Waitall(requests)


def _by_peer(buffer: np.ndarray, messages: dict[int, list[Box]]) -> dict[int, np.ndarray]:
    sizes = [points(boxes) for boxes in messages.values()]
    fields = buffer.size // max(sum(sizes), 1)
    parts, start = {}, 0
    for peer, size in zip(messages, sizes, strict=True):
        parts[peer] = buffer[start : start + fields * size]
        start += fields * size
    return parts
