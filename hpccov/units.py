"""Numbers with units: lengths on the command line and in models, and units in files."""

import re
from difflib import get_close_matches
from math import inf
from typing import NamedTuple

from hpccov.errors import InputError
from hpccov.sphere import METRES_PER_DEGREE


class Quantity(NamedTuple):
    """A value in the base unit of its kind: m, Pa, s, K or m/s, or a plain count."""

    value: float
    kind: str
    """distance, pressure, time, temperature, speed, cells, lnp (logarithm of pressure),
    coord (an axis's own numbers), or any (for 0 and infinity, which need no unit)."""


_SPELLINGS = {
    ("distance", 1.0): "m meter metre gpm",
    ("distance", 1e3): "km kilometer kilometre",
    ("distance", 1e-2): "cm centimeter centimetre",
    ("distance", 0.3048): "ft foot feet",
    ("distance", 1e-3): "mm millimeter millimetre",
    ("distance", METRES_PER_DEGREE): "deg degree °",
    ("pressure", 1.0): "pa pascal",
    ("pressure", 1e2): "hpa mb mbar millibar hectopascal",
    ("pressure", 1e3): "kpa kilopascal",
    ("pressure", 1e5): "bar",
    ("pressure", 1e4): "dbar decibar",
    ("time", 1.0): "s sec second",
    ("time", 60.0): "min minute",
    ("time", 3600.0): "h hr hour",
    ("time", 86400.0): "d day",
    ("temperature", 1.0): "k kelvin",
    ("speed", 1.0): "m/s ms-1 meter/second metre/second meters/second metres/second m/sec "
    "metersecond-1 metresecond-1 meterssecond-1 meterpersecond meterspersecond metrespersecond",
    ("speed", 1e-2): "cm/s cms-1 cm/sec centimeter/s centimeter/second",
    ("speed", 1 / 3.6): "km/h kmh-1",
    ("speed", 1852 / 3600): "kt knot",
    ("cells", 1.0): "cell level step point",
    ("lnp", 1.0): "lnp",
    ("coord", 1.0): "coord",
}
_UNITS = {
    name: Quantity(factor, kind)
    for (kind, factor), names in _SPELLINGS.items()
    for name in names.split()
}
_USUAL = {
    "distance": ("km", "m", "deg"),
    "pressure": ("hPa", "Pa"),
    "time": ("h", "min", "s", "days"),
    "temperature": ("K",),
    "speed": ("m/s", "kt"),
    "cells": ("cells",),
    "lnp": ("lnp",),
    "coord": ("coord",),
}
_NUMBER = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*(.*)", re.DOTALL)

HORIZONTAL = ("distance", "cells")
VERTICAL = ("pressure", "cells", "distance", "temperature", "lnp", "coord")
TEMPORAL = ("time", "cells", "coord")


def unit_of(text: str) -> Quantity | None:
    """Return one of the unit `text`, which may be a CF time unit, or None if it is not known."""
    name = re.sub(r"[\s*^.]", "", re.split(r"\ssince\b", text.lower())[0])
    # Plurals, but "ms" is no plural of metre.
    return _UNITS.get(name) or (_UNITS.get(name.removesuffix("s")) if len(name) > 2 else None)


def kind_of(text: str | None) -> str | None:
    """Return what the unit `text` measures, such as "pressure", or None if it is not known."""
    unit = unit_of(text or "")
    return unit.kind if unit else None


def conversion_factor(source: str | None, target: str | None) -> float | None:
    """Return what one `source` is in `target`s, or None unless both are known and of one kind."""
    given, wanted = unit_of(source or ""), unit_of(target or "")
    return given.value / wanted.value if given and wanted and given.kind == wanted.kind else None


def metres_in(text: str | None) -> float | None:
    """Return the metres in a unit of a coordinate, or None if it is an angle or no distance."""
    metres = conversion_factor(text, "m")
    return None if metres == METRES_PER_DEGREE else metres


def spellings(kind: str, value: float | None = None) -> list[str]:
    """Return the names, in lower case, of the units of a `kind`: all, or the one of this `value`.

    The first name of a unit is its symbol.
    """
    return [n for n, unit in _UNITS.items() if unit.kind == kind and value in (None, unit.value)]


def parse_unit(text: str, name: str, kinds: tuple[str, ...]) -> Quantity:
    """Return one of the unit `text`, refusing all but `kinds` in a message about `name`."""
    unit = unit_of(text)
    if unit is not None and unit.kind in kinds:
        return unit
    usual = [spelling for kind in kinds for spelling in _USUAL[kind]]
    problem = "an unknown unit" if unit is None else f"a unit of {unit.kind}"
    hint = suggestion(text, usual) if unit is None else ""
    raise InputError(f"{name} has {problem}, {text!r}{hint}; use one of {', '.join(usual)}")


def parse_length(text: str, name: str = "length", kinds: tuple[str, ...] = HORIZONTAL) -> Quantity:
    """Read "300km", "4 deg" or "6cells". Zero and "inf" need no unit; negatives are refused."""
    words = text.strip()
    if words.lower() in ("inf", "infinity"):
        return Quantity(inf, "any")
    example = _USUAL[kinds[0]][0]
    match = _NUMBER.fullmatch(words)
    if match is None or re.match(r"[,.\d]", match[2]):
        raise InputError(f"{name} must be a number and a unit, like 1.5{example}, not {text!r}")
    number = float(match[1])
    if number < 0:
        raise InputError(f"{name} is negative ({words})")
    if not match[2]:
        if number == 0:
            return Quantity(0.0, "any")
        choices = " or ".join(words + _USUAL[kind][0] for kind in kinds[:2])
        raise InputError(f"{name} needs a unit: write {choices}")
    unit = parse_unit(match[2], name, kinds)
    if number * unit.value == inf:
        raise InputError(f"{name} is too large ({words})")
    return Quantity(number * unit.value, unit.kind)


def parse_distance(text: str, name: str = "length") -> float:
    """Return in metres a positive, finite distance such as "25km" or "0.25deg"."""
    metres = parse_length(text, name, ("distance",)).value
    if not 0 < metres < inf:
        raise InputError(f"{name} must be positive and finite, not {text}")
    return metres


def suggestion(word: str, choices: list[str]) -> str:
    """Return " (did you mean 'x'?)" for the choice nearest to `word`, or "" if none is near."""
    lowered = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(word.lower(), lowered, n=1)
    return f" (did you mean {lowered[nearest[0]]!r}?)" if nearest else ""
