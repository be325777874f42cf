"""From any file of observations to the usable ones, with an account of the rest."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpccov.errors import InputError
from hpccov.io.formats.source import file_format
from hpccov.io.observations import column_names as names
from hpccov.io.observations import level_evidence, levels, mixtures, positions, roles, selection
from hpccov.io.observations.csv_writer import write_table
from hpccov.io.observations.dart import is_dart, read_dart
from hpccov.io.observations.frame import read_frame
from hpccov.io.observations.netcdf import read_netcdf
from hpccov.io.observations.options import Request
from hpccov.io.observations.row_filter import Sieve
from hpccov.io.observations.table import Column, Table
from hpccov.io.observations.text.encoding import read_text
from hpccov.io.observations.text.reader import read_text_table
from hpccov.units import kind_of
from hpccov.value_units import quantity_of

_ALL_FLAGS = ' (`qc="all"` keeps those)'
_SPELLED = ("text", "columns")
"""The formats whose cells may be text that stands for numbers."""


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """The usable observations of one file or table, in its order.

    Attributes
    ----------
    values, name, units
        The observed values, (n,), what they are of, and their unit, or "".
    positions, position_names, geographic, unit_metres
        (n, d): latitude and longitude in degrees if `geographic`, and otherwise planar
        coordinates in array order, with `unit_metres` metres in their unit where that is known.
    vertical, vertical_name, vertical_units, positive
        The levels, (n,), if there is a column of them; they count "up" or "down", if that is known.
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
    positive: str = ""
    standard_name: str = ""
    chose_levels: bool = False
    warnings: list[str] = field(default_factory=list)
    account: dict[str, Any] = field(default_factory=dict)
    table: Table | None = None
    request: Request = field(default_factory=Request)
    heights: np.ndarray | None = None  # of the stations, in metres, if an analysis has asked

    def __repr__(self) -> str:
        return f"Observations({len(self.values)} of {self.name!r}, from {self.path})"

    @property
    def files(self) -> list[str]:
        """The file that was read, if there was one."""
        return [] if self.account["format"] == "columns" else [self.path]

    @property
    def short_name(self) -> str:
        """The name without its unit or its group."""
        grouped = self.account["format"] not in _SPELLED
        return names.strip_unit(self.name.rpartition("/")[2] if grouped else self.name)

    def keep_rows(self, wanted: np.ndarray, reason: str = "not_chosen") -> "Observations":
        """Return the observations of a mask or of indices, and count the others under `reason`."""
        kept, left_out = self._take(wanted), dict(self.account["left_out"])
        if lost := len(self.values) - len(kept.values):
            left_out[reason] = left_out.get(reason, 0) + lost
        account = self.account | {"observations": len(kept.values), "left_out": left_out}
        return replace(kept, account=account)

    def without_rows(self) -> "Observations":
        """Return the names, the units and the account, for a rank that needs no more."""
        return replace(self._take(np.empty(0, int)), table=None)

    def _take(self, wanted: np.ndarray) -> "Observations":
        arrays = ("values", "rows", "errors", "members", "vertical", "heights")
        held = {name: getattr(self, name) for name in arrays}
        cut: Any = {name: array[..., wanted] for name, array in held.items() if array is not None}
        return replace(self, positions=self.positions[wanted], **cut)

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
    if (unit := request.position_unit) and geographic != (quantity_of(unit) == "angle"):
        held = "angles, in deg or rad" if geographic else "planar positions"
        raise InputError(f"`position_unit` cannot be {unit}: {table.path} has {held}")
    if vertical is None and (request.level_unit or request.positive):
        keyword = "`level_unit`" if request.level_unit else "`positive`"
        raise InputError(f"{keyword}: name the column of levels in {table.path} with `vertical`")

    sieve = Sieve(table, request)
    kind = _choose_rows(sieve, value, vertical)
    positions.keep_placed(sieve, axes, geographic)
    sieve.keep_present("values", [value], "missing_value")
    _keep_good_quality(sieve)
    if request.needs_members:
        members = [m for m in roles.member_columns(table, request) if m is not value]
        sieve.keep_present("members", members, "missing_member")
        for cells, member in zip(sieve.arrays["members"], members, strict=True):
            cells[:] = sieve.conversion(member, value)(cells)
    if request.needs_errors:
        _keep_with_errors(sieve, value)
    mixtures.refuse_mixtures(sieve, value, kind, vertical)
    units = mixtures.read_unit_column(sieve, value)
    mixtures.warn_of_times(sieve, value)
    level_evidence.warn_of_stacks(sieve, value, axes, vertical)

    name = value.name.removeprefix("ObsValue/")
    if kind and value.is_called(names.GENERIC_VALUE) | (table.format == "DART"):
        kinds = set(selection.labels(kind, sieve.rows))
        name = kinds.pop() if len(kinds) == 1 and table.format not in _SPELLED else name
    found = Observations(
        table.path,
        name,
        request.unit or value.units or units,
        np.ascontiguousarray(sieve.arrays["positions"].T),
        tuple(axis.name for axis in axes),
        geographic,
        None if geographic else positions.planar_metres(axes, request),
        sieve.arrays["values"][0],
        sieve.rows,
        errors=sieve.arrays.get("errors"),
        members=sieve.arrays.get("members"),
        standard_name=value.standard_name,
        warnings=_few(sieve.warnings),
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
        keep, column = selection.rows_where(table, sieve.rows, condition, sieve.numbers)
        sieve.choose(keep, f'`where="{condition}"`', column)
    if request.level:
        if vertical is None:
            raise InputError(f"`level`: name the column of levels in {table.path} with `vertical`")
        levels.choose_levels(sieve, vertical, request.level)
    return kind


def _keep_good_quality(sieve: Sieve) -> None:
    table, wanted = sieve.table, sieve.request.qc
    if wanted is None:
        for column, good in table.checks:
            flags = table.numbers(column, sieve.rows)
            sieve.keep(np.isin(flags, good) | np.isnan(flags), "failed_qc", _ALL_FLAGS)
        own = table.roles.get("qc")
        unread = own and not table.checks and own not in sieve.chosen_by
        if own and unread and len(set(selection.labels(own, sieve.rows))) > 1:
            sieve.warnings.append(
                f"rows are used whatever their {own.name}: `qc` chooses from "
                + selection.census(own, sieve.rows)
            )
    elif wanted.lower() != "all":
        marks = table.roles.get("qc") or table.usual(names.QC, "`where`")
        if marks is None:
            raise InputError(f'`qc`: {table.path} has no quality flags; use `where="NAME=VALUE"`')
        sieve.keep(selection.rows_equal(table, marks, sieve.rows, wanted), "failed_qc", _ALL_FLAGS)


def _keep_with_errors(sieve: Sieve, value: Column) -> None:
    request = sieve.request
    try:
        given, squared = float(request.error or request.error_variance or ""), not request.error
    except ValueError:
        column, squared = roles.error_column(sieve.table, request, value)
        if column is None:
            return
        errors = sieve.numbers(column) * (1 if squared else sieve.conversion(column, value).scale)
        if np.isnan(errors).all() and not (request.error or request.error_variance):
            return
    else:
        if not 0 < given < np.inf:
            raise InputError(f"the observation error must be positive, not {given:g}")
        errors, column = np.full(len(sieve.rows), given), None
    sieve.arrays["errors"] = np.sqrt(abs(errors)) if squared else errors
    states = {"0": errors == 0, "negative": errors < 0, "missing": np.isnan(errors)}
    held = " or ".join(state for state, rows in states.items() if rows.any())
    hint = f". Column {column and column.name!r} is {held}: give a number with `error`"
    sieve.keep(errors > 0, "bad_error", hint)


def _with_levels(found: Observations, sieve: Sieve, vertical: Column) -> Observations:
    request = sieve.request
    try:
        read = levels.read_levels(sieve, vertical)
    except InputError:
        if request.vertical:
            raise
        return found  # A column that nobody asked for is no reason to stop.
    if len(read.by_unit) == 1:
        words = f"{vertical.name} {vertical.standard_name}"
        found = replace(
            found,
            vertical=read.numbers,
            vertical_name=vertical.name,
            chose_levels=vertical in sieve.chosen_by,
            vertical_units=next(iter(read.by_unit)),
            positive=levels.find_direction(
                request.positive or vertical.positive, words, read.numbers
            ),
        )
    chosen = request.level or request.vertical or request.uses_levels or vertical in sieve.chosen_by
    if not chosen and (warning := describe_pooling(found, vertical.name, read.numbers)):
        found.warnings.append(warning)
    return found


def describe_pooling(found: Observations, name: str, numbers: np.ndarray) -> str:
    """Return a warning if the levels, `numbers`, differ by more than the ground does, or ""."""
    low, high = np.fmin.reduce(numbers), np.fmax.reduce(numbers)
    aloft = kind_of(found.vertical_units) == "pressure" and high > 2 * low
    deep = "depth" in name.lower() or found.positive == "down"
    placed = found.positions, found.geographic, numbers
    if low < high and (aloft or deep or levels.are_profiles(*placed) or levels.are_shared(*placed)):
        return (
            f"the rows differ in {name} ({low:.6g} to {high:.6g}), and all are used; "
            "`level` chooses a level or a range"
        )
    return ""


def _few(warnings: list[str]) -> list[str]:
    return (
        warnings if len(warnings) < 6 else [*warnings[:4], f"{len(warnings) - 4} more like these"]
    )
