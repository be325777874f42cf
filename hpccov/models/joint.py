"""A model of several variables, TOML or saved, on the variables of one file."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from hpccov.covariance import composite_files
from hpccov.covariance.algebra import CovarianceOperator
from hpccov.covariance.balance.balanced import BalancedCovariance
from hpccov.covariance.balance.geostrophic import Geostrophic
from hpccov.covariance.balance.regression import Regression
from hpccov.covariance.balance.steps import Step
from hpccov.covariance.balance.winds import Winds
from hpccov.errors import InputError, float_type
from hpccov.grid.grid import Grid
from hpccov.io.fields.alignment import matched_dims
from hpccov.io.fields.auxiliary_fields import grid_difference, read_aligned
from hpccov.io.fields.axes import Axes, Hints
from hpccov.io.fields.field import Field
from hpccov.io.fields.selection import Selection, share_selection
from hpccov.io.formats.source import Source
from hpccov.mesh.mesh import as_given
from hpccov.models.file_winds import note_terms, orient_winds, scale_to_unit
from hpccov.models.joint_schema import (
    Coefficient,
    Entry,
    GeostrophicEntry,
    WindsEntry,
    read_joint_model,
)
from hpccov.models.loader import ModelRecipe, is_saved_model, override_model
from hpccov.models.recipe import find_domain
from hpccov.models.schema import Reference
from hpccov.models.toml_table import read_toml
from hpccov.parallel.atomic_output import PathLike
from hpccov.parallel.failure import together
from hpccov.parallel.progress import Progress

Fields = dict[str, Field]


def is_joint_model(path: PathLike | None, comm: MPI.Intracomm) -> bool:
    """Whether a model has named variables. One that cannot be read has none. Collective."""
    with suppress(InputError, LookupError, TypeError):
        if path and is_saved_model(path, comm):
            return "" not in composite_files.peek(path, comm)[0]["composition"]["variables"]
        with together(comm):
            return bool(path and {"variables", "balance"} & read_toml(path)[1].keys())
    return False


class JointRecipe(ABC):
    """Makes one covariance of several variables of a file. All methods are collective."""

    path: PathLike
    text: str
    names: list[str]
    hints: Hints
    dtype: np.dtype
    grid_file: Path | None = None

    def files(self) -> list[PathLike]:
        """Return the files that the model is read from, which no output may replace."""
        return [path for path in (self.path, self.hints.grid_file) if path]

    def fields(self, source: Source, select: Selection) -> Fields:
        """Return the model's variables in a file."""
        try:
            variables = [source.variable(name) for name in self.names]
        except InputError as error:
            names = ", ".join(self.names)
            raise InputError(f"{self.path} is a model of {names}, and {error}") from None
        if len({variable.name for variable in variables}) < len(variables):
            raise InputError(f"two variables of {self.path} stand for the same in {source.path}")
        axes = [Axes(source, variable, self.hints) for variable in variables]
        chosen = zip(self.names, axes, share_selection(axes, select), strict=True)
        fields = {name: self._open(name, own, at) for name, own, at in chosen}
        require_common_grid(fields)
        return fields

    @abstractmethod
    def _open(self, name: str, axes: Axes, at: Mapping[str, int]) -> Field: ...

    @abstractmethod
    def covariance(self, fields: Fields) -> CovarianceOperator:
        """Return the covariance that serves all the chosen fields. A mesh is a Mesh to it."""


def choose_joint_roles(axes: Axes, taken: Iterable[str | None]) -> str:
    """Return "zyx" for a variable with several levels that are not `taken`, and else "yx"."""
    level = axes.dim_if_clear("z")
    return "zyx" if level not in (None, *taken) and axes.variable.sizes[str(level)] > 1 else "yx"


def require_common_grid(fields: Fields) -> None:
    """Refuse variables that are staggered, or whose other axes do not pair off."""
    first, *others = fields.values()
    for field in others:
        ours, theirs = (
            own.notes()["grid"] | {"shape": own.grid.shape[-2:], "periodic": own.grid.periodic[-2:]}
            for own in (first, field)
        )
        difference = grid_difference({key: ours[key] for key in ours.keys() - {"z"}}, theirs)
        if first.dims[-2:] != field.dims[-2:]:
            difference = f"{field.variable} against {first.variable}"
        if difference:
            raise InputError(
                f"{field.variable.name} and {first.variable.name} in {field.source.path} lie on "
                f"different or staggered grids ({difference}); variables that are coupled must "
                "share their points, so average them onto one grid first"
            )
        free = [{d for d, n in own.batch_sizes.items() if n > 1} for own in (first, field)]
        if odd := free[0] ^ free[1]:
            raise InputError(
                f"only one of {first.variable.name} and {field.variable.name} has the axis "
                f"{min(odd)}: pick one index with `select='{min(odd)}=0'`"
            )


def note_variables(fields: Fields) -> dict[str, Any]:
    """Return what a saved model must remember in order to know its variables again."""
    return {"variables": {name: own.notes() | note_terms(own) for name, own in fields.items()}}


def drop_row(field: Field, values: np.ndarray) -> np.ndarray:
    """Return a field's values as its Grid or Mesh has them: a mesh is read as one row."""
    return values[..., 0, :] if field.grid.stands_for_mesh else values


class TomlJointRecipe(JointRecipe):
    """A TOML model, whose files stay open as long as `stack`. `given` overrides every part."""

    def __init__(
        self,
        path: PathLike,
        comm: MPI.Intracomm,
        stack: ExitStack,
        hints: Hints,
        dtype: DTypeLike | None,
        given: dict[str, Any],
    ) -> None:
        with together(comm):
            self.model = read_joint_model(path)
        self.path, self.text, self.names = path, self.model.text, self.model.variables
        self.dtype, self._recipes = float_type(dtype or float), {}
        for name, part in self.model.parts.items():
            part = replace(override_model(part, given), hints=part.hints.overridden_by(hints))
            self._recipes[name] = ModelRecipe(
                part, comm, stack, dtype=self.dtype, progress=Progress()
            )
        self._first = next(iter(self._recipes.values()))
        self.hints, self.grid_file = self._first.hints, self._first.grid_file
        self._in_time = any("t" in part.roles() for part in self.model.parts.values())

    def files(self) -> list[PathLike]:
        values = (getattr(step, "coefficient", None) for step in self.model.steps)
        own = [value.file for value in values if isinstance(value, Reference) and value.file]
        return [*own, *(path for recipe in self._recipes.values() for path in recipe.files())]

    def _open(self, name: str, axes: Axes, at: Mapping[str, int]) -> Field:
        roles = "t" * self._in_time + choose_joint_roles(axes, at)
        return Field(axes.source, name, self.hints, roles, at)

    def covariance(self, fields: Fields) -> BalancedCovariance:
        parts, places = {}, dict(fields)
        for name, hosts in self.model.hosts.items():
            places[name] = fields[hosts[0]]
            with self._naming(f"variables.{name}"):
                _require_same_levels(*(fields[host] for host in hosts))
                parts[name] = self._set_up(self._recipes[name], [fields[host] for host in hosts])
        steps = []
        for entry in self.model.steps:
            with self._naming(entry.name):
                steps += self._read_step(entry, places)
        with self._naming("balance"):
            return BalancedCovariance(parts, steps, grid=as_given(next(iter(fields.values())).grid))

    def on_grid(self, grid: Grid) -> BalancedCovariance:
        """Set it up with all variables on a grid that is in no file, in metres and seconds."""
        parts = {name: recipe.on_grid(grid)._as_given() for name, recipe in self._recipes.items()}
        steps = [step for entry in self.model.steps for step in self._read_step(entry, None)]
        return BalancedCovariance(parts, steps, grid=grid)

    @contextmanager
    def _naming(self, place: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {place}: {error}") from None

    def _set_up(self, recipe: ModelRecipe, hosts: list[Field]) -> CovarianceOperator:
        host = hosts[0]
        field = recipe.field(host.source, host.variable.name, host.at, host.roles)
        numbers = [field.layout.number_at(place) for place in field.layout.places(field.at)]
        if len({recipe.key(field, number) for number in numbers}) > 1:
            dim = (recipe.varying_dims(field) or list(field.batch_sizes))[0]
            raise InputError(
                f"its fields or its grid change along {dim}: pick one with `select='{dim}=0'`"
            )
        present = None
        if recipe.model.mask is True:
            present = np.any([find_domain(own, own.at) for own in hosts], axis=0)
        return recipe.covariance(field, numbers[0], present)._as_given()

    def _read_step(self, entry: Entry, fields: Fields | None) -> list[Step]:
        if isinstance(entry, WindsEntry):
            names = entry.u, entry.v
            if fields is None:
                return [Winds(entry.psi, entry.chi, names=names, frame=entry.relative_to)]
            frame = orient_winds(fields[entry.u], fields[entry.v], entry.relative_to)
            scales = {
                n: scale_to_unit("m/s", n, fields[n].variable.text("units")) or 1 for n in names
            }
            rescaled = [Regression(n, n, scale - 1) for n, scale in scales.items() if scale != 1]
            return [Winds(entry.psi, entry.chi, names=names, **frame), *rescaled]
        pair = [fields[name] for name in (entry.target, entry.source)] if fields else []
        if entry.coefficient is None:
            return [Regression(entry.target, entry.source, matrix=entry.matrix)]
        _require_same_levels(*pair)
        values = self._read_coefficient(entry.coefficient, pair)
        if not isinstance(entry, GeostrophicEntry):
            return [Regression(entry.target, entry.source, values)]
        north: Any = entry.latitude
        scale = scale_to_unit(
            "m", entry.target, entry.unit or (pair[0].variable.text("units") if pair else "m")
        )
        if scale is None:
            raise InputError(f'{entry.target} states no unit: give unit = "m" or unit = "m2 s-2"')
        if pair and entry.source in self.names:
            scale /= scale_to_unit("m2 s-1", entry.source, pair[1].variable.text("units")) or 1
        if pair and north is None:
            if (place := pair[0].lat_lon()) is None:
                raise pair[0].axes.error("has no latitudes: give one, as in latitude = 45")
            north = drop_row(pair[0], place[0])
        options = {"fade": entry.fade, "strength": values * scale, "latitude": north}
        return [Geostrophic(entry.target, entry.source, **options)]

    def _read_coefficient(self, value: Coefficient, pair: list[Field]) -> Any:
        if not isinstance(value, Reference):
            return value
        if not pair:
            raise InputError(f"{value.key} is a field in a file: give `like`, not `grid`")
        field = max(pair, key=lambda own: own.grid.ndim)
        source = self._first._source_of(value, field.source)
        matched = matched_dims(field.stored_axes, source, source.variable(value.var), value.select)
        if free := [dim for dim in matched.values() if field.batch_sizes.get(str(dim), 1) > 1]:
            raise InputError(f"{value.var} changes along {free[0]}: pick one index with select")
        return value.scale * drop_row(field, read_aligned(field, source, value.var, value.select))


def _require_same_levels(*fields: Field) -> None:
    """Refuse variables that are to act level by level, and have other levels."""
    layered = [field for field in fields if "z" in field.roles]
    levels = [field.notes()["grid"] for field in layered]
    if len(layered) > 1 and (difference := grid_difference(*levels)):
        names = " and ".join(field.variable.name for field in layered)
        raise InputError(f"{names} must have the same levels: {difference}")
