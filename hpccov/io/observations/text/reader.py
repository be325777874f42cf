"""Delimited and blank-separated tables."""

import csv
import re
from array import array
from collections.abc import Iterator
from itertools import islice

from hpccov.errors import InputError
from hpccov.io.observations import column_names as names
from hpccov.io.observations.options import Request
from hpccov.io.observations.table import CHUNK_ROWS, Column, Table
from hpccov.io.observations.text import numbers as cells
from hpccov.io.observations.text.dialect import (
    BLANKS,
    COMMENT_MARKS,
    HEAD_LINES,
    Dialect,
    find_layout,
    is_comment,
    position_indices,
    split,
)
from hpccov.io.observations.text.numbers import Spelling, TextColumn
from hpccov.value_units import states_unit

_TOTALS = re.compile(r"(grand |sub)?totals?:?|sum|mean|average", re.IGNORECASE)


def lines_of(text: str) -> Iterator[str]:
    """Yield the lines with their ends, without a second copy of the whole text."""
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def read_text_table(path: str, text: str, request: Request) -> Table:
    """Read every row under the header; numbers are parsed later, for the columns in use."""
    layout = find_layout(path, list(islice(lines_of(text), HEAD_LINES)), request)
    spelling = Spelling(missing=frozenset(request.missing or ()) - {"none"})
    units = layout.units + [""] * len(layout.headings)
    columns = [
        TextColumn(heading, unit if states_unit(unit) else names.unit_in(heading), spelling)
        for heading, unit in zip(layout.headings, units, strict=False)
    ]
    line_numbers, warnings = array("q"), list[str]()
    rows = _data_rows(path, text, layout, request, line_numbers, warnings)
    while chunk := list(islice(rows, CHUNK_ROWS)):
        for column, column_cells in zip(columns, zip(*chunk, strict=True), strict=True):
            column.append(column_cells)
    if not line_numbers:
        raise InputError(f"{path} has a header but no rows")
    size = re.match(rf"(\d{{1,12}})[ \t,;]+{len(columns)}\n", text) if layout.first_line else None
    if size and int(size[1]) > len(line_numbers):
        warnings.append(f"line 1 counts {size[1]} rows, but there are {len(line_numbers)}")
    columns = [column for column in columns if column.name or not column.is_empty()]
    settle_marks(spelling, columns, request.decimal)
    return Table(
        path,
        "text",
        list[Column](columns),
        len(line_numbers),
        lambda row: f"line {line_numbers[row]}",
        warnings=warnings,
    )


def _data_rows(
    path: str,
    text: str,
    layout: Dialect,
    request: Request,
    line_numbers: "array[int]",
    warnings: list[str],
) -> Iterator[list[str]]:
    """Yield rows of the header's width, noting the line on which each starts."""
    width, at = len(layout.headings), position_indices(layout.headings, request)
    named = max(index + 1 for index, heading in enumerate(layout.headings) if heading)
    marked_text = at[0] != 0 and layout.separator != BLANKS
    start = number = layout.first_line
    between_rows, last_line = True, text.rstrip().count("\n") + 1

    def lines() -> Iterator[str]:
        nonlocal start, number, between_rows
        for line in islice(lines_of(text), layout.first_line, None):
            number += 1
            if between_rows:
                # A stray quote in a comment would swallow the rows after it.
                if line.startswith(COMMENT_MARKS) and not is_data(line):
                    continue
                start, between_rows = number, False
            yield line

    def is_data(line: str) -> bool:
        """Whether a line that opens like a comment is a row: a station "#12", or "#N/A"."""
        row = next(split([line], layout.separator))
        if not is_comment(row):
            return True
        if len(row) != width or not all(cells.looks_like_position(row[i].strip()) for i in at):
            return False
        if marked_text and re.fullmatch(r"#\d+", row[0]):
            return True
        warnings.append(f"line {number} looks like a row, but is skipped as a comment")
        return False

    try:
        for row in split(lines(), layout.separator):
            between_rows = True
            if number > start and any(_swallowed_rows(cell, layout, width) for cell in row):
                raise InputError(f"{path}, line {start}: a quote is opened and not closed")
            first = row[0].strip() if row else ""
            # Most rows have the right width and a number for a position, and need no thought.
            if len(row) != width or not row[at[0]][-1:].isdigit() or number == last_line:
                stripped = [cell.strip() for cell in row]
                if not any(stripped) or stripped == layout.header or _is_rule(stripped):
                    continue
                if (number == last_line and _TOTALS.fullmatch(first)) or _is_note(stripped, width):
                    warnings.append(f"line {start} ({first[:30]!r}) is not an observation")
                    continue
                if any(stripped[width:]) or len(row) < named:
                    raise InputError(_explain_ragged_row(path, start, len(row), layout))
                row = (row + [""] * width)[:width]
            line_numbers.append(start)
            yield row
    except csv.Error as error:
        raise InputError(f"{path}, line {start}: a quote is not closed, or {error}") from None


def _swallowed_rows(cell: str, layout: Dialect, width: int) -> bool:
    return any(line.count(layout.separator) >= width - 1 for line in cell.split("\n")[1:])


def _is_rule(row: list[str]) -> bool:
    return all(re.fullmatch(r"|:?[-=_]{3,}:?", cell) for cell in row)


def _is_note(row: list[str], width: int) -> bool:
    """Words under or between the rows, such as a source."""
    return len(row) != width and not any(map(cells.looks_like_position, row))


def _explain_ragged_row(path: str, line: int, found: int, layout: Dialect) -> str:
    width = len(layout.headings)
    if layout.separator == BLANKS:
        cause = (
            "between blanks, an empty cell needs a code such as NA, and a name with blanks quotes"
        )
    elif found < width:
        cause = "the file is truncated, or a separator is missing"
    else:
        cause = f"a number or a name that holds {layout.separator!r} needs quotes"
    return f"{path}, line {line} has {found} cells where there are {width} columns: {cause}"


def settle_marks(spelling: Spelling, columns: list[TextColumn], decimal: str | None) -> None:
    """Note the `decimal` mark that was stated, or else those that the columns use."""
    marks: set[str] = set()
    for column in columns:
        sample = column.sample()[:100]
        if column.is_called(names.LATITUDE) or column.is_called(names.LONGITUDE):
            # No angle runs to thousands, so even 58,470 tells.
            marks.update(mark for mark in ".," for cell in sample if mark in cell)
        elif column.is_numeric():
            marks.update(cells.marks_in(sample))
    spelling.stated, spelling.marks = decimal is not None, frozenset(decimal or marks)
