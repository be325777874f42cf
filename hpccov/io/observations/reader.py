"""From any file of observations to the usable ones, with an account of the rest."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpccov.errors import InputError
from hpccov.io.formats.source import file_format
from hpccov.io.observations import column_names as names
from hpccov.io.observations import roles, selection
from hpccov.io.observations.csv_writer import write_table
from hpccov.io.observations.dart import VERTICAL_UNITS, is_dart, read_dart
from hpccov.io.observations.frame import read_frame
from hpccov.io.observations.netcdf import read_netcdf
from hpccov.io.observations.options import Request
from hpccov.io.observations.row_filter import Sieve
from hpccov.io.observations.table import Column, Table
from hpccov.io.observations.text.encoding import read_text
from hpccov.io.observations.text.reader import read_text_table
from hpccov.points.stations import distinct_sites
from hpccov.units import kind_of, metres_in

# Ocean models count longitude on past 360°.
_LONGITUDES = (-360.0, 540.0)
_SPELLED = ("text", "columns")
"""The formats whose cells may be text that stands for numbers."""
_SOUTH_OR_WEST = re.compile(r"(deg(rees?)?|°)?+[_ .]*(s|south|w|west)", re.IGNORECASE)


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """The usable observations of one file or table, in its order. Every rank holds them all.

    Attributes
    ----------
    values, name, units
        The observed values, (n,), what they are of, and their unit, or "".
    positions, position_names, geographic, unit_metres
        (n, d): latitude and longitude in degrees if `geographic`, and otherwise planar
        coordinates in array order, with `unit_metres` metres in their unit where that is known.
    vertical, vertical_name, vertical_units
        The levels, (n,), if there is a column of them.
    errors, members
        Standard deviations, (n,), and an ensemble, (members, n), in the values' unit, if asked for.
    rows
        Each observation's row in the source, from 0.
    """

    path: str
    name: str
    units: str
    positions: np.ndarray
    position_names: tuple[str, ...]
    geographic: bool
    unit_metres: float | None
    values: np.ndarray
    rows: np.ndarray
    errors: np.ndarray | None = None
    members: np.ndarray | None = None
    vertical: np.ndarray | None = None
    vertical_name: str = ""
    vertical_units: str = ""
    warnings: list[str] = field(default_factory=list)
    account: dict[str, Any] = field(default_factory=dict)
    table: Table | None = None
    request: Request = field(default_factory=Request)

    def __repr__(self) -> str:
        return f"Observations({len(self.values)} of {self.name!r}, from {self.path})"

    @property
    def files(self) -> list[str]:
        """The file that was read, if there was one."""
        return [] if self.account["format"] == "columns" else [self.path]

    def summary(self) -> dict[str, Any]:
        """Return the counts of rows read, used and left out, ready for JSON."""
        return self.account | ({"warnings": list(self.warnings)} if self.warnings else {})

    def write_table(self, path: str | os.PathLike[str], new: Mapping[str, ArrayLike]) -> None:
        """Write every row and column read, and `new` columns of one cell an observation."""
        if self.table is None:
            raise RuntimeError("only the rank that read the table can write it")
        write_table(path, self.table, self.rows, new)


def read_observations(source: Any, request: Request | None = None) -> Observations:
    """Read a file, whose format is told by its content, a frame or a Table. Not collective."""
    request = request or Request()
    table = source if isinstance(source, Table) else _read_table(source, request)
    axes, geographic = roles.position_columns(table, request)
    value = roles.value_column(table, request, axes)
    vertical = roles.vertical_column(table, request, value)
    if value in axes:
        raise InputError(f"{value.name!r} in {table.path} cannot be both position and value")
    if geographic and request.position_unit:
        raise InputError(f"`position_unit` is for planar positions, and {table.path} has angles")

    sieve = Sieve(table, request)
    kind = _choose_rows(sieve, value, vertical)
    _keep_placed(sieve, axes, geographic)
    sieve.keep_present("values", [value], "missing_value")
    _keep_good_quality(sieve)
    if request.needs_members:
        members = roles.member_columns(table, request)
        sieve.keep_present("members", [m for m in members if m is not value], "missing_member")
    if request.needs_errors:
        _keep_with_errors(sieve, value)
    _refuse_mixtures(sieve, value, kind)

    name = value.name.removeprefix("ObsValue/")
    if kind and value.is_called(names.GENERIC_VALUE) | (table.format == "DART"):
        kinds = set(selection.labels(kind, sieve.rows))
        name = kinds.pop() if len(kinds) == 1 and table.format not in _SPELLED else name
    found = Observations(
        table.path,
        name,
        value.units,
        np.ascontiguousarray(sieve.arrays["positions"].T),
        tuple(axis.name for axis in axes),
        geographic,
        None if geographic else _unit_metres(axes, request),
        sieve.arrays["values"][0],
        sieve.rows,
        errors=sieve.arrays.get("errors"),
        members=sieve.arrays.get("members"),
        warnings=_few(list(table.warnings)),
        account={"format": table.format, "value": name, **sieve.account()},
        table=table,
        request=request,
    )
    return _with_levels(found, sieve, vertical) if vertical and vertical not in axes else found


def _read_table(source: Any, request: Request) -> Table:
    warnings: list[str] = []
    if not isinstance(source, str | os.PathLike):
        table = read_frame(source, request)
    elif not os.path.isfile(path := os.fspath(source)):
        problem = "is not a regular file" if os.path.exists(path) else "does not exist"
        raise InputError(f"{path} {problem}")
    elif file_format(path) != "other":
        table = read_netcdf(path, request)
    elif is_dart(text := read_text(path, request.encoding, warnings)):
        table = read_dart(path, text)
    else:
        table = read_text_table(path, text, request)
    formats = {"columns": ("text",), "decimal": _SPELLED, "encoding": ("text", "DART")}
    for keyword, suited in formats.items():
        if getattr(request, keyword) and table.format not in suited:
            raise InputError(f"`{keyword}` is for text tables, not {table.path} ({table.format})")
    words = [w for w in request.missing or () if w != "none" and selection.as_number(w) is None]
    if words and table.format not in _SPELLED:
        raise InputError(f"`missing` takes numbers for {table.path}, not {words[0]!r}")
    if not table.size:
        raise InputError(f"{table.path} holds no observations")
    table.warnings[:0] = warnings
    return table


def _choose_rows(sieve: Sieve, value: Column, vertical: Column | None) -> Column | None:
    """Apply `type`, `where` and `level`, and return the column of types."""
    table, request = sieve.table, sieve.request
    usual = (c for c in table.columns if c is not value and c.is_called(names.TYPE))
    kind = table.roles.get("type") or next(usual, None)
    if request.type:
        if kind is None:
            raise InputError(
                f'`type`: {table.path} has no column of types; use `where="NAME=VALUE"`'
            )
        sieve.choose(selection.rows_equal(table, kind, sieve.rows, request.type), "`type`", kind)
    for condition in request.where:
        keep, column = selection.rows_where(table, sieve.rows, condition)
        sieve.choose(keep, f'`where="{condition}"`', column)
    if request.level:
        if vertical is None:
            raise InputError(f"`level`: name the column of levels in {table.path} with `vertical`")
        keep = np.zeros(len(sieve.rows), dtype=bool)
        levels, groups = _levels(sieve, vertical)
        failures = []
        for units, group in groups.items():
            try:
                keep[group] = selection.rows_at_level(levels[group], units, request.level)
            except InputError as failure:
                failures.append(failure)
        if len(failures) == len(groups):
            raise failures[0]
        sieve.choose(keep, f'`level="{request.level}"`', vertical)
    return kind


def _levels(sieve: Sieve, vertical: Column) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the levels, and which are in each unit: DART gives each row its own."""
    levels = sieve.numbers(vertical)
    if vertical is sieve.table.roles.get("vertical"):
        kinds = sieve.table.roles["vertical_kind"].numbers(sieve.rows)
        units = np.array([VERTICAL_UNITS.get(kind, "") for kind in kinds.tolist()])
        return levels, {str(unit): units == unit for unit in np.unique(units)}
    return levels, {selection.level_units(vertical, levels): np.ones(len(levels), dtype=bool)}


def _keep_placed(sieve: Sieve, axes: list[Column], geographic: bool) -> None:
    kinds = ("NS", "EW") if geographic else ("xy",) * len(axes)
    positions = np.array([sieve.numbers(*pair) for pair in zip(axes, kinds, strict=True)])
    good = np.isfinite(positions).all(axis=0)
    if geographic:
        positions[[axis.units.lower().startswith("rad") for axis in axes]] *= 180 / np.pi
        positions[[bool(_SOUTH_OR_WEST.fullmatch(axis.units)) for axis in axes]] *= -1
        lat, lon = abs(positions)
        swapped = np.count_nonzero((lat > 90) & (lat <= 360) & (lat != 99) & (lat != 99.9))
        if swapped > max(3, good.sum() / 5) and np.all(lon[good & (lon < 999)] <= 90):
            raise InputError(
                f"{sieve.table.path}: {swapped} latitudes in {axes[0].name!r} lie beyond 90° and "
                f"no longitude in {axes[1].name!r} does: are the two columns swapped?"
            )
        good &= (lat <= 90) & (positions[1] >= _LONGITUDES[0]) & (positions[1] <= _LONGITUDES[1])
    sieve.arrays["positions"] = positions
    sieve.keep(good, "bad_position")


def _keep_good_quality(sieve: Sieve) -> None:
    table, wanted = sieve.table, sieve.request.qc
    if wanted is None and table.good_qc:
        flags = table.numbers(table.roles["qc"], sieve.rows)
        sieve.keep(np.isin(flags, table.good_qc) | np.isnan(flags), "failed_qc")
    elif wanted is not None and wanted.lower() != "all":
        column = table.roles.get("qc") or table.usual(names.QC, "`where`")
        if column is None:
            raise InputError(f'`qc`: {table.path} has no quality flags; use `where="NAME=VALUE"`')
        sieve.keep(selection.rows_equal(table, column, sieve.rows, wanted), "failed_qc")


def _keep_with_errors(sieve: Sieve, value: Column) -> None:
    request = sieve.request
    try:
        given, squared = float(request.error or request.error_variance or ""), not request.error
    except ValueError:
        column, squared = roles.error_column(sieve.table, request, value)
        if column is None:
            return
        errors = sieve.numbers(column)
        if np.isnan(errors).all() and not (request.error or request.error_variance):
            return
    else:
        if not 0 < given < np.inf:
            raise InputError(f"the observation error must be positive, not {given:g}")
        errors = np.full(len(sieve.rows), given)
    sieve.arrays["errors"] = np.sqrt(abs(errors)) if squared else errors
    sieve.keep(errors > 0, "bad_error")


def _refuse_mixtures(sieve: Sieve, value: Column, kind: Column | None) -> None:
    """Temperatures with winds, or one time with another, make no field unless asked for."""
    table, request = sieve.table, sieve.request
    one_column_for_all = table.format == "DART" or value.is_called(names.GENERIC_VALUE)
    suspects = {axis: f'`where="{axis.name}=VALUE"`' for axis in table.extra_axes}
    if kind and one_column_for_all and not request.type:
        suspects[kind] = "`type`"
    for column, keyword in suspects.items():
        if column not in sieve.chosen_by and len(set(selection.labels(column, sieve.rows))) > 1:
            raise InputError(
                f"{table.path} holds {value.name} for more than one {column.name}: choose with "
                f"{keyword} from {selection.census(column, sieve.rows)}"
            )


def _with_levels(found: Observations, sieve: Sieve, vertical: Column) -> Observations:
    try:
        levels, groups = _levels(sieve, vertical)
    except InputError:
        if sieve.request.vertical:
            raise
        return found  # A column that nobody asked for is no reason to stop.
    if len(groups) == 1:
        units = next(iter(groups))
        found = replace(found, vertical=levels, vertical_name=vertical.name, vertical_units=units)
    request = sieve.request
    if not (
        request.level or request.vertical or request.uses_levels or vertical in sieve.chosen_by
    ):
        _warn_of_profiles(found, vertical.name, levels)
    return found


def _warn_of_profiles(found: Observations, name: str, levels: np.ndarray) -> None:
    """Levels may differ from place to place because the ground does, which needs no warning."""
    low, high = np.fmin.reduce(levels), np.fmax.reduce(levels)
    if not low < high:
        return
    sites = distinct_sites(found.positions, found.geographic)[1]
    order = np.argsort(sites, kind="stable")
    stacked = np.mean((np.diff(sites[order]) == 0) & (abs(np.diff(levels[order])) > 0)) > 0.1
    aloft = kind_of(found.vertical_units) == "pressure" and high > 2 * low
    if stacked or aloft or "depth" in name.lower():
        found.warnings.append(
            f"the rows differ in {name} ({low:g} to {high:g}), and all are used; "
            "`level` chooses a level or a range"
        )


def _unit_metres(axes: list[Column], request: Request) -> float | None:
    units = {request.position_unit} if request.position_unit else {axis.units for axis in axes}
    factors = {metres_in(unit) for unit in units if unit}
    if len(factors) > 1:
        stated = names.list_items(f"{axis.name} in {axis.units or 'no unit'}" for axis in axes)
        raise InputError(f"the coordinates differ in unit ({stated}): choose with `coordinates`")
    return factors.pop() if factors else None


def _few(warnings: list[str]) -> list[str]:
    return (
        warnings if len(warnings) < 6 else [*warnings[:4], f"{len(warnings) - 4} more like these"]
    )
