"""What every format is read into: named columns of equal length."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from hpccov.errors import InputError
from hpccov.io.observations import column_names as names
from hpccov.units import suggestion

CHUNK_ROWS = 4096
"""Rows turned into Python strings at a time, which bounds the memory that those take."""


class CellError(InputError):
    """A cell that cannot be read; `Table.numbers` adds where it is."""

    def __init__(self, problem: str, row: int) -> None:
        super().__init__(problem, row)
        self.problem, self.row = problem, row


class Column(ABC):
    """A name, a unit, and one cell a row."""

    def __init__(self, name: str, units: str = "", standard_name: str = "") -> None:
        self.name = name
        self.units = units
        self.standard_name = standard_name
        self.is_variance = False
        # What only netCDF says: the axes that it varies along, and two of CF's attributes.
        self.dims: tuple[str, ...] = ()
        self.positive = self.calendar = ""

    def is_called(self, usual: re.Pattern[str]) -> bool:
        return names.is_called(usual, self.name, self.standard_name)

    @abstractmethod
    def numbers(self, rows: np.ndarray, position: str = "") -> np.ndarray:
        """Return the cells of `rows` as float64, NaN where missing, or raise CellError.

        `position` is "NS" or "EW" for a latitude or longitude and "xy" for another coordinate.
        """

    @abstractmethod
    def chunks(self) -> Iterator[list[str]]:
        """Yield the cells as they should be written, CHUNK_ROWS at a time."""

    @abstractmethod
    def is_numeric(self) -> bool:
        """Whether the column holds numbers, on the whole."""

    def texts(self) -> np.ndarray:
        return np.array([cell for chunk in self.chunks() for cell in chunk], dtype=object)


class ArrayColumn(Column):
    """Numbers or strings from a binary or fixed format, loaded when first needed."""

    def __init__(
        self,
        name: str,
        load: Callable[[], np.ndarray],
        units: str = "",
        standard_name: str = "",
        labels: Mapping[float, str] | None = None,
    ) -> None:
        super().__init__(name, units, standard_name)
        self._load = load
        self.labels = dict(labels or {})

    def is_numeric(self) -> bool:
        return self._load().dtype.kind in "iuf"

    def numbers(self, rows: np.ndarray, position: str = "") -> np.ndarray:
        cells = self._load()[rows]
        try:
            numbers = np.ma.filled(cells.astype(np.float64), np.nan)
        except ValueError:
            raise CellError("it holds text, not numbers", int(rows[0])) from None
        return np.where(np.isfinite(numbers), numbers, np.nan)

    def chunks(self) -> Iterator[list[str]]:
        cells = self._load()
        for start in range(0, len(cells), CHUNK_ROWS):
            yield spell_cells(cells[start : start + CHUNK_ROWS])


def spell_cells(cells: np.ndarray) -> list[str]:
    """Return the shortest text that reads back as each cell; a missing one is empty."""
    data, missing = np.ma.getdata(cells), np.ma.getmaskarray(cells)
    if data.dtype.kind == "f":
        missing = missing | np.isnan(data)
    # Python's floats print faster than NumPy's, but would show a float32's rounding.
    texts = data.astype(str).tolist() if data.dtype == np.float32 else map(str, data.tolist())
    return ["" if gone else text for text, gone in zip(texts, missing.tolist(), strict=True)]


@dataclass
class Table:
    """A file's rows and columns, and the roles that its format gives to some columns."""

    path: str
    format: str
    columns: list[Column]
    size: int
    place: Callable[[int], str]
    roles: dict[str, Column] = field(default_factory=dict)
    members: list[Column] = field(default_factory=list)
    # The columns of quality flags that a row must pass, each with its good flags.
    checks: list[tuple[Column, tuple[int, ...]]] = field(default_factory=list)
    # Columns that index an axis of the value other than the stations', such as time.
    extra_axes: list[Column] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def named(self, name: str, keyword: str) -> Column:
        """Return the column that the user means by `name`, whatever its case or group."""
        index = index_of(name, [column.name for column in self.columns], keyword, self.path)
        return self.columns[index]

    def usual(
        self, usual: re.Pattern[str], keyword: str, but: Column | None = None
    ) -> Column | None:
        """Return the column with a usual name, if there is one."""
        found = [c for c in self.columns if c is not but and c.is_called(usual)]
        if len(found) > 1:
            choices = names.list_items(column.name for column in found)
            raise InputError(f"{self.path} has columns {choices}: choose one with {keyword}")
        return found[0] if found else None

    def numbers(self, column: Column, rows: np.ndarray, position: str = "") -> np.ndarray:
        try:
            return column.numbers(rows, position)
        except CellError as error:
            place = f"{self.path}, {self.place(error.row)}, column {column.name!r}"
            raise InputError(f"{place}: {error.problem}") from None


def index_of(name: str, known: list[str], keyword: str, path: str) -> int:
    """Find `name` among `known`: as it is, or else loosely, or else within a group."""
    loose = names.key(name)
    for matches in (
        lambda other: other == name,
        lambda other: other.casefold() == name.casefold(),
        lambda other: loose and names.key(other) == loose,
        lambda other: names.key(other) in (f"obsvalue{loose}", f"metadata{loose}"),
        lambda other: loose and names.key(other.rpartition("/")[2]) == loose,
    ):
        found = [index for index, other in enumerate(known) if matches(other)]
        if len(found) == 1:
            return found[0]
        if found:
            choices = names.list_items(known[index] for index in found)
            raise InputError(f"{keyword} {name} fits several columns of {path}: {choices}")
    hint = suggestion(name, known)
    raise InputError(f"{keyword}: {path} has no {name!r}{hint}; it has {names.list_items(known)}")
