"""Observations gathered by site, for statistics.

Feeds repeat a report, often with its position rounded another way. Taken for independent, such
twins would vouch for each other's gross errors, and show that observations have no error at all.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from hpccov.analysis.response.grouping import distinct_rows
from hpccov.points.stations import stations
from hpccov.sphere import to_cartesian

# Positions are one site if nearer than this share of the usual distance to a fourth neighbour.
_TWINS = 0.1


class Sites(NamedTuple):
    """The means of each site's reports, in an order that is not the file's."""

    places: np.ndarray
    """A level (0 if there are none) and Cartesian coordinates."""
    values: np.ndarray
    noise: np.ndarray | None
    """Error variances, if those are known."""
    site_of: np.ndarray

    def scaled(self, flattening: float) -> np.ndarray:
        """Return the places with a level's unit worth `flattening` horizontal ones."""
        return self.places * np.r_[flattening, np.ones(self.places.shape[1] - 1)]


@dataclass(frozen=True)
class Departures:
    """Observations less the background, all of them on every rank."""

    places: np.ndarray
    site_of: np.ndarray
    departures: np.ndarray
    errors: np.ndarray | None
    centred: bool = False
    """Whether the background is still to be taken, as the mean of whichever values are used."""

    @classmethod
    def of(
        cls,
        points: np.ndarray,
        departures: np.ndarray,
        errors: np.ndarray | None,
        sphere: bool,
        levels: bool,
    ) -> "Departures":
        """`points` end in latitude and longitude on a `sphere`, and may start with `levels`."""
        flat, position_of = stations(points[:, levels:], sphere)
        flat = to_cartesian(flat) if sphere else flat
        twin_of = _twins(flat)
        first = np.unique(twin_of, return_index=True)[1]
        keys, site_of = distinct_rows(
            np.column_stack([points[:, 0] * levels, twin_of[position_of]])
        )
        places = np.column_stack([keys[:, 0], flat[first][keys[:, 1].astype(int)]])
        return cls(places, site_of, departures, errors)

    def offset(self, used: np.ndarray) -> float:
        """Return what the background still lacks."""
        return float(self.departures[used].mean()) if self.centred else 0.0

    def sites(self, used: np.ndarray, offset: float) -> Sites:
        kept, site_of, counts = np.unique(
            self.site_of[used], return_inverse=True, return_counts=True
        )
        values = np.bincount(site_of, self.departures[used] - offset) / counts
        noise = (
            None if self.errors is None else np.bincount(site_of, self.errors[used] ** 2) / counts
        )
        return Sites(self.places[kept], values, noise, site_of)


def _twins(places: np.ndarray) -> np.ndarray:
    """Number distinct places so that each shares its number with any near twin."""
    count = len(places)
    if count < 5:
        return np.arange(count)
    distances, others = cKDTree(places).query(places, [2, 3, 5])
    rows, columns = np.nonzero(distances[:, :2] < _TWINS * np.median(distances[:, 2]))
    links = csr_array((np.ones(len(rows)), (rows, others[rows, columns])), shape=(count, count))
    return connected_components(links, directed=False)[1]
