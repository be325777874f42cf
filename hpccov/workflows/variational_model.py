"""The B of a variational analysis: a model in a file, an ensemble, or Gaussians to fit."""

import os
import tomllib
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.analysis.variational.gaussian_model import GaussianModel
from hpccov.analysis.variational.observing import Region, Variables, unpack
from hpccov.analysis.variational.problem import Prior
from hpccov.analysis.variational.statistics import KnownStatistics
from hpccov.covariance.algebra import CovarianceOperator
from hpccov.covariance.variables import OntoVariables, State, state_of
from hpccov.errors import InputError
from hpccov.grid.grid import Grid
from hpccov.io.fields.axes import Hints
from hpccov.io.formats.source import Source
from hpccov.io.observations.quantities import split_setting
from hpccov.models.hybrid import EnsembleKeywords, open_ensemble_part
from hpccov.models.loader import ModelRecipe, open_recipe
from hpccov.operator import Operator
from hpccov.parallel.failure import together
from hpccov.parallel.first_rank import ask_first
from hpccov.sphere import EARTH_RADIUS
from hpccov.workflows import file_grid
from hpccov.workflows.analysis_options import VariationalOptions, read_positive
from hpccov.workflows.common_terms.balance import find_balance
from hpccov.workflows.common_terms.members import MixedEnsemble, mix_members
from hpccov.workflows.common_terms.model_names import name_in_model
from hpccov.workflows.common_terms.variable import AnalysedVariable, name_variables
from hpccov.workflows.observation_space import ObservationSpace
from hpccov.workflows.output_grid import OutputGrid

# No correlation on the sphere is near a Gaussian of a greater length.
_LONGEST = 0.74 * EARTH_RADIUS
# Under this key, a saved model notes the limits of the fit that gave it.
_LIMITS = "fitted_within"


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


class ModelSources:
    """Any model and any ensemble `part` that the options name. All is collective.

    `labels` are the names by which `std` may be given.
    """

    def __init__(
        self,
        options: VariationalOptions,
        labels: Sequence[str],
        comm: MPI.Intracomm,
        stack: ExitStack,
    ) -> None:
        self._options, self._comm, self._stack = options, comm, stack
        given = split_setting(options.std, labels, "std")
        self._stds = [None if std is None else read_positive("`std`", std) for std in given]
        if options.model and (len(labels) > 1 or options.wind or options.wind_polar):
            options.refuse(["std"], "cannot change a model of several variables: see `inflate`")
        self._recipe = recipe = self._open_model(self._stds[0])
        hints, static = file_grid.hints_of(options), bool(options.given(["length", "model"]))
        named = options.given(EnsembleKeywords.__annotations__)
        self.part = part = open_ensemble_part(comm, stack, has_static=static, hints=hints, **named)
        self.hints, self.is_saved = recipe.hints if recipe else hints, hasattr(recipe, "saved")
        self.files = [*(recipe.files() if recipe else []), *(part.inputs if part else [])]
        self.grid_file = (recipe and recipe.grid_file) or (part and part.paths[0])
        self.grid_var = recipe.grid_var if recipe else None
        self._notes = (recipe.saved.notes or {}) if self.is_saved else {}

    def _open_model(self, std: float | None) -> Any:
        options, hints = self._options, file_grid.hints_of(self._options)
        named = options.given(["model", "length", "vertical_length"]) | options.filters
        if not options.model:
            return None
        try:
            return open_recipe(self._comm, self._stack, hints=hints, std=std, **named)
        except InputError as error:
            raise InputError(str(error).replace("`method`", "`filter`")) from None

    def require_no_file(self) -> bool:
        """Refuse a model that cannot go on a grid laid over the data; say if it has levels."""
        if isinstance(recipe := self._recipe, ModelRecipe):
            return any("z" in term.lengths | term.units for term in recipe.model.terms)
        if self.is_saved and _LIMITS not in self._notes:
            raise InputError(
                f"{self._options.model} needs a file on its grid: give `background` or `like`"
            )
        return "z" in self._notes.get("grid", {}).get("axes", "")

    def survey(self, source: Source, name: str) -> tuple[Hints, str]:
        """Return the hints with which to read a variable, and the axes of any model on it."""
        field = self._recipe.field(source, name) if self._recipe else None
        return (field.axes.hints, field.roles) if field else (self.hints, "")

    def describe(
        self,
        region: Region,
        analysed: list[AnalysedVariable],
        wind: bool,
        output: OutputGrid,
        space: ObservationSpace,
    ) -> tuple[Region, Variables, Prior]:
        """Return the region without what B masks, the variables by B's names, and B."""
        options, part = self._options, self.part
        self._stds = [
            std and std * own.conversion.scale
            for std, own in zip(self._stds, analysed, strict=False)
        ]
        names = tuple(name_variables(analysed, output)) if len(analysed) > 1 else ("",)
        variables, static, known = Variables(names, wind), None, None
        if self._recipe:
            static = self._set_up_model(region, output)
            variables = replace(
                variables, names=name_in_model(static, analysed, wind, output, options.model)
            )
            if noted := self._notes.get(_LIMITS):
                variables, known = _recall_fit(noted, variables)
        elif options.balance:
            number, per_metre, assumed = ask_first(self._comm, lambda: find_balance(analysed))
            variables = replace(variables, balanced=number, per_metre=per_metre)
            output.ledger.assumed += filter(None, [assumed])
        ensemble = self._localize(analysed, variables, output, static) if part else None

        def finish(own: Any) -> Any:
            return part.hybrid(own, ensemble) if part and ensemble and own is not ensemble else own

        masking = ensemble if static is None else finish(static)
        if masking is not None and masking.mask is not None:
            masks = unpack(masking, np.broadcast_to(masking.mask, masking.domain.local_shape))
            pairs = zip(region.present, variables.names, strict=True)
            region = replace(region, present=[present & masks[name] for present, name in pairs])
        if static is None and part and part.weight == 1:
            idle = ["std", *["vertical_length"] * (options.vertical_length != "fit")]
            if options.length is None:
                options.refuse(idle, "is the static part's: give `length` or `ensemble_weight`")
            options.refuse(["filter", "order", "balance", "save_model"], "needs a static part of B")
            static = ensemble
        elif static is None:
            gaussians = self._describe_gaussians(region, variables, output, space)
            static, known = gaussians.build_if_known(), None
            if static is None:
                static, known = gaussians, gaussians.known
        unscaled = self._gives_no_std(static) and not (part and part.weight == 1)
        return region, variables, Prior(static, finish, unscaled, options.inflation, known)

    def _set_up_model(self, region: Region, output: OutputGrid) -> Any:
        options, field = self._options, output.as_field()
        options.refuse(["save_model"], "saves a fitted B, and `hpccov build` saves a `model`")
        recipe = self._open_model(self._stds[0]) if options.std else self._recipe
        modelled = recipe.field(field.source, field.variable.name)
        flat, mask = modelled.roles != field.roles, None
        if output.field is None and modelled.grid != output.grid:
            raise InputError(f"{options.model} does not suit a grid of {output.grid.shape}")
        if recipe.masks_missing_points and (options.background or options.mask or options.terrain):
            mask = np.logical_or.reduce(region.present).any(axis=0 if flat else ())
        static = recipe.covariance(modelled, modelled.layout.number_at(field.at), mask)
        if flat and state_of(static):
            raise InputError(f"{options.model} has no levels, and the analysis has: see `select`")
        return _ByLevel(static, field.grid) if flat else static

    def _gives_no_std(self, static: Any) -> bool:
        """Whether the user's TOML model of one variable, or that of a saved one, is without."""
        if not self._recipe or self._options.std or state_of(static) or not self._recipe.text:
            return False
        with suppress(tomllib.TOMLDecodeError):
            given = tomllib.loads(self._recipe.text)
            return "shape" in given and "std" not in given
        return False

    def _localize(
        self,
        analysed: list[AnalysedVariable],
        variables: Variables,
        output: OutputGrid,
        static: Any,
    ) -> Any:
        part, field = self.part, output.as_field()
        assert part is not None
        sums = mix_members(
            part, field, analysed, self._options.background_wind_frame, output.ledger
        )
        masks: Any = dict.fromkeys(variables.names)
        if static is not None and static.mask is not None:
            masks = unpack(static, np.broadcast_to(static.mask, static.domain.local_shape))
        members: Any = MixedEnsemble(dict(zip(variables.names, sums, strict=True)), masks)
        return part.covariance(members, field.at)

    def _describe_gaussians(
        self, region: Region, variables: Variables, output: OutputGrid, space: ObservationSpace
    ) -> GaussianModel:
        """Return what the options say of the Gaussians."""
        options, grid = self._options, output.measured_in(space)
        cell = self._comm.allreduce(float(grid.spacing[-1].max(initial=0)), op=max)
        cell = output.cell if space.geographic or grid.stands_for_mesh else cell
        length, vertical, stretch = None, None, np.ones(space.horizontal.shape[1])
        with together(self._comm):
            if options.length is not None:
                lengths = space.lengths(options.length, "`length`", cell)
                length, stretch = float(lengths.max()), lengths / lengths.max()
            if options.vertical_length not in (None, "fit"):
                vertical = space.vertical_length(options.vertical_length, "`vertical_length`")
        if variables.wind and np.ptp(stretch):
            raise InputError("a wind takes one `length`, or a `model`")
        longest, known = _LONGEST if space.geographic else None, []
        for group in variables.groups:
            std = self._stds[group[0]] if group[0] in variables.values else None
            wind_std = self._stds[-1] if len(group) > 1 else None
            known.append(KnownStatistics(cell, length, vertical, std, wind_std, longest))
        filters = options.filters | (
            {"mask": np.logical_or.reduce(region.present)} if options.mask else {}
        )
        return GaussianModel(grid, region, variables, known, stretch, filters)

    def save(self, static: Any, variables: Variables, prior: Prior, output: OutputGrid) -> None:
        """Save the static B, with what a later analysis needs to treat its reports alike."""
        hints = asdict(self.hints)
        del hints["grid_is_spare"]
        if grid_file := hints.pop("grid_file"):
            hints["grid_file"] = os.path.abspath(grid_file)
        fit = asdict(variables) | {"known": [asdict(known) for known in prior.known or ()]}
        static.save(
            self._options.save_model, output.as_field().notes() | {"hints": hints, _LIMITS: fit}
        )


def _recall_fit(noted: dict[str, Any], variables: Variables) -> tuple[Variables, Any]:
    """Return the balance and the limits of the fit that gave a model, if it was of these."""
    if (tuple(noted["names"]), noted["wind"]) != (variables.names, variables.wind):
        return variables, None
    variables = replace(variables, balanced=noted["balanced"], per_metre=noted["per_metre"])
    return variables, [KnownStatistics(**known) for known in noted["known"]] or None
