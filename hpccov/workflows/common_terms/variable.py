"""One variable of an analysis, in the terms that have been reached for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpccov.errors import InputError
from hpccov.io.formats.variable import Variable
from hpccov.io.observations.reader import Observations
from hpccov.value_units import Conversion
from hpccov.workflows.observation_space import ObservationSpace
from hpccov.workflows.output_grid import OutputGrid


@dataclass
class AnalysedVariable:
    """Its observations, and any background."""

    found: Observations
    space: ObservationSpace
    conversion: Conversion = Conversion()  # noqa: RUF009  (It is a tuple.)
    """What has been done to the observed values."""
    stored: Variable | None = None
    """Its variable in the file of the grid, if that has one."""
    background: np.ndarray | None = None
    direction: str | None = None
    """Where the background's wind now blows, if it was turned."""
    frame: str | None = None
    """Of a component of the wind, what the analysis is relative to: "earth" or "grid"."""

    def convert(self, conversion: Conversion, units: str) -> None:
        """Take the observed values and their errors into other units."""
        found, before = self.found, self.conversion
        self.conversion = Conversion(conversion.scale * before.scale, conversion(before.offset))
        errors = None if found.errors is None else conversion.scale * found.errors
        self.found = replace(found, values=conversion(found.values), errors=errors, units=units)
        self.space = replace(self.space, values=conversion(self.space.values))


def name_variables(analysed: Sequence[AnalysedVariable], output: OutputGrid) -> list[str]:
    """Return each variable's name in the output: its background's, or else its observations'."""
    names = []
    for own in analysed:
        if own.background is None or own.stored is None:
            names.append(output.name_for(own.found.short_name))
        else:
            names.append(own.stored.name + f"_{own.direction}" * bool(own.direction))
    if len(set(names)) < len(names):
        raise InputError(f"the variables need a name each, and would be called {', '.join(names)}")
    return names
