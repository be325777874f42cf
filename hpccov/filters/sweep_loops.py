"""The compiled dibeta sweeps, pipelined so that a field crosses the cache once for all of them.

Rows (fixed y; all t, z and x) stream through a chain of ring buffers, with one sweep between each
two. A step moves a block of rows through the whole chain, each sweep lagging the one before by
its reach in y. The transpose is the same program run backwards.

Vector lanes run along x. Several fields move together and share the kernel's coefficients.
"""

from typing import Any, NamedTuple

import numpy as np

from hpccov.filters.simd import clear, copy, lanes, load, load_integers, store
from hpccov.jit import compiled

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


@compiled(inline="always")
def _power(base: Any, order: int) -> Any:
    if order == 2:
        return base * base
    result = base
    for _ in range(order - 1):
        result = result * base
    return result


@compiled(inline="always")
def _kernel(program: Any, number: int) -> Any:
    width = lanes(program.amplitudes)
    inner = load(program.amplitudes, 2 * number * width, (0,))
    outer = load(program.amplitudes, (2 * number + 1) * width, (0,))
    span = load_integers(program.spans, number * width, inner)
    return inner, outer, span * span, (span + 1) * (span + 1)


@compiled(inline="always")
def _coefficient(kernel: Any, distance: int, order: int) -> Any:
    inner, outer, inner_square, outer_square = kernel
    square = distance * distance
    narrow, wide = max(inner_square - square, 0), max(outer_square - square, 0)
    return inner * _power(narrow, order) + outer * _power(wide, order)


@compiled(counts_references=False)
def _gather(program: Any, sweep: int, step: int, rings: np.ndarray, fields: Any) -> None:
    """Give each point the mean along its line, weighted by its own kernel."""
    runs, order, margin = program.runs, program.order, program.row_margin
    sources, targets = program.rows[sweep], program.rows[sweep + 1]
    for n in range(program.first_run[sweep, step], program.first_run[sweep, step + 1]):
        run = runs[np.uintp(n)]
        row, along, across, reach = run[ROW] + margin, run[STEP], run[ROW_STEP], run[REACH]
        for vector in range(run[COUNT]):
            at = run[AT] + vector * lanes(rings)
            kernel = _kernel(program, run[KERNEL] + vector * (run[FLAGS] >> 1))
            total = _coefficient(kernel, 0, order) * load(
                rings, sources[np.uintp(row)] + at, fields
            )
            for i in range(1, reach + 1):
                ahead = load(rings, sources[np.uintp(row + i * across)] + at + i * along, fields)
                behind = load(rings, sources[np.uintp(row - i * across)] + at - i * along, fields)
                total = total + _coefficient(kernel, i, order) * (ahead + behind)
            to = targets[np.uintp(row)] + at
            if run[FLAGS] & ADDS:
                total = total + load(rings, to, fields)
            store(rings, to, fields, total)


@compiled(inline="always")
def _add(rings: np.ndarray, at: int, fields: Any, values: Any) -> None:
    store(rings, at, fields, load(rings, at, fields) + values)


@compiled(counts_references=False)
def _spread(program: Any, sweep: int, step: int, rings: np.ndarray, fields: Any) -> None:
    """The transpose of `_gather`: share each value out along its line."""
    runs, order, margin = program.runs, program.order, program.row_margin
    targets, sources = program.rows[sweep], program.rows[sweep + 1]
    for n in range(program.first_run[sweep, step], program.first_run[sweep, step + 1]):
        run = runs[np.uintp(n)]
        row, along, across, reach = run[ROW] + margin, run[STEP], run[ROW_STEP], run[REACH]
        for vector in range(run[COUNT]):
            at = run[AT] + vector * lanes(rings)
            kernel = _kernel(program, run[KERNEL] + vector * (run[FLAGS] >> 1))
            values = load(rings, sources[np.uintp(row)] + at, fields)
            _add(
                rings, targets[np.uintp(row)] + at, fields, _coefficient(kernel, 0, order) * values
            )
            for i in range(1, reach + 1):
                part = _coefficient(kernel, i, order) * values
                _add(rings, targets[np.uintp(row + i * across)] + at + i * along, fields, part)
                _add(rings, targets[np.uintp(row - i * across)] + at - i * along, fields, part)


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
    lags, block, size = program.lags, program.block, program.ring_size
    last, reach = len(lags) - 1, lags[-1]
    steps = program.first_run.shape[1] - 1
    for step in range(max(low - reach, 0) // block, min((high + reach) // block + 1, steps)):
        top = step * block
        _move_rows(program, 0, top, top + block, rings, fields, source, foreign, True)
        for sweep in range(last):
            # The band needs this sweep's rows as far out as the later sweeps reach.
            if top + block - lags[sweep + 1] <= low - (reach - lags[sweep + 1]):
                continue
            if fields[1] == 4:
                _gather(program, sweep, step, rings, (0, size, 2 * size, 3 * size))
            elif fields[1] == 2:
                _gather(program, sweep, step, rings, (0, size))
            else:
                _gather(program, sweep, step, rings, (0,))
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
    lags, block, size = program.lags, program.block, program.ring_size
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
                    at = program.rows[sweep, y + program.row_margin] + field * size
                    clear(rings, at, program.strides[0])
            if step >= steps or top - 2 * lags[sweep + 1] >= high:
                continue
            if fields[1] == 4:
                _spread(program, sweep, step, rings, (0, size, 2 * size, 3 * size))
            elif fields[1] == 2:
                _spread(program, sweep, step, rings, (0, size))
            else:
                _spread(program, sweep, step, rings, (0,))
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
        count = 4 if count >= 4 else 2 if count >= 2 else 1
        group = (first, count, batch)
        if transposed:
            _backward(program, source, foreign, target, group, band[0], band[1], rings)
        else:
            _forward(program, source, foreign, target, group, band[0], band[1], rings)
        first += count
