"""Components of a wind or a current, along the compass or along a grid's axes."""

import re
from collections.abc import Callable

import numpy as np

from hpccov.errors import warn
from hpccov.grid.coefficients import allreduce_max
from hpccov.io.fields.auxiliary_fields import read_aligned, wind_along_axes
from hpccov.io.fields.field import Field
from hpccov.io.fields.wind_frame import find_frame_in, find_wind_frame
from hpccov.io.formats.variable import Variable
from hpccov.io.observations.reader import Observations
from hpccov.value_units import find_conversion, quantity_of, states_unit
from hpccov.workflows.common_terms.ledger import Ledger
from hpccov.workflows.common_terms.variable import AnalysedVariable

COMPASS = {"u": "eastward", "v": "northward"}
_SHORT = r"(\d+m?)?_?([uv])(\d+m?|a|as|o|wnd|grd|wind|vel|comp\w*|_\w*)?"
# As in DART's ACARS_U_WIND_COMPONENT and METAR_U_10_METER_WIND.
_TYPED = r"(\b|_|wind){0}.?component|(\b|_){0}_(\d+_?m(eter)?_)?(wind|current|velocity)"
_WORDS = {
    "u": r"eastward|zonal|zocrtx|(\b|_)x[_ -](wind|velocity)|" + _TYPED.format("u"),
    "v": r"northward|meridional|mecrty|(\b|_)y[_ -](wind|velocity)|" + _TYPED.format("v"),
}
_PARTNERS = (
    ("eastward", "northward"),
    ("zonal", "meridional"),
    ("zocrtx", "mecrty"),
    ("u", "v"),
    ("U", "V"),
    ("x", "y"),
)
# The sine of an angle between the grid and the compass that is too small to matter.
_LEAST_TURN = 0.005


def find_component(name: str, described: str, units: str) -> str | None:
    """Return "u" or "v" for a component of a vector, by its name and description, or None."""
    words = f"{name} {described}".lower()
    if named := [part for part, usual in _WORDS.items() if re.search(usual, words)]:
        return named[0]
    short = re.fullmatch(_SHORT, name.lower().replace(" ", "_"))
    return short[2] if short and quantity_of(units) in ("speed", None) else None


def find_stored_component(variable: Variable) -> str | None:
    """`find_component` for a variable of a gridded file."""
    described = " ".join(map(variable.text, ("standard_name", "long_name")))
    return find_component(variable.name.rpartition("/")[2], described, variable.text("units"))


def find_turn(field: Field, variable: Variable) -> np.ndarray | None:
    """Return `(2, 2, y, x)`, which takes a wind along the grid to east and north. Collective.

    It is None if the grid is not turned, and NaN at points that have no position.
    """
    bearings = field.plane.bearings(field.tile)
    if bearings is None or field.plane.upright:
        return None
    turn = abs(bearings[..., 0, :].prod(axis=-1)).max(initial=0)
    # A grid that is turned by a right angle everywhere has no mixed axis, but x points north.
    turn = max(turn, abs(bearings[..., 1, 0]).max(initial=0))
    if allreduce_max(field.grid, [turn])[0] < _LEAST_TURN:
        return None
    u, v = np.eye(2)[..., None, None]
    along_y, along_x = wind_along_axes(field, u, v, variable, "grid")
    towards = np.moveaxis(bearings[..., ::-1], -1, 0)[:, None]
    matrix = along_y * towards[..., 0] + along_x * towards[..., 1]
    return np.where(bearings.any(axis=(-2, -1)), matrix, np.nan)


def find_observed_frame(found: Observations) -> str | None:
    """Return what an observed component is relative to, if its name or its format tells."""
    frame = find_frame_in(f"{found.name} {found.standard_name}")
    return frame or ("earth" if found.account["format"] in ("DART", "IODA") else None)


def warn_of_unknown_frame(variable: Variable, observed: str) -> None:
    """For a stored component on a turned grid, of which nothing says what it is relative to."""
    warn(
        f"{variable.name} is taken to blow along the same axes as {observed}, though its "
        'grid is turned; if it blows along the grid, give `background_wind_frame="grid"`'
    )


def turn_background(
    analysed: AnalysedVariable,
    field: Field,
    frames: tuple[str | None, str | None],
    misfit: Callable[[np.ndarray], float],
    ledger: Ledger,
) -> None:
    """Put the background of one component in the observations' frame.

    `frames` are what the user says of the observations' and the background's, and `misfit`
    measures a field against the observations. Collective.
    """
    variable, axes, found, background = (
        field.variable,
        field.axes,
        analysed.found,
        analysed.background,
    )
    assert background is not None
    part = find_stored_component(variable)
    observed = find_component(found.short_name, found.standard_name, found.units)
    if part is None:
        for keyword, frame in zip(("wind_frame", "background_wind_frame"), frames, strict=True):
            if frame:
                raise axes.error(f"is no component of a wind, and takes no `{keyword}`")
        return
    if observed and observed != part:
        keyword = "`type`" if found.request.type else "`value`"
        raise axes.error(
            f"is the other component than {found.name}: choose with `var` or {keyword}"
        )
    for kind in (found.request.type or "").split(","):
        if not observed and find_component(kind.strip(), "", found.units) not in (None, part):
            raise axes.error(f"is the other component than {kind}: choose with `var` or `type`")
    ours, theirs = frames[0] or find_observed_frame(found), frames[1] or find_wind_frame(variable)
    if frames[0] != "grid":
        field.plane.require_wind_frame(variable, theirs)
    if not found.geographic or (turn := find_turn(field, variable)) is None:
        return
    analysed.frame = theirs or ours or "earth"
    if theirs is None:
        warn_of_unknown_frame(variable, found.name)
        return
    if theirs == (ours or "earth"):
        return
    if theirs == "earth":
        raise axes.error(f"is {COMPASS[part]}, and {found.name} along a grid: see `wind_frame`")
    row = "uv".index(part)
    turned = turn[row, row] * background + turn[row, 1 - row] * _read_partner(field, part, ledger)
    turned_misfit = misfit(turned)
    if ours is None:
        if misfit(background) < turned_misfit / 2:
            ledger.assumed.append(f"{found.name} is along the grid, since it fits that far better")
            return
        ledger.assumed.append(f"{found.name} is {COMPASS[part]}, and not along the grid")
    if misfit(-turned) < turned_misfit / 4:
        warn(
            f"{variable.name}, turned {COMPASS[part]}, is opposite to the observations: is the "
            "grid stored backwards, with no coordinate along x to say so?"
        )
    ledger.converted.append(
        f"the background's {variable.name} from along the grid to {COMPASS[part]}"
    )
    analysed.background, analysed.direction, analysed.frame = turned, COMPASS[part], "earth"


def _read_partner(field: Field, part: str, ledger: Ledger) -> np.ndarray:
    """Return the other component, in the unit of the field. Collective."""
    name = find_partner(field, part)
    # A current stops at the coast, where its partner is missing.
    other = np.nan_to_num(read_aligned(field, field.source, name))
    theirs, ours = field.source.variable(name).text("units"), field.variable.text("units")
    if theirs == ours or not (states_unit(theirs) and states_unit(ours)):
        return other
    if (conversion := find_conversion(theirs, ours)) is None:
        raise field.axes.error(f"is in {ours}, and its other component {name} in {theirs}")
    if conversion.changes:
        ledger.converted.append(f"the background's {name} from {theirs} to {ours}")
    return conversion(other)


def find_partner(field: Field, part: str) -> str:
    """Return the name of the other component in the same file."""
    name = field.variable.name
    for pair in _PARTNERS:
        own, other = pair if part == "u" else pair[::-1]
        if own in name and (partner := name.replace(own, other, 1)) in field.source.variables:
            return partner
    raise field.axes.error(
        f"blows along the grid, and the other component is not there to turn it {COMPASS[part]}; "
        'if the observations are along the grid too, give `wind_frame="grid"`'
    )
