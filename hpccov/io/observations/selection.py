"""Choosing rows by type, level, quality flag or any condition."""

import operator
import re
from collections import Counter

import numpy as np

from hpccov.errors import InputError
from hpccov.io.observations import column_names as names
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


def rows_where(table: Table, rows: np.ndarray, condition: str) -> tuple[np.ndarray, Column]:
    """Which of `rows` meet a condition such as "hour=12", and the column that it names."""
    parts = _CONDITION.fullmatch(condition.strip())
    if not parts:
        raise InputError(
            f"`where=\"{condition}\"`: write a condition such as hour=12 or 'height<800'"
        )
    column, relation, wanted = table.named(parts[1], "`where`"), parts[2], parts[3]
    if relation not in _ORDERINGS:
        return rows_equal(table, column, rows, wanted) != (relation == "!="), column
    bound = as_number(wanted)
    if column.is_numeric() and bound is not None:
        return _ORDERINGS[relation](table.numbers(column, rows), bound), column
    # Times written year first sort as text.
    if not re.match(r"\d{4}-\d\d", wanted) or column.is_numeric():
        raise InputError(f'`where="{condition}"`: {relation} compares numbers, or year-first times')
    times = np.array([cell.replace(" ", "T")[: len(wanted)] for cell in column.texts()[rows]])
    if not all(re.match(r"\d{4}-\d\d|$", time) for time in set(times)):
        raise InputError(f'`where="{condition}"`: {column.name} does not hold year-first times')
    return _ORDERINGS[relation](times, wanted.replace(" ", "T")) & (times != ""), column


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
    if stated := names.PRESSURE_ENDING.search(column.name):
        return stated[0]
    if re.search("pres|plev", names.key(column.name.rpartition("/")[2])):
        return "Pa" if np.nanmax(levels, initial=0) > 1100 else "hPa"
    return ""


def _factor(unit: str, column_units: str, wanted: str) -> float:
    if factor := conversion_factor(unit, column_units) if unit else 1.0:
        return factor
    held = f"are in {column_units}" if column_units else "state no unit"
    raise InputError(
        f'`level="{wanted}"`: the levels {held}, so give the number as the file has it'
    )


def as_number(word: str) -> float | None:
    try:
        return float(word)
    except ValueError:
        return None
