"""Latitudes and longitudes that are not what they seem: indices, radians and placeholders."""

import re
from collections import Counter

import numpy as np
from mpi4py import MPI

from hpccov.errors import warn
from hpccov.io.formats.source import Source
from hpccov.io.formats.variable import Variable

_INDEX_NAMES = re.compile(r"(.*/)?(grid_[xy]t?(_sub\d+)?|[xy]axis_\d+|[xy]c?dim|n[xyij]|[ij])")
# A grid may hold a true point twice, where it wraps or folds.
_FEWEST_PLACEHOLDERS = 3


def are_false_degrees(source: Source, lat: Variable, lon: Variable) -> bool:
    """Whether 1-D coordinates only number the cells, as on a cubed sphere's tile. Collective.

    Counting from 1 is not enough, for a true grid may: they must also be named like indices.
    """
    pair = lat, lon
    if any(re.search(r"\b(fake|dummy|index)\b", v.text("long_name").lower()) for v in pair):
        return True
    named = all(_INDEX_NAMES.fullmatch(v.name.lower()) for v in pair)
    of_cells = all(re.match(r"t-cell|cell corner", v.text("long_name").lower()) for v in pair)
    if not (named or of_cells):
        return False
    lines = [source.values(v.name).ravel() for v in pair]
    if not all(np.array_equal(v, np.round(v[0]) + np.arange(v.size)) and v[0] >= 0 for v in lines):
        return False
    if lines[0][0] == lines[1][0] <= 1 or lines[0][-1] > 90:
        return True
    warn(
        f"{lat.name} and {lon.name} in {source.path} are taken for degrees, as they say, but may "
        "be indices of part of a tile; if so, give `coords='LAT,LON'` or `spacing`"
    )
    return False


def are_unlabelled_radians(north: np.ndarray, east: np.ndarray, where: str) -> bool:
    """Whether coordinates with no units are radians, with a warning if they are or may be."""
    north, east = north[np.isfinite(north)], east[np.isfinite(east)]
    if not (north.size and east.size and np.ptp(north) and np.ptp(east)):
        return False
    if np.abs(north).max() > np.pi / 2 + 1e-4 or np.abs(east).max() > 2 * np.pi + 1e-4:
        return False
    # As degrees, these would have to fill just that much of the Gulf of Guinea.
    if 0.9 * 2 * np.pi < np.ptp(east) < 2 * np.pi + 1e-4:
        warn(f"{where} have no units, and are taken for radians, since they span 2π")
        return True
    warn(
        f"{where} have no units, and are taken for degrees, though they are small enough to be "
        'radians; if they are, give them the attribute units = "radians"'
    )
    return False


def find_placeholders(north: np.ndarray, east: np.ndarray, comm: MPI.Intracomm) -> list[complex]:
    """Return, as latitude + i longitude, what stands where a model left out tiles of land.

    The ranks share the points among them. Collective.
    """
    suspect = (north == east) | (np.isin(north, (0, -1)) & np.isin(east, (0, -1)))
    places, counts = np.unique(north[suspect] + 1j * east[suspect], return_counts=True)
    total: Counter[complex] = Counter()
    for part in comm.allgather(dict(zip(places.tolist(), counts.tolist(), strict=True))):
        total.update(part)
    return [place for place, count in total.items() if count >= _FEWEST_PLACEHOLDERS]
