"""The lines of one sweep, and the kernel that each point has on its own."""

from typing import Any, NamedTuple

import numpy as np

from hpccov.compiling.jit import compile_loop, inline_loop
from hpccov.compiling.simd import opaque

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
    sums: np.ndarray
    """As `kernels.tables` gives them."""
    shape: Index4
    """The window's. It holds all of the grid that the lines of `low` to `high` can reach."""
    tile: Any
    """The (start, stop) of the rank's own block on each axis."""
    low: Index4
    high: Index4


@inline_loop
def unpack_code(code: int) -> Any:
    return (code << 48) >> 48, (code << 32) >> 48, (code << 16) >> 48, code >> 48


@inline_loop
def find_span(weight: float, moments: np.ndarray, guess: int) -> int:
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
            span = find_span(heaviest, moments, 1)
            for axis, step in enumerate(unpack_code(code)):
                reach[axis] = max(reach[axis], span * abs(step))


@inline_loop
def index_in(field: np.ndarray, point: Index4) -> Any:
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
def taps_within(point: Index4, direction: Index4, shape: Index4, most: int) -> tuple[int, int]:
    return -_room(point, direction, shape, -1, most), _room(point, direction, shape, 1, most)


@inline_loop
def cut_gain(lines: Any, point: Index4, direction: Index4, taps: Any, span: float) -> float:
    """Return 1 over the part of a kernel that falls on points with data, in a range of taps."""
    h, (i, stop), (t, z, y, x) = int(span), taps, point
    whole = i == -h and stop == h
    if whole and lines.present.size == 1:
        return 1.0
    inner = outer = 0.0
    while i <= stop:
        there = (
            t + i * direction[0],
            z + i * direction[1],
            y + i * direction[2],
            x + i * direction[3],
        )
        if lines.present.size == 1 or lines.present[index_in(lines.present, there)]:
            narrow, wide, n = 1.0, 1.0, 0
            while n < lines.order:
                narrow *= h * h - i * i
                wide *= (h + 1) * (h + 1) - i * i
                n = opaque(n + 1)
            inner, outer = inner + narrow, outer + wide
        else:
            whole = False
        i = opaque(i + 1)
    inner, outer = inner / lines.sums[np.uintp(h)], outer / lines.sums[np.uintp(h + 1)]
    return 1.0 if whole else 1 / ((h + 1 - span) * inner + (span - h) * outer)
