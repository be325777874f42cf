"""The small dense steps of the response filter, for one target."""

import math

import numpy as np

from hpccov.analysis.response.frequencies import FrequencyTable
from hpccov.compiling.jit import compile_loop

_FAST = {"reassoc", "contract"}


@compile_loop(fastmath=_FAST)
def fill_waves(
    fit: FrequencyTable, apart: np.ndarray, count: int, powers: np.ndarray, out: np.ndarray
) -> None:
    """Put the cosine and sine of 2π ν_k·apart[:, i] − P_k in `out[2k, i]` and `out[2k + 1, i]`.

    The frequencies form a lattice, so one sine an axis and products of its powers give them all.
    """
    ndim, middle = len(apart), powers.shape[1] // 2
    for axis in range(ndim):
        for i in range(count):
            angle = 2 * math.pi * fit.step * apart[axis, i]
            powers[axis, middle, 0, i], powers[axis, middle, 1, i] = 1.0, 0.0
            powers[axis, middle + 1, 0, i] = math.cos(angle)
            powers[axis, middle + 1, 1, i] = math.sin(angle)
        for m in range(middle + 1, 2 * middle + 1):
            for i in range(count):
                c, s = powers[axis, middle + 1, 0, i], powers[axis, middle + 1, 1, i]
                a, b = powers[axis, m - 1, 0, i], powers[axis, m - 1, 1, i]
                a, b = a * c - b * s, a * s + b * c
                powers[axis, m, 0, i], powers[axis, m, 1, i] = a, b
                powers[axis, 2 * middle - m, 0, i], powers[axis, 2 * middle - m, 1, i] = a, -b
    for k in range(len(fit.multiples)):
        m, c, s = middle + fit.multiples[k, 0], fit.turns[k, 0], -fit.turns[k, 1]
        for i in range(count):
            a, b = powers[0, m, 0, i], powers[0, m, 1, i]
            out[2 * k, i], out[2 * k + 1, i] = a * c - b * s, a * s + b * c
        for axis in range(1, ndim):
            m = middle + fit.multiples[k, axis]
            for i in range(count):
                a, b = out[2 * k, i], out[2 * k + 1, i]
                c, s = powers[axis, m, 0, i], powers[axis, m, 1, i]
                out[2 * k, i], out[2 * k + 1, i] = a * c - b * s, a * s + b * c


@compile_loop(fastmath=_FAST)
def factor(matrix: np.ndarray, ridge: float, lower: np.ndarray) -> bool:
    """Cholesky's factor of `matrix` + ridge I, mirrored, its diagonal inverted. False if none."""
    for j in range(len(matrix)):
        for i in range(j, len(matrix)):
            total = matrix[j, i]
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            if i > j:
                lower[i, j] = lower[j, i] = total * lower[j, j]
            elif total + ridge > 0:
                lower[j, j] = 1 / math.sqrt(total + ridge)
            else:
                return False
    return True


@compile_loop(fastmath=_FAST)
def solve(lower: np.ndarray, right: np.ndarray, count: int, out: np.ndarray) -> None:
    for i in range(count):
        total = right[i]
        for k in range(i):
            total -= lower[i, k] * out[k]
        out[i] = total * lower[i, i]
    for i in range(count - 1, -1, -1):
        value = out[i] = out[i] * lower[i, i]
        for k in range(i):
            out[k] -= lower[i, k] * value
