"""Saved covariances: HDF5 files of plain arrays with checksums, described by one JSON text.

A field is stored whole along the axes on which it varies and with length 1 along the others, so
the file holds nothing of the ranks that wrote it. docs/covariance.md gives the layout.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from hpccov.covariance.static.file_checks import check_description, check_field
from hpccov.covariance.static.file_layout import (
    ReadField,
    Settings,
    bare_grid,
    describe_setup,
    read_grid,
    read_positions,
    rebuild_setup,
)
from hpccov.covariance.static.setup import Setup
from hpccov.errors import InputError, float_type, require
from hpccov.grid.coefficients import Compact
from hpccov.grid.grid import Grid, require_grid
from hpccov.mesh.matching import Reordering, have_same_order
from hpccov.mesh.mesh import Mesh
from hpccov.parallel.checked_file import Block, CheckedFile, FileFormat, open_checked, write_checked
from hpccov.parallel.failure import communicator, together

FORMAT = "hpccov covariance"
FORMAT_VERSION = 3
_KIND = FileFormat(FORMAT, "a saved covariance", FORMAT_VERSION, first_checked_version=3)
# Only a covariance that is made of several needs the next version, so older releases read the rest.
COMPOSITE = _KIND._replace(version=FORMAT_VERSION + 1)

# Coordinates that were stored as float32 give spacings that differ by about this much.
_SAME_SPACING = 1e-3


def save(model: Setup, path: str | PathLike[str], notes: dict[str, Any]) -> None:
    settings, fields = describe_setup(model)
    blocks = {name: block_of(field) for name, field in fields.items()}
    texts = {"settings": settings, "notes": notes}
    write_checked(path, model.recipe.grid.comm, _KIND, texts, blocks)


def block_of(field: Compact, dtype: DTypeLike = np.float64) -> Block:
    """Return what this rank writes of a field."""
    grid, values = field.grid, field.values
    tile, box = grid.partition.tile_of(grid.comm.rank), _box(grid, field.varies)
    if any(t and not flag for t, flag in zip(tile, field.varies, strict=True)):
        box, values = (slice(0), *box[1:]), values[:0]
    shape = (*_stored_shape(grid, field.varies), *values.shape[grid.ndim :])
    return Block(shape, box, values.astype(np.uint8 if values.dtype == bool else dtype, copy=False))


def _box(grid: Grid, varies: tuple[bool, ...]) -> tuple[slice, ...]:
    return tuple(
        cut if flag else slice(1) for cut, flag in zip(grid.local_slices, varies, strict=True)
    )


def _stored_shape(grid: Grid, varies: tuple[bool, ...]) -> tuple[int, ...]:
    return tuple(size if flag else 1 for size, flag in zip(grid.shape, varies, strict=True))


def load(
    path: str | PathLike[str],
    comm: MPI.Intracomm | None,
    wanted: Grid | None,
    dtype: DTypeLike | None,
) -> tuple[Setup, dict[str, Any]]:
    if wanted is not None:
        require_grid(wanted)
    comm = communicator(comm) if wanted is None else wanted.comm
    asked = None if dtype is None else float_type(dtype)
    with open_checked(path, comm, COMPOSITE) as file:
        settings, notes = file.read_json("settings"), file.read_json("notes")
        if file.version == COMPOSITE.version:
            raise InputError(
                f"{path} is a sum, a hybrid or a balanced covariance, which only load_model "
                "and the commands read"
            )
        return read_setup(file, settings, notes, wanted, asked)[0], notes


def read_setup(
    file: CheckedFile, settings: Settings, notes: Any, wanted: Grid | None, asked: np.dtype | None
) -> tuple[Setup, ReadField]:
    """Return one set-up, and the way to read further fields onto its points. Collective."""
    path, comm = file.path, file.comm
    read: ReadField = partial(_read_field, file, settings)
    with blaming(file):
        with together(comm):
            check_description(settings)
        bare = bare_grid(settings, comm)
    if wanted is not None and (isinstance(wanted, Mesh) or bare.stands_for_mesh):
        bare, read = _follow_mesh(file, settings, bare, wanted)
        # The commands give a row, whose levels they have compared in their own unit.
        wanted = bare if isinstance(wanted, Mesh) else None
    elif wanted is not None and (wanted.shape, wanted.periodic) == (bare.shape, bare.periodic):
        bare = wanted.on(wanted.partition).with_labels(None)
        bare.unmeasured_axes = ()
    with blaming(file):
        grid = read_grid(settings, read, bare)
    if wanted is not None:
        _refuse_other_grid(path, grid, wanted)
        with together(comm):
            _refuse_upturned_levels(path, _levels_fall(settings, notes, grid), wanted)
        grid = grid.with_labels(grid.labels or wanted.labels)
    with blaming(file):
        precision = float_type(settings["dtype"]) if asked is None else asked
        return rebuild_setup(settings, read, grid, precision), read


def _follow_mesh(
    file: CheckedFile, settings: Settings, bare: Grid, mesh: Grid
) -> tuple[Grid, ReadField]:
    """Return the mesh as a row, and a way to read fields in the order of its points."""
    read, row = (
        partial(_read_field, file, settings),
        mesh.as_row() if isinstance(mesh, Mesh) else mesh,
    )
    with together(file.comm):
        if not (row.stands_for_mesh and bare.stands_for_mesh and row.shape == bare.shape):
            own = (
                f"a mesh of the shape {bare.shape[:-2] + bare.shape[-1:]}"
                if bare.stands_for_mesh
                else bare
            )
            raise InputError(f"{file.path} was made for {own}, not for {mesh}")
        assert row.positions is not None
        if settings["positions"]["radius"] != row.positions.radius:
            raise InputError(f"{file.path} was made for a mesh with another `sphere`")
    stored = row.on(row.partition)
    with blaming(file):
        stored.positions = read_positions(settings, read, stored)
    if have_same_order(stored, row):
        return row, read
    reordering = Reordering(stored, row, f"{file.path} was made for a mesh that lacks the point")

    def read_in_order(name: str, grid: Grid) -> Compact:
        field = read(name, grid)
        moved = reordering.move(field.values, grid.ndim - 1) if field.varies[-1] else field.values
        return field.with_values(moved)

    return row, read_in_order


def _read_field(file: CheckedFile, settings: Settings, name: str, grid: Grid) -> Compact:
    varies, name = tuple(settings["varies"][name]), settings.get("group", "") + name
    found, expected = file.shape(name)[: grid.ndim], _stored_shape(grid, varies)
    if found != expected:
        raise InputError(f"{name} has the shape {found}, and its grid {expected}")
    values = file.read(name, _box(grid, varies))
    with grid.checking():
        require(
            ~np.isnan(values).any(axis=tuple(range(grid.ndim, values.ndim))),
            f"{name} is not a number",
        )
        if not file.has_checksums:
            check_field(name, values, grid.ndim)
    return Compact(grid, values, varies)


@contextmanager
def blaming(file: CheckedFile) -> Iterator[None]:
    """Name the file in what its contents cause. All ranks have the same settings to fail on."""
    try:
        yield
    except (LookupError, TypeError, ValueError) as error:
        if str(error).startswith((f"{file.path} is damaged", f"cannot read {file.path}")):
            raise
        problem = f"its settings lack {error}" if isinstance(error, KeyError) else str(error)
        raise file.damage_error(problem) from error


def _levels_fall(settings: Settings, notes: Any, own: Grid) -> bool | None:
    """Return whether the levels fall with the index: a file's own, if it was built for one."""
    noted = notes.get("grid") if isinstance(notes, dict) else None
    if isinstance(noted, dict) and "axes" in noted:
        levels = noted.get("z", ())
        return levels[-1] < levels[0] if len(levels) > 1 else None
    return settings.get("levels_fall") if own.ndim - 3 in own.placed_axes else None


def _refuse_upturned_levels(path: str | PathLike[str], fall: bool | None, wanted: Grid) -> None:
    """Even levels have the same spacing either way up."""
    placed = wanted.ndim - 3 in wanted.placed_axes and wanted.shape[-3] > 1
    if placed and fall not in (None, wanted.levels_fall):
        way = "fall" if fall else "rise"
        raise InputError(f"{path} was made for levels that {way} with the index, and these do not")


def _refuse_other_grid(path: str | PathLike[str], own: Grid, wanted: Grid) -> None:
    with own.checking():
        if own != wanted:
            raise InputError(f"{path} was made for {own}, not for {wanted}")
        for axis, (ours, theirs) in enumerate(zip(own.spacing, wanted.spacing, strict=True)):
            same = np.isclose(ours, theirs, rtol=_SAME_SPACING, atol=0)
            same |= axis in wanted.unmeasured_axes
            name = "tzyx"[axis - own.ndim]
            problem = f"{path} was made for a grid with another spacing on axis {axis} ({name})"
            require(same, f"{problem}; its own is", np.broadcast_to(ours, same.shape))
