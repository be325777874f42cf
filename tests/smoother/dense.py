"""The smoother by dense algebra, sharing no code with the library, and networks to try it on."""

import os

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import gamma, gammainc

from hpccov.parallel import petsc as petsc_library


def require_petsc():
    if petsc_library.load() is None:
        assert not os.environ.get("HPCCOV_REQUIRE_PETSC"), "petsc4py was not found"
        pytest.skip("petsc4py is not installed")


def solvers():
    return ["scipy"] if petsc_library.load() is None else ["scipy", "petsc"]


def green_terms(length, beta, width):
    """Weights and variances of a long quadrature; what is far narrower than the RBF is a point."""
    if length == 0:
        return [(1.0, 0.0)]
    step = 0.35
    a = np.exp(np.arange(np.log(1e-7 * min(width / length, 1) ** 2), np.log(40 + 4 * beta), step))
    weights = step * a**beta * np.exp(-a) / gamma(beta)
    point = gammainc(beta, a[0] * np.exp(-step / 2)) / np.sinc(1j * beta * step / 2 / np.pi).real
    return [(point, 0.0), *zip(weights, 2 * length**2 * a, strict=True)]


def on_sphere(points, radius):
    lat, lon = np.radians(points).T
    return radius * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)


def dense_smoother(points, widths, terms, nugget, targets=None, radius=None):
    """Return the matrix from values at `points` to the smoothed field at `targets`."""
    targets = points if targets is None else targets
    if radius:
        points, targets = on_sphere(points, radius), on_sphere(targets, radius)

    def mass(variance):
        if radius:
            return variance * -np.expm1(-2 * radius**2 / variance)
        return variance ** (points.shape[1] / 2)

    squares = np.broadcast_to(widths, len(points)) ** 2.0
    system = np.exp(-cdist(points, points, "sqeuclidean") / (2 * squares))
    gaps = cdist(targets, points, "sqeuclidean")
    smoothed = sum(
        weight * mass(squares) / mass(squares + v) * np.exp(-gaps / (2 * (squares + v)))
        for weight, v in terms
    )
    return np.linalg.solve((system + nugget * np.eye(len(points))).T, smoothed.T).T


def error(got, expected):
    return np.abs(got - expected).max() / np.abs(expected).max()


def network(name, size, seed=0):
    """Return points about one unit apart, where they are not crowded."""
    rng = np.random.default_rng(seed)
    if name.endswith("-D"):
        ndim = int(name[0])
        return rng.random((size, ndim)) * size ** (1 / ndim)
    plane = rng.random((size, 2)) * size**0.5
    if name == "collinear":
        return np.outer(rng.random(size) * size / 2, [0.6, -0.8]) + 1e4
    if name == "lattice":
        return np.stack(np.divmod(np.arange(size), int(size**0.5)), axis=1).astype(float)
    if name == "repeated":
        return plane[rng.integers(size // 3, size=size)]
    if name == "nearly repeated":
        return plane[rng.integers(size // 3, size=size)] + 1e-9 * rng.standard_normal((size, 2))
    assert name == "clusters and voids"
    plane[: size // 2] = 0.3 * rng.standard_normal((size // 2, 2))
    plane[-size // 8 :] += 5e4
    plane[-1] = -1e7
    return plane
