"""Matérn functions and Gaussians as sums of the correlations that beta filters really give.

A filter's correlation is only nearly Gaussian, and that of line filters is not quite round.
So the shares and sizes of a sum of true Gaussians are adjusted to the filters' own profiles.
"""

from functools import lru_cache

import numpy as np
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
) -> tuple[tuple[float, float, float], ...]:
    """Return each term's share, and its second moment over ℓ² on the last two axes and above.

    With no `method` they are true Gaussians, as they always are along levels and times.
    """
    weights, variances, _ = matern_sum(nu, tolerance, _NEAREST)
    terms = np.array([weights, variances, variances])
    if method:
        tables, layered = profiles(_TABLE, method, order, min(ndim, 2)), ndim > 2
        terms, error = _refit_terms(nu, weights, variances, tables, layered)
        # A term is worth its filter only while it gains much: the profiles set a floor.
        finer = tolerance
        while error > tolerance and finer > tolerance / 30:
            finer /= 2
            start = matern_sum(nu, finer, _NEAREST)
            if len(start.weights) > terms.shape[1]:
                longer = _refit_terms(nu, start.weights, start.variances, tables, layered)
                if longer[1] > 0.85 * error:
                    break
                terms, error = longer
    return tuple(map(tuple, terms.T.tolist()))


@lru_cache(maxsize=64)
def fit_gaussian(method: str, order: int, ndim: int) -> float:
    """Return the factor on a length that brings a filter's correlation nearest to the Gaussian."""
    factors, tables = np.linspace(0.9, 1.05, 76), profiles(_TABLE, method, order, min(ndim, 2))
    shapes = [np.interp(_TABLE / factors[:, None], _TABLE, table) for table in tables]
    return float(factors[abs(shapes - np.exp(-(_TABLE**2) / 2)).max(axis=(0, 2)).argmin()])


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
    nu: float, weights: np.ndarray, variances: np.ndarray, tables: list[np.ndarray], layered: bool
) -> tuple[np.ndarray, float]:
    """Return the terms moved to lower their largest error, and that error."""
    # SciPy's optimizers load slowly.
    from scipy.optimize import least_squares

    farthest = 8 + 5 * np.sqrt(2 * nu)
    r = np.concatenate([np.geomspace(_NEAREST, 1, 60), np.linspace(1, farthest, 100)])
    target, count = matern(r, nu), len(weights)
    # The sines of some directions above the level.
    rises = (0.0, 0.5**0.5, 1.0) if layered else (0.0,)

    def errors(state: np.ndarray) -> np.ndarray:
        level, upright = (
            r[:, None] * np.exp(-logs / 2) for logs in (state[count : 2 * count], state[-count:])
        )
        shapes = [
            np.interp(level * np.sqrt(1 - rise**2), _TABLE, p)
            * np.exp(-((rise * upright) ** 2) / 2)
            for rise in rises
            for p in tables
        ]
        return (shapes @ softmax(state[:count]) - target).ravel()

    state = np.log(np.concatenate([weights, *[variances] * (1 + layered)]))
    scale = np.abs(errors(state)).max()
    # A high power stands in for the maximum.
    state = least_squares(lambda s: (errors(s) / scale) ** 5, state, gtol=1e-12, max_nfev=60).x
    terms = [softmax(state[:count]), np.exp(state[count : 2 * count]), np.exp(state[-count:])]
    return np.array(terms), float(np.abs(errors(state)).max())
