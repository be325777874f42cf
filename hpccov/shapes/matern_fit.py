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
from hpccov.shapes.matern_function import matern

# In units of ℓ. The cusp of a rough function inside this is left to the narrowest term.
_NEAREST = 0.02
# Distances in standard deviations at which profiles are tabulated.
_TABLE = np.linspace(0, 8, 1601)
# Interpolation and oblique sweeps take a correlation about this share of the way to a Gaussian.
_GAUSSIAN = 0.2


@lru_cache(maxsize=64)
def fitted_sum(
    nu: float, tolerance: float, method: str, order: int, ndim: int
) -> tuple[tuple[float, float], ...]:
    """Return the (share, second moment over ℓ²) of each term; true Gaussians with no `method`."""
    weights, variances, _ = matern_sum(nu, tolerance, _NEAREST)
    if method:
        tables = profiles(_TABLE, method, order, ndim)
        weights, variances, error = _refit_terms(nu, weights, variances, tables)
        # A term is worth its filter only while it gains much: the profiles set a floor.
        finer = tolerance
        while error > tolerance and finer > tolerance / 30:
            finer /= 2
            start = matern_sum(nu, finer, _NEAREST)
            if len(start.weights) > len(weights):
                longer = _refit_terms(nu, start.weights, start.variances, tables)
                if longer[2] > 0.85 * error:
                    break
                weights, variances, error = longer
    return tuple(zip(weights.tolist(), variances.tolist(), strict=True))


def profiles(r: np.ndarray, method: str, order: int, ndim: int) -> list[np.ndarray]:
    """Return the correlation of unit second moment along an axis, then along the diagonals."""
    if method == "radial":
        betas = [beta_correlation(r, np.sqrt(4 * order + 4 + 2 * ndim), order, ndim)]
    else:
        # A product of line filters, seen along the diagonal of k axes.
        radius = np.sqrt(4 * order + 6)
        betas = [beta_correlation(r / k**0.5, radius, order, 1) ** k for k in range(1, ndim + 1)]
    return [(1 - _GAUSSIAN) * beta + _GAUSSIAN * np.exp(-(r**2) / 2) for beta in betas]


def _refit_terms(
    nu: float, weights: np.ndarray, variances: np.ndarray, tables: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the terms moved to lower their largest error, and that error."""
    farthest = 8 + 5 * np.sqrt(2 * nu)
    r = np.concatenate([np.geomspace(_NEAREST, 1, 60), np.linspace(1, farthest, 100)])
    target, count = matern(r, nu), len(weights)

    def errors(state: np.ndarray) -> np.ndarray:
        scaled = r[:, None] * np.exp(-state[count:] / 2)
        shares = softmax(state[:count])
        return np.concatenate([np.interp(scaled, _TABLE, p) @ shares - target for p in tables])

    state = np.log(np.concatenate([weights, variances]))
    scale = np.abs(errors(state)).max()
    # A high power stands in for the maximum.
    state = least_squares(lambda s: (errors(s) / scale) ** 5, state, gtol=1e-12, max_nfev=60).x
    return softmax(state[:count]), np.exp(state[count:]), float(np.abs(errors(state)).max())
