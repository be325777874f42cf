"""Facts about a network of stations: its spacing, its extent, and folds for cross-validation."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from hpccov.analysis.response.grouping import distinct_rows
from hpccov.errors import InputError
from hpccov.parallel.failure import together
from hpccov.sphere import EARTH_RADIUS, to_cartesian

_MOST_SAMPLED = 50_000


def stations(points: np.ndarray, geographic: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct positions, sorted, and which each point is. 350°E is 10°W."""
    if geographic:
        points = points.copy()
        longitude = (points[:, -1].round(9) + 180) % 360 - 180
        points[:, -1] = np.where(abs(points[:, -2]) == 90, 0, longitude.round(9))
    return distinct_rows(points)


def station_spacing(points: np.ndarray, geographic: bool) -> float:
    """Return the mean distance from a station to its 2d-th nearest, in metres on the Earth.

    That is the spacing of a lattice, and within a tenth of the spacing that scattered stations
    would have on a lattice. The nearest alone would measure twin stations, not the network.
    """
    places = stations(points, geographic)[0]
    if len(places) < 2:
        raise InputError("all observations are at one position, which sets no scale")
    rank = min(2 * places.shape[1], len(places) - 1)
    if geographic:
        places = to_cartesian(places)
    sample = places[:: -(-len(places) // _MOST_SAMPLED)]
    distances = cKDTree(places).query(sample, [rank + 1])[0]
    if geographic:
        distances = 2 * EARTH_RADIUS * np.arcsin(np.minimum(distances / (2 * EARTH_RADIUS), 1))
    return float(distances.mean())


def longitude_span(longitudes: np.ndarray) -> tuple[float, float]:
    """Return the west and east ends of the shortest arc that holds all `longitudes`.

    They keep the data's convention where it allows, and east may exceed 180 or 360.
    """
    ring = np.unique(longitudes % 360)
    gaps = np.diff(ring, append=ring[0] + 360)
    width = 360 - gaps.max()
    if np.ptp(longitudes) <= width + 1e-9:
        return float(longitudes.min()), float(longitudes.max())
    west = (ring[(np.argmax(gaps) + 1) % len(ring)] + 180) % 360 - 180
    return float(west), float(west + width)


def folds_of(points: np.ndarray, geographic: bool, count: int) -> np.ndarray:
    """Deal the distinct positions, sorted, into `count` folds; return each point's fold."""
    places, place_of = stations(points, geographic)
    if not 2 <= count <= len(places):
        raise InputError(
            f"cross-validation takes from 2 folds to one a station ({len(places)}), not {count}"
        )
    return place_of % count


def cross_validate(
    predict: Callable[[np.ndarray, np.ndarray], np.ndarray],
    folds: np.ndarray,
    comm: MPI.Intracomm,
) -> np.ndarray:
    """Return each point's value as `predict(kept, left_out)` gives it without the point's fold.

    The arguments are boolean masks. Ranks divide the folds, so `predict` must not communicate.
    Collective.
    """
    mine = np.zeros(len(folds))
    with together(comm):
        for fold in range(comm.rank, folds.max() + 1, comm.size):
            mine[folds == fold] = predict(folds != fold, folds == fold)
    predicted = np.empty_like(mine)
    comm.Allreduce(mine, predicted)
    return predicted


def scores(errors: np.ndarray, points: np.ndarray, geographic: bool) -> dict[str, Any]:
    """Summarize predicted − observed. Reports from one position count once, by their mean.

    Positions with no prediction (NaN) are counted as unscored.
    """
    place_of = stations(points, geographic)[1]
    means = csr_array((1 / np.bincount(place_of)[place_of], (place_of, np.arange(len(points)))))
    at_places = means @ errors
    scored = at_places[~np.isnan(at_places)]
    if not scored.size:
        raise InputError("no station left out had others within reach: widen the analysis")
    return {
        "rmse": float(np.sqrt(np.mean(scored**2))),
        "bias": float(scored.mean()),
        "mae": float(abs(scored).mean()),
        "scored": len(scored),
        "unscored": len(at_places) - len(scored),
    }
