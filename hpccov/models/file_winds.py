"""The wind and the height of a file as the ends of a balance: their frame and their units."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpccov.errors import InputError, warn
from hpccov.io.fields.auxiliary_fields import wind_along_axes
from hpccov.io.fields.field import Field
from hpccov.io.fields.wind_frame import find_wind_frame
from hpccov.parallel.atomic_output import PathLike
from hpccov.value_units import find_conversion, states_unit


def orient_winds(u: Field, v: Field, relative_to: str | None) -> dict[str, Any]:
    """Return the keywords with which `Winds` gives a file's own components. Collective."""
    frames = {find_wind_frame(field.variable) for field in (u, v)} - {None}
    if len(frames) > 1 and not relative_to:
        raise u.axes.error(f"and {v.variable.name} are not both along the grid or the compass")
    for field, part, other in ((u, "u", "northward|y"), (v, "v", "eastward|x")):
        if re.search(rf"(^|_)({other})_", name := field.variable.text("standard_name")):
            raise field.axes.error(f"is the {name}, and so cannot be the winds' {part}")
    u.spacing("x", "distance")  # Refuses a grid that has no metres.
    one, none = np.ones((1, 1)), np.zeros((1, 1))
    (y_of_u, x_of_u), (y_of_v, x_of_v) = (
        wind_along_axes(u, *unit, u.variable, relative_to) for unit in ((one, none), (none, one))
    )
    if u.grid.stands_for_mesh:
        return {}
    turns = u.comm.allreduce(float(np.sum(x_of_u * y_of_v - x_of_v * y_of_u)))
    handed = 1 if turns >= 0 else -1
    # A row at a rotated pole has no length, and so no direction.
    along = (-handed * y_of_u, handed * y_of_v) if u.plane.lines else (x_of_v, x_of_u)
    return {"signs": (handed, 1), "angle": np.degrees(np.arctan2(*along))}


def scale_to_unit(usual: str, name: str, units: str) -> float | None:
    """Return how many of a variable's `units` make one of the `usual`, or None if it has none."""
    if not states_unit(units):
        return None
    if (conversion := find_conversion(usual, units)) is None:
        raise InputError(f"the balance needs {name} in a unit like {usual}, and it is in {units}")
    return conversion.scale


def note_terms(field: Field) -> dict[str, Any]:
    """Return a variable's unit, and its frame if it is a wind."""
    return {"units": field.variable.text("units"), "frame": find_wind_frame(field.variable)}


def warn_of_other_unit(field: Field, unit: str, members: PathLike) -> None:
    """Warn if a variable is of the members' kind, and in another multiple of their unit.

    One of another kind may well be a gradient, to which a covariance applies as it is.
    """
    ours = field.variable.text("units")
    conversion = find_conversion(unit, ours) if states_unit(unit) and states_unit(ours) else None
    if conversion and conversion.scale != 1:
        warn(
            f"{field.variable.name} in {field.source.path} is in {ours}, and the members of "
            f"{members} are in {unit}. They are not converted, so their spread is "
            f"{1 / conversion.scale:.4g} times what it would be in {ours}"
        )


def require_same_terms(field: Field, noted: Mapping[str, Any], other: PathLike) -> None:
    """Refuse a variable whose differences mean something else than those noted in `other`."""
    ours = note_terms(field)
    units, frames = ((noted.get(key), ours[key]) for key in ("units", "frame"))
    if all(map(states_unit, units)) and units[0] != units[1]:
        conversion = find_conversion(*map(str, units))
        if conversion is None or conversion.scale != 1:
            raise field.axes.error(f"is in {units[1]}, and in {other} it is in {units[0]}")
    if all(frames) and frames[0] != frames[1] and not field.plane.upright:
        raise field.axes.error(f"is relative to the {frames[1]}, and in {other} to the {frames[0]}")
