"""The B of a variational analysis: a model in a file, an ensemble, or Gaussians to fit."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.analysis.variational.gaussian_model import GaussianModel
from hpccov.analysis.variational.observing import Region, Variables, unpack
from hpccov.analysis.variational.problem import Prior
from hpccov.analysis.variational.statistics import KnownStatistics
from hpccov.errors import InputError
from hpccov.io.observations.quantities import split_setting
from hpccov.models.hybrid import EnsembleKeywords, open_ensemble_part
from hpccov.models.joint import is_joint_model
from hpccov.models.saved import note_hints
from hpccov.parallel.failure import together
from hpccov.parallel.first_rank import ask_first
from hpccov.sphere import EARTH_RADIUS
from hpccov.workflows import file_grid
from hpccov.workflows.analysis_options import VariationalOptions, read_positive
from hpccov.workflows.common_terms.balance import find_balance
from hpccov.workflows.common_terms.members import MixedEnsemble, mix_members
from hpccov.workflows.common_terms.variable import AnalysedVariable, name_variables
from hpccov.workflows.given_joint_model import JointModel
from hpccov.workflows.given_model import FIT_NOTE, GivenModel, SingleModel
from hpccov.workflows.observation_space import ObservationSpace
from hpccov.workflows.output_grid import OutputGrid

# No correlation on the sphere is near a Gaussian of a greater length.
_LONGEST = 0.74 * EARTH_RADIUS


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
        self._options, self._comm = options, comm
        given = split_setting(options.std, labels, "std")
        self._stds = [None if std is None else read_positive("`std`", std) for std in given]
        self.model: GivenModel | None = None
        if options.model:
            options.refuse(["save_model"], "saves a fitted B, and `hpccov build` saves a `model`")
            kind = JointModel if is_joint_model(options.model, comm) else SingleModel
            self.model = kind(options, comm, stack)
        recipe = self.model.recipe if self.model else None
        hints, static = file_grid.hints_of(options), bool(options.given(["length", "model"]))
        named = options.given(EnsembleKeywords.__annotations__)
        self.part = part = open_ensemble_part(comm, stack, has_static=static, hints=hints, **named)
        self.hints = recipe.hints if recipe else hints
        self.files = [*(recipe.files() if recipe else []), *(part.inputs if part else [])]
        self.grid_file = (recipe and recipe.grid_file) or (part and part.paths[0])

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
        if model := self.model:
            static, names = model.set_up(region, output, analysed, self._stds[0])
            variables = replace(variables, names=names)
            if noted := model.notes.get(FIT_NOTE):
                variables, known = _recall_fit(noted, variables, analysed)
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
        unscaled = bool(model and not model.gives_std) and not (part and part.weight == 1)
        return region, variables, Prior(static, finish, unscaled, options.inflation, known)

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


def save_fitted(
    path: str,
    static: Any,
    variables: Variables,
    prior: Prior,
    analysed: Sequence[AnalysedVariable],
    output: OutputGrid,
) -> None:
    """Save the static B, with what a later analysis needs to treat reports alike. Collective."""
    field = output.as_field()
    grid, notes = field.notes(), note_hints(field.axes.hints)
    notes[FIT_NOTE] = asdict(variables) | {
        "units": [own.found.units for own in analysed],
        "known": [asdict(known) for known in prior.known or ()],
    }
    if len(analysed) > 1:
        terms = ({"units": own.found.units, "frame": own.frame} for own in analysed)
        notes["variables"] = {n: grid | t for n, t in zip(variables.names, terms, strict=True)}
    static.save(path, grid | notes)


def _recall_fit(
    noted: dict[str, Any], variables: Variables, analysed: Sequence[AnalysedVariable]
) -> tuple[Variables, Any]:
    """Return the balance and the limits of the fit that gave a model, if it was of these."""
    ours = list(variables.names), variables.wind, [own.found.units for own in analysed]
    if ours != (noted["names"], noted["wind"], noted["units"]):
        return variables, None
    variables = replace(variables, balanced=noted["balanced"], per_metre=noted["per_metre"])
    return variables, [KnownStatistics(**known) for known in noted["known"]] or None
