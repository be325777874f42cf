"""The units of observed quantities: products of the units in `units`, and temperature scales."""

import re
import unicodedata
from collections import Counter
from math import isclose
from typing import Any, NamedTuple

from hpccov.sphere import METRES_PER_DEGREE
from hpccov.units import unit_of

GRAVITY = 9.80665
FREEZING = 273.15
_WATER_DENSITY = 1000.0


class Conversion(NamedTuple):
    """Takes a value to `scale * value + offset`, and a difference to `scale` times it."""

    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Any) -> Any:
        return self.scale * values + self.offset

    @property
    def changes(self) -> bool:
        return self != (1, 0)


class _Unit(NamedTuple):
    size: float
    powers: dict[str, int]
    zero: float = 0.0


_SCALES = {
    "k|kelvins?": _Unit(1.0, {"temperature": 1}),
    "c|celsius|celcius|centigrade": _Unit(1.0, {"temperature": 1}, FREEZING),
    "f|fahrenheit": _Unit(5 / 9, {"temperature": 1}, FREEZING - 32 * 5 / 9),
}
_SPEED = {"distance": 1, "time": -1}
_SYMBOLS = {
    "kg|kilograms?": _Unit(1.0, {"mass": 1}),
    "g|grams?": _Unit(1e-3, {"mass": 1}),
    "mg|milligrams?": _Unit(1e-6, {"mass": 1}),
    "[uμ]g|micrograms?": _Unit(1e-9, {"mass": 1}),
    "j|joules?": _Unit(1.0, {"mass": 1, "distance": 2, "time": -2}),
    "w|watts?": _Unit(1.0, {"mass": 1, "distance": 2, "time": -3}),
    "dam|gpdm|gpdam": _Unit(10.0, {"distance": 1}),
    "in|inch|inches": _Unit(0.0254, {"distance": 1}),
    "mi|miles?": _Unit(1609.344, {"distance": 1}),
    "mph": _Unit(0.44704, _SPEED),
    "mps": _Unit(1.0, _SPEED),
    "kph|kmh": _Unit(1 / 3.6, _SPEED),
    "kn": _Unit(1852 / 3600, _SPEED),
    "inhg": _Unit(3386.389, {"pressure": 1}),
    "mmhg|torr": _Unit(133.3224, {"pressure": 1}),
    "db": _Unit(1e4, {"pressure": 1}),
    "%|percent|pct": _Unit(1e-2, {}),
    "ppmv?": _Unit(1e-6, {}),
    "ppbv?": _Unit(1e-9, {}),
    r"fraction|\(?0-1\)?": _Unit(1.0, {}),
    "psu|pss(-?78)?": _Unit(1.0, {"salinity": 1}),
    "rad|radians?": _Unit(57.29577951308232, {"angle": 1}),
    "deg(rees?)?_?(t|true)": _Unit(1.0, {"angle": 1}),
}
_KINDS = {
    "speed": _SPEED,
    "geopotential": {"distance": 2, "time": -2},
    "ratio": {},
    **{
        kind: {kind: 1}
        for kind in ("temperature", "pressure", "distance", "salinity", "angle", "time")
    },
}
# Files give one thing in two ways: the powers by which they differ, and the factor between them.
_BRIDGES = (
    ({"distance": 1, "time": -2}, GRAVITY),
    ({"mass": 1, "distance": -3}, _WATER_DENSITY),
    ({"mass": 1, "distance": -1, "time": -2, "pressure": -1}, 1.0),
)
_NO_UNIT = re.compile(r"|-+|\?|none|unknown|n/?a|unitless|dimensionless|numeric", re.IGNORECASE)
_NUMBER = re.compile(r"\d+\.?\d*(e[+-]?\d+)?")


def states_unit(text: str | None) -> bool:
    """Whether `text` is more than a way to say that there is no unit."""
    return not _NO_UNIT.fullmatch((text or "").strip())


def quantity_of(text: str | None) -> str | None:
    """Return what a unit measures, such as "temperature", "speed" or "ratio", or else None."""
    if not states_unit(text):
        return None
    powers = _read_unit(str(text)).powers
    return next((kind for kind, usual in _KINDS.items() if powers == usual), None)


def is_known(text: str) -> bool:
    """Whether every part of a unit such as "ug/m3" is understood."""
    return states_unit(text) and set(_read_unit(text).powers) <= {*_KINDS, "mass"}


def find_conversion(source: str, target: str) -> Conversion | None:
    """Return what takes values in `source` to `target`, or None if that is not known.

    Height and geopotential convert by standard gravity, and mm and kg/m² by water's density.
    """
    given, wanted = _read_unit(source), _read_unit(target)
    if "salinity" in given.powers.keys() ^ wanted.powers.keys():
        # Practical salinity has the same numbers under "1", "1e-3", "g/kg" and "ppt".
        other = given if "salinity" in wanted.powers else wanted
        return Conversion() if other.powers in ({}, {"ppt": 1}) else None
    excess = _add_powers(given.powers, wanted.powers, -1)
    factors = [1.0] if not excess else []
    for powers, factor in _BRIDGES:
        factors += [factor**-way for way in (1, -1) if excess == _add_powers({}, powers, way)]
    if not factors:
        return None
    scale = factors[0] * given.size / wanted.size
    return Conversion(1.0 if isclose(scale, 1) else scale, (given.zero - wanted.zero) / wanted.size)


def _add_powers(base: dict[str, int], more: dict[str, int], times: int) -> dict[str, int]:
    total = Counter(base)
    total.update({name: times * power for name, power in more.items()})
    return {name: power for name, power in total.items() if power}


def _read_unit(text: str) -> _Unit:
    """A symbol that is not known counts as a dimension of its own, so it only matches itself."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("−", "-").strip().lower()
    if whole := _read_symbol(text):
        return whole
    size, sign, powers = 1.0, 1, dict[str, int]()
    text = re.sub(r"\*\*|[\^{}]", "", text).replace("/", " / ")
    for word in re.split(r"[\s*·_]+|\.(?!\d)", text):
        if word in ("/", "per"):
            sign = -1
        elif _NUMBER.fullmatch(word) and 0 < float(word) < 1e30:
            size *= float(word) ** sign
        elif word:
            symbol, power = re.fullmatch(r"(.+?)([+-]?\d)?", word).groups()  # type: ignore[union-attr]
            unit, times = _read_symbol(symbol) or _Unit(1.0, {symbol: 1}), sign * int(power or 1)
            size, powers = size * unit.size**times, _add_powers(powers, unit.powers, times)
    return _Unit(size, powers)


def _read_symbol(text: str) -> _Unit | None:
    for names, unit in _SCALES.items():
        if re.fullmatch(f"(deg(ree)?s?|°|o)?[ _.]*({names})", text):
            return unit
    for names, unit in _SYMBOLS.items():
        if re.fullmatch(names, text.replace(" ", "")):
            return unit
    if (plain := unit_of(text)) is None:
        return None
    if plain.value == METRES_PER_DEGREE:
        return _Unit(1.0, {"angle": 1})
    return _Unit(plain.value, _KINDS.get(plain.kind, {plain.kind: 1}))
