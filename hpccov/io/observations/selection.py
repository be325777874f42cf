"""Choosing rows by type, level, quality flag or any condition."""

import operator
import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from hpccov.errors import InputError
from hpccov.io.observations import column_names as names
from hpccov.io.observations import times
from hpccov.io.observations.table import ArrayColumn, Column, Table
from hpccov.units import conversion_factor

_CONDITION = re.compile(r"(.+?)\s*(==?|!=|<=|>=|<|>)\s*(.+)")
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_LEVEL = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*([a-z]*)\s*", re.IGNORECASE)
# Wide enough for a number stored in single precision.
_ROUNDING = 2e-7


def labels(column: Column, rows: np.ndarray) -> list[str]:
    """Return the rows' cells as text, with a flag's meaning in place of its code."""
    texts = column.texts()[rows].tolist()
    if isinstance(column, ArrayColumn) and column.labels:
        codes = column.numbers(rows).tolist()
        return [column.labels.get(code, text) for code, text in zip(codes, texts, strict=True)]
    return texts


def census(column: Column, rows: np.ndarray) -> str:
    counts = Counter(labels(column, rows)).most_common()
    # A double's seventeen digits say no more than seven.
    counts = [
        (re.sub(r"^-?\d{1,6}\.\d{7,}$", lambda m: f"{float(m[0]):.7g}", t), n) for t, n in counts
    ]
    return names.list_items((f"{label or 'none'} ({count})" for label, count in counts), 20)


def rows_equal(table: Table, column: Column, rows: np.ndarray, wanted: str) -> np.ndarray:
    """Which of `rows` hold one of the comma-separated words or numbers in `wanted`."""
    words = {word.strip().casefold() for word in (wanted, *wanted.split(","))}
    keep = np.array([label.casefold() in words for label in labels(column, rows)], dtype=bool)
    numbers = [number for word in words if (number := as_number(word)) is not None]
    if numbers and column.is_numeric():
        try:
            held = table.numbers(column, rows)
        except InputError:
            return keep  # Station names mix numbers and words, and then text is what is meant.
        for number in numbers:
            keep |= abs(held - number) <= (_ROUNDING * abs(number) if number % 1 else 0)
    return keep


def rows_where(
    table: Table, rows: np.ndarray, condition: str, measured: Callable[[Column], np.ndarray]
) -> tuple[np.ndarray, Column]:
    """Which of `rows` meet a condition such as "hour=12", and the column that it names.

    `measured` gives a column's numbers at those rows, with NaN for the codes of missing ones.
    """
    parts = _CONDITION.fullmatch(condition.strip())
    if not parts:
        raise InputError(
            f"`where=\"{condition}\"`: write a condition such as hour=12 or 'height<800'"
        )
    column, relation, wanted = table.named(parts[1], "`where`"), parts[2], parts[3]
    is_date = re.match(r"\d{4}-\d\d", wanted) is not None
    if relation not in _ORDERINGS:
        keep = rows_equal(table, column, rows, wanted)
        for date in wanted.split(",") if is_date and times.is_time(column) else ():
            if stamped := times.stamp_rows(column, rows, date.strip()):
                keep |= stamped[0] == stamped[1]
        return keep != (relation == "!="), column
    bound = as_number(wanted)
    if column.is_numeric() and bound is not None:
        return _ORDERINGS[relation](measured(column), bound), column
    if not is_date:
        raise InputError(f'`where="{condition}"`: {relation} compares numbers, or year-first times')
    dated = times.is_time(column) or not column.is_numeric()
    if not dated or not (stamped := times.stamp_rows(column, rows, wanted)):
        raise InputError(
            f'`where="{condition}"`: {relation} compares numbers, or year-first times with a '
            f"column of dates, and {column.name} is {census(column, rows[:3])}"
        )
    # Times written year first sort as text.
    known = ~np.isnan(measured(column)) if column.is_numeric() else True
    return _ORDERINGS[relation](*stamped) & (stamped[0] != "") & known, column


def rows_at_level(levels: np.ndarray, units: str, wanted: str) -> np.ndarray:
    """Which `levels` lie at "500hPa", in "400hPa:600hPa", or in a comma-separated list of such."""
    keep = np.zeros(len(levels), dtype=bool)
    for piece in wanted.split(","):
        ends = [_LEVEL.fullmatch(end) for end in piece.split(":")]
        if len(ends) > 2 or None in ends:
            raise InputError(f'`level="{wanted}"`: write 500hPa, 50000 or a range, 400hPa:600hPa')
        unit = next((end[2] for end in ends if end and end[2]), "")
        bounds = [float(end[1]) * _factor(end[2] or unit, units, wanted) for end in ends if end]
        slack = _ROUNDING * abs(levels)
        keep |= (levels + slack >= min(bounds)) & (levels - slack <= max(bounds))
    return keep


def level_units(column: Column, levels: np.ndarray) -> str:
    """Return the column's unit; a pressure that states none tells it by its size."""
    if column.units:
        return column.units
    if names.key(column.name) == "prdm":
        return "dbar"  # Sea-Bird's name for the pressure of a cast.
    if stated := names.PRESSURE_ENDING.search(column.name):
        return stated[0]
    if re.search("pres|plev|druck|^(p+|prs)$", names.key(column.name.rpartition("/")[2])):
        return "Pa" if np.nanmax(levels, initial=0) > 1100 else "hPa"
    return ""


def _factor(unit: str, column_units: str, wanted: str) -> float:
    if factor := conversion_factor(unit, column_units) if unit else 1.0:
        return factor
    held = f"are in {column_units}" if column_units else "state no unit"
    raise InputError(
        f'`level="{wanted}"`: the levels {held}, so give a bare number, or `level_unit`'
    )


def as_number(word: str) -> float | None:
    try:
        return float(word)
    except ValueError:
        return None
