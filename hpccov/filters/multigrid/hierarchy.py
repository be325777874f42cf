"""The ever coarser versions of a grid, axis by axis: pure arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise, zip_longest
from math import ceil, floor

import numpy as np

from hpccov.grid.partition import Partition

Levels = tuple[int, ...]
"""A generation: how often each axis has been coarsened."""

PADDED = -1
"""A level with the finest one's cells, and more of them beyond each closed edge."""

LEAST_MARGIN = 3
"""Coarse points beyond each closed edge. Interpolation needs one, and a filter the others."""

# A closed axis becomes one point when a coarse cell is this many times as long as the axis.
_FLAT = 64

# Tiles with this share of the width asked for stay where they are. Gathering them would spare few
# ranks, and shift every tile off the finer one.
_NEARLY = 0.75


@dataclass(frozen=True)
class Ladder:
    """The levels of one axis. Each has twice the last one's step, or nearly; the top is a point."""

    size: int
    periodic: bool
    margin: int = LEAST_MARGIN
    pad: int = 0
    """The margin of the level PADDED."""

    @cached_property
    def sizes(self) -> list[int]:
        sizes = [self.size]
        while sizes[-1] > 1:
            step = 2 ** len(sizes)
            if self.periodic:
                sizes.append(-(-sizes[-1] // 2))
            elif step < _FLAT * self.size:
                sizes.append(-(-(self.size - 1) // step) + 1 + 2 * self.margin)
            else:
                sizes.append(1)
        return sizes

    @property
    def top(self) -> int:
        return len(self.sizes) - 1

    def points(self, level: int) -> int:
        return self.size + 2 * self.pad if level == PADDED else self.sizes[level]

    def step(self, level: int) -> float:
        """Return the level's spacing in cells of level 0."""
        return self.size / self.sizes[level] if self.periodic else 2.0 ** max(level, 0)

    def spread(self, level: int) -> float:
        """Return the second moment that interpolation down to level 0 adds, at every point."""
        return sum(self.step(above) ** 2 / 3 for above in range(1, level + 1))

    def position(self, level: int, index: np.ndarray) -> np.ndarray:
        """Return where points of the level below lie, as fractional indices of `level`."""
        if level == PADDED:
            return index + self.pad
        if self.periodic:
            return index * self.sizes[level] / self.sizes[level - 1]
        return index / 2 + (self.margin if level == 1 else self.margin / 2)

    def window(self, level: int, start: int, stop: int) -> tuple[int, int]:
        """Return the points of `level` that a range of the level below interpolates from.

        A range at a closed edge takes the margin with it.
        """
        if start == stop:
            return 0, 0
        if level == PADDED:
            return self.pad_edge(start), self.pad_edge(stop)
        if self.sizes[level] == 1:
            return 0, 1
        first, last = self.position(level, np.array([start, stop - 1]))
        # A point that lies on a node takes nothing from the second node after it.
        low, high = floor(first) - 1, ceil(last) + 2
        if self.periodic:
            return low, high
        return (low if start else 0), (high if stop < self.sizes[level - 1] else self.sizes[level])

    def pad_edge(self, edge: int) -> int:
        """Return where a border between the finest level's tiles lies in the level PADDED."""
        return edge + self.pad * ((edge > 0) + (edge == self.size))

    def edges_beneath(self, level: int, finest: tuple[int, ...]) -> tuple[int, ...]:
        """Return the borders that give each of the level's points to the tile that it lies in."""
        step, margin = self.step(level), 0 if self.periodic else self.margin
        inner = (
            min(ceil((edge - 0.5) / step) + margin, self.sizes[level]) for edge in finest[1:-1]
        )
        return 0, *inner, self.sizes[level]

    def interpolation(self, level: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Return for each point of such a range its first index in the window, and its weights."""
        if self.points(level) == 1:
            return np.zeros(stop - start, int), np.ones((stop - start, 1))
        whole, part = np.divmod(self.position(level, np.arange(start, stop)), 1)
        first = whole.astype(int) - self.window(level, start, stop)[0]
        if level == PADDED:
            return first, np.ones((stop - start, 1))
        return first - 1, spline_weights(part)

    def descend(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the same for all of level 0, through every level between. Indices do not wrap."""
        first, weights = np.arange(self.size), np.ones((self.size, 1))
        for above in range(1, level + 1):
            whole, part = np.divmod(
                self.position(above, first[:, None] + np.arange(weights.shape[1])), 1
            )
            first, shifts = whole[:, 0].astype(int) - 1, (whole - whole[:, :1]).astype(int)
            terms, weights = (
                weights[..., None] * spline_weights(part),
                np.zeros((self.size, shifts.max() + 4)),
            )
            np.add.at(
                weights,
                (np.arange(self.size)[:, None, None], shifts[..., None] + np.arange(4)),
                terms,
            )
        return first, weights


def spline_weights(t: np.ndarray) -> np.ndarray:
    """Return `(..., 4)`: the cubic B-spline's weights, a share `t` past the second of four nodes.

    They are positive, have the same second moment wherever the point lies, and are smooth enough
    that a response hardly depends on its place in a cell.
    """
    s = 1 - t
    return np.stack([s**3, 4 - 3 * t**2 * (1 + s), 4 - 3 * s**2 * (1 + t), t**3], axis=-1) / 6


def ladders_of(partition: Partition) -> list[Ladder]:
    return [Ladder(*axis) for axis in zip(partition.shape, partition.periodic, strict=True)]


@dataclass(frozen=True)
class Hierarchy:
    """The partitions of all generations.

    A rank's coarse tiles lie beneath its finest, which keeps the transfers' messages short. Where
    they would have far fewer than `thinnest` points, the axis gathers onto evenly spread tiles of
    that many, and the ranks between them hold none of it.
    """

    finest: Partition
    thinnest: tuple[int, ...]
    margins: tuple[tuple[int, int], ...] = ()
    """Each axis's `margin` and `pad`, if they are not the least."""

    @cached_property
    def ladders(self) -> list[Ladder]:
        axes = zip_longest(self.finest.shape, self.finest.periodic, self.margins, fillvalue=())
        return [Ladder(size, periodic, *margins) for size, periodic, margins in axes]  # type: ignore[arg-type]

    def partition(self, levels: Levels) -> Partition:
        edges = []
        for axis, level in enumerate(levels):
            own, least = self._edges_beneath(axis, level), self.thinnest[axis]
            if level > 0 and min(b - a for a, b in pairwise(own)) < max(_NEARLY * least, 1):
                own = _gather_tiles(own[-1], len(own) - 1, least)
            edges.append(own)
        return replace(self.finest, edges=tuple(edges))

    def gathers(self, levels: Levels) -> bool:
        """Whether a generation's tiles have left their places beneath the finest ones."""
        beneath = tuple(self._edges_beneath(*rung) for rung in enumerate(levels))
        return self.partition(levels).edges != beneath

    def _edges_beneath(self, axis: int, level: int) -> tuple[int, ...]:
        finest, ladder = self.finest.edges[axis], self.ladders[axis]
        if level == PADDED:
            return tuple(map(ladder.pad_edge, finest))
        return ladder.edges_beneath(level, finest) if level else finest


def parent_of(levels: Levels) -> Levels:
    """Return the generation that `levels` interpolates to: its coarsest axes, one level down."""
    if max(levels) <= 1:
        return (0,) * len(levels)
    return tuple(level - (level == max(levels)) for level in levels)


def descent(levels: Levels) -> Sequence[Levels]:
    """Return the generations from `levels` down to the finest."""
    return [levels, *descent(parent_of(levels))] if any(levels) else [levels]


def _gather_tiles(size: int, tiles: int, thinnest: int) -> tuple[int, ...]:
    used = min(max(size // max(thinnest, 1), 1), tiles)
    widths = [0] * tiles
    for n in range(used):
        widths[(2 * n + 1) * tiles // (2 * used)] = size * (n + 1) // used - size * n // used
    return (0, *accumulate(widths))
