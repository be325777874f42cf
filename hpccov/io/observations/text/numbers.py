"""Numbers as people and spreadsheets spell them."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import nan

import numpy as np

from hpccov.io.observations.table import CHUNK_ROWS, CellError, Column

_MISSING = re.compile(
    r"|[+-]?(nan|inf|infinity)|n\.?[/ ]?[ad]\.?|<na>|null|none|nil|missing|mm?|nodata|\\n"
    r"|[-–—*/?._]+|#(n/a|nv|value!|div/0!|ref!|num!|null!|name\?)",
    re.IGNORECASE,
)
_SPELLING = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([eEdD][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_PART = r"(\d+(?:[.,]\d*)?)"
_ANGLE = re.compile(
    rf"([NSEW+-]?)\s*{_PART}(?:\s*[°o:d ]\s*(?:{_PART}(?:\s*['′’: ]\s*(?:{_PART}\s*[\"′'”]*)?)?)?)?"
    r"\s*([NSEW]?)",
    re.ASCII | re.IGNORECASE,
)
_NOT_PLAIN = re.compile(r"[^0-9eE+\-.\0]")
_END = "\0"


@dataclass
class Spelling:
    """How one file writes numbers. `marks` holds the decimal marks that it is seen to use."""

    marks: frozenset[str] = frozenset()
    stated: bool = False
    missing: frozenset[str] = frozenset()


def _tidy(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")


def readings(cell: str) -> dict[str, str]:
    """Return the cell in Python's spelling, for each decimal mark under which it is a number."""
    cell = _tidy(cell)
    return {
        mark: re.sub(f"[^0-9eEdD{mark}+-]", "", cell).translate(str.maketrans(",dD", ".ee"))
        for mark, spelling in _SPELLING.items()
        if spelling.fullmatch(cell)
    }


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def looks_like_position(cell: str) -> bool:
    return bool(readings(cell) or _ANGLE.fullmatch(_tidy(cell)))


def marks_in(cells: Iterable[str]) -> frozenset[str]:
    """Return the decimal marks that the cells prove: "1,5" proves one, "1,500" neither."""
    found = (readings(cell) for cell in set(cells))
    return frozenset(mark for ways in found if len(ways) == 1 for mark in ways)


def degrees(cell: str, hemispheres: str) -> float | None:
    """Read an angle such as 58,47 or 78.1W or 58°28'12"N; None if it is not one."""
    match = _ANGLE.fullmatch(_tidy(cell))
    if not match or (match[1] and match[5]):
        return None
    side = (match[1] or match[5] or "+").upper()
    whole, minutes, seconds = (
        float((part or "0").replace(",", ".")) for part in match.groups()[1:4]
    )
    if side not in hemispheres + "+-" or max(minutes, seconds) >= 60:
        return None
    if (match[3] and whole % 1) or (match[4] and minutes % 1):
        return None
    return (-1 if side in "SW-" else 1) * (whole + minutes / 60 + seconds / 3600)


class TextColumn(Column):
    """Cells kept as joined text, which takes no more memory than the file did."""

    def __init__(self, name: str, units: str, spelling: Spelling) -> None:
        super().__init__(name, units)
        self._spelling = spelling
        self._chunks: list[str] = []

    def append(self, cells: Iterable[str]) -> None:
        """Add the next CHUNK_ROWS cells, or the last ones."""
        self._chunks.append(_END.join(map(str.strip, cells)))

    def is_empty(self) -> bool:
        return not any(chunk.strip(_END) for chunk in self._chunks)

    def sample(self) -> list[str]:
        return self._chunks[0].split(_END)[:500]

    def is_numeric(self) -> bool:
        present = [cell for cell in self.sample() if not is_missing(cell)]
        if not present:
            return any(re.search(r"\d", chunk) for chunk in self._chunks)
        return 2 * sum(bool(readings(cell)) for cell in present) > len(present)

    def numbers(self, rows: np.ndarray, position: str = "") -> np.ndarray:
        numbers = np.empty(len(rows))
        edges = np.searchsorted(rows, CHUNK_ROWS * np.arange(len(self._chunks) + 1))
        for index, chunk in enumerate(self._chunks):
            span = slice(edges[index], edges[index + 1])
            if span.start == span.stop:
                continue
            within = rows[span] - index * CHUNK_ROWS
            plain = self._plain_numbers(chunk)
            if plain is not None:
                numbers[span] = plain[within]
                continue
            cells = chunk.split(_END)
            pairs = zip(within.tolist(), rows[span].tolist(), strict=True)
            numbers[span] = [self._number(cells[at], row, position) for at, row in pairs]
        return np.where(np.isfinite(numbers), numbers, nan)

    def chunks(self) -> Iterator[list[str]]:
        respell = "," in self._spelling.marks and self.is_numeric()
        for chunk in self._chunks:
            cells = chunk.split(_END)
            yield [self._respell_cell(cell) or cell for cell in cells] if respell else cells

    @cached_property
    def _marks(self) -> frozenset[str]:
        """The column's own evidence, or else the file's; a point where there is none."""
        if self._spelling.stated:
            return self._spelling.marks
        if not any("," in chunk for chunk in self._chunks) and "," not in self._spelling.marks:
            return frozenset(".")
        return marks_in(self.sample()) or self._spelling.marks

    def _plain_numbers(self, chunk: str) -> np.ndarray | None:
        """Convert a whole chunk at once, if nothing in it needs thought."""
        if self._marks == {","} and "." not in chunk:
            chunk = chunk.replace(",", ".")
        elif self._marks != {"."}:
            return None
        if self._spelling.missing or _NOT_PLAIN.search(chunk):
            return None
        try:
            return np.array([float(cell) if cell else nan for cell in chunk.split(_END)])
        except ValueError:
            return None

    def _respell_cell(self, cell: str) -> str | None:
        """The cell in Python's spelling; None if it is no number, or might be two."""
        ways = readings(cell)
        if len(set(ways.values())) > 1 or self._spelling.stated:
            ways = {mark: way for mark, way in ways.items() if {mark} == self._marks}
        return next(iter(ways.values()), None)

    def _number(self, cell: str, row: int, position: str) -> float:
        if cell in self._spelling.missing or is_missing(cell):
            return nan
        if position in ("NS", "EW") and (angle := degrees(cell, position)) is not None:
            return angle
        if (plain := self._respell_cell(cell)) is not None:
            return float(plain)
        if readings(cell):
            raise CellError(
                f"the mark in {cell!r} may be a decimal mark or may group thousands: "
                'say which with `decimal="point"` or `decimal="comma"`',
                row,
            )
        if position and not any(letter.isdigit() for letter in cell):
            return nan
        raise CellError(
            f"{cell[:60]!r} is not a number; if it marks a missing one, name it with `missing`", row
        )
