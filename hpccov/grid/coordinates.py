"""Arithmetic on coordinate values: steps, wrapping, and a rotated pole."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpccov.errors import InputError
from hpccov.sphere import METRES_PER_DEGREE, unit_vectors


def rounding_error(values: np.ndarray) -> float:
    """Return the rounding error that the largest of `values` may carry."""
    values = values[np.isfinite(values)]
    with np.errstate(over="ignore"):
        single = np.array_equal(values, values.astype(np.float32))
    return float(np.abs(values).max(initial=0)) * (2.0**-23 if single else 2.0**-52)


def signed_steps(values: np.ndarray, name: str, noise: float | None = None) -> np.ndarray:
    """Return the step at each point of a monotonic coordinate, or one step if they are even.

    Steps are even if they differ by no more than rounding, binary (`noise`) or decimal.
    """
    if not np.isfinite(values).all():
        raise InputError(f"{name} is missing at index {np.argmin(np.isfinite(values))}")
    if values.size < 2:
        return np.ones(1)
    steps = np.diff(values)
    good = steps * np.sign(steps[0]) > 0
    if not good.all():
        at = int(np.argmin(good))
        raise InputError(
            f"{name} must rise or fall throughout, but goes from {values[at]:g} to "
            f"{values[at + 1]:g} at index {at + 1}"
        )
    mean = (values[-1] - values[0]) / steps.size
    noise = rounding_error(values) if noise is None else noise
    # Whole numbers are exact, however well single precision holds them.
    if np.array_equal(values, np.round(values)):
        noise = 0.0
    if np.abs(steps - mean).max() <= max(2 * noise, 0.005 * abs(mean)):
        return np.array([mean])
    return np.gradient(values)


def plane_coordinates(
    coordinates: Sequence[np.ndarray], block: tuple[int, ...], axes: int = 2
) -> list[np.ndarray]:
    """Return the coordinates of a block's last `axes`, at each of its columns."""
    return [np.broadcast_to(c[(0,) * (c.ndim - axes)], block[-axes:]) for c in coordinates[-axes:]]


def unwrap_longitudes(longitude: np.ndarray) -> np.ndarray:
    """Return longitudes without their jump at the date line or at Greenwich."""
    finite = np.isfinite(longitude).all()
    return np.unwrap(longitude, period=360) if finite else longitude


def wrap_of(longitude: np.ndarray) -> tuple[bool, int]:
    """Return whether unwrapped longitudes circle the globe, and how many last ones are repeats."""
    if longitude.size < 3:
        return False, 0
    turn, steps = np.abs(longitude - longitude[0]), np.abs(np.diff(longitude))
    repeats = int(np.sum(turn > 360 - 0.25 * steps.min()))
    if not repeats:
        return bool(360 - turn[-1] < 1.5 * max(steps[0], steps[-1])), 0
    lined_up = np.abs(turn[-repeats:] - 360 - turn[:repeats]).max() < 0.25 * steps.min()
    return (True, repeats) if lined_up and 2 * repeats <= longitude.size else (False, 0)


def zonal_metres(latitude: np.ndarray, row_height: np.ndarray) -> np.ndarray:
    """Return the metres in a degree of longitude. A pole row takes the middle of its cap."""
    away = np.minimum(np.abs(latitude), 90 - np.abs(row_height) / 4)
    return METRES_PER_DEGREE * np.cos(np.radians(away))


class Meridians(NamedTuple):
    """A grid of parallels and meridians."""

    dy: np.ndarray
    dx: np.ndarray
    """Both are in metres, and broadcast against `(lat, lon)`."""
    signs: list[int]
    wraps: bool
    repeats: int
    """How many last longitudes stand for the first ones again."""


def measure_meridians(north: np.ndarray, east: np.ndarray, names: Sequence[str]) -> Meridians:
    """Return the grid of 1-D latitudes and longitudes in degrees, which messages call `names`."""
    if np.abs(north).max() > 90.001 or np.abs(east).max() > 1000:
        raise InputError(f"{names[int(np.abs(north).max() <= 90.001)]} is not in degrees")
    dy = signed_steps(north, names[0])
    noise, east = rounding_error(east), unwrap_longitudes(east)
    dx = signed_steps(east, names[1], noise)
    signs, (wraps, repeats) = [int(np.sign(dy[0])), int(np.sign(dx[0]))], wrap_of(east)
    if wraps and dx.size == 1:
        dx = np.array([360 / (east.size - repeats)])
    zonal = zonal_metres(north, dy)[:, None] * np.abs(dx)
    return Meridians(METRES_PER_DEGREE * np.abs(dy)[:, None], zonal, signs, wraps, repeats)


def unrotate_pole(
    latitude: np.ndarray, longitude: np.ndarray, pole: tuple[float, float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return true positions, given CF's grid_north_pole_* and north_pole_grid_longitude."""
    x, y, z = np.moveaxis(unit_vectors(latitude, longitude - pole[2]), -1, 0)
    sine, cosine = np.sin(np.radians(pole[0])), np.cos(np.radians(pole[0]))
    north = np.degrees(np.arcsin(np.clip(sine * z + cosine * x, -1, 1)))
    return north, (pole[1] + np.degrees(np.arctan2(y, sine * x - cosine * z))) % 360 - 180


def measure_skew(points: np.ndarray) -> float:
    """Return the degrees off square that the axes exceed at a tenth of `(ny, nx, 3)` points."""
    if min(points.shape[:2]) < 2:
        return 0.0
    along_y, along_x = np.gradient(points, axis=(0, 1))
    across = np.linalg.norm(np.cross(along_y, along_x), axis=-1)
    angles = np.degrees(np.arctan2(np.abs(np.sum(along_y * along_x, axis=-1)), across))
    angles = angles[np.isfinite(angles)]
    return float(np.quantile(angles, 0.9)) if angles.size else 0.0


def neighbour_distance(points: np.ndarray, axis: int, reach: int, usual: float) -> np.ndarray:
    """Return the spacing along an axis of `(ny, nx, 3)` positions, measured over `reach` cells.

    The two sides are averaged, unless one is missing or absurd. With neither, it is `usual`.
    """
    index = np.arange(points.shape[axis])
    sides, spans = [], []
    for other in (np.maximum(index - reach, 0), np.minimum(index + reach, index.size - 1)):
        chord = np.linalg.norm(np.take(points, other, axis) - points, axis=-1)
        spans.append(np.expand_dims(np.maximum(np.abs(other - index), 1), 1 - axis))
        sides.append(np.where(chord > 0, chord / spans[-1], np.nan))
    before, after = sides
    oddness = [np.nan_to_num(np.abs(np.log(side / usual)), nan=np.inf) for side in sides]
    likelier = np.where(oddness[0] <= oddness[1], before, after)
    agree = np.abs(np.log(before / after)) < np.log(3)
    mean = (spans[0] * before + spans[1] * after) / (spans[0] + spans[1])
    spacing = np.nan_to_num(np.where(agree, mean, likelier), nan=usual)
    return np.maximum(spacing, 1e-3 * usual)
