"""Aspect fields and measurements for tests of filters."""

import numpy as np


def turning_aspect(shape):
    """Ellipsoids of one to two cells whose long axis turns along every axis of the grid."""
    d = len(shape)
    phase = np.tensordot([0.5, 0.3, 0.4, 0.35][:d], np.indices(shape), 1)
    axis = np.cos(phase[..., None] + 1.3 * np.arange(d))
    return 0.8 * np.eye(d) + 4 / d * axis[..., :, None] * axis[..., None, :]


def dense(operator):
    shape = operator.domain.local_shape
    size = int(np.prod(shape))
    return (operator @ np.eye(size).reshape(size, *shape)).reshape(size, -1).T


def impulse(shape):
    x = np.zeros(shape)
    x[tuple(n // 2 for n in shape)] = 1
    return x


def offsets(shape):
    """Separations `(..., d)` from the impulse, in cells."""
    return np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2


def second_moment(kernel):
    v = offsets(kernel.shape).reshape(-1, kernel.ndim)
    return (v.T * kernel.ravel()) @ v / kernel.sum()
