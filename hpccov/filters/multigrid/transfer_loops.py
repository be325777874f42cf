"""Compiled loops that resample and rescale stacks of planes."""

from typing import Any, NamedTuple

import numpy as np

from hpccov.compiling.interleaved import interleave, sum_pairs
from hpccov.compiling.jit import compile_loop, inline_loop
from hpccov.compiling.simd import copy, lanes, lanes_of, load, opaque, prefetch, store

IRREGULAR, SAME, DOUBLING, HALVING, SHIFTED = range(5)
UNSCALED, SCALE_SOURCE, SCALE_TARGET = range(3)

# A longer row would have left the cache again before it is read.
_FETCHED_ROW = 8192


class Band(NamedTuple):
    """A banded matrix: output i is the sum of `weights[i, k]` times input `first[i] + k`."""

    first: np.ndarray
    weights: np.ndarray
    pattern: int
    regular: tuple[int, int]
    """The outputs whose weights repeat in that pattern, which lets their loop use vectors."""
    lanes: np.ndarray
    """Those weights, as that loop takes them."""


def lanes_for(pattern: int, weights: np.ndarray) -> np.ndarray:
    """Return a band's `lanes`, from the rows of weights that repeat."""
    width, w = lanes_of(weights.dtype), weights.ravel()
    if pattern == HALVING:
        # For the pairs of inputs that start at 0, 2, 4 and 5.
        pairs = np.array([w[0:2], w[2:4], w[4:6], [0, w[6]]], w.dtype)
        return np.tile(pairs, width).ravel()
    # For the outer and then the inner sums, of an output on a node and of one between two.
    return np.repeat(np.array([w[0], w[4], w[1] / 2, w[5]], w.dtype), width)


class Factors(NamedTuple):
    """A field of factors: plane n of a stack takes `column[n] * planes[n]`, both cyclically."""

    column: np.ndarray
    planes: np.ndarray
    """Flat."""


@compile_loop(counts_references=False, inner=True)
def _combine_rows(
    source: np.ndarray,
    at: int,
    weights: np.ndarray,
    planes: np.ndarray,
    plane_at: int,
    row: np.ndarray,
) -> None:
    """Sum consecutive rows of `source`, each times its row of `planes` unless `plane_at` < 0."""
    size, width = len(row), lanes(row)
    if size >= 4 * width:
        _combine_vectors(
            source, at, weights, planes, plane_at, row, (0, width, 2 * width, 3 * width)
        )
    elif size >= width:
        _combine_vectors(source, at, weights, planes, plane_at, row, (0,))
    else:
        for x in range(size):
            value = 0.0
            for k in range(len(weights)):
                factor = planes[plane_at + k * size + x] if plane_at >= 0 else 1.0
                value += weights[k] * factor * source[at + k * size + x]
            row[x] = value


@inline_loop
def _combine_vectors(
    source: np.ndarray,
    at: int,
    weights: np.ndarray,
    planes: np.ndarray,
    plane_at: int,
    row: np.ndarray,
    group: tuple[int, ...],
) -> None:
    """`_combine_rows` by a `group` of vectors at a time. The last overlaps the one before."""
    size, step = len(row), len(group) * lanes(row)
    for start in range(0, size, step):
        x = min(start, size - step)
        if size <= _FETCHED_ROW:
            # The next row of the result needs up to two more, and memory is idle until then.
            for offset in group:
                prefetch(source, at + len(weights) * size + x + offset)
                prefetch(source, at + (len(weights) + 1) * size + x + offset)
        total = load(source, at + x, group) * weights[0]
        if plane_at < 0:
            for k in range(1, len(weights)):
                total = total + load(source, at + k * size + x, group) * weights[k]
        else:
            total = total * load(planes, plane_at + x, group)
            for k in range(1, len(weights)):
                value = load(source, at + k * size + x, group)
                total = total + value * load(planes, plane_at + k * size + x, group) * weights[k]
        store(row, x, group, total)


@compile_loop(counts_references=False, inner=True, fastmath={"contract"})
def _resample_row(band: Any, row: np.ndarray, out: np.ndarray) -> None:
    low, high = band.regular
    for side in (range(low), range(high, len(out))):
        for i in side:
            weights, near = band.weights[np.uintp(i)], row[band.first[np.uintp(i)] :]
            total = weights[0] * near[0]
            k = 1
            while k < len(weights):
                total, k = total + weights[np.uintp(k)] * near[np.uintp(k)], opaque(k + 1)
            out[np.uintp(i)] = total
    if low == high:
        return
    at, width = band.first[low], lanes(row)
    if band.pattern == SHIFTED:
        copy(out, low, row, at, high - low)
        return
    two, n = (0, width), 0
    a, b = load(band.lanes, 0, two), load(band.lanes, 2 * width, two)
    # The last turn overlaps the one before.
    if band.pattern == HALVING:
        c, d = load(band.lanes, 4 * width, two), load(band.lanes, 6 * width, two)
        while n < high - low:
            n = min(n, high - low - width)
            near = at + 2 * n
            total = a * load(row, near, two) + b * load(row, near + 2, two)
            total = total + c * load(row, near + 4, two) + d * load(row, near + 5, two)
            store(out, low + n, (0,), sum_pairs(total))
            n = opaque(n + width)
    else:
        while 2 * n < high - low:
            n = min(n, (high - low) // 2 - width)
            outer = load(row, at + n, (0, 0)) + load(row, at + n, (2, 3))
            inner = load(row, at + n, (1, 1)) + load(row, at + n, (1, 2))
            store(out, low + 2 * n, two, interleave(a * outer + b * inner))
            n = opaque(n + width)


@compile_loop(counts_references=False)
def resample(
    source: np.ndarray,
    source_shape: tuple[int, int],
    target: np.ndarray,
    target_shape: tuple[int, int],
    rows: tuple[int, int],
    down: Any,
    across: Any,
    factors: Any,
    scaling: int,
    adds: bool,
    scratch: np.ndarray,
) -> None:
    """Apply the bands `down` (y) and `across` (x) to flat stacks of planes, for target `rows`.

    The result is added to the target if `adds`, before any scaling of the target.
    """
    (height, width), (new_height, new_width) = source_shape, target_shape
    combined, resampled = scratch[:width], scratch[width : width + new_width]
    weights = scratch[width + new_width : width + new_width + down.weights.shape[1]]
    direct = across.pattern == SAME and not adds and scaling != SCALE_TARGET
    for row in range(rows[0], rows[1]):
        n, y = divmod(row, new_height)
        out = target[row * new_width : (row + 1) * new_width]
        at, factor = (n * height + down.first[y]) * width, factors.column[n % len(factors.column)]
        plane_at = at % len(factors.planes) if scaling == SCALE_SOURCE else -1
        for k in range(len(weights)):
            weights[k] = down.weights[y, k] * (factor if scaling == SCALE_SOURCE else 1)
        _combine_rows(source, at, weights, factors.planes, plane_at, out if direct else combined)
        if direct:
            continue
        if across.pattern == SAME:
            resampled = combined
        elif not adds and scaling != SCALE_TARGET:
            _resample_row(across, combined, out)
            continue
        else:
            _resample_row(across, combined, resampled)
        plane = factors.planes[row * new_width % len(factors.planes) :]
        if scaling != SCALE_TARGET:
            for x in range(new_width):
                out[x] += resampled[x]
        elif adds:
            for x in range(new_width):
                out[x] = (out[x] + resampled[x]) * plane[x] * factor
        else:
            _scale_row(resampled, plane, factor, out)


@inline_loop
def _scale_row(row: np.ndarray, plane: np.ndarray, factor: float, out: np.ndarray) -> None:
    """Write the product, and fetch the rows that follow."""
    size, width = len(out), lanes(out)
    for x in range(0, size - width + 1, width):
        prefetch(out, x + 2 * size)
        prefetch(plane, x + size)
        store(out, x, (0,), load(row, x, (0,)) * load(plane, x, (0,)) * factor)
    for x in range(size - size % width, size):
        out[x] = row[x] * plane[x] * factor


@compile_loop(counts_references=False)
def rescale(
    source: np.ndarray, target: np.ndarray, size: int, span: tuple[int, int], factors: Any
) -> None:
    """Multiply a `span` of a flat stack of planes of `size`. Zero times anything is zero."""
    at, stop = span
    while at < stop:
        count = min((at // size + 1) * size, stop) - at
        factor = factors.column[at // size % len(factors.column)]
        plane, values, out = factors.planes[at % len(factors.planes) :], source[at:], target[at:]
        if source.ctypes.data == target.ctypes.data:
            # Seeing two arrays overlap, the compiler would fall back on scalar code.
            for x in range(count):
                out[x] = out[x] * (plane[x] * factor) if plane[x] * factor else 0
        else:
            for x in range(count):
                out[x] = values[x] * (plane[x] * factor) if plane[x] * factor else 0
        at += count
