"""The radial beta filter (Office Note 498, section 4a)."""

import numpy as np
from numpy.typing import ArrayLike

from hpccov.compiling.jit import compile_loop
from hpccov.errors import InputError, whole_number
from hpccov.filters.arguments import as_rows, cell_aspect, fill_block, flat_strides
from hpccov.filters.radial.moment_fit import fit_kernels
from hpccov.grid.coefficients import allreduce_max
from hpccov.grid.grid import Grid
from hpccov.grid.halo import Halo
from hpccov.operator import Operator
from hpccov.shapes import beta

_MOST_POINTS = 1e8
# Neighbours along x, whose footprints are alike, are filtered together as vector lanes.
_CHUNK = 256


class RadialFilter(Operator):
    """(C x)ᵢ = Σ k(v) xᵢ₊ᵥ / Σ k(v), over the points with data, for k(v) = (1 - vᵀQᵢv)₊^order.

    Qᵢ gives the kernel its second moment on the lattice. The cost grows with the points in the
    footprint. A row of C is zero beyond `reach` cells on each axis. Collective.

    Parameters
    ----------
    grid
        Where the fields lie.
    aspect
        The second moment of C, `(d, d)` or a field `(..., d, d)`, in squared units of spacing.
    order
        The beta kernel's exponent, 1 to 12.
    mask
        True where there is data. Elsewhere input is ignored and output is 0.
    """

    def __init__(
        self, grid: Grid, aspect: ArrayLike, order: int = 2, mask: ArrayLike | None = None
    ) -> None:
        tensor, self._present = cell_aspect(grid, aspect, mask)
        d, lead = grid.ndim, tensor.shape[:-2]
        with grid.checking():
            self.order = whole_number("order", order, 1, 12)
            spans = np.sqrt((2 * order + 2 + d) * np.abs(np.diagonal(tensor, 0, -2, -1)))
            if (points := np.prod(2 * spans + 1, axis=-1).max(initial=0)) > _MOST_POINTS:
                raise InputError(f"the aspect is too wide for a radial filter: {points:.3g} points")
        grid.require_same("order", self.order)
        self.grid = grid
        self.domain = self.codomain = grid.with_holes(~self._present)

        flat = np.require(tensor, requirements=["C", "W"]).reshape(-1, d, d)
        forms, extents = fit_kernels(flat, self.order, 1 / beta.constant(order, d))
        most = np.where(grid.periodic, np.inf, np.array(grid.shape) - 1)
        extents = np.minimum(extents, most)
        self.reach = tuple(int(n) for n in allreduce_max(grid, extents.max(axis=0, initial=0)))
        self._halo = Halo(grid, self.reach)

        # One table serves all the rows that differ only on axes where the aspect is constant.
        tables = np.moveaxis(np.hstack([forms, extents]).reshape(*lead, forms.shape[1] + d), -1, -2)
        shape = int(np.prod(lead[:-1])), tables.shape[-2], grid.local_shape[-1]
        self._tables = np.array(np.broadcast_to(tables, lead[:-1] + shape[1:]), order="C")
        self._tables = self._tables.reshape(shape)
        rows = grid.local_shape[:-1]
        self._table_of = np.broadcast_to(np.arange(shape[0]).reshape(lead[:-1]), rows).flatten()
        self._strides = flat_strides(self._halo.codomain.local_shape)
        firsts = np.indices((*rows, 1)).reshape(d, -1).T + self.reach
        self._starts = firsts @ self._strides

        totals = self._gather(fill_block(grid, self._present))
        self._scale = np.divide(1, totals, np.zeros_like(totals), where=self._present)

    def _convolve(self, block: np.ndarray, padded: np.ndarray, spread: bool) -> None:
        layout = self._tables, self._table_of, self._starts, self._strides
        scratch = np.empty((2, self.grid.ndim), np.int64), np.empty((4, _CHUNK))
        _convolve(block, padded, *layout, self.order, spread, *scratch)

    def _gather(self, x: np.ndarray) -> np.ndarray:
        result = np.zeros(x.shape)
        padded = as_rows(self._halo._forward(x), self.grid.ndim)
        self._convolve(as_rows(result, self.grid.ndim), padded, spread=False)
        return result

    def _forward(self, x: np.ndarray) -> np.ndarray:
        result = self._gather(x if self._present.all() else np.where(self._present, x, 0))
        result *= self._scale
        return result.astype(x.dtype, copy=False)

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        d = self.grid.ndim
        padded = np.zeros(y.shape[:-d] + self._halo.codomain.local_shape)
        masses = np.multiply(y, self._scale, np.zeros(y.shape), where=self._present)
        self._convolve(as_rows(masses, d), as_rows(padded, d), spread=True)
        result = self._halo._transpose(padded)
        result *= self._present
        return result.astype(y.dtype, copy=False)


@compile_loop(counts_references=False)
def _convolve(
    block: np.ndarray,
    padded: np.ndarray,
    tables: np.ndarray,
    table_of: np.ndarray,
    starts: np.ndarray,
    strides: np.ndarray,
    order: int,
    spread: bool,
    indices: np.ndarray,
    lanes: np.ndarray,
) -> None:
    """Add the unnormalized kernels' sums of `padded` to `block`, or with `spread` the transpose."""
    d, width = len(strides), tables.shape[2]
    terms = d * (d + 1) // 2
    box, v = indices[0], indices[1]
    level, tilt, base, kernel = lanes[0], lanes[1], lanes[2], lanes[3]
    for row in range(len(starts)):
        table = tables[table_of[row]]
        for first in range(0, width, _CHUNK):
            count, lines = min(_CHUNK, width - first), 1
            for a in range(d):
                box[a] = 0
                for extent in table[terms + a, first : first + count]:
                    box[a] = max(box[a], int(extent))
                lines *= 2 * box[a] + 1 if a < d - 1 else 1
            curve, span = table[terms - 1, first:], table[terms + d - 1, first:]
            # The kernel is even: each weight serves the offsets v and -v.
            for line in range(lines // 2 + 1):
                rest, shift = line, 0
                for a in range(d - 1):
                    v[a] = rest % (2 * box[a] + 1) - box[a]
                    rest //= 2 * box[a] + 1
                    shift += v[a] * strides[a]
                _line_form(table, first, count, v, level, tilt)
                for x in range(-box[d - 1], box[d - 1] + 1 if line < lines // 2 else 1):
                    along, inside = float(x), 0
                    for i in range(count):
                        u = level[i] - along * (tilt[i] + along * curve[i])
                        used = (u > 0.0) & (abs(along) <= span[i])
                        base[i] = kernel[i] = u if used else 0.0
                        inside += used
                    if inside == 0:
                        continue
                    for _ in range(order - 1):
                        for i in range(count):
                            kernel[i] *= base[i]
                    if x == 0 and line == lines // 2:
                        kernel[:] = 0.5
                    centre = starts[row] + first
                    for field in range(len(block)):
                        own = block[field, row * width + first :]
                        ahead = padded[field, centre + shift + x :]
                        behind = padded[field, centre - shift - x :]
                        if spread:
                            for i in range(count):
                                ahead[i] += kernel[i] * own[i]
                            for i in range(count):
                                behind[i] += kernel[i] * own[i]
                        else:
                            for i in range(count):
                                own[i] += kernel[i] * (ahead[i] + behind[i])


@compile_loop(counts_references=False)
def _line_form(
    table: np.ndarray, first: int, count: int, v: np.ndarray, level: np.ndarray, tilt: np.ndarray
) -> None:
    """Write 1 - vᵀQv as level - x tilt - x² Qₓₓ, for the leading components of `v`."""
    d = len(v)
    terms, term = d * (d + 1) // 2, 0
    level[:], tilt[:] = 1.0, 0.0
    for a in range(d - 1):
        for b in range(a + 1):
            form, product = table[term, first:], float(v[a] * v[b])
            for i in range(count):
                level[i] -= form[i] * product
            term += 1
    for a in range(d - 1):
        form, extent, along = table[term + a, first:], table[terms + a, first:], float(v[a])
        for i in range(count):
            tilt[i] += form[i] * along
            level[i] = level[i] if abs(along) <= extent[i] else -np.inf
