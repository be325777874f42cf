"""Correlation functions of compact support, for covariances and localization between any points."""

import numpy as np
from numpy.typing import ArrayLike

from hpccov.errors import finite_array, real_array, require
from hpccov.shapes import beta


def gaspari_cohn(distance: ArrayLike, radius: ArrayLike) -> np.ndarray:
    """Return Gaspari and Cohn's fifth-order function, which is 0 from `radius` on.

    `radius` is twice their half-width c. Positive definite in up to three dimensions.

    Parameters
    ----------
    distance
        Between the points, in any unit.
    radius
        Where the function reaches 0, in the same unit.
    """
    z = 2 * _share_of_radius(distance, radius)
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    # Factored, so that rounding cannot make it negative near the radius.
    far = (2 - z) ** 4 * (z**2 + 2 * z - 1 / 2) / (12 * np.maximum(z, 1))
    return np.where(z <= 1, near, far)


def beta_correlation(
    distance: ArrayLike, radius: ArrayLike, order: int = 2, ndim: int = 3
) -> np.ndarray:
    """Return the self-convolved beta kernel, scaled to 1 at no distance and 0 from `radius` on.

    Positive definite in up to `ndim` dimensions; chords of the sphere need 3. Its second
    moment is radius² / (4·order + 4 + 2·ndim).

    Parameters
    ----------
    distance
        Between the points, in any unit.
    radius
        Where the function reaches 0, in the same unit.
    order
        The beta kernel's exponent.
    ndim
        The dimensions in which the kernel is convolved, 1 to 4.
    """
    overlap = beta.self_convolution(2 * _share_of_radius(distance, radius), order, ndim)
    return overlap / beta.self_convolution(0.0, order, ndim)


def _share_of_radius(distance: ArrayLike, radius: ArrayLike) -> np.ndarray:
    support = real_array("radius", radius)
    require(support > 0, "radius is not positive", support)
    return np.minimum(np.abs(finite_array("distance", distance)) / support, 1.0)
