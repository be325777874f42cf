"""A k-d tree in any dimension, whose leaves compiled loops take one at a time."""

from typing import NamedTuple

import numpy as np

from hpccov.compiling.jit import compile_loop


class Tree(NamedTuple):
    """Leaf i holds the points `order[starts[i]:starts[i + 1]]`.

    Nodes are stored parents first, so a search needs no stack: the subtree of a node with
    m leaves takes up the next 2m - 1 places.
    """

    points: np.ndarray
    """Positions in the order of the leaves."""
    order: np.ndarray
    starts: np.ndarray
    leaves: np.ndarray
    """The first leaf of each node, and the one after its last."""
    boxes: np.ndarray
    """The low and high corner of each node."""
    leaf_nodes: np.ndarray
    """Which node each leaf is."""


def build_tree(points: np.ndarray, leaf_size: int = 32, order: np.ndarray | None = None) -> Tree:
    """Split `(n, d)` points into compact leaves of nearly equal size, at most `leaf_size`.

    An `order` that already keeps neighbours together is used as it is.
    """
    size, ndim = points.shape
    count = -(-size // leaf_size)
    nodes = max(2 * count - 1, 0)
    tree = Tree(
        np.array(points if order is None else points[order], np.float64, order="C"),
        np.arange(size) if order is None else order,
        np.arange(count + 1) * size // max(count, 1),
        np.zeros((nodes, 2), np.int64),
        np.empty((nodes, 2, ndim)),
        np.empty(count, np.int64),
    )
    tree.leaves[:1, 1] = count
    _split(tree, order is None)
    return tree


@compile_loop()
def near(tree: Tree, box: np.ndarray, reach: float, found: np.ndarray) -> int:
    """List in `found` the places in `tree.points` within `reach` of `box`; return their number."""
    points, boxes, ndim = tree.points, tree.boxes, box.shape[1]
    count = node = 0
    while node < len(boxes):
        first, last = tree.leaves[node, 0], tree.leaves[node, 1]
        square = 0.0
        for a in range(ndim):
            square += max(boxes[node, 0, a] - box[1, a], box[0, a] - boxes[node, 1, a], 0.0) ** 2
        if square > reach * reach:
            node += 2 * (last - first) - 1
            continue
        node += 1
        if last - first == 1:
            for place in range(tree.starts[first], tree.starts[last]):
                square = 0.0
                for a in range(ndim):
                    x = points[place, a]
                    square += max(x - box[1, a], box[0, a] - x, 0.0) ** 2
                found[count] = place
                count += square <= reach * reach
    return count


@compile_loop()
def squared_distances(point: np.ndarray, others: np.ndarray, count: int, out: np.ndarray) -> None:
    """Measure from `point` to the first `count` columns of `others`, which is `(d, n)`."""
    for j in range(count):
        out[j] = 0.0
    for axis in range(point.size):
        x, row = point[axis], others[axis]
        for j in range(count):
            out[j] += (row[j] - x) ** 2


@compile_loop()
def _split(tree: Tree, reorder: bool) -> None:
    points, leaves, boxes = tree.points, tree.leaves, tree.boxes
    for node in range(len(boxes)):
        first, last = leaves[node, 0], leaves[node, 1]
        start, stop = tree.starts[first], tree.starts[last]
        longest, extent = 0, -1.0
        for axis in range(points.shape[1]):
            low, high = np.inf, -np.inf
            for i in range(start, stop):
                low, high = min(low, points[i, axis]), max(high, points[i, axis])
            boxes[node, 0, axis], boxes[node, 1, axis] = low, high
            if high - low > extent:
                longest, extent = axis, high - low
        if last - first == 1:
            tree.leaf_nodes[first] = node
        else:
            middle = (first + last) // 2
            if reorder:
                select_row(points, tree.order, longest, start, stop - 1, tree.starts[middle])
            right = node + 2 * (middle - first)
            leaves[node + 1, 0], leaves[node + 1, 1] = first, middle
            leaves[right, 0], leaves[right, 1] = middle, last


@compile_loop()
def select_row(
    points: np.ndarray, order: np.ndarray, axis: int, low: int, high: int, k: int
) -> None:
    """Reorder rows `low` to `high` so that none before row k lies beyond it on `axis`."""
    while low < high:
        # A scattered choice of pivot: tracks and lattices come sorted in every way.
        pivot = points[low + (low * 40503 + high * 30011) % 1000000007 % (high - low + 1), axis]
        i, j = low, high
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for a in range(points.shape[1]):
                    points[i, a], points[j, a] = points[j, a], points[i, a]
                i, j = i + 1, j - 1
        if j < k:
            low = i
        if k < i:
            high = j
