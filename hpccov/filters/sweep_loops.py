"""The compiled dibeta sweeps, pipelined so that a field crosses the cache once for all of them.

Rows (fixed y; all t, z and x) stream through a chain of ring buffers, with one sweep between each
two. A step moves a block of rows through the whole chain, each sweep lagging the one before by
its reach in y. The transpose is the same program run backwards.

Vector lanes run along x. Several fields move together and share the kernel's coefficients.
"""

from typing import Any, NamedTuple

import numpy as np

from hpccov.filters.simd import (
    clear,
    copy,
    lanes,
    load,
    load_integers,
    opaque,
    power,
    slid_down,
    slid_up,
    store,
    zeros_like,
)
from hpccov.jit import compiled, inlined

# A run is `COUNT` consecutive vectors of one row whose lines have the same direction. Where lanes
# differ in direction, each direction has a run, and the later ones add to the first.
ROW, AT, STEP, ROW_STEP, REACH, COUNT, KERNEL, FLAGS = range(8)
ADDS, KERNEL_ADVANCES = 1, 2

# A piece is a box of the window, and where its values lie outside the rings.
IS_FOREIGN, OFFSET, START, EXTENT = 0, 1, 2, 6


class Program(NamedTuple):
    """All that the loops need to know of a chain of sweeps."""

    order: int
    runs: np.ndarray
    """(run, 8), by sweep and then by step."""
    first_run: np.ndarray
    """(sweep, step + 1)."""
    amplitudes: np.ndarray
    """For each kernel, a vector of the factors of K_h and one of those of K_(h+1)."""
    spans: np.ndarray
    """For each kernel, a vector of h."""
    squares: np.ndarray
    """0, 1, 4, 9, ..."""
    rows: np.ndarray
    """(ring, row + `row_margin`): where each row of the window lies. Rows outside it are zero."""
    row_margin: int
    lags: np.ndarray
    """By ring, how many rows it is behind the first."""
    block: int
    """Rows a step."""
    strides: tuple[int, int, int]
    """Within the rings: of a row, of t and of z."""
    ring_size: int
    """The size of all the rings of one field."""
    pieces: np.ndarray
    """(piece, 10): the rank's own block first."""


@inlined
def _kernel(program: Any, number: int) -> Any:
    """Return the two amplitudes, h² and (h + 1)²."""
    width = lanes(program.amplitudes)
    inner = load(program.amplitudes, 2 * number * width, (0,))
    outer = load(program.amplitudes, (2 * number + 1) * width, (0,))
    span = load_integers(program.spans, number * width, inner)
    return inner, outer, span * span, (span + 1) * (span + 1)


@inlined
def _coefficient(kernel: Any, square: Any, order: int) -> Any:
    """Return the kernel's value at the distance whose `square` is given."""
    inner, outer, inner_square, outer_square = kernel
    narrow, wide = max(inner_square - square, 0), max(outer_square - square, 0)
    return inner * power(narrow, order) + outer * power(wide, order)


@inlined
def _gather(program: Any, run: Any, sweep: int, rings: np.ndarray, fields: Any, order: int) -> None:
    """Give each point the mean along its line, weighted by its own kernel."""
    row, at, along, across, reach, count, number, flags = run
    sources, squares = program.rows[sweep], program.squares
    here, there = sources[np.uintp(row)], program.rows[sweep + 1, np.uintp(row)]
    stop = at + count * lanes(rings)
    while at < stop:
        kernel = _kernel(program, number)
        total = _coefficient(kernel, 0, order) * load(rings, here + at, fields)
        i = 0
        while i < reach:
            i = opaque(i + 1)
            ahead = load(rings, sources[np.uintp(row + i * across)] + at + i * along, fields)
            behind = load(rings, sources[np.uintp(row - i * across)] + at - i * along, fields)
            total = total + _coefficient(kernel, squares[np.uintp(i)], order) * (ahead + behind)
        if flags & ADDS:
            total = total + load(rings, there + at, fields)
        store(rings, there + at, fields, total)
        at, number = opaque(at + lanes(rings)), number + (flags >> 1)


@inlined
def _add(rings: np.ndarray, at: int, fields: Any, values: Any) -> None:
    store(rings, at, fields, load(rings, at, fields) + values)


@inlined
def _spread(program: Any, run: Any, sweep: int, rings: np.ndarray, fields: Any, order: int) -> None:
    """The transpose of `_gather`: share each value out along its line."""
    row, at, along, across, reach, count, number, flags = run
    targets, squares = program.rows[sweep], program.squares
    here, there = targets[np.uintp(row)], program.rows[sweep + 1, np.uintp(row)]
    stop = at + count * lanes(rings)
    while at < stop:
        kernel, values = _kernel(program, number), load(rings, there + at, fields)
        _add(rings, here + at, fields, _coefficient(kernel, 0, order) * values)
        i = 0
        while i < reach:
            i = opaque(i + 1)
            part = _coefficient(kernel, squares[np.uintp(i)], order) * values
            _add(rings, targets[np.uintp(row + i * across)] + at + i * along, fields, part)
            _add(rings, targets[np.uintp(row - i * across)] + at - i * along, fields, part)
        at, number = opaque(at + lanes(rings)), number + (flags >> 1)


@inlined
def _spread_along_x(
    program: Any, run: Any, sweep: int, rings: np.ndarray, fields: Any, order: int
) -> None:
    """`_spread` for lines along x, whose stores would overlap and wait for each other.

    The taps are summed in registers instead, from the farthest in, sliding one lane a tap.
    """
    row, at, _, _, reach, count, number, flags = run
    width, squares = lanes(rings), program.squares
    here, there = program.rows[sweep, np.uintp(row)], program.rows[sweep + 1, np.uintp(row)]
    stop = at + count * lanes(rings)
    while at < stop:
        kernel, values = _kernel(program, number), load(rings, there + at, fields)
        _add(rings, here + at, fields, _coefficient(kernel, 0, order) * values)
        for base in range(0, reach, width):
            far_left = left = right = far_right = zeros_like(values)
            i = min(base + width, reach)
            while i > base:
                coefficient = _coefficient(kernel, squares[np.uintp(i)], order)
                far_left, left = slid_down(far_left, left + coefficient * values)
                right, far_right = slid_up(right + coefficient * values, far_right)
                i = opaque(i - 1)
            _add(rings, here + at - base - width, fields, far_left)
            _add(rings, here + at - base, fields, left)
            _add(rings, here + at + base, fields, right)
            _add(rings, here + at + base + width, fields, far_right)
        at, number = opaque(at + width), number + (flags >> 1)


@inlined
def _runs(
    program: Any,
    transposed: bool,
    sweep: int,
    step: int,
    rings: np.ndarray,
    fields: Any,
    order: int,
) -> None:
    for n in range(program.first_run[sweep, step], program.first_run[sweep, step + 1]):
        entry = program.runs[np.uintp(n)]
        place = np.intp(entry[ROW]) + program.row_margin, np.intp(entry[AT])
        line = np.intp(entry[STEP]), np.intp(entry[ROW_STEP]), np.intp(entry[REACH])
        run = (*place, *line, np.intp(entry[COUNT]), np.intp(entry[KERNEL]), np.intp(entry[FLAGS]))
        if not transposed:
            _gather(program, run, sweep, rings, fields, order)
        elif line[0] == 1 and line[1] == 0:
            _spread_along_x(program, run, sweep, rings, fields, order)
        else:
            _spread(program, run, sweep, rings, fields, order)


@compiled(counts_references=False)
def _sweep(
    program: Any, transposed: bool, sweep: int, step: int, rings: np.ndarray, count: int
) -> None:
    """Do one step of one sweep, for `count` fields."""
    size, order = program.ring_size, program.order
    # Each call is compiled anew, so the usual order gets loops without a general power.
    if count == 4 and order == 2:
        _runs(program, transposed, sweep, step, rings, (0, size, 2 * size, 3 * size), np.intp(2))
    elif count == 4:
        _runs(program, transposed, sweep, step, rings, (0, size, 2 * size, 3 * size), order)
    elif order == 2:
        _runs(program, transposed, sweep, step, rings, (0,), np.intp(2))
    else:
        _runs(program, transposed, sweep, step, rings, (0,), order)


@compiled(counts_references=False)
def _move_rows(
    program: Any,
    ring: int,
    low: int,
    high: int,
    rings: np.ndarray,
    fields: tuple[int, int, int],
    block: np.ndarray,
    foreign: np.ndarray,
    inward: bool,
) -> None:
    """Copy window rows between a ring and the arrays outside. Only ring 0 has foreign pieces."""
    first, count, batch = fields
    _, t_stride, z_stride = program.strides
    for piece in program.pieces[: 1 if ring else len(program.pieces)]:
        array = foreign if piece[IS_FOREIGN] else block
        nt, nz, ny, nx = piece[EXTENT], piece[EXTENT + 1], piece[EXTENT + 2], piece[EXTENT + 3]
        corner = piece[START] * t_stride + piece[START + 1] * z_stride + piece[START + 3]
        top = piece[START + 2]
        for field in range(count):
            for t in range(nt):
                for z in range(nz):
                    plane = piece[OFFSET] * batch + (((first + field) * nt + t) * nz + z) * ny * nx
                    within = field * program.ring_size + corner + t * t_stride + z * z_stride
                    for y in range(max(low, top), min(high, top + ny)):
                        inside = program.rows[ring, y + program.row_margin] + within
                        if inward:
                            copy(rings, inside, array, plane + (y - top) * nx, nx)
                        else:
                            copy(array, plane + (y - top) * nx, rings, inside, nx)


@compiled(counts_references=False)
def _forward(
    program: Any,
    source: np.ndarray,
    foreign: np.ndarray,
    target: np.ndarray,
    fields: tuple[int, int, int],
    low: int,
    high: int,
    rings: np.ndarray,
) -> None:
    lags, block = program.lags, program.block
    last, reach = len(lags) - 1, lags[-1]
    steps = program.first_run.shape[1] - 1
    for step in range(max(low - reach, 0) // block, min((high + reach) // block + 1, steps)):
        top = step * block
        _move_rows(program, 0, top, top + block, rings, fields, source, foreign, True)
        for sweep in range(last):
            # The band needs this sweep's rows as far out as the later sweeps reach.
            if top + block - lags[sweep + 1] <= low - (reach - lags[sweep + 1]):
                continue
            _sweep(program, False, sweep, step, rings, fields[1])
        done = max(top - reach, low), min(top + block - reach, high)
        _move_rows(program, last, done[0], done[1], rings, fields, target, foreign, False)


@compiled(counts_references=False)
def _backward(
    program: Any,
    source: np.ndarray,
    foreign: np.ndarray,
    target: np.ndarray,
    fields: tuple[int, int, int],
    low: int,
    high: int,
    rings: np.ndarray,
) -> None:
    lags, block = program.lags, program.block
    last, reach = len(lags) - 1, lags[-1]
    steps = program.first_run.shape[1] - 1
    for step in range((high + 2 * reach) // block, low // block - 1, -1):
        top = step * block
        _move_rows(
            program, last, top - reach, top + block - reach, rings, fields, source, foreign, True
        )
        for sweep in range(last - 1, -1, -1):
            # These rows come within the sweep's range now; the band needs `lag` rows either side.
            lag = lags[sweep]
            entering = top - 2 * lags[sweep + 1] + lag
            height = program.rows.shape[1] - 2 * program.row_margin
            for y in range(max(entering, low - lag, 0), min(entering + block, high + lag, height)):
                for field in range(fields[1]):
                    at = program.rows[sweep, y + program.row_margin] + field * program.ring_size
                    clear(rings, at, program.strides[0])
            if step >= steps or top - 2 * lags[sweep + 1] >= high:
                continue
            _sweep(program, True, sweep, step, rings, fields[1])
        _move_rows(
            program, 0, max(top, low), min(top + block, high), rings, fields, target, foreign, False
        )


@compiled(counts_references=False)
def sweep_fields(
    program: Any,
    transposed: bool,
    source: np.ndarray,
    foreign: np.ndarray,
    target: np.ndarray,
    fields: tuple[int, int, int],
    band: tuple[int, int],
    rings: np.ndarray,
) -> None:
    """Sweep fields (start, stop, of so many in all), for the `band` of window rows.

    `source` and `target` are flat blocks, and may be one array. `foreign` holds the halo: it
    is read by the sweeps and written by their transpose.
    """
    first, stop, batch = fields
    most = len(rings) // program.ring_size
    clear(rings, 0, len(rings))
    while first < stop:
        count = min(most, stop - first)
        count = 4 if count >= 4 else 1
        group = (first, count, batch)
        if transposed:
            _backward(program, source, foreign, target, group, band[0], band[1], rings)
        else:
            _forward(program, source, foreign, target, group, band[0], band[1], rings)
        first += count
