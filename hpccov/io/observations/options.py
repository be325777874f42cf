"""What the user says about a file of observations."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpccov.errors import InputError, one_of
from hpccov.io.observations import column_names as names
from hpccov.units import metres_in, suggestion
from hpccov.value_units import quantity_of

_DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_LISTS = ("columns", "coordinates", "missing")


@dataclass(frozen=True)
class Request:
    """The keywords of `open_observations`, as text; None leaves the choice to the reader."""

    value: str | None = None
    columns: tuple[str, ...] | None = None
    lat: str | None = None
    lon: str | None = None
    coordinates: tuple[str, ...] | None = None
    position_unit: str | None = None
    unit: str | None = None
    vertical: str | None = None
    level_unit: str | None = None
    positive: str | None = None
    type: str | None = None
    level: str | None = None
    where: tuple[str, ...] = ()
    qc: str | None = None
    missing: tuple[str, ...] | None = None
    encoding: str | None = None
    decimal: str | None = None
    error: str | None = None
    error_variance: str | None = None
    members: str | None = None
    needs_errors: bool = False
    needs_own_errors: bool = False  # A column of errors with a usual name may be another value's.
    needs_members: bool = False
    uses_levels: bool = False

    def __post_init__(self) -> None:
        if self.error and self.error_variance:
            raise InputError("give `error` or `error_variance`, not both")
        if self.coordinates and (self.lat or self.lon):
            raise InputError("give `coordinates`, or `lat` and `lon`, not both")
        if (unit := self.position_unit) and quantity_of(unit) != "angle" and not metres_in(unit):
            raise InputError(f"`position_unit` takes deg, rad, m, km or the like, not {unit}")
        if self.positive:
            one_of("`positive`", self.positive, ("up", "down"))

    def position_choices(self) -> list[list[tuple[str | None, re.Pattern[str], str]]]:
        """Return the ways to a position, best first.

        Each has, for each coordinate, its given name, its usual names, and its keyword.
        """
        planar = [(name, names.PLANAR[0], "`coordinates`") for name in self.coordinates or [None]]
        angles = [(self.lat, names.LATITUDE, "`lat`"), (self.lon, names.LONGITUDE, "`lon`")]
        return [planar] if self.coordinates else [angles, planar]


KEYWORDS = tuple(name for name in Request.__annotations__ if not name.startswith(("needs", "uses")))


def refuse_unknown(keywords: Iterable[str], known: list[str]) -> None:
    """Raise what Python would, for a function that takes `**keywords`."""
    for keyword in sorted(set(keywords) - set(known)):
        raise TypeError(f"unexpected keyword argument {keyword!r}{suggestion(keyword, known)}")


def as_text(value: object) -> str:
    """Spell a value as a flag would: a sequence with commas, and a mapping as "a=1,b=2"."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, Mapping):
        value = [f"{key}={as_text(item)}" for key, item in value.items()]
    if isinstance(value, Iterable) and not isinstance(value, str):
        return ",".join(map(as_text, value))
    return str(value)


def read_keyword(keyword: str, value: Any) -> Any:
    """Return one of KEYWORDS in the form that a Request holds."""
    if keyword == "where" and isinstance(value, Mapping):
        return tuple(as_text({name: wanted}) for name, wanted in value.items())
    if keyword == "where":
        return tuple(map(str, value)) if isinstance(value, list | tuple) else (str(value),)
    if keyword == "decimal":
        return _DECIMAL_MARKS[one_of("`decimal`", value, list(_DECIMAL_MARKS))]
    if keyword in _LISTS:
        words = value if isinstance(value, list | tuple) else as_text(value).split(",")
        return tuple(str(word).strip() for word in words)
    return as_text(value)
