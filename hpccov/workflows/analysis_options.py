"""The keywords of the functions that take observations, in groups, with their defaults.

A field's type says how it is read: text may be given as a path or a sequence, and a number as
text. Lengths, and what is passed on to a model, stay as they were given.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from hpccov.analysis.variational.gross_errors import THRESHOLD
from hpccov.analysis.variational.minimize import ITERATIONS, TOLERANCE
from hpccov.errors import InputError, one_of, whole_number
from hpccov.io.fields.axes import GridKeywords
from hpccov.io.observations.options import KEYWORDS, as_text, refuse_unknown
from hpccov.models.schema import METHODS as FILTERS

LAID_GRID = ("resolution", "extent", "vertical_resolution")
FILE_GRID = ("var", "select", "grid_level_unit", *GridKeywords.__annotations__)
ANY_GRID = (*LAID_GRID, "like", *FILE_GRID)
_ALIASES = {"plot": "picture", "max_iterations": "iterations"}


@dataclass(frozen=True)
class Options:
    """What the groups share: being read from keywords, and refusing some of them."""

    @classmethod
    def take(cls, keywords: Mapping[str, Any], foreign: Iterable[str], whose: str) -> Self:
        """Read the group's own `keywords`, leave the reader's, and refuse all others."""
        types, given = {field.name: field.type for field in fields(cls)}, {}
        refuse_unknown(keywords, [*types, *foreign, *KEYWORDS, *_ALIASES])
        for keyword, value in keywords.items():
            name = _ALIASES.get(keyword, keyword)
            if value is None or (isinstance(value, str) and not value):
                continue
            if name in foreign or name not in (*types, *KEYWORDS):
                raise InputError(f"{whose} takes no `{keyword}`")
            if name in given:
                raise InputError(f"`{name}` is given twice, under two names")
            if name in types:
                given[name] = _read(f"`{keyword}`", value, types[name])
        return cls(**given)

    def given(self, names: Iterable[str]) -> dict[str, Any]:
        """Return those of `names` that have a value."""
        return {name: value for name in names if (value := getattr(self, name, None)) is not None}

    def refuse(self, names: Iterable[str], reason: str) -> None:
        """Stop if any of `names` has a value, which would have no effect."""
        for name in self.given(names):
            raise InputError(f"`{name}` {reason}")


def _read(name: str, value: Any, kind: Any) -> Any:
    if isinstance(value, bool | np.bool_) != (kind is bool):
        raise InputError(f"{name} {'must' if kind is bool else 'cannot'} be True or False")
    if kind == str | None:
        return os.fspath(value) if isinstance(value, os.PathLike) else as_text(value)
    try:
        if kind in (int, int | None):
            return whole_number(name, int(value) if isinstance(value, str) else value, 0)
        return float(value) if kind in (float, float | None) else value
    except (TypeError, ValueError):
        wanted = "a count" if kind in (int, int | None) else "a number"
        raise InputError(f"{name} takes {wanted}, not {value!r}") from None


def _read_inflation(given: Any) -> float | None:
    if given is None:
        return 1.0
    return None if given == "fit" else read_positive("`inflate`", given)


def read_positive(name: str, value: Any) -> float:
    """Return a keyword's positive number, which may be given as text."""
    if not 0 < (number := _read(name, value, float)) < np.inf:
        raise InputError(f"{name} must be positive and finite, not {number}")
    return number


@dataclass(frozen=True)
class GridOptions(Options):
    """The output grid: laid over the data, or like a file's."""

    resolution: Any = None
    extent: str | None = None
    like: str | None = None
    var: str | None = None
    axes: Any = None
    coords: Any = None
    spacing: Any = None
    periodic: str | None = None
    levels: str | None = None
    grid_file: str | None = None
    select: Any = None
    grid_level_unit: str | None = None
    compress: bool = False


@dataclass(frozen=True)
class AnalysisOptions(GridOptions):
    """What every method takes."""

    length: Any = None
    vertical_length: Any = None
    vertical_resolution: Any = None
    cross_validate: int | None = None


@dataclass(frozen=True)
class WeightedOptions(AnalysisOptions):
    """Barnes, Cressman and the response filter, which have the remaining defaults."""

    passes: int = 1
    gamma: float = 1.0
    radius: Any = None
    min_neighbors: int | None = None
    error_maps: Any = None
    wave_direction: float | None = None
    response: Any = None
    neighbors: int | None = None
    ridge: float | None = None
    max_gain: float | None = None
    frequency_set: str | None = None
    iterations: int | None = None
    mean_profile: bool = False

    def __post_init__(self) -> None:
        if self.gamma != 1 and self.passes == 1:
            raise InputError("`gamma` narrows the passes after the first: give `passes` 2 or more")
        if self.mean_profile and self.vertical_length is None:
            raise InputError("`mean_profile` needs levels: give `vertical_length`")
        if self.error_maps is None or not np.isfinite(self.wave_direction or 0):
            self.refuse(["wave_direction"], "is a bearing in degrees, and goes with `error_maps`")


@dataclass(frozen=True)
class VariationalOptions(AnalysisOptions):
    """The variational analysis."""

    wind: str | None = None
    wind_polar: str | None = None
    balance: str | None = None
    station_height: str | None = None
    terrain: str | None = None
    mask: str | None = None
    background: str | None = None
    background_unit: str | None = None
    wind_frame: str | None = None
    background_wind_frame: str | None = None
    model: str | None = None
    std: Any = None
    filter: str | None = None
    order: int | None = None
    inflate: Any = None
    ensemble: Any = None
    localization: Any = None
    vertical_localization: Any = None
    ensemble_weight: float | None = None
    member_axis: str | None = None
    gross_error: Any = None
    iterations: int = ITERATIONS
    convergence: float = TOLERANCE
    departures: str | None = None
    picture: str | None = None
    analysis_error: bool = False
    save_model: str | None = None

    def __post_init__(self) -> None:
        whole_number("`iterations`", self.iterations, 1)
        if not 0 < self.convergence < 1:
            raise InputError(f"`convergence` must be between 0 and 1, not {self.convergence}")
        if not self.threshold >= 1:
            raise InputError(f"`gross_error` must be 1 or more, or 'none', not {self.gross_error}")
        _read_inflation(self.inflate)
        if self.filter is not None:
            one_of("`filter`", self.filter, FILTERS)
        if self.order is not None:
            whole_number("`order`", self.order, 1, 6)
        windy = self.wind or self.wind_polar
        if self.balance is not None:
            one_of("`balance`", self.balance, ("geostrophic",))
            if not windy:
                raise InputError("`balance` goes with `wind` or `wind_polar`")
            self.refuse(["model"], "has its own balance: give it or `balance`, not both")
            self.refuse(["station_height"], "is for the ground, and cannot go with `balance`")
        if not self.station_height:
            self.refuse(["terrain"], "goes with `station_height`")
        frames = ["wind_frame", "background_wind_frame"]
        for name, frame in self.given(frames).items():
            one_of(f"`{name}`", frame, ("earth", "grid"))
        if not self.background:
            self.refuse(["background_unit"], "goes with `background`")
        if not (self.background or self.ensemble):
            self.refuse(frames[bool(windy) :], "goes with `background`")
        if self.background and self.like:
            raise InputError("give `background` or `like`, not both: the background has the grid")

    @property
    def inflation(self) -> float | None:
        """The factor on B, or None if it is to be fitted."""
        return _read_inflation(self.inflate)

    @property
    def filters(self) -> dict[str, Any]:
        """The choice of filter, by the keywords of a covariance."""
        named = {"method": self.filter, "order": self.order}
        return {key: value for key, value in named.items() if value is not None}

    @property
    def threshold(self) -> float:
        """The gross-error check's limit, in standard deviations."""
        limit = THRESHOLD if self.gross_error is None else self.gross_error
        return np.inf if limit == "none" else _read("`gross_error`", limit, float)
