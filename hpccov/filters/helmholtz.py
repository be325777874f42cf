"""A square root of the Helmholtz weight, which gives a covariance negative side lobes."""

from itertools import combinations, product

import numpy as np
from numpy.typing import ArrayLike

from hpccov.errors import InputError
from hpccov.filters.arguments import best_corner, cell_aspect, fill_block, interior
from hpccov.grid.coefficients import allreduce_max
from hpccov.grid.grid import Grid
from hpccov.grid.halo import Halo
from hpccov.operator import Operator, Space
from hpccov.shapes import aspect_space


class HelmholtzFactor(Operator):
    """F = [1, Dᵀ K^½], so that F Fᵀ = 1 - ∇·K∇ for the tensor K = `aspect`. Collective.

    D takes differences between neighbours that both have data, towards each of two opposite
    corners: those whose diagonal links lie along the tensor, so that mirror images are treated
    alike. F takes `parts` fields, `(..., parts, *local_shape)`: a value, and for each corner a flux
    along each axis on which K is not zero. `one_sided` takes the corner of rising indices alone.
    """

    def __init__(
        self, grid: Grid, aspect: ArrayLike, mask: ArrayLike | None = None, one_sided: bool = False
    ) -> None:
        tensor, self._present = cell_aspect(grid, aspect, mask)
        root = aspect_space.sqrt(tensor)
        sizes = allreduce_max(grid, np.abs(root).max(axis=tuple(range(grid.ndim)), initial=0))
        axes = np.flatnonzero(sizes.diagonal()).tolist()
        pairs = [(a, b) for a, b in combinations(axes, 2) if sizes[a, b]]
        corner = best_corner(tensor, [] if one_sided else pairs)
        # Without a tilt all corners give the same, to first order in the change of K.
        turns = (1, -1) if pairs and not one_sided else (1,)
        self.parts = 1 + len(turns) * len(axes)
        self.reach = tuple(int(a in axes) for a in range(grid.ndim))
        self.domain, self.codomain, self.grid = _Stack(grid, self.parts), grid, grid
        self._halo = Halo(grid, self.reach)
        wet = self._halo._forward(fill_block(grid, self._present)) > 0
        # For each neighbour: its index, where it can be reached, and its weight in each part.
        self._links = []
        for a, way in product(axes, turns):
            weights = []
            for (n, turn), (m, b) in product(enumerate(turns), enumerate(axes)):
                if sizes[a, b] and (taken := corner[..., a] * turn == way).any():
                    weight = way * taken * root[..., a, b] / np.sqrt(len(turns))
                    weights.append((1 + n * len(axes) + m, weight))
            beside = self._cut(a, way)
            self._links.append((beside, wet[self._cut()] & wet[beside], weights))

    def _cut(self, axis: int | None = None, way: int = 0) -> tuple:
        """Index the block in its padded array, moved one cell along `axis`."""
        return interior(
            self.grid, (width + way * (a == axis) for a, width in enumerate(self.reach))
        )

    def _forward(self, x: np.ndarray) -> np.ndarray:
        parts = np.moveaxis(x, -self.grid.ndim - 1, 0)
        batch = parts.shape[1 : -self.grid.ndim]
        padded = np.zeros(batch + self._halo.codomain.local_shape, x.dtype)
        np.copyto(padded[self._cut()], parts[0], where=self._present)
        for beside, linked, weights in self._links:
            flux = np.where(linked, sum(weight * parts[part] for part, weight in weights), 0)
            padded[beside] += flux
            padded[self._cut()] -= flux
        return self._halo._transpose(padded)

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        result = np.zeros(y.shape[: -self.grid.ndim] + self.domain.local_shape, y.dtype)
        parts = np.moveaxis(result, -self.grid.ndim - 1, 0)
        np.copyto(parts[0], y, where=self._present)
        padded = self._halo._forward(parts[0])
        for beside, linked, weights in self._links:
            slope = (padded[beside] - parts[0]) * linked
            for part, weight in weights:
                parts[part] += weight * slope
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
