"""Who sends what to whom, so that each rank gets a window onto a partitioned field."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from math import prod

from hpccov.parallel.partition import Box, Partition

Windows = tuple[tuple[tuple[int, int], ...], ...]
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
        incoming, outgoing = [], []
        for axis, wanted in enumerate(windows):
            edges = partition.edges[axis]
            # (peer's tile, range in the owner's block, range in the window, whether in place)
            pieces = [
                (tile, owner, (at, at + n), (to, to + n), edges[owner] + at == start + to)
                for tile, (start, stop) in enumerate(wanted)
                for owner, at, to, n in partition.owners(axis, start, stop)
                if mine[axis] in (tile, owner)
            ]
            incoming.append([(p[1], *p[2:]) for p in pieces if p[0] == mine[axis]])
            outgoing.append([(p[0], *p[2:]) for p in pieces if p[1] == mine[axis]])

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
