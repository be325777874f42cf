"""A user's model as the B of an analysis, and the model of one variable."""

import tomllib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.analysis.variational.observing import Region
from hpccov.covariance.algebra import CovarianceOperator
from hpccov.covariance.variables import OntoVariables, State
from hpccov.errors import InputError
from hpccov.grid.grid import Grid
from hpccov.io.fields.axes import Hints
from hpccov.io.formats.source import Source
from hpccov.models.loader import ModelRecipe, open_recipe
from hpccov.operator import Operator
from hpccov.value_units import find_conversion, states_unit
from hpccov.workflows import file_grid
from hpccov.workflows.analysis_options import VariationalOptions
from hpccov.workflows.common_terms.variable import AnalysedVariable
from hpccov.workflows.output_grid import OutputGrid

FIT_NOTE = "fitted_within"
"""The key under which a model that an analysis saved notes the limits of its fit."""


class GivenModel(ABC):
    """The options' `model`, whose files stay open as long as `stack`. All is collective."""

    recipe: Any
    notes: dict[str, Any]
    """Those of a saved model."""
    is_saved: bool
    grid_var: str | None
    gives_std = True

    def __init__(self, options: VariationalOptions, comm: MPI.Intracomm, stack: ExitStack) -> None:
        self._options, self._comm, self._stack = options, comm, stack
        self._hints = file_grid.hints_of(options)

    def _open(self, opener: Any, **keywords: Any) -> Any:
        named = self._options.given(["model", "length", "vertical_length"]) | self._options.filters
        try:
            return opener(
                self._comm, self._stack, hints=self._hints, dtype=None, **named, **keywords
            )
        except InputError as error:
            raise InputError(str(error).replace("`method`", "`filter`")) from None

    def needs_levels(self) -> bool:
        """Say whether a grid that is laid over the data must have levels, if one will do."""
        if not self.is_saved:
            return any("z" in term.lengths | term.units for term in self._terms())
        if FIT_NOTE not in self.notes:
            raise InputError(
                f"{self._options.model} needs a file on its grid: give `background` or `like`"
            )
        return "z" in self.notes["grid"]["axes"]

    @abstractmethod
    def _terms(self) -> Sequence[Any]:
        """Return the shapes of a TOML model."""

    @abstractmethod
    def survey(self, source: Source, name: str) -> tuple[Hints, str]:
        """Return the hints with which to read a variable, and the model's axes on it."""

    @abstractmethod
    def set_up(
        self,
        region: Region,
        output: OutputGrid,
        analysed: Sequence[AnalysedVariable],
        std: float | None,
    ) -> tuple[Any, tuple[str, ...]]:
        """Return B, and its name for each variable. `std` is in the analysis's unit."""


class SingleModel(GivenModel):
    """A model of one variable."""

    def __init__(self, options: VariationalOptions, comm: MPI.Intracomm, stack: ExitStack) -> None:
        super().__init__(options, comm, stack)
        self.recipe = recipe = self._open(open_recipe)
        self.is_saved, self.grid_var = not isinstance(recipe, ModelRecipe), recipe.grid_var
        self.notes = (recipe.saved.notes or {}) if self.is_saved else {}
        # A saved hybrid has its members' spread, whatever its static part says.
        if options.std is None and not hasattr(getattr(recipe, "saved", None), "ensemble"):
            with suppress(tomllib.TOMLDecodeError):
                keys = tomllib.loads(recipe.text)
                self.gives_std = "std" in keys or "shape" not in keys

    def _terms(self) -> Sequence[Any]:
        return self.recipe.model.terms

    def survey(self, source: Source, name: str) -> tuple[Hints, str]:
        field = self.recipe.field(source, name)
        return field.axes.hints, field.roles

    def set_up(
        self,
        region: Region,
        output: OutputGrid,
        analysed: Sequence[AnalysedVariable],
        std: float | None,
    ) -> tuple[Any, tuple[str, ...]]:
        options, field = self._options, output.as_field()
        if len(analysed) > 1:
            raise InputError(
                f"{options.model} has one variable, and the analysis has {len(analysed)}"
            )
        recipe = self._open(open_recipe, std=std) if std else self.recipe
        modelled = recipe.field(field.source, field.variable.name)
        flat, mask = modelled.roles != field.roles, None
        if output.field is None and modelled.grid != output.grid:
            raise InputError(f"{options.model} does not suit a grid of {output.grid.shape}")
        if recipe.masks_missing_points and (options.background or options.mask or options.terrain):
            mask = region.present[0].any(axis=0 if flat else ())
        static = recipe.covariance(modelled, modelled.layout.number_at(field.at), mask)
        if FIT_NOTE in self.notes and not std:
            scale = find_scale("value", self.notes[FIT_NOTE]["units"][0], analysed[0], output)
            static = static if scale == 1 else scale**2 * static
        return _ByLevel(static, field.grid) if flat else static, ("",)


def find_scale(name: str, theirs: str, variable: AnalysedVariable, output: OutputGrid) -> float:
    """Return what takes a variable of the model from its unit into that of the analysis."""
    ours = variable.found.units
    if not (states_unit(theirs) and states_unit(ours)):
        return 1.0
    if (conversion := find_conversion(theirs, ours)) is None:
        raise InputError(f"the model's {name} is in {theirs}, and {variable.found.name} in {ours}")
    if conversion.scale != 1:
        output.ledger.converted.append(f"the model's {name} from {theirs} to {ours}")
    return conversion.scale


class _ByLevel(CovarianceOperator):
    """A horizontal covariance on each level of a grid."""

    def __init__(self, covariance: CovarianceOperator, grid: Grid) -> None:
        self.domain = self.codomain = self.grid = grid
        self._flat, self.std, self.mask = covariance, covariance.std, covariance.mask
        self.dtype, self.tolerance = covariance.dtype, covariance.tolerance

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self._flat._forward(x)

    @property
    def sqrt(self) -> Operator:
        return OntoVariables(State(self.grid, {"": self.grid.shape[:-2]}), "", self._flat)
