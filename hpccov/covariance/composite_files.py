"""Saved sums, ensembles, hybrids and balanced covariances. docs/balance.md gives the layout.

The file holds each static covariance once, a tree that says how they are put together, and the
arrays that the tree names.
"""

from __future__ import annotations

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from hpccov.covariance.algebra import CovarianceOperator, _Combination
from hpccov.covariance.balance.balanced import BalancedCovariance
from hpccov.covariance.balance.stored import StoredStep, describe_link
from hpccov.covariance.ensemble.hybrid import HybridCovariance
from hpccov.covariance.ensemble.localized import EnsembleCovariance
from hpccov.covariance.static import storage
from hpccov.covariance.static.covariance import Covariance
from hpccov.covariance.static.file_layout import Settings, describe_setup
from hpccov.covariance.variables import state_of
from hpccov.errors import InputError, float_type
from hpccov.grid.blocks import LooseBlocks
from hpccov.grid.coefficients import Compact, allreduce_max
from hpccov.grid.grid import Grid, require_grid
from hpccov.mesh.mesh import Mesh
from hpccov.parallel.atomic_output import PathLike
from hpccov.parallel.checked_file import Block, CheckedFile, open_checked, write_checked
from hpccov.parallel.failure import communicator


def save(covariance: CovarianceOperator, path: PathLike, notes: dict[str, Any]) -> None:
    """Collective."""
    writer, grid = _Writer(), covariance.grid
    tree = writer.describe(covariance)
    described: list[Settings] = []
    blocks: dict[str, Block] = {}
    for number, part in enumerate(writer.parts):
        settings, fields = describe_setup(part._model)
        described.append(settings | {"group": f"parts/{number}/" if number else ""})
        blocks |= {described[-1]["group"] + n: storage.block_of(f) for n, f in fields.items()}
    first, *others = described
    for name, field in writer.fields.items():
        first["varies"][name], blocks[name] = (
            field.varies,
            storage.block_of(field, field.values.dtype),
        )
    state, plane = state_of(covariance), grid.shape[1:]
    shapes = {n: upper + plane for n, upper in state.uppers.items()} if state else {"": grid.shape}
    if grid.stands_for_mesh:
        shapes = {name: shape[:-2] + shape[-1:] for name, shape in shapes.items()}
    composition = {"tree": tree, "parts": others, "variables": shapes}
    texts = {"settings": first | {"composition": composition}, "notes": notes}
    write_checked(path, grid.comm, storage.COMPOSITE, texts, blocks)


def peek(path: PathLike, comm: MPI.Intracomm) -> tuple[Settings, dict[str, Any]]:
    """Return the settings and the notes of any saved covariance. Collective."""
    with open_checked(path, comm, storage.COMPOSITE) as file:
        return file.read_json("settings"), file.read_json("notes")


def load(
    path: PathLike,
    comm: MPI.Intracomm | None,
    grid: Grid | None = None,
    dtype: DTypeLike | None = None,
    on_rows: bool = False,
) -> CovarianceOperator:
    """Return any saved covariance; one on a mesh acts `on_rows` if asked. Collective."""
    if grid is not None:
        require_grid(grid)
    comm = communicator(comm) if grid is None else grid.comm
    with open_checked(path, comm, storage.COMPOSITE) as file:
        if file.version == storage.COMPOSITE.version:
            precision = None if dtype is None else float_type(dtype)
            return _Reader(file, grid, precision, on_rows).covariance
    plain = Covariance.load(path, comm, grid=grid, dtype=dtype)
    return plain._on_row() if on_rows else plain


class _Writer:
    def __init__(self) -> None:
        self.parts: list[Covariance] = []
        self.fields: dict[str, Compact] = {}

    def describe(self, covariance: CovarianceOperator) -> Settings:
        if isinstance(covariance, Covariance):
            if covariance not in self.parts:
                self.parts.append(covariance)
            return {"kind": "static", "part": self.parts.index(covariance)}
        if isinstance(covariance, _Combination):
            terms = [(weight, self.describe(part)) for weight, part in covariance._terms]
            return {"kind": "sum", "terms": terms}
        if isinstance(covariance, EnsembleCovariance):
            return self._describe_ensemble(covariance)
        if isinstance(covariance, HybridCovariance):
            return {
                "kind": "hybrid",
                "static": {name: self.describe(own) for name, own in covariance._blocks.items()},
                "ensemble": self.describe(covariance.ensemble),
                "weights": covariance.weights,
            }
        if isinstance(covariance, BalancedCovariance):
            links = zip(covariance.balance.links, covariance._described, strict=True)
            return {
                "kind": "balanced",
                "parts": {name: self.describe(part) for name, part in covariance.parts.items()},
                "steps": [describe_link(link, self._keep) | {"text": text} for link, text in links],
            }
        raise InputError(
            "K @ B @ K.T cannot be saved, since K may be any operator: save B, or make K of the "
            "steps of a BalancedCovariance"
        )

    def _describe_ensemble(self, ensemble: EnsembleCovariance) -> Settings:
        present = np.broadcast_to(
            True if ensemble.mask is None else ensemble.mask, ensemble.grid.local_shape
        )
        groups = zip(ensemble._groups, ensemble._given, strict=True)
        return {
            "kind": "ensemble",
            "groups": [(names, self.describe(own)) for names, own in groups],
            "variables": {
                name: (self._keep(ensemble._deviations[name]), self._keep(mask))
                for name, mask in ensemble.unpack(present).items()
            },
            "between": ensemble._between,
            "surface": ensemble._surface,
        }

    def _keep(self, values: np.ndarray) -> str:
        """Store an array whose last axes broadcast against the horizontal ones; return its name."""
        grid, split = self.parts[0].grid, self.parts[0].grid.split_axes
        values = values.reshape((1,) * (split - values.ndim) + values.shape)
        upper = tuple(allreduce_max(grid, values.shape[:-split]).astype(int))
        values = np.broadcast_to(values, upper + values.shape[-split:])
        if isinstance(grid, Mesh):
            grid, values, split = grid.as_row(), values[..., None, :], 2
        values = np.moveaxis(values, range(-split, 0), range(split))
        name, plane = f"arrays/{len(self.fields)}", grid.on(grid.partition.last_axes(split))
        values = values.view(np.uint8) if values.dtype == bool else values
        self.fields[name] = Compact.of(plane, values, trailing=len(upper))
        return name


class _Reader:
    def __init__(
        self, file: CheckedFile, wanted: Grid | None, dtype: np.dtype | None, on_rows: bool
    ) -> None:
        settings, notes = file.read_json("settings"), file.read_json("notes")
        with storage.blaming(file):
            composition = settings["composition"]
            described = [settings, *composition["parts"]]
            shapes = [tuple(shape) for shape in composition["variables"].values()]
        if wanted is not None:
            _refuse_other_shape(file.path, shapes, wanted)
        self._parts: list[Covariance] = []
        for own in described:
            grid = wanted and _fit_levels(wanted, own)
            tiled = grid.tiled if isinstance(grid, LooseBlocks) else grid
            setup, read = storage.read_setup(file, own, notes, tiled, dtype)
            part = Covariance._of_setup(setup, grid)
            if not self._parts:
                self._read, self._row = read, setup.recipe.grid
            self._parts.append(part._on_row() if on_rows else part)
        with storage.blaming(file):
            self.covariance = self._build(composition["tree"])
        self.covariance.notes = notes

    def _build(self, node: Settings) -> Any:
        match node["kind"]:
            case "static":
                return self._parts[node["part"]]
            case "sum":
                return _Combination([(weight, self._build(own)) for weight, own in node["terms"]])
            case "ensemble":
                members = {name: self._members(*own) for name, own in node["variables"].items()}
                groups: Any = {tuple(names): self._build(own) for names, own in node["groups"]}
                options = {key: node[key] for key in ("between", "surface")}
                return EnsembleCovariance(members, groups, **options)
            case "hybrid":
                static = {name: self._build(own) for name, own in node["static"].items()}
                ensemble = self._build(node["ensemble"])
                return HybridCovariance(static.get("", static), ensemble, node["weights"])
            case "balanced":
                parts = {name: self._build(own) for name, own in node["parts"].items()}
                return BalancedCovariance(
                    parts, [StoredStep(s, self._fetch) for s in node["steps"]]
                )
        raise InputError(f"it has a covariance of the unknown kind {node['kind']!r}")

    def _members(self, deviations: str, mask: str) -> np.ndarray:
        values = self._fetch(deviations)
        split, block = self._parts[0].grid.split_axes, self._parts[0].grid.local_shape
        values = np.broadcast_to(values, values.shape[:-split] + block[-split:])
        return np.where(self._fetch(mask) > 0, values * np.sqrt(len(values) - 1), np.nan)

    def _fetch(self, name: str) -> np.ndarray:
        """The converse of `_Writer._keep`."""
        row, split = self._row, self._row.split_axes
        values = self._read(name, row.on(row.partition.last_axes(split))).values
        values = np.ascontiguousarray(np.moveaxis(values, range(split), range(-split, 0)))
        return values[..., 0, :] if isinstance(self._parts[0].grid, Mesh) else values


def _refuse_other_shape(path: PathLike, shapes: list[tuple[int, ...]], wanted: Grid) -> None:
    """The grid must be some variable's, or the horizontal one."""
    shape = wanted.shape[:-2] + wanted.shape[-1:] if wanted.stands_for_mesh else wanted.shape
    split = 1 if wanted.stands_for_mesh else wanted.split_axes
    if shape not in shapes and shape != shapes[0][-split:]:
        made = " and ".join(map(str, dict.fromkeys(shapes)))
        raise InputError(f"{path} was made for fields of the shape {made}, not for {wanted}")


def _fit_levels(wanted: Grid, settings: Settings) -> Grid:
    """Return the horizontal grid of `wanted` under the upper axes of one stored part."""
    upper, split = tuple(settings["shape"][:-2]), wanted.split_axes
    if upper == wanted.shape[:-split]:
        return wanted
    if isinstance(wanted, Mesh) or wanted.stands_for_mesh:
        mesh = wanted if isinstance(wanted, Mesh) else Mesh.of_row(wanted)
        levels = np.arange(prod(upper)) if upper else None
        return Mesh(mesh.lat, mesh.lon, levels, mesh.comm, sphere=mesh.radius).as_row()
    plane = wanted.partition.last_axes(split)
    edges, periodic = tuple((0, size) for size in upper), tuple(settings["periodic"][:-2])
    grid = wanted.on(replace(plane, edges=edges + plane.edges, periodic=periodic + plane.periodic))
    steps = [step[(0,) * (wanted.ndim - split)] for step in wanted.spacing[-split:]]
    grid = grid.with_spacing([1.0] * len(upper) + steps)
    moved = [axis - wanted.ndim + grid.ndim for axis in wanted.unmeasured_axes]
    grid.unmeasured_axes = (*range(len(upper)), *moved)
    return grid
