"""The variables of an analysis, their reports, and H for all of them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from hpccov.analysis.level_profile import scale_levels
from hpccov.analysis.variational.interpolation import Interpolation
from hpccov.analysis.variational.site_means import compass_at
from hpccov.grid.grid import Grid
from hpccov.mesh.mesh import Mesh
from hpccov.operator import Operator
from hpccov.parallel.memory import batch_size
from hpccov.parallel.row_exchange import RowExchange
from hpccov.points.space import PointSpace
from hpccov.units import kind_of

Fields = Mapping[str, np.ndarray]
# A covariance's work takes several times the memory of the field that it is applied to.
_BYTES_A_VALUE = 32


@dataclass(frozen=True)
class Variables:
    """The `names` that B has for what is observed: some values, and last any wind's components.

    A lone value's name is "". The wind blows east and north, or on a plane along x and y.
    """

    names: tuple[str, ...] = ("",)
    wind: bool = False
    balanced: int | None = None
    """The number of the value that is in geostrophic balance with the wind."""
    per_metre: float = 1.0
    """How many of that value's units a metre of height makes."""

    @property
    def values(self) -> range:
        return range(len(self.names) - 2 * self.wind)

    @property
    def components(self) -> tuple[int, ...]:
        return tuple(range(len(self.values), len(self.names)))

    @property
    def groups(self) -> list[tuple[int, ...]]:
        """The numbers of the variables that are correlated, and so are fitted together."""
        groups = [(n, *self.components * (n == self.balanced)) for n in self.values]
        return groups + [self.components] * (self.wind and self.balanced is None)


@dataclass(frozen=True)
class Reports:
    """The observations of all variables, end to end. Only the first rank's arrays have rows."""

    points: np.ndarray
    """They end in latitude and longitude on a sphere, and start with any level."""
    values: np.ndarray
    errors: np.ndarray
    """NaN where they are to be fitted."""
    kinds: np.ndarray
    """The number of each one's variable."""
    partners: np.ndarray
    """A number that only the two components of one wind share."""
    heights: np.ndarray | None = None
    """The stations' heights, in metres."""


@dataclass(frozen=True)
class Region:
    """The grid of an analysis. Arrays are by local block, and lists of them by variable."""

    grid: Grid
    coordinates: list[np.ndarray]
    sphere: bool
    level_units: str | None
    present: list[np.ndarray]
    backgrounds: list[np.ndarray] | None = None
    terrain: np.ndarray | None = None
    """The height of the ground, in metres."""
    surface: bool = False
    """As in `Interpolation`."""

    @property
    def in_pressure(self) -> bool:
        return kind_of(self.level_units) == "pressure"

    @cached_property
    def compass(self) -> np.ndarray:
        """`(2, axes, ...)`: east and north in space, at each column."""
        north, east = (np.nan_to_num(c)[(0,) * (c.ndim - 2)] for c in self.coordinates[-2:])
        return np.moveaxis(compass_at(north, east, self.sphere), -1, 1)

    def interpolate_to(self, points: np.ndarray, mask: np.ndarray) -> Interpolation:
        """Return H for one variable, which is linear in log p between pressures. Collective."""
        points, coordinates = points.copy(), list(self.coordinates)
        points[:, 0] = scale_levels(points[:, 0], self.in_pressure)
        coordinates[0] = scale_levels(coordinates[0], self.in_pressure)
        return Interpolation(
            self.grid, points, coordinates, sphere=self.sphere, mask=mask, surface=self.surface
        )


class Observer:
    """Interpolates each variable to its reports, of which each rank takes a share. Collective.

    A wind is interpolated as a vector in space, since east and north turn quickly near a pole.
    """

    def __init__(self, region: Region, variables: Variables, reports: Reports) -> None:
        self.region, self.variables, self.comm = region, variables, region.grid.comm
        shares = RowExchange.from_first(self.comm, len(reports.values))
        self.share, self.collect = shares.send, shares.send_back
        points, kinds = self.share(reports.points), self.share(reports.kinds)
        self.space = PointSpace(self.comm, (len(points),))
        quantities = [(n,) for n in variables.values] + [variables.components] * variables.wind
        self._parts, self.inside = [], np.zeros(len(points), bool)
        for numbers in quantities:
            rows = np.flatnonzero(np.isin(kinds, numbers))
            observe = region.interpolate_to(points[rows], region.present[numbers[0]])
            self._parts.append(([variables.names[n] for n in numbers], rows, observe))
            self.inside[rows] = observe.inside
        if variables.wind:
            east, north = compass_at(points[rows, -2], points[rows, -1], region.sphere)
            self._directions = np.where(kinds[rows] == numbers[0], east.T, north.T)

    def _compass(self) -> np.ndarray:
        compass, ndim = self.region.compass, self.region.grid.ndim
        return np.expand_dims(compass, tuple(range(2, ndim + 4 - compass.ndim)))

    def observe(self, fields: Fields, vector: bool = True) -> np.ndarray:
        """Return this rank's share. Unless `vector`, a wind's first field serves as a scalar."""
        first, ndim = fields[self.variables.names[0]], self.region.grid.ndim
        values = np.zeros(first.shape[:-ndim] + self.space.local_shape, first.dtype)
        for names, rows, observe in self._parts:
            if len(names) == 1 or not vector:
                values[..., rows] = observe._forward(fields[names[0]])
                continue
            u, v = (np.expand_dims(fields[name], -ndim - 1) for name in names)
            east, north = self._compass()
            values[..., rows] = np.sum(
                observe._forward(u * east + v * north) * self._directions, -2
            )
        return values

    def spread(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The transpose of `observe`."""
        fields, axis = {}, -self.region.grid.ndim - 1
        for names, rows, observe in self._parts:
            if len(names) == 1:
                fields[names[0]] = observe._transpose(values[..., rows])
                continue
            vectors = observe._transpose(values[..., None, rows] * self._directions)
            for name, direction in zip(names, self._compass(), strict=True):
                fields[name] = np.sum(vectors * direction, axis)
        return fields

    def at_reports(self, field: np.ndarray) -> np.ndarray:
        """Return on the first rank one scalar field at the reports of all variables."""
        whole = np.broadcast_to(field, self.region.grid.local_shape).astype(np.float64)
        return self.collect(self.observe(dict.fromkeys(self.variables.names, whole), vector=False))


def unpack(covariance: Any, x: np.ndarray) -> Fields:
    """Return views of the variables in an array that a covariance takes."""
    fields = covariance.unpack(x) if hasattr(covariance, "unpack") else {"": x}
    # An analysis takes a mesh as one row.
    on_mesh = isinstance(covariance.domain, Mesh)
    return {name: own[..., None, :] for name, own in fields.items()} if on_mesh else fields


class StateObserver(Operator):
    """H on the arrays that a `covariance` takes, which may have variables that nobody observes."""

    def __init__(self, observer: Observer, covariance: Any) -> None:
        self.observer, self.covariance, self.inside = observer, covariance, observer.inside
        self.domain, self.codomain = covariance.domain, observer.space
        self.batch = batch_size(_BYTES_A_VALUE * prod(covariance.domain.shape), observer.comm)
        """How many fields go through B together."""

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self.observer.observe(unpack(self.covariance, x))

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        fields = self.observer.spread(y)
        if "" in fields:
            return fields[""]
        x = np.zeros(y.shape[:-1] + self.domain.local_shape, y.dtype)
        for name, view in unpack(self.covariance, x).items():
            view[...] = fields.get(name, 0)
        return x

    def increments(self, weights: np.ndarray, used: np.ndarray) -> Iterator[np.ndarray]:
        """Yield B Hᵀ w in batches, for the first rank's columns w at its `used` reports."""
        count = self.observer.comm.bcast(weights.shape[1])
        for start in range(0, count, self.batch):
            columns = np.zeros((len(used), min(self.batch, count - start)))
            if len(used):
                columns[used] = weights[:, start : start + self.batch]
            yield self.covariance._forward(self._transpose(self.observer.share(columns).T))

    def at_used(self, x: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Return on the first rank a column of H x for each field of a batch."""
        values = np.ascontiguousarray(self._forward(x).T, np.float64)
        return self.observer.collect(values)[used]

    def project(self, weights: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Return H B Hᵀ w likewise."""
        return np.hstack([self.at_used(x, used) for x in self.increments(weights, used)])
