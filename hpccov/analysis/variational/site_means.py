"""Observations gathered by site, for statistics.

Feeds repeat a report, often with its position rounded another way. Taken for independent, such
twins would vouch for each other's gross errors, and show that observations have no error at all.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpccov.grid.positions import Positions
from hpccov.points.stations import distinct_rows, distinct_sites
from hpccov.sphere import sphere_radius, to_cartesian

VALUE, EASTWARD, NORTHWARD = range(3)


class Sites(NamedTuple):
    """The means of each site's reports, in an order that is not the file's."""

    places: np.ndarray
    """A level or a station's height (0 if there are none) and Cartesian coordinates."""
    values: np.ndarray
    noise: np.ndarray | None
    """Error variances, if any are known; the others are NaN."""
    site_of: np.ndarray
    loads: np.ndarray | None = None
    """If there are winds, those of `likelihood_loops.predict`. Each component is a site."""
    on_ground: bool = False
    """Whether the places start with the stations' heights."""
    logarithmic: bool = False
    """Whether the levels are pressures."""

    @property
    def is_wind(self) -> np.ndarray:
        return np.zeros(len(self.values), bool) if self.loads is None else self.loads[:, 0] == 0

    def scaled(self, flattening: float) -> np.ndarray:
        """Return the places with a level's unit worth `flattening` horizontal ones."""
        return self.places * np.r_[flattening, np.ones(self.places.shape[1] - 1)]


@dataclass(frozen=True)
class Departures:
    """Observations less the background: of one value, of a wind, or of both in balance."""

    places: np.ndarray
    site_of: np.ndarray
    departures: np.ndarray
    errors: np.ndarray | None
    centred: bool = False
    """Whether the background is still to be taken, as the mean of whichever values are used."""
    logarithmic: bool = False
    loads: np.ndarray | None = None
    partners: np.ndarray | None = None
    """A number that the two components of one report of the wind share."""
    heights: np.ndarray | None = None
    """The stations' heights, in metres."""
    relief: np.ndarray | None = None
    """How far each station lies above the level for which the first guess holds."""

    @classmethod
    def of(
        cls,
        points: np.ndarray,
        departures: np.ndarray,
        errors: np.ndarray | None,
        sphere: bool | float,
        levels: bool,
    ) -> "Departures":
        """`points` end in latitude and longitude on a `sphere`, and may start with `levels`."""
        sites, site_of = distinct_sites(points, sphere, levels)
        flat = place_in_space(sites[:, int(levels) :], sphere)
        return cls(np.column_stack([sites[:, 0] * levels, flat]), site_of, departures, errors)

    def with_winds(
        self, parts: np.ndarray, loads: np.ndarray, partners: np.ndarray
    ) -> "Departures":
        """Return these as `parts`, each VALUE, EASTWARD or NORTHWARD, which are sites apart."""
        sites, site_of = distinct_rows(np.column_stack([self.site_of, parts]))
        places = self.places[sites[:, 0]]
        return replace(self, places=places, site_of=site_of, loads=loads, partners=partners)

    @property
    def is_wind(self) -> np.ndarray:
        return np.zeros(len(self.site_of), bool) if self.loads is None else self.loads[:, 0] == 0

    def sites(self, used: np.ndarray, offset: np.ndarray | float) -> Sites:
        """Return the sites of the `used` reports, less `offset`."""
        kept, site_of, counts = np.unique(
            self.site_of[used], return_inverse=True, return_counts=True
        )

        def average(cells: np.ndarray) -> np.ndarray:
            return np.bincount(site_of, cells[used]) / counts

        places, on_ground = self.places[kept], self.heights is not None
        if self.heights is not None:
            places[:, 0] = average(self.heights)
        values = average(self.departures - offset)
        noise = None if self.errors is None else average(self.errors**2)
        loads = None if self.loads is None else np.column_stack(list(map(average, self.loads.T)))
        return Sites(places, values, noise, site_of, loads, on_ground, self.logarithmic)


def place_in_space(flat: np.ndarray, sphere: bool | float) -> np.ndarray:
    """Return the Cartesian coordinates of horizontal positions."""
    return to_cartesian(flat, radius) if (radius := sphere_radius(sphere)) else flat


def compass_at(north: np.ndarray, east: np.ndarray, sphere: bool | float) -> np.ndarray:
    """Return `(2, ..., axes)`: the directions of east and north in the space of `place_in_space`.

    At a pole they are those of the meridian that is named.
    """
    if sphere_radius(sphere):
        return np.moveaxis(Positions(north, east, 1.0).frames()[..., :0:-1, :], -2, 0)
    shape = np.broadcast_shapes(north.shape, east.shape)
    return np.moveaxis(np.broadcast_to(np.eye(2)[::-1], (*shape, 2, 2)), -2, 0)


def load_fields(
    flat: np.ndarray, parts: np.ndarray, balance: np.ndarray | float, sphere: bool | float
) -> np.ndarray:
    """Return the `loads` of `parts` at some positions, where a value has `balance` times ψ."""
    east, north = compass_at(flat[:, 0], flat[:, 1], sphere)
    value, u, v = (parts[:, None] == part for part in (VALUE, EASTWARD, NORTHWARD))
    balanced = value * np.reshape(balance, (-1, 1))
    return np.hstack([value, balanced, v * east - u * north, u * east + v * north])
