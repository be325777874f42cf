"""The Matérn correlation, as a sum of Gaussians or as implicit diffusion."""

from __future__ import annotations

import copy

import numpy as np
from numpy.typing import ArrayLike

from hpccov.errors import InputError, finite_array
from hpccov.shapes.gaussian import (
    Component,
    Length,
    Shape,
    aspect_from,
    check_size_arguments,
    dimensions,
    rescale_levels,
)
from hpccov.shapes.lengths import checked_nu
from hpccov.shapes.matern_fit import fitted_sum
from hpccov.shapes.matern_function import matern
from hpccov.shapes.separation import checked_offset, squared_radius


class Matern(Shape):
    """The Matérn function of r/ℓ.

    The beta filters apply a sum of Gaussians; diffusion applies the function itself.

    Parameters
    ----------
    length
        In the units of the grid's spacing: a number, a field, or a sequence of these with one for
        each axis. It is ℓ.
    nu
        The smoothness ν, above 0: 1/2 is exp(-r/ℓ), and a large ν tends to a Gaussian.
    aspect
        In place of `length`: the correlation's second moment, (2ν + d)ℓ² in d dimensions, as `(d,
        d)` or a field `(..., d, d)`.
    tolerance
        The difference of correlation within which the fewest Gaussians must come.
    """

    def __init__(
        self,
        length: Length | None = None,
        nu: float = 1.5,
        *,
        aspect: ArrayLike | None = None,
        tolerance: float = 0.015,
    ) -> None:
        check_size_arguments(length, aspect)
        if np.ndim(tolerance) or not 1e-6 <= finite_array("tolerance", tolerance) < 1:
            raise InputError(f"tolerance must be one number from 1e-6 up to 1, not {tolerance!r}")
        self.length, self.aspect = length, aspect
        self.nu, self.tolerance = checked_nu(nu), float(tolerance)
        self._method, self._order = "", 0

    def for_filter(self, method: str, order: int) -> Matern:
        fitted = copy.copy(self)
        fitted._method, fitted._order = method, order
        return fitted

    def components(self, ndim: int) -> list[Component]:
        squared_length = self._squared_length(ndim)
        if self._method == "diffusion":
            moment = squared_length * self._moment_factor(squared_length)
            return [Component(np.ones(()), moment, self.nu)]
        terms = fitted_sum(self.nu, self.tolerance, self._method, self._order, ndim)
        return [
            Component(
                np.array(share),
                rescale_levels(upright * squared_length, np.sqrt(level / upright)),
                fitted=bool(self._method),
            )
            for share, level, upright in terms
        ]

    def correlation(self, offset: ArrayLike) -> np.ndarray:
        offset = checked_offset(offset)
        squared_length = self._squared_length(offset.shape[-1])
        return matern(np.sqrt(squared_radius(offset, squared_length)), self.nu)

    def _squared_length(self, ndim: int) -> np.ndarray:
        tensor = aspect_from(self.length, self.aspect, ndim)
        return tensor if self.aspect is None else tensor / self._moment_factor(tensor)

    def _moment_factor(self, tensor: np.ndarray) -> np.ndarray:
        """Return the second moment over ℓ²."""
        return 2 * self.nu + dimensions(tensor)[..., None, None]
