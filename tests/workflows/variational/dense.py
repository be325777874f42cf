"""Optimal interpolation by dense algebra, in which winds are differences of a Gaussian."""

import warnings
from contextlib import contextmanager

import numpy as np
from scipy.spatial.distance import cdist

import hpccov as hc

RADIUS, GRAVITY, STEP = 6371e3, 9.80665, 2e3


def analyze(table, **keywords):
    return hc.analyze(table, "variational", **keywords)


@contextmanager
def no_warning(words):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", f".*{words}")
        yield


def frames(lat, lon):
    """Unit vectors up, east and north."""
    a, b = np.radians(np.broadcast_arrays(np.ravel(lat), np.ravel(lon)))
    up = np.c_[np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)]
    east = np.c_[-np.sin(b), np.cos(b), 0 * b]
    return up, east, np.cross(up, east)


def gaussian(one, other, length):
    return np.exp(-cdist(one, other, "sqeuclidean") / (2 * length**2))


def balance_factor(lat):
    return 2 * 7.292115e-5 * np.sin(np.radians(lat)) * (1 - np.exp(-((lat / 15) ** 2))) / GRAVITY


def balanced(one, other, length, z_std, psi_std, chi_std, strength=1.0):
    """The covariance of (z, u, v) at two sets of (lat, lon), for potentials of these deviations."""

    def stencil(lat, lon):
        up, east, north = frames(lat, lon)
        places = np.vstack([RADIUS * up + STEP * d for d in (0 * up, east, -east, north, -north)])
        own, x, y = (
            np.kron(weights, np.eye(len(up)))
            for weights in np.array([[2 * STEP, 0, 0, 0, 0], [0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
            / (2 * STEP)
        )
        height = strength * balance_factor(np.ravel(lat))[:, None] * own
        return places, [np.r_[own, 0 * x, 0 * x], np.r_[height, -y, x], np.r_[0 * x, x, y]]

    (here, ours), (there, theirs) = stencil(*one), stencil(*other)
    kernel, stds = gaussian(here, there, length), (z_std, psi_std, chi_std)
    return sum(std**2 * a @ kernel @ b.T for std, a, b in zip(stds, ours, theirs, strict=True))


def draw(covariance, seed=0):
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(values.clip(0)) @ vectors.T
    return root @ np.random.default_rng(seed).standard_normal(len(values))


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))
