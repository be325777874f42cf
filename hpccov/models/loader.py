"""From a model, TOML or saved, to the covariance for one field of a file."""

import json
import os
from collections.abc import Hashable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict, Unpack

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from hpccov.covariance.static.covariance import Covariance
from hpccov.errors import InputError, float_type
from hpccov.grid.blocks import LooseBlocks
from hpccov.grid.grid import Grid
from hpccov.io.fields.alignment import matched_dims
from hpccov.io.fields.auxiliary_fields import read_aligned
from hpccov.io.fields.axes import Axes, Hints, spell_length
from hpccov.io.fields.field import Field
from hpccov.io.fields.meshes.mesh_plane import survey_plane
from hpccov.io.fields.opening import open_beside
from hpccov.io.fields.pieces import original_of
from hpccov.io.formats.source import Source, file_format
from hpccov.mesh.mesh import Mesh
from hpccov.models.on_grid import BareField, ModelOnGrid, choose_roles
from hpccov.models.on_mesh import ModelOnMesh
from hpccov.models.recipe import Recipe
from hpccov.models.saved import SavedRecipe
from hpccov.models.schema import KINDS_OF_LENGTH, Model, Reference, parse_model, read_model
from hpccov.parallel.atomic_output import PathLike
from hpccov.parallel.failure import together
from hpccov.parallel.progress import Progress
from hpccov.units import parse_length

# The axis of each, and the unit of a plain number. Levels have no unit that goes without saying.
LENGTH_KEYWORDS = {"length": ("x", "m"), "vertical_length": ("z", ""), "time_length": ("t", "s")}


class FilterKeywords(TypedDict, total=False):
    """The keywords that override the top of a TOML model."""

    std: float | str | None
    mask: bool | str | None
    method: str | None
    order: int | None
    tolerance: float | None


class ModelKeywords(FilterKeywords, total=False):
    """The keywords that name a model, or stand for a simple one."""

    model: PathLike | None
    length: str | float | None
    vertical_length: str | None
    time_length: str | float | None


class ModelRecipe(Recipe):
    """A TOML model, whose files stay open as long as `stack`. `options` go to the covariance."""

    def __init__(self, model: Model, comm: MPI.Intracomm, stack: ExitStack, **options: Any) -> None:
        self.model, self.text, self._options = model, model.text, model.options | options
        self.grid_file, self.grid_var = model.grid_file, model.grid_var
        self.path, self.dtype = model.path, np.dtype(options.get("dtype"))
        self.hints = model.hints
        # To the beta filters a mask and a gap are alike, so one set-up serves every pattern.
        # The mask counts only as a barrier to diffusion, or as leave for a field to be missing.
        needs_mask = model.options.get("method") == "diffusion" or model.references(flow=False)
        needs_mask = needs_mask or (model.hints.levels is not None and model.needs_levels())
        self.masks_missing_points = model.mask is True and bool(needs_mask)
        self._comm, self._stack = comm, stack
        self._sources: dict[str, Source] = {}
        self._keys: dict[Hashable, Hashable] = {}
        self._varying: dict[Field, list[str]] = {}

    def field(
        self, source: Source, name: str, at: Mapping[str, int] | None = None, roles: str = ""
    ) -> Field:
        """It has at least the axes `roles`."""
        source = original_of(source)
        self._sources.setdefault(os.path.realpath(source.path), source)
        wanted, hints = self.model.roles() | set(roles), self.model.hints
        axes = Axes(source, source.variable(name), hints)
        varying = set()
        for reference in self.model.references():
            holder = self._source_of(reference, source)
            try:
                found = matched_dims(axes, holder, holder.variable(reference.var), reference.select)
            except InputError as error:
                raise InputError(f"{reference.key}: {error}") from None
            varying |= {
                d for d in found.values() if isinstance(d, str) and axes.variable.sizes[d] > 1
            }
        if hints.levels is not None and self.model.needs_levels():
            # Heights that move with time give each time its own covariance.
            found = matched_dims(axes, source, source.variable(hints.levels), {})
            varying |= {
                d for d in found.values() if isinstance(d, str) and axes.variable.sizes[d] > 1
            }
        # One set-up serves all levels, uncorrelated, faster than one for each.
        if axes.dim_if_clear("z") in varying.difference(at or {}):
            wanted.add("z")
        field = Field(source, name, hints, "".join(r for r in "tz" if r in wanted) + "yx", at)
        self._varying[field] = [dim for dim in field.batch_dims if dim in varying]
        return field

    def varying_dims(self, field: Field) -> list[str]:
        """Return the batch dimensions along which the model's own fields change."""
        return self._varying[field]

    def key(self, field: Field, number: int) -> Hashable:
        at = field.layout.batch_index(number)
        moving = tuple((d, i) for d, i in at.items() if any(d in v.dims for v in field.plane.used))
        if (field, moving) not in self._keys:
            # Most coordinates with a time axis stand still.
            self._keys[field, moving] = tuple(survey_plane(field.axes, at).landmarks())
        place = field.dims, field.grid.shape, self._keys[field, moving]
        return place, tuple((dim, at[dim]) for dim in self._varying[field])

    def covariance(self, field: Field, number: int, present: np.ndarray | None) -> Covariance:
        at = field.layout.batch_index(number)
        if any(at.values()):
            field = Field(field.source, field.variable.name, self.model.hints, field.roles, at)
        mask = present if self.model.mask is True else None
        if isinstance(given := self.model.mask, Reference):
            values = read_aligned(
                field, self._source_of(given, field.source), given.var, given.select
            )
            mask = np.nan_to_num(values) != 0
        return self._set_up(field, _simplify_mask(mask, self._comm))

    def on_grid(self, grid: Grid) -> Covariance:
        """Set up the covariance on a grid that is in no file."""
        if references := self.model.references():
            raise InputError(f"{references[0].key} is a field in a file: give `like`, not `grid`")
        if isinstance(grid, LooseBlocks):
            return self.on_grid(grid.tiled)._face(grid)
        grid = grid.as_row() if isinstance(grid, Mesh) else grid
        return self._set_up(BareField(grid, choose_roles(self.model, grid)), None)

    def _set_up(self, field: Field, mask: np.ndarray | None) -> Covariance:
        kind = ModelOnMesh if field.grid.stands_for_mesh else ModelOnGrid
        model = kind(self.model, field, lambda r: self._source_of(r, field.source), mask)
        return self._build(model, mask)

    def _build(self, model: ModelOnGrid, mask: np.ndarray | None) -> Covariance:
        shape, std = model.shape(), model.values(self.model.std)
        return Covariance(model.grid, shape, std, mask=mask, **self._options)

    def files(self) -> list[PathLike]:
        named = [
            self.path,
            self.grid_file,
            self.hints.grid_file,
            *(reference.file for reference in self.model.references()),
        ]
        return [path for path in named if path is not None]

    def _source_of(self, reference: Reference, default: Source) -> Source:
        path = reference.file or self.model.grid_file
        if path is None:
            return default
        if (real := os.path.realpath(path)) not in self._sources:
            self._sources[real] = self._stack.enter_context(open_beside(path, default, self.hints))
        return self._sources[real]


def _simplify_mask(mask: np.ndarray | None, comm: MPI.Intracomm) -> np.ndarray | None:
    if mask is None or comm.allreduce(bool(mask.all()), op=MPI.LAND):
        return None
    for axis in range(mask.ndim - 2):
        first = np.take(mask, [0], axis)
        if comm.allreduce(bool((mask == first).all()), op=MPI.LAND):
            mask = first
    return mask


def is_saved_model(path: PathLike, comm: MPI.Intracomm) -> bool:
    """Whether a model file is HDF5 and not TOML, whatever its name. Collective."""
    with together(comm):
        kind = file_format(path)
        if kind == "classic":
            raise InputError(f"{path} is a netCDF file, not a model")
    return kind == "hdf5"


def open_recipe(
    comm: MPI.Intracomm,
    stack: ExitStack,
    *,
    hints: Hints | None = None,
    dtype: DTypeLike | None = None,
    grid: Grid | None = None,
    **keywords: Unpack[ModelKeywords],
) -> ModelRecipe | SavedRecipe:
    """Return the `model`, or the one that lengths stand for. Collective.

    Keywords that are not None override a TOML file's keys. `stack` keeps its files open. A saved
    model must have been made for the `grid`, if one is given.
    """
    path, hints = keywords.pop("model", None), hints or Hints()
    precision = None if dtype is None else float_type(dtype)
    given = {key: value for key, value in keywords.items() if value is not None}
    lengths = [key for key in LENGTH_KEYWORDS if key in given]
    if bool(lengths) == bool(path):
        choice = f"`{lengths[0]}` or `model`, not both" if lengths else "`length` or `model`"
        raise InputError(f"give either {choice}")
    if path and is_saved_model(path, comm):
        if given:
            raise InputError(f"`{min(given)}` cannot change the saved model {path}; build it again")
        return SavedRecipe(path, comm, hints, precision, grid)
    model = _model_of_keywords(given)
    if path:
        with together(comm):
            model = override_model(read_model(path), given)
    model = replace(model, hints=model.hints.overridden_by(hints))
    return ModelRecipe(model, comm, stack, dtype=np.dtype(precision), progress=Progress())


def override_model(model: Model, given: dict[str, Any]) -> Model:
    """Return a model with the `FilterKeywords` that were given in place of its own keys."""
    simple = _model_of_keywords(given)
    changes = {key: getattr(simple, key) for key in ("std", "mask") if key in given}
    return replace(model, options=model.options | simple.options, **changes)


def _model_of_keywords(given: dict[str, Any]) -> Model:
    shape = {}
    for key, (role, unit) in LENGTH_KEYWORDS.items():
        if key in given:
            shape[key] = spell_length(given[key], unit)
            parse_length(shape[key], f"`{key}`", KINDS_OF_LENGTH[role])
    top = {key: value for key, value in given.items() if key not in shape}
    if arrays := [key for key, value in top.items() if np.ndim(value)]:
        raise InputError(f"`{arrays[0]}` takes no array here; Covariance does")
    top = {key: np.asarray(value).item() for key, value in top.items()}
    with suppress(ValueError, KeyError):
        top["std"] = float(top["std"])
    lines = [f"{key} = {json.dumps(value, default=str)}" for key, value in (top | shape).items()]
    lines.insert(len(top), "[[shape]]")
    content = top | {"shape": shape or {"length": "0"}}
    return parse_model(content, Path(), "\n".join(lines) + "\n")
