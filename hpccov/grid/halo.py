"""Halo exchange as an operator."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hpccov.errors import InputError, finite_array, whole_number
from hpccov.grid.exchange_plan import halo_windows
from hpccov.grid.grid import Grid
from hpccov.grid.window_exchange import WindowExchange
from hpccov.operator import Operator, Space
from hpccov.parallel.failure import together
from hpccov.parallel.overlap import complete


class Halo(Operator):
    """Pads each block with `widths[axis]` points on both sides; `.T` adds the pads back.

    Pads wrap round a periodic axis and are zero past a closed edge. They may be wider than
    the neighbours' tiles, or than the grid. Collective.
    """

    def __init__(self, grid: Grid, widths: Sequence[int]) -> None:
        with together(grid.comm):
            self.widths = tuple(whole_number("widths", width, 0) for width in widths)
            if len(self.widths) != grid.ndim:
                raise InputError(f"widths has {len(self.widths)} values for {grid.ndim} axes")
        grid.require_same("widths", self.widths)
        self._exchange = WindowExchange(
            grid, halo_windows(grid.partition, self.widths, trimmed=False)
        )
        self.domain, self.codomain = grid, _Padded(grid, self.widths)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self._exchange.window_of(x)

    def refresh(self, padded: np.ndarray) -> None:
        """Take the pads anew from their owners, in place. Those past a closed edge are left."""
        complete(self._exchange.refresh(padded))

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        x = np.empty(y.shape[: -len(self.widths)] + self.domain.local_shape, y.dtype)
        complete(self._exchange.fold(y, x))
        return x


class _Padded(Space):
    def __init__(self, grid: Grid, widths: tuple[int, ...]) -> None:
        self._grid, self._widths, self.comm = grid, widths, grid.comm
        self.local_shape = tuple(n + 2 * w for n, w in zip(grid.local_shape, widths, strict=True))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Padded) and vars(self) == vars(other)

    def __repr__(self) -> str:
        return f"{self._grid} with halos {self._widths}"

    def checked(self, x: ArrayLike) -> np.ndarray:
        with together(self._grid.comm):
            padded = finite_array("x", x)
            if padded.shape[-self._grid.ndim :] != self.local_shape:
                raise InputError(f"x has shape {padded.shape}; it must end in {self.local_shape}")
        self._grid.require_same("the batch axes of x", padded.shape[: -self._grid.ndim])
        return padded
