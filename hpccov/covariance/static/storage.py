"""Saved covariances: HDF5 files of plain arrays, described by one JSON attribute.

A field is stored whole along the axes on which it varies and with length 1 along the others, so
the file holds nothing of the ranks that wrote it. docs/covariance.md gives the layout.
"""

import json
from os import PathLike
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from hpccov import __version__
from hpccov.covariance.static.file_layout import describe_setup, read_grid, rebuild_setup
from hpccov.covariance.static.setup import Setup
from hpccov.errors import InputError, float_type, require
from hpccov.grid.coefficients import Compact
from hpccov.grid.grid import Grid, require_grid
from hpccov.parallel import hdf5
from hpccov.parallel.failure import communicator, together

FORMAT = "hpccov covariance"
FORMAT_VERSION = 2

# Coordinates that were stored as float32 give spacings that differ by about this much.
_SAME_SPACING = 1e-3


def save(model: Setup, path: str | PathLike[str], notes: dict[str, Any]) -> None:
    grid = model.recipe.grid
    settings, fields = describe_setup(model)
    with together(grid.comm):
        try:
            text = json.dumps(notes)
        except (TypeError, ValueError) as error:
            raise InputError(f"notes cannot be stored as JSON: {error}") from None

    def define(file: Any) -> None:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, written_by=__version__)
        file["settings"], file["notes"] = json.dumps(settings), text
        for name, field in fields.items():
            sizes = (
                n if flag else 1 for n, flag in zip(field.grid.shape, field.varies, strict=True)
            )
            dtype = np.uint8 if field.values.dtype == bool else np.float64
            hdf5.reserve(file, name, (*sizes, *field.values.shape[grid.ndim :]), dtype)

    tile = grid.partition.tile_of(grid.comm.rank)
    with hdf5.create_file(path, grid.comm, define) as file:
        for name, field in fields.items():
            box, values = _box(field.grid, field.varies), field.values
            if any(t and not flag for t, flag in zip(tile, field.varies, strict=True)):
                box, values = (slice(0), *box[1:]), values[:0]
            file.write(name, box, values)


def _box(grid: Grid, varies: tuple[bool, ...]) -> tuple[slice, ...]:
    return tuple(
        cut if flag else slice(1) for cut, flag in zip(grid.local_slices, varies, strict=True)
    )


def load(
    path: str | PathLike[str],
    comm: MPI.Intracomm | None,
    wanted: Grid | None,
    dtype: DTypeLike | None,
) -> tuple[Setup, dict[str, Any]]:
    if wanted is not None:
        require_grid(wanted)
    comm = communicator(comm) if wanted is None else wanted.comm
    with hdf5.open_file(path, comm) as file:
        settings, notes = file.inspect(lambda opened: _header(path, opened))

        def read(name: str, grid: Grid) -> Compact:
            varies = tuple(settings["varies"][name])
            values = file.read(name, _box(grid, varies))
            with grid.checking():
                require(
                    ~np.isnan(values).any(axis=tuple(range(grid.ndim, values.ndim))),
                    f"{path} is damaged: {name} is not a number",
                )
            return Compact(grid, values, varies)

        grid = read_grid(settings, read, comm)
        if wanted is not None:
            _refuse_other_grid(path, grid, wanted)
            grid = grid.with_labels(grid.labels or wanted.labels)
        precision = float_type(settings["dtype"] if dtype is None else dtype)
        return rebuild_setup(settings, read, grid, precision), notes


def _header(path: str | PathLike[str], file: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    if str(file.attrs.get("format")) != FORMAT:
        raise InputError(f"{path} is not a saved covariance")
    if (version := file.attrs["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this hpccov reads up to {FORMAT_VERSION}: "
            f"it was written by hpccov {file.attrs.get('written_by')}"
        )
    try:
        return json.loads(file["settings"][()]), json.loads(file["notes"][()])
    except ValueError as error:
        raise InputError(f"{path} is damaged: its settings are not JSON ({error})") from None


def _refuse_other_grid(path: str | PathLike[str], own: Grid, wanted: Grid) -> None:
    with own.checking():
        if own != wanted:
            raise InputError(f"{path} was made for {own}, not for {wanted}")
        for axis, (ours, theirs) in enumerate(zip(own.spacing, wanted.spacing, strict=True)):
            same = np.isclose(ours, theirs, rtol=_SAME_SPACING, atol=0)
            require(same, f"{path} was made for a grid with another spacing on axis {axis}")
