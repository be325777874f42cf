"""Every observation within reach of each target, a bounded number of pairs at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from hpccov.compiling.jit import compile_loop
from hpccov.points.metric import Metric, north_east

_LEAF = 8  # points in a box, and boxes in a larger box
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
    """Nested boxes over embedded points. A target's neighbours always come in the same order,
    so sums over them do not depend on which other targets are asked for, or on which rank.
    """

    def __init__(self, points: np.ndarray, metric: Metric) -> None:
        self.points, self.metric = points, metric
        self.tree = cKDTree(points, leafsize=_LEAF)
        self.order = self.tree.indices.astype(np.int32)
        self._sorted = np.ascontiguousarray(points[self.order].T)
        lows, highs = [self._sorted.T], [self._sorted.T]
        while len(lows) == 1 or len(lows[-1]) > 1:
            edges = np.arange(0, len(lows[-1]), _LEAF)
            lows.append(np.minimum.reduceat(lows[-1], edges))
            highs.append(np.maximum.reduceat(highs[-1], edges))
        self._boxes = np.ascontiguousarray(np.stack([np.vstack(lows[1:]), np.vstack(highs[1:])]))
        self._levels = np.cumsum([0, *map(len, lows[1:])])

    def within(self, targets: np.ndarray, reach2: float, beyond: bool = False) -> Iterator[Pairs]:
        """Yield pairs with r² ≤ `reach2` as their data; `beyond` counts from the nearest's r²."""
        limits = np.full(len(targets), reach2)
        if beyond:
            _add_squared(self.metric, targets, self.points, self.tree.query(targets)[1], limits)
        room = _PAIRS + len(self.points)
        starts = np.empty(min(len(targets), _PAIRS) + 1, np.int32)
        indices, squared = np.empty(room, np.int32), np.empty(room)
        done = 0
        while done < len(targets):
            count = _find(
                self.metric,
                (self._sorted, self.order, self._boxes, self._levels),
                targets[done : done + _PAIRS],
                limits[done:],
                starts,
                indices,
                squared,
            )
            size = starts[count]
            yield Pairs(
                slice(done, done + count), starts[: count + 1], indices[:size], squared[:size]
            )
            done += count


@compile_loop(inline="always")
def _on_sphere(metric: Metric, targets: np.ndarray, t: int, points: np.ndarray, p: int) -> float:
    """r² from a target to `points[:, p]`."""
    north, east = north_east(metric, targets, t, points[-3, p], points[-2, p], points[-1, p])
    level = points[0, p] - targets[t, 0] if len(points) == 4 else 0.0
    return level * level + north * north + east * east


@compile_loop()
def _add_squared(
    metric: Metric, targets: np.ndarray, points: np.ndarray, nearest: np.ndarray, out: np.ndarray
) -> None:
    across = points.T
    for t, p in enumerate(nearest):
        squared = 0.0
        for axis in range(len(across)):
            squared += (across[axis, p] - targets[t, axis]) ** 2
        if metric.radius:
            squared = _on_sphere(metric, targets, t, across, p)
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


@compile_loop(inline="always")
def _gather(
    tree: tuple,
    box: np.ndarray,
    reach2: float,
    stack: np.ndarray,
    near: np.ndarray,
    ids: np.ndarray,
) -> int:
    """Copy the points within reach of `box` to `near` and `ids`; return how many."""
    points, order, boxes, levels = tree
    count, depth = 0, 1
    stack[0, 0], stack[0, 1] = len(levels) - 2, 0
    while depth:
        depth -= 1
        level, node = stack[depth, 0], stack[depth, 1]
        gap2, at = 0.0, levels[level] + node
        for axis in range(len(points)):
            gap = max(boxes[0, at, axis] - box[1, axis], box[0, axis] - boxes[1, at, axis])
            gap2 += max(gap, 0.0) ** 2
        if gap2 > reach2:
            continue
        if level:
            last = min((node + 1) * _LEAF, levels[level] - levels[level - 1])
            for child in range(last - 1, node * _LEAF - 1, -1):
                stack[depth, 0], stack[depth, 1] = level - 1, child
                depth += 1
            continue
        for p in range(node * _LEAF, min((node + 1) * _LEAF, len(order))):
            gap2 = 0.0
            for axis in range(len(points)):
                x = near[axis, count] = points[axis, p]
                gap2 += max(max(x - box[1, axis], box[0, axis] - x), 0.0) ** 2
            ids[count] = order[p]
            count += gap2 <= reach2
    return count


@compile_loop()
def _find(
    metric: Metric,
    tree: tuple,
    targets: np.ndarray,
    limits: np.ndarray,
    starts: np.ndarray,
    indices: np.ndarray,
    squared: np.ndarray,
) -> int:
    """Fill in the pairs of as many targets as there is room for, and return that number."""
    dims, size = tree[0].shape
    near, ids, line = np.empty((dims, size)), np.empty(size, np.int32), np.empty(size)
    box, stack = np.empty((2, dims)), np.empty((_LEAF * len(tree[3]), 2), np.int64)
    radius, stretch = metric
    is_round = dims == 3 and stretch[0, 0] == stretch[-1, -1] and stretch[0, -1] == 0
    first = used = starts[0] = 0
    while first < len(targets):
        end, reach2 = _batch(targets, limits, first, box)
        count = _gather(tree, box, reach2, stack, near, ids)
        for t in range(first, end):
            if used + count > len(indices):
                return t
            for i in range(count):
                line[i] = 0.0
            for axis in range(dims):
                x = targets[t, axis]
                for i in range(count):
                    line[i] += (near[axis, i] - x) ** 2
            limit = limits[t]
            for i in range(count):
                r2 = line[i]
                if radius and r2 <= limit:
                    # The arc sine loses its digits towards the antipode.
                    if is_round and r2 < 2 * radius**2:
                        r2 = (2 * radius * math.asin(math.sqrt(r2) / (2 * radius))) ** 2
                    else:
                        r2 = _on_sphere(metric, targets, t, near, i)
                indices[used], squared[used] = ids[i], r2
                used += r2 <= limit
            starts[t + 1] = used
        first = end
    return first
