"""The space that observations are analysed in, and lengths in its units."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from hpccov.errors import InputError
from hpccov.io.observations import column_names as names
from hpccov.io.observations.reader import Observations
from hpccov.io.observations.selection import as_number
from hpccov.parallel.first_rank import ask_first
from hpccov.parallel.row_exchange import RowExchange
from hpccov.points.stations import folds_of, scores, station_spacing
from hpccov.units import Quantity, parse_length, spellings, unit_of
from hpccov.value_units import find_conversion, is_known, quantity_of

_LEVEL_KINDS = ("pressure", "distance", "temperature", "coord")


class LevelSpread(NamedTuple):
    """What is judged of the observations' levels, to match them with a file's."""

    ends: np.ndarray
    median_size: float


@dataclass(frozen=True)
class ObservationSpace:
    """`points` are the observations' positions, after their level if the analysis has levels.

    Lengths are in metres on the Earth, and otherwise in the unit of the coordinates. So is one
    that is given as a Python number; as text, it needs a unit on the Earth.

    In a workflow, only the first rank's arrays have rows.
    """

    points: np.ndarray
    values: np.ndarray
    usable: np.ndarray  # which of the observations these are: in 3-D, those with a level
    geographic: bool
    unit_metres: float | None
    units: str  # of a horizontal length, or "" if the coordinates state none
    level_units: str | None  # None if there are no levels
    positive: str = ""  # "up" or "down", if it is known which way the levels count
    spread: LevelSpread | None = None  # of the first coordinate, if there are levels
    without_level: int = 0

    @classmethod
    def on_ranks(
        cls, found: Observations, comm: MPI.Intracomm, levels: bool = False
    ) -> "ObservationSpace":
        """Return the space of the first rank's observations, with no rows elsewhere. Collective."""

        def without_rows(space: ObservationSpace) -> ObservationSpace:
            empty = space.points[:0], space.values[:0], space.usable[:0]
            return replace(space, points=empty[0], values=empty[1], usable=empty[2])

        return ask_first(comm, lambda: cls.of(found, levels), without_rows)

    @classmethod
    def of(cls, found: Observations, levels: bool = False) -> "ObservationSpace":
        """Return the space of the positions, with `levels` or without."""
        _refuse_wrapping_angles(found)
        points, usable = found.positions, np.ones(len(found.values), bool)
        metres = 1.0 if found.geographic else found.unit_metres
        units = spellings("distance", metres)[0] if metres else ""
        level_units = units if levels else None
        if levels and points.shape[1] < 3:
            if found.vertical is None or np.isnan(found.vertical).all():
                raise InputError(
                    f"the analysis has levels, and {found.path} gives none of one kind: name "
                    "their column with `vertical`"
                )
            usable, level_units = ~np.isnan(found.vertical), found.vertical_units
            points = np.column_stack([found.vertical, points])[usable]
        elif found.request.vertical and found.vertical is not None and not found.chose_levels:
            raise InputError("`vertical` goes with `level`, or with an analysis on levels")
        values = found.values[usable]
        positive = found.positive if found.positions.shape[1] < 3 else ""
        space = cls(points, values, usable, found.geographic, metres, units, level_units, positive)
        if not levels and points.shape[1] < 3:
            return space
        heights = points[:, 0]
        ends = np.array([heights.min(), heights.max()])
        spread = LevelSpread(ends, float(np.median(abs(heights))))
        return replace(space, spread=spread, without_level=len(usable) - len(values))

    @property
    def has_levels(self) -> bool:
        return self.level_units is not None

    @property
    def horizontal(self) -> np.ndarray:
        return self.points[:, self.has_levels :]

    def describe_reading(self, found: Observations) -> dict[str, Any]:
        """Return the account of the rows from which this space was made."""
        more = {"unit": found.units, "without_level": self.without_level}
        return found.summary() | {key: said for key, said in more.items() if said}

    def spacing(self, chosen: np.ndarray | slice = slice(None)) -> float:
        """Return the spacing of the `chosen` stations, from which the defaults come."""
        try:
            return station_spacing(self.horizontal[chosen], self.geographic)
        except InputError as error:
            raise InputError(f"{error}: give `length`, and `resolution` or `like`") from None

    def share_rows(self, comm: MPI.Intracomm) -> RowExchange:
        """Return what sends each rank its share of the observations, and back. Collective."""
        return RowExchange.from_first(comm, len(self.values))

    def deal_folds(self, count: int, comm: MPI.Intracomm) -> np.ndarray:
        """Return each observation's fold; a site's reports stay together. Collective."""
        return ask_first(
            comm, lambda: folds_of(self.horizontal, self.geographic, count), lambda f: f[:0]
        )

    def score(self, errors: np.ndarray, folds: int, comm: MPI.Intracomm) -> dict[str, Any]:
        """Summarize predicted less observed, counting each site once. Collective."""
        placed = self.points, self.geographic, self.has_levels
        return {"folds": folds} | ask_first(comm, lambda: scores(errors, *placed))

    def length(self, given: Any, name: str, cell: float | None = None) -> float:
        """Read a horizontal length; `cell` is the grid's spacing, if "6cells" can be meant."""
        kinds = ("distance", *["cells"] * bool(cell), *["coord"] * (not self.geographic))
        value, kind = _positive_length(given, name, kinds, bare=not self.geographic)
        if kind != "distance":
            return value * (cell if cell and kind == "cells" else 1)
        if self.unit_metres is None:
            raise InputError(
                f"{name} {given}: the coordinates state no unit. Give theirs with "
                "`position_unit`, or the length as a bare number in that unit"
            )
        return value / self.unit_metres

    def lengths(self, given: Any, name: str, cell: float | None = None) -> np.ndarray:
        """Read one horizontal length, or one for each horizontal axis."""
        parts, axes = split_items(given), self.horizontal.shape[1]
        # "2,5km" is a decimal comma and not two lengths.
        with_unit = {bool(re.search(r"[^\d\s.]$", str(part))) for part in parts}
        if len(parts) not in (1, axes) or len(with_unit) > 1:
            raise InputError(
                f"{name} takes one length, like 2.5km, or {axes} that each have a unit, not {given}"
            )
        return np.broadcast_to([self.length(part, name, cell) for part in parts], axes)

    def vertical_length(self, given: Any, name: str) -> float:
        """Read a length along the levels, in their own unit."""
        unit = unit_of(self.level_units or "")
        value, kind = _positive_length(given, name, _LEVEL_KINDS, bare=unit is None)
        if kind == "coord":
            return value
        if unit is None or unit.kind != kind:
            raise InputError(
                f"{name} {given} does not suit levels in {self.level_units or 'no stated unit'}; "
                "give theirs with `level_unit`, or a length such as 2coord in their own numbers"
            )
        return value / unit.value

    def words(self, lengths: np.ndarray | float) -> str:
        """Spell horizontal lengths as the keywords take them."""
        scale, unit = (self.unit_metres / 1e3, "km") if self.unit_metres else (1.0, "")
        values = np.ravel(lengths)
        return ",".join(
            f"{x * scale:.6g}{unit}" for x in values[: 1 if np.ptp(values) == 0 else None]
        )


def is_direction(found: Observations) -> bool:
    """Whether the values are angles on a circle, by their name, and by their unit if stated."""
    named = names.is_called(names.DIRECTION, found.short_name, found.standard_name)
    return named and (quantity_of(found.units) == "angle" or not is_known(found.units))


def _refuse_wrapping_angles(found: Observations) -> None:
    """The mean of 350° and 10° is not 180°. Angles within a half circle average well enough."""
    if is_direction(found) or quantity_of(found.units) == "angle":
        to_degrees = find_conversion(found.units, "deg")
        degrees = to_degrees(found.values) if to_degrees else found.values
        if np.ptp(degrees) > 180 and (is_direction(found) or abs(degrees).max() <= 360):
            raise InputError(
                f"{found.name} holds directions, whose mean is wrong where they pass north: "
                "analyse eastward and northward components, as `wind_polar` does, or give "
                '`unit="1"` for plain numbers'
            )


def split_items(given: Any) -> list[Any]:
    """Return the items of a sequence or of text with commas, or else the one value."""
    return given.split(",") if isinstance(given, str) else list(np.ravel(np.array(given, "O")))


def split_pairs(given: Any, name: str, example: str, number: int) -> list[list[Any]]:
    """Return the pairs in "a:b,c:d", a dict or a sequence. Their item `number` is a float."""
    items = [item.split(":") for item in given.split(",")] if isinstance(given, str) else given
    pairs = np.array(list(items.items()) if isinstance(items, dict) else items, "O")
    if pairs.shape[1:] != (2,) or None in (
        numbers := [as_number(str(n)) for n in pairs[:, number]]
    ):
        raise InputError(f"{name} takes pairs like {example}, not {given!r}")
    pairs[:, number] = numbers
    return pairs.tolist()


def _positive_length(given: Any, name: str, kinds: tuple[str, ...], bare: bool) -> Quantity:
    if as_number(str(given)) is not None and (bare or not isinstance(given, str)):
        length = Quantity(float(given), "coord")
    else:
        length = parse_length(str(given), name, kinds)
    if not 0 < length.value < math.inf:
        raise InputError(f"{name} must be positive and finite, not {given}")
    return length
