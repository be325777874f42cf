"""Aspect tensors for the benchmarks, in cells. They turn through every direction."""

import numpy as np


def triad(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return 2:1 ellipses of 1.5 by 3 cells, ±25 %, at indices that broadcast together."""
    heading = 0.1 + 2 * np.pi * x / 448 + np.sin(2 * np.pi * y / 264)
    size = 1 + np.sin(2 * np.pi * x / 150) * np.cos(2 * np.pi * y / 110) / 4
    long_axis = np.stack([np.sin(heading), np.cos(heading)], axis=-1)
    unit = 1.5**2 * np.eye(2) + (3**2 - 1.5**2) * np.einsum("...i,...j", long_axis, long_axis)
    return unit * size[..., None, None] ** 2


def hexad(z: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return `triad` with a vertical moment of 1.5, on surfaces that slope by up to 0.3."""
    phase = z / 10 + 0.1
    slopes = np.cos(2 * np.pi * y / 200 + phase), np.sin(2 * np.pi * x / 200 + phase)
    return _sheared(1.5, 0.3 * np.stack(np.broadcast_arrays(*slopes), axis=-1), triad(y, x))


def decad(t: np.ndarray, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return `hexad` with a moment of 1 in time, carried by a turning wind of one cell a step."""
    heading = 2 * np.pi * (x / 300 + y / 170) + z / 8 + t / 5
    wind = np.stack([np.full_like(heading, 0.1), np.sin(heading), np.cos(heading)], axis=-1)
    tensor = np.ones((*heading.shape, 4, 4))
    tensor[..., 0, 1:] = tensor[..., 1:, 0] = wind
    tensor[..., 1:, 1:] = hexad(z, y, x) + np.einsum("...i,...j", wind, wind)
    return tensor


def swirl(slices: tuple[slice, ...]) -> np.ndarray:
    """Return the tensors of a block of 2, 3 or 4 axes."""
    indices = np.ix_(*(np.arange(cut.start, cut.stop) for cut in slices))
    functions = {2: triad, 3: hexad, 4: decad}
    return functions[len(slices)](*indices)  # type: ignore[operator]


def _sheared(moment: float, slope: np.ndarray, level: np.ndarray) -> np.ndarray:
    mixed = np.einsum("...ij,...j->...i", level, slope)
    tensor = np.empty((*mixed.shape[:-1], 3, 3))
    tensor[..., 0, 0] = moment + np.einsum("...i,...i->...", slope, mixed)
    tensor[..., 0, 1:] = tensor[..., 1:, 0] = mixed
    tensor[..., 1:, 1:] = level
    return tensor
