"""The line beta filter: Triad, Hexad or Decad sweeps."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from hpccov.errors import float_type, one_of, whole_number
from hpccov.filters.arguments import cell_aspect
from hpccov.filters.as_sweeps import Wrapped
from hpccov.filters.inplace import InPlaceOperator
from hpccov.filters.line.polyads import COLOURS
from hpccov.filters.line.sweeps import DibetaSweeps, blocks_of, list_sweeps
from hpccov.grid.coefficients import Compact, allreduce_any
from hpccov.grid.grid import Grid, require_rectangular
from hpccov.parallel.overlap import Steps
from hpccov.parallel.scratch import Scratch


class LineFilter(InPlaceOperator):
    """C = S_n ⋯ S_1, a smoothing along each line of the polyad of `aspect` in turn. Collective.

    A kernel that passes a closed edge, or a point with no data, is cut there and rescaled, so C
    keeps constants and Cᵀ keeps sums.

    Parameters
    ----------
    grid
        Where the fields lie.
    aspect
        The second moment of C, `(d, d)` or a field `(..., d, d)`, in squared units of spacing.
    order
        The beta kernel's exponent, 1 to 6.
    kernel
        "dibeta", or "stretched" for lines stretched to a constant width.
    mask
        True where there is data. Elsewhere input is ignored and output is 0.
    dtype
        float32 or float64, for the work and the result.
    """

    def __init__(
        self,
        grid: Grid,
        aspect: ArrayLike,
        order: int = 2,
        kernel: str = "dibeta",
        mask: ArrayLike | None = None,
        *,
        dtype: DTypeLike = np.float64,
    ) -> None:
        require_rectangular(grid, "a line filter")
        with grid.checking():
            self.order = whole_number("order", order, 1, 6)
            self.kernel = one_of("kernel", kernel, ("dibeta", "stretched"))
            self.dtype = float_type(dtype)
        grid.require_same("order, kernel and dtype", (self.order, kernel, self.dtype))
        tensor, present = cell_aspect(grid, aspect, mask)
        self.grid = grid
        self._holes = ~present if allreduce_any(grid, [not present.all()])[0] else None
        self.domain = self.codomain = grid if self._holes is None else grid.with_holes(self._holes)
        self.mask = self.domain.mask
        self._sweeps: DibetaSweeps | Wrapped
        if kernel == "stretched":
            from hpccov.filters.line.stretched import StretchedFilter

            self._sweeps = Wrapped(StretchedFilter(grid, aspect, order, mask))
        else:
            blocks, colours = blocks_of(grid, tensor), COLOURS[grid.ndim]
            sweeps = list_sweeps(grid, blocks, self.order, colours, self.dtype)
            self._sweeps = DibetaSweeps(
                grid, sweeps, Compact.of(grid, present), self.order, self.dtype, Scratch()
            )
        self.reach = self._sweeps.reach
        """The cells along each axis beyond which a row of C is zero."""

    def _forward_steps(self, x: np.ndarray, out: np.ndarray) -> Steps:
        yield from self._sweeps.forward(self._without_holes(x, out), out)

    def _transpose_steps(self, y: np.ndarray, out: np.ndarray) -> Steps:
        yield from self._sweeps.transpose(self._without_holes(y, out), out)
        self._without_holes(out, out)

    def _without_holes(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        if self._holes is None:
            return x
        out[...] = x
        np.copyto(out, 0, where=self._holes)
        return out
