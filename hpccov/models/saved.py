"""A saved covariance as the model for the fields of a file."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.covariance import composite_files
from hpccov.covariance.static.covariance import Covariance
from hpccov.covariance.variables import state_of
from hpccov.errors import InputError
from hpccov.grid.grid import Grid
from hpccov.io.fields.auxiliary_fields import grid_difference
from hpccov.io.fields.axes import Axes, Hints
from hpccov.io.fields.field import Field
from hpccov.io.fields.meshes.tile_names import spell_out
from hpccov.io.formats.source import Source
from hpccov.mesh.matching import have_same_order
from hpccov.mesh.mesh import Mesh
from hpccov.models.file_winds import warn_of_other_unit
from hpccov.models.recipe import Recipe
from hpccov.parallel import hdf5
from hpccov.parallel.atomic_output import PathLike
from hpccov.parallel.first_rank import ask_first


def recall_hints(notes: Mapping[str, Any], given: Hints, comm: MPI.Intracomm) -> Hints:
    """Return the hints that a model was built with, overridden by those given. Collective."""
    noted = Hints(**notes.get("hints", {}))
    # A grid file that has moved since is of no use, and the input may have coordinates.
    if noted.grid_file and not ask_first(
        comm, lambda: any(map(os.path.exists, spell_out([str(noted.grid_file)])))
    ):
        noted = replace(noted, grid_file=None)
    return replace(noted.overridden_by(given), grid_is_spare=not given.grid_file)


def note_hints(hints: Hints) -> dict[str, Any]:
    """Return what `recall_hints` reads."""
    noted = asdict(hints)
    del noted["grid_is_spare"]
    if grid_file := noted.pop("grid_file"):
        noted["grid_file"] = os.path.abspath(grid_file)
    return {"hints": noted}


def require_saved_grid(
    path: PathLike, field: Field, ours: dict[str, Any], theirs: dict[str, Any]
) -> None:
    """Refuse a field whose grid, noted as `ours`, is not that of the model in `path`."""
    if difference := grid_difference(ours, theirs):
        raise InputError(
            f"{path} was built for another grid than that of {field.variable} "
            f"in {field.source.path}: {difference}"
        )


class SavedRecipe(Recipe):
    """A covariance that `build`, `calibrate` or `save` has stored."""

    masks_missing_points = False
    path: PathLike

    def __init__(
        self,
        path: PathLike,
        comm: MPI.Intracomm,
        hints: Hints,
        dtype: np.dtype | None,
        grid: Grid | None,
    ) -> None:
        with hdf5.open_file(path, comm) as file:
            mark = file.inspect(lambda root: root.attrs.get("format", ""))
        if "hpccov" not in str(mark):
            raise InputError(f"{path} is not a model; `hpccov build` makes one from a TOML file")
        self.path = path
        self.saved: Any = composite_files.load(path, comm, grid, dtype)
        if state := state_of(self.saved):
            raise InputError(
                f"{path} is a model of {', '.join(state.uppers)}, and only one of a single "
                "variable serves here"
            )
        notes, self.dtype = self.saved.notes or {}, self.saved.dtype
        self._grid, self.text = notes.get("grid", {}), notes.get("model", "")
        self.members_unit = notes.get("members_unit", "")
        """That of the ensemble which it holds or was calibrated on, if any."""
        self.hints = recall_hints(notes, hints, comm)
        self._on_rows: dict[Hashable, Any] = {}

    def field(self, source: Source, name: str, at: Mapping[str, int] | None = None) -> Field:
        grid, hints = self.saved.grid, self.hints
        roles = self._grid.get("axes")
        if isinstance(grid, Mesh):
            return self._field_on_mesh(grid, source, name, at)
        if roles is None:
            # Saved from Python, a model knows only its shape and which axes wrap.
            if grid.ndim == 1:
                raise InputError(f"{self.path} has one axis; commands need two or more")
            roles = Axes(source, source.variable(name), hints).roles_for(grid.ndim)
            wraps = "".join(r for r, wrap in zip("yx", grid.periodic[-2:], strict=True) if wrap)
            hints = replace(hints, periodic=hints.periodic or wraps or "none")
        field = Field(source, name, hints, roles, at)
        if field.grid.stands_for_mesh:
            raise field.axes.error(f"is on a mesh, and {self.path} was built for a grid")
        ours, theirs = field.notes()["grid"], {"shape": list(grid.shape), **self._grid}
        if hints.spacing and not np.isclose(ours["cell"], theirs.get("cell", ours["cell"]), 0.01):
            raise InputError(f"`spacing` cannot change the saved model {self.path}; build it again")
        require_saved_grid(self.path, field, ours, theirs)
        return field

    def _field_on_mesh(
        self, mesh: Mesh, source: Source, name: str, at: Mapping[str, int] | None
    ) -> Field:
        axes = Axes(source, source.variable(name), self.hints)
        if not axes.points:
            raise axes.error(f"is on a grid, and {self.path} was built for a mesh")
        roles = self._grid.get("axes") or axes.roles_for(mesh.ndim + 1)
        field = Field(source, name, self.hints, roles, at)
        # Loading compares every point, in any order.
        require_saved_grid(self.path, field, field.notes()["grid"], self._grid | {"landmarks": []})
        if field.dims not in self._on_rows:
            row, plain = mesh.as_row(), isinstance(self.saved, Covariance)
            if plain and row == field.grid and have_same_order(row, field.grid):
                self._on_rows[field.dims] = self.saved._on_row()
            else:
                self._on_rows[field.dims] = composite_files.load(
                    self.path, None, field.grid, self.dtype, on_rows=True
                )
        return field

    def key(self, field: Field, number: int) -> Hashable:
        return field.dims if field.grid.stands_for_mesh else None

    def covariance(self, field: Field, number: int, present: np.ndarray | None) -> Covariance:
        warn_of_other_unit(field, self.members_unit, self.path)
        return self._on_rows[field.dims] if field.grid.stands_for_mesh else self.saved
