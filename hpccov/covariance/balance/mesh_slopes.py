"""The horizontal gradient on a mesh, by least squares, with its exact transpose."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from hpccov.errors import warn
from hpccov.grid.grid import Grid
from hpccov.mesh.mesh import Mesh
from hpccov.mesh.nearest import find_nearest
from hpccov.parallel.row_exchange import RowExchange

# A point itself, two rings of a square or a hexagonal mesh, and one more that bounds the weights.
_NEIGHBOURS = 22
# The weights level off within this share of the farthest neighbour's distance.
_CORE = 0.25
# Holds back the curvature where too few neighbours have data to tell it from the slope.
_RIDGE = 1e-3
# No slope is taken along a direction in which the neighbours spread less than this, in variance.
_LEAST_SPREAD = 3e-3


class MeshSlopes:
    """Northward and eastward derivatives, from a paraboloid through each point. Collective.

    It is fitted to the nearest points that are `present`. Their weights reach 0 at the farthest,
    so it does not matter which of several equally distant points the search has found.
    """

    def __init__(self, geometry: Grid, present: np.ndarray) -> None:
        mesh = geometry if isinstance(geometry, Mesh) else Mesh.of_row(geometry)
        self._in_row, comm, self._size = geometry.stands_for_mesh, mesh.comm, len(mesh.lat)
        positions = mesh.as_row().positions
        assert positions is not None
        frames = positions.frames()[0]
        numbers, vectors = find_nearest(mesh, frames[:, 0], _NEIGHBOURS)
        found = np.isfinite(vectors).all(axis=-1)
        apart = np.where(found[..., None], vectors - frames[:, None, 0], 0)
        own = mesh.local_slices[-1].start + np.arange(self._size)
        needed, places = np.unique(np.column_stack([own, numbers]), return_inverse=True)
        places = places.reshape(self._size, _NEIGHBOURS + 1)
        edges = mesh.partition.edges[-1]
        asked = comm.alltoall(np.split(needed, np.searchsorted(needed, edges[1:-1])))
        self._fetch = RowExchange(comm, [rows - edges[comm.rank] for rows in asked], self._size)

        squared = np.sum(apart**2, axis=-1)
        reach = np.maximum(squared.max(axis=1, keepdims=True), 1e-300) * np.where(
            found[:, -1:], 1, 4
        )
        closeness = ((1 - squared / reach) / (squared / reach + _CORE**2)) ** 2
        offsets = np.einsum("nki,nai->nka", apart, frames[:, 1:]) / np.sqrt(reach)[..., None]
        unit = np.sqrt(reach)[..., None] * (mesh.radius or 1)

        present = present[..., 0, :] if self._in_row else present
        self._upper = present.shape[:-1]
        layers = np.broadcast_to(present, (*self._upper, self._size))
        known = self._fetch.send(layers.reshape(int(np.prod(self._upper)), self._size).T * 1.0)
        self._matrices, self._full, blind = [], [], np.zeros(self._size, bool)
        for layer in known.T:
            usable = layer[places[:, :1]] * layer[places[:, 1:]]
            weights, lacking = _fit_slopes(offsets, closeness * usable)
            self._full.append(~lacking)
            blind |= lacking & usable.all(axis=1)
            weights = np.concatenate([-weights.sum(axis=-1, keepdims=True), weights], -1) / unit
            rows = np.arange(2 * self._size).reshape(2, -1).T[..., None]
            index = (np.ravel(part) for part in np.broadcast_arrays(rows, places[:, None]))
            shape = 2 * self._size, len(needed)
            self._matrices.append(csr_array((weights.ravel(), tuple(index)), shape))
        if count := comm.allreduce(int(blind.sum())):
            warn(
                f"{count} points of the mesh have all their nearest neighbours along one line, so "
                "their winds lack the part that comes from the slope across it"
            )

    def find_full(self) -> np.ndarray:
        """Return where a point has a slope in every direction."""
        full = np.reshape(self._full, (*self._upper, self._size))
        return full[..., None, :] if self._in_row else full

    def _layers(self, fields: np.ndarray, transposed: bool) -> np.ndarray:
        """Apply each level's matrix to `(points, ..., levels)`."""
        matrices = [matrix.T if transposed else matrix for matrix in self._matrices]
        count = int(np.prod(fields.shape[1:])) // len(matrices)
        columns = fields.reshape(len(fields), count, len(matrices))
        results = np.stack([m @ columns[..., n] for n, m in enumerate(matrices)], axis=-1)
        return results.reshape(len(results), *fields.shape[1:]).astype(fields.dtype)

    def forward(self, field: np.ndarray) -> list[np.ndarray]:
        slopes = self._layers(self._fetch.send(np.moveaxis(field, -1, 0)), transposed=False)
        return np.split(np.moveaxis(slopes, 0, -1), 2, axis=-1)

    def transpose(self, along_y: np.ndarray, along_x: np.ndarray) -> np.ndarray:
        slopes = np.moveaxis(np.concatenate([along_y, along_x], axis=-1), -1, 0)
        return np.moveaxis(self._fetch.send_back(self._layers(slopes, transposed=True)), 0, -1)


def _fit_slopes(offsets: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `(points, 2, neighbours)` factors of the differences, and where a slope is lacking."""
    y, x = np.moveaxis(offsets, -1, 0)
    linear, curved = np.stack([y, x], 1), np.stack([y * y, np.sqrt(2) * y * x, x * x], 1)
    weighted = curved * weights[:, None]
    normal = weighted @ curved.swapaxes(1, 2)
    normal += (_RIDGE * np.trace(normal, axis1=1, axis2=2) + 1e-100)[:, None, None] * np.eye(3)
    # The part of the linear terms that no curvature could stand for.
    apart = (
        linear - np.linalg.solve(normal, weighted @ linear.swapaxes(1, 2)).swapaxes(1, 2) @ curved
    )
    apart *= weights[:, None]
    spread, directions = np.linalg.eigh((linear * weights[:, None]) @ linear.swapaxes(1, 2))
    kept = spread > _LEAST_SPREAD * spread[:, 1:]
    onto = (directions * kept[:, None]) @ directions.swapaxes(1, 2)
    inverse = np.linalg.pinv(onto @ apart @ linear.swapaxes(1, 2) @ onto, 1e-10)
    return inverse @ apart, ~kept.all(axis=1)
