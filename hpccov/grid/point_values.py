"""Single points of a field that is split over ranks: reading them, and impulses there."""

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, DTypeLike

from hpccov.grid.grid import Grid


def values_at(grid: Grid, fields: np.ndarray, points: ArrayLike) -> np.ndarray:
    """Return on every rank `(n, *local_shape)` fields at `(k, d)` global indices. Collective."""
    mine, local = _own_points(grid, points)
    values = np.zeros((len(fields), len(mine)))
    values[:, mine] = fields[(slice(None), *local)]
    grid.comm.Allreduce(MPI.IN_PLACE, values)
    return values


def value_at(grid: Grid, coefficient: ArrayLike, point: ArrayLike) -> float:
    """Return on every rank a coefficient's value at one global index. Collective."""
    return float(values_at(grid, np.broadcast_to(coefficient, grid.local_shape)[None], point)[0, 0])


def make_impulses(grid: Grid, points: ArrayLike, dtype: DTypeLike = np.float64) -> np.ndarray:
    """Return `(k, *local_shape)` fields, each 1 at one of `(k, d)` global indices."""
    mine, local = _own_points(grid, points)
    impulses = np.zeros((len(mine), *grid.local_shape), dtype)
    impulses[(np.flatnonzero(mine), *local)] = 1
    return impulses


def _own_points(grid: Grid, points: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    corner = [cut.start for cut in grid.local_slices]
    local = np.asarray(points, np.int64).reshape(-1, grid.ndim) - corner
    mine = np.asarray(((local >= 0) & (local < grid.local_shape)).all(axis=1))
    return mine, local[mine].T
