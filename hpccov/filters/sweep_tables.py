"""From a field of line directions and weights to the runs and kernels of one sweep."""

from typing import Any, NamedTuple

import numpy as np

from hpccov.filters.simd import lanes
from hpccov.filters.sweep_loops import (
    ADDS,
    AT,
    COUNT,
    FLAGS,
    KERNEL,
    KERNEL_ADVANCES,
    REACH,
    ROW,
    ROW_STEP,
    STEP,
)
from hpccov.jit import compiled, inlined

Point = tuple[int, int, int, int]


class Lines(NamedTuple):
    """One sweep over a window. The fields are (t, z, y, x), of length 1 where constant."""

    codes: np.ndarray
    weights: np.ndarray
    present: np.ndarray
    order: int
    sums: np.ndarray
    moments: np.ndarray
    shape: Point
    """The window's. It holds all of the grid that the lines of `low` to `high` can reach."""
    low: Point
    high: Point


class Tables(NamedTuple):
    """Where the runs and kernels of all the sweeps of a chain are collected."""

    runs: np.ndarray
    amplitudes: np.ndarray
    spans: np.ndarray
    used: np.ndarray
    """The numbers of runs and kernels so far."""


@inlined
def _direction(code: int) -> Any:
    return (code << 48) >> 48, (code << 32) >> 48, (code << 16) >> 48, code >> 48


@inlined
def _span(weight: float, moments: np.ndarray, guess: int) -> int:
    """Return the h with m_h ≤ weight < m_(h+1)."""
    while moments[np.uintp(guess)] > weight:
        guess -= 1
    while moments[np.uintp(guess + 1)] <= weight:
        guess += 1
    return guess


@compiled(counts_references=False)
def farthest(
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


@compiled(inline="always")
def _line(field: np.ndarray, t: int, z: int, y: int) -> np.ndarray:
    nt, nz, ny, _ = field.shape
    return field[min(t, nt - 1), min(z, nz - 1), min(y, ny - 1)]


@inlined
def _room(point: Point, direction: Point, shape: Point, sign: int, most: int) -> int:
    """Return how many steps from `point` stay in the window, up to `most`."""
    for axis in range(4):
        step = sign * direction[axis]
        free = shape[axis] - 1 - point[axis] if step > 0 else point[axis]
        if most * abs(step) > free:
            most = free // abs(step)
    return most


@compiled(counts_references=False)
def _mass(
    lines: Any, point: Point, direction: Point, span: int, inner: float, outer: float
) -> float:
    """Return the part of a kernel that falls on points with data."""
    total = 0.0
    for i in range(
        -_room(point, direction, lines.shape, -1, span),
        _room(point, direction, lines.shape, 1, span) + 1,
    ):
        t, z, y, x = point
        row = _line(lines.present, t + i * direction[0], z + i * direction[1], y + i * direction[2])
        if row[min(x + i * direction[3], len(row) - 1)]:
            narrow, wide = inner, outer
            for _ in range(lines.order):
                narrow *= span * span - i * i
                wide *= (span + 1) * (span + 1) - i * i
            total += narrow + wide
    return total


@inlined
def _append(tables: Any, run: Any, width: int, first_of_step: int) -> None:
    """Add a run whose kernel was just written, merging it with the last run where it can."""
    runs, count, kernel = tables.runs, tables.used[0], run[KERNEL]
    repeats = kernel > 0
    for lane in range(2 * width if repeats else 0):
        at = 2 * kernel * width + lane
        if tables.amplitudes[at] != tables.amplitudes[at - 2 * width] or (
            lane < width
            and tables.spans[kernel * width + lane] != tables.spans[(kernel - 1) * width + lane]
        ):
            repeats = False
            break
    tables.used[1] += not repeats
    flags = run[FLAGS] + (0 if repeats else KERNEL_ADVANCES)
    if count > first_of_step:
        last = runs[count - 1]
        if (
            last[AT] + last[COUNT] * width == run[AT]
            and (last[ROW], last[STEP]) == (run[ROW], run[STEP])
            and (last[ROW_STEP], last[REACH]) == (run[ROW_STEP], run[REACH])
            and (last[FLAGS] == flags or (last[COUNT] == 1 and last[FLAGS] & ADDS == flags & ADDS))
            and (repeats or run[COUNT] == 1)
        ):
            last[COUNT] += run[COUNT]
            last[FLAGS] = flags
            return
    for column in range(8):
        runs[count, column] = run[column]
    runs[count, KERNEL] -= repeats
    tables.used[0] += 1


@compiled(counts_references=False)
def _tabulate_row(
    lines: Any, place: Point, stop: int, strides: Any, tables: Any, first_of_step: int
) -> None:
    t, z, y, start = place
    codes, weights = _line(lines.codes, t, z, y), _line(lines.weights, t, z, y)
    present, moments, shape = _line(lines.present, t, z, y), lines.moments, lines.shape
    width, masked, span = lanes(tables.amplitudes), lines.present.size > 1, 1
    uniform = len(weights) == 1 and len(present) == 1
    while start < stop:
        low, high = max(start, lines.low[3]), min(start + width, lines.high[3])
        waiting, flags, count = (1 << (high - low)) - 1, 0, 1
        while waiting:
            # The first lane that has a line sets the run's direction; lanes without join in.
            code = 0
            for x in range(low, high):
                if waiting >> (x - low) & 1 and weights[min(x, len(weights) - 1)] > 0:
                    code = codes[min(x, len(codes) - 1)]
                    break
            direction, kernel, widest = _direction(code), tables.used[1], 0
            inners = tables.amplitudes[2 * kernel * width :]
            outers, spans = inners[width:], tables.spans[kernel * width :]
            for lane in range(width):
                inners[lane], outers[lane], spans[lane] = 0, 0, 1
            taken = 0
            for x in range(low, high):
                weight, lane = weights[min(x, len(weights) - 1)], np.uintp(x - start)
                if not waiting >> (x - low) & 1 or (
                    weight > 0 and codes[min(x, len(codes) - 1)] != code
                ):
                    continue
                waiting -= 1 << (x - low)
                if not present[min(x, len(present) - 1)]:
                    continue
                span = _span(weight, moments, span)
                h = np.uintp(span)
                blend = (weight - moments[h]) / (moments[span + 1] - moments[h])
                inners[lane], outers[lane] = (
                    (1 - blend) / lines.sums[h],
                    blend / lines.sums[span + 1],
                )
                spans[lane] = span
                widest = max(widest, span if weight > 0 else 0)
                taken |= 1 << (x - low)
            reach, whole = 0, not masked
            for sign in (-1, 1):
                rooms = (
                    _room((t, z, y, low), direction, shape, sign, widest),
                    _room((t, z, y, high - 1), direction, shape, sign, widest),
                )
                reach, whole = max(reach, max(rooms)), whole and min(rooms) == widest
            for x in range(low, high if not whole and widest else low):
                if taken >> (x - low) & 1:
                    lane = np.uintp(x - start)
                    mass = _mass(
                        lines, (t, z, y, x), direction, spans[lane], inners[lane], outers[lane]
                    )
                    inners[lane] /= mass
                    outers[lane] /= mass
            margin = widest * abs(direction[3])
            if uniform and high - low == width and start >= margin:
                # Every vector up to the far edge has this kernel.
                count = max((min(stop, lines.high[3], shape[3] - margin) - start) // width, 1)
            at = t * strides[1] + z * strides[2] + start
            along = direction[0] * strides[1] + direction[1] * strides[2] + direction[3]
            along *= reach > 0
            run = (y, at, along, direction[2], reach, count, kernel, flags)
            _append(tables, run, width, first_of_step)
            flags = ADDS
        start += count * width


@compiled(counts_references=False)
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
