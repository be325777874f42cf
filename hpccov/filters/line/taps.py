"""One step of one dibeta sweep, and its transpose.

The fields of a group lie side by side in the rings. A vector of points then takes one register for
each field, and a tap's coefficients are worked out once for them all. Once a point's fields fill a
register, every tap is aligned, whatever its direction.
"""

from typing import Any

import numpy as np

from hpccov.compiling import simd
from hpccov.compiling.interleaved import (
    abreast,
    consecutive,
    for_each_field,
    offsets_of,
    shift_out_first,
    shift_out_last,
)
from hpccov.compiling.jit import inline_loop
from hpccov.compiling.simd import (
    VECTORS_A_LINE,
    add_product_to,
    add_to,
    lanes,
    load,
    opaque,
    prefetch,
    store,
)
from hpccov.filters.line.records import ADDS, CUT

_KERNELS_AHEAD, _RUNS_AHEAD = 96, 40


@inline_loop
def _factors(span: Any, sums: Any) -> Any:
    """Return, from a pack of spans, h and the factors of K_h and K_(h+1)."""
    h = simd.floor(span)
    wide = h + 1
    square, wide_square = h * h, wide * wide
    inner, outer = square * sums[0] + sums[1], wide_square * sums[0] + sums[1]
    for term in sums[2:]:
        inner, outer = inner * square + term, outer * wide_square + term
    return h, (wide - span) / max(inner * h, 1), (span - h) / (outer * wide)


@inline_loop
def _tap(kernel: Any, square: Any, group: Any) -> Any:
    """Return the kernel's value at the distance whose `square` is given, for every field."""
    h, inner, outer, order = kernel
    limit, more = h * h, h + h + 1
    depth = limit - square
    if order == 2:
        # Only two products depend on the distance.
        value = ((inner + outer) * depth + outer * more * 2) * depth + outer * more * more
    else:
        value = inner * simd.power(depth, order) + outer * simd.power(depth + more, order)
    return for_each_field(simd.unless_above(square, limit, value), group)


@inline_loop
def _gather(
    values: np.ndarray, rows: Any, at: int, line: Any, kernel: Any, squares: Any, layout: Any
) -> Any:
    """Return the mean along each point's line, weighted by its own kernel."""
    (row, across, along, reach), (group, pack) = line, layout
    total = _tap(kernel, squares[0], group) * load(values, rows[np.uintp(row)] + at, pack)
    i, up, down, ahead, behind = 0, row, row, at, at
    while i < reach:
        i, up, down = opaque(i + 1), up + across, down - across
        ahead, behind = ahead + along, behind - along
        pair = load(values, opaque(rows[np.uintp(up)] + ahead), pack)
        pair = pair + load(values, opaque(rows[np.uintp(down)] + behind), pack)
        total = total + _tap(kernel, squares[np.uintp(i)], group) * pair
    return total


@inline_loop
def _spread(
    values: np.ndarray,
    rows: Any,
    at: int,
    line: Any,
    kernel: Any,
    squares: Any,
    layout: Any,
    own: Any,
) -> None:
    """The transpose of `_gather`: share the points' `own` values out along their lines."""
    (row, across, along, reach), (group, pack) = line, layout
    here = rows[np.uintp(row)] + at
    if len(group) < lanes(values) and along == len(group) and across == 0:
        # Stores along x would overlap in part and wait for each other, so the taps are summed in
        # registers, which slide inward from both ends by one point a tap.
        left = right = simd.zeros_like(own)
        i, last = reach, here + len(pack) * lanes(values) - along
        while i > 0:
            tap = _tap(kernel, squares[np.uintp(i)], group)
            left = shift_out_first(values, here - i * along, left + tap * own, group)
            right = shift_out_last(values, last + i * along, right + tap * own, group)
            i = opaque(i - 1)
        add_to(
            values,
            here,
            pack,
            left + right + _tap(kernel, squares[0], group) * own,
        )
        return
    add_product_to(values, (here,), _tap(kernel, squares[0], group), own)
    i, up, down, ahead, behind = 0, row, row, at, at
    while i < reach:
        i, up, down = opaque(i + 1), up + across, down - across
        ahead, behind = ahead + along, behind - along
        ends = opaque(rows[np.uintp(up)] + ahead), opaque(rows[np.uintp(down)] + behind)
        add_product_to(values, ends, _tap(kernel, squares[np.uintp(i)], group), own)


def _stepper(transposed: bool) -> Any:
    @inline_loop
    def step_of_sweep(
        program: Any, rings: Any, values: np.ndarray, sweep: int, step: int, coming: Any, group: Any
    ) -> None:
        """Do the runs of one step of one sweep.

        Meanwhile fetch what is `coming`: an outside array, how far from the points being swept,
        the size of its rows (0 to fetch nothing), and the offsets of the fields in it.
        """
        outside, shift, row_size, fields = coming
        rows, kernels, squares = rings.rows, program.kernels, program.squares
        vectors, pack = abreast(group)
        width, pack = lanes(values), consecutive(values, pack)
        points, layout = width * len(vectors), (group, pack)
        order = 2 if len(program.sums) == 3 else program.order
        top = step * program.block - program.lags[sweep + 1]
        first_row = sweep * rings.ring_rows + rings.row_margin + top
        nothing = load(kernels, 0, vectors)
        ready_at, ready_stride, ready = -1, 0, (nothing, nothing, nothing)
        for number in range(program.first_run[sweep, step], program.first_run[sweep, step + 1]):
            run = program.runs[np.uintp(number)]
            prefetch(program.runs, number + _RUNS_AHEAD)
            x, stop = np.intp(run.x), run.x + run.count * width
            kernel_at, stride = run.kernel * width, run.stride * width
            apart = offsets_of(vectors, len(vectors), stride)
            row, reach, across, flags = first_row + run.row, run.reach, run.row_step, run.flags
            along = run.line_step * rings.line_size + run.x_step * len(group)
            at = run.line * rings.line_size + x * len(group)
            line, after = (row, across, along, reach), rows[np.uintp(row + rings.ring_rows)]
            beyond = shift + rings.outside[np.uintp(run.line)] + (top + run.row) * row_size
            # What the next plane will be the first to touch: the ends of its lines, and itself.
            untouched = (
                rows[np.uintp(row + reach * across)] + reach * along,
                rows[np.uintp(row - reach * across)] - reach * along,
                after,
            )
            while x < stop:
                # Divisions take long, so the next kernel's are done while this one is in use.
                if ready_at != kernel_at or (len(vectors) > 1 and ready_stride != stride):
                    ready = _factors(load(kernels, kernel_at, apart), program.sums)
                h, inner, outer = ready
                if flags & CUT:
                    gain = load(kernels, kernel_at + width, apart)
                    inner, outer = inner * gain, outer * gain
                kernel = h, inner, outer, order
                ready_at, ready_stride = kernel_at + stride * len(vectors), stride
                ready = _factors(load(kernels, ready_at, apart), program.sums)
                prefetch(kernels, kernel_at + _KERNELS_AHEAD * width)
                kernel_at, alike = ready_at, x + points if stride else stop
                while x < alike:
                    if row_size and x & (VECTORS_A_LINE - 1) * width == 0:
                        for offset in fields:
                            prefetch(outside, beyond + x + offset)
                    if rings.fetched:
                        for n in range(0, len(pack), VECTORS_A_LINE):
                            for start in untouched:
                                prefetch(values, start + rings.line_size + at + n * width)
                    if transposed:
                        own = load(values, after + at, pack)
                        _spread(values, rows, at, line, kernel, squares, layout, own)
                    else:
                        total = _gather(values, rows, at, line, kernel, squares, layout)
                        if flags & ADDS:
                            total = total + load(values, after + at, pack)
                        store(values, after + at, pack, total)
                    x, at = opaque(x + points), at + points * len(group)

    return step_of_sweep


gather_step, spread_step = _stepper(transposed=False), _stepper(transposed=True)
