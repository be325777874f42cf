"""Compiled loops of the stretched line filter.

A line is a run of points that share a direction. In the stretched coordinate every kernel has
half-span 1, and a cell whose kernel spans h cells a side has width 1/h. Positions are whole
multiples of 1/UNIT that wrap round, so their differences are exact wherever a line begins.
"""

from math import comb

import numpy as np

from hpccov.compiling.jit import compile_loop

UNIT = 2**50
"""Also the half-width of a cell that holds its whole kernel, and so is not smoothed."""
MOST_ORDER = 6
"""Beyond this, running sums of high powers lose more than three digits."""

_DEGREES = range(2 * MOST_ORDER + 2)
_BINOMIAL = np.array([[comb(q, k) for k in _DEGREES] for q in _DEGREES], np.float64)


@compile_loop()
def trace_lines(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat indices of the points of each line in turn, and where each line starts.

    `offsets` is each point's step along its line; 0 if it is on none, and -1 if it has no data.
    A line ends with the next point that has data, which takes whatever mass reaches it. Such
    an end is listed as ~index.
    """
    size = len(offsets)
    lines = members = 0
    for i in range(size):
        if offsets[i] > 0:
            members += 1
            lines += i < offsets[i] or offsets[i - offsets[i]] != offsets[i]
    points, starts = np.empty(members + 2 * lines, np.int64), np.zeros(lines + 1, np.int64)
    line = count = 0
    for i in range(size):
        step = offsets[i]
        if step <= 0 or (i >= step and offsets[i - step] == step):
            continue
        if i >= step and offsets[i - step] >= 0:
            points[count] = ~(i - step)
            count += 1
        at = i
        while at < size and offsets[at] == step:
            points[count] = at
            count, at = count + 1, at + step
        if at < size and offsets[at] >= 0:
            points[count] = ~at
            count += 1
        line += 1
        starts[line] = count
    return points[:count], starts


@compile_loop()
def sweep(
    source: np.ndarray,
    result: np.ndarray,
    points: np.ndarray,
    halves: np.ndarray,
    starts: np.ndarray,
    cumulative: tuple[float, ...],
    spread: bool,
) -> None:
    """Filter `source` along the lines into `result`, which starts as a copy of it.

    Point i has the weight P(b₊ - sᵢ) - P(b₋ - sᵢ) on the cell from b₋ to b₊, where P is the
    kernel's integral from its centre: the polynomial `cumulative` within 1, and ±1/2 beyond.
    """
    longest = 0
    for line in range(len(starts) - 1):
        longest = max(longest, starts[line + 1] - starts[line])
    centres, borders = np.empty((2, longest + 1), np.uint64)
    lows, highs = np.empty((2, longest + 1), np.int64)
    values, sums, framed = np.empty((3, longest + 2))
    moments = np.empty((longest + 2) * len(cumulative))
    for field in range(len(source)):
        x, out = source[field], result[field]
        if spread:
            for point in points:
                if point >= 0:
                    out[point] = 0.0
        for line in range(len(starts) - 1):
            n = starts[line + 1] - starts[line]
            at, half = points[starts[line] :], halves[starts[line] :]
            borders[0], framed[0], framed[n + 1] = 0, 0.0, 0.0
            for j in range(n):
                centres[j] = borders[j] + half[j]
                borders[j + 1] = centres[j] + half[j]
                framed[j + 1] = x[at[j]] if at[j] >= 0 else 0.0 if spread else x[~at[j]]
            if spread:
                found = sums, lows, highs
                _window_sums(centres[:n], framed[1:], borders[: n + 1], cumulative, moments, *found)
                for j in range(n):
                    passed = 0.0
                    for i in range(lows[j], lows[j + 1]):
                        passed += framed[i + 1]
                    for i in range(highs[j], highs[j + 1]):
                        passed += framed[i + 1]
                    out[max(at[j], ~at[j])] += sums[j] - sums[j + 1] + passed / 2
            else:
                # Summed by parts, so that a constant is kept exactly.
                for j in range(n + 1):
                    values[j] = framed[j] - framed[j + 1]
                found = sums, lows, highs
                _window_sums(borders[: n + 1], values, centres[:n], cumulative, moments, *found)
                for j in range(n):
                    if at[j] >= 0:
                        out[at[j]] = sums[j] + (framed[lows[j]] + framed[highs[j]]) / 2


@compile_loop(counts_references=False, fastmath={"contract"})
def _window_sums(
    sources: np.ndarray,
    values: np.ndarray,
    targets: np.ndarray,
    polynomial: tuple[float, ...],
    moments: np.ndarray,
    sums: np.ndarray,
    lows: np.ndarray,
    highs: np.ndarray,
) -> None:
    """Write Σ value · P(source - target) over the sources `lows` to `highs` within 1 of a target.

    Running sums of the sources' moments make the cost the same for any number in a window.
    They start afresh about a new origin when a target is `stay` past the last, which bounds
    their rounding.
    """
    terms, count = len(polynomial), len(sources)
    stay = UNIT if terms <= 6 else UNIT // 3
    low = high = first = 0
    origin = targets[0]
    for j in range(len(targets)):
        while low < count and np.int64(sources[low] - targets[j]) <= -UNIT:
            low += 1
        if j == 0 or np.int64(targets[j] - origin) > stay:
            origin, first, high = targets[j] + np.uint64(stay), low, low
            for k in range(terms):
                moments[k] = 0.0
        while high < count and np.int64(sources[high] - targets[j]) < UNIT:
            u, term = np.int64(sources[high] - origin) / UNIT, values[high]
            row = np.uint64((high - first) * terms)
            for k in range(terms):
                moments[row + np.uint64(terms + k)] = moments[row + np.uint64(k)] + term
                term *= u
            high += 1
        lows[j], highs[j] = low, high
        top, bottom = np.uint64((high - first) * terms), np.uint64((low - first) * terms)
        t, total = np.int64(origin - targets[j]) / UNIT, 0.0
        for k in range(terms):
            # The k-th Taylor coefficient of the odd polynomial P at t.
            taylor = 0.0
            for q in range(terms - 1, k - 1, -2):
                taylor = taylor * (t * t) + polynomial[q] * _BINOMIAL[q, k]
            taylor *= 1.0 if k % 2 else t
            total += taylor * (moments[top + np.uint64(k)] - moments[bottom + np.uint64(k)])
        sums[j] = total
