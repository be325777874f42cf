"""Station netCDF (CF's sampling geometries, Argo, ROMS) and IODA, as a table.

The rows are the elements of the value's variable. Every variable that varies along no other
axis is a column, repeated as needed.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from hpccov.errors import InputError
from hpccov.grid.axis_names import compass_of_units
from hpccov.io.formats.source import open_source
from hpccov.io.formats.variable import Variable
from hpccov.io.observations import column_names as names
from hpccov.io.observations.conventions import give_ioda_roles, give_station_roles
from hpccov.io.observations.options import Request
from hpccov.io.observations.table import ArrayColumn, Column, Table, index_of
from hpccov.io.observations.text.encoding import require_room

Index = dict[str, np.ndarray]
"""For each dimension, where along it each row lies; -1 in room that no station has taken."""
Links = dict[str, tuple[str, np.ndarray]]
"""CF's ragged arrays: for a dimension, its owners' dimension and each element's owner."""
VariableReader = Callable[[Variable], np.ndarray]


def read_netcdf(path: str, request: Request) -> Table:
    with open_source(path) as source:

        def read(variable: Variable) -> np.ndarray:
            # Longitudes from 0 to 360 often come with a valid range of ±180.
            name = "/".join(reversed(variable.name.split("@")))
            east = names.is_called(names.LONGITUDE, name, _standard_name(variable))
            limits = not (east or name == request.lon)
            return _decode_variable(variable, source.stored(variable.name), limits)

        variables = _mark_letters(_regular(source.variables))
        stations = _station_dimensions(path, variables, request)
        links = _ragged_links(path, variables, read)
        value = _value_name(path, variables, stations, links, request)
        axes, shape = variables[value].dims, variables[value].shape
        reached = _reachable(axes, links)
        kept = {
            name: variable
            for name, variable in variables.items()
            if _is_column(name, variable, reached) and not _is_ioda_scale(name, variables)
        }
        ensemble = _ensemble_name(variables, axes, request) if request.needs_members else None
        held = [*kept.values(), *([variables[ensemble]] if ensemble else [])]
        require_room(path, 8 * (prod(shape) * len(axes) + sum(prod(v.shape) for v in held)))
        index = _row_index(axes, shape, links)
        columns = {name: _column(name, v, read(v), index) for name, v in kept.items()}
        members = _members(variables[ensemble], read, index) if ensemble else []

    extra = [axis for axis in axes if axis not in stations and axis not in links]
    for axis in extra:
        columns.setdefault(axis, ArrayColumn(axis, partial(np.asarray, index[axis])))

    def place(row: int) -> str:
        return ", ".join(f"{axis} {index[axis][row]}" for axis in axes)

    table = Table(path, "netCDF", [*columns.values(), *members], prod(shape), place)
    table.roles["value"], table.members = columns[value], members
    table.extra_axes = [columns[axis] for axis in extra]
    if value.startswith("ObsValue/"):
        give_ioda_roles(table, columns, value.removeprefix("ObsValue/"))
    else:
        give_station_roles(table, columns, variables[value])
    spare = np.flatnonzero(np.any([along < 0 for along in index.values()], axis=0))
    if stray := np.count_nonzero(~np.isnan(columns[value].numbers(spare))):
        table.warnings.append(f"{stray} values belong to no station: is the ragged array whole?")
    return table


def _regular(stored: dict[str, Variable]) -> dict[str, Variable]:
    # IODA's first version wrote "name@Group".
    variables = {"/".join(reversed(name.split("@"))): v for name, v in stored.items()}
    # Plain HDF5 names no axes, so each vector seems to lie along an axis of its own.
    vectors = {name: v for name, v in variables.items() if len(v.dims) == 1}
    own = [v.dims[0] == v.name.rpartition("/")[2] for v in vectors.values()]
    if all(own) and len({v.shape for v in vectors.values()}) < len(vectors) - 1:
        return variables | {n: replace(v, dims=(f"dim{v.shape[0]}",)) for n, v in vectors.items()}
    return variables


def _mark_letters(variables: dict[str, Variable]) -> dict[str, Variable]:
    """Give the type U1 to characters that are a cell each, as Argo's flags are, and no string."""
    counted = {
        dim for variable in variables.values() if variable.is_numeric for dim in variable.dims
    }
    return {
        name: replace(v, dtype=np.dtype("U1")) if v.dtype == "S1" and set(v.dims) <= counted else v
        for name, v in variables.items()
    }


def _standard_name(variable: Variable) -> str:
    by_units = {"n": "latitude", "e": "longitude"}.get(compass_of_units(variable.text("units")), "")
    return variable.text("standard_name") or by_units


def _data_dimensions(variable: Variable) -> tuple[str, ...]:
    """The dimensions but for the one that runs along the letters of a string."""
    return variable.dims[:-1] if variable.dtype == "S1" else variable.dims


def _station_dimensions(path: str, variables: dict[str, Variable], request: Request) -> set[str]:
    """Return the dimensions that positions vary along."""
    known = list(variables)

    def find(given: str | None, usual: re.Pattern[str], keyword: str) -> Variable | None:
        if given:
            return variables[known[index_of(given, known, keyword, path)]]
        for name, variable in variables.items():
            if names.is_called(usual, name, _standard_name(variable)):
                return variable
        return None

    for way in request.position_choices():
        if None not in (found := [find(*coordinate) for coordinate in way]):
            return {axis for variable in found if variable for axis in variable.dims}
    raise InputError(names.lack_of_position(path, known))


def _ragged_links(path: str, variables: dict[str, Variable], read: VariableReader) -> Links:
    sizes = {a: n for v in variables.values() for a, n in zip(v.dims, v.shape, strict=True)}
    links = {}
    for name, variable in variables.items():
        samples, owners = variable.text("sample_dimension"), variable.text("instance_dimension")
        if len(variable.dims) != 1 or (samples or owners) not in sizes:
            continue
        require_room(path, 8 * (variable.shape[0] + sizes[samples or owners]))
        numbers = np.ma.filled(read(variable), 0 if samples else -1).astype(np.int64)
        # CF lets a file keep room for samples that are still to come.
        if (
            samples
            and numbers.min(initial=0) >= 0
            and (spare := sizes[samples] - numbers.sum()) >= 0
        ):
            owned = np.repeat(np.arange(len(numbers)), numbers)
            links[samples] = variable.dims[0], np.r_[owned, np.full(spare, -1)]
        elif owners and np.all((numbers >= -1) & (numbers < sizes[owners])):
            links[variable.dims[0]] = owners, numbers
        else:
            raise InputError(f"{path}: the ragged array {name} does not fit {samples or owners}")
    return links


def _reachable(axes: tuple[str, ...], links: Links) -> list[str]:
    reached = list(axes)
    for axis in reached:
        if axis in links and links[axis][0] not in reached:
            reached.append(links[axis][0])
    return reached


def _row_index(axes: tuple[str, ...], shape: tuple[int, ...], links: Links) -> Index:
    index = dict(zip(axes, np.indices(shape).reshape(len(shape), -1), strict=True))
    for axis in _reachable(axes, links):
        if axis in links:
            owners = np.where(index[axis] < 0, -1, links[axis][1][index[axis]])
            index.setdefault(links[axis][0], owners)
    return index


def _is_column(name: str, variable: Variable, reached: list[str]) -> bool:
    return variable.dtype.kind in "iufSUO" and set(_data_dimensions(variable)) <= set(reached)


def _is_ioda_scale(name: str, variables: dict[str, Variable]) -> bool:
    """IODA's variables for its dimensions hold nothing, but for channel numbers."""
    own = variables[name].dims == (name,) and "chan" not in name.lower()
    return own and any(other.startswith("ObsValue/") for other in variables)


def _value_name(
    path: str,
    variables: dict[str, Variable],
    stations: set[str],
    links: Links,
    request: Request,
) -> str:
    placed = [
        name
        for name, v in variables.items()
        if v.dtype.kind in "iuf" and v.shape and stations <= set(_reachable(v.dims, links))
    ]
    if request.value:
        known = list(variables)
        name = known[index_of(request.value, known, "`value`", path)]
        if name not in placed:
            raise InputError(
                f"`value`: {name} in {path} is not a number at each position; "
                f"these are: {names.list_items(placed)}"
            )
        return name
    others = (names.LATITUDE, names.LONGITUDE, *names.PLANAR[:2], *names.NOT_VALUES)
    choices = (
        [name for name in placed if name.startswith("ObsValue/")]
        or [name for name in placed if names.GENERIC_VALUE.fullmatch(names.key(name))]
        or [
            name
            for name in placed
            if not any(usual.fullmatch(names.key(name)) for usual in others)
            and _standard_name(variables[name]) not in ("latitude", "longitude")
            and not {"sample_dimension", "instance_dimension"} & set(variables[name].attrs)
        ]
    )
    if len(choices) != 1:
        shown = names.list_items(name.removeprefix("ObsValue/") for name in choices or variables)
        raise InputError(f"choose the variable of {path} with `value`: {shown}")
    return choices[0]


def _decode_variable(variable: Variable, data: np.ndarray, limits: bool) -> np.ndarray:
    """Return strings as objects, and numbers unpacked, with the missing ones masked."""
    if data.dtype.kind not in "iuf":
        if variable.dtype == "U1" and np.all(np.isin(data, [b"", b" "]) | np.char.isdigit(data)):
            digits = np.char.isdigit(data)
            return np.ma.MaskedArray(np.where(digits, data, b"0").astype(np.int8), ~digits)
        if variable.dtype == "S1" and data.ndim:
            data = np.ascontiguousarray(data).view(f"S{max(data.shape[-1], 1)}")[..., 0]
        cells = (c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in data.flat)
        fill = variable.text("_fillvalue")
        cleaned = ["" if cell == fill else cell.replace("\0", "").strip() for cell in cells]
        return np.array(cleaned, dtype=object).reshape(data.shape)
    values = variable.decode(data, np.float64, limits)
    packed = {"scale_factor", "add_offset", "_Unsigned"} & set(variable.attrs)
    # The stored type is kept, so that a table written back shows no more digits than it had.
    # IODA fills with nearly the largest float32, and does not always say so.
    return np.ma.MaskedArray(values if packed else data, ~(abs(values) < 9e36))


def _by_row(data: np.ndarray, axes: tuple[str, ...], index: Index) -> Callable[[], np.ndarray]:
    if not axes:
        return lambda: data.reshape(1).repeat(len(next(iter(index.values()))))

    def load() -> np.ndarray:
        cells = data[tuple(index[axis] for axis in axes)]
        if (spare := np.any([index[axis] < 0 for axis in axes], axis=0)).any():
            cells[spare] = "" if cells.dtype == object else np.ma.masked
        return cells

    return load


def _column(name: str, variable: Variable, data: np.ndarray, index: Index) -> Column:
    codes = np.ravel(variable.attrs.get("flag_values", []))
    meanings = variable.text("flag_meanings").split()
    labelled = codes.dtype.kind in "iuf" and len(codes) == len(meanings)
    column = ArrayColumn(
        name,
        _by_row(data, _data_dimensions(variable), index),
        variable.text("units"),
        _standard_name(variable),
        dict(zip(codes.tolist(), meanings, strict=True)) if labelled else None,
    )
    column.is_variance = "variance" in variable.text("long_name").lower()
    column.dims, column.calendar = _data_dimensions(variable), variable.text("calendar").lower()
    # ROMS says which way is negative.
    column.positive = "up" if "down" in variable.text("negative") else variable.text("positive")
    return column


def _ensemble_name(variables: dict[str, Variable], axes: tuple[str, ...], request: Request) -> str:
    """Return the one variable with the value's axes and a member axis, or ""."""
    found = []
    for name, variable in variables.items():
        more = [axis for axis in variable.dims if axis not in axes]
        if len(more) == 1 and len(variable.dims) == len(axes) + 1:
            usual = not request.members and names.MEMBER_AXIS.fullmatch(names.key(more[0]))
            found += [name] if usual or name == request.members else []
    return found[0] if len(found) == 1 else ""


def _members(variable: Variable, read: VariableReader, index: Index) -> list[Column]:
    axes = tuple(axis for axis in variable.dims if axis in index)
    along = next(at for at, axis in enumerate(variable.dims) if axis not in index)
    name, data, units = variable.name, read(variable), variable.text("units")
    return [
        ArrayColumn(f"{name}_{member + 1}", _by_row(data.take(member, along), axes, index), units)
        for member in range(variable.shape[along])
    ]
