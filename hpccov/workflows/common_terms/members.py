"""An ensemble's members in the unit and the frame of the analysis."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpccov.io.fields.ensemble import Ensemble
from hpccov.io.fields.field import Field
from hpccov.io.fields.wind_frame import find_wind_frame
from hpccov.models.hybrid import EnsemblePart
from hpccov.value_units import find_conversion, states_unit
from hpccov.workflows.common_terms import winds
from hpccov.workflows.common_terms.ledger import Ledger
from hpccov.workflows.common_terms.variable import AnalysedVariable

Mixing = list[tuple[Any, Ensemble]]
"""The members of some stored variables, each with its factor in a sum."""


class MixedEnsemble:
    """Stands for an Ensemble of the named sums, or of the one named "". `present` masks each."""

    def __init__(
        self, sums: Mapping[str, Mixing], present: Mapping[str, np.ndarray | None]
    ) -> None:
        self._sums, self._present = sums, present
        self._first = next(iter(sums.values()))[0][1]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._first, name)

    def read(self, *where: Any) -> Any:
        found = {}
        for name, ((factor, own), *others) in self._sums.items():
            found[name] = members = own.read(*where)
            members *= factor
            for factor, other in others:
                # A current stops at the coast, where its partner is missing.
                members += factor * np.nan_to_num(other.read(*where))
            if (present := self._present[name]) is not None:
                np.copyto(members, np.nan, where=~present)
        return found.get("", found)


def mix_members(
    part: EnsemblePart,
    field: Field,
    variables: Sequence[AnalysedVariable],
    frame: str | None,
    ledger: Ledger,
) -> list[Mixing]:
    """Return how to make each variable's members on the grid of `field`. Collective.

    `frame` is what the user says of the background's wind.
    """
    first = part.members(field)

    def open_members(name: str) -> Ensemble:
        own = Field(first.field.source, name, first.field.axes.hints, field.roles)
        if own.grid.shape != field.grid.shape:
            raise own.axes.error(
                f"is on another grid than {first.field.variable.name}, as a staggered wind is: "
                'bring the members onto one grid, or analyse one component with `wind_frame="grid"`'
            )
        return Ensemble(own, first.dim, part.paths[1:])

    every = [first, *(open_members(own.stored.name) for own in variables[1:] if own.stored)]
    sums = []
    for number, (variable, members) in enumerate(zip(variables, every, strict=True)):
        sums.append([(_find_scale(members, variable, ledger), members)])
        stored = members.field.variable
        said, beside = find_wind_frame(stored), variable.stored and find_wind_frame(variable.stored)
        # What was settled for the background holds for members that say the same, or nothing.
        theirs = (frame or beside) if said in (None, beside) else said
        if variable.frame in (None, theirs) or (turn := winds.find_turn(field, stored)) is None:
            continue
        if theirs is None:
            if variable.background is None:
                winds.warn_of_unknown_frame(stored, variable.found.name)
            continue
        if len(variables) > 1:
            row = number - len(variables) + 2
            other = every[-1 - row]
        else:
            component = winds.find_stored_component(stored) or winds.find_stored_component(
                field.variable
            )
            row = int(component == "v")
            other = open_members(winds.find_partner(members.field, "uv"[row]))
        factors = turn[row] if theirs == "grid" else turn[:, row]
        scale = _find_scale(other, variable, Ledger())
        sums[-1] = [(sums[-1][0][0] * factors[row], members), (scale * factors[1 - row], other)]
        towards = winds.COMPASS["uv"[row]] if theirs == "grid" else "along the grid"
        ledger.converted.append(f"the ensemble's {stored.name} to blow {towards}")
    return sums


def _find_scale(members: Ensemble, variable: AnalysedVariable, ledger: Ledger) -> float:
    """Return what takes the members' spread into the unit that the values now have."""
    theirs, ours = members.field.variable.text("units"), variable.found.units
    # What was settled for the background holds for members that say the same.
    stored = variable.stored if variable.background is not None else None
    if stored and theirs == stored.text("units"):
        return 1.0
    if not (states_unit(theirs) and states_unit(ours)):
        if theirs or ours:
            ledger.assumed.append(f"the values and the ensemble are both in {theirs or ours}")
        return 1.0
    if (conversion := find_conversion(theirs, ours)) is None:
        raise members.field.axes.error(
            f"is in {theirs}, which does not convert to {ours}: choose with `var`, or "
            "correct `unit`"
        )
    if conversion.scale != 1:
        ledger.converted.append(f"the ensemble from {theirs} to {ours}")
    return conversion.scale
