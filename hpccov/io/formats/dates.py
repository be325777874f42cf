"""Dates in a file, as ISO text: CF's times in any calendar, and WRF's strings."""

import re
import warnings

import numpy as np

from hpccov.io.formats.source import Source
from hpccov.io.formats.variable import Variable

_DATE = re.compile(
    r"(\d{4})-(\d\d?)(?:-(\d\d?)(?:[T_ ](\d\d?)(?::?(\d\d)(?::?(\d\d)(?:\.0*)?)?)?)?)?Z?", re.I
)


def parse_date(text: str) -> str | None:
    """Return "2020-1-1 6" as "2020-01-01T06:00:00", a day or month as such, and else None."""
    if (match := _DATE.fullmatch(text.strip())) is None:
        return None
    year, *rest = match.groups()
    day = "-".join([year, *(part.zfill(2) for part in rest[:2] if part)])
    return f"{day}T{':'.join((part or '').zfill(2) for part in rest[2:])}" if rest[2] else day


def read_dates(source: Source, variable: Variable) -> list[str] | None:
    """Return a variable's dates to the second, or None if it holds none. Collective.

    A missing date is "".
    """
    if variable.dtype.kind == "S" and variable.dims:
        rows = source.stored(variable.name).reshape(-1, variable.shape[-1])
        texts = [parse_date(b"".join(row).decode(errors="replace")) or "" for row in rows]
        return texts if any(texts) else None
    if not variable.is_numeric or " since " not in variable.text("units").lower():
        return None
    import cftime  # Few commands need it.

    values = source.values(variable.name).ravel()
    calendar = variable.text("calendar").lower() or "standard"
    try:
        with warnings.catch_warnings(action="ignore"):  # Of years before 1.
            dates = cftime.num2date(np.nan_to_num(values), variable.text("units"), calendar)
            half = cftime.num2date([0, 0.5], "seconds since 2000-01-01", calendar)
            texts = [(date + (half[1] - half[0])).isoformat(timespec="seconds") for date in dates]
    except (ValueError, OverflowError, TypeError):
        return None  # Such as months, or NO_CALENDAR. The numbers still serve.
    return [text if np.isfinite(value) else "" for text, value in zip(texts, values, strict=True)]
