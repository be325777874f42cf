"""Closed forms of the radial beta kernel (1 - r²)^p on the unit ball (Office Note 498).

`order` is p and `ndim` is d. The kernel whose second moment is σ² has radius σ·sqrt(2p + 2 + d).
"""

from fractions import Fraction
from math import comb, lcm, prod

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from hpccov.errors import InputError, finite_array, whole_number


def constant(order: float, ndim: int = 1) -> float:
    """Return the factor that gives the kernel a unit integral, for any real order from 0."""
    _check(order, ndim)
    return float(special.poch(order + 1, ndim / 2) / np.pi ** (ndim / 2))


def density(r: ArrayLike, order: float, ndim: int = 1) -> np.ndarray:
    """Return the normalized kernel at distance `r` from its centre."""
    factor, inside = constant(order, ndim), 1 - finite_array("r", r) ** 2
    return np.where(inside > 0, factor * np.abs(inside) ** order, 0.0)


def moment(order: float, ndim: int = 1, power: int = 2) -> float:
    """Return the mean of x^power along one axis; the second moment is 1 / (2p + 2 + d)."""
    _check(order, ndim)
    if whole_number("power", power, 0) % 2:
        return 0.0
    return float(prod((k - 1) / (2 * order + ndim + k) for k in range(2, power + 1, 2)))


def cumulative_polynomial(order: int) -> tuple[int, list[int]]:
    """Return b and (a₁, a₃, ...) of Table 1: the 1-D density's integral from 0 is Σ a_q x^q / b."""
    p = whole_number("order", order, 0)
    terms = [Fraction((-1) ** j * comb(p, j), 2 * j + 1) for j in range(p + 1)]
    terms = [term / (2 * sum(terms)) for term in terms]
    denominator = lcm(*(term.denominator for term in terms))
    return denominator, [int(term * denominator) for term in terms]


def cumulative(x: ArrayLike, order: float, ndim: int = 1) -> np.ndarray:
    """Return the share of the kernel that lies below `x` on one axis."""
    _check(order, ndim)
    # Each dimension that is integrated out raises the order by a half.
    shape = order + (ndim + 1) / 2
    return special.betainc(shape, shape, np.clip((1 + finite_array("x", x)) / 2, 0, 1))


def spectrum(k: ArrayLike, order: float, ndim: int = 1) -> np.ndarray:
    """Return the Fourier transform of the density at wavenumber `k`: ₀F₁(; p + d/2 + 1; -k²/4)."""
    _check(order, ndim)
    return special.hyp0f1(order + ndim / 2 + 1, -(finite_array("k", k) ** 2) / 4)


def self_convolution(r: ArrayLike, order: float, ndim: int = 1) -> np.ndarray:
    """Return g_p(r), the convolution of (1 - r²)^p with itself, which vanishes from r = 2.

    With x = r/2 and q = p + (d - 1)/2 it is proportional to ∫ₓ¹ (1 - t²)^q (t² - x²)^p dt in
    every dimension. That is the note's (5.3), (5.11) and (5.12), without their cancellation.
    """
    _check(order, ndim)
    x = np.minimum(np.abs(finite_array("r", r)) / 2, 1.0)
    return _overlap(x, order, ndim) / (
        _overlap(np.zeros(()), order, ndim) * constant(2 * order, ndim)
    )


def _overlap(x: np.ndarray, p: float, ndim: int) -> np.ndarray:
    # With t = x + (1 - x)s the weight is s^p (1 - s)^q. For a whole order the rest is a
    # polynomial in odd dimensions, so the rule is exact; in even ones it converges to rounding.
    q = p + (ndim - 1) / 2
    spare = 12 if p == int(p) else 200
    nodes, weights = special.roots_jacobi(int(p) + spare, q, p)
    total = np.zeros_like(x)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        t = x + (1 - x) * (node + 1) / 2
        total += weight * (1 + t) ** q * (t + x) ** p
    return total * (1 - x) ** (p + q + 1)


def _check(order: float, ndim: int) -> None:
    whole_number("ndim", ndim, 1, 4)
    if np.ndim(order) or finite_array("order", order) < 0:
        raise InputError(f"order must be one number, at least 0, not {order!r}")
