"""The areas of a mesh's cells, from its points alone."""

import numpy as np

from hpccov.grid.positions import Positions
from hpccov.mesh.mesh import Mesh
from hpccov.mesh.nearest import find_nearest

_NEIGHBOURS, _DIRECTIONS, _CHUNK = 16, 36, 1024
# A cell that reaches over this share of the way to its farthest neighbour lies at an edge.
_OPEN = 0.43


def measure_areas(mesh: Mesh) -> np.ndarray:
    """Return the area that is nearer to each point than to any other. Collective.

    At an edge, a cell extends no farther outwards than inwards. Points that coincide share a cell.
    """
    frames = Positions(mesh.lat, mesh.lon, mesh.radius).frames()
    ways = find_nearest(mesh, frames[:, 0], _NEIGHBOURS + 1)[1] - frames[:, :1]
    ways[~np.isfinite(ways)] = 0
    areas = np.empty(len(frames))
    for start in range(0, len(areas), _CHUNK):
        cut = slice(start, start + _CHUNK)
        areas[cut] = _measure_cells(ways[cut] @ frames[cut, 1:].swapaxes(1, 2))
    least = mesh.comm.allreduce(areas.min(initial=np.inf, where=areas > 0), op=min)
    return np.where(areas > 0, areas, least if least < np.inf else 1) * (mesh.radius or 1) ** 2


def _measure_cells(ways: np.ndarray) -> np.ndarray:
    """Return the areas of cells whose neighbours lie at `(points, neighbours, 2)`."""
    squared = np.sum(ways**2, axis=-1)
    farthest = squared.max(axis=1, keepdims=True)
    same = squared <= 1e-10 * farthest
    # Which of several equally far points were found depends on the ranks, so none of them counts.
    near = ~same & (squared < (1 - 1e-6) * farthest)
    angles = 2 * np.pi * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    # Along the unit vector e, the wall towards a neighbour at w is |w|² / 2 w·e away.
    walls = 2 * ways / np.where(near, squared, np.inf)[..., None]
    inverse = (walls @ np.stack([np.sin(angles), np.cos(angles)])).max(axis=1)
    bound = np.sqrt(farthest)
    at_edge = inverse.min(axis=1, keepdims=True) * bound * _OPEN < 1
    inverse = np.maximum(inverse, at_edge * np.roll(inverse, _DIRECTIONS // 2, axis=1))
    # Beyond half way to the farthest neighbour, a point that was not found may be nearer.
    radii = bound / np.maximum(inverse * bound, 2)
    return np.pi * np.mean(radii**2, axis=1) / same.sum(axis=1)
