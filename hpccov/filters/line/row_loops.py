"""The compiled loops that follow the rows of C for a patch of neighbouring points, one to a lane.

A row is Cᵀ of an impulse. The patch's rows cover nearly the same few thousand points, so each of
those spreads a whole pack along its line with one set of coefficients. Only the points that have
been reached are visited.
"""

from typing import Any, NamedTuple

import numpy as np

from hpccov.compiling import simd
from hpccov.compiling.interleaved import consecutive
from hpccov.compiling.jit import compile_loop, inline_loop
from hpccov.compiling.simd import add_to, load, opaque, prefetch, store
from hpccov.filters.line.lines import Index4, cut_gain, find_span, taps_within, unpack_code

PATCH = 32

KERNEL = np.dtype(
    [
        ("step", np.int32),
        ("inner", np.float32),
        ("outer", np.float32),
        ("h", np.uint8),
        ("behind", np.uint8),
        ("ahead", np.uint8),
    ],
    align=True,
)
"""`inner` K_h / S_h + `outer` K_(h+1) / S_(h+1), with so many taps `behind` and `ahead`.

They lie `step` apart in the box.
"""

MOST_SPANS = 256

# A patch that misses its tolerance is followed again, with this share of the last cut-off.
_RETRY, _TRIES = 0.25, 4


class RowTables(NamedTuple):
    """What all patches share. The box holds all that a patch can reach, and moves with it."""

    kernels: np.ndarray
    """(sweep, point of the window), with the last sweep first."""
    unit_kernels: np.ndarray
    noise: np.ndarray
    loudest: float
    """The largest `noise` on any rank."""
    offsets: np.ndarray
    """By point of the box, how far it lies from the patch's corner in the window."""
    homes: np.ndarray
    """By lane, its own point of the box."""
    plane: int
    """The points in one level of the box."""
    across: int
    """How many first sweeps may leave a level. The others work on one level at a time."""


class RowWork(NamedTuple):
    """A thread's memory, which is all zeros between patches."""

    values: np.ndarray
    """A pack for each point of two boxes, and then of two planes."""
    marks: np.ndarray
    """A bit for each point of the box."""
    points: np.ndarray
    """Those that have been reached: of the box, and from the second half on, of a plane."""


@compile_loop(counts_references=False)
def describe_kernels(lines: Any, strides: Index4, reach: Index4, kernels: np.ndarray) -> None:
    """Write the kernel of each point of the window, for a box with these `strides`.

    `reach` is the sweep's, within which of an edge a kernel may be cut.
    """
    (nt, nz, ny, nx), moments, h = lines.shape, lines.moments, 1
    codes, weights = lines.codes, lines.weights
    for line in range(nt * nz * ny):
        t, z, y = line // (nz * ny), line // ny % nz, line % ny
        deep = min(min(t, nt - 1 - t) - reach[0], min(z, nz - 1 - z) - reach[1]) >= 0
        margin = reach[3] if deep and min(y, ny - 1 - y) >= reach[2] else nx
        for x in range(nx):
            at = np.uintp(t), np.uintp(z), np.uintp(y), np.uintp(x)
            kernel, weight = kernels[np.uintp(line * nx + x)], weights[at]
            if weight <= 0:
                kernel.inner, kernel.h = 1, 1
                continue
            point, way, h = (t, z, y, x), unpack_code(codes[at]), find_span(weight, moments, h)
            least, most = moments[np.uintp(h)], moments[np.uintp(h + 1)]
            blend, taps, gain = (weight - least) / (most - least), (-h, h), 1.0
            if not margin <= x < nx - margin:
                taps = taps_within(point, way, lines.shape, h)
                gain = cut_gain(lines, point, way, taps, h + blend)
            kernel.step = way[0] * strides[0] + way[1] * strides[1] + way[2] * strides[2] + way[3]
            kernel.inner, kernel.outer = (1 - blend) * gain, blend * gain
            kernel.h, kernel.behind, kernel.ahead = h, -taps[0], taps[1]


@inline_loop
def _mark_line(marks: np.ndarray, first: int, step: int, count: int) -> None:
    if step == 1 and count < 64:
        # Bits of one word, set one by one, would wait for each other.
        bits, word, shift = (1 << count) - 1, first >> 6, first & 63
        marks[np.uintp(word)] |= bits << shift
        marks[np.uintp(word + 1)] |= bits >> 1 >> 63 - shift
        return
    while count:
        marks[np.uintp(first >> 6)] |= 1 << (first & 63)
        first, count = first + step, opaque(count - 1)


@inline_loop
def _sweep(
    tables: Any, work: Any, sweep: int, corner: int, source: Any, target: Any, cut: Any
) -> int:
    """Spread the listed points along their lines, and list those that they reach. Return how many.

    `source` and `target` each give where the values and the list start, and what their indices
    lack to be those of the box. `cut` is the number listed, the cut-off and the pack's offsets.
    """
    (count, least, pack), values, points = cut, work.values, work.points
    kernels, table, offsets = tables.kernels[sweep], tables.unit_kernels, tables.offsets
    for n in range(source[1], source[1] + count):
        prefetch(kernels, corner + offsets[np.uintp(points[np.uintp(n)] + source[2])])
    low, high = len(offsets), 0
    for n in range(source[1], source[1] + count):
        point = np.intp(points[np.uintp(n)])
        own = load(values, (source[0] + point) * PATCH, pack)
        store(values, (source[0] + point) * PATCH, pack, simd.zeros_like(own))
        if not simd.exceeds(own, least):
            continue
        kernel = kernels[np.uintp(corner + offsets[np.uintp(point + source[2])])]
        step, behind, ahead = kernel.step, np.intp(kernel.behind), np.intp(kernel.ahead)
        inner, outer, h = kernel.inner, kernel.outer, np.uintp(kernel.h)
        narrow, wide = table[h], table[np.uintp(kernel.h + 1)]
        point += source[2] - target[2]
        # A direction's first step is positive, so its step in the box is too.
        low, high = min(low, point - behind * step), max(high, point + ahead * step)
        _mark_line(work.marks, point - behind * step, step, behind + ahead + 1)
        i, up = 0, (target[0] + point) * PATCH
        add_to(values, down := up, pack, (inner * narrow[0] + outer * wide[0]) * own)
        while i < max(behind, ahead):
            i, up, down = opaque(i + 1), up + step * PATCH, down - step * PATCH
            part = (inner * narrow[np.uintp(i)] + outer * wide[np.uintp(i)]) * own
            if i <= ahead:
                add_to(values, up, pack, part)
            if i <= behind:
                add_to(values, down, pack, part)
    n = target[1]
    for word in range(low >> 6, (high >> 6) + 1):
        bits, work.marks[np.uintp(word)] = work.marks[np.uintp(word)], 0
        while bits:
            points[np.uintp(n)] = 64 * word + simd.lowest_bit(bits)
            n, bits = n + 1, bits & bits - 1
    return n - target[1]


@inline_loop
def _follow(tables: Any, work: Any, corner: int, live: int, cutoff: float, pack: Any) -> Any:
    """Return, for the rows c of the `live` lanes, Σ w c², Σ c and the largest w c.

    Before each sweep, values under `cutoff` over the number of points are dropped.
    """
    values, points, box, plane = work.values, work.points, len(tables.offsets), tables.plane
    squares = mass = peak = simd.zeros_like(load(values, 0, pack))
    listed = 0
    for lane in range(PATCH):
        if live >> lane & 1:
            home = points[np.uintp(listed)] = tables.homes[lane]
            values[np.uintp(home * PATCH + lane)], listed = 1, opaque(listed + 1)
    # Were these literals, `_sweep` would be compiled for them too.
    sweep = done = shift = opaque(0)
    source, count, levels = (done, done, shift), listed, 1
    # One loop takes the sweeps across levels, and then the others again for each level.
    while done < listed:
        if sweep == tables.across:
            shift, count = points[np.uintp(done)] // plane * plane, 0
            levels = (points[np.uintp(listed - 1)] // plane - points[0] // plane) + 1
            while done + count < listed and points[np.uintp(done + count)] < shift + plane:
                count = opaque(count + 1)
            source, taken = (sweep % 2 * box, done, opaque(0)), count
        if sweep < len(tables.kernels):
            within = sweep >= tables.across
            start = 2 * box + sweep % 2 * plane if within else (sweep + 1) % 2 * box
            target = start, within * box, shift
            least = np.float32(cutoff / max(count * levels, 1))
            count = _sweep(tables, work, sweep, corner, source, target, (count, least, pack))
            source, sweep, listed = target, sweep + 1, listed if within else count
            continue
        for n in range(source[1], source[1] + count):
            point = points[np.uintp(n)]
            own = load(values, (source[0] + point) * PATCH, pack)
            store(values, (source[0] + point) * PATCH, pack, simd.zeros_like(own))
            there = corner + tables.offsets[np.uintp(point + source[2])]
            weighted = tables.noise[np.uintp(there)] * own
            squares, mass, peak = squares + weighted * own, mass + own, max(peak, weighted)
        done, sweep = done + taken, tables.across
    return squares, mass, peak


@compile_loop(counts_references=False)
def sum_rows(
    tables: Any, work: Any, patches: np.ndarray, aim: Any, out: np.ndarray, vectors: Any
) -> None:
    """Write Σ w c² for `patches`: rows of a corner in the window, and the bits of the live lanes.

    `aim` is the first cut-off, the tolerance, and what counts as a small sum. `vectors` is a tuple
    as long as a pack.
    """
    (first, tolerance, floor), pack = aim, consecutive(out, vectors)
    for n in range(len(patches)):
        corner, live, cutoff, tries = patches[n, 0], patches[n, 1], first, 1
        for lane in range(PATCH):
            out[np.uintp(n * PATCH + lane)] = live >> lane & 1
        whole = load(out, n * PATCH, pack)
        while True:
            squares, mass, peak = _follow(tables, work, corner, live, cutoff, pack)
            # A row sums to 1, so it lacks some d ≥ 0 with Σ d = lost, and Σ w (2c + d) d is missed.
            lost = whole - mass
            bound = lost * (peak * 2 + lost * tables.loudest)
            if cutoff == 0 or not simd.exceeds(bound, (squares + floor) * tolerance):
                break
            tries = opaque(tries + 1)
            cutoff = cutoff * _RETRY if tries < _TRIES else 0.0
        store(out, n * PATCH, pack, squares)
