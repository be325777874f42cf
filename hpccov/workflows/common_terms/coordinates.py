"""A file's coordinates, in the unit and the direction of the observations'."""

import re
from dataclasses import dataclass

import numpy as np

from hpccov.errors import InputError, warn
from hpccov.grid.coefficients import allreduce_max
from hpccov.io.fields.auxiliary_fields import read_aligned
from hpccov.io.fields.field import Field
from hpccov.io.formats.variable import Variable
from hpccov.io.observations.levels import find_direction
from hpccov.units import conversion_factor, kind_of
from hpccov.value_units import find_conversion, quantity_of, states_unit
from hpccov.workflows.common_terms.ledger import Ledger
from hpccov.workflows.observation_space import LevelSpread, ObservationSpace

_MODEL_LEVELS = re.compile(r"hybrid|sigma|model.level|level.number|s.coordinate|\beta\b|^s_(rho|w)")
_COUNTED = re.compile(r"lev|layer|bottom_top|^n?k$")
# In Pa: the lowest of the atmosphere's levels lies between these.
_AIR_PRESSURES = (2e3, 1.2e5)


@dataclass(frozen=True)
class FileLevels:
    """A vertical coordinate, or its `ends` at least, with the unit that it is taken to have."""

    variable: Variable
    units: str
    ends: np.ndarray

    @property
    def words(self) -> str:
        described = map(self.variable.text, ("standard_name", "long_name"))
        return " ".join([self.variable.name, *described]).lower()

    @property
    def positive(self) -> str:
        return find_direction(self.variable.text("positive"), self.words, self.ends)

    @property
    def is_depth(self) -> bool:
        below = self.positive == "down" or (self.ends.min() < 0 and self.ends.max() <= 0)
        return below and quantity_of(self.units) in ("distance", None)

    @property
    def is_modelled(self) -> bool:
        """Whether the file calls these a model's own levels."""
        return bool(_MODEL_LEVELS.search(self.words) or self.variable.text("formula_terms"))

    @property
    def kind(self) -> str | None:
        """What they measure, by their unit or else by their name."""
        if states_unit(self.units):
            return quantity_of(self.units)
        if re.search("pres|plev|isobaric", self.words):
            return "pressure"
        return "distance" if find_direction("", self.words, self.ends) else None

    def sign_for(self, positive: str) -> int:
        """Return -1 if these count the other way than heights or depths that count `positive`."""
        measured = quantity_of(self.units) in ("distance", "geopotential", None)
        return -1 if measured and {positive, self.positive} == {"up", "down"} else 1


def kind_of_levels(units: str | None, positive: str) -> str | None:
    """Return what the observations' levels measure: with no unit, a direction shows a distance."""
    return quantity_of(units) if states_unit(units) or not positive else "distance"


def read_plane(field: Field, space: ObservationSpace, ledger: Ledger) -> list[np.ndarray]:
    """Return the horizontal coordinates as `space` has them, against the block. Collective."""
    if space.geographic:
        if (place := field.lat_lon()) is None:
            raise field.axes.error_of_places(
                'has no latitude and longitude: name them, as `coords="LAT,LON"`'
            )
        return [place[0].clip(-90, 90), place[1]]
    if field.plane.has_planar_sheets:
        x, y, _ = np.moveaxis(field.plane.positions(field.tile), -1, 0) / (space.unit_metres or 1)
        return [y, x]
    if field.axes.points:
        raise field.axes.error("is on a mesh of the Earth: name the observations' `lat` and `lon`")
    axes = range(field.grid.ndim)[-2:]
    return [_read_planar_axis(field, axis, space.units, ledger) for axis in axes]


def _read_planar_axis(field: Field, axis: int, units: str, ledger: Ledger) -> np.ndarray:
    """Return a horizontal coordinate in `units`, against the local block. Collective."""
    variable, values = _read_line(field, axis)
    theirs = variable.text("units")
    if not (stated := states_unit(theirs)) or (not units and quantity_of(theirs) != "angle"):
        if stated or units:
            ledger.assumed.append(
                f"{variable.name} and the positions are both in {units or theirs}"
            )
        return values
    if (conversion := find_conversion(theirs, units)) is None:
        raise field.axes.error(
            f"has {variable.name} in {theirs}, which does not suit observations "
            f"in {units or 'planar coordinates'}: see `position_unit`, or `lat` and `lon`"
        )
    if conversion.changes:
        ledger.converted.append(f"the grid's {variable.name} from {theirs} to {units}")
    return conversion(values)


def read_levels(
    field: Field, space: ObservationSpace, units: str | None, ledger: Ledger
) -> tuple[np.ndarray, bool]:
    """Return a 3-D field's levels as `space` counts them, and whether they are depths. Collective.

    `units` stand in for the file's.
    """
    if name := field.axes.hints.levels:
        variable, values = field.source.variable(name), read_aligned(field, field.source, name)
    else:
        variable, values = _read_line(field, 0)
    tops = [np.fmax.reduce(way * values, None, initial=-np.inf) for way in (-1, 1)]
    ends = np.array(allreduce_max(field.grid, tops)) * [-1, 1]
    levels = FileLevels(variable, units or variable.text("units"), ends)
    ours, observed = space.level_units if space.has_levels else space.units, space.spread
    assert observed is not None
    _refuse_model_levels(field, levels, ours or "", space.positive, observed)
    kinds = {levels.kind, kind_of_levels(ours, space.positive)}
    if kinds == {"pressure", "distance"} and not (states_unit(ours) and states_unit(levels.units)):
        raise field.axes.error(
            f"has {variable.name}, a {levels.kind}, and the observations' levels are none: choose "
            "others with `levels` or `vertical`, or give `level_unit` or `grid_level_unit`"
        )
    scale = _find_scale(field, levels, ours or "", observed, ledger)
    if quantity_of(ours) == "pressure":
        return scale * values, False
    if (sign := levels.sign_for(space.positive)) < 0:
        ledger.converted.append(
            f"the grid's {variable.name} from positive {levels.positive} to {space.positive}"
        )
    line = sign * ends
    sides = {np.sign(np.sum(x)) for x in (line, observed.ends) if x.min() * x.max() >= 0}
    if sides == {-1, 1} and not (space.positive and levels.positive):
        remedy = (
            "give `positive`"
            if levels.positive
            else (
                "nothing says which way it counts; give it the attribute 'positive', "
                "or name levels that have one with `levels`"
            )
        )
        raise field.axes.error(
            f"has {variable.name} from {ends[0]:z.5g} to {ends[1]:z.5g}, and the observations' "
            f"levels have the other sign: {remedy}"
        )
    return sign * scale * values, levels.is_depth


def _read_line(field: Field, axis: int) -> tuple[Variable, np.ndarray]:
    variable = field.axes.coordinate(field.dims[axis])
    if variable is None:
        remedy = ": name one with `levels`" * (field.roles[axis] == "z")
        along = field.dims[axis] or field.roles[axis]
        raise field.axes.error(f"has no coordinate along {along}{remedy}")
    values = field.source.values(variable.name)[field.grid.local_slices[axis]]
    return variable, values.reshape(-1, *[1] * (field.grid.ndim - 1 - axis))


def _refuse_model_levels(
    field: Field, levels: FileLevels, ours: str, positive: str, observed: LevelSpread
) -> None:
    """100 hPa is not level 100."""
    (low, high), variable = levels.ends, levels.variable
    if quantity_of(levels.units) in ("pressure", "distance", "geopotential", "temperature"):
        if levels.is_modelled and not field.axes.hints.levels:
            warn(f"{variable.name} holds only nominal levels: `levels` names the true ones")
        return
    beyond = observed.median_size > 2 * max(abs(low), abs(high))
    counts = low in (0, 1) and high - low + 1 == field.grid.shape[0]
    named = _COUNTED.search(variable.name.lower()) or quantity_of(ours) == "pressure"
    numbered = levels.is_modelled or _is_count(levels.units) or (counts and (named or beyond))
    measured = not _is_count(ours) and (states_unit(ours) or positive or beyond)
    if numbered and measured:
        raise field.axes.error(
            f"is on model levels ({variable.name}), and the observations' are in "
            f"{ours or 'other numbers'}: name the variable that holds those with `levels`"
        )


def _is_count(units: str) -> bool:
    return units == "1" or kind_of(units) == "cells"


def _find_scale(
    field: Field, levels: FileLevels, ours: str, observed: LevelSpread, ledger: Ledger
) -> float:
    theirs, name = levels.units, levels.variable.name
    if states_unit(theirs) and states_unit(ours):
        if _is_count(theirs) and _is_count(ours):
            return 1.0
        if (conversion := find_conversion(theirs, ours)) is None or conversion.offset:
            raise field.axes.error(
                f"has {name} in {theirs}, which does not suit observations in {ours}: choose other "
                "levels with `levels` or `vertical`, or correct `level_unit` or `grid_level_unit`"
            )
        if conversion.changes:
            ledger.converted.append(f"the grid's {name} from {theirs} to {ours}")
        return conversion.scale
    unit = next(filter(states_unit, (ours, theirs)), "")
    grid, reports = abs(levels.ends).max(), abs(observed.ends).max()
    keyword, unstated = (
        ("`grid_level_unit`", grid) if states_unit(ours) else ("`level_unit`", reports)
    )
    if (pascals := conversion_factor(unit, "Pa")) and pascals < 1e4:
        apart = max(grid, reports) > 3 * min(grid, reports)
        apart &= not _AIR_PRESSURES[0] < pascals * unstated < _AIR_PRESSURES[1]
    else:
        apart = observed.median_size > 20 * grid or grid > 300 * reports > 0 != np.ptp(
            observed.ends
        )
    if apart and grid:
        raise InputError(
            f"the observations' levels reach {reports:.6g}, and {name} in {field.source.path} "
            f"{grid:.6g}, so their units differ: give the one that is not stated with {keyword}"
        )
    if unit:
        ledger.assumed.append(f"{name} and the observations' levels are both in {unit}")
    return 1.0
