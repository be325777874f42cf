"""What counts as the same station, and the spacing, folds and scores that follow from it.

A *position* is exact: two spellings of one point are one position. A *site* also takes in twins,
which are one station's reports with its position rounded in different ways. Algebra goes by
position, and statistics by site.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from hpccov.errors import InputError
from hpccov.parallel.failure import together
from hpccov.sphere import chord_to_arc, sphere_radius, to_cartesian
from hpccov.sphere import longitude_span as longitude_span

_MOST_SAMPLED = 50_000
# Positions are one site if nearer than this share of the usual distance to a fourth neighbour.
_TWINS = 0.1


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows, sorted, and which of them each row is."""
    order = np.lexsort(rows.T[::-1])
    ranked, new = rows[order], np.ones(len(rows), bool)
    new[1:] = (ranked[1:] != ranked[:-1]).any(axis=1)
    which = np.empty(len(rows), np.int64)
    which[order] = np.cumsum(new) - 1
    return ranked[new], which


def standardize_positions(points: np.ndarray, sphere: bool | float) -> np.ndarray:
    """Spell each position in one way: on a `sphere`, 350.1°E is 9.9°W, and a pole is at 0°E."""
    if not sphere_radius(sphere):
        return points
    # Adding 360 changes the last bits of a number, so those cannot count.
    longitude = ((points[:, -1].round(9) + 180) % 360 - 180).round(9)
    return np.column_stack([points[:, :-1], np.where(abs(points[:, -2]) == 90, 0, longitude)])


def distinct_positions(points: np.ndarray, sphere: bool | float) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct positions among `(n, d)` points, sorted, and which each point is."""
    return distinct_rows(standardize_positions(points, sphere))


def distinct_sites(
    points: np.ndarray, sphere: bool | float, levels: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first position of each site, sorted, and which site each point is.

    With `levels`, or three coordinates on a `sphere`, the first is a level, and each level of a
    station is a site of its own. The order of the points does not matter.
    """
    radius = sphere_radius(sphere)
    first_axis = points.shape[1] - 2 if radius else int(levels)
    positions, position_of = distinct_positions(points[:, first_axis:], sphere)
    twin_of = _number_twins(to_cartesian(positions, radius) if radius else positions)
    shared = positions[np.unique(twin_of, return_index=True)[1]][twin_of]
    return distinct_rows(np.column_stack([points[:, :first_axis], shared[position_of]]))


def _number_twins(places: np.ndarray) -> np.ndarray:
    """Number distinct places so that each shares its number with any near twin."""
    count = len(places)
    if count < 5:
        return np.arange(count)
    distances, others = cKDTree(places).query(places, [2, 3, 5])
    rows, columns = np.nonzero(distances[:, :2] < _TWINS * np.median(distances[:, 2]))
    links = csr_array((np.ones(len(rows)), (rows, others[rows, columns])), shape=(count, count))
    return connected_components(links, directed=False)[1]


def station_spacing(points: np.ndarray, geographic: bool | float) -> float:
    """Return the mean distance from a station to its 2d-th nearest, in metres on the Earth.

    That is the spacing of a lattice, and within a tenth of the spacing that scattered stations
    would have on a lattice. The nearest alone would measure twin stations, not the network.
    """
    places, radius = distinct_positions(points, geographic)[0], sphere_radius(geographic)
    if len(places) < 2:
        raise InputError("all observations are at one position, which sets no scale")
    rank = min(2 * places.shape[1], len(places) - 1)
    places = to_cartesian(places, radius) if radius else places
    sample = places[:: -(-len(places) // _MOST_SAMPLED)]
    distances = cKDTree(places).query(sample, [rank + 1])[0]
    return float(np.mean(chord_to_arc(distances, radius) if radius else distances))


def folds_of(points: np.ndarray, geographic: bool | float, count: int) -> np.ndarray:
    """Deal the sites, sorted, into `count` folds; return each point's fold.

    `points` are horizontal, so that a station's levels stay together, as its twins do: either
    would give away the value left out.
    """
    sites, site_of = distinct_sites(points[:, -2:] if geographic else points, geographic)
    if not 2 <= count <= len(sites):
        raise InputError(
            f"cross-validation takes from 2 folds to one a station ({len(sites)}), not {count}"
        )
    return site_of % count


def cross_validate(
    predict: Callable[[np.ndarray, np.ndarray], np.ndarray],
    folds: np.ndarray,
    comm: MPI.Intracomm,
) -> np.ndarray:
    """Return each point's value as `predict(kept, left_out)` gives it without the point's fold.

    The arguments are boolean masks. Ranks divide the folds, so `predict` must not communicate.
    Collective.
    """
    predicted = np.zeros(len(folds))
    with together(comm):
        for fold in range(comm.rank, folds.max() + 1, comm.size):
            predicted[folds == fold] = predict(folds != fold, folds == fold)
    comm.Allreduce(MPI.IN_PLACE, predicted)
    return predicted


def scores(
    errors: np.ndarray, points: np.ndarray, geographic: bool | float, levels: bool = False
) -> dict[str, Any]:
    """Summarize predicted − observed. Reports from one site count once, by their mean.

    Sites with no prediction (NaN) are counted as unscored. With `levels`, the first coordinate
    is one, and each level of a station counts.
    """
    site_of = distinct_sites(points, geographic, levels)[1]
    reports = np.bincount(site_of, ~np.isnan(errors))
    totals = np.bincount(site_of, np.where(np.isnan(errors), 0, errors))
    scored = totals[reports > 0] / reports[reports > 0]
    if not scored.size:
        raise InputError("no station left out had others within reach: widen the analysis")
    return {
        "rmse": float(np.sqrt(np.mean(scored**2))),
        "bias": float(scored.mean()),
        "mae": float(abs(scored).mean()),
        "scored": len(scored),
        "unscored": len(reports) - len(scored),
    }
