"""Saved covariances: HDF5 files of plain arrays, described by one JSON attribute.

A field is stored whole along the axes on which it varies and with length 1 along the others, so
the file holds nothing of the ranks that wrote it. docs/covariance.md gives the layout.
"""

import json
from collections.abc import Iterator
from os import PathLike
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from hpccov import __version__
from hpccov.covariance.static.setup import Setup
from hpccov.covariance.static.terms import FilterSettings, Term
from hpccov.errors import InputError, float_type, require
from hpccov.filters.multigrid.hierarchy import Hierarchy
from hpccov.filters.multigrid.separable_field import Scale
from hpccov.grid.coefficients import Compact
from hpccov.grid.grid import Grid, require_grid
from hpccov.parallel import hdf5
from hpccov.parallel.failure import communicator, together
from hpccov.parallel.scratch import Scratch

FORMAT = "hpccov covariance"
FORMAT_VERSION = 1

# Coordinates that were stored as float32 give spacings that differ by about this much.
_SAME_SPACING = 1e-3


def save(model: Setup, path: str | PathLike[str], notes: dict[str, Any]) -> None:
    recipe, grid = model.recipe, model.recipe.grid
    fields = dict(_fields(model))
    settings = {
        "shape": grid.shape,
        "periodic": grid.periodic,
        "method": recipe.method,
        "order": recipe.order,
        "dtype": recipe.dtype.name,
        "tolerance": model.tolerance,
        "thinnest": model.hierarchy.thinnest,
        "terms": [
            {
                "levels": term.levels,
                "blocks": [axes for axes, _ in term.blocks],
                "steps": float(term.steps) if np.isfinite(term.steps) else None,
            }
            for term in model.terms
        ],
        "varies": {name: field.varies for name, field in fields.items()},
    }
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


def _fields(model: Setup) -> Iterator[tuple[str, Compact]]:
    grid = model.recipe.grid
    for axis, spacing in enumerate(grid.spacing):
        yield f"spacing/{axis}", Compact.of(grid, spacing)
    yield from {"mask": model.recipe.present, "std": model.std, "aspect": model.aspect}.items()
    scales = {"normalization": model.normalization}
    for number, term in enumerate(model.terms):
        scales[f"terms/{number}/weight"] = term.weight
        for n, (_, tensor) in enumerate(term.blocks):
            yield f"terms/{number}/aspect/{n}", tensor
        if term.helmholtz is not None:
            yield f"terms/{number}/helmholtz", term.helmholtz
    for name, scale in scales.items():
        yield from {f"{name}/column": scale.upright, f"{name}/plane": scale.plane}.items()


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

        def read_scale(name: str, grid: Grid) -> Scale:
            return Scale(read(f"{name}/column", grid).values, read(f"{name}/plane", grid))

        grid = Grid(settings["shape"], periodic=settings["periodic"], comm=comm)
        grid = grid.with_spacing(
            [read(f"spacing/{axis}", grid).values for axis in range(grid.ndim)]
        )
        if wanted is not None:
            _refuse_other_grid(path, grid, wanted)
        present = read("mask", grid)
        precision = float_type(settings["dtype"] if dtype is None else dtype)
        recipe = FilterSettings(
            grid,
            settings["method"],
            settings["order"],
            precision,
            present.with_values(present.values > 0),
            Scratch(),
        )
        hierarchy, terms = Hierarchy(grid.partition, tuple(settings["thinnest"])), []
        for number, entry in enumerate(settings["terms"]):
            levels, group = tuple(entry["levels"]), f"terms/{number}"
            own = grid.on(hierarchy.partition(levels))
            blocks = [
                (tuple(axes), read(f"{group}/aspect/{n}", own))
                for n, axes in enumerate(entry["blocks"])
            ]
            terms.append(
                Term(
                    recipe,
                    levels,
                    blocks,
                    read_scale(f"{group}/weight", own),
                    entry["steps"] or np.inf,
                )
            )
            if f"{group}/helmholtz" in settings["varies"]:
                terms[-1].helmholtz = read(f"{group}/helmholtz", own)
        rest = read_scale("normalization", grid), read("std", grid), read("aspect", grid)
    return Setup(recipe, hierarchy, terms, *rest, settings["tolerance"]), notes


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
