"""What a variational analysis starts from: its variables, grid, ground and any background."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.analysis.variational.observing import Region, Reports
from hpccov.errors import InputError, warn
from hpccov.io.fields.axes import Axes
from hpccov.io.fields.field import Field
from hpccov.io.fields.opening import open_input
from hpccov.io.fields.selection import parse_selection
from hpccov.io.formats.source import Source
from hpccov.io.observations.quantities import Quantities, split_setting, with_heights
from hpccov.parallel.atomic_output import PathLike, check_outputs
from hpccov.parallel.failure import together
from hpccov.workflows import file_grid, ground
from hpccov.workflows.analysis_options import LAID_GRID, VariationalOptions
from hpccov.workflows.common_terms import backgrounds, vector_wind, winds
from hpccov.workflows.common_terms.step import CommonTerms
from hpccov.workflows.common_terms.variable import AnalysedVariable
from hpccov.workflows.given_model import FIT_NOTE, SingleModel
from hpccov.workflows.laid_grid import lay_grid
from hpccov.workflows.observation_space import ObservationSpace
from hpccov.workflows.variational_model import ModelSources


class Setting:
    """Opens the files that the options name, and keeps them open as long as `stack`. Collective.

    `analysed` are the variables in the terms of any file, and `space` has the observations of them
    all, end to end. The analysis lies on `output`. `region`, `variables`, `reports` and `prior` are
    the Problem's. None of `outputs` may replace one of `inputs`.
    """

    def __init__(
        self,
        quantities: Quantities,
        options: VariationalOptions,
        outputs: Mapping[str, PathLike | None],
        comm: MPI.Intracomm,
        stack: ExitStack,
    ) -> None:
        self._quantities, self._options, self._comm, self._stack = quantities, options, comm, stack
        self.sources = sources = ModelSources(options, quantities.labels, comm, stack)
        given = options.given(["terrain", "mask"])
        self._ground = {
            key: ground.NamedField.parse(text, key, comm) for key, text in given.items()
        }
        self.inputs = [*quantities.found[0].files, *sources.files]
        self.inputs += options.given(["background", "like", "grid_file"]).values()
        self.inputs += [named.path for named in self._ground.values() if named.path]
        check_outputs(outputs, self.inputs, comm)

        found, count = list(quantities.found), len(quantities.found) - 2 * quantities.wind
        if name := options.station_height:
            if not count:
                raise InputError("`station_height` is for a `value`, and has no effect on a wind")
            found[:count] = [with_heights(own, name, comm) for own in found[:count]]
        path, var = self._find_grid_file()
        if path:
            options.refuse(LAID_GRID, f"cannot change the grid of {path}")
            source = stack.enter_context(open_input(path, comm, sources.hints, options.select))
            self._open_file(found, source, var)
        else:
            self._lay_grid(found)
        if quantities.wind:
            self._adopt_wind(self.analysed[-2:])
        self.space = _join_spaces(self.analysed)
        self.reports = self._join_reports()
        region = self._survey_region()
        described = self.analysed, quantities.wind, self.output, self.space
        self.region, self.variables, self.prior = sources.describe(region, *described)

    def _find_grid_file(self) -> tuple[Any, str | None]:
        """Return the file that gives the grid, if any does, and a variable that lies on it."""
        options, sources = self._options, self.sources
        var = sources.model.grid_var if sources.model else None
        if path := options.background or options.like or sources.grid_file:
            return path, var
        named = next((own for own in self._ground.values() if own.path), None)
        if named and not options.given([*LAID_GRID, "vertical_length"]):
            return named.path, named.name
        return None, var

    def _lay_grid(self, found: list) -> None:
        options, comm = self._options, self._comm
        with together(comm):
            options.refuse(["select"], "picks a field of `background`")
        model = self.sources.model
        levels = bool((model and model.needs_levels()) or options.vertical_length)
        self.analysed = [
            AnalysedVariable(own, ObservationSpace.on_ranks(own, comm, levels)) for own in found
        ]
        self.output = lay_grid(options, found[0], _join_spaces(self.analysed), comm)

    def _open_file(self, found: list, source: Source, var: str | None) -> None:
        """Take the grid and any backgrounds."""
        options, sources, wind = self._options, self.sources, self._quantities.wind
        model, used = sources.model, bool(options.background or sources.part)
        if len(found) > 1 and used:
            labels = self._quantities.labels[: len(found) - 2 * wind] + ["u", "v"] * wind
            given = split_setting(options.var, labels, "var")
            names = backgrounds.choose_stored(source, found, given, wind)
        else:
            # A model of several variables offers its first only for the sake of the grid.
            preferred = [var, found[0].name]
            if model and not isinstance(model, SingleModel):
                preferred = [found[0].name, found[0].short_name, *[var] * (not used)]
            names = [file_grid.choose_grid_variable(source, options.var, preferred, used)]
        hints, roles = model.survey(source, names[0]) if model else (sources.hints, "")
        axes = Axes(source, source.variable(names[0]), hints)
        at = parse_selection(axes, options.select)
        roles = max(roles, self._needed_roles(axes, at), key=len)
        if "t" in roles:
            raise InputError(f"{options.model} correlates times, and an analysis is at one time")
        field = Field(source, names[0], hints, roles, at)
        if cut := [dim for dim in at if dim in field.dims]:
            raise InputError(f"`select` cannot cut {cut[0]}, along which the covariance acts")
        terms = CommonTerms(found, field, options, "z" in roles, used)
        self.analysed, self.output, first = terms.variables, terms.output, terms.variables[0]
        if not (options.model or sources.part or first.space.geographic):
            file_grid.refuse_idle_metric(options, field, first.space)
        if not (options.model or used):
            file_grid.refuse_idle_selection(options, field)
        for variable, name in zip(self.analysed, names, strict=False):
            variable.stored = field.source.variable(name)
        if options.background:
            self._adopt_backgrounds(terms)
        elif len(found) == 1:
            if isinstance(model, SingleModel) and model.is_saved and FIT_NOTE not in model.notes:
                terms.adopt_saved_model(first)
            if (
                (used or model)
                and winds.find_stored_component(field.variable)
                and first.space.geographic
            ):
                first.frame = (
                    options.wind_frame or winds.find_observed_frame(first.found) or "earth"
                )

    def _adopt_backgrounds(self, terms: CommonTerms) -> None:
        options, quantities = self._options, self._quantities
        units = split_setting(options.background_unit, quantities.labels, "background_unit")
        for variable, unit in zip(self.analysed, units + units[-1:] * quantities.wind, strict=True):
            assert variable.stored is not None
            variable.background = backgrounds.read_background(terms.field, variable.stored)
            terms.adopt_background(variable, unit)
        if len(self.analysed) == 1:
            terms.turn_component(
                self.analysed[0], (options.wind_frame, options.background_wind_frame)
            )
            return
        if not quantities.wind:
            options.refuse(["wind_frame", "background_wind_frame"], "goes with `wind` here")
        for variable in self.analysed[: len(self.analysed) - 2 * quantities.wind]:
            backgrounds.refuse_turned_component(terms.field, variable)

    def _adopt_wind(self, pair: list[AnalysedVariable]) -> None:
        options, output = self._options, self.output
        vector_wind.require_order(pair)
        vector_wind.convert_speeds(pair, output.ledger)
        if options.background and output.field:
            frame = options.background_wind_frame
            vector_wind.turn_backgrounds(pair, output.field, frame, output.ledger)
        vector_wind.turn_reports(pair, output, options.wind_frame, output.ledger)

    def _needed_roles(self, axes: Axes, at: dict[str, int]) -> str:
        """Return the axes that the analysis needs, whatever its model."""
        options, part, found = self._options, self.sources.part, self._quantities.found[0]
        level, sizes = axes.dim_if_clear("z"), axes.variable.sizes
        stacked = level is not None and level not in at and sizes[level] > 1
        placed = found.vertical is not None and (options.background or part)
        placed = placed or found.positions.shape[1] == 3
        localized = part and "z" in part.field(axes.source, axes.variable.name).roles
        return "zyx" if options.vertical_length or localized or (stacked and placed) else "yx"

    def _join_reports(self) -> Reports:
        def gather(name: str) -> np.ndarray:
            cells = [(getattr(own.found, name), own.space.usable) for own in self.analysed]
            return np.concatenate(
                [np.full(u.sum(), np.nan) if c is None else c[u] for c, u in cells]
            )

        counts = [len(own.space.values) for own in self.analysed]
        kinds, partners = np.repeat(np.arange(len(counts)), counts), np.arange(sum(counts))
        if self._quantities.wind:
            partners[kinds == len(counts) - 1] -= counts[-1]
        heights = gather("heights") if self._options.station_height else None
        return Reports(
            self.space.points, self.space.values, gather("errors"), kinds, partners, heights
        )

    def _survey_region(self) -> Region:
        """Return the grid with its ground, where the backgrounds, the mask and the terrain are."""
        output, space, terrain = self.output, self.space, None
        inside = np.ones(output.grid.local_shape, bool)
        if self.reports.heights is not None:
            if space.points.shape[1] != 2:
                raise InputError("`station_height` is for an analysis at the ground, on one level")
            terrain = np.broadcast_to(self._find_terrain(self.reports.heights), inside.shape)
            inside &= np.isfinite(terrain)
        if named := self._ground.get("mask"):
            inside &= (
                np.nan_to_num(named.read(output, space, self._stack, self.sources.hints)[1]) != 0
            )
        blocks = [own.background for own in self.analysed if own.background is not None]
        present = [inside & ~np.isnan(block) for block in blocks] or [inside] * len(self.analysed)
        if self._quantities.wind:
            present[-2:] = [present[-2] & present[-1]] * 2
        placed = output.grid, output.coordinates, space.geographic, space.level_units
        return Region(*placed, present, blocks or None, terrain, output.in_depth)

    def _find_terrain(self, heights: np.ndarray) -> np.ndarray:
        output, space, known = self.output, self.space, ~np.isnan(heights)
        if named := self._ground.get("terrain"):
            read = named.read(output, space, self._stack, self.sources.hints)
            return ground.in_metres(*read, output.ledger)
        note = "the grid's heights are interpolated from the stations'"
        output.ledger.assumed.append(f"{note}, since no terrain is given")
        if self._options.background:
            warn(f"{note}, and may not be those of the background: give its own with `terrain`")
        return ground.terrain_of_stations(
            output, replace(space, points=space.points[known]), heights[known]
        )


def _join_spaces(analysed: list[AnalysedVariable]) -> ObservationSpace:
    first, spaces = analysed[0].space, [own.space for own in analysed]
    if len({(space.level_units, space.positive) for space in spaces}) > 1:
        listed = ", ".join(f"{own.found.name} in {own.space.level_units}" for own in analysed)
        raise InputError(f"the variables' levels must be of one kind, and are those of {listed}")
    points, values, usable = (
        np.concatenate([getattr(space, name) for space in spaces])
        for name in ("points", "values", "usable")
    )
    return replace(first, points=points, values=values, usable=usable)
