"""Observations that the response filter gives one weight between them.

A target's few dozen nearest observations must span the weight function. Where they lie too
close for that, or coincide, neighbours are grouped and share a weight equally.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from hpccov.points.metric import Geometry, Metric
from hpccov.points.stations import distinct_rows


class GroupedStations(NamedTuple):
    """What compiled code needs to know of the groups.

    Group g answers to a wave as the mean of `nodes[starts[g]:starts[g + 1]]` does: its distinct
    positions, or for a large group a few points with the same mean and covariance.
    """

    metric: Metric
    squared_length: float
    sizes: np.ndarray  # distinct positions
    centres: np.ndarray
    starts: np.ndarray
    nodes: np.ndarray


def group_points(
    points: np.ndarray, geometry: Geometry, count: int, reach: float
) -> tuple[csr_array, GroupedStations]:
    """Group embedded `points` so that about `count` groups at most lie within `reach`.

    The matrix averages observations over each group.
    """
    places, place_of = distinct_rows(points)
    shares = 1 / np.bincount(place_of)[place_of]
    group_of = _cells(places, geometry.ndim, count, reach)
    sizes = np.bincount(group_of)
    owner = group_of[place_of]
    means = csr_array((shares / sizes[owner], (owner, np.arange(len(points)))))
    members = places[np.argsort(group_of, kind="stable")]
    starts = np.concatenate([[0], np.cumsum(sizes)])
    centres = np.add.reduceat(members, starts[:-1]) / sizes[:, None]
    dims = points.shape[1]
    large = sizes > 2 * dims
    groups = GroupedStations(
        geometry.metric, geometry.squared_length, sizes, centres, starts, members
    )
    if not large.any():
        return means, groups

    apart = members - np.repeat(centres, sizes, axis=0)
    products = [np.add.reduceat(apart * apart[:, [axis]], starts[:-1]) for axis in range(dims)]
    variances, axes = np.linalg.eigh(np.stack(products, 1)[large] / sizes[large, None, None])
    arms = np.swapaxes(axes * np.sqrt(dims * variances.clip(0))[:, None], 1, 2)
    kept = np.minimum(sizes, 2 * dims)
    nodes = np.empty((kept.sum(), dims))
    nodes[np.repeat(~large, kept)] = members[np.repeat(~large, sizes)]
    stars = centres[large, None] + np.concatenate([arms, -arms], axis=1)
    nodes[np.repeat(large, kept)] = stars.reshape(-1, dims)
    return means, groups._replace(starts=np.append(0, np.cumsum(kept)), nodes=nodes)


def _cells(places: np.ndarray, ndim: int, count: int, reach: float) -> np.ndarray:
    """Number the groups: one for each cell's crowded places, and one for each other place."""
    alone = np.arange(len(places))
    if len(places) <= count:
        return alone
    ball = math.pi ** (ndim / 2) / math.gamma(ndim / 2 + 1) * reach**ndim
    # A sphere cuts through one and a half times as many cubes as a level plane does.
    slant = 1.5 if places.shape[1] > ndim else 1.0
    side = (slant * ball / count) ** (1 / ndim)
    cells = np.floor((places - places.min(axis=0)) / side + 0.5 * (math.sqrt(5) - 1))
    cell_of = distinct_rows(cells)[1]
    # A cell that alone holds too many needs no search.
    crowded = np.bincount(cell_of)[cell_of] > count
    farthest = cKDTree(places).query(places[~crowded], [count + 1], distance_upper_bound=reach)[0]
    crowded[~crowded] = np.isfinite(farthest[:, 0])
    return np.unique(np.where(crowded, cell_of, len(places) + alone), return_inverse=True)[1]
