"""The rows' levels: their numbers, their unit, and which way they count."""

import re
from dataclasses import dataclass

import numpy as np

from hpccov.errors import InputError
from hpccov.io.observations import selection
from hpccov.io.observations.dart import VERTICAL_UNITS
from hpccov.io.observations.row_filter import Sieve
from hpccov.io.observations.table import Column
from hpccov.points.stations import distinct_sites
from hpccov.units import conversion_factor, kind_of

_CELL = re.compile(r"([+-]?\d+\.?\d*)\s*([a-zA-Z]+)")
_MOST_SHARED, _FEWEST_SHARING = 12, 4


@dataclass(frozen=True)
class RowLevels:
    """A number for each row in use, and which rows are in each unit: DART gives each its own."""

    numbers: np.ndarray
    by_unit: dict[str, np.ndarray]


def holds_levels(column: Column) -> bool:
    """Whether a column has numbers, or cells such as "500 hPa"."""
    return column.is_numeric() or any(map(_split_cell, set(next(column.chunks()))))


def read_levels(sieve: Sieve, vertical: Column) -> RowLevels:
    given, everywhere = sieve.request.level_unit, np.ones(len(sieve.rows), dtype=bool)
    if not vertical.is_numeric() and holds_levels(vertical):
        return _read_cells(sieve, vertical)
    numbers, roles = sieve.numbers(vertical), sieve.table.roles
    if not given and "vertical_kind" in roles and vertical is roles["vertical"]:
        kinds = roles["vertical_kind"].numbers(sieve.rows)
        units = np.array([VERTICAL_UNITS.get(kind, "") for kind in kinds.tolist()])
        return RowLevels(numbers, {str(unit): units == unit for unit in np.unique(units)})
    return RowLevels(numbers, {given or selection.level_units(vertical, numbers): everywhere})


def choose_levels(sieve: Sieve, vertical: Column, wanted: str) -> None:
    """Keep the rows at the `wanted` levels."""
    levels, keep, failures = read_levels(sieve, vertical), np.zeros(len(sieve.rows), bool), []
    for units, group in levels.by_unit.items():
        try:
            keep[group] = selection.rows_at_level(levels.numbers[group], units, wanted)
        except InputError as failure:
            failures.append(failure)
    if len(failures) == len(levels.by_unit):
        raise failures[0]
    sieve.choose(keep, f'`level="{wanted}"`', vertical)


def find_direction(stated: str, words: str, levels: np.ndarray) -> str:
    """Return "up", "down" or "": CF's `positive` if it is `stated`, or what the `words` imply."""
    if stated.lower() in ("up", "down"):
        return stated.lower()
    if re.search(r"depth|(\b|_)deph?(\b|_)|tiefe", words.lower()):
        # Some count depth in negative numbers.
        return "up" if np.any(levels < 0) and not np.any(levels > 0) else "down"
    return "up" if re.search(r"height|\balt|elev|hgh?t|geopot", words.lower()) else ""


def are_profiles(positions: np.ndarray, geographic: bool, levels: np.ndarray) -> bool:
    """Whether levels differ at one site, and not only from place to place as the ground does."""
    sites = distinct_sites(positions, geographic)[1]
    order = np.argsort(sites, kind="stable")
    stacked = (np.diff(sites[order]) == 0) & (abs(np.diff(levels[order])) > 0)
    return bool(stacked.sum() > 0.1 * stacked.size)


def are_shared(positions: np.ndarray, geographic: bool, levels: np.ndarray) -> bool:
    """Whether many sites share a few levels, as they do not share heights of the ground."""
    sites = distinct_sites(positions, geographic)[1]
    known = ~np.isnan(levels)
    pairs = np.unique([levels[known], sites[known]], axis=1)
    counts = np.unique(pairs[0], return_counts=True)[1]
    return bool(1 < len(counts) <= _MOST_SHARED and counts.min() >= _FEWEST_SHARING)


def _split_cell(cell: str) -> tuple[float, str] | None:
    parts = _CELL.fullmatch(cell)
    known = parts and kind_of(parts[2]) in ("pressure", "distance")
    return (float(parts[1]), parts[2]) if parts and known else None


def _read_cells(sieve: Sieve, vertical: Column) -> RowLevels:
    """Each kind of level is put in the first of its units. A word such as "surface" is none."""
    cells, which = np.unique(vertical.texts()[sieve.rows].astype(str), return_inverse=True)
    numbers, units, first = np.full(len(cells), np.nan), [""] * len(cells), dict[object, str]()
    for index, cell in enumerate(cells.tolist()):
        if parts := _split_cell(cell):
            units[index] = first.setdefault(kind_of(parts[1]), parts[1])
            numbers[index] = parts[0] * (conversion_factor(parts[1], units[index]) or 1)
    by_row = np.array(units)[which]
    groups = {unit: by_row == unit for unit in first.values()}
    return RowLevels(numbers[which], groups or {"": by_row == ""})
