"""Who sends what to whom, so that each rank gets a window onto a partitioned field."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise, product
from math import prod

from hpccov.grid.partition import Box, Partition

Range = tuple[int, int]
Piece = tuple[int, Range, Range, bool]
"""A peer's tile, a range of the owner's block, that of the window, and whether it is in place."""
Windows = tuple[tuple[Range, ...], ...]
"""For each axis and each tile along it, the (start, stop) of global indices that it wants."""


@dataclass(frozen=True)
class Plan:
    """One rank's part in an exchange. The boxes of one peer travel as one message."""

    window_shape: tuple[int, ...]
    kept: tuple[Box, Box] | None
    """What the rank already has in place: as a box of its block, and of the window."""
    sends: dict[int, list[Box]]
    """By peer, boxes of the block."""
    receives: dict[int, list[Box]]
    """By peer, boxes of the window. A rank is its own peer across a periodic edge."""

    @classmethod
    def of(cls, partition: Partition, windows: Windows, rank: int) -> Plan:
        mine = partition.tile_of(rank)
        axes = zip(partition.edges, partition.periodic, windows, mine, strict=True)
        incoming, outgoing = zip(*(_pieces(*axis) for axis in axes), strict=True)
        kept = None
        sends: dict[int, list[Box]] = {}
        receives: dict[int, list[Box]] = {}
        for side, messages in ((incoming, receives), (outgoing, sends)):
            for piece in product(*side):
                peer, in_block, in_window, in_place = zip(*piece, strict=True)
                if peer == mine and all(in_place):
                    kept = (in_block, in_window)
                else:
                    box = in_window if messages is receives else in_block
                    messages.setdefault(partition.rank_of(peer), []).append(box)
        spans = (wanted[tile] for wanted, tile in zip(windows, mine, strict=True))
        return cls(tuple(stop - start for start, stop in spans), kept, sends, receives)


@lru_cache(maxsize=1024)
def _pieces(
    edges: tuple[int, ...], periodic: bool, wanted: tuple[Range, ...], mine: int
) -> tuple[list[Piece], list[Piece]]:
    """Return what tile `mine` of one axis takes, and what it gives."""
    incoming, outgoing = [], []
    for tile, (start, stop) in enumerate(wanted):
        for owner, at, to, n in _owners(edges, periodic, start, stop):
            ranges = (at, at + n), (to, to + n), edges[owner] + at == start + to
            if tile == mine:
                incoming.append((owner, *ranges))
            if owner == mine:
                outgoing.append((tile, *ranges))
    return incoming, outgoing


def _owners(
    edges: tuple[int, ...], periodic: bool, start: int, stop: int
) -> Iterator[tuple[int, int, int, int]]:
    """Cut a range into (tile, offset in the tile, offset in the range, length) pieces.

    The range wraps round a periodic axis as often as it needs, and is clipped to a closed one.
    """
    size = edges[-1]
    at, end = (start, stop) if periodic else (max(start, 0), min(stop, size))
    while at < end:
        index = at % size
        tile = bisect_right(edges, index) - 1
        length = min(edges[tile + 1] - index, end - at)
        yield tile, index - edges[tile], at - start, length
        at += length


def halo_windows(partition: Partition, widths: Sequence[int], *, trimmed: bool) -> Windows:
    """Return each tile widened by `widths`.

    Trimmed windows stop at closed edges, and are empty for empty tiles.
    """

    def window(axis: int, start: int, stop: int) -> tuple[int, int]:
        if trimmed and start == stop:
            return start, stop
        start, stop = start - widths[axis], stop + widths[axis]
        if trimmed and not partition.periodic[axis]:
            return max(start, 0), min(stop, partition.shape[axis])
        return start, stop

    return tuple(
        tuple(window(axis, start, stop) for start, stop in pairwise(edges))
        for axis, edges in enumerate(partition.edges)
    )


def extent(box: Box) -> tuple[int, ...]:
    return tuple(stop - start for start, stop in box)


def points(boxes: Sequence[Box]) -> int:
    return sum(prod(extent(box)) for box in boxes)
