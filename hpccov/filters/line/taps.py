"""One step of one dibeta sweep, and its transpose.

Vector lanes run along x. Several fields move together and share the kernel's coefficients.
"""

from typing import Any

import numpy as np

from hpccov.compiling.jit import inline_loop
from hpccov.compiling.simd import (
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
from hpccov.filters.line.records import (
    ADDS,
    AT,
    COUNT,
    FLAGS,
    KERNEL,
    OUTSIDE,
    REACH,
    ROW,
    ROW_STEP,
    STEP,
)

_KERNELS_AHEAD = 24


@inline_loop
def _kernel(program: Any, number: int) -> Any:
    """Return the two amplitudes, h² and (h + 1)²."""
    width = lanes(program.amplitudes)
    inner = load(program.amplitudes, 2 * number * width, (0,))
    outer = load(program.amplitudes, (2 * number + 1) * width, (0,))
    span = load_integers(program.spans, number * width, inner)
    return inner, outer, span * span, (span + 1) * (span + 1)


@inline_loop
def _coefficient(kernel: Any, square: Any, order: int) -> Any:
    """Return the kernel's value at the distance whose `square` is given."""
    inner, outer, inner_square, outer_square = kernel
    narrow, wide = max(inner_square - square, 0), max(outer_square - square, 0)
    return inner * power(narrow, order) + outer * power(wide, order)


@inline_loop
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


@inline_loop
def _add(rings: np.ndarray, at: int, fields: Any, values: Any) -> None:
    store(rings, at, fields, load(rings, at, fields) + values)


@inline_loop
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


@inline_loop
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


@inline_loop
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
        # What the next row will be the first to touch: the two ends of its lines, and itself.
        far, tip = line[3] * line[2], line[3] * line[1]
        below = (
            program.rows[np.uintp(row + 1 + far)] + tip,
            program.rows[np.uintp(row + 1 - far)] - tip,
            program.rows[np.uintp(row + 1 + program.ring_rows)],
        )
        while at < stop:
            if len(fields) < 8:  # Eight fields move together only when all is in cache.
                prefetch(program.amplitudes, 2 * (number + _KERNELS_AHEAD) * lanes(rings))
                prefetch(program.amplitudes, (2 * (number + _KERNELS_AHEAD) + 1) * lanes(rings))
                for offset in fields:
                    for start in below:
                        prefetch(rings, start + at + offset)
            for field in range(len(fields)):
                prefetch(outside, beyond + at + field * field_size)
            kernel = _kernel(program, number)
            if not transposed:
                total = _gather(program, line, kernel, at, rings, fields, order)
                if flags & ADDS:
                    total = total + load(rings, after + at, fields)
                store(rings, after + at, fields, total)
            elif line[1] == 1 and line[2] == 0:
                # The sums of more than four fields would not fit the registers.
                for first in range(0, len(fields), 4):
                    own = at + first * program.ring_size
                    values = load(rings, after + own, fields[:4])
                    _spread_along_x(program, line, kernel, own, values, rings, fields[:4], order)
            else:
                values = load(rings, after + at, fields)
                _spread(program, line, kernel, at, values, rings, fields, order)
            at, number = opaque(at + lanes(rings)), number + (flags >> 1)


@inline_loop
def sweep_step(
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
