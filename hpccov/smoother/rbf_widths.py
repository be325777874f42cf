"""RBF widths from the spacing of the points."""

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from hpccov.parallel.row_exchange import RowExchange
from hpccov.points.stations import distinct_rows

WIDTH_IN_SPACINGS = 1.5

_NEIGHBOURS = 8
# A neighbour this much nearer than the eighth is the same site, reported a little differently.
_SAME_SITE = 0.02
# The default shrinks until these limits hold for the points within so many widths of another.
_CROWD_RADIUS, _MOST_AT_ONE, _MOST_ON_AVERAGE, _PAIRS_TO_SPARE = 6.0, 3000, 600, 2e7
_PROBES = 200


def widths_from_spacing(
    comm: MPI.Intracomm, points: np.ndarray, local: bool, length: float | None
) -> np.ndarray:
    """Return a width for each of the distinct `points`: all alike, or `local`. Collective.

    Rank 0 does the search, in a small fraction of the memory that the RBF system needs.
    """
    exchange = RowExchange.to_rank(comm, 0, len(points))
    points = exchange.send(points)
    # A lone site has no spacing.
    widths = np.full(len(points), length or 1.0)
    if len(points) > 1:
        sites, site_of = _merge_close(points, length)
        tree = KDTree(sites)
        distances = tree.query(sites, min(_NEIGHBOURS + 1, len(sites)))[0][:, 1:]
        if local:
            widths = _local_widths(distances)[site_of]
        else:
            by_density = np.argsort(distances[:, -1], kind="stable")
            probes = sites[by_density[:: max(len(sites) // _PROBES, 1)]]
            tree = tree if len(sites) == len(points) else KDTree(points)
            widths[:] = _narrow_if_crowded(_common_width(distances), tree, probes)
    return exchange.send_back(widths)


def _merge_close(points: np.ndarray, length: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Merge points far closer than both the length and an even spread; give each one's site."""
    even = np.ptp(points, axis=0).max() / len(points) ** (1 / points.shape[1])
    cells = np.floor(points / (1e-3 * min(length or 1e-3 * even, even)))
    cell_of = distinct_rows(cells[:, ::-1])[1]
    order = np.lexsort([*points.T, cell_of])
    return points[order[np.unique(cell_of[order], return_index=True)[1]]], cell_of


def _common_width(distances: np.ndarray) -> float:
    other_sites = np.where(distances >= _SAME_SITE * distances[:, -1:], distances, np.inf)
    nearest = other_sites.min(axis=1)
    # A mean, so that tracks and clusters do not decide alone; clipped, so that outliers do not.
    most = np.quantile(nearest, 0.95, method="lower")
    return WIDTH_IN_SPACINGS * float(np.minimum(nearest, most).mean())


def _narrow_if_crowded(width: float, tree: KDTree, probes: np.ndarray) -> float:
    average = max(_MOST_ON_AVERAGE, _PAIRS_TO_SPARE / tree.n)
    while True:
        counts = tree.query_ball_point(probes, _CROWD_RADIUS * width, return_length=True)
        excess = max(counts.max() / _MOST_AT_ONE, counts.mean() / average)
        if excess <= 1:
            return width
        width *= min(excess ** (-1 / tree.m), 0.9)


def _local_widths(distances: np.ndarray) -> np.ndarray:
    # Wider ones overlap so unevenly that the smoother amplifies, whatever the nugget.
    widths = 0.6 * distances.mean(axis=1)
    middle = np.sqrt(np.prod(np.quantile(widths, [0.05, 0.95])))
    return np.clip(widths, middle / 300, middle * 300)
