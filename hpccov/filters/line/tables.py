"""From a field of line directions and weights to the runs and kernels of one sweep.

Kernels are drafted for a cache line of points, so the loops may take that many at once.
"""

from typing import Any, NamedTuple

import numpy as np

from hpccov.compiling.jit import compile_loop, inline_loop
from hpccov.compiling.simd import VECTORS_A_LINE, opaque
from hpccov.filters.line.lines import (
    Index4,
    cut_gain,
    find_span,
    index_in,
    taps_within,
    unpack_code,
)
from hpccov.filters.line.records import ADDS, CUT


class Tables(NamedTuple):
    """Where the runs and kernels of all the sweeps of a chain are collected."""

    runs: np.ndarray
    doubles: np.ndarray
    singles: np.ndarray
    """The kernels go to the one of these two that is not empty."""
    drafts: np.ndarray
    """Four cache lines: the spans and gains of the next kernel, and of the last."""
    used: np.ndarray
    """The numbers of runs and of vectors of kernels so far, and of idle taps in the last run."""
    lines_per_t: int
    slack: int
    """How many idle taps a run may take on, to go on where the reach changes."""


@inline_loop
def _draft(lines: Any, first: Index4, waiting: int, drafts: np.ndarray) -> Any:
    """Draft the next kernel, for those of a vector's `waiting` lanes that share a direction.

    Return the direction's code, the reach, whether it is cut, and the lanes that still wait.
    """
    width, (t, z, y, start), moments = len(drafts) // 4, first, lines.moments
    code, widest, h, lane = 0, 0, 1, 0
    while lane < width:
        point, span = (t, z, y, start + lane), 0.0
        if waiting >> lane & 1:
            at = index_in(lines.weights, point)
            weight = lines.weights[at]
            # The first lane that has a line sets the direction, and lanes without one join in.
            code = lines.codes[at] if weight > 0 and not code else code
            if weight <= 0 or code == lines.codes[at]:
                waiting ^= 1 << lane
                if lines.present[index_in(lines.present, point)]:
                    h = find_span(weight, moments, h)
                    least, most = moments[np.uintp(h)], moments[np.uintp(h + 1)]
                    span = h + (weight - least) / (most - least)
                    widest = max(widest, h * (weight > 0))
        drafts[np.uintp(lane)], drafts[np.uintp(width + lane)] = span, 1.0
        lane = opaque(lane + 1)

    direction, reach, cut, lane = unpack_code(code), 0, False, 0
    clear = lines.present.size == 1
    for axis in range(4):
        far = widest * abs(direction[axis])
        last = first[axis] + (width - 1) * (axis == 3)
        clear &= far <= first[axis] and last + far < lines.shape[axis]
    if clear or widest == 0:
        return code, widest, False, waiting
    while lane < width:
        point, span = (t, z, y, start + lane), drafts[np.uintp(lane)]
        if span > 1:
            # A span that was rounded up to a whole number has nothing in its last tap.
            taps = taps_within(point, direction, lines.shape, min(int(span), widest))
            gain = drafts[np.uintp(width + lane)] = cut_gain(lines, point, direction, taps, span)
            reach, cut = max(reach, -taps[0], taps[1]), cut or gain != 1
        lane = opaque(lane + 1)
    return code, reach, cut, waiting


@inline_loop
def _keep_draft(tables: Any, vectors: int) -> bool:
    """Add the draft as kernels of so many vectors, unless all of them and the last are alike."""
    drafts, width = tables.drafts, len(tables.drafts) // 4
    lanes, n = width // VECTORS_A_LINE, 0
    while n < 2 * width and (
        drafts[np.uintp(n)] == drafts[np.uintp(n + 2 * width)]
        and drafts[np.uintp(n)] == drafts[np.uintp(n & ~(width - lanes))]
    ):
        n = opaque(n + 1)
    if n == 2 * width:
        return False
    at, n = tables.used[1] * lanes, 0
    while n < 2 * width:
        value = drafts[np.uintp(n + 2 * width)] = drafts[np.uintp(n)]
        # Each vector of spans is followed by its gains, if they count.
        place = at + (n & width - lanes) * vectors + (n & lanes - 1) + lanes * (n >= width)
        if n < vectors * width:
            if len(tables.doubles):
                tables.doubles[np.uintp(place)] = value
            else:
                tables.singles[np.uintp(place)] = value
        n = opaque(n + 1)
    tables.used[1] += vectors * VECTORS_A_LINE
    return True


@inline_loop
def _append(tables: Any, place: Any, line: Any, flags: int, count: int, joins: bool) -> None:
    """Add the draft for `count` cache lines: to the last run, if it `joins` and is alike."""
    (t, z, row, x), (code, reach), vectors = place, line, 2 if flags & CUT else 1
    stride = vectors if _keep_draft(tables, vectors) else 0
    step, count = unpack_code(code if reach else 0), count * VECTORS_A_LINE
    line_step = step[0] * tables.lines_per_t + step[1]
    run = tables.runs[np.uintp(max(tables.used[0] - 1, 0))]
    idle = max((run.reach - reach) * count, (reach - run.reach) * run.count) + tables.used[2]
    if (
        joins
        and run.x + run.count * (len(tables.drafts) // (4 * VECTORS_A_LINE)) == x
        and (run.line_step, run.row_step, run.x_step) == (line_step, step[2], step[3])
        and run.flags == flags
        and idle <= tables.slack
        and (run.stride == stride or run.count == VECTORS_A_LINE)
        and (stride == 0 or count == VECTORS_A_LINE)
    ):
        run.count, run.stride, run.reach = run.count + count, stride, max(run.reach, reach)
        tables.used[2] = idle
        return
    run = tables.runs[np.uintp(tables.used[0])]
    run.line, run.row, run.x, run.count = t * tables.lines_per_t + z, row, x, count
    run.line_step, run.row_step, run.x_step, run.reach = line_step, step[2], step[3], reach
    run.stride, run.flags = stride * (count == VECTORS_A_LINE), flags
    run.kernel = tables.used[1] - vectors * VECTORS_A_LINE
    tables.used[0], tables.used[2] = tables.used[0] + 1, 0


@compile_loop(counts_references=False)
def tabulate(
    lines: Any, lag: int, block: int, strip: int, tables: Any, first_run: np.ndarray
) -> bool:
    """Add a sweep's runs, step by step, in strips of so many points. False if they do not fit."""
    width, low, high = len(tables.drafts) // 4, lines.low, lines.high
    room = min(len(tables.runs), max(len(tables.doubles), len(tables.singles)) // (2 * width))
    uniform = max(lines.weights.shape[3], lines.present.shape[3], lines.wanted.shape[3]) == 1
    depth = high[1] - low[1]
    for step in range(len(first_run) - 1):
        first_run[step], top = tables.used[0], step * block - lag
        for left in range(low[3] & -width, high[3], strip):
            right = min(left + strip, high[3])
            for plane in range((high[0] - low[0]) * depth):
                t, z = low[0] + plane // depth, low[1] + plane % depth
                for y in range(max(top, low[2]), min(top + block, high[2])):
                    # Each point of the strip may add a run, and the loops read one kernel more.
                    taken = max(tables.used[0], tables.used[1] // (2 * VECTORS_A_LINE) + 1)
                    if taken + strip + 1 > room:
                        return False
                    x, earlier = left, tables.used[0]
                    while x < right:
                        lane, stop = max(low[3] - x, 0), min(high[3] - x, width)
                        waiting, flags, count = (1 << stop) - (1 << lane), 0, 1
                        whole = stop - lane == width
                        while lane < stop and lines.wanted.size > 1:
                            wanted = lines.wanted[index_in(lines.wanted, (t, z, y, x + lane))]
                            waiting, lane = waiting - ((not wanted) << lane), opaque(lane + 1)
                        while waiting:
                            code, reach, cut, waiting = _draft(
                                lines, (t, z, y, x), waiting, tables.drafts
                            )
                            if uniform and whole:
                                # Clear of the edges, every vector of the row has this kernel.
                                margin = int(tables.drafts[0]) * abs(unpack_code(code)[3])
                                end = min(right, lines.shape[3] - margin)
                                count = max((end - x) // width, 1) if x >= margin else 1
                            place, joins = (t, z, y - top, x), tables.used[0] > earlier
                            _append(tables, place, (code, reach), flags + CUT * cut, count, joins)
                            flags = ADDS
                        x += count * width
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
                weight = lines.weights[index_in(lines.weights, point)]
                if weight > 0 and lines.wanted[t, z, y, x]:
                    span = find_span(weight, lines.moments, span)
                    step = unpack_code(lines.codes[index_in(lines.weights, point)])
                    i, stop = taps_within(point, step, lines.shape, span)
                    while i <= stop:
                        there = t + i * step[0], z + i * step[1], y + i * step[2], x + i * step[3]
                        marks[index_in(marks, there)], i = True, opaque(i + 1)


@inline_loop
def _depths(lines: Any, reach: Index4, axis: int) -> tuple[int, int]:
    start, stop = lines.tile[axis]
    first = min(start + reach[axis], stop) if start else 0
    return first, stop - reach[axis] * (stop < lines.shape[axis])
