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
    prefetch,
    slid_down,
    slid_up,
    store,
    zeros_like,
)
from hpccov.jit import compiled, inlined

# A run is `COUNT` consecutive vectors of one row whose lines have the same direction. Where lanes
# differ in direction, each direction has a run, and the later ones add to the first.
ROW, AT, STEP, ROW_STEP, REACH, COUNT, KERNEL, FLAGS, OUTSIDE = range(COLUMNS := 9)
ADDS, KERNEL_ADVANCES = 1, 2

# A piece is a box of the window, and where its values lie outside the rings.
IS_FOREIGN, OFFSET, START, EXTENT = 0, 1, 2, 6


class Program(NamedTuple):
    """All that the loops need to know of a chain of sweeps."""

    order: int
    runs: np.ndarray
    """(run, column), by sweep and then by step."""
    first_run: np.ndarray
    """(sweep, step + 1)."""
    amplitudes: np.ndarray
    """For each kernel, a vector of the factors of K_h and one of those of K_(h+1)."""
    spans: np.ndarray
    """For each kernel, a vector of h."""
    squares: np.ndarray
    """0, 1, 4, 9, ..."""
    rows: np.ndarray
    """Where each row lies, `ring_rows` a ring. The `row_margin` outside the window is zero."""
    ring_rows: int
    row_margin: int
    lags: np.ndarray
    """By ring, how many rows it is behind the first."""
    block: int
    """Rows a step."""
    strides: tuple[int, int, int]
    """Within the rings: of a row, of t and of z."""
    ring_size: int
    """The size of all the rings of one field."""
    most_fields: int
    """How many fields are to move together."""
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
def _gather(
    program: Any, line: Any, kernel: Any, at: int, rings: np.ndarray, fields: Any, order: int
) -> Any:
    """Return the mean along each point's line, weighted by its own kernel."""
    row, along, across, reach = line
    total = _coefficient(kernel, 0, order) * load(rings, program.rows[np.uintp(row)] + at, fields)
    i, up, down, ahead, behind = 0, row, row, at, at
    while i < reach:
        i, up, down, ahead, behind = (
            opaque(i + 1),
            up + across,
            down - across,
            ahead + along,
            behind - along,
        )
        pair = load(rings, opaque(program.rows[np.uintp(up)] + ahead), fields)
        pair = pair + load(rings, opaque(program.rows[np.uintp(down)] + behind), fields)
        total = total + _coefficient(kernel, program.squares[np.uintp(i)], order) * pair
    return total


@inlined
def _add(rings: np.ndarray, at: int, fields: Any, values: Any) -> None:
    store(rings, at, fields, load(rings, at, fields) + values)


@inlined
def _spread(
    program: Any,
    line: Any,
    kernel: Any,
    at: int,
    values: Any,
    rings: np.ndarray,
    fields: Any,
    order: int,
) -> None:
    """The transpose of `_gather`: share each value out along its line."""
    row, along, across, reach = line
    _add(rings, program.rows[np.uintp(row)] + at, fields, _coefficient(kernel, 0, order) * values)
    i, up, down, ahead, behind = 0, row, row, at, at
    while i < reach:
        i, up, down, ahead, behind = (
            opaque(i + 1),
            up + across,
            down - across,
            ahead + along,
            behind - along,
        )
        part = _coefficient(kernel, program.squares[np.uintp(i)], order) * values
        _add(rings, opaque(program.rows[np.uintp(up)] + ahead), fields, part)
        _add(rings, opaque(program.rows[np.uintp(down)] + behind), fields, part)


@inlined
def _spread_along_x(
    program: Any,
    line: Any,
    kernel: Any,
    at: int,
    values: Any,
    rings: np.ndarray,
    fields: Any,
    order: int,
) -> None:
    """`_spread` for lines along x, whose stores would overlap and wait for each other.

    The taps are summed in registers instead, from the farthest in, sliding one lane a tap.
    """
    here, reach, width, base = program.rows[np.uintp(line[0])] + at, line[3], lanes(rings), 0
    while True:
        far_left = left = right = far_right = zeros_like(values)
        i = min(base + width, reach)
        while i > base:
            coefficient = _coefficient(kernel, program.squares[np.uintp(i)], order)
            far_left, left = slid_down(far_left, left + coefficient * values)
            right, far_right = slid_up(right + coefficient * values, far_right)
            i = opaque(i - 1)
        _add(rings, here - base - width, fields, far_left)
        _add(rings, here + base + width, fields, far_right)
        if base:
            _add(rings, here - base, fields, left)
            _add(rings, here + base, fields, right)
        else:
            _add(rings, here, fields, left + right + _coefficient(kernel, 0, order) * values)
        base = opaque(base + width)
        if base >= reach:
            return


@inlined
def _runs(
    program: Any,
    transposed: bool,
    sweep: int,
    step: int,
    rings: np.ndarray,
    coming: Any,
    fields: Any,
    order: int,
) -> None:
    outside, shift, field_size = coming
    first_row = sweep * program.ring_rows + program.row_margin
    for n in range(program.first_run[sweep, step], program.first_run[sweep, step + 1]):
        run = program.runs[np.uintp(n)]
        row, at, number = first_row + run[ROW], np.intp(run[AT]), np.intp(run[KERNEL])
        line = row, np.intp(run[STEP]), np.intp(run[ROW_STEP]), np.intp(run[REACH])
        after, flags = program.rows[np.uintp(row + program.ring_rows)], run[FLAGS]
        stop, beyond = at + run[COUNT] * lanes(rings), shift + run[OUTSIDE] - at
        while at < stop:
            for field in range(len(fields)):
                prefetch(outside, beyond + at + field * field_size)
            kernel = _kernel(program, number)
            if not transposed:
                total = _gather(program, line, kernel, at, rings, fields, order)
                store(
                    rings,
                    after + at,
                    fields,
                    total + load(rings, after + at, fields) if flags & ADDS else total,
                )
            elif line[1] == 1 and line[2] == 0:
                _spread_along_x(
                    program, line, kernel, at, load(rings, after + at, fields), rings, fields, order
                )
            else:
                _spread(
                    program, line, kernel, at, load(rings, after + at, fields), rings, fields, order
                )
            at, number = opaque(at + lanes(rings)), number + (flags >> 1)


@inlined
def _sweep(
    program: Any,
    transposed: bool,
    sweep: int,
    step: int,
    rings: np.ndarray,
    coming: Any,
    count: int,
) -> None:
    """Do one step of one sweep, for `count` fields.

    Meanwhile fetch the rows of an outside array that lie some way from those being swept:
    `coming` is the array, that shift, and the size of a field.
    """
    size, order = program.ring_size, program.order
    four, where = (0, size, 2 * size, 3 * size), (sweep, step, rings, coming)
    # Each call is compiled anew, so the usual order gets loops without a general power.
    if count == 8:
        _runs(
            program, transposed, *where, (*four, 4 * size, 5 * size, 6 * size, 7 * size), np.intp(2)
        )
    elif count == 4 and order == 2:
        _runs(program, transposed, *where, four, np.intp(2))
    elif count == 4:
        _runs(program, transposed, *where, four, order)
    elif order == 2:
        _runs(program, transposed, *where, (0,), np.intp(2))
    else:
        _runs(program, transposed, *where, (0,), order)


@inlined
def _rows_from(program: Any, array: np.ndarray, first_field: int, rows: int) -> Any:
    """Return what `_sweep` needs to fetch the rows of a block that lie `rows` further on."""
    own = program.pieces[0]
    size = own[EXTENT] * own[EXTENT + 1] * own[EXTENT + 2] * own[EXTENT + 3]
    return array, first_field * size + rows * own[EXTENT + 3], size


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
                        inside = (
                            program.rows[ring * program.ring_rows + program.row_margin + y] + within
                        )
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
            if sweep == 1:
                coming = _rows_from(program, target, fields[0], lags[2] - reach)
            else:
                coming = _rows_from(program, source, fields[0], lags[sweep + 1] + block)
            _sweep(program, False, sweep, step, rings, coming, fields[1])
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
            height = program.ring_rows - 2 * program.row_margin
            for y in range(max(entering, low - lag, 0), min(entering + block, high + lag, height)):
                for field in range(fields[1]):
                    at = (
                        program.rows[sweep * program.ring_rows + program.row_margin + y]
                        + field * program.ring_size
                    )
                    clear(rings, at, program.strides[0])
            if step >= steps or top - 2 * lags[sweep + 1] >= high:
                continue
            if sweep == 1:
                coming = _rows_from(program, target, fields[0], lags[2])
            else:
                coming = _rows_from(program, source, fields[0], lags[sweep + 1] - reach - block)
            _sweep(program, True, sweep, step, rings, coming, fields[1])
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
        count = 8 if count >= 8 and program.order == 2 else 4 if count >= 4 else 1
        group = (first, count, batch)
        if transposed:
            _backward(program, source, foreign, target, group, band[0], band[1], rings)
        else:
            _forward(program, source, foreign, target, group, band[0], band[1], rings)
        first += count
