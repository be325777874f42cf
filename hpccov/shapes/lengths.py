"""Conversions between the lengths that the literature gives to a correlation."""

from math import sqrt

import numpy as np
from numpy.typing import ArrayLike

from hpccov.errors import InputError, finite_array, real_array, require

# Each length over the Daley length, sqrt(-1 / c''(0)).
_BY_CURVATURE = {
    "daley": 1.0,
    "gaussian": 1.0,
    "gaspari_cohn_half_width": sqrt(10 / 3),
    "gaspari_cohn_radius": 2 * sqrt(10 / 3),
}
_MATERN = ("matern", "range")


def convert_length(
    value: ArrayLike, source: str, target: str, nu: float | None = None
) -> np.ndarray:
    """Return the `target` length of the correlation whose `source` length is `value`.

    The names are "matern" (ℓ), "range" (ℓ·sqrt(2ν)), "daley" (ℓ·sqrt(2ν - 2)), "gaussian",
    "gaspari_cohn_half_width" and "gaspari_cohn_radius". The first two need `nu`. Functions of
    different families are matched by their curvature at the origin, that is by Daley length.

    Parameters
    ----------
    value
        A length or an array of them, in any unit. The result has the same.
    source
        The name of the length that is given.
    target
        The name of the length that is wanted.
    nu
        The Matérn function's smoothness.
    """
    for name in (source, target):
        if name not in (*_MATERN, *_BY_CURVATURE):
            known = ", ".join((*_MATERN, *_BY_CURVATURE))
            raise InputError(f"{name!r} is not a kind of length; the kinds are {known}")
    length = real_array("value", value)
    require(length >= 0, "the length is negative or not a number", length)
    if source in _BY_CURVATURE and target in _BY_CURVATURE:
        return length * (_BY_CURVATURE[target] / _BY_CURVATURE[source])
    if nu is None:
        raise InputError(f"converting a {source} length to a {target} length needs nu")
    nu = checked_nu(nu)
    over_matern = {"matern": 1.0, "range": sqrt(2 * nu)}
    if nu > 1:
        over_matern |= {name: ratio * sqrt(2 * nu - 2) for name, ratio in _BY_CURVATURE.items()}
    if source not in over_matern or target not in over_matern:
        raise InputError(
            f"a Matérn function with nu = {nu:g} has no finite curvature at the origin, so no "
            f"Daley, Gaussian or Gaspari-Cohn length: that needs nu > 1"
        )
    return length * (over_matern[target] / over_matern[source])


def checked_nu(nu: float) -> float:
    """Return a Matérn smoothness as a float."""
    if np.ndim(nu) or not 0 < finite_array("nu", nu) <= 1000:
        raise InputError(f"nu must be one number above 0, at most 1000, not {nu!r}")
    return float(nu)
