"""Distances on the plane and the sphere, stretched so that an analysis's ellipse is a circle."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpccov.compiling.jit import compile_loop
from hpccov.errors import InputError, finite_array, require
from hpccov.sphere import sphere_radius, to_cartesian

_TINY = math.ulp(0)


class Metric(NamedTuple):
    """What compiled code needs: the sphere's radius, or 0, and the (north, east) stretch."""

    radius: float
    stretch: np.ndarray


class Geometry:
    """Measures r² = length² dᵀκ⁻¹d for an offset d, where length² is κ's largest eigenvalue.

    κ is `kappa`, or twice the square of the argument `length`, which is a Gaussian's L.
    On the sphere, positions end in (latitude, longitude), an offset is (north, east) along the
    great circle, and `self.length` is the largest horizontal one. `embed` places points where a
    straight line is never longer than r, so that a tree finds every neighbour.
    """

    def __init__(
        self, ndim: int, kappa: ArrayLike | None, length: ArrayLike | None, sphere: bool | float
    ) -> None:
        if length is not None and kappa is None:
            kappa = 2 * per_axis("`length`", length, ndim) ** 2
        elif length is not None or kappa is None:
            raise InputError("give either `kappa` or `length`, as κ is 2 length²")
        self.ndim = ndim
        self.radius = sphere_radius(sphere)
        self.kappa = _tensor(kappa, ndim)
        if self.radius and (ndim == 1 or (ndim == 3 and self.kappa[0, 1:].any())):
            raise InputError(
                "on a sphere, points are (lat, lon) or (level, lat, lon), and "
                "`kappa` cannot tilt between the level and the horizontal"
            )
        horizontal = self.kappa[-2:, -2:] if self.radius else self.kappa
        self.squared_length = float(np.linalg.eigvalsh(horizontal)[-1])
        self.length = math.sqrt(self.squared_length)
        self.stretch = _inverse_root(self.kappa / self.squared_length)
        self.metric = Metric(self.radius, np.ascontiguousarray(self.stretch[-2:, -2:]))

    @property
    def is_round(self) -> bool:
        """Whether offsets about one origin also serve about another nearby."""
        return not self.radius or bool(np.array_equal(self.metric.stretch, np.eye(2)))

    def embed(self, points: np.ndarray) -> np.ndarray:
        if not self.radius:
            return np.einsum("ij,nj->ni", self.stretch, points, order="C")
        level = points[:, :-2] * self.stretch[0, 0]
        return np.hstack([level, to_cartesian(points[:, -2:], self.radius)])

    def scaled(self, frequencies: np.ndarray) -> np.ndarray:
        """Return frequencies in cycles per √κ along each stretched axis."""
        return self.length * np.linalg.solve(self.stretch, frequencies.T).T

    def unscale_frequencies(self, frequencies: np.ndarray) -> np.ndarray:
        return frequencies @ self.stretch / self.length


def as_points(points: ArrayLike) -> np.ndarray:
    """Return the positions of observations as (n, d)."""
    array = finite_array("points", points)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3:
        raise InputError(f"points must be (n, d) with d from 1 to 3, not {array.shape}")
    if not len(array):
        raise InputError("there are no points to analyse")
    return array


def as_vectors(name: str, vectors: ArrayLike, ndim: int) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return (..., d) flattened to (m, d), and the leading shape; in 1-D the d may be left off."""
    array = finite_array(name, vectors)
    if ndim == 1 and (array.ndim < 2 or array.shape[-1] != 1):
        array = array[..., None]
    if array.shape[-1:] != (ndim,):
        raise InputError(f"{name} must be (..., {ndim}) like the points, not {array.shape}")
    return array.reshape(-1, ndim), array.shape[:-1]


def number(name: str, value: ArrayLike, least: float = _TINY, most: float = math.inf) -> float:
    """Return the value of keyword `name` as one float, from `least` (or above 0) to `most`."""
    array = finite_array(f"`{name}`", value)
    if array.ndim:
        raise InputError(f"`{name}` must be one number, not an array of shape {array.shape}")
    if not least <= array <= most:
        allowed = f"at least {least:g}" if array < least else f"at most {most:g}"
        allowed = "positive" if least == _TINY and array < least else allowed
        raise InputError(f"`{name}` must be {allowed}, not {array:g}")
    return float(array)


def per_axis(name: str, value: ArrayLike, ndim: int) -> np.ndarray:
    """Return a positive number for each axis, from one for all or one for each."""
    array = finite_array(name, value)
    if array.shape not in ((), (ndim,)):
        raise InputError(
            f"{name} must be a number or one for each of the {ndim} axes, not shaped {array.shape}"
        )
    require(array > 0, f"{name} must be positive", array)
    return np.full(ndim, array)


def _tensor(kappa: ArrayLike, ndim: int) -> np.ndarray:
    tensor = finite_array("`kappa`", kappa)
    if tensor.shape != (ndim, ndim):
        return np.diag(per_axis("`kappa`", tensor, ndim))
    diagonal = np.diag(tensor)
    if np.all(diagonal > 0):
        unit = tensor / np.sqrt(np.outer(diagonal, diagonal))
        if np.allclose(unit, unit.T, rtol=0, atol=1e-10) and np.linalg.eigvalsh(unit)[0] > 1e-12:
            return (tensor + tensor.T) / 2
    raise InputError("`kappa` must be symmetric and positive definite")


def _inverse_root(tensor: np.ndarray) -> np.ndarray:
    if np.count_nonzero(tensor) == len(tensor):
        return np.diag(np.diag(tensor) ** -0.5)
    values, vectors = np.linalg.eigh(tensor)
    return (vectors / np.sqrt(values)) @ vectors.T


@compile_loop(inline="always")
def north_east(
    metric: Metric, origin: np.ndarray, at: int, x: float, y: float, z: float
) -> tuple[float, float]:
    """Return the stretched offset of (x, y, z) from `origin[at]`, along their great circle."""
    radius, stretch = metric
    ox, oy, oz = origin[at, -3] / radius, origin[at, -2] / radius, origin[at, -1] / radius
    dx, dy, dz = x - origin[at, -3], y - origin[at, -2], z - origin[at, -1]
    ring = math.sqrt(ox * ox + oy * oy)
    # At a pole, north and east are those of longitude 0.
    cos, sin = (ox / ring, oy / ring) if ring > 0 else (1.0, 0.0)
    north, east = ring * dz - oz * (cos * dx + sin * dy), cos * dy - sin * dx
    across = math.sqrt(north * north + east * east)
    arc = radius * math.atan2(across, ox * x + oy * y + oz * z)
    north, east = (north * arc / across, east * arc / across) if across > 0 else (arc, 0.0)
    return (
        stretch[0, 0] * north + stretch[0, 1] * east,
        stretch[1, 0] * north + stretch[1, 1] * east,
    )


@compile_loop()
def offsets(
    metric: Metric,
    origins: np.ndarray,
    at: int,
    points: np.ndarray,
    chosen: np.ndarray,
    out: np.ndarray,
) -> None:
    """Put in `out[axis, i]` the stretched offset of `points[chosen[i]]` from `origins[at]`."""
    flat = points.shape[1] - 3 if metric.radius else points.shape[1]
    for i, p in enumerate(chosen):
        for axis in range(flat):
            out[axis, i] = points[p, axis] - origins[at, axis]
        if metric.radius:
            out[flat, i], out[flat + 1, i] = north_east(
                metric, origins, at, points[p, flat], points[p, flat + 1], points[p, flat + 2]
            )
