"""Sizes at which filters about a cell wide give the correlation that a fitted shape counts on.

A kernel of three or five points has the right second moment, but its correlation at one cell is
up to 0.07 from a wide kernel's. Here the moment gives way instead.
"""

from functools import cache

import numpy as np
from mpi4py import MPI

from hpccov.filters.line.filter import LineFilter
from hpccov.filters.radial.filter import RadialFilter
from hpccov.grid.grid import Grid
from hpccov.shapes.matern_fit import profiles

# Lengths in cells. The correction fades out over the last third.
_LENGTHS = np.linspace(0.05, 1.5, 30)


def resize_narrow_axes(cells: np.ndarray, method: str, order: int, ndim: int) -> np.ndarray:
    """Return correlations' tensors, in squared cells, with each narrow axis rescaled."""
    lengths = np.sqrt(np.abs(np.diagonal(cells, 0, -2, -1)))
    factors = np.interp(lengths, _LENGTHS, _factors(method, order, min(ndim, 2)))
    return cells * factors[..., :, None] * factors[..., None, :]


@cache
def _factors(method: str, order: int, ndim: int) -> np.ndarray:
    ndim = ndim if method == "radial" else 1
    grid = Grid((21,) * ndim, comm=MPI.COMM_SELF)
    impulse = np.zeros(grid.shape)
    impulse[(10,) * ndim] = 1
    found = []
    for length in _LENGTHS:
        aspect = length**2 / 2 * np.eye(ndim)
        if method == "radial":
            row = RadialFilter(grid, aspect, order).T @ impulse
        else:
            row = (
                LineFilter(grid, aspect, order, "dibeta" if method == "line" else method).T
                @ impulse
            )
        found.append(np.sum(row[1:] * row[:-1]) / np.sum(row**2))
    wanted = profiles(1 / _LENGTHS, method, order, ndim)[0]
    factors = np.interp(wanted, np.maximum.accumulate(found), _LENGTHS) / _LENGTHS
    return 1 + (factors - 1) * np.minimum(3 * (1 - _LENGTHS / _LENGTHS[-1]), 1)
