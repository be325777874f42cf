"""The variables of a file that are the backgrounds of an analysis."""

from collections.abc import Sequence

import numpy as np

from hpccov.errors import InputError
from hpccov.io.fields.auxiliary_fields import read_aligned
from hpccov.io.fields.field import Field
from hpccov.io.fields.selection import choose_variable, list_fields
from hpccov.io.fields.wind_frame import find_wind_frame
from hpccov.io.formats.source import Source
from hpccov.io.formats.variable import Variable
from hpccov.io.observations.column_names import list_items
from hpccov.io.observations.reader import Observations
from hpccov.workflows.common_terms import winds
from hpccov.workflows.common_terms.variable import AnalysedVariable


def choose_stored(
    source: Source, every: Sequence[Observations], given: Sequence[str | None], wind: bool
) -> list[str]:
    """Return each variable's `given` field, or that of its name, or the only such component."""
    fields, names = list_fields(source), []
    parts = [None] * (len(every) - 2 * wind) + ["u", "v"] * wind
    for found, name, part in zip(every, given, parts, strict=True):
        fitting = [
            v for v in fields if v.name.lower() in (found.name.lower(), found.short_name.lower())
        ]
        if part and not fitting:
            fitting = [v for v in fields if winds.find_stored_component(v) == part]
        if not name and len(fitting) != 1:
            raise InputError(
                f"name the field of {source.path} for {found.name}, as "
                f'`var="{part or found.request.value or found.name}=NAME"`: it has '
                + list_items(v.name for v in fitting or fields)
            )
        names.append(choose_variable(source, name or fitting[0].name))
    if len(set(names)) < len(names):
        raise InputError(f"`var` must name a field for each variable, not {', '.join(names)}")
    return names


def read_background(field: Field, variable: Variable) -> np.ndarray:
    """Return this rank's block of a variable, on the grid of `field`. Collective."""
    for dim, size in zip(field.batch_dims, field.batch_shape, strict=True):
        if size > 1 and dim not in field.at:
            raise field.axes.error(
                f'has {size} fields along {dim}: pick one, as `select="{dim}=0"`'
            )
    if variable.name == field.variable.name:
        background = field.read(number := field.layout.number_at(field.at), number + 1)[0]
    elif len({sum(size > 1 for size in own.shape) for own in (variable, field.variable)}) > 1:
        raise field.axes.error(f"has other axes than {variable}: analyse the two apart")
    else:
        block = read_aligned(field, field.source, variable.name)
        background = np.broadcast_to(block, field.grid.local_shape).astype(np.float64)
    with field.grid.checking():
        if np.isinf(background).any():
            raise InputError(f"{variable} in {field.source.path} is infinite at some points")
    return background


def refuse_turned_component(field: Field, variable: AnalysedVariable) -> None:
    """Among several values, a component along a turned grid would meet reports along another."""
    stored = variable.stored
    assert stored is not None
    doubtful = winds.find_stored_component(stored) and find_wind_frame(stored) != "earth"
    if doubtful and variable.space.geographic and winds.find_turn(field, stored) is not None:
        raise InputError(
            f"{stored.name} in {field.source.path} is a component of a wind on a turned grid: "
            "name both components with `wind`, and not with `value`"
        )
