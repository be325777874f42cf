"""The Matérn correlation: as a function, as a sum of Gaussians, and as implicit diffusion."""

from __future__ import annotations

import copy

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from hpccov.errors import InputError, finite_array, real_array, require
from hpccov.shapes.gaussian import (
    Component,
    Length,
    Shape,
    aspect_from,
    check_size_arguments,
    dimensions,
)
from hpccov.shapes.lengths import checked_nu
from hpccov.shapes.separation import checked_offset, squared_radius

# Beyond this exp(-r) underflows, and the function is below 1e-50 for every allowed nu.
_FARTHEST = 700.0


def matern(r: ArrayLike, nu: float) -> np.ndarray:
    """Return 2^(1-ν) r^ν K_ν(r) / Γ(ν), for distances `r` in units of ℓ."""
    nu, distance = checked_nu(nu), np.abs(real_array("r", r), dtype=np.float64)
    require(~np.isnan(distance), "r is not a number")
    near = np.minimum(distance, _FARTHEST)
    value = _half_integer(near, int(nu)) if nu % 1 == 0.5 else _any_order(near, nu)
    return np.where(distance < _FARTHEST, value, 0.0)


def _half_integer(r: np.ndarray, m: int) -> np.ndarray:
    # Ménétrier's (17) by Horner's rule: his recursion (14) gives each ratio of coefficients.
    total = np.ones_like(r)
    for j in range(m):
        total = 1 + total * 2 * r * (j + 1) / ((m + j + 1) * (m - j))
    return total * np.exp(-r)


def _any_order(r: np.ndarray, nu: float) -> np.ndarray:
    def direct(order: float) -> np.ndarray:
        safe = np.maximum(r, 1e-140)
        return 2 * (safe / 2) ** order * special.kv(order, safe) / special.gamma(order)

    # K_ν overflows at high orders. Its recurrence, written for the correlation, only adds.
    rises = max(int(np.ceil(nu)) - 2, 0)
    value = direct(nu - rises)
    lower = direct(nu - rises - 1) if rises else value
    for order in nu - np.arange(rises, 0, -1):
        lower, value = value, value + lower * r**2 / (4 * order * (order - 1))
    return np.where(r > 0, np.minimum(value, 1.0), 1.0)


class Matern(Shape):
    """The Matérn function of r/ℓ for a `length` ℓ, with smoothness `nu` (1/2 is exp(-r/ℓ)).

    `length` takes the forms of a Gaussian's. An `aspect` tensor is the correlation's second
    moment, (2ν + d)ℓ² in d dimensions. The beta filters apply the fewest Gaussians that come
    within `tolerance` of the function; diffusion applies the function itself.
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
        # The fit needs this module's function, and SciPy's optimizers, which load slowly.
        from hpccov.shapes.matern_fit import fitted_sum

        squared_length = self._squared_length(ndim)
        if self._method == "diffusion":
            moment = squared_length * self._moment_factor(squared_length)
            return [Component(np.ones(()), moment, self.nu)]
        terms = fitted_sum(self.nu, self.tolerance, self._method, self._order, ndim)
        return [
            Component(np.array(share), factor * squared_length, fitted=bool(self._method))
            for share, factor in terms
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
