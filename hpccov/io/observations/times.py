"""The times of rows, as tables and CF files write them."""

import re
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np

from hpccov.errors import InputError
from hpccov.io.formats.dates import parse_date
from hpccov.io.observations import column_names as names
from hpccov.io.observations.table import Column
from hpccov.units import conversion_factor

_CLOCK = r"(?:[T _]*(\d\d?)(?::?(\d\d)(?::?(\d\d))?)?)?"
_ZONE = re.compile(
    r"(.*(?:\d:\d\d|T\d\d)[\d:.]*) ?(?:Z|(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?|UTC|GMT)"
)
_DATED = re.compile(
    r"(19|20)\d\d(\d{4}(\d\d){0,3}$|\d{4}[T_ ]\d|[-/.]\d\d?[-/.]\d)"
    r"|\d\d?[-/.]\w{1,3}[-/.](19|20)\d\d"
)
# Dates in the life of a station or a file, and not of its reports.
_OTHER_DATES = re.compile(
    "begin|start|end$|enddate|since|creat|updat|modif|instal|open|clos|^von|^bis"
)
_YEAR_FIRST = re.compile(rf"([12]\d{{3}})[-/. ]?(\d\d?)(?:[-/. ]?(\d\d?){_CLOCK})?")
_YEAR_LAST = re.compile(rf"(\d\d?)[-/. ](\d\d?|[a-z]{{3,9}})[-/. ](\d{{4}}|\d\d){_CLOCK}", re.I)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PARTS = ("year", "month", "day", "hour")
_MOST_PARSED = 2000


def is_time(column: Column) -> bool:
    return is_named_time(column) or _holds_dates(column)


def is_named_time(column: Column) -> bool:
    return " since " in column.units or column.is_called(names.TIME) or _is_part(column)


def spell_times(column: Column, numbers: np.ndarray) -> np.ndarray | None:
    """Return CF times as year-first text, or None if the column holds none in our calendar."""
    unit, _, origin = column.units.partition(" since ")
    seconds, start = conversion_factor(unit, "s"), _parse_time(origin.strip(), True)
    if not (seconds and start) or not re.fullmatch("|standard|.*gregorian", column.calendar):
        return None
    known = abs(numbers * seconds) < 1e12
    elapsed = np.where(known, numbers * seconds, 0).round().astype("timedelta64[s]")
    return np.where(known, (np.datetime64(start, "s") + elapsed).astype(str), "")


def stamp_rows(column: Column, rows: np.ndarray, bound: str) -> tuple[np.ndarray, str] | None:
    """Return the rows' times and a `bound` as year-first text on one clock, or None if none.

    A bound with no zone is on the column's clock, or in UTC if the column has several.
    """
    local, zone = _split_zone(bound)
    if (date := parse_date(local)) is None:
        return None
    stamps: np.ndarray | None
    clock = timedelta(0)
    if " since " in column.units and column.is_numeric():
        stamps = spell_times(column, column.numbers(rows))
    else:
        cells, which = np.unique(column.texts()[rows].astype(str), return_inverse=True)
        zones = {_split_zone(cell)[1] for cell in cells.tolist()} - {None}
        clock = (zones.pop() if len(zones) == 1 else None) or clock
        found = _parse_cells(column, cells.tolist())
        texts = [(time + clock).isoformat() if time else "" for time in found]
        stamps = np.array(texts)[which] if any(texts) else None
    if stamps is None:
        return None
    # A bound is as fine as it was written, so that a month or an hour takes all of its times.
    length = min(len(date), 13 + 3 * local.count(":")) if ":" in local else min(len(date), 13)
    if ":" not in local and not date.endswith(":00:00"):
        length = len(date)
    if zone is not None and (exact := _parse_time(bound, True)):
        date, length = (exact + clock).isoformat(), max(length, 16)
    return stamps.astype(f"U{length}"), date[:length]


def find_span(columns: list[Column], rows: np.ndarray) -> tuple[Column, float, str, str] | None:
    """Return the column that tells the rows' times, the hours that they span, and both ends."""
    whole = [column for column in columns if not _is_part(column)]
    clock = next((c for c in whole if names.key(c.name).startswith("time")), None)
    for column in sorted(whole, key=lambda column: column is clock):
        beside = clock if names.key(column.name) == "date" else None
        if (span := _span_of(column, rows, beside)) and span[0]:
            return column, *span
    parts = {names.key(c.name): c for c in columns if _is_part(c) and c.is_numeric()}
    if not parts:
        return None
    cells = [parts[p].numbers(rows) if p in parts else np.ones(len(rows)) for p in _PARTS]
    found = []
    for row in _thin(np.unique(np.array(cells), axis=1).T):
        with suppress(ValueError, OverflowError):
            year, month, day, hour = map(int, row)
            found.append((datetime(year, month, day) + timedelta(hours=hour), row))
    if not found:
        return None
    (first, low), (last, high) = (pick(found, key=lambda pair: pair[0]) for pick in (min, max))
    part = int(np.argmax(low != high))
    if _PARTS[part] not in parts:
        return None
    return (
        parts[_PARTS[part]],
        (last - first) / timedelta(hours=1),
        f"{low[part]:g}",
        f"{high[part]:g}",
    )


def _holds_dates(column: Column) -> bool:
    if column.units or _OTHER_DATES.search(names.key(column.name)):
        return False
    cells = set(next(column.chunks(), [])) - {""}
    return bool(cells) and all(
        _DATED.match(cell) and (_parse_time(cell, True) or _parse_time(cell, False))
        for cell in cells
    )


def _parse_cells(column: Column, cells: list[str]) -> list[datetime | None]:
    """Read the day or the month first, whichever fits more cells."""
    cells = ["" if re.match(r"\d\d?:|\d{1,5}(\.\d*)?$", cell) else cell for cell in cells]
    by_day = [_parse_time(cell, True) for cell in cells]
    if not any(_YEAR_LAST.match(cell) and not re.match(r"\d+\.", cell) for cell in cells):
        return by_day
    by_month = [_parse_time(cell, False) for cell in cells]
    if by_day != by_month and by_day.count(None) == by_month.count(None):
        raise InputError(
            f"`where`: nothing in {column.name} says whether the day or the month comes first; "
            "list the dates as they are written, after ="
        )
    return min(by_day, by_month, key=lambda found: found.count(None))


def _split_zone(cell: str) -> tuple[str, timedelta | None]:
    """Return a time without its zone, and how far that zone is ahead of UTC."""
    if not (parts := _ZONE.fullmatch(cell.strip())):
        return cell, None
    ahead = timedelta(hours=int(parts[3] or 0), minutes=int(parts[4] or 0))
    return parts[1], -ahead if parts[2] == "-" else ahead


def _is_part(column: Column) -> bool:
    return names.key(column.name) in _PARTS


def _thin(ordered: np.ndarray) -> list:
    return [*ordered[:: 1 + len(ordered) // _MOST_PARSED], *ordered[-1:]]


def _span_of(
    column: Column, rows: np.ndarray, clock: Column | None
) -> tuple[float, str, str] | None:
    """`clock` may hold the time of day that goes with a date."""
    unit = column.units.partition(" since ")[0].strip().lower()
    hours = {"month": 730.5, "year": 8766.0}.get(unit.rstrip("s")) or conversion_factor(unit, "h")
    if hours and column.is_numeric():
        numbers = column.numbers(rows)
        ends = np.array([np.fmin.reduce(numbers), np.fmax.reduce(numbers)])
        spelled = spell_times(column, ends)
        first, last = (f"{end:.10g}" for end in ends) if spelled is None else spelled.tolist()
        return (hours * np.ptp(ends), first, last) if np.isfinite(ends).all() else None
    texts = column.texts()[rows] + (" " + clock.texts()[rows] if clock else "")
    cells, spans = _thin(np.array(sorted(set(texts)), object)), []
    # 01/07/2020 may be in July or in January: the reading that fits more cells, or spans less.
    for day_first in (True, False):
        if found := [(time, cell) for cell in cells if (time := _parse_time(cell, day_first))]:
            (first, low), (last, high) = min(found), max(found)
            spans.append((-len(found), (last - first) / timedelta(hours=1), low, high))
    return min(spans)[1:] if spans else None


def _parse_time(cell: str, day_first: bool) -> datetime | None:
    """Return the time in UTC, which a cell with no zone is taken to be in."""
    cell, zone = _split_zone(cell)
    # Ten digits may also count seconds since 1970, and then make no date in the last centuries.
    if re.fullmatch(r"1[0-7]\d{8}(\.\d*)?", cell):
        return datetime(1970, 1, 1) + timedelta(seconds=float(cell))
    if parts := _YEAR_FIRST.match(cell):
        year, month, day, hour, minute, second = parts.groups()
    elif parts := _YEAR_LAST.match(cell):
        day, month, year, hour, minute, second = parts.groups()
        if month[:3].lower() in _MONTHS:
            month = str(1 + _MONTHS.index(month[:3].lower()))
        elif not day_first:
            day, month = month, day
    elif parts := re.match(r"(\d\d?):(\d\d)", cell):
        year, month, day, hour, minute, second = "1", "1", "2", *parts.groups(), "0"
    else:
        return None
    try:
        date = datetime(int(year) + 2000 * (len(year) == 2), int(month), int(day or 1))
    except ValueError:
        return None
    if hour and (half := re.search(r"\d ?([ap])m\b", cell.lower())):
        hour = str(int(hour) % 12 + 12 * (half[1] == "p"))
    elapsed = timedelta(hours=int(hour or 0), minutes=int(minute or 0), seconds=int(second or 0))
    try:
        return date + elapsed - (zone or timedelta(0))
    except OverflowError:
        return None
