"""A square root of the Helmholtz weight, which gives a covariance negative side lobes."""

import numpy as np
from numpy.typing import ArrayLike

from hpccov.errors import InputError
from hpccov.filters.arguments import cell_aspect, fill_block, interior
from hpccov.grid.coefficients import allreduce_max
from hpccov.grid.grid import Grid
from hpccov.grid.halo import Halo
from hpccov.operator import Operator, Space
from hpccov.shapes import aspect_space


class HelmholtzFactor(Operator):
    """F = [1, Dᵀ K^½], so that F Fᵀ = 1 - ∇·K∇ for the tensor K = `aspect`. Collective.

    D takes differences between neighbours that both have data. F takes `parts` fields,
    `(..., parts, *local_shape)`: a value, and a flux along each axis on which K is not zero.
    """

    def __init__(self, grid: Grid, aspect: ArrayLike, mask: ArrayLike | None = None) -> None:
        tensor, self._present = cell_aspect(grid, aspect, mask)
        self._root = aspect_space.sqrt(tensor)
        sizes = allreduce_max(grid, np.abs(self._root).max(axis=tuple(range(grid.ndim)), initial=0))
        self._axes = np.flatnonzero(sizes.diagonal()).tolist()
        # (axis of the difference, part) for each entry of the root that is not zero.
        self._entries = [
            (a, part) for a in self._axes for part, b in enumerate(self._axes, 1) if sizes[a, b]
        ]
        self.parts = 1 + len(self._axes)
        self.reach = tuple(int(a in self._axes) for a in range(grid.ndim))
        self.domain, self.codomain, self.grid = _Stack(grid, self.parts), grid, grid
        self._halo = Halo(grid, self.reach)
        wet = self._halo._forward(fill_block(grid, self._present)) > 0
        self._open = {a: wet[self._cut()] & wet[self._cut(a)] for a in self._axes}

    def _cut(self, ahead: int | None = None) -> tuple:
        """Index the block in its padded array, moved one cell along the axis `ahead`."""
        return interior(self.grid, (width + (a == ahead) for a, width in enumerate(self.reach)))

    def _weight(self, axis: int, part: int, dtype: np.dtype) -> np.ndarray:
        return self._root[..., axis, self._axes[part - 1]].astype(dtype, copy=False)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        parts = np.moveaxis(x, -self.grid.ndim - 1, 0)
        batch = parts.shape[1 : -self.grid.ndim]
        padded = np.zeros(batch + self._halo.codomain.local_shape, x.dtype)
        np.copyto(padded[self._cut()], parts[0], where=self._present)
        for axis, part in self._entries:
            flux = np.where(self._open[axis], self._weight(axis, part, x.dtype) * parts[part], 0)
            padded[self._cut(axis)] += flux
            padded[self._cut()] -= flux
        return self._halo._transpose(padded)

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        result = np.zeros(y.shape[: -self.grid.ndim] + self.domain.local_shape, y.dtype)
        parts = np.moveaxis(result, -self.grid.ndim - 1, 0)
        np.copyto(parts[0], y, where=self._present)
        padded = self._halo._forward(parts[0])
        for axis, part in self._entries:
            slope = (padded[self._cut(axis)] - parts[0]) * self._open[axis]
            parts[part] += self._weight(axis, part, y.dtype) * slope
        return result


class _Stack(Space):
    """Several fields of one grid."""

    def __init__(self, grid: Grid, count: int) -> None:
        self._grid, self.comm = grid, grid.comm
        self.local_shape = (count, *grid.local_shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Stack) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Grid, int]:
        return self._grid, self.local_shape[0]

    def checked(self, x: ArrayLike) -> np.ndarray:
        fields = self._grid.checked(x)
        # The grid has seen to it that the batch axes agree, so all ranks raise or none.
        if fields.shape[-len(self.local_shape) :] != self.local_shape:
            raise InputError(f"x has shape {fields.shape}; it must end in {self.local_shape}")
        return fields
