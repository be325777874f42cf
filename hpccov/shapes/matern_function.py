"""The Matérn function, for any smoothness and distance."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from hpccov.errors import real_array, require
from hpccov.shapes.lengths import checked_nu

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
