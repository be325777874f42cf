"""The one step that brings observations and a file's fields into the same terms.

The file's coordinates take the observations' unit and direction, and its wind their frame. The
observed values take the background's unit. What cannot be reconciled is refused.
"""

from collections.abc import Callable, Sequence

import numpy as np

from hpccov.analysis.variational.interpolation import Interpolation
from hpccov.io.fields.field import Field
from hpccov.io.fields.selection import describe_selection
from hpccov.io.observations.reader import Observations
from hpccov.parallel.failure import together
from hpccov.value_units import find_conversion, states_unit
from hpccov.workflows.analysis_options import GridOptions
from hpccov.workflows.common_terms import coordinates, single_level, values, winds
from hpccov.workflows.common_terms.ledger import Ledger
from hpccov.workflows.common_terms.variable import AnalysedVariable
from hpccov.workflows.observation_space import ObservationSpace, is_direction
from hpccov.workflows.output_grid import OutputGrid

_MOST_COMPARED = 20_000


class CommonTerms:
    """The observations of some variables on the grid of a `field`. All is collective.

    `variables` has them in the terms reached so far. With `one_level`, a 2-D field's level chooses
    among them.
    """

    def __init__(
        self,
        every: Sequence[Observations],
        field: Field,
        options: GridOptions,
        on_levels: bool,
        one_level: bool = False,
    ) -> None:
        self.field, self.ledger, unit = field, Ledger(), options.grid_level_unit
        self.ledger.selected |= describe_selection(field.axes, field.at)
        if field.grid.ndim < 3:
            options.refuse(["levels"], "is for an analysis on levels: give `vertical_length`")
            if one_level:
                every = [single_level.choose_reports(f, field, unit, self.ledger) for f in every]
            else:
                options.refuse(["grid_level_unit"], "is for an analysis on levels")
        self.variables = [
            AnalysedVariable(found, ObservationSpace.on_ranks(found, field.comm, on_levels))
            for found in every
        ]
        space, in_depth = self.variables[0].space, False
        with together(field.comm):
            if (count := space.points.shape[1]) != field.grid.ndim:
                raise field.axes.error(f"does not suit positions of {count} numbers")
        places = coordinates.read_plane(field, space, self.ledger)
        if field.grid.ndim == 3:
            levels, in_depth = coordinates.read_levels(field, space, unit, self.ledger)
            places.insert(0, levels)
        cell = field.plane.usual_spacing() / (space.unit_metres or 1)
        self.output = OutputGrid(
            field.grid, places, cell, field, ledger=self.ledger, in_depth=in_depth
        )

    def adopt_background(self, variable: AnalysedVariable, unit: str | None) -> None:
        """Put the observed values in the unit of their background, for which `unit` stands in."""
        found, stored = variable.found, variable.stored
        assert stored is not None and variable.background is not None
        if is_direction(found):
            raise self.field.axes.error(
                "holds directions: analyse eastward and northward components"
            )
        names = found.name, f"{stored.name} in {self.field.source.path}"
        units = found.units, unit or stored.text("units")
        paired = self._pair_with(variable)(variable.background)
        trusted = bool(found.request.unit and unit)
        conversion = values.reconcile_units(names, units, paired, trusted, self.ledger)
        variable.convert(conversion, units[1] if states_unit(units[1]) else units[0])

    def turn_component(
        self, variable: AnalysedVariable, frames: tuple[str | None, str | None]
    ) -> None:
        """Turn a lone background into the observations' frame, if it is a component of a wind."""
        pair_with = self._pair_with(variable)

        def misfit(block: np.ndarray) -> float:
            return float(np.linalg.norm(np.subtract(*pair_with(block))))

        winds.turn_background(variable, self.field, frames, misfit, self.ledger)

    def adopt_saved_model(self, variable: AnalysedVariable) -> None:
        """With no background, a saved B is in the unit of the field that it was made from."""
        ours, theirs = variable.found.units, self.field.variable.text("units")
        conversion = (
            find_conversion(ours, theirs) if all(map(states_unit, (ours, theirs))) else None
        )
        if conversion and conversion.scale != 1:
            self.ledger.converted.append(f"the values from {ours} to {theirs}")
            variable.convert(conversion, theirs)

    def _pair_with(self, variable: AnalysedVariable) -> Callable[[np.ndarray], tuple]:
        """Return what gives some of the observed values, and a field's values at their places."""
        space, field = variable.space, self.field
        assert variable.background is not None
        some = slice(None, None, 1 + len(space.values) // _MOST_COMPARED)
        # The first rank asks for this sample, and tells the others.
        observe = Interpolation(
            field.grid,
            space.points[some],
            self.output.coordinates,
            sphere=space.geographic,
            mask=~np.isnan(variable.background),
            surface=self.output.in_depth,
        )

        def pair(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            there = observe._forward(np.nan_to_num(block))
            return field.comm.bcast((space.values[some][observe.inside], there[observe.inside]))

        return pair
