"""The size of each cell, by which it counts in a mean."""

import numpy as np

from hpccov.grid.coincident import CoincidentPoints
from hpccov.grid.grid import Grid
from hpccov.mesh.areas import measure_areas
from hpccov.mesh.mesh import Mesh


def cell_areas(grid: Grid) -> np.ndarray:
    """Return the horizontal areas of a grid's cells, or of those of a mesh's row. Collective."""
    positions = grid.positions
    if grid.stands_for_mesh:
        assert positions is not None
        radius = positions.radius or False
        mesh = Mesh(positions.north[0], positions.east[0], comm=grid.comm, sphere=radius)
        return measure_areas(mesh)[None]
    areas = grid.spacing[-2] * grid.spacing[-1]
    if positions is None:
        return areas
    if positions.lines is None:
        return areas / CoincidentPoints(grid).count_copies()
    # A pole row's cells end at the pole, half way up.
    return areas * np.where(abs(positions.north) > 89.9999, 0.5, 1)


def cell_volumes(areas: np.ndarray, grid: Grid) -> np.ndarray:
    """Return areas times the steps of `grid` along its levels and times."""
    for step in grid.spacing[:-2]:
        areas = areas * step
    return areas
