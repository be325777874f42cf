"""How large the slopes of observed heights are beside those that the observed winds ask for."""

import numpy as np
from scipy.spatial import cKDTree

from hpccov.analysis.variational.site_means import compass_at, place_in_space
from hpccov.covariance.balance.geostrophic import geostrophic_factor
from hpccov.points.stations import distinct_rows

_FEWEST_PAIRS = 20
_LEAST_LATITUDE = 20.0
_FARTHEST = 1000e3


def measure_balance(
    points: np.ndarray, heights: np.ndarray, wind_points: np.ndarray, u: np.ndarray, v: np.ndarray
) -> float | None:
    """Return the units of `heights` in a metre, if they are geostrophic for winds in m/s.

    It compares neighbouring stations that report both on one level, and is None with too few.
    Points are `([level,] lat, lon)`.
    """
    numbers = np.split(distinct_rows(np.vstack([points, wind_points]))[1], [len(points)])
    _, own, windy = np.intersect1d(numbers[0], numbers[1], return_indices=True)
    kept = abs(points[own, -2]) > _LEAST_LATITUDE
    points, heights, windy = points[own[kept]], heights[own[kept]], windy[kept]
    if len(points) < _FEWEST_PAIRS:
        return None
    places = place_in_space(points[:, -2:], True)
    east, north = compass_at(points[:, -2], points[:, -1], True)
    slopes = geostrophic_factor(points[:, -2:-1]) * (v[windy, None] * east - u[windy, None] * north)
    levels = np.unique(points[:, 0] * (points.shape[1] > 2), return_inverse=True)[1]
    apart = np.c_[places, 2 * _FARTHEST * levels]
    distances, others = cKDTree(apart).query(apart, [2, 3, 4])
    a, rank = np.nonzero(distances < _FARTHEST)
    b = others[a, rank]
    expected = np.sum((slopes[a] + slopes[b]) / 2 * (places[b] - places[a]), axis=1)
    if np.count_nonzero(expected) < 2 * _FEWEST_PAIRS:
        return None
    # Small differences are mostly error.
    large = abs(expected) > np.median(abs(expected))
    return float(np.median((heights[b] - heights[a])[large] / expected[large]))
