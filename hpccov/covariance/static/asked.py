"""The correlation that was asked for, by formula, with which a covariance can be compared."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from hpccov.covariance.static.sampled.kernels import share_pole_tensors
from hpccov.grid.coefficients import Compact, allreduce_any, allreduce_max
from hpccov.grid.grid import Grid
from hpccov.grid.levels import thickness_of
from hpccov.grid.partition import index_of
from hpccov.grid.point_values import value_at
from hpccov.grid.positions import Positions, carry_axes
from hpccov.shapes.gaussian import Component, dimensions, rescale_axis, similarities_of

Point = tuple[int, ...]

# Beyond this many squared lengths a Gaussian is under 1e-5.
_FAR = 23


@dataclass(frozen=True)
class AskedGaussian:
    """A `Component`, whose tensor is `factor` times an `aspect` that others may share."""

    weight: Compact
    aspect: Compact
    factor: float
    helmholtz: Compact | None
    similar: list[Compact]
    coordinates: list[tuple[int, Compact]]


def record_components(grid: Grid, parts: Sequence[Component]) -> list[AskedGaussian]:
    """Return the Gaussians in as little memory as they need. Collective."""
    asked: list[AskedGaussian] = []
    places = {own: Compact.of(grid, own.places) for own in similarities_of(parts)}
    for part in parts:
        aspect, factor = Compact.of(grid, part.aspect, trailing=2), 1.0
        if asked and any(aspect.varies) and (ratio := _find_ratio(aspect, asked[-1].aspect)):
            aspect, factor = asked[-1].aspect, ratio
        lobes = None if part.helmholtz is None else Compact.of(grid, part.helmholtz)
        axes = [(axis, Compact.of(grid, own)) for axis, own in part.coordinates]
        similar = [places[own] for own in part.similar]
        asked.append(
            AskedGaussian(Compact.of(grid, part.weight), aspect, factor, lobes, similar, axes)
        )
    return asked


def _find_ratio(one: Compact, other: Compact) -> float | None:
    """Return the number that `one` is of `other` everywhere, if there is one."""
    sizes = [field.extremes()[1] for field in (one, other)]
    if one.varies != other.varies or not 0 < sizes[0] * sizes[1] < np.inf:
        return None
    alike = np.allclose(one.values, sizes[0] / sizes[1] * other.values, rtol=1e-9, atol=0)
    return None if allreduce_any(one.grid, [not alike])[0] else sizes[0] / sizes[1]


def asked_correlation(
    grid: Grid,
    asked: Sequence[AskedGaussian],
    point: Point,
    positions: Positions | None = None,
    levels: tuple[slice, ...] = (),
) -> np.ndarray:
    """Return this rank's block of the correlation with one point, or some `levels`. Collective.

    With `positions`, horizontal distances are those between them.

    Where tensors differ it is Paciorek and Schervish's Gaussian: that of the two points' mean
    tensor, times |A|^¼ |B|^¼ / |(A + B)/2|^½.
    """

    def on_levels(field: np.ndarray, *own: int) -> np.ndarray:
        return np.broadcast_to(field, grid.local_shape + own)[levels]

    total = np.zeros(on_levels(np.zeros(())).shape)
    usual = _measure_offsets(grid, point, grid.ndim - 2 * bool(positions))
    steps = np.array([value_at(grid, step, point) for step in grid.spacing])
    for part in asked:
        offsets, aspect = list(usual), part.factor * part.aspect.values
        if positions:
            offsets[grid.ndim - 2 :], aspect = _look_from(grid, positions, point, aspect)
        for axis, own in part.coordinates:
            # The tensor is in the grid's unit, and the distance in another.
            scale = thickness_of(own.values, axis) / grid.spacing[axis]
            at_point = value_at(grid, scale, point)
            aspect = rescale_axis(aspect, axis, scale / at_point)
            offsets[axis] = (own.values - value_at(grid, own.values, point)) / at_point
        for axis, step in enumerate(steps[:-2]):
            # With no length along them, correlation keeps to the levels, whatever their heights.
            if not value_at(grid, aspect[..., axis, axis], point):
                offsets[axis] = (np.ogrid[grid.local_slices][axis] - point[axis]) * step
        axes = range(grid.ndim)
        centre = np.array([[value_at(grid, aspect[..., a, b], point) for b in axes] for a in axes])
        near, gaussian, squared = _gaussian_between(
            on_levels(aspect, *centre.shape), centre, list(map(on_levels, offsets)), steps
        )

        def at_near(field: np.ndarray, near: np.ndarray = near) -> np.ndarray:
            return on_levels(field)[near]

        weight = part.weight.values
        gaussian *= np.sqrt(at_near(weight) * value_at(grid, weight, point))
        if part.helmholtz is not None:
            lobes = np.sqrt(
                at_near(part.helmholtz.values) * value_at(grid, part.helmholtz.values, point)
            )
            gaussian *= 1 - lobes * squared / (1 + lobes * at_near(dimensions(aspect)))
        for places in part.similar:
            gaussian *= np.exp(
                -((at_near(places.values) - value_at(grid, places.values, point)) ** 2) / 2
            )
        total[near] += gaussian
    return total


def _gaussian_between(
    aspect: np.ndarray, own: np.ndarray, offsets: list[np.ndarray], steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points near enough to matter, and there the Gaussian and its squared radius."""
    near = np.ones(aspect.shape[:-2], bool)
    for axis, offset in enumerate(offsets):
        near &= offset**2 <= _FAR * (aspect[..., axis, axis] + own[axis, axis]) / 2
    others, own = (_regularize(tensor / np.outer(steps, steps)) for tensor in (aspect[near], own))
    apart = np.stack([offset[near] for offset in offsets], axis=-1) / steps
    mean = (others + own) / 2
    squared = np.sum(apart * np.linalg.solve(mean, apart[..., None])[..., 0], axis=-1)
    sizes = [np.linalg.slogdet(tensor)[1] for tensor in (others, own, mean)]
    return near, np.exp((sizes[0] + sizes[1]) / 4 - sizes[2] / 2 - squared / 2), squared


def _regularize(cells: np.ndarray) -> np.ndarray:
    """Return tensors that can be inverted, for those with lengths of 0 or infinity."""
    own = np.arange(cells.shape[-1])
    cells[..., own, own] = np.clip(cells[..., own, own] * (1 + 1e-8), 1e-8, 1e16)
    return cells


def _look_from(
    grid: Grid, positions: Positions, point: Point, aspect: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the offsets along great circles, and the tensors, on the axes that `point` has."""
    plane, d = grid.local_shape[-2:], grid.ndim
    frames = np.nan_to_num(np.broadcast_to(positions.frames(), (*plane, 3, 3)))
    own = np.array([[value_at(grid, frames[..., a, i], point) for i in range(3)] for a in range(3)])
    offsets = (frames[..., 0, :] - own[0]) @ own[1:].T
    if positions.radius:
        sine = np.linalg.norm(offsets, axis=-1, keepdims=True)
        arc = np.arctan2(sine, frames[..., 0, :] @ own[:1].T)
        offsets = (
            positions.radius * arc * np.where(sine > 1e-12, offsets / (sine + 1e-300), 0.5**0.5)
        )
        whole = np.broadcast_to(np.minimum(aspect, 1e100), (*aspect.shape[: d - 2], *plane, d, d))
        flat = whole.reshape(*whole.shape[: d - 2], prod(plane), d, d)
        whole = share_pole_tensors(grid, frames.reshape(-1, 3, 3), flat).reshape(whole.shape)
        turn = np.tile(np.eye(d), (*plane, 1, 1))
        turn[..., -2:, -2:] = np.swapaxes(carry_axes(frames, own[0]) @ own[1:].T, -1, -2)
        aspect = turn @ whole @ np.swapaxes(turn, -1, -2)
    return list(np.moveaxis(offsets, -1, 0)), aspect


def _measure_offsets(grid: Grid, point: Point, axes: int) -> list[np.ndarray]:
    """Return the distance from `point` along the first `axes`, the shorter way round any."""
    offsets = []
    for axis, cut in enumerate(grid.local_slices[:axes]):
        if axis < grid.ndim - 2 and not grid.periodic[axis]:
            places = grid.coordinate(axis)
            offsets.append(places - value_at(grid, places, point))
            continue
        line = _take_line(grid, grid.spacing[axis], axis, point)
        places = np.cumsum(line) - line / 2
        places -= places[point[axis]]
        if grid.periodic[axis]:
            places -= line.sum() * np.round(places / line.sum())
        shape = (-1,) + (1,) * (grid.ndim - 1 - axis)
        # Between two parallels of the sphere, this mean of their cells' widths gives the chord.
        widening = np.sqrt(grid.spacing[axis] / line[cut].reshape(shape))
        offsets.append(places[cut].reshape(shape) * widening)
    return offsets


def _take_line(grid: Grid, field: np.ndarray, axis: int, point: Point) -> np.ndarray:
    """Return on every rank a positive field along a whole axis, through `point`."""
    line, index = np.zeros(grid.shape[axis]), []
    for other, (at, cut) in enumerate(zip(point, grid.local_slices, strict=True)):
        own = slice(max(at - cut.start, 0), max(at - cut.start + 1, 0))
        index.append(slice(None) if other == axis else own)
    if (values := np.broadcast_to(field, grid.local_shape)[tuple(index)]).size:
        line[grid.local_slices[axis]] = values.ravel()
    return allreduce_max(grid, line)


def find_peaks(field: Compact, wet: np.ndarray, parts: int) -> Iterator[tuple[float, Point]]:
    """Yield a field's top value and its place in each of `parts` by `parts` regions. Collective."""
    grid = field.grid
    values = np.where(wet, np.broadcast_to(field.values, grid.local_shape), -1).round(5)
    regions = [
        np.arange(cut.start, cut.stop) * parts // size
        for size, cut in zip(grid.shape[-2:], grid.local_slices[-2:], strict=True)
    ]
    corner = [cut.start for cut in grid.local_slices]
    for region in product(range(parts), repeat=len(regions)):
        ends = [np.searchsorted(own, (n, n + 1)) for own, n in zip(regions, region, strict=True)]
        some, best = values[index_of(tuple(map(tuple, ends)))], (1.0, ())
        if some.size:
            local = np.add(np.unravel_index(some.argmax(), some.shape), corner)
            local[-len(ends) :] += [start for start, _ in ends]
            best = (-float(some.max()), tuple(local.tolist()))
        # A tie goes to the first point, on any number of ranks.
        least, place = min(grid.comm.allgather(best))
        if least < 0:
            yield -least, place
