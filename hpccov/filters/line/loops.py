"""The compiled dibeta sweeps, pipelined so that a field crosses the cache once for all of them.

Rows (fixed y; all t, z and x) stream through a chain of ring buffers, with one sweep between each
two. A step moves a block of rows through the whole chain, each sweep lagging the one before by
its reach in y. The transpose is the same program run backwards.
"""

from typing import Any

import numpy as np

from hpccov.compiling.jit import compile_loop, inline_loop
from hpccov.compiling.simd import clear, copy
from hpccov.filters.line.records import EXTENT, IS_FOREIGN, OFFSET, START
from hpccov.filters.line.taps import sweep_step


@inline_loop
def _row(program: Any, ring: int, y: int) -> int:
    return program.rows[np.uintp(ring * program.ring_rows + program.row_margin + y)]


@inline_loop
def _rows_from(program: Any, array: np.ndarray, first_field: int, rows: int) -> Any:
    """Return what `sweep_step` needs to fetch the rows of a block that lie `rows` further on."""
    own = program.pieces[0]
    size = own[EXTENT] * own[EXTENT + 1] * own[EXTENT + 2] * own[EXTENT + 3]
    return array, first_field * size + rows * own[EXTENT + 3], size


@compile_loop(counts_references=False)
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
                        inside, outside = _row(program, ring, y) + within, plane + (y - top) * nx
                        if inward:
                            copy(rings, inside, array, outside, nx)
                        else:
                            copy(array, outside, rings, inside, nx)


@compile_loop(counts_references=False)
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
            sweep_step(program, False, sweep, step, rings, coming, fields[1])
        done = max(top - reach, low), min(top + block - reach, high)
        _move_rows(program, last, done[0], done[1], rings, fields, target, foreign, False)


@compile_loop(counts_references=False)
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
                    at = _row(program, sweep, y) + field * program.ring_size
                    clear(rings, at, program.strides[0])
            if step >= steps or top - 2 * lags[sweep + 1] >= high:
                continue
            if sweep == 1:
                coming = _rows_from(program, target, fields[0], lags[2])
            else:
                coming = _rows_from(program, source, fields[0], lags[sweep + 1] - reach - block)
            sweep_step(program, True, sweep, step, rings, coming, fields[1])
        _move_rows(
            program, 0, max(top, low), min(top + block, high), rings, fields, target, foreign, False
        )


@compile_loop(counts_references=False)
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
