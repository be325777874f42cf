"""Networks of stations, and offsets on a sphere by spherical trigonometry."""

import numpy as np


def jittered(side, ndim, jitter=0.5, seed=0):
    lattice = np.indices((side,) * ndim).reshape(ndim, -1).T
    return lattice + np.random.default_rng(seed).uniform(-jitter, jitter, lattice.shape)


def worldwide(count, seed=0):
    rng = np.random.default_rng(seed)
    return np.c_[np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(-180, 360, count)]


def north_and_east(points, targets):
    """(targets, points, 2) on the unit sphere, from the haversine and the initial bearing."""
    (a, x), (b, y) = np.radians(targets).T[..., None], np.radians(points).T
    haversine = np.sin((b - a) / 2) ** 2 + np.cos(a) * np.cos(b) * np.sin((y - x) / 2) ** 2
    arc = 2 * np.arcsin(np.sqrt(haversine))
    north = np.cos(a) * np.sin(b) - np.sin(a) * np.cos(b) * np.cos(y - x)
    bearing = np.arctan2(np.cos(b) * np.sin(y - x), north)
    return np.stack([arc * np.cos(bearing), arc * np.sin(bearing)], axis=-1)


def rms(difference):
    return np.sqrt(np.mean(np.square(difference)))
