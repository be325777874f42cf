"""The TOML model: what it may say. docs/models.md is its reference."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

import numpy as np

from hpccov import units
from hpccov.errors import InputError, whole_number
from hpccov.io.fields.axes import PERIODIC, Hints, parse_spacing
from hpccov.models.toml_table import TomlTable, read_toml
from hpccov.parallel.atomic_output import PathLike
from hpccov.units import Quantity

VERSION = 2
METHODS = ("line", "stretched", "radial", "diffusion")
MOST_SHAPES = 64

KINDS_OF_LENGTH = {"t": units.TEMPORAL, "z": units.VERTICAL, "y": units.HORIZONTAL}
KINDS_OF_LENGTH["x"] = units.HORIZONTAL

_LENGTH_KEYS = {"t": "time_length", "z": "vertical_length", "y": "y_length", "x": "x_length"}
_UNIT_KEYS = {"t": "time_unit", "z": "vertical_unit", "y": "unit", "x": "unit"}
_ENTRIES = ["".join(pair) for pair in combinations_with_replacement("xyzt", 2)]
_OPTIONS = {
    "gaussian": (),
    "matern": ("nu", "fit_tolerance"),
    "hypergaussian": ("tail", "dispersion", "nodes"),
}
_SHAPE_KEYS = (
    *("kind", "weight", "length", *reversed(_LENGTH_KEYS.values()), "aspect", "helmholtz"),
    *("along_wind", "across_gradient", "moving_with_wind", "similar_in"),
    *(key for keys in _OPTIONS.values() for key in keys),
)
_PLACE_KEYS = ("file", "select")


@dataclass(frozen=True)
class Reference:
    """A variable in a file. Without a file, it is in the grid's or else in the input."""

    key: str
    """Where the model names it."""
    var: str
    file: Path | None = None
    select: dict[str, int | str] = field(default_factory=dict)
    scale: float = 1.0
    unit: Quantity | None = None


@dataclass(frozen=True)
class Wind:
    u: Reference
    v: Reference
    relative_to: str | None
    options: dict[str, float]


@dataclass(frozen=True)
class Gradient:
    of: Reference
    smoothing: Quantity | None
    options: dict[str, float]


@dataclass(frozen=True)
class SimilarField:
    of: Reference
    change: float


@dataclass(frozen=True)
class ShapeEntry:
    """One [[shape]]. It has either `lengths` by role, or `entries` of a tensor with `units`."""

    name: str
    lengths: dict[str, Quantity | Reference]
    kind: str = "gaussian"
    options: dict[str, Any] = field(default_factory=dict)
    weight: float | Reference = 1.0
    entries: dict[str, float | Reference] = field(default_factory=dict)
    units: dict[str, Quantity] = field(default_factory=dict)
    helmholtz: float | Reference | None = None
    along_wind: Wind | None = None
    across_gradient: list[Gradient] = field(default_factory=list)
    moving_with_wind: Wind | None = None
    similar_in: list[SimilarField] = field(default_factory=list)

    def references(self, flow: bool) -> Iterator[Reference]:
        winds = [w for w in (self.along_wind, self.moving_with_wind) if w is not None]
        values = [self.weight, self.helmholtz, *self.lengths.values(), *self.entries.values()]
        values += [similar.of for similar in self.similar_in]
        if flow:
            values += [gradient.of for gradient in self.across_gradient]
            values += [part for wind in winds for part in (wind.u, wind.v)]
        return (value for value in values if isinstance(value, Reference))


@dataclass(frozen=True)
class Model:
    """A covariance as a user describes it, before any grid is known."""

    terms: list[ShapeEntry]
    options: dict[str, Any] = field(default_factory=dict)
    """The method, order and tolerance, where given."""
    std: float | Reference = 1.0
    mask: bool | Reference = True
    """A variable; or whether the missing points of each field are its mask."""
    grid_file: Path | None = None
    grid_var: str | None = None
    hints: Hints = field(default_factory=Hints)
    text: str = ""
    path: PathLike | None = None

    def references(self, flow: bool = True) -> list[Reference]:
        """Return the fields that the model takes from files, with or without the flow's."""
        own = [value for value in (self.std, self.mask) if isinstance(value, Reference)]
        return own + [reference for term in self.terms for reference in term.references(flow)]

    def roles(self) -> set[str]:
        """Return the axes along which some shape has a size."""
        return {role for term in self.terms for role in term.lengths | term.units}

    def needs_levels(self) -> bool:
        """Whether some vertical size is, or may be, in the unit of a coordinate."""
        sizes = filter(None, ((term.lengths | term.units).get("z") for term in self.terms))
        return any(isinstance(s, Reference) or s.kind not in ("cells", "any") for s in sizes)


def read_model(path: PathLike) -> Model:
    """Read and check a TOML model. File names in it are relative to its own folder."""
    text, content = read_toml(path)
    try:
        return replace(parse_model(content, Path(path).parent, text), path=path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def require_version(content: dict[str, Any]) -> None:
    """Refuse a later version, which may have keys that this one would call unknown."""
    if type(version := content.get("version")) is int and version > VERSION:
        raise InputError(f"version {version} needs a newer hpccov; this one reads up to {VERSION}")


def parse_model(content: dict[str, Any], folder: Path, text: str = "") -> Model:
    """Check the content of a TOML model."""
    require_version(content)
    if "variables" in content:
        raise InputError("it has [variables] tables, and only a model of one variable serves here")
    if misplaced := [key for key in content if key in _SHAPE_KEYS]:
        raise InputError(f"{misplaced[0]} belongs under a [[shape]] heading")
    top_keys = ("version", "method", "order", "tolerance", "std", "mask", "grid", "shape")
    for heading in ("shape", "grid"):
        tables = content.get(heading)
        for table in tables if isinstance(tables, list) else [tables]:
            if isinstance(table, dict) and (late := [key for key in table if key in top_keys[:6]]):
                raise InputError(f"{late[0]} belongs at the top, before any heading")
    top = TomlTable(content, "", top_keys)
    whole_number("version", top.get("version", int, default=VERSION), 1)
    shapes = top.tables("shape", _SHAPE_KEYS)
    if not 1 <= len(shapes) <= MOST_SHAPES:
        raise InputError(f"a model needs 1 to {MOST_SHAPES} [[shape]] tables, not {len(shapes)}")
    options = {
        "method": top.choice("method", METHODS),
        "order": whole_number("order", top.get("order", int), 1, 6) if "order" in top else None,
        "tolerance": top.number("tolerance", 0, 1),
    }
    grid = top.table(
        "grid", ("file", "var", "axes", "coords", "spacing", "periodic", "levels", "grid_file")
    )
    mask = top.get("mask", bool, str, dict, default=True)
    return Model(
        terms=[_term(shape, folder) for shape in shapes],
        options=_drop_unset(options),
        std=number_or_field(top, "std", folder, least=0) if "std" in top else 1.0,
        mask=mask if isinstance(mask, bool) else _reference(top, "mask", folder),
        grid_file=_file(grid, folder),
        grid_var=grid.get("var", str),
        hints=_hints(grid, folder),
        text=text,
    )


def _term(shape: TomlTable, folder: Path) -> ShapeEntry:
    kind = shape.choice("kind", _OPTIONS) or "gaussian"
    for other, keys in _OPTIONS.items():
        for key in keys:
            if key in shape and other != kind:
                raise InputError(f'{shape.name(key)} needs kind = "{other}"')
    options = {key: shape.number(key, 0) for key in ("nu", "tail")}
    options["tolerance"] = shape.number("fit_tolerance", 1e-6, 0.5)
    options["nodes"] = shape.get("nodes", int)
    if "dispersion" in shape:
        try:
            options["dispersion"] = np.array(shape.get("dispersion", list), float)  # type: ignore[assignment]
        except (TypeError, ValueError):
            raise InputError(f"{shape.name('dispersion')} must be matrices of numbers") from None
    lengths = {}
    for role, key in _LENGTH_KEYS.items():
        key = "length" if role in "yx" and key not in shape else key
        if key in shape:
            lengths[role] = _length(shape, key, folder, KINDS_OF_LENGTH[role])
    entries, entry_units = _aspect(shape, folder)
    if bool(lengths) == bool(entries):
        name = shape.prefix.rstrip(".")
        raise InputError(f"{name} needs either a length or an aspect{', not both' * bool(lengths)}")
    moving = _wind(shape, "moving_with_wind", folder)
    if moving is not None and "t" not in lengths | entry_units:
        raise InputError(f"{shape.name('moving_with_wind')} needs a time_length")
    gradient_keys = ("var", "change", "most", "smoothing", *_PLACE_KEYS)
    return ShapeEntry(
        name=shape.prefix.rstrip("."),
        lengths=lengths,
        kind=kind,
        options=_drop_unset(options),
        weight=number_or_field(shape, "weight", folder, least=0) if "weight" in shape else 1.0,
        entries=entries,
        units=entry_units,
        helmholtz=number_or_field(shape, "helmholtz", folder, 0) if "helmholtz" in shape else None,
        along_wind=_wind(shape, "along_wind", folder),
        across_gradient=[
            _gradient(t, folder) for t in shape.tables("across_gradient", gradient_keys)
        ],
        moving_with_wind=moving,
        similar_in=[
            SimilarField(_read_reference(table, "var", folder), _read_change(table))
            for table in shape.tables("similar_in", ("var", "change", "scale", *_PLACE_KEYS))
        ],
    )


def _length(
    shape: TomlTable, key: str, folder: Path, kinds: tuple[str, ...]
) -> Quantity | Reference:
    value = shape.get(key, str, dict, int, float)
    if isinstance(value, dict):
        return _reference(shape, key, folder, kinds)
    return units.parse_length(str(value), shape.name(key), kinds)


def _aspect(
    shape: TomlTable, folder: Path
) -> tuple[dict[str, float | Reference], dict[str, Quantity]]:
    table = shape.table("aspect", (*_ENTRIES, "unit", "vertical_unit", "time_unit"))
    entries = {key: number_or_field(table, key, folder) for key in _ENTRIES if key in table}
    found = {}
    for role in sorted(set("".join(entries))):
        key = _UNIT_KEYS[role]
        found[role] = units.parse_unit(
            table.require(key, str), table.name(key), KINDS_OF_LENGTH[role]
        )
    return entries, found


def _wind(shape: TomlTable, key: str, folder: Path) -> Wind | None:
    if key not in shape:
        return None
    extra = ("stretch", "speed") if key == "along_wind" else ()
    table = shape.table(key, ("u", "v", *extra, "relative_to", "unit", "scale", *_PLACE_KEYS))
    options = {"stretch": table.number("stretch", 1, 100)}
    if "speed" in table:
        text = str(table.get("speed", str, int, float))
        options["speed"] = units.parse_length(text, table.name("speed"), ("speed",)).value
    u, v = (_read_reference(table, part, folder, ("speed",)) for part in "uv")
    return Wind(u, v, table.choice("relative_to", ("earth", "grid")), _drop_unset(options))


def _read_change(table: TomlTable) -> float:
    if not table.require("change", float) > 0:
        raise InputError(f"{table.name('change')} must be positive")
    return table.number("change", 0) or 0.0


def _gradient(table: TomlTable, folder: Path) -> Gradient:
    options = {"change": _read_change(table), "most": table.number("most", 1, 100)}
    smoothing = None
    if "smoothing" in table:
        name = table.name("smoothing")
        smoothing = units.parse_length(str(table.get("smoothing", str, int, float)), name)
        if smoothing.value == np.inf:
            raise InputError(f"{name} must be finite")
    return Gradient(_read_reference(table, "var", folder), smoothing, _drop_unset(options))


def number_or_field(
    table: TomlTable, key: str, folder: Path, least: float = -np.inf
) -> float | Reference:
    if isinstance(table.get(key, float, str, dict), float):
        return table.number(key, least) or 0.0
    return _reference(table, key, folder)


def _reference(table: TomlTable, key: str, folder: Path, kinds: tuple[str, ...] = ()) -> Reference:
    if isinstance(name := table.entries[key], str):
        if name.replace(".", "").replace(",", "").strip().isdigit():
            raise InputError(f"{table.name(key)} is {name!r}: write a number without quotes")
        return Reference(table.name(key), name)
    keys = ("var", *_PLACE_KEYS, "scale", *(("unit",) if kinds else ()))
    return _read_reference(table.table(key, keys), "var", folder, kinds)


def _read_choice(select: TomlTable, dim: str) -> int | str:
    """Return an index, or a coordinate's value as text. TOML has dates of its own."""
    value = select.entries[dim]
    if isinstance(value, date | float):
        return str(value).removesuffix("+00:00")
    return select.get(dim, int, str)


def _read_reference(
    table: TomlTable, key: str, folder: Path, kinds: tuple[str, ...] = ()
) -> Reference:
    select = table.table("select", table.get("select", dict, default={}))
    unit, scale = table.get("unit", str), table.number("scale")
    return Reference(
        key=table.name(key).removesuffix(".var"),
        var=table.require(key, str),
        file=_file(table, folder),
        select={dim: _read_choice(select, dim) for dim in select.entries},
        scale=1.0 if scale is None else scale,
        unit=None if unit is None else units.parse_unit(unit, table.name("unit"), kinds),
    )


def _file(table: TomlTable, folder: Path, key: str = "file") -> Path | None:
    return folder / Path(table.get(key, str)).expanduser() if key in table else None


def _hints(grid: TomlTable, folder: Path) -> Hints:
    axes = grid.table("axes", "xyzt")
    coords = grid.get("coords", list)
    if coords is not None and [type(name) for name in coords] != [str, str]:
        raise InputError(f'{grid.name("coords")} must be two names, like ["lat", "lon"]')
    steps = grid.get("spacing", str, list, int, float)
    return Hints(
        axes={role: axes.get(role, str) for role in axes.entries},
        coords=coords and (coords[0], coords[1]),
        spacing=None
        if steps is None
        else parse_spacing(np.ravel(np.array(steps, "O")).tolist(), grid.name("spacing")),
        periodic=grid.choice("periodic", PERIODIC),
        levels=grid.get("levels", str),
        grid_file=str(_file(grid, folder, "grid_file") or "") or None,
    )


def _drop_unset(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}
