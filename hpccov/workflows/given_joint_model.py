"""A user's model of several variables as the B of an analysis, in the analysis's terms."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.special import cosdg

from hpccov.analysis.variational.observing import Region, unpack
from hpccov.covariance import composite_files
from hpccov.errors import InputError
from hpccov.grid.coefficients import allreduce_any
from hpccov.io.fields.auxiliary_fields import grid_difference
from hpccov.io.fields.axes import Axes, Hints
from hpccov.io.fields.field import Field
from hpccov.io.fields.selection import parse_selection
from hpccov.io.fields.wind_frame import find_wind_frame
from hpccov.io.formats.source import Source
from hpccov.io.observations.quantities import SPEED_UNIT
from hpccov.models.file_winds import orient_winds
from hpccov.models.joint import TomlJointRecipe, choose_joint_roles
from hpccov.models.joint_saved import find_winds, open_joint_recipe
from hpccov.operator import Operator
from hpccov.workflows.analysis_options import VariationalOptions
from hpccov.workflows.common_terms import winds
from hpccov.workflows.common_terms.variable import AnalysedVariable, name_variables
from hpccov.workflows.given_model import FIT_NOTE, GivenModel, find_scale
from hpccov.workflows.output_grid import OutputGrid

# A model's wind is eastward if its axes are within so many degrees of the compass.
_SAME_ANGLE = 0.25


class JointModel(GivenModel):
    """A model of named variables, of which some or all are observed."""

    def __init__(self, options: VariationalOptions, comm: MPI.Intracomm, stack: ExitStack) -> None:
        super().__init__(options, comm, stack)
        options.refuse(["std"], "cannot change a model of several variables: see `inflate`")
        self.recipe = self._open(open_joint_recipe)
        self.is_saved, self.grid_var = (
            not isinstance(self.recipe, TomlJointRecipe),
            self.recipe.names[0],
        )
        notes = composite_files.peek(self.recipe.path, comm)[1] if self.is_saved else None
        self.notes = notes if isinstance(notes, dict) else {}
        self._has_wind = bool(options.wind or options.wind_polar)

    def _terms(self) -> Sequence[Any]:
        return [term for part in self.recipe.model.parts.values() for term in part.terms]

    def survey(self, source: Source, name: str) -> tuple[Hints, str]:
        hints = self.recipe.hints
        if FIT_NOTE in self.notes:
            return hints, self.notes["grid"]["axes"]
        axes = Axes(source, source.variable(name), hints)
        return hints, choose_joint_roles(axes, parse_selection(axes, self._options.select))

    def set_up(
        self,
        region: Region,
        output: OutputGrid,
        analysed: Sequence[AnalysedVariable],
        std: float | None,
    ) -> tuple[Any, tuple[str, ...]]:
        pair = self._name_wind()
        names, turn = self._match(analysed, output, pair), None
        if FIT_NOTE in self.notes:
            static = self._load_fitted(output.as_field())
            units = {name: noted["units"] for name, noted in self.notes["variables"].items()}
        else:
            source = (
                output.field.source if output.field else self._lay(output, analysed, names, pair)
            )
            fields = self.recipe.fields(source, self._options.select)
            static = self.recipe.covariance(fields)
            units = {name: field.variable.text("units") for name, field in fields.items()}
            if output.field and self._options.background:
                units = dict.fromkeys(units, "")  # The observations have taken these.
            if region.sphere and any(own.frame == "earth" for own in analysed):
                turn = self._find_turn(static, fields, pair)
        blocks = unpack(static, np.broadcast_to(0.0, static.domain.local_shape))
        scales = {}
        for name, own in zip(names, analysed, strict=True):
            if blocks[name].ndim != output.grid.ndim:
                raise InputError(f"{name} in {self.recipe.path} has other levels than the analysis")
            scales[name] = find_scale(name, units[name], own, output)
        if turn is None and set(scales.values()) == {1}:
            return static, names
        change = _IntoTerms(static, scales, pair, turn)
        return change @ static @ change.T, names

    def _name_wind(self) -> tuple[str, ...]:
        """Return the model's components of a wind, or none."""
        if FIT_NOTE in self.notes:
            return tuple(self.notes[FIT_NOTE]["names"][-2:]) * self.notes[FIT_NOTE]["wind"]
        for step in () if self.is_saved else self.recipe.model.steps:
            if hasattr(step, "u"):
                return step.u, step.v
        parts = {winds.find_component(name, "", ""): name for name in self.recipe.names[::-1]}
        return (parts["u"], parts["v"]) if {"u", "v"} <= parts.keys() else ()

    def _match(
        self, analysed: Sequence[AnalysedVariable], output: OutputGrid, pair: tuple[str, ...]
    ) -> tuple[str, ...]:
        """Return the model's name for each variable: its background's, its own, or the only one."""
        known, names = {name.lower(): name for name in self.recipe.names}, []
        values = len(analysed) - 2 * self._has_wind
        parts = [""] * values + list(pair or ("", ""))
        for own, written, part in zip(
            analysed, name_variables(analysed, output), parts, strict=False
        ):
            stored = own.stored.name if own.stored and own.background is not None else ""
            tried = [name.lower() for name in (stored, written, own.found.short_name, part)]
            names.append(next((known[name] for name in tried if name in known), ""))
        others = [name for name in self.recipe.names if name not in pair]
        if (
            values == 1 == len(others)
            and not names[0]
            and (FIT_NOTE in self.notes or not self._options.background)
        ):
            names[0] = others[0]
            output.ledger.assumed.append(f"{analysed[0].found.name} is the model's {others[0]}")
        for own, name in zip(analysed, names, strict=True):
            if not name or names.count(name) > 1:
                raise InputError(
                    f"{self.recipe.path} has no variable for {own.found.name}: it has "
                    + ", ".join(self.recipe.names)
                )
        return tuple(names)

    def _load_fitted(self, field: Field) -> Any:
        """Load what an analysis saved. Its wind blows east and north, whatever any file's does."""
        if difference := grid_difference(field.notes()["grid"], self.notes["grid"]):
            raise InputError(
                f"{self.recipe.path} was built for another grid than that of {field.source.path}: "
                + difference
            )
        row = field.grid if field.grid.stands_for_mesh else None
        return composite_files.load(self.recipe.path, field.comm, row, None, on_rows=True)

    def _lay(
        self,
        output: OutputGrid,
        analysed: Sequence[AnalysedVariable],
        names: tuple[str, ...],
        pair: tuple[str, ...],
    ) -> Source:
        """Return blank variables on a grid that was laid over the data, in the reports' units."""
        units = dict.fromkeys(pair, SPEED_UNIT)
        units |= {name: own.found.units for name, own in zip(names, analysed, strict=True)}
        return output.blank_source(
            {name: {"units": units.get(name, "")} for name in self.recipe.names}
        )

    def _find_turn(self, static: Any, fields: Mapping[str, Field], pair: tuple[str, ...]) -> Any:
        """Return what makes the model's wind eastward and northward, or None if it is."""
        if not pair:
            return None
        u, v = (fields[name] for name in pair)
        if (turn := winds.find_turn(u, u.variable)) is None:
            return None
        along = (self._options.background_wind_frame or find_wind_frame(u.variable)) == "grid"
        for link in find_winds(static):
            apart = cosdg(orient_winds(u, v, "earth")["angle"] - link.heading) < cosdg(_SAME_ANGLE)
            along = allreduce_any(u.grid, [apart.any()])[0]
        return np.nan_to_num(turn) if along else None


class _IntoTerms(Operator):
    """Turns the `pair` of a covariance's variables by any `turn`, and then scales some."""

    def __init__(
        self,
        static: Any,
        scales: Mapping[str, float],
        pair: tuple[str, ...],
        turn: np.ndarray | None,
    ) -> None:
        self.domain = self.codomain = static.domain
        self._static, self._scales, self._pair, self._turn = static, scales, pair, turn
        self.mask = static.mask

    def _scale(self, x: np.ndarray) -> np.ndarray:
        for name, view in unpack(self._static, x).items():
            view *= self._scales.get(name, 1.0)
        return x

    def _rotate(self, x: np.ndarray, back: bool) -> np.ndarray:
        if self._turn is not None:
            u, v = (unpack(self._static, x)[name] for name in self._pair)
            rows = self._turn.swapaxes(0, 1) if back else self._turn
            u[...], v[...] = (row[0] * u + row[1] * v for row in rows)
        return x

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self._scale(self._rotate(x.copy(), False))

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        return self._rotate(self._scale(y.copy()), True)
