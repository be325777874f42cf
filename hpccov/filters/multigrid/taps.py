"""From the layers of a lattice to points at any coordinate, by a few weights for each point."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from hpccov.compiling.jit import as_writable, compile_loop
from hpccov.grid.coefficients import Compact
from hpccov.grid.grid import Grid
from hpccov.operator import Operator
from hpccov.parallel.threads import in_threads, share, threads_for

OWN_AXIS = -1
"""The `axis` of a lattice that is no axis of the grid, and whose layers come before all those."""


@dataclass(frozen=True)
class Taps:
    """A point is the sum of `weights[..., n]` times layer `first + n` of its own column."""

    axis: int
    layers: int
    first: Compact
    weights: Compact

    @property
    def lattice(self) -> Grid:
        """The points' grid with layers in place of `axis`, and a spacing of 1."""
        grid = self.first.grid
        return grid.on(grid.partition.with_axis(self.axis, self.layers))


class LatticeMap(Operator):
    """V, which takes a lattice's layers to the points of a grid. It involves no other rank."""

    def __init__(self, taps: Taps, dtype: np.dtype) -> None:
        grid, axis = taps.first.grid, taps.axis
        self._axis, self._dtype, self.layers = axis, dtype, taps.layers
        self.domain, self.codomain = grid if axis == OWN_AXIS else taps.lattice, grid
        block = grid.local_shape
        self._before, self._after = block[: max(axis, 0)], block[axis + 1 :]
        # The taps repeat along the axes that come between theirs and the first one they vary on.
        varies = [*taps.first.varies[:-1], True]
        outer = any(varies[: max(axis, 0)])
        kept = [
            a == axis or (outer if a < axis else any(varies[axis + 1 : a + 1]))
            for a in range(grid.ndim)
        ]
        shape = tuple(size if keep else 1 for size, keep in zip(block, kept, strict=True))
        self._size = 1 if axis == OWN_AXIS else block[axis]
        sizes = prod(shape[: max(axis, 0)]), self._size, prod(shape[axis + 1 :])
        count = taps.weights.values.shape[-1]
        first = np.ascontiguousarray(np.broadcast_to(taps.first.values, shape), np.int32)
        weights = np.ascontiguousarray(np.broadcast_to(taps.weights.values, (*shape, count)), dtype)
        self._taps = as_writable(first).reshape(sizes), as_writable(weights).reshape(*sizes, count)

    def gather(self, layers: np.ndarray, out: np.ndarray, start: int = 0) -> None:
        """Add to `out` what the lattice's layers from `start` on give the points."""
        self._run(_gather, np.require(layers, self._dtype, ["C", "A"]), out, start)

    def spread(self, y: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Return the layers from `start` to `stop` of Vᵀ y."""
        batch = y.shape[: y.ndim - len(self.codomain.local_shape)]
        layers = np.zeros((*batch, *self._before, stop - start, *self._after), self._dtype)
        self._run(_spread, layers, np.require(y, self._dtype, ["C", "A"]), start)
        return layers

    def _run(self, loop: Any, layers: np.ndarray, points: np.ndarray, start: int) -> None:
        if points.size == 0:
            return
        count, after = layers.shape[-len(self._after) - 1], prod(self._after)
        arrays = (
            as_writable(layers).reshape(-1, count, after),
            as_writable(points).reshape(-1, self._size, after),
        )
        threads, period = threads_for(points.size), self._taps[0].shape[-1]
        in_threads(threads, lambda n: loop(*arrays, *self._taps, start, share(period, n, threads)))

    def _forward(self, x: np.ndarray) -> np.ndarray:
        batch = x.shape[: x.ndim - len(self.domain.local_shape)]
        out = np.zeros(batch + self.codomain.local_shape, self._dtype)
        self.gather(x, out)
        return out

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        return self.spread(y, 0, self.layers)


@compile_loop(counts_references=False)
def _gather(
    layers: np.ndarray,
    points: np.ndarray,
    first: np.ndarray,
    weights: np.ndarray,
    start: int,
    span: tuple[int, int],
) -> None:
    for row in range(len(points)):
        for k in range(points.shape[1]):
            lows, taps, own = first[row % len(first), k], weights[row % len(first), k], layers[row]
            for base in range(0, points.shape[2], len(lows)):
                for n in range(span[0], span[1]):
                    low, at, total = lows[np.uintp(n)] - start, np.uintp(base + n), 0.0
                    for t in range(max(-low, 0), min(taps.shape[1], len(own) - low)):
                        total += taps[np.uintp(n), np.uintp(t)] * own[np.uintp(low + t), at]
                    points[row, k, at] += total


@compile_loop(counts_references=False)
def _spread(
    layers: np.ndarray,
    points: np.ndarray,
    first: np.ndarray,
    weights: np.ndarray,
    start: int,
    span: tuple[int, int],
) -> None:
    for row in range(len(points)):
        for k in range(points.shape[1]):
            lows, taps, own = first[row % len(first), k], weights[row % len(first), k], layers[row]
            for base in range(0, points.shape[2], len(lows)):
                for n in range(span[0], span[1]):
                    low, at = lows[np.uintp(n)] - start, np.uintp(base + n)
                    value = points[row, k, at]
                    for t in range(max(-low, 0), min(taps.shape[1], len(own) - low)):
                        own[np.uintp(low + t), at] += taps[np.uintp(n), np.uintp(t)] * value
