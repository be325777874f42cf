"""Real sets of levels, and correlations by formulas that share nothing with the package.

The tests and `accuracy.py` use them.
"""

from typing import Any

import numpy as np
from mpi4py import MPI

import hpccov as hc

METHODS = ("line", "stretched", "radial", "diffusion")
LEVELS = {
    "mandatory": np.array(
        [1000, 925, 850, 700, 500, 400, 300, 250, 200, 150, 100, 70, 50, 30, 20, 10.0]
    ),
    "era5": np.r_[1:4, 5, 7, 10, 20, 30, 50, 70, 100:250:25, 250:750:50, 750:1001:25] * 1.0,
    # Like the IFS's: 137 levels from 0.01 hPa, thickest in the middle and thin at both ends.
    "hybrid": 0.01 + 1013 * np.sin(np.linspace(0, 1.5, 137)) ** 5,
    "ocean": 0.5 + np.append(0, np.cumsum(np.geomspace(1, 450, 49))),
}


def alone(shape: Any, spacing: Any = 1.0, periodic: Any = False, **coordinates: Any) -> hc.Grid:
    return hc.Grid(shape, spacing, periodic, MPI.COMM_SELF, **coordinates)


def columns(B: hc.Covariance, points: Any) -> np.ndarray:
    impulses = np.zeros((len(points), *B.grid.shape))
    impulses[tuple(np.column_stack([range(len(points)), points]).T)] = 1
    return B.apply(impulses)


def paciorek_schervish(places: np.ndarray, aspect: np.ndarray, point: Any) -> np.ndarray:
    """Return the correlation with one point, for `(..., d)` places and `(..., d, d)` tensors."""
    aspect = np.broadcast_to(aspect, (*places.shape, places.shape[-1]))
    own, apart = aspect[tuple(point)], places - places[tuple(point)]
    mean = (aspect + own) / 2
    squared = np.einsum("...i,...ij,...j", apart, np.linalg.inv(mean), apart)
    sizes = np.linalg.det(aspect) * np.linalg.det(own) / np.linalg.det(mean) ** 2
    return sizes**0.25 * np.exp(-squared / 2)


def largest_error(B: hc.Covariance, places: np.ndarray, aspect: np.ndarray, points: Any) -> float:
    pairs = zip(columns(B, points), points, strict=True)
    return max(abs(found - paciorek_schervish(places, aspect, at)).max() for found, at in pairs)


def indices(shape: tuple[int, ...]) -> np.ndarray:
    return np.moveaxis(np.indices(shape, float), 0, -1)


def diagonal(*lengths: Any) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*lengths), -1)[..., None] ** 2 * np.eye(len(lengths))


def ellipse(long: float, short: float, degrees: Any) -> np.ndarray:
    angle = np.radians(degrees)
    along = np.stack([np.sin(angle), np.cos(angle)], -1)
    return short**2 * np.eye(2) + (long**2 - short**2) * along[..., :, None] * along[..., None, :]
