"""Points on a sphere, placed in space so that neither date line nor pole is special."""

import numpy as np
from scipy.special import cosdg, sindg

from hpccov.errors import InputError, require

EARTH_RADIUS = 6371e3
"""Metres. The Earth is a sphere, and a length in degrees is an arc of a great circle."""

METRES_PER_DEGREE = EARTH_RADIUS * np.pi / 180


def to_cartesian(points: np.ndarray, radius: float = EARTH_RADIUS) -> np.ndarray:
    """Return `(n, 3)` positions for `(n, 2)` latitudes and longitudes in degrees."""
    if points.shape[1:] != (2,):
        raise InputError(f"points on a sphere are (n, 2), latitude first, not {points.shape}")
    latitude, longitude = points[:, 0], points[:, 1] % 360
    require(np.abs(latitude) <= 90, "latitude is not within -90 to 90 degrees", latitude)
    # Functions of degrees are exact at right angles: every longitude gives the same pole.
    ring = radius * cosdg(latitude)
    axes = [ring * cosdg(longitude), ring * sindg(longitude), radius * sindg(latitude)]
    return np.stack(axes, axis=1) + 0.0  # Turns -0.0 into 0.0.
