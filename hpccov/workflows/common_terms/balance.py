"""Which value is in geostrophic balance with the wind, and how many of its units make a metre."""

import re
from collections.abc import Sequence

import numpy as np

from hpccov.analysis.variational.geostrophy import measure_balance
from hpccov.errors import InputError, warn
from hpccov.io.observations.quantities import SPEED_UNIT
from hpccov.value_units import GRAVITY, find_conversion, quantity_of, states_unit
from hpccov.workflows.common_terms.variable import AnalysedVariable

_HEIGHT = re.compile(r"height|hgt|hght|^gh|^zg|ssh|zeta", re.IGNORECASE)
_GEOPOTENTIAL = re.compile(r"geopot|^phi", re.IGNORECASE)
_EITHER = re.compile(r"[zh]_?\d*", re.IGNORECASE)
# The slopes' ratio to geostrophic ones. Friction raises it, and knots taken for m/s halve it.
_LEAST_RATIO, _MOST_RATIO = 0.6, 2.5


def find_balance(variables: Sequence[AnalysedVariable]) -> tuple[int, float, str]:
    """Return the value's number, its units in a metre for the wind's unit, and what was assumed.

    The variables end in the wind's components. Only the first rank can tell.
    """
    *values, u, v = variables
    if not u.space.geographic:
        raise InputError("`balance` needs latitudes, and the positions are planar")
    fitting = [n for n, own in enumerate(values) if _may_be_height(own, len(values) == 1)]
    if len(fitting) != 1:
        listed = ", ".join(
            f"{own.found.short_name} ({own.found.units or 'no unit'})" for own in values
        )
        raise InputError(
            f"`balance` takes one height or geopotential as a `value`, and has {listed or 'none'}"
        )
    height = values[fitting[0]]
    name, units = height.found.name, height.found.units
    speed = find_conversion(u.found.units, SPEED_UNIT) if states_unit(u.found.units) else None
    scale = speed.scale if speed else 1.0
    winds = u.space.points, scale * u.space.values, scale * v.space.values
    measured = measure_balance(height.space.points, height.space.values, *winds)
    assumed = ""
    if states_unit(units) and (conversion := find_conversion("m", units)):
        per_metre = conversion.scale
    else:
        per_metre = _guess_unit(height, measured)
        assumed = f"{name} is a {'height in m' if per_metre == 1 else 'geopotential in m2/s2'}"
    if measured is not None and not _LEAST_RATIO < measured / per_metre < _MOST_RATIO:
        warn(
            f"the slopes of {name} are {measured / per_metre:.2g} times those that balance the "
            "wind: are both in their stated `unit`, and does the wind blow the right way?"
        )
    return fitting[0], scale * per_metre, assumed


def _may_be_height(variable: AnalysedVariable, alone: bool) -> bool:
    found = variable.found
    if states_unit(found.units):
        return quantity_of(found.units) in ("distance", "geopotential")
    named = _HEIGHT.search(found.short_name) or _GEOPOTENTIAL.search(found.short_name)
    return bool(alone or named or _EITHER.fullmatch(found.short_name))


def _guess_unit(height: AnalysedVariable, measured: float | None) -> float:
    """By the slopes, if they can be measured, and else by the name."""
    if measured is not None:
        return GRAVITY if abs(measured) > np.sqrt(GRAVITY) else 1.0
    name = height.found.short_name
    if _HEIGHT.search(name) or _GEOPOTENTIAL.search(name):
        return 1.0 if _HEIGHT.search(name) else GRAVITY
    raise InputError(
        f"`balance`: nothing says whether {name} is a height or a geopotential; give "
        f'`unit="{name}=m"` or `unit="{name}=m2/s2"`'
    )
