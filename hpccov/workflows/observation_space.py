"""The space that observations are analysed in, and lengths in its units."""

import argparse
import math
import re
from dataclasses import dataclass

import numpy as np

from hpccov.errors import InputError
from hpccov.io.observations import Observations
from hpccov.points.stations import station_spacing
from hpccov.units import parse_length, unit_of

_LEVEL_KINDS = ("pressure", "distance", "temperature", "coord")


@dataclass(frozen=True)
class ObservationSpace:
    """`points` are the observations' positions, after their level if the analysis has levels.

    Lengths are in metres on the Earth, and otherwise in the unit of the coordinates.
    """

    points: np.ndarray
    values: np.ndarray
    usable: np.ndarray  # which of the observations these are: in 3-D, those with a level
    geographic: bool
    unit_metres: float | None
    level_units: str | None  # None if there are no levels

    @classmethod
    def of(cls, args: argparse.Namespace, found: Observations) -> "ObservationSpace":
        points, usable, units = found.positions, np.ones(len(found.values), bool), None
        if points.shape[1] > 3:
            raise InputError(f"an analysis has 1 to 3 coordinates, not {points.shape[1]}")
        if args.vertical_length and points.shape[1] == 3:
            units = {1.0: "m", 1e3: "km"}.get(found.unit_metres or 0, "")
        elif args.vertical_length:
            if found.vertical is None or np.isnan(found.vertical).all():
                raise InputError(
                    f"--vertical-length needs levels of one kind in {found.path}: name their "
                    "column with --vertical"
                )
            usable, units = ~np.isnan(found.vertical), found.vertical_units
            points = np.column_stack([found.vertical, points])[usable]
        metres = 1.0 if found.geographic else found.unit_metres
        return cls(points, found.values[usable], usable, found.geographic, metres, units)

    @property
    def has_levels(self) -> bool:
        return self.level_units is not None

    @property
    def horizontal(self) -> np.ndarray:
        return self.points[:, self.has_levels :]

    def spacing(self, chosen: np.ndarray | slice = slice(None)) -> float:
        """Return the spacing of the `chosen` stations, from which the defaults come."""
        try:
            return station_spacing(self.horizontal[chosen], self.geographic)
        except InputError as error:
            raise InputError(f"{error}: give --length, and --resolution or --like") from None

    def length(self, text: str, flag: str, cell: float | None = None) -> float:
        """Read a horizontal length; `cell` is the grid's spacing, if "6cells" can be meant."""
        if not self.geographic and re.fullmatch(r"[\d.eE+-]+", text.strip()):
            text += "coord"
        kinds = ("distance", *["cells"] * bool(cell), *["coord"] * (not self.geographic))
        value, kind = parse_length(text, flag, kinds)
        if not 0 < value < math.inf:
            raise InputError(f"{flag} must be positive and finite, not {text}")
        if kind != "distance":
            return value * (cell if cell and kind == "cells" else 1)
        if self.unit_metres is None:
            raise InputError(
                f"{flag} {text}: the coordinates state no unit. Give theirs with --position-unit, "
                "or the length as a bare number in that unit"
            )
        return value / self.unit_metres

    def lengths(self, text: str, flag: str, cell: float | None = None) -> np.ndarray:
        """Read one horizontal length, or one for each horizontal axis."""
        parts, axes = text.split(","), self.horizontal.shape[1]
        # "2,5km" is a decimal comma and not two lengths.
        with_unit = {bool(re.search(r"[^\d\s.]$", part)) for part in parts}
        if len(parts) not in (1, axes) or len(with_unit) > 1:
            raise InputError(
                f"{flag} takes one length, like 2.5km, or {axes} that each have a unit, not {text}"
            )
        return np.broadcast_to([self.length(part, flag, cell) for part in parts], axes)

    def vertical_length(self, text: str, flag: str) -> float:
        """Read a length along the levels, in their own unit."""
        unit = unit_of(self.level_units or "")
        if unit is None and re.fullmatch(r"[\d.eE+-]+", text.strip()):
            text += "coord"
        value, kind = parse_length(text, flag, _LEVEL_KINDS)
        if not 0 < value < math.inf:
            raise InputError(f"{flag} must be positive and finite, not {text}")
        if kind == "coord":
            return value
        if unit is None or unit.kind != kind:
            raise InputError(
                f"{flag} {text} does not suit levels in {self.level_units or 'no stated unit'}; "
                "a length such as 2coord is in the levels' own numbers"
            )
        return value / unit.value

    def words(self, lengths: np.ndarray | float) -> str:
        """Spell horizontal lengths as the flags take them."""
        scale, unit = (self.unit_metres / 1e3, "km") if self.unit_metres else (1.0, "")
        values = np.ravel(lengths)
        return ",".join(
            f"{x * scale:.6g}{unit}" for x in values[: 1 if np.ptp(values) == 0 else None]
        )
