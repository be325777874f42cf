"""From a field of line directions and weights to the runs and kernels of one sweep."""

from typing import Any, NamedTuple

import numpy as np

from hpccov.compiling.jit import compile_loop, inline_loop
from hpccov.compiling.simd import lanes, opaque
from hpccov.filters.line.records import (
    ADDS,
    AT,
    COLUMNS,
    COUNT,
    FLAGS,
    KERNEL,
    KERNEL_ADVANCES,
    REACH,
    ROW,
    ROW_STEP,
    STEP,
)

Index4 = tuple[int, int, int, int]


class Lines(NamedTuple):
    """One sweep over a window. The fields are (t, z, y, x), of length 1 where constant."""

    codes: np.ndarray
    weights: np.ndarray
    present: np.ndarray
    wanted: np.ndarray
    """Where the result is needed, among the points from `low` to `high`."""
    order: int
    moments: np.ndarray
    blends: np.ndarray
    """As `shapes.dibeta.tables` gives them."""
    shape: Index4
    """The window's. It holds all of the grid that the lines of `low` to `high` can reach."""
    tile: Any
    """The (start, stop) of the rank's own block on each axis."""
    low: Index4
    high: Index4


class Tables(NamedTuple):
    """Where the runs and kernels of all the sweeps of a chain are collected."""

    runs: np.ndarray
    amplitudes: np.ndarray
    spans: np.ndarray
    used: np.ndarray
    """The numbers of runs and kernels so far."""


@inline_loop
def _direction(code: int) -> Any:
    return (code << 48) >> 48, (code << 32) >> 48, (code << 16) >> 48, code >> 48


@inline_loop
def _span(weight: float, moments: np.ndarray, guess: int) -> int:
    """Return the h with m_h ≤ weight < m_(h+1)."""
    while moments[np.uintp(guess)] > weight:
        guess -= 1
    while moments[np.uintp(guess + 1)] <= weight:
        guess += 1
    return guess


@compile_loop(counts_references=False)
def extend_reach(
    codes: np.ndarray, weights: np.ndarray, moments: np.ndarray, reach: np.ndarray
) -> None:
    """Raise `reach` to the farthest that any line's kernel extends along t, z, y and x."""
    n = 0
    while n < len(codes):
        code, heaviest = codes[n], 0.0
        while n < len(codes) and codes[n] == code:
            heaviest = max(heaviest, weights[n])
            n += 1
        if heaviest > 0:
            span = _span(heaviest, moments, 1)
            for axis, step in enumerate(_direction(code)):
                reach[axis] = max(reach[axis], span * abs(step))


@inline_loop
def _index(field: np.ndarray, point: Index4) -> Any:
    """Return the place of a point of the window in a field that may be constant on some axes."""
    nt, nz, ny, nx = field.shape
    t, z, y, x = point
    return (
        np.uintp(t * (nt > 1)),
        np.uintp(z * (nz > 1)),
        np.uintp(y * (ny > 1)),
        np.uintp(x * (nx > 1)),
    )


@inline_loop
def _room(point: Index4, direction: Index4, shape: Index4, sign: int, most: int) -> int:
    """Return how many steps from `point` stay in the window, up to `most`."""
    for axis in range(4):
        step = sign * direction[axis]
        free = shape[axis] - 1 - point[axis] if step > 0 else point[axis]
        if most * abs(step) > free:
            most = free if abs(step) == 1 else free // abs(step)
    return most


@inline_loop
def _mass(lines: Any, point: Index4, direction: Index4, taps: Any, kernel: Any) -> float:
    """Return the part of a kernel that falls on points with data, within a range of taps."""
    span, inner, outer = kernel
    total, i, stop = 0.0, max(taps[0], -span), min(taps[1], span)
    while i <= stop:
        t, z, y, x = point
        there = (
            t + i * direction[0],
            z + i * direction[1],
            y + i * direction[2],
            x + i * direction[3],
        )
        if lines.present.size == 1 or lines.present[_index(lines.present, there)]:
            narrow, wide, n = inner, outer, 0
            while n < lines.order:
                narrow *= span * span - i * i
                wide *= (span + 1) * (span + 1) - i * i
                n = opaque(n + 1)
            total += narrow + wide
        i = opaque(i + 1)
    return total


@inline_loop
def _write_kernel(lines: Any, first: Index4, waiting: int, tables: Any) -> tuple[int, int, int]:
    """Write the next kernel for those of a vector's `waiting` lanes that share a direction.

    Return the direction's code, the reach, and the lanes that are still waiting.
    """
    width, (t, z, y, start) = lanes(tables.amplitudes), first
    inner, outer = np.uintp(2 * tables.used[1] * width), np.uintp((2 * tables.used[1] + 1) * width)
    spans, blends = np.uintp(tables.used[1] * width), lines.blends
    code, widest, span, taken = 0, 0, 1, 0
    for lane in range(width):
        point, at = (t, z, y, start + lane), np.uintp(lane)
        tables.amplitudes[inner + at] = tables.amplitudes[outer + at] = 0
        tables.spans[spans + at] = 1
        if not waiting >> lane & 1:
            continue
        weight = lines.weights[_index(lines.weights, point)]
        # The first lane that has a line sets the direction, and lanes without one join in.
        if weight > 0:
            code = code or lines.codes[_index(lines.weights, point)]
            if code != lines.codes[_index(lines.weights, point)]:
                continue
        waiting ^= 1 << lane
        if lines.present[_index(lines.present, point)]:
            span = _span(weight, lines.moments, span)
            h = np.uintp(span)
            tables.amplitudes[inner + at] = (lines.moments[h + np.uintp(1)] - weight) * blends[h, 0]
            tables.amplitudes[outer + at] = (weight - lines.moments[h]) * blends[h, 1]
            tables.spans[spans + at] = span
            widest, taken = max(widest, span * (weight > 0)), taken | 1 << lane
    if widest == 0:
        return 0, 0, waiting

    direction, reach = _direction(code), 0
    left, right = (t, z, y, start), (t, z, y, start + width - 1)
    taps = _taps(left, direction, lines.shape, widest)
    alike = right[3] < lines.shape[3] and taps == _taps(right, direction, lines.shape, widest)
    if alike and taps == (-widest, widest) and lines.present.size == 1:
        return code, widest, waiting
    for lane in range(width):
        if taken >> lane & 1:
            point, at = (t, z, y, start + lane), np.uintp(lane)
            taps = taps if alike else _taps(point, direction, lines.shape, widest)
            amplitudes = (
                np.float64(tables.amplitudes[inner + at]),
                np.float64(tables.amplitudes[outer + at]),
            )
            gain = 1 / _mass(
                lines, point, direction, taps, (np.intp(tables.spans[spans + at]), *amplitudes)
            )
            tables.amplitudes[inner + at] *= gain
            tables.amplitudes[outer + at] *= gain
            reach = max(reach, -taps[0], taps[1])
    return code, reach, waiting


@inline_loop
def _taps(point: Index4, direction: Index4, shape: Index4, most: int) -> tuple[int, int]:
    return -_room(point, direction, shape, -1, most), _room(point, direction, shape, 1, most)


@inline_loop
def _repeats(tables: Any) -> bool:
    """Whether the kernel just written equals the one before."""
    width, number = lanes(tables.amplitudes), tables.used[1]
    same, lane = number > 0, 0
    while same and lane < width:
        at, span = np.uintp(2 * number * width + lane), np.uintp(number * width + lane)
        one, two = np.uintp(width), np.uintp(2 * width)
        same = (
            tables.amplitudes[at] == tables.amplitudes[at - two]
            and tables.amplitudes[at + one] == tables.amplitudes[at - one]
            and tables.spans[span] == tables.spans[span - one]
        )
        lane += 1
    return same


@inline_loop
def _append(tables: Any, run: Any, first_of_step: int) -> None:
    """Add a run whose kernel was just written, merging it with the last run where it can."""
    runs, count, repeats = tables.runs, np.uintp(tables.used[0]), _repeats(tables)
    tables.used[1] += not repeats
    flags, last = run[FLAGS] + (0 if repeats else KERNEL_ADVANCES), count - np.uintp(1)
    if (
        count > first_of_step
        and runs[last, AT] + runs[last, COUNT] * lanes(tables.amplitudes) == run[AT]
        and (runs[last, ROW], runs[last, STEP]) == (run[ROW], run[STEP])
        and (runs[last, ROW_STEP], runs[last, REACH]) == (run[ROW_STEP], run[REACH])
        and runs[last, FLAGS] & ADDS == flags & ADDS
        and (runs[last, FLAGS] == flags or runs[last, COUNT] == 1)
        and (repeats or run[COUNT] == 1)
    ):
        runs[last, COUNT] += run[COUNT]
        runs[last, FLAGS] = flags
        return
    for column in range(COLUMNS):
        runs[count, column] = run[column]
    runs[count, KERNEL] -= repeats
    tables.used[0] += 1


@inline_loop
def _in_block(lines: Any, point: Index4) -> int:
    """Return the flat index that a point of the window has, or would have, in the rank's block."""
    index = 0
    for axis in range(4):
        start, stop = lines.tile[axis]
        index = index * (stop - start) + point[axis] - start
    return index


@inline_loop
def _tabulate_row(
    lines: Any, place: Index4, stop: int, strides: Any, tables: Any, first_of_step: int
) -> None:
    (t, z, y, start), width = place, lanes(tables.amplitudes)
    uniform = max(lines.weights.shape[3], lines.present.shape[3], lines.wanted.shape[3]) == 1
    while start < stop:
        low, high = max(lines.low[3] - start, 0), min(lines.high[3] - start, width)
        waiting, flags, count = (1 << high) - (1 << low), 0, 1
        for lane in range(low, high if lines.wanted.size > 1 else low):
            waiting -= (not lines.wanted[_index(lines.wanted, (t, z, y, start + lane))]) << lane
        while waiting:
            code, reach, waiting = _write_kernel(lines, (t, z, y, start), waiting, tables)
            direction = _direction(code if reach else 0)
            if uniform and high - low == width:
                weight = lines.weights[_index(lines.weights, place)]
                margin = _span(weight, lines.moments, max(reach, 1)) * abs(_direction(code)[3])
                # Clear of the edges, every vector of the row has this kernel.
                if start >= margin:
                    count = max((min(stop, lines.shape[3] - margin) - start) // width, 1)
            at = t * strides[1] + z * strides[2] + start
            along = direction[0] * strides[1] + direction[1] * strides[2] + direction[3]
            run = (
                y,
                at,
                along,
                direction[2],
                reach,
                count,
                tables.used[1],
                flags,
                _in_block(lines, (t, z, y, start)),
            )
            _append(tables, run, first_of_step)
            flags = ADDS
        start += count * width


@compile_loop(counts_references=False)
def tabulate(
    lines: Any, lag: int, block: int, chunk: int, strides: Any, tables: Any, first_run: np.ndarray
) -> bool:
    """Add a sweep's runs, step by step, in strips `chunk` wide. False if the tables are full."""
    width, low, high = lanes(tables.amplitudes), lines.low, lines.high
    for step in range(len(first_run) - 1):
        first_run[step] = tables.used[0]
        top = step * block - lag
        for start in range(low[3] // width * width, high[3], chunk):
            stop = min(start + chunk, high[3])
            for t in range(low[0], high[0]):
                for z in range(low[1], high[1]):
                    for y in range(max(top, low[2]), min(top + block, high[2])):
                        most = stop - start + 1
                        if tables.used[0] + most > len(tables.runs):
                            return False
                        if (tables.used[1] + most) * width > len(tables.spans):
                            return False
                        _tabulate_row(
                            lines, (t, z, y, start), stop, strides, tables, first_run[step]
                        )
    first_run[-1] = tables.used[0]
    return True


@compile_loop(counts_references=False)
def mark_sources(lines: Any, reach: Index4, marks: np.ndarray) -> None:
    """Mark the points of the window that the sweep reads, from outside the rank's own block."""
    span = 1
    for t, z, y in np.ndindex(lines.shape[:3]):
        # Lines that start this deep in the block stay in it, or leave the grid.
        deep = True
        for axis, at in enumerate((t, z, y)):
            first, last = _depths(lines, reach, axis)
            deep &= first <= at < last
        first, last = _depths(lines, reach, 3) if deep else (0, 0)
        for side in (range(first), range(max(first, last), lines.shape[3])):
            for x in side:
                point = t, z, y, x
                weight = lines.weights[_index(lines.weights, point)]
                if weight > 0 and lines.wanted[t, z, y, x]:
                    span = _span(weight, lines.moments, span)
                    step = _direction(lines.codes[_index(lines.weights, point)])
                    i, stop = _taps(point, step, lines.shape, span)
                    while i <= stop:
                        there = t + i * step[0], z + i * step[1], y + i * step[2], x + i * step[3]
                        marks[_index(marks, there)], i = True, opaque(i + 1)


@inline_loop
def _depths(lines: Any, reach: Index4, axis: int) -> tuple[int, int]:
    start, stop = lines.tile[axis]
    first = min(start + reach[axis], stop) if start else 0
    return first, stop - reach[axis] * (stop < lines.shape[axis])
