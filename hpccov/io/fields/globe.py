"""The positions of a file's grid, by which covariances on it cross its poles and its fold."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hpccov.grid.coefficients import allreduce_any, allreduce_max
from hpccov.grid.gap_filling import fill_gaps
from hpccov.grid.grid import Grid
from hpccov.sphere import METRES_PER_DEGREE, degrees_of, unit_vectors

if TYPE_CHECKING:
    from hpccov.io.fields.horizontal import Plane

# A grid reaches a pole if it comes within so many of its cells.
_POLAR_CELLS = 3


def place_on_globe(grid: Grid, plane: Plane) -> Grid:
    """Return a plane's grid with positions, unless it has no use for them. Collective."""
    # Another spacing or wrapping than the file's is another geometry than the Earth's.
    if plane.origin == "given" or plane.periodic != (False, plane.wraps) or min(plane.shape) < 2:
        return grid
    if plane.lines is not None and (plane.upright or plane.wraps):
        # A rotated globe has the same distances in its own degrees.
        grid = grid.with_positions(plane.lines[0], plane.lines[1][: plane.shape[1]])
        grid.positions = grid.positions and replace(grid.positions, rotated=not plane.upright)
        return grid
    place = plane.lat_lon((grid.local_slices[-2], grid.local_slices[-1])) if plane.wraps else None
    if place is None:
        return grid
    north, east = place
    gaps = (90 - abs(north)) * METRES_PER_DEGREE / np.maximum(*grid.spacing[-2:])
    if not allreduce_any(grid, [(gaps < _POLAR_CELLS).any()])[0]:
        return grid
    if allreduce_any(grid, [np.isnan(north + east).any()])[0]:
        # Tiles of land that a model left out hold no data, so any place nearby will do.
        flat = grid.on(grid.partition.last_axes(2))
        nearby = degrees_of(fill_gaps(flat, unit_vectors(north, east), trailing=1))
        north, east = np.where(np.isnan(north + east), nearby, place)
    return grid.with_positions(north.clip(-90, 90), east)


def has_seam(grid: Grid) -> bool:
    """Whether a grid has a fold, or goes round a pole within a few rows. Collective."""
    if (positions := grid.positions) is None or positions.lines is None:
        return positions is not None
    gaps = np.radians(90 - abs(positions.north)) * positions.radius / grid.spacing[-2]
    return grid.periodic[-1] and -allreduce_max(grid, [-gaps.min(initial=np.inf)])[0] < _POLAR_CELLS
