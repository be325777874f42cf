"""Where a text table starts, what separates its cells, and what its columns are called."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from hpccov.errors import InputError
from hpccov.io.observations import column_names as names
from hpccov.io.observations.options import Request
from hpccov.io.observations.text import numbers as cells

HEAD_LINES = 1000
"""The header must lie within this many lines."""
MOST_COLUMNS = 20_000
BLANKS = " "
COMMENT_MARKS = ("#", "%", "!", "//", "```")
_SEPARATORS = ("\t", ";", ",", "|", BLANKS)
_TRIAL_ROWS = 50


@dataclass
class Dialect:
    separator: str
    headings: list[str]
    first_line: int  # of the data, counted from 0
    header: list[str] = field(default_factory=list)  # as the file has it
    units: list[str] = field(default_factory=list)
    agreement: float = 0.0  # the share of the first rows that fit


def split(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    """Return a `csv.reader`, which treats a run of blanks as one separator if they separate."""
    if separator == BLANKS:
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def position_indices(headings: list[str], request: Request) -> list[int]:
    """Return which headings name a position; none unless they name a whole one."""
    keys = [names.key(heading.removeprefix("MetaData/")) for heading in headings]

    def find(given: str | None, usual: re.Pattern[str]) -> int | None:
        pattern = (
            re.compile(re.escape(names.key(given.removeprefix("MetaData/")))) if given else usual
        )
        return next((at for at, key in enumerate(keys) if pattern.fullmatch(key)), None)

    choices = [
        [find(given, usual) for given, usual, _ in way] for way in request.position_choices()
    ]
    return next(([at for at in c if at is not None] for c in choices if None not in c), [])


def find_layout(path: str, lines: list[str], request: Request) -> Dialect:
    """Try each separator on the first `lines`, and keep the one that most rows agree with."""
    if request.columns and not position_indices(list(request.columns), request):
        raise InputError(
            f"`columns` ({','.join(request.columns)}) names no position: call two of the columns "
            "lat and lon, or x and y"
        )
    find = _without_header if request.columns else _under_header
    trials = {separator: _rows(lines, separator) for separator in _SEPARATORS}
    layouts = [found for item in trials.items() if (found := find(*item, request))]
    if not layouts:
        raise InputError(_why_not(path, trials, request))
    best = max(layouts, key=lambda layout: layout.agreement)
    if len(best.headings) > MOST_COLUMNS:
        raise InputError(f"{path} has {len(best.headings)} columns; the limit is {MOST_COLUMNS}")
    return best


def is_comment(row: list[str]) -> bool:
    return bool(row) and row[0].startswith(COMMENT_MARKS) and not cells.is_missing(row[0])


def _rows(lines: list[str], separator: str) -> list[tuple[int, list[str]]]:
    """The numbered rows that hold something. Each line is split alone: titles quote carelessly."""
    rows = []
    for number, line in enumerate(lines):
        try:
            row = [cell.strip() for cell in next(split([line], separator), [])]
        except csv.Error:
            continue
        if any(row):
            rows.append((number, row))
    return rows


def _has_position(row: list[str], at: list[int]) -> bool:
    return max(at) < len(row) and all(cells.looks_like_position(row[index]) for index in at)


def _fits(row: list[str], width: int) -> bool:
    return len(row) >= width and not any(row[width:])


def _trim_cells(row: list[str]) -> list[str]:
    return row[: max((at + 1 for at, cell in enumerate(row) if cell), default=0)]


def _agreement(rows: list[tuple[int, list[str]]], width: int, at: list[int]) -> float:
    trial = [row for _, row in rows if not is_comment(row)][:_TRIAL_ROWS]
    return sum(_fits(row, width) + _has_position(row, at) for row in trial) / max(len(trial), 1)


def _headings(row: list[str], separator: str) -> list[str]:
    """Strip a comment mark; between blanks, keep "T (K)" together."""
    if is_comment(row):
        row = [row[0].lstrip("#%!/ "), *row[1:]]
        row = row[1:] if separator == BLANKS and not row[0] else row
    if separator != BLANKS:
        return row
    joined: list[str] = []
    for word in row:
        if joined and (word[:1] in ("(", "[") or re.search(r"[(\[][^)\]]*$", joined[-1])):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined


def _under_header(
    separator: str, rows: list[tuple[int, list[str]]], request: Request
) -> Dialect | None:
    best, data_rows = None, 0
    for index, (number, row) in enumerate(rows):
        if best and _has_position(row, position_indices(best.headings, request)):
            data_rows += 1
            if data_rows > 3 and best.agreement > 1:
                break
            continue
        headings = _headings(row, separator)
        at = position_indices(headings, request)
        if not at or len(headings) < 2:
            continue
        layout, below = Dialect(separator, headings, number + 1, row), rows[index + 1 :]
        if (
            below
            and _is_units([row for _, row in below[:2]], at)
            and _fits(below[0][1], len(_trim_cells(headings)))
        ):
            layout.units = [unit.strip("#()[] ") for unit in below[0][1]]
            layout.first_line, below = below[0][0] + 1, below[1:]
        layout.agreement = _agreement(below, len(_trim_cells(headings)), at)
        # A title may mention the columns too; a header met again among the data is a repeat.
        if best is None or (row != best.header and layout.agreement > best.agreement):
            best, data_rows = layout, 0
    return best


def _is_units(rows: list[list[str]], at: list[int]) -> bool:
    """Whether the first of the two rows under a header holds units, and not a gappy report."""
    row = rows[0]
    if max(at) >= len(row) or any(cells.readings(cell) for cell in row if cell != "1"):
        return False
    if any(cells.looks_like_position(row[index]) for index in at):
        return False
    if set(row) <= {"", "-"}:
        return True
    over_numbers = [
        cell for cell, below in zip(row, rows[-1], strict=False) if cells.readings(below)
    ]
    return any(cell == "m" or not cells.is_missing(cell) for cell in over_numbers if cell != "1")


def _without_header(
    separator: str, rows: list[tuple[int, list[str]]], request: Request
) -> Dialect | None:
    headings = list(request.columns or ())
    width, at = len(headings), position_indices(headings, request)
    rows = [(number, row) for number, row in rows if not is_comment(row)]
    for index, (number, row) in enumerate(rows):
        if index == 0 and width == 2 and _is_size(row, len(rows) - 1):
            continue
        # A first row with a bad cell is still a row, and must not pass for a title.
        numbers = sum(bool(cells.readings(cell)) for cell in row)
        gappy = numbers and all(cells.is_missing(row[i]) for i in at if i < len(row))
        if _fits(row, width) and (_has_position(row, at) or gappy or 2 * numbers >= width):
            agreement = _agreement(rows[index:], width, at)
            return Dialect(separator, headings, number, agreement=agreement)
    return None


def _is_size(row: list[str], rows_seen: int) -> bool:
    """Some files open with their own size, which passes for a row if they have two columns."""
    if row[1:] != ["2"] or not row[0].isdecimal():
        return False
    return int(row[0]) == rows_seen or min(int(row[0]), rows_seen) > HEAD_LINES / 2


def _why_not(path: str, trials: dict[str, list[tuple[int, list[str]]]], request: Request) -> str:
    def commonest_width(rows: list[tuple[int, list[str]]]) -> tuple[int, int]:
        widths = Counter(len(row) for _, row in rows if len(row) > 1 and not is_comment(row))
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    rows = max(trials.values(), key=lambda rows: commonest_width(rows)[0])
    width = commonest_width(rows)[1]
    if not width:
        return f"{path} is not a table: no line has two cells"
    number, first = next(item for item in rows if len(item[1]) == width)
    if request.columns:
        if len(request.columns) == width:
            return f"{path} has no row with numbers where `columns` puts the position"
        return f"`columns` names {len(request.columns)} columns, but {path} has {width}"
    if any(cells.readings(cell) for cell in first):
        return (
            f"{path} has no header (line {number + 1} is {names.list_items(first, 8)}): name its "
            f'{width} columns with `columns`, such as `columns="lat,lon,value"`'
        )
    return names.lack_of_position(path, first)
