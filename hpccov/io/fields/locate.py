"""Reading a point: indices, or a place such as 45N,100W,500hPa."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from hpccov.errors import InputError
from hpccov.io.fields.field import Field
from hpccov.sphere import EARTH_RADIUS, unit_vectors
from hpccov.units import kind_of, parse_length

Point = str | Sequence[float] | Mapping[str, int] | None

_INDEX = re.compile(r"[0-9]+")
_DEGREES = re.compile(r"([-+]?[0-9]*\.?[0-9]+)\.?\s*°?\s*([NSEW]?)", re.IGNORECASE)


def locate(field: Field, point: Point) -> dict[str, int]:
    """Return the index that `point` gives on each dimension. Collective.

    An axis of the grid that it leaves out is taken at its middle; a batch axis is left out.
    """
    text = _spell_point(point)
    at: dict[str, int] = {}
    degrees: dict[str, float] = {}
    plain = []
    for word in map(str.strip, text.split(",") if text else []):
        name, named, number = word.partition("=")
        match = _DEGREES.fullmatch(word)
        if named and _INDEX.fullmatch(number.strip()):
            at[field.axes.dimension(name.strip())] = int(number)
        elif named:
            raise InputError(f"`at` {word}: a name takes an index; write a place like 45N,100W")
        elif match and match[2]:
            sign = -1 if match[2] in "SWsw" else 1
            degrees["lat" if match[2] in "NSns" else "lon"] = sign * float(match[1])
        elif match:
            plain.append(word)
        else:
            at |= _level(field, word)
    if not all(map(_INDEX.fullmatch, plain)):
        if len(plain) != 2 or degrees:
            raise InputError(
                f"`at` {text} is neither indices, like 30,40, nor a place, like 45N,100W"
            )
        degrees, plain = {"lat": float(plain[0]), "lon": float(plain[1])}, []
    if degrees:
        at |= _find_nearest_point(field, degrees, text)
    at |= dict(zip(_indexed_dims(field, at, len(plain), text), map(int, plain), strict=True))
    sizes = field.variable.sizes
    for dim, index in at.items():
        if index >= sizes[dim]:
            raise InputError(
                f"`at` {text} is outside the grid: {dim} has indices 0 to {sizes[dim] - 1}"
            )
        if field.at.get(dim, index) != index:
            raise InputError(f"`at` {text} is not among the fields that `select` takes along {dim}")
    for axis, size in zip(field.dims, field.grid.shape, strict=True):
        if axis is not None:
            # The remainder takes a repeated wrap column to the one that it repeats.
            at[axis] = at.get(axis, size // 2) % size
    return {dim: at[dim] for dim in sizes if dim in at}


def _spell_point(point: Point) -> str:
    if isinstance(point, Mapping):
        return ",".join(f"{dim}={index}" for dim, index in point.items())
    parts = () if point is None else np.ravel(np.array(point, "O"))
    return ",".join(f"{part:f}" if isinstance(part, float) else str(part) for part in parts)


def _indexed_dims(field: Field, taken: dict[str, int], count: int, text: str) -> list[str]:
    # In the file's order: the horizontal axes, then the rest of the grid's, then the batch.
    free = [dim for dim in field.variable.dims if dim not in taken]
    horizontal = [dim for dim in field.dims[-2:] if dim in free]
    if count > len(free) or 0 < count < len(horizontal):
        raise InputError(f"`at` {text} has {count} indices for {field.variable}")
    chosen = [dim for dim in reversed((*field.batch_dims, *field.dims)) if dim in free][:count]
    return [dim for dim in free if dim in chosen]


def _find_nearest_point(field: Field, degrees: dict[str, float], text: str) -> dict[str, int]:
    place = field.lat_lon()
    if place is None:
        raise field.axes.error("has no latitude and longitude: give `at` as indices")
    if len(degrees) < 2 or abs(degrees["lat"]) > 90:
        raise InputError(f"`at` {text} needs a latitude within 90° and a longitude, like 45N,100W")
    chords = unit_vectors(*place) - unit_vectors(degrees["lat"], degrees["lon"])
    distance = np.nan_to_num(EARTH_RADIUS * np.linalg.norm(chords, axis=-1), nan=np.inf)
    # To the millimetre, so that a tie goes to the first point on any number of ranks.
    distance = np.round(distance, 3)
    best = (np.inf, 0, 0)
    if distance.size:
        y, x = np.unravel_index(np.argmin(distance), distance.shape)
        best = (float(distance[y, x]), int(y) + field.tile[0].start, int(x) + field.tile[1].start)
    gap, row, column = min(field.comm.allgather(best))
    dy, dx = field.plane.spacing((slice(row, row + 1), slice(column, column + 1)))
    if gap > np.hypot(dy.item(), dx.item()):
        raise InputError(
            f"`at` {text} is outside the grid, {gap / 1000:.0f} km from its nearest point"
        )
    return {dim: i for dim, i in zip(field.dims[-2:], (row, column), strict=True) if dim}


def _level(field: Field, word: str) -> dict[str, int]:
    level = parse_length(word, "a level in `at`", ("pressure", "distance", "temperature"))
    dim = str(field.axes.dim("z"))
    for coordinate in filter(None, [field.axes.scale_of(dim), *field.axes.along(dim)]):
        if kind_of(coordinate.text("units")) == level.kind:
            values = field.source.base_values(coordinate)
            gaps = np.abs(values - level.value)
            if np.nanmin(gaps) > np.abs(np.diff(values)).max(initial=1e-6 * level.value):
                raise InputError(f"`at` {word} is outside the levels of {field.variable}")
            return {dim: int(np.nanargmin(gaps))}
    raise field.axes.error(f"has no levels in {level.kind}: give an index, like {dim}=0")
