"""Signs in a table's cells that its rows lie on several levels, whatever the headings say."""

import re

import numpy as np

from hpccov.errors import InputError
from hpccov.io.observations import column_names as names
from hpccov.io.observations import levels, selection, times
from hpccov.io.observations.row_filter import Sieve, evident_codes
from hpccov.io.observations.table import Column, Table
from hpccov.points.stations import distinct_rows
from hpccov.units import conversion_factor, kind_of

_PRESSURE = re.compile(r"p|pp+|prs|pres.*|druck.*")
_DEPTH = re.compile(r"(sampl(e|ing)|sensor|measurement|ctd)dep.*|dep(h|thbelow.*|m)|tiefe|prdm")
_HEIGHT = re.compile(r"hght|hgt|geopot.*|gph|gpm|h(oe?)he")
_NO_LEVEL = re.compile(
    r"station|stn|surf|sfc|msl|slp|psl|sealev|altim|q[nf][hef]|vap|tend|top|base|trop|^ps$|^psta|err"
)


def find_level_column(table: Table, columns: list[Column]) -> Column | None:
    """Return a column of levels that has none of the usual names."""
    # These two formats name their levels, and hold many other pressures.
    if table.format in ("IODA", "DART"):
        return None
    found = [column for column in columns if _holds_pressure_levels(column, table.size)]
    found += [c for usual in (_DEPTH, _HEIGHT) for c in columns if c.is_called(usual)]
    return next(filter(levels.holds_levels, found), None)


def warn_of_stacks(
    sieve: Sieve, value: Column, axes: list[Column], vertical: Column | None
) -> None:
    """Note a column that tells apart the rows at one place and time, which no flag has chosen."""
    table, rows = sieve.table, sieve.rows
    if table.format in ("IODA", "DART"):
        return
    # Only equal positions count: along a line, many are near twins by chance.
    sites = distinct_rows(sieve.arrays["positions"].T)[1]
    others = [c for c in table.columns if c is not value and c not in (*axes, *sieve.chosen_by)]
    measures = [c for c in others if kind_of(c.units) in ("pressure", "distance")]
    groups = sites
    for column in others:
        if _are_repeated(groups) and (column is vertical or times.is_time(column)):
            groups = _number_cells(groups * len(rows) + _number_cells(column.texts()[rows]))
    if not _are_repeated(groups):
        return
    order = np.argsort(groups, kind="stable")
    stacked = np.diff(groups[order]) == 0
    for column in dict.fromkeys([*measures, *others]):
        serves = column in table.roles.values() or any(map(column.is_called, names.NOT_VALUES))
        if serves or _NO_LEVEL.search(names.key(column.name)) or times.is_time(column):
            continue
        cells = _number_cells(column.texts()[rows])
        # Levels and kinds recur from site to site, and a second measurement does not.
        recurs = column in measures or 3 * (cells.max() + 1) <= len(rows)
        if recurs and np.mean(np.diff(cells[order])[stacked] != 0) > 0.8:
            sieve.warnings.append(
                f"rows at one position differ in {column.name}, and all are used; "
                f'`where="{column.name}=VALUE"` chooses from {selection.census(column, rows)}, '
                "and `vertical` names a column of levels"
            )
            return


def _number_cells(cells: np.ndarray) -> np.ndarray:
    return np.unique(cells.astype(str) if cells.dtype == object else cells, return_inverse=True)[1]


def _are_repeated(groups: np.ndarray) -> bool:
    return len(np.unique(groups)) < 0.9 * len(groups)


def _holds_pressure_levels(column: Column, size: int) -> bool:
    """Pressures at the ground are not all round, and lie within a factor of 2 of each other."""
    called = not column.units and column.is_called(_PRESSURE)
    if not (called or kind_of(column.units) == "pressure") or not column.is_numeric():
        return False
    if _NO_LEVEL.search(names.key(f"{column.name}{column.standard_name}")):
        return False
    try:
        numbers = column.numbers(np.arange(size))
    except InputError:
        return False
    numbers = numbers[~np.isnan(numbers) & ~evident_codes(numbers)]
    if not numbers.size:
        return False
    units = selection.level_units(column, numbers)
    hectopascals = numbers * (conversion_factor(units, "hPa") or 1)
    # A few garbled reports make no levels.
    low, high = np.percentile(hectopascals, [5, 95], method="nearest")
    if conversion_factor(units, "dbar") == 1:
        return bool(high > 2 * low)
    # A bare "P" may be rain, which is often 0 and has no round steps.
    if low <= 0 or high < 100:
        return False
    standard = np.allclose(hectopascals, 25 * np.round(hectopascals / 25)) and low < 1000
    named = column.units or names.key(column.name) != "p"
    return bool(standard or (named and high > 2 * low))
