"""Laying out the ring buffers of a chain, and choosing how many fields go through them at once."""

from collections.abc import Sequence
from math import prod

import numpy as np

from hpccov.compiling.simd import lanes_of
from hpccov.filters.line.records import Rings
from hpccov.grid.exchange_plan import extent
from hpccov.grid.partition import Box

# Far outside any cache, more fields gain little.
_MOST_BYTES = 2**27
# Less work than this would not repay compiling another size of group.
_MUCH_WORK = 10**6


def lines_per_t(window: Sequence[int], reaches: np.ndarray) -> int:
    """Return how many lines of a ring's row belong to one t, with the zeros after them."""
    return (window[1] + int(reaches[:, 1].max())) | 1


class RingLayouts:
    """The rings of one window, for each size of group.

    Each line of x, each t and each row ends in zeros, which also serve as the start of the next,
    so no loop tests for an edge.
    """

    def __init__(
        self, window: Sequence[int], own: Box, reaches: np.ndarray, block: int, dtype: np.dtype
    ) -> None:
        self._window, self._own, self._dtype = window, own, dtype
        self._pads, self._per_t = reaches.max(axis=0).tolist(), lines_per_t(window, reaches)
        self._depths = [min(block + 2 * int(reach), window[2]) for reach in (*reaches[:, 2], 0)]
        self._known: dict[int, Rings] = {}

    def group_size(self, fields: int, threads: int) -> int:
        """Return how many of so many fields are to move together. The last group is filled up."""
        sizes, work, planar = [1, 4], fields * prod(self._window), prod(self._window[:2]) == 1
        if work >= _MUCH_WORK:
            sizes.append(max(8, lanes_of(self._dtype)) if planar else 2)
        if work >= 10 * _MUCH_WORK and not planar:
            # Such fields come by a few, so that idle places in a group would count.
            sizes += [3, 6, 8]
        each = self.of(1).size * self._dtype.itemsize
        fitting = [size for size in sizes if size == 1 or size * each <= _MOST_BYTES]
        # Working out the coefficients costs a group about as much as one more field.
        return min(fitting, key=lambda size: -(-fields // (size * threads)) * (size + 1))

    def of(self, group: int) -> Rings:
        """Return the layout for groups of so many fields."""
        if group not in self._known:
            self._known[group] = self._lay_out(group)
        return self._known[group]

    def _lay_out(self, group: int) -> Rings:
        (nt, nz, height, width), (pad_t, pad_z, pad_y, pad_x) = self._window, self._pads
        cache_line = 64 // self._dtype.itemsize

        def odd_lines(size: int) -> int:
            # An even number of cache lines would map the taps of a kernel onto few cache sets.
            return (-(-size // cache_line) | 1) * cache_line

        lines = (nt + pad_t) * self._per_t
        line_size = odd_lines((-(-width // cache_line) * cache_line + pad_x) * group)
        row_size = odd_lines(lines * line_size)
        margin = odd_lines((pad_t * self._per_t + pad_z) * line_size + pad_x * group)
        rows = np.full((len(self._depths), height + 2 * pad_y), margin, np.int64)
        at = margin + row_size
        for places, depth in zip(rows, self._depths, strict=True):
            places[pad_y : pad_y + height] = at + np.arange(height) % depth * row_size
            at += depth * row_size
        (t0, z0, y0, x0), own = (start for start, _ in self._own), extent(self._own)
        t, z = np.divmod(np.arange(lines), self._per_t)
        return Rings(
            rows=rows.ravel(),
            ring_rows=rows.shape[1],
            row_margin=pad_y,
            height=height,
            lines_per_t=self._per_t,
            line_size=line_size,
            row_size=row_size,
            size=at + margin,
            outside=(((t - t0) * own[1] + z - z0) * own[2] - y0) * own[3] - x0,
            fetched=nt * nz > 1,
        )
