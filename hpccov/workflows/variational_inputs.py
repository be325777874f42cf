"""What a variational analysis starts from: its grid, background and any given covariance."""

import argparse
import tempfile
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.cli.flags import grid_and_model as options
from hpccov.covariance.ensemble.localized import EnsembleCovariance
from hpccov.covariance.static.covariance import Covariance
from hpccov.errors import InputError
from hpccov.grid.gradient import gradient
from hpccov.grid.grid import Grid
from hpccov.io.fields import ensemble as ensembles
from hpccov.io.fields.auxiliary_fields import read_aligned
from hpccov.io.fields.axes import Axes
from hpccov.io.fields.ensemble import number_at
from hpccov.io.fields.field import Field
from hpccov.io.formats.source import Source, open_source
from hpccov.io.observations import Observations
from hpccov.models.hybrid import EnsemblePart
from hpccov.models.loader import ModelRecipe, Recipe
from hpccov.operator import Operator
from hpccov.parallel.failure import together
from hpccov.units import unit_of
from hpccov.workflows import apply as stream
from hpccov.workflows.observation_space import ObservationSpace
from hpccov.workflows.output_grid import OutputGrid, axis_of, output_grid

_GRID_FLAGS = ("axes", "coords", "spacing", "periodic", "levels")


@dataclass
class Setting:
    """`covariance` is that of --model, if there is one, with any `ensemble` added."""

    space: ObservationSpace
    output: OutputGrid
    inputs: list[Any]
    background: np.ndarray | None = None
    covariance: Any = None
    part: EnsemblePart | None = None
    ensemble: EnsembleCovariance | None = None

    def measured_grid(self) -> Grid:
        """Return the grid with its spacing in the units of the observations' positions."""
        grid, steps = self.output.grid, list(self.output.grid.spacing)
        for axis, coordinate in enumerate(self.output.coordinates):
            if axis < grid.ndim - 2 * self.space.geographic:
                slopes = gradient(grid.with_spacing(1.0), coordinate)[..., axis]
                # Rounding must not make an even axis uneven, which is slower.
                steps[axis] = np.exp(np.log(np.where(slopes == 0, 1, abs(slopes))).round(11))
        if self.output.field and self.output.field.plane.origin == "2-D x and y":
            steps[-2:] = (step / (self.space.unit_metres or 1) for step in grid.spacing[-2:])
        return grid.with_spacing(steps)


class _ByLevel(Operator):
    """A horizontal covariance on each level of a grid."""

    def __init__(self, covariance: Covariance, grid: Grid) -> None:
        self.domain = self.codomain = grid
        self._flat, self.std, self.mask = covariance, covariance.std, covariance.mask

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self._flat._forward(x)

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        return self._flat._forward(y)


def setting_of(
    args: argparse.Namespace, found: Observations, comm: MPI.Intracomm, stack: ExitStack
) -> Setting:
    """Open the files that the flags name, which `stack` keeps open. Collective."""
    args = argparse.Namespace(**{**vars(args), "dtype": "float64"})
    recipe, part = _recipe(args, comm, stack), EnsemblePart.of(args, comm, stack)
    model = recipe.model if isinstance(recipe, ModelRecipe) else None
    inputs = [found.path, args.model, args.background, args.like, *(part.inputs if part else [])]
    inputs += recipe.files() if isinstance(recipe, ModelRecipe) else []
    inputs = [path for path in inputs if path]
    laid = [flag for flag in ("resolution", "extent", "vertical_resolution") if getattr(args, flag)]
    path = args.background or args.like or (model and model.grid_file) or (part and part.paths[0])
    if args.background and args.like:
        raise InputError("give --background or --like, not both: the background has the grid")
    if path and laid:
        raise InputError(f"--{laid[0].replace('_', '-')} cannot change the grid of {path}")
    if path:
        source = stack.enter_context(open_source(path, comm))
        name = _variable(args, source, found, model.grid_var if model else None)
        return _on_file(args, found, source, name, recipe, part, inputs)
    if recipe is not None and model is None:
        raise InputError(f"{args.model} needs a file on its grid: give --background or --like")
    if args.select:
        raise InputError("--select picks a field of --background")

    layered = bool(model and any("z" in term.lengths | term.units for term in model.terms))
    with together(comm):
        space = _space(args, found, layered or bool(args.vertical_length))
        unspaced = space.has_levels and not (args.vertical_resolution or _is_length(args))
        if unspaced and len(np.unique(space.points[:, 0])) > 100:
            raise InputError("the observations are on many levels: give --vertical-resolution")
    setting = Setting(space, output_grid(args, found, space, comm, stack), inputs)
    if recipe is not None:
        field = recipe.field(_template(setting.output, args.output, stack), "analysis")
        if field.grid != setting.output.grid:
            raise InputError(f"{args.model} does not suit a grid of {setting.output.grid.shape}")
        setting.covariance = recipe.covariance(field, 0, None)
    return setting


def _is_length(args: argparse.Namespace) -> bool:
    return args.vertical_length not in (None, "fit")


def _recipe(args: argparse.Namespace, comm: MPI.Intracomm, stack: ExitStack) -> Recipe | None:
    if args.model is None:
        return None
    for flag in ("length", "vertical_length"):
        if getattr(args, flag):
            raise InputError(f"give either --{flag.replace('_', '-')} or --model, not both")
    kept = {key: getattr(args, key) for key in (*_GRID_FLAGS, "model", "std", "dtype")}
    return options.recipe_from(argparse.Namespace(**kept), comm, stack)


def _space(args: argparse.Namespace, found: Observations, layered: bool) -> ObservationSpace:
    placed = found.positions.shape[1] == 3 or np.isfinite(np.array(found.vertical, float)).any()
    if layered and not placed:
        raise InputError(
            f"the analysis has levels, and {found.path} gives none of one kind: name their column "
            "with --vertical"
        )
    return ObservationSpace.of(argparse.Namespace(vertical_length=layered), found)


def _template(output: OutputGrid, beside: str, stack: ExitStack) -> Source:
    """Return the grid as a file, which is what a TOML model is set up on."""
    comm, folder = output.grid.comm, None
    with together(comm):
        if comm.rank == 0:
            # Beside the output, since all nodes can write there.
            made = tempfile.TemporaryDirectory(prefix=".hpccov-", dir=Path(beside).resolve().parent)
            folder = stack.enter_context(made)
    path = str(Path(comm.bcast(folder), "grid.nc"))
    with output.writing(path, {"analysis": {}}, {}, []) as write:
        write("analysis", np.zeros(output.grid.local_shape))
    return stack.enter_context(open_source(path, comm))


def _variable(
    args: argparse.Namespace, source: Source, found: Observations, own: str | None
) -> str:
    fields = source.fields()
    named = [v.name for v in fields if v.name == own or v.name.lower() == found.name.lower()]
    if args.var or named:
        return source.variable(args.var or named[0]).name
    if args.background or args.ensemble or not fields:
        return stream.chosen_variables(source, None)[0]
    uses = Counter(variable.dims[-2:] for variable in fields)
    return max(fields, key=lambda v: (uses[v.dims[-2:]], min(len(v.dims), 3))).name


def _on_file(
    args: argparse.Namespace,
    found: Observations,
    source: Source,
    name: str,
    recipe: Recipe | None,
    part: EnsemblePart | None,
    inputs: list[Any],
) -> Setting:
    modelled = recipe.field(source, name) if recipe else None
    hints = modelled.axes.hints if modelled else options.hints_from(args)
    axes = Axes(source, source.variable(name), hints)
    at = ensembles.selection(axes, options.assignments(args.select, "--select", "time=0"))
    roles = max(modelled.roles if modelled else "", _roles(args, found, axes, at, part), key=len)
    if "t" in roles:
        raise InputError(f"{args.model} correlates times, and an analysis is at one time")
    field = Field(source, name, hints, roles, at)
    if cut := [dim for dim in at if dim in field.dims]:
        raise InputError(f"--select cannot cut {cut[0]}, along which the covariance acts")
    with together(source.comm):
        space = _space(args, found, "z" in roles)
        if space.points.shape[1] != len(roles):
            raise field.axes.error(f"does not suit positions of {space.points.shape[1]} numbers")
    cell = field.notes()["grid"]["cell"] / (space.unit_metres or 1)
    setting = Setting(
        space, OutputGrid(field.grid, _coordinates(field, space), cell, field), inputs
    )

    present = None
    if args.background:
        for dim, size in zip(field.batch_dims, field.batch_shape, strict=True):
            if size > 1 and dim not in at:
                raise field.axes.error(
                    f"has {size} fields along {dim}: pick one, as --select {dim}=0"
                )
        setting.background = field.read(number := number_at(field, at), number + 1)[0]
        with field.grid.checking():
            if np.isinf(setting.background).any():
                raise field.axes.error("is infinite at some points")
        present = ~np.isnan(setting.background)
    if part:
        setting.part, setting.ensemble = part, part.covariance(part.members(field), at)
    if recipe and modelled:
        flat = modelled.roles != roles
        if present is not None:
            present = np.asarray(present.any(axis=0)) if flat else present
        mask = present if recipe.masks_missing_points else None
        static = recipe.covariance(modelled, number_at(modelled, at), mask)
        setting.covariance = _ByLevel(static, field.grid) if flat else static
        if part and setting.ensemble:
            setting.covariance = part.hybrid(static, setting.ensemble)
    return setting


def _roles(
    args: argparse.Namespace,
    found: Observations,
    axes: Axes,
    at: dict[str, int],
    part: EnsemblePart | None,
) -> str:
    """Return the axes that the analysis needs, whatever its model."""
    level, sizes = axes.dim_if_clear("z"), axes.variable.sizes
    stacked = level is not None and level not in at and sizes[level] > 1
    placed = found.positions.shape[1] == 3 or found.vertical is not None
    localized = part and "z" in part.field(axes.source, axes.variable.name).roles
    implied = stacked and placed and (args.background or part or found.positions.shape[1] == 3)
    return "zyx" if args.vertical_length or localized or implied else "yx"


def _coordinates(field: Field, space: ObservationSpace) -> list[np.ndarray]:
    """Return the places of this rank's points, in the observations' units."""
    ndim, metres = field.grid.ndim, {1.0: "m", 1e3: "km"}.get(space.unit_metres or 0, "")
    if space.geographic:
        if (place := field.lat_lon()) is None:
            raise field.axes.error("has no latitude and longitude: name them with --coords LAT,LON")
        flat = [place[0].clip(-90, 90), place[1]]
    elif field.plane.origin == "2-D x and y":
        x, y, _ = np.moveaxis(field.plane.positions(field.tile), -1, 0) / (space.unit_metres or 1)
        flat = [y, x]
    else:
        flat = [axis_of(field, axis, metres) for axis in (ndim - 2, ndim - 1)]
    if not space.has_levels:
        return flat
    if (name := field.axes.hints.levels) is None:
        return [axis_of(field, 0, space.level_units or ""), *flat]
    theirs, ours = (
        unit_of(u or "") for u in (field.source.variable(name).text("units"), space.level_units)
    )
    if theirs and ours and theirs.kind != ours.kind:
        raise InputError(f"--levels {name} does not suit observations in {space.level_units}")
    factor = theirs.value / ours.value if theirs and ours else 1
    return [factor * read_aligned(field, field.source, name), *flat]
