"""The compiled dibeta sweeps, pipelined so that a field crosses the cache once for all of them.

Rows stream through a chain of ring buffers, with one sweep between each two. A step moves a block
of rows through the whole chain, each sweep lagging the one before by its reach in y. The transpose
is the same program run backwards.

Each direction, type of number and size of group is compiled when it is first used.
"""

from typing import Any

import numpy as np

from hpccov.compiling.interleaved import consecutive, interleave, offsets_of, separate
from hpccov.compiling.jit import compile_loop, inline_loop
from hpccov.compiling.simd import clear, copy, lanes, load, opaque, store
from hpccov.filters.line.records import ARRAY, BLOCK, EXTENT, OFFSET, START
from hpccov.filters.line.taps import gather_step, spread_step


@compile_loop(counts_references=False, inner=True)
def _move_rows(
    rings: Any, values: np.ndarray, ring: int, rows: Any, outside: Any, fields: Any, inward: bool
) -> None:
    """Copy a range of the window's rows between a ring and the arrays outside."""
    (low, high), (first, count, group) = rows, fields
    width, pack, pieces = lanes(values), consecutive(values, group), outside.pieces
    for n in range(len(pieces)):
        array, top = outside.arrays[pieces[n, ARRAY]], pieces[n, START + 2]
        nt, nz = pieces[n, EXTENT], pieces[n, EXTENT + 1]
        ny, nx = pieces[n, EXTENT + 2], pieces[n, EXTENT + 3]
        offsets = offsets_of(group, count, nt * nz * ny * nx)
        skew = np.intp(array.ctypes.data) // array.itemsize
        for plane in range(nt * nz):
            line = (pieces[n, START] + plane // nz) * rings.lines_per_t
            line += pieces[n, START + 1] + plane % nz
            corner = pieces[n, OFFSET] * outside.batch + (first * nt * nz + plane) * ny * nx
            for y in range(max(low, top), min(high, top + ny)):
                inside = rings.rows[np.uintp(ring * rings.ring_rows + rings.row_margin + y)]
                inside += line * rings.line_size + pieces[n, START + 3] * len(group)
                there, x = corner + (y - top) * nx, 0
                if len(group) == 1:
                    if inward:
                        copy(values, inside, array, there, nx)
                    else:
                        copy(array, there, values, inside, nx)
                    continue
                while width <= nx > x:
                    # The first and last vectors overlap their neighbours, which are aligned.
                    x = min(x, nx - width)
                    at = inside + x * len(group)
                    if inward:
                        store(values, at, pack, interleave(load(array, there + x, offsets)))
                    else:
                        store(array, there + x, offsets, separate(load(values, at, pack)))
                    x = opaque(x + width)
                    x -= (skew + there + x) & width - 1 if x < nx else 0
                while x < nx:
                    for offset in offsets:
                        if inward:
                            values[np.uintp(inside)] = array[np.uintp(there + x + offset)]
                        else:
                            array[np.uintp(there + x + offset)] = values[np.uintp(inside)]
                        inside = opaque(inside + 1)
                    x = opaque(x + 1)


@inline_loop
def _coming(source: Any, target: Any, fields: Any, sweep: int, rows: Any) -> Any:
    """Return what a step fetches: the first sweep's the source, and the second's the target.

    `rows` says for each of the two how far from the rows being swept.
    """
    (first, count, group), pieces = fields, source.pieces
    nx = pieces[0, EXTENT + 3]
    size = pieces[0, EXTENT] * pieces[0, EXTENT + 1] * pieces[0, EXTENT + 2] * nx
    array, shift = (target.arrays[BLOCK], rows[1]) if sweep else (source.arrays[BLOCK], rows[0])
    return array, first * size + shift * nx, nx * (sweep < 2), offsets_of(group, count, size)


@compile_loop(counts_references=False)
def forward(
    program: Any, rings: Any, values: np.ndarray, source: Any, target: Any, share: Any, group: Any
) -> None:
    """Sweep a `share` of the work: a start and a stop of fields, and of the window's rows.

    `values` is the memory of the `rings`, and `group` any tuple as long as a group of fields.
    `source` and `target` may have the same block.
    """
    (start, stop, low, high), lags, block = share, program.lags, program.block
    last, reach = len(lags) - 1, lags[-1]
    steps = min((high + reach) // block + 1, program.first_run.shape[1] - 1)
    clear(values, 0, len(values))
    for first in range(start, stop, len(group)):
        fields = first, min(stop - first, len(group)), group
        for step in range(max(low - reach, 0) // block, steps):
            top = step * block
            rows = top, top + block
            _move_rows(rings, values, np.intp(0), rows, source, fields, np.bool_(True))
            for sweep in range(last):
                # The share needs this sweep's rows as far out as the later sweeps reach.
                lag = lags[sweep + 1]
                if top + block - lag > low - (reach - lag):
                    coming = _coming(source, target, fields, sweep, (lag + block, lag - reach))
                    gather_step(program, rings, values, sweep, step, coming, group)
            rows = max(top - reach, low), min(top + block - reach, high)
            _move_rows(rings, values, last, rows, target, fields, np.bool_(False))


@compile_loop(counts_references=False)
def backward(
    program: Any, rings: Any, values: np.ndarray, source: Any, target: Any, share: Any, group: Any
) -> None:
    """The transpose of `forward`."""
    (start, stop, low, high), lags, block = share, program.lags, program.block
    last, reach = len(lags) - 1, lags[-1]
    clear(values, 0, len(values))
    for first in range(start, stop, len(group)):
        fields = first, min(stop - first, len(group)), group
        for step in range((high + 2 * reach) // block, low // block - 1, -1):
            top = step * block
            rows = top - reach, top + block - reach
            _move_rows(rings, values, last, rows, source, fields, np.bool_(True))
            for sweep in range(last - 1, -1, -1):
                # These rows come within the sweep's range now, and the share needs those that
                # the earlier sweeps reach.
                before, lag = lags[sweep], lags[sweep + 1]
                entering = top - 2 * lag + before
                until = min(entering + block, high + before, rings.height)
                for y in range(max(entering, low - before, 0), until):
                    row = rings.rows[np.uintp(sweep * rings.ring_rows + rings.row_margin + y)]
                    clear(values, row, rings.row_size)
                if step < program.first_run.shape[1] - 1 and top - 2 * lag < high:
                    coming = _coming(source, target, fields, sweep, (lag - reach - block, lag))
                    spread_step(program, rings, values, sweep, step, coming, group)
            rows = max(top, low), min(top + block, high)
            _move_rows(rings, values, np.intp(0), rows, target, fields, np.bool_(False))
