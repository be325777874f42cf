"""Cells whose size changes along their own axis within one length.

A filter counts in cells, so its response is then lopsided: too long on the side of the large ones.
"""

import copy
from collections.abc import Sequence
from functools import reduce

import numpy as np

from hpccov.covariance.static.roughness import change_within_length
from hpccov.grid.coefficients import Compact, allreduce_any, allreduce_max
from hpccov.grid.grid import Grid
from hpccov.grid.levels import coordinate_from
from hpccov.grid.positions import Positions

UNEVEN = 0.2
"""The change, in logarithms, at which the response's centre has moved by up to 0.1 lengths."""

# Shorter lengths do not reach the next cell, and longer ones make all cells alike.
_FEWEST_CELLS, _MOST_GRIDS = 0.4, 10


def measure_unevenness(grid: Grid, aspects: Sequence[np.ndarray]) -> Compact:
    """Return how much the horizontal steps change within the tensors' lengths. Collective."""
    most = Compact.of(grid, 0.0)
    for axis in (-2, -1) if grid.ndim > 1 and not grid.stands_for_mesh else ():
        step = Compact.of(grid, grid.spacing[axis])
        least, greatest = step.extremes()
        if not step.varies[axis] or greatest < least * np.exp(UNEVEN):
            continue
        shortest, longest = _FEWEST_CELLS * step.values, _MOST_GRIDS * greatest * grid.shape[axis]
        moments = (aspect[..., axis, axis] for aspect in aspects)
        moment = reduce(np.maximum, (np.where(own < longest**2, own, 0) for own in moments))
        moment = moment.max(axis=tuple(range(grid.ndim - 2)), keepdims=True)
        moment = np.where(moment > shortest**2, moment, 0)
        along = moment[..., None, None] * np.diag(np.eye(grid.ndim)[axis])
        change = change_within_length(grid, np.log(step.values)[..., None], along)
        most = Compact.combine_fields(np.maximum, most, change)
    return most


def is_uneven(grid: Grid, aspects: Sequence[np.ndarray], present: np.ndarray) -> bool:
    """Whether a filter would be lopsided at any point that is `present`. Collective."""
    uneven = measure_unevenness(grid, aspects).values > UNEVEN
    return allreduce_any(grid, [uneven.any() and (uneven & present).any()])[0]


def place_on_plane(grid: Grid) -> Grid:
    """Return a grid of straight lines with its positions, and any other as it is. Collective."""
    if grid.positions is not None or any(grid.periodic[-2:]):
        return grid
    places = []
    for axis in (-2, -1):
        step, cut = Compact.of(grid, grid.spacing[axis]), grid.local_slices[axis]
        if sum(step.varies) > step.varies[axis]:
            return grid
        line = np.zeros(grid.shape[axis])
        line[cut] = step.values.ravel() if step.values.size else 0
        places.append(coordinate_from(allreduce_max(grid, line), 0, len(line))[cut])
    placed = copy.copy(grid)
    placed.positions = Positions(places[0][:, None], places[1][None], 0.0)
    return placed
