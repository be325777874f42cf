"""Several quantities from one source: values, a wind, and the heights of the stations."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.special import cosdg, sindg

from hpccov.errors import InputError, warn
from hpccov.io.observations import column_names as names
from hpccov.io.observations.opening import load_observations
from hpccov.io.observations.options import as_text
from hpccov.io.observations.reader import Observations
from hpccov.io.observations.row_filter import Sieve
from hpccov.io.observations.table import Column
from hpccov.parallel.first_rank import ask_first
from hpccov.points.stations import distinct_rows
from hpccov.value_units import find_conversion, states_unit

WIND = "wind"
SPEED_UNIT = "m/s"
_BY_QUANTITY = ("unit", "error", "error_variance")
# As GEMPAK and the archives of airport reports call a speed.
_KNOTS = "sknt"
# Fewer directions may all be small by chance.
_FEWEST_DIRECTIONS = 10


@dataclass(frozen=True)
class Quantities:
    """Some values, and last any wind's two components, whose rows are the same reports."""

    found: list[Observations]
    labels: list[str]
    """What the user calls each value, and then any wind: "wind"."""
    wind: bool = False


def split_setting(given: Any, labels: Sequence[str], keyword: str) -> list[Any]:
    """Return one setting or None for each label, from "z=10,wind=2" or from a list of them all.

    One item serves several values, but not a value and a wind, whose units must differ.
    """
    if given is None:
        return [None] * len(labels)
    text = as_text(given)
    if len(labels) == 1 and not text.lower().startswith(f"{labels[0].lower()}="):
        return [given]
    items, known = [item.strip() for item in text.split(",")], [n.lower() for n in labels]
    named = {key.strip().lower(): value for key, _, value in (i.partition("=") for i in items)}
    if all(named.values()) and len(named) == len(items) and named.keys() <= set(known):
        return [named.get(label) for label in known]
    if "=" not in text and len(items) == len(labels):
        return [item or None for item in items]
    if "=" not in text and len(items) == 1 and WIND not in labels and keyword != "var":
        return [given] * len(labels)
    raise InputError(
        f"`{keyword}` takes one item for each of {', '.join(labels)}, or pairs like "
        f"{labels[-1]}=..., not {text}"
    )


def load_quantities(
    source: Any,
    keywords: dict[str, Any],
    comm: MPI.Intracomm,
    wind: str | None,
    wind_polar: str | None,
    **needs: Any,
) -> Quantities:
    """`load_observations` for each `value` in `keywords`, and for a wind. Collective."""
    given, pair = keywords.get("value"), _split_pair(wind, wind_polar)
    several = isinstance(given, Iterable) and not isinstance(given, str)
    values = [] if given is None else list(map(str, given if several else [given]))
    if not pair and len(values) < 2:
        try:
            one = keywords | {"value": values[0] if values else None}
            found = load_observations(source, one, comm, **needs)
            return Quantities([found], values or [found.short_name])
        except InputError as error:
            # A heading may have a comma of its own.
            if not (values and "," in values[0] and str(error).startswith("`value`")):
                raise
    if isinstance(source, Observations):
        raise InputError("opened observations hold one value: for several, give the file or table")
    values = values if several else [word.strip() for text in values for word in text.split(",")]
    labels = values + [WIND] * bool(pair)
    if len({name.lower() for name in values + pair}) < len(values + pair):
        raise InputError(f"the variables must differ, and are {', '.join(values + pair)}")
    settings = {key: split_setting(keywords.get(key), labels, key) for key in _BY_QUANTITY}

    def load(name: str, number: int, keyword: str) -> Observations:
        own = keywords | {key: items[number] for key, items in settings.items()}
        return _load_named(source, own, name, keyword, comm, needs, len(labels) > 1)

    every = [load(name, number, "value") for number, name in enumerate(values)]
    if wind_polar:
        speed = load(pair[1], -1, "wind_polar")
        every += _on_first(comm, lambda: _resolve_polar(speed, pair[0]))
    elif wind:
        u, v = (load(name, -1, "wind") for name in pair)
        every += _on_first(comm, lambda: _pair_components(u, v))
    if len({found.account["rows"] for found in every}) > 1:
        listed = ", ".join(found.name for found in every)
        raise InputError(f"{listed} must lie along the same dimensions of {every[0].path}")
    return Quantities(every, labels, bool(pair))


def with_heights(found: Observations, name: str, comm: MPI.Intracomm) -> Observations:
    """Return the reports whose station has a height in the column `name`, in metres. Collective."""

    def read() -> list[Observations]:
        column, heights = _read_beside(found, name, "`station_height`")
        if column.name == found.name:
            raise InputError(f"`station_height` and `value` must differ, and both are {name}")
        metres = find_conversion(column.units, "m") if states_unit(column.units) else np.asarray
        if metres is None:
            raise InputError(f"`station_height`: {column.name} is in {column.units}, not a height")
        if np.isnan(heights).all():
            raise InputError(f"`station_height`: no report of {found.name} has a {column.name}")
        placed = replace(found, heights=metres(heights))
        return [placed.keep_rows(~np.isnan(heights), "missing_height")]

    return _on_first(comm, read)[0]


def _on_first(comm: MPI.Intracomm, work: Callable[[], list[Observations]]) -> list[Observations]:
    return ask_first(comm, work, lambda every: [found.without_rows() for found in every])


def _split_pair(wind: str | None, wind_polar: str | None) -> list[str]:
    if wind and wind_polar:
        raise InputError("give `wind` or `wind_polar`, not both")
    if not (text := wind or wind_polar):
        return []
    if len(pair := [word.strip() for word in text.split(",")]) != 2 or not all(pair):
        keyword, form = ("wind", "U,V") if wind else ("wind_polar", "DIRECTION,SPEED")
        raise InputError(f"`{keyword}` takes two names, {form}, not {text}")
    return pair


def _load_named(
    source: Any,
    keywords: dict[str, Any],
    name: str,
    keyword: str,
    comm: MPI.Intracomm,
    needs: dict[str, Any],
    several: bool,
) -> Observations:
    """Read a column, or else a type, as DART and other tables with one column of values have."""
    try:
        own = keywords | {"value": name}
        return load_observations(source, own, comm, needs_own_errors=several, **needs)
    except InputError as error:
        if not str(error).startswith("`value`"):
            raise
        complaint = InputError(str(error).replace("`value`", f"`{keyword}`", 1))
    if keywords.get("type") is not None:
        raise complaint
    try:
        found = load_observations(source, keywords | {"value": None, "type": name}, comm, **needs)
    except InputError:
        raise complaint from None
    return replace(found, name=name) if found.account["format"] in ("text", "columns") else found


def _read_beside(found: Observations, name: str, keyword: str) -> tuple[Column, np.ndarray]:
    """Return another column, and its numbers at the rows that were found."""
    assert found.table is not None
    column, sieve = found.table.named(name, keyword), Sieve(found.table, found.request)
    sieve.rows = found.rows
    return column, sieve.numbers(column)


def _resolve_polar(speed: Observations, name: str) -> list[Observations]:
    """Return the components. A direction is where the wind comes from, clockwise from north."""
    column, angles = _read_beside(speed, name, "`wind_polar`")
    degrees = find_conversion(column.units, "deg") if states_unit(column.units) else np.asarray
    if degrees is None or names.is_called(names.DIRECTION, speed.short_name, speed.standard_name):
        raise InputError(
            f"`wind_polar` takes the direction and then the speed, not {column.name} and "
            f"{speed.name}"
        )
    # One or two negative numbers may be codes.
    if len(np.unique(speed.values[speed.values < 0])) > 2:
        raise InputError(
            f"{speed.name} is often negative, so it is no speed: components take `wind`"
        )
    if not states_unit(speed.units) and names.key(speed.short_name) == _KNOTS:
        speed = replace(speed, units="kt")
    if not states_unit(column.units):
        _warn_of_small_angles(column.name, angles[(speed.values > 0) & ~np.isnan(angles)])
    # A calm has no direction, or a code in its place.
    angles = np.where(speed.values == 0, 0, degrees(angles))
    # Among directions that run to 360, a negative one is a code too.
    least = -0.001 if np.any((angles > 180.001) & (angles <= 360.001)) else -180.001
    good = (angles >= least) & (angles <= 360.001) & (speed.values >= 0)
    if not good.any():
        raise InputError(f"no row of {speed.path} has both a {column.name} and a {speed.name}")
    speed, angles = speed.keep_rows(good, "bad_direction"), angles[good]
    towards = "to_direction" in f"{column.name} {column.standard_name}".lower()
    length = speed.values * (1 if towards else -1)
    return [
        replace(speed, name=own, standard_name="", values=length * part(angles) + 0.0)
        for own, part in (("u", sindg), ("v", cosdg))
    ]


def _warn_of_small_angles(name: str, angles: np.ndarray) -> None:
    if len(angles) >= _FEWEST_DIRECTIONS and (most := np.quantile(abs(angles), 0.9)) <= 36:
        likely = "radians" if most <= 2 * np.pi else "tens of degrees"
        warn(
            f"{name} is taken to be in degrees, so nearly every wind is from the north. If it is "
            f"in {likely}, the analysis is wrong"
        )


def _pair_components(u: Observations, v: Observations) -> list[Observations]:
    """Keep the reports that have both: in one row, or else in rows at the same place."""
    for own in (u, v):
        called = names.is_called(names.DIRECTION, own.short_name, own.standard_name)
        if called and not states_unit(own.units) and own.values.min() >= 0:
            raise InputError(f"`wind` takes components, and {own.name} needs `wind_polar`")
    keys = [u.rows, v.rows]
    if u.request.type != v.request.type:
        places = [
            np.c_[
                own.positions, np.nan_to_num(0 * own.rows if own.vertical is None else own.vertical)
            ]
            for own in (u, v)
        ]
        numbers = np.split(distinct_rows(np.vstack(places))[1], [len(u.rows)])
        keys = [own * (len(u.rows) + len(v.rows)) + _count_earlier(own) for own in numbers]
    _, *chosen = np.intersect1d(keys[0], keys[1], return_indices=True)
    if not chosen[0].size:
        raise InputError(f"no report of {u.path} has both {u.name} and {v.name}")
    order = np.argsort(chosen[0])
    return [
        own.keep_rows(rows[order], "missing_component")
        for own, rows in zip((u, v), chosen, strict=True)
    ]


def _count_earlier(numbers: np.ndarray) -> np.ndarray:
    order = np.argsort(numbers, kind="stable")
    counts = np.empty_like(numbers)
    counts[order] = np.arange(len(numbers)) - np.searchsorted(numbers[order], numbers[order])
    return counts
