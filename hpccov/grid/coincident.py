"""Points that a grid holds more than once: in a pole row, or on both sides of a fold."""

import numpy as np
from mpi4py import MPI

from hpccov.grid.grid import Grid
from hpccov.sphere import unit_vectors

# NEMO's fold repeats points in its last three rows.
_ROWS = 3
# Places within about 6 m are the same.
_STEPS = 2**20 - 1


class CoincidentPoints:
    """Those among the first and last rows of a grid that has positions. Collective."""

    def __init__(self, grid: Grid) -> None:
        assert grid.positions is not None
        self._grid, plane = grid, grid.local_shape[-2:]
        row = np.arange(grid.shape[-2])[grid.local_slices[-2], None]
        outer = np.nonzero(np.broadcast_to((row < _ROWS) | (row >= grid.shape[-2] - _ROWS), plane))
        north, east = (
            np.broadcast_to(v, plane)[outer] for v in (grid.positions.north, grid.positions.east)
        )
        keys = np.rint((unit_vectors(north, east) + 1) * _STEPS).astype(np.int64) @ [
            1,
            2**21,
            2**42,
        ]
        known, counts = np.unique(np.concatenate(grid.comm.allgather(keys)), return_counts=True)
        self._repeated, self._copies = known[counts > 1], counts[counts > 1]
        mine = np.isin(keys, self._repeated)
        self._index = (..., outer[0][mine], outer[1][mine])
        self._group = np.searchsorted(self._repeated, keys[mine])

    def count_copies(self) -> np.ndarray:
        """Return how many times the grid holds each point of this rank's plane."""
        copies = np.ones(self._grid.local_shape[-2:])
        copies[self._index] = self._copies[self._group]
        return copies

    def average(self, values: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
        """Return a coefficient with the mean of the copies that have data at each. Collective."""
        grid = self._grid
        if not self._repeated.size:
            return values
        plane = grid.local_shape[-2:]
        block = np.broadcast_to(values, values.shape[:-2] + plane)
        own = block[self._index]
        counted = np.isfinite(own)
        if mask is not None:
            present = np.broadcast_to(mask, grid.local_shape)[self._index]
            alike = tuple(axis for axis, size in enumerate(own.shape[:-1]) if size == 1)
            counted &= present.any(axis=alike, keepdims=True)
        sums = np.zeros((2, *own.shape[:-1], self._repeated.size))
        np.add.at(sums.T, self._group, np.stack([np.where(counted, own, 0), counted]).T)
        grid.comm.Allreduce(MPI.IN_PLACE, sums)
        total, count = sums[..., self._group]
        mean = np.where(count > 0, total / np.maximum(count, 1), own)
        # A coefficient that varies along one axis alone stays as small.
        if grid.comm.allreduce(np.allclose(mean, own, 1e-13, 0, equal_nan=True), MPI.LAND):
            return values
        block = block.astype(np.float64)
        block[self._index] = mean
        return block
