"""The rows still in use, and how many were left out for each reason."""

from collections import Counter
from typing import Any

import numpy as np

from hpccov.errors import InputError
from hpccov.io.observations import selection
from hpccov.io.observations.options import Request
from hpccov.io.observations.table import Column, Table
from hpccov.value_units import Conversion, find_conversion, is_known

_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999)
_LARGE = (999999.9, 9999999, 99999999, 999999999, 888888, 32767, 32768, 65535, 2147483647)
_USUAL_CODES = np.array([*_NINES[3:], *_LARGE, *(-code for code in (*_NINES, *_LARGE, 7777, 8888))])
_HUGE = 1e20 * (1 - 1e-6)


class Sieve:
    """`arrays` holds what has been read so far, with `rows` along the last axis."""

    def __init__(self, table: Table, request: Request) -> None:
        self.table, self.request = table, request
        self.rows = np.arange(table.size)
        self.arrays: dict[str, np.ndarray] = {}
        self.chosen_by: list[Column] = []
        self.warnings = list(table.warnings)
        self._converted: list[str] = []
        self._left_out: Counter[str] = Counter()
        self._codes: set[float] = set()

    def numbers(self, column: Column, position: str = "") -> np.ndarray:
        """Return the column at the rows in use, with NaN in place of missing-value codes."""
        numbers = self.table.numbers(column, self.rows, position)
        if self.request.missing is not None:
            given = [n for n in map(selection.as_number, self.request.missing) if n is not None]
            coded = np.isin(numbers, given) | np.isin(numbers, np.array(given, np.float32))
        elif position in ("NS", "EW"):
            return numbers  # 99°W is a place, and the other codes are out of range.
        else:
            coded = evident_codes(numbers)
        self._codes.update(np.unique(numbers[coded])[:10].tolist())
        return np.where(coded, np.nan, numbers)

    def conversion(self, column: Column, value: Column) -> Conversion:
        """Return what takes errors or members into the unit of the `value`, if both state one."""
        # An error in % is a share of the value, and says nothing of its unit.
        known = is_known(column.units) and is_known(value.units) and column.units not in ("%", "1")
        found = find_conversion(column.units, value.units) if known else None
        if found and found.changes and len(self._converted) < 3:
            self._converted.append(f"{column.name} from {column.units} to {value.units}")
        return found or Conversion()

    def note_conversion(self, what: str) -> None:
        self._converted.append(what)

    def keep(self, good: np.ndarray, reason: str, hint: str = "") -> None:
        """Leave out the other rows. `hint` ends the complaint if none is left."""
        if good.all():
            return
        self._left_out[reason] += int(np.count_nonzero(~good))
        if not good.any():
            counts = (f"{n} {why.replace('_', ' ')}" for why, n in self._left_out.items())
            raise InputError(
                f"none of the {self.table.size} rows of {self.table.path} can be used: "
                f"{', '.join(counts)}{hint}"
            )
        self.rows = self.rows[good]
        self.arrays = {name: array[..., good] for name, array in self.arrays.items()}

    def keep_present(self, name: str, columns: list[Column], reason: str) -> None:
        """Read `columns` into `arrays[name]`, and leave out rows where any is missing."""
        self.arrays[name] = np.array([self.numbers(column) for column in columns])
        self.keep(~np.isnan(self.arrays[name]).any(axis=0), reason)

    def choose(self, wanted: np.ndarray, keyword: str, column: Column) -> None:
        """Keep the rows that a keyword asks for; if there are none, say what there is."""
        if not wanted.any():
            raise InputError(
                f"{keyword} matches no row of {self.table.path}, where {column.name} is "
                + selection.census(column, self.rows)
            )
        self.chosen_by.append(column)
        self.keep(wanted, "not_chosen")

    def account(self) -> dict[str, Any]:
        counts = {"rows": self.table.size, "observations": len(self.rows)}
        codes = {"missing_codes": sorted(self._codes)} if self._codes else {}
        converted = {"converted_columns": self._converted} if self._converted else {}
        return counts | {"left_out": dict(self._left_out)} | codes | converted


def evident_codes(numbers: np.ndarray) -> np.ndarray:
    """Find codes such as -999 that stand well apart from the other numbers.

    So 999.9 is missing among temperatures, and is a measurement among pressures in hPa.
    """
    with np.errstate(over="ignore"):
        suspect = np.isin(numbers.astype(np.float32), np.float32(_USUAL_CODES))
    suspect |= abs(numbers) >= _HUGE
    others = numbers[~suspect & ~np.isnan(numbers)]
    if not others.size:
        return suspect & ((numbers < 0) | (numbers > 9000))
    low, high = others.min(), others.max()
    gap = np.maximum(low - numbers, numbers - high)
    # A quantity that is never negative, or all far larger, gives a code away too.
    return suspect & ((gap > abs(numbers) / 3) | ((numbers < 0) & (low >= 0)))
