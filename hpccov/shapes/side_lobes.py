"""Negative side lobes, from a Helmholtz weight between the two halves of each filter."""

import numpy as np
from numpy.typing import ArrayLike

from hpccov.errors import InputError, finite_array, require
from hpccov.shapes.gaussian import Component, Shape, dimensions
from hpccov.shapes.separation import checked_offset, squared_radius


class Helmholtz(Shape):
    """`shape` with each Gaussian C Cᵀ replaced by C (1 - ∇·(s A ∇)) Cᵀ, for its own aspect A.

    With ρ² = rᵀA⁻¹r in d dimensions a Gaussian becomes (1 - s ρ² / (1 + s d)) exp(-ρ²/2), which
    is negative beyond ρ² = d + 1/s.

    Parameters
    ----------
    shape
        The shape that gets negative side lobes.
    weight
        s, which has no unit: a number or a field, at least 0.
    """

    def __init__(self, shape: Shape, weight: ArrayLike) -> None:
        if not isinstance(shape, Shape):
            raise InputError(f"Helmholtz needs a shape, such as a Gaussian, not {shape!r:.60}")
        self.shape, self.weight = shape, weight
        if np.ndim(weight) == 0:
            self._checked_weight()

    def _checked_weight(self) -> np.ndarray:
        weight = finite_array("the Helmholtz weight", self.weight)
        require(weight >= 0, "the Helmholtz weight is negative", weight)
        return weight

    def components(self, ndim: int) -> list[Component]:
        parts, weight = self.shape.components(ndim), self._checked_weight()
        if any(part.helmholtz is not None for part in parts):
            raise InputError("a shape can have only one Helmholtz weight")
        return [part._replace(helmholtz=weight) for part in parts]

    def correlation(self, offset: ArrayLike) -> np.ndarray:
        offset = checked_offset(offset)
        total, weight = np.zeros(()), self._checked_weight()
        for part in self.components(offset.shape[-1]):
            squared = np.minimum(squared_radius(offset, part.aspect), 1e4)
            lobe = 1 - weight * squared / (1 + weight * dimensions(part.aspect))
            total = total + part.weight * lobe * np.exp(-squared / 2)
        return total
