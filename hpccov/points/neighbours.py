"""Every observation within reach of each target, a bounded number of pairs at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from hpccov.compiling.jit import compile_loop
from hpccov.points.kdtree import Tree, build_tree, near, squared_distances
from hpccov.points.metric import Metric, north_east, offsets

_LEAF = 8  # points in a box
_BATCH = 32  # targets that may share one walk of the tree
_PAIRS = 2**16  # at a time: they stay in the cache


class Pairs(NamedTuple):
    """Target `span.start + t` has neighbours `indices[starts[t]:starts[t + 1]]`."""

    span: slice
    starts: np.ndarray
    indices: np.ndarray
    data: np.ndarray

    def matrix(self, columns: int) -> csr_array:
        """Return a view, which the next batch of pairs overwrites."""
        return csr_array((self.data, self.indices, self.starts), (len(self.starts) - 1, columns))


class Neighbours:
    """A tree over embedded points. A target's neighbours always come in the same order,
    so sums over them do not depend on which other targets are asked for, or on which rank.
    """

    def __init__(self, points: np.ndarray, metric: Metric) -> None:
        self.points, self.metric = points, metric
        self._nearest = cKDTree(points, leafsize=_LEAF)
        # Its order settles which of two equally distant neighbours the response filter takes.
        self.tree = build_tree(points, _LEAF, self._nearest.indices)

    def within(self, targets: np.ndarray, reach2: float, beyond: bool = False) -> Iterator[Pairs]:
        """Yield pairs with r² ≤ `reach2` as their data; `beyond` counts from the nearest's r²."""
        limits = np.full(len(targets), reach2)
        if beyond:
            _add_squared(self.metric, targets, self.points, self._nearest.query(targets)[1], limits)
        room = _PAIRS + len(self.points)
        starts = np.empty(min(len(targets), _PAIRS) + 1, np.int32)
        indices, squared = np.empty(room, np.int32), np.empty(room)
        done = 0
        while done < len(targets):
            batch = targets[done : done + _PAIRS]
            count = _find(self.metric, self.tree, batch, limits[done:], starts, indices, squared)
            size = starts[count]
            yield Pairs(
                slice(done, done + count), starts[: count + 1], indices[:size], squared[:size]
            )
            done += count


@compile_loop()
def _add_squared(
    metric: Metric, targets: np.ndarray, points: np.ndarray, nearest: np.ndarray, out: np.ndarray
) -> None:
    apart = np.zeros((points.shape[1], 1))
    for t in range(len(targets)):
        offsets(metric, targets, t, points, nearest[t : t + 1], apart)
        squared = 0.0
        for axis in range(len(apart)):
            squared += apart[axis, 0] ** 2
        # Far from all points, rounding must not lose the nearest one.
        out[t] += squared * (1 + 1e-12)


@compile_loop(inline="always")
def _batch(
    targets: np.ndarray, limits: np.ndarray, first: int, box: np.ndarray
) -> tuple[int, float]:
    """Return the end of the run of targets close to `first`, and its reach²; set its box."""
    end, reach2 = first, limits[first]
    while end < min(len(targets), first + _BATCH):
        apart = 0.0
        for axis in range(targets.shape[1]):
            apart += (targets[end, axis] - targets[first, axis]) ** 2
        if apart > limits[first] / 2:
            break
        for axis in range(targets.shape[1]):
            x = targets[end, axis]
            box[0, axis] = min(box[0, axis], x) if end > first else x
            box[1, axis] = max(box[1, axis], x) if end > first else x
        reach2 = max(reach2, limits[end])
        end += 1
    return end, reach2 * (1 + 1e-9)


@compile_loop()
def _find(
    metric: Metric,
    tree: Tree,
    targets: np.ndarray,
    limits: np.ndarray,
    starts: np.ndarray,
    indices: np.ndarray,
    squared: np.ndarray,
) -> int:
    """Fill in the pairs of as many targets as there is room for, and return that number."""
    size, dims = tree.points.shape
    close, ids, line = np.empty((dims, size)), np.empty(size, np.int32), np.empty(size)
    box, found = np.empty((2, dims)), np.empty(size + 1, np.int64)
    radius, stretch = metric
    is_round = dims == 3 and stretch[0, 0] == stretch[-1, -1] and stretch[0, -1] == 0
    first = used = starts[0] = 0
    while first < len(targets):
        end, reach2 = _batch(targets, limits, first, box)
        count = near(tree, box, math.sqrt(reach2), found)
        for i in range(count):
            ids[i] = tree.order[found[i]]
            for axis in range(dims):
                close[axis, i] = tree.points[found[i], axis]
        for t in range(first, end):
            if used + count > len(indices):
                return t
            squared_distances(targets[t], close, count, line)
            limit = limits[t]
            for i in range(count):
                r2 = line[i]
                if radius and r2 <= limit:
                    # The arc sine loses its digits towards the antipode.
                    if is_round and r2 < 2 * radius**2:
                        r2 = (2 * radius * math.asin(math.sqrt(r2) / (2 * radius))) ** 2
                    else:
                        x, y, z = close[-3, i], close[-2, i], close[-1, i]
                        north, east = north_east(metric, targets, t, x, y, z)
                        level = close[0, i] - targets[t, 0] if dims == 4 else 0.0
                        r2 = level * level + north * north + east * east
                indices[used], squared[used] = ids[i], r2
                used += r2 <= limit
            starts[t + 1] = used
        first = end
    return first
