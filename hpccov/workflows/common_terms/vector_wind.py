"""A wind whose two components are analysed together, and so are made eastward and northward."""

from dataclasses import replace

import numpy as np

from hpccov.analysis.variational.interpolation import Interpolation
from hpccov.errors import InputError
from hpccov.io.fields.field import Field
from hpccov.io.fields.wind_frame import find_frame_in, find_wind_frame
from hpccov.io.observations.quantities import SPEED_UNIT
from hpccov.value_units import find_conversion, states_unit
from hpccov.workflows.common_terms import winds
from hpccov.workflows.common_terms.ledger import Ledger
from hpccov.workflows.common_terms.variable import AnalysedVariable
from hpccov.workflows.output_grid import OutputGrid

Pair = list[AnalysedVariable]


def require_order(pair: Pair) -> None:
    """Refuse components whose names say that they are the other way round."""
    for variable, other in zip(pair, "vu", strict=True):
        found, stored = variable.found, variable.stored
        if winds.find_component(found.short_name, found.standard_name, found.units) == other:
            raise InputError(
                f"`wind` takes u and then v, and {found.name} is {winds.COMPASS[other]}"
            )
        if stored and winds.find_stored_component(stored) == other:
            raise InputError(f"`var` takes u and then v, and {stored.name} is {other}")
    if pair[0].space.horizontal.shape[1] != 2:
        raise InputError("a wind needs positions with two horizontal coordinates")


def convert_speeds(pair: Pair, ledger: Ledger) -> None:
    """Take both components into m/s, or into the unit of the first one's background."""
    stored = pair[0].background is not None and states_unit(pair[0].found.units)
    target = pair[0].found.units if stored else SPEED_UNIT
    stated = [own.found.units for own in pair if states_unit(own.found.units)]
    if not stated:
        ledger.assumed.append(f"the wind is in {SPEED_UNIT}")
    for variable in pair:
        found = variable.found
        units = found.units if states_unit(found.units) else (*stated, SPEED_UNIT)[0]
        conversion = find_conversion(units, target)
        if conversion is None or find_conversion(units, SPEED_UNIT) is None:
            raise InputError(f"{found.name} is in {units}, which is no speed: see `unit`")
        if conversion.changes:
            ledger.converted.append(f"{found.name} from {units} to {target}")
        variable.convert(conversion, target)
        if variable.background is not None:
            variable.background = conversion(variable.background)
        variable.frame = "earth"


def turn_backgrounds(pair: Pair, field: Field, frame: str | None, ledger: Ledger) -> None:
    """Make the backgrounds eastward and northward. `frame` stands in for the file's word."""
    u, v = pair
    assert u.stored and u.background is not None and v.background is not None
    frame = frame or find_wind_frame(u.stored)
    field.plane.require_wind_frame(u.stored, frame)
    if frame == "earth" or not u.space.geographic:
        return
    if (turn := winds.find_turn(field, u.stored)) is None:
        return
    if frame is None:
        winds.warn_of_unknown_frame(u.stored, "the eastward wind")
        return
    turned = [row[0] * u.background + row[1] * v.background for row in turn]
    for variable, block, direction in zip(pair, turned, winds.COMPASS.values(), strict=True):
        variable.background, variable.direction = block, direction
    ledger.converted.append("the background's wind from along the grid to east and north")


def turn_reports(pair: Pair, output: OutputGrid, frame: str | None, ledger: Ledger) -> None:
    """Make eastward and northward any reports that are along the grid. Collective."""
    u, v = pair
    field, space = output.field, u.space
    frame = frame or find_frame_in(f"{u.found.name} {u.found.standard_name}")
    if frame != "grid" or not space.geographic:
        return
    if field is None:
        raise InputError(
            f"{u.found.name} blows along a grid: give that with `like` or `background`, or say "
            '`wind_frame="earth"`'
        )
    if (turn := winds.find_turn(field, field.variable)) is None:
        return
    plane = field.grid.on(field.grid.partition.last_axes(2))
    places = [c[(0,) * (c.ndim - 2)] for c in output.coordinates[-2:]]
    known = ~np.isnan(turn[0, 0])
    observe = Interpolation(plane, space.horizontal, places, sphere=True, mask=known)
    there = observe._forward(np.nan_to_num(turn))
    there /= np.where(observe.inside, np.hypot(*there), 1)
    there[..., ~observe.inside] = np.eye(2)[..., None]
    turned = [row[0] * u.space.values + row[1] * v.space.values for row in there]
    for variable, values in zip(pair, turned, strict=True):
        variable.space = replace(variable.space, values=values)
    ledger.converted.append("the observed wind from along the grid to east and north")
