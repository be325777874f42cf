"""Rows that do not make one field: several quantities, units, channels or times."""

import numpy as np

from hpccov.errors import InputError
from hpccov.io.observations import column_names as names
from hpccov.io.observations import selection, times
from hpccov.io.observations.row_filter import Sieve
from hpccov.io.observations.table import Column
from hpccov.value_units import is_known

# The usual window of an analysis.
_MOST_HOURS = 6.0


def refuse_mixtures(
    sieve: Sieve, value: Column, kind: Column | None, vertical: Column | None
) -> None:
    """Temperatures with winds, or one channel with another, make no field unless asked for."""
    table, request = sieve.table, sieve.request
    by_time = {dim for column in sieve.chosen_by if times.is_time(column) for dim in column.dims}
    suspects = [
        axis
        for axis in table.extra_axes
        if axis.name not in by_time
        and not (vertical and axis.name in vertical.dims and not times.is_time(axis))
    ]
    one_for_all = table.format == "DART" or value.is_called(names.GENERIC_VALUE)
    if kind and one_for_all and not request.type:
        suspects.append(kind)
    for column in table.columns:
        if column.is_called(names.QUANTITY) and column is not value:
            # Numbers under "var" are more often a variance than codes.
            coded = one_for_all and names.key(column.name) != "var"
            suspects += [column] if coded or not column.is_numeric() else []
    for column in suspects:
        if column not in sieve.chosen_by and len(set(selection.labels(column, sieve.rows))) > 1:
            raise _ask_for_choice(sieve, value, column, "`type`" if column is kind else "")


def read_unit_column(sieve: Sieve, value: Column) -> str:
    """Return the unit that a column of units gives the values, or "". Several are refused."""
    own = {names.key(value.name) + ending for ending in ("unit", "units")}
    for column in sieve.table.columns:
        if column is value or not (names.key(column.name) in own or column.is_called(names.UNIT)):
            continue
        units = set(selection.labels(column, sieve.rows)) - {""}
        # Beside a value with a name of its own, a "unit" may be an instrument.
        meant = value.is_called(names.GENERIC_VALUE) or all(map(is_known, units))
        if not units or not meant or (column.is_numeric() and units != {"1"}):
            continue
        if len(units) > 1 and column not in sieve.chosen_by:
            raise _ask_for_choice(sieve, value, column)
        return units.pop() if len(units) == 1 else ""
    return ""


def warn_of_times(sieve: Sieve, value: Column) -> None:
    """Note a span of time that no flag has chosen."""
    columns = [c for c in sieve.table.columns if c is not value and times.is_time(c)]
    columns = [c for c in columns if times.is_named_time(c) or c in sieve.chosen_by] or columns
    # A choice of the hour still leaves the days to differ, so only a whole time settles it.
    if any(c in sieve.chosen_by and names.key(c.name) != "hour" for c in columns):
        return
    try:
        span = times.find_span(columns, sieve.rows)
    except InputError:
        return  # A column that nobody asked for is no reason to stop.
    if span and span[1] > _MOST_HOURS:
        column, hours, first, last = span
        length = f"{hours / 24:.0f} days" if hours > 72 else f"{np.round(hours):g} hours"
        sieve.warnings.append(
            f"the rows span {length} ({first} to {last}), and all are used; "
            f'`where="{column.name}=VALUE"` chooses a time, and < or > a range'
        )


def _ask_for_choice(sieve: Sieve, value: Column, column: Column, keyword: str = "") -> InputError:
    keyword = keyword or f'`where="{column.name}=VALUE"`'
    return InputError(
        f"{sieve.table.path} holds {value.name} for more than one {column.name}: choose with "
        f"{keyword} from {selection.census(column, sieve.rows)}"
    )
