"""A TOML model of named variables and their balance. docs/balance.md is its reference."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpccov.covariance.balance.geostrophic import FADE
from hpccov.errors import InputError
from hpccov.models.schema import Model, Reference, number_or_field, parse_model, require_version
from hpccov.models.toml_table import TomlTable, read_toml
from hpccov.parallel.atomic_output import PathLike
from hpccov.units import suggestion

_SHARED = ("method", "order", "tolerance", "mask")
_STEP_KEYS = {
    "geostrophic": ("target", "psi", "fade", "strength", "latitude", "unit"),
    "regression": ("target", "source", "coefficient", "matrix"),
    "winds": ("psi", "chi", "u", "v", "relative_to"),
}

Coefficient = float | np.ndarray | Reference


@dataclass(frozen=True)
class RegressionEntry:
    name: str
    target: str
    source: str
    coefficient: Coefficient | None
    matrix: np.ndarray | None = None


@dataclass(frozen=True)
class GeostrophicEntry:
    name: str
    target: str
    source: str
    coefficient: Coefficient
    fade: float
    latitude: float | None
    unit: str | None


@dataclass(frozen=True)
class WindsEntry:
    name: str
    psi: str | None
    chi: str | None
    u: str
    v: str
    relative_to: str | None


Entry = RegressionEntry | GeostrophicEntry | WindsEntry


@dataclass(frozen=True)
class JointModel:
    parts: dict[str, Model]
    steps: list[Entry]
    hosts: dict[str, tuple[str, ...]]
    """For each part, the variables of a file that it becomes: itself, or the two winds."""
    text: str

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.hosts.values() for name in names))


def read_joint_model(path: PathLike) -> JointModel:
    """Read and check a TOML model that has [variables] tables."""
    text, content = read_toml(path)
    try:
        return _parse(content, path, text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(content: dict[str, Any], path: PathLike, text: str) -> JointModel:
    require_version(content)
    if content.get("version") == 1:
        raise InputError("[variables] tables need version = 2")
    if misplaced := [key for key in ("std", "shape") if key in content]:
        raise InputError(f"{misplaced[0]} belongs to one variable: variables.NAME.{misplaced[0]}")
    top, folder = (
        TomlTable(content, "", ("version", *_SHARED, "grid", "variables", "balance")),
        Path(path).parent,
    )
    shared = {key: content[key] for key in ("version", *_SHARED, "grid") if key in content}
    # A fault in these is then not laid to the first variable.
    parse_model(shared | {"shape": {"length": "0"}}, folder)
    variables, parts = top.table("variables", top.require("variables", dict)), {}
    if not variables.entries or "" in variables:
        raise InputError("each variable needs a table with its name, such as [variables.t]")
    for name in variables.entries:
        own = variables.table(name, (*_SHARED, "std", "shape"))
        try:
            parts[name] = replace(parse_model(shared | own.entries, folder, text), path=path)
        except InputError as error:
            raise InputError(f"variables.{name}: {error}") from None
    if "var" in content.get("grid", {}):
        raise InputError("grid.var has no use here: each variable lies on the grid of its name")
    hosts, present, steps = {name: (name,) for name in parts}, list(parts), []
    every = dict.fromkeys(key for keys in _STEP_KEYS.values() for key in keys)
    for table in top.tables("balance", ("kind", *every)):
        table.require("kind", str)
        kind = str(table.choice("kind", _STEP_KEYS))
        table = TomlTable(table.entries, table.prefix, ("kind", *_STEP_KEYS[kind]))
        steps.append(step := _read_step(kind, table, present, folder))
        if isinstance(step, WindsEntry):
            present = [name for name in present if name not in (step.psi, step.chi)]
            if taken := [name for name in (step.u, step.v) if name in (*present, *parts)]:
                raise InputError(f"{step.name} makes {taken[0]}, which is a variable already")
            present += [step.u, step.v]
            hosts |= {name: (step.u, step.v) for name in (step.psi, step.chi) if name}  # type: ignore[misc]
    return JointModel(parts, steps, dict(hosts), text)


def _read_step(kind: str, table: TomlTable, present: list[str], folder: Path) -> Entry:
    def find(key: str, default: str | None = None) -> str:
        name = table.get(key, str, default=default) if default else table.require(key, str)
        if name not in present:
            raise InputError(
                f"{table.name(key)} is {name!r}{suggestion(name, present)}, and the variables at "
                f"that step are {', '.join(present)}"
            )
        return str(name)

    label = table.prefix.rstrip(".")
    if kind == "winds":
        psi, chi = (find(k, k) if k in table or k in present else None for k in ("psi", "chi"))
        u, v = (table.get(key, str, default=key) for key in "uv")
        if psi == chi:
            raise InputError(f"{label} needs a psi, a chi, or one of each")
        if u == v:
            raise InputError(f"{label} has {u!r} as both u and v")
        return WindsEntry(label, psi, chi, u, v, table.choice("relative_to", ("earth", "grid")))
    if kind == "geostrophic":
        fade, latitude = table.number("fade", 0, 90), table.number("latitude", -90, 90)
        strength = _read_coefficient(table, "strength", folder) if "strength" in table else 1.0
        names = find("target", "z"), find("psi", "psi")
        return GeostrophicEntry(
            label,
            *names,
            strength,
            FADE if fade is None else fade,
            latitude,
            table.get("unit", str),
        )
    names = find("target"), find("source")
    if ("coefficient" in table) == ("matrix" in table):
        raise InputError(f"{label} needs either a coefficient or a matrix")
    if "matrix" in table:
        return RegressionEntry(label, *names, None, _read_numbers(table, "matrix", 2))
    return RegressionEntry(label, *names, _read_coefficient(table, "coefficient", folder))


def _read_coefficient(table: TomlTable, key: str, folder: Path) -> Coefficient:
    if isinstance(table.get(key, float, list, str, dict), list):
        return _read_numbers(table, key, 1)
    return number_or_field(table, key, folder)


def _read_numbers(table: TomlTable, key: str, ndim: int) -> np.ndarray:
    values = np.array(table.get(key, list), object)
    plain = all(type(value) in (int, float) and abs(value) < 1e300 for value in values.flat)
    if values.ndim != ndim or not values.size or not plain:
        form = "a list of finite numbers" if ndim == 1 else "equally long lists of finite numbers"
        raise InputError(f"{table.name(key)} must be {form}")
    return values.astype(float)
