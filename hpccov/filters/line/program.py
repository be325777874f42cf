"""Tabulating a chain of sweeps for the compiled loops."""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from hpccov.compiling.simd import VECTORS_A_LINE, lanes_of
from hpccov.filters.line.kernels import sum_polynomial
from hpccov.filters.line.lines import Lines
from hpccov.filters.line.records import RUN, Program
from hpccov.filters.line.rings import lines_per_t
from hpccov.filters.line.tables import Tables, mark_sources, tabulate
from hpccov.grid.exchange_plan import extent
from hpccov.grid.partition import Box
from hpccov.parallel.scratch import aligned_empty


class Stage(NamedTuple):
    """One sweep over a window, with the axes (t, z, y, x)."""

    codes: np.ndarray
    weights: np.ndarray
    tables: tuple[np.ndarray, np.ndarray]


def program_of(
    stages: list[Stage],
    reaches: np.ndarray,
    present: np.ndarray,
    window: Any,
    own: Box,
    order: int,
    dtype: np.dtype,
) -> tuple[Program, Box]:
    """Return the program for a window around the rank's `own` block, and the box that it reads.

    `reaches` is (stage, axis), and `stages` is emptied.
    """
    lags = np.append(0, np.cumsum(reaches[:, 2]))
    planar, lanes = prod(window[:2]) == 1, lanes_of(dtype)
    width = lanes * VECTORS_A_LINE
    block = 8 if planar else 4 if lags[-1] else 1
    # The taps across the rows of a plane stay in the first-level cache if strips are narrow. With
    # more axes they cannot, and long strips read memory better.
    strips = np.where(planar & (reaches[:, 2] > 0), 64, 255 // VECTORS_A_LINE * width)
    first_run = np.empty((len(stages), (window[2] + lags[-1]) // block + 2), np.int64)
    lines, read = _lines(stages, reaches, present, window, own, order)
    # Pages that stay unused are never mapped, so a generous guess costs nothing.
    varied = [max(stage.weights.shape[3], present.shape[3]) > 1 for stage in stages]
    per_row = sum(4 + window[3] // int(size) for size in np.where(varied, width, strips))
    capacity = 3 * prod(window[:3]) * per_row // 2 + int(strips.max()) + 2
    stages.clear()
    tables = _tables(capacity, dtype, lines_per_t(window, reaches), 0 if planar else 8)
    for lag, strip, firsts in zip(lags[1:], strips, first_run, strict=True):
        sweep, before = lines.pop(0), tables.used.copy()
        while not tabulate(sweep, lag, block, strip, tables, firsts):
            full = tables
            tables = _tables(2 * len(full.runs), dtype, full.lines_per_t, full.slack)
            tables.used[:], tables.runs[: before[0]] = before, full.runs[: before[0]]
            _kernels(tables)[: before[1] * lanes] = _kernels(full)[: before[1] * lanes]
    runs, vectors, _ = tables.used
    kernels = _kernels(tables)[: vectors * lanes + 2 * width]
    kernels[-2 * width :] = 1  # The loops look one kernel ahead.
    # Each length of this tuple is compiled anew, so the usual order gets loops of its own.
    sums = sum_polynomial(order) if order == 2 else (0.0,) * (6 - order) + sum_polynomial(order)
    program = Program(
        order=order,
        sums=sums,
        runs=tables.runs[:runs],
        first_run=first_run,
        kernels=kernels,
        squares=np.arange(reaches.max() + 1, dtype=dtype) ** 2,
        lags=lags,
        block=block,
    )
    return program, read


def _tables(capacity: int, dtype: np.dtype, per_t: int, slack: int) -> Tables:
    """Return empty tables for so many runs, and as many kernels with their gains."""
    width = lanes_of(dtype) * VECTORS_A_LINE
    doubles, singles = (
        aligned_empty((2 * capacity * width * (dtype == kind),), kind)
        for kind in (np.float64, np.float32)
    )
    drafts, used = np.full(4 * width, np.nan), np.zeros(3, np.int64)
    return Tables(np.empty(capacity, RUN), doubles, singles, drafts, used, per_t, slack)


def _kernels(tables: Tables) -> np.ndarray:
    return max(tables.doubles, tables.singles, key=len)


def _lines(
    stages: Sequence[Stage],
    reaches: np.ndarray,
    present: np.ndarray,
    window: Any,
    own: Box,
    order: int,
) -> tuple[list[Lines], Box]:
    """Return the sweeps, each on the points that the next one reads, and the first one's box."""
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
        if traced:
            wanted = wanted.copy()
            mark_sources(lines[0], tuple(reach.tolist()), wanted)
    if not traced:
        return lines, tuple((0, size) for size in window)
    used = (np.flatnonzero(wanted.any(axis=tuple({0, 1, 2, 3} - {axis}))) for axis in range(4))
    return lines, tuple((int(places[0]), int(places[-1]) + 1) for places in used)
