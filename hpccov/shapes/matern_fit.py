"""Matérn functions as sums of the correlations that beta filters really give.

A filter's correlation is only nearly Gaussian, and that of line filters is not quite round.
So the shares and sizes of a sum of true Gaussians are adjusted to the filters' own profiles.
"""

from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares
from scipy.special import softmax

from hpccov.shapes.gaussian_sum import matern_sum
from hpccov.shapes.localization import beta_correlation
from hpccov.shapes.matern import matern

# In units of ℓ. The cusp of a rough function inside this is left to the narrowest term.
_NEAREST = 0.02
# Distances in standard deviations at which profiles are tabulated.
_TABLE = np.linspace(0, 8, 1601)


@lru_cache(maxsize=64)
def fitted_sum(
    nu: float, tolerance: float, method: str, order: int, ndim: int
) -> tuple[tuple[float, float], ...]:
    """Return the (share, second moment over ℓ²) of each term; true Gaussians with no `method`."""
    weights, variances, _ = matern_sum(nu, tolerance, _NEAREST)
    if method:
        profiles = _profiles(method, order, ndim)
        weights, variances, error = _refitted(nu, weights, variances, profiles)
        # A term is worth its filter only while it gains much: the profiles set a floor.
        finer = tolerance
        while error > tolerance and finer > tolerance / 30:
            finer /= 2
            start = matern_sum(nu, finer, _NEAREST)
            if len(start.weights) > len(weights):
                longer = _refitted(nu, start.weights, start.variances, profiles)
                if longer[2] > 0.85 * error:
                    break
                weights, variances, error = longer
    return tuple(zip(weights.tolist(), variances.tolist(), strict=True))


def _profiles(method: str, order: int, ndim: int) -> list[np.ndarray]:
    """Return the correlation of unit second moment at `_TABLE`, in each kind of direction."""
    if method == "radial":
        return [beta_correlation(_TABLE, np.sqrt(4 * order + 4 + 2 * ndim), order, ndim)]
    radius = np.sqrt(4 * order + 6)
    # A product of line filters, seen along an axis and along the diagonals of k axes.
    return [beta_correlation(_TABLE / k**0.5, radius, order, 1) ** k for k in range(1, ndim + 1)]


def _refitted(
    nu: float, weights: np.ndarray, variances: np.ndarray, profiles: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the terms moved to lower their largest error, and that error."""
    farthest = 8 + 5 * np.sqrt(2 * nu)
    r = np.concatenate([np.geomspace(_NEAREST, 1, 60), np.linspace(1, farthest, 100)])
    target, count = matern(r, nu), len(weights)

    def errors(state: np.ndarray) -> np.ndarray:
        scaled = r[:, None] * np.exp(-state[count:] / 2)
        shares = softmax(state[:count])
        return np.concatenate([np.interp(scaled, _TABLE, p) @ shares - target for p in profiles])

    state = np.log(np.concatenate([weights, variances]))
    scale = np.abs(errors(state)).max()
    # A high power stands in for the maximum.
    state = least_squares(lambda s: (errors(s) / scale) ** 5, state, gtol=1e-12, max_nfev=60).x
    return softmax(state[:count]), np.exp(state[count:]), float(np.abs(errors(state)).max())
