"""Laying a chain of sweeps out for the compiled loops: rings, schedule and tables."""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from hpccov.compiling.simd import lanes_of
from hpccov.errors import InputError
from hpccov.filters.line.records import COLUMNS, Program
from hpccov.filters.line.tables import Lines, Tables, mark_sources, tabulate
from hpccov.grid.exchange_plan import extent
from hpccov.grid.partition import Box
from hpccov.parallel.scratch import aligned_empty

# Fields move eight at a time if their rings then fit a second-level cache, and otherwise four,
# unless they would take this much: far outside any cache, more fields gain little.
_CACHE_BYTES = 2**20
_MOST_RING_BYTES = 2**27


class Stage(NamedTuple):
    """One sweep over a window, with the axes (t, z, y, x)."""

    codes: np.ndarray
    weights: np.ndarray
    reach: tuple[int, ...]
    tables: tuple[np.ndarray, np.ndarray]


def program_of(
    stages: Sequence[Stage],
    present: np.ndarray,
    window: Any,
    boxes: Sequence[Box],
    order: int,
    dtype: np.dtype,
) -> Program:
    """Return the program for a window that is made of `boxes`, the rank's own block first."""
    reaches = np.minimum([stage.reach for stage in stages], window)
    lags = np.concatenate([[0], np.cumsum(reaches[:, 2])])
    # Rows a step, and vectors a strip: a strip's taps are to stay in the first-level cache. With
    # more than two axes they cannot, and longer strips read memory better.
    planar = prod(window[:2]) == 1
    block, strip = (16, 4) if planar else (8, 16) if lags[-1] else (1, 32)
    strides, rows, ring_size = _rings(window, reaches, block, dtype)
    ring_bytes = ring_size * dtype.itemsize
    most_fields = (
        8 if 8 * ring_bytes <= _CACHE_BYTES else 4 if 4 * ring_bytes <= _MOST_RING_BYTES else 1
    )
    strip *= 2 if planar and most_fields < 8 else 1

    first_run = np.zeros((len(stages), (window[2] + lags[-1]) // block + 2), np.int64)
    lines = _lines(stages, reaches, present, window, boxes[0], order)
    width = lanes_of(dtype)
    # Pages that stay unused are never mapped, so a generous guess costs nothing.
    varied = [max(stage.weights.shape[3], present.shape[3]) > 1 for stage in stages]
    per_row = sum(4 + window[3] // (width * (1 if flag else strip)) for flag in varied)
    capacity = 3 * prod(window[:3]) * per_row // 2 + strip * width + 1
    while True:
        tables = Tables(
            np.empty((capacity, COLUMNS), np.int32),
            aligned_empty((2 * capacity * width,), dtype),
            aligned_empty((capacity * width,), np.int16),
            np.zeros(2, np.int64),
        )
        schedule = zip(lines, lags[1:], first_run, strict=True)
        if all(
            tabulate(one, lag, block, strip * width, strides, tables, first)
            for one, lag, first in schedule
        ):
            break
        capacity *= 2
    runs, kernels = tables.used
    return Program(
        order=order,
        runs=tables.runs[:runs],
        first_run=first_run,
        amplitudes=tables.amplitudes[: 2 * kernels * width],
        spans=tables.spans[: kernels * width],
        squares=np.arange(reaches.max() + 1, dtype=dtype) ** 2,
        rows=np.append(rows, 0),  # The loops look one row ahead.
        ring_rows=rows.shape[1],
        row_margin=int(reaches[:, 2].max()),
        lags=lags,
        block=block,
        strides=strides,
        ring_size=ring_size,
        most_fields=most_fields,
        pieces=_pieces(boxes),
    )


def _lines(
    stages: Sequence[Stage],
    reaches: np.ndarray,
    present: np.ndarray,
    window: Any,
    own: Box,
    order: int,
) -> list[Lines]:
    """Return the sweeps with the points that each must work on: those that the next one reads."""
    lines: list[Lines] = []
    low, high = np.transpose(own)
    wanted = np.ones((1, 1, 1, 1), bool)
    # The sum of the sweeps' longest reaches is far more than any point needs, if lines vary.
    traced = extent(own) != window and all(
        stage.weights.shape[2:] == window[2:] for stage in stages
    )
    if traced:
        wanted = np.zeros(window, bool)
        wanted[tuple(slice(*span) for span in own)] = True
    for stage, reach in zip(stages[::-1], reaches[::-1], strict=True):
        if traced and lines:
            wanted = wanted.copy()
            mark_sources(lines[0], tuple(reaches[-len(lines)].tolist()), wanted)
        corners: Any = tuple(low.tolist()), tuple(high.tolist())
        lines.insert(
            0,
            Lines(
                stage.codes,
                stage.weights,
                present,
                wanted,
                order,
                *stage.tables,
                window,
                own,
                *corners,
            ),
        )
        low, high = np.maximum(low - reach, 0), np.minimum(high + reach, window)
    return lines


def _pieces(boxes: Sequence[Box]) -> np.ndarray:
    pieces, offset = [], 0
    for number, box in enumerate(boxes):
        pieces.append([number > 0, offset, *(start for start, _ in box), *extent(box)])
        offset += prod(extent(box)) if number else 0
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
