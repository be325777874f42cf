"""Sums over the members of ensembles, which pass through a batch at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, Protocol

import numpy as np

from hpccov.compiling.jit import compile_loop
from hpccov.errors import InputError, PointError, real_array, require
from hpccov.grid.grid import Grid
from hpccov.grid.halo import Halo
from hpccov.grid.point_values import values_at
from hpccov.parallel.memory import batch_size

_MOST_IN_BATCH = 32

Lag = tuple[int, ...]


class Members(Protocol):
    """An array `(members, *local_shape)`, or anything that gives slices of one."""

    def __len__(self) -> int: ...

    def __getitem__(self, cut: slice, /) -> Any: ...


@dataclass(frozen=True)
class Moments:
    """Each array's first axis is the whole sample, its first half and its second half."""

    variance: np.ndarray
    freedom: np.ndarray
    """Of the whole sample alone: at each point, its values less the means taken from them."""
    correlations: dict[Lag, np.ndarray]
    """Between each point and the one a lag further on; NaN where it is unknown."""


def batches(grid: Grid, members: Members, start: int, stop: int) -> Iterator[np.ndarray]:
    """Yield a range of members in a few checked float64 arrays. Collective."""
    # Each member is held twice: as it is read, and as a deviation.
    size = min(batch_size(2 * 8 * prod(grid.shape), grid.comm), _MOST_IN_BATCH)
    for first in range(start, stop, size):
        last = min(first + size, stop)
        given = members[first:last]
        with grid.checking():
            batch = real_array("members", given).astype(np.float64, copy=False)
            if batch.shape[1:] != grid.local_shape:
                raise InputError(
                    f"a member has shape {batch.shape[1:]}; on rank {grid.comm.rank} it must have "
                    f"the grid's local_shape {grid.local_shape}"
                )
            try:
                require(~np.isinf(batch), "is infinite")
            except PointError as error:
                member, *index = error.index
                raise PointError(f"member {first + member} is infinite", index) from None
        yield batch


def mean_of(parts: Iterator[np.ndarray], shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of the members present at each point, and their number."""
    origin, total, count = np.full(shape, np.nan), np.zeros(shape), np.zeros(shape)
    for batch in parts:
        # Sums about a value of the sample are exactly 0 where all members agree.
        origin = np.where(np.isnan(origin), np.fmax.reduce(batch), origin)
        total += np.nansum(batch - origin, axis=0)
        count += np.count_nonzero(~np.isnan(batch), axis=0)
    return origin + total / np.maximum(count, 1), count


class NeighbourShifts:
    """Shifts of fields by at most one point on each axis, with NaN past a closed edge."""

    def __init__(self, grid: Grid) -> None:
        self._halo, self._shape = Halo(grid, (1,) * grid.ndim), grid.local_shape
        self._beyond = self._halo._forward(np.ones(self._shape)) == 0
        self._numbers = np.arange(self._beyond.size).reshape(self._beyond.shape)

    def padded(self, fields: np.ndarray) -> np.ndarray:
        """Return `(n, *local_shape)` fields with their halos, each as a flat row. Collective."""
        padded = self._halo._forward(np.ascontiguousarray(fields))
        padded[:, self._beyond] = np.nan
        return padded.reshape(len(fields), self._beyond.size)

    def at(self, lag: Sequence[int]) -> np.ndarray:
        """Return the place in such a row of the point a `lag` from each of the block's."""
        cuts = (slice(1 + step, 1 + step + n) for step, n in zip(lag, self._shape, strict=True))
        return self._numbers[tuple(cuts)].flatten()


def local_moments(
    grid: Grid, ensembles: Sequence[Members], lags: Sequence[Lag], report: Any
) -> Moments:
    """Pool ensembles, each about its own mean. Reads each member twice. Collective."""
    shape, neighbours = grid.local_shape, NeighbourShifts(grid)
    sums, here = np.zeros((len(lags), 2, prod(shape), 6)), neighbours.at((0,) * grid.ndim)
    squares, counts, freedom = np.zeros((2, *shape)), np.zeros((2, *shape)), np.zeros(shape)
    done, total = 0, sum(map(len, ensembles))
    for members in ensembles:
        size = len(members)
        mean, count = mean_of(batches(grid, members, 0, size), shape)
        freedom += np.maximum(count - 1, 0)
        # Not odd and even: members come in opposite pairs, and successive times are alike.
        for half, ends in enumerate([(0, size // 2), (size // 2, size)]):
            for batch in batches(grid, members, *ends):
                anomalies = batch - mean
                squares[half] += np.nansum(anomalies**2, axis=0)
                counts[half] += np.count_nonzero(~np.isnan(batch), axis=0)
                padded = neighbours.padded(anomalies)
                for lag, own in zip(lags, sums, strict=True):
                    _add_pairs(padded, here, neighbours.at(lag), own[half])
                report("members", done := done + len(batch), total)
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = np.concatenate([[squares.sum(axis=0) / freedom], squares / counts])
    correlations = {}
    for lag, halves in zip(lags, sums, strict=True):
        whole = halves.sum(axis=0)
        found = [_correlation(_centre_sums(part, whole)) for part in (whole, *halves)]
        correlations[lag] = np.reshape(found, (3, *shape))
    return Moments(variance, freedom, correlations)


def pair_correlations(
    grid: Grid, ensembles: Sequence[Members], first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sample correlation of pairs of points, and its degrees of freedom. Collective."""
    points, numbers = np.concatenate([first, second]), np.arange(len(first))
    pooled = np.zeros((4, len(first)))
    for members in ensembles:
        sums, origin = np.zeros((len(first), 6)), np.full(len(points), np.nan)
        for batch in batches(grid, members, 0, len(members)):
            values = values_at(grid, batch, points)
            origin = np.where(np.isnan(origin), np.fmax.reduce(values), origin)
            _add_pairs(values - origin, numbers, numbers + len(first), sums)
        pooled += _centre_sums(sums, sums)
        pooled[0] -= sums[:, 0] > 0
    return _correlation(pooled), pooled[0]


def _centre_sums(sums: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return the count and the sums of a², b² and ab, about the means in `whole`."""
    count, a, b, aa, bb, ab = sums.T
    mean_a, mean_b = whole.T[1:3] / np.maximum(whole[:, 0], 1)
    return np.array(
        [
            count,
            aa - mean_a * (2 * a - count * mean_a),
            bb - mean_b * (2 * b - count * mean_b),
            ab - mean_a * b - mean_b * a + count * mean_a * mean_b,
        ]
    )


def _correlation(centred: np.ndarray) -> np.ndarray:
    count, aa, bb, ab = centred
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((count > 1) & (aa > 0) & (bb > 0), ab / np.sqrt(aa) / np.sqrt(bb), np.nan)


@compile_loop(counts_references=False)
def _add_pairs(rows: np.ndarray, first: np.ndarray, second: np.ndarray, sums: np.ndarray) -> None:
    """Add to the sums of 1, a, b, a², b² and ab over the members that have both a and b."""
    for start in range(0, len(first), 512):
        for row in range(len(rows)):
            for n in range(start, min(start + 512, len(first))):
                a, b = rows[row, first[n]], rows[row, second[n]]
                if not np.isnan(a + b):
                    sums[n, 0] += 1
                    sums[n, 1] += a
                    sums[n, 2] += b
                    sums[n, 3] += a * a
                    sums[n, 4] += b * b
                    sums[n, 5] += a * b
