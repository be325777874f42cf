"""Regressions of each variable's column on the columns of the variables before it.

Products of the members' deviations are summed in bands of rows, which are latitudes on most grids.
Each half of the members is predicted from the other half, and the best prediction chooses how many
bands are averaged and how far the coefficients are damped.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby, product
from math import prod

import numpy as np
from mpi4py import MPI

from hpccov.covariance.calibration.sample_moments import Members, batches, mean_of
from hpccov.grid.coefficients import allreduce_any
from hpccov.grid.grid import Grid

_MOST_BANDS, _MOST_SUMS = 48, 2**24
# Gaussian lengths in bands, and shares of each predictor's variance that are added to it.
_WIDTHS = (np.inf, 12, 6, 3, 1.5, 0.7)
_DAMPINGS = (1e-1, 1e-2, 1e-4, 1e-8)
# So many of a variable's levels that need a solve of their own take part in that choice.
_TRIED = 4


class Columns:
    """One ensemble's deviations from its mean, with all variables' levels stacked. Collective."""

    def __init__(
        self, grids: Mapping[str, Grid], members: Mapping[str, Members], step: int
    ) -> None:
        self._grids, self._members = grids, members
        self.count = len(next(iter(members.values())))
        self._means, ragged = {}, False
        for name, grid in grids.items():
            mean, count = mean_of(batches(grid, members[name], 0, self.count), grid.local_shape)
            self._means[name] = np.where(count > 1, mean, np.nan)
            ragged |= bool(((count > 1) & (count < self.count)).any())
        self.present = ~np.isnan(self._stack(self._means, 1)[0])
        self._shift: np.ndarray | None = None
        self.has_complete = np.ones(self.present.shape[1:], bool)
        """Where two members or more have all that the column has."""
        if allreduce_any(grid, [ragged])[0]:
            starts = range(0, self.count, step)
            parts = (self._keep_complete(self.read(n, min(n + step, self.count))) for n in starts)
            self._shift, count = mean_of(parts, self.present.shape)
            self.has_complete = count.max(axis=0) > 1

    def _stack(self, fields: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        layered = [
            own.reshape(count, prod(self._grids[name].shape[:-2]), *own.shape[-2:])
            for name, own in fields.items()
        ]
        return np.concatenate(layered, axis=1)

    def _keep_complete(self, values: np.ndarray) -> np.ndarray:
        lacking = (np.isnan(values) & self.present).any(axis=1, keepdims=True)
        return np.where(lacking, np.nan, values)

    def read_complete(self, start: int, stop: int) -> np.ndarray:
        """`read`, for the members that have all of a column, and about the mean of those.

        A gap that counted as no deviation would pull the coefficients towards 0.
        """
        values = self.read(start, stop)
        return values if self._shift is None else self._keep_complete(values) - self._shift

    def read(self, start: int, stop: int, variables: int | None = None) -> np.ndarray:
        """Return `(members, levels, y, x)` of the first `variables`, with NaN where missing."""
        fields = {
            name: np.concatenate(list(batches(grid, self._members[name], start, stop)))
            - self._means[name]
            for name, grid in list(self._grids.items())[:variables]
        }
        return self._stack(fields, stop - start)


@dataclass(frozen=True)
class Fit:
    """One variable's regression on all the levels up to its own last."""

    coefficients: np.ndarray
    """`(rows, its levels, those levels)`, for all rows of the grid or for one that serves all."""
    explained: float
    """The share of the variance that it predicts in members that it was not fitted to."""
    smoothing: float
    """The Gaussian length in rows over which it is averaged."""


def fit_regressions(
    grids: Mapping[str, Grid],
    ensembles: Sequence[Columns],
    between_levels: bool,
    step: int,
    report: Callable[[str, int, int], None],
) -> dict[str, Fit]:
    """Return a fit for each variable that has predictors. `step` members are read at once."""
    grid = next(iter(grids.values()))
    ends = [0, *accumulate(prod(own.shape[:-2]) for own in grids.values())]
    present = np.stack([columns.present for columns in ensembles], axis=1)
    # A level is fitted where it has data, so levels with another coast have sums of their own.
    changes = allreduce_any(
        grid, [(present[n] != present[n - 1]).any() for n in range(1, ends[-1])]
    )
    pattern = [0, *accumulate(map(int, changes))]
    masks = present[np.unique(pattern, return_index=True)[1]]
    bands = min(_MOST_BANDS, grid.shape[-2], max(_MOST_SUMS // (len(masks) * ends[-1] ** 2), 1))
    band_of = np.arange(grid.shape[-2]) * bands // grid.shape[-2]
    sums = _sum_products(grid, ensembles, masks, band_of, step, report)
    centres = np.bincount(band_of, np.arange(len(band_of))) / np.bincount(band_of)
    fits = {}
    for name, start, stop in zip(grids, ends, ends[1:], strict=False):
        needs = {n: (pattern[n], n if between_levels else start) for n in range(start, stop)}
        levels = groupby(needs, needs.__getitem__)
        groups = [(sums[own], list(rows), known) for (own, known), rows in levels if known]
        if not groups:
            continue
        width, damping, explained = _choose_filter(groups)
        table = np.zeros((1 if width == np.inf else bands, stop - start, stop))
        for products, rows, known in groups if explained > 0 else ():
            solved = _solve(products.sum(axis=0), rows, known, width, damping)
            table[:, np.subtract(rows, start), :known] = solved
        if len(table) > 1:
            shares = [np.interp(np.arange(len(band_of)), centres, unit) for unit in np.eye(bands)]
            table = np.einsum("by,bij->yij", shares, table)
        fits[name] = Fit(table, explained, width * len(band_of) / bands)
    return fits


def _sum_products(
    grid: Grid,
    ensembles: Sequence[Columns],
    masks: np.ndarray,
    band_of: np.ndarray,
    step: int,
    report: Callable[[str, int, int], None],
) -> np.ndarray:
    """Return `(masks, halves, bands, levels, levels)`, weighted by area. Collective."""
    dy, dx = (spacing[(0,) * (grid.ndim - 2)] for spacing in grid.spacing[-2:])
    size = len(ensembles[0].present)
    sums = np.zeros((len(masks), 2, band_of[-1] + 1, size, size))
    done, total = 0, sum(columns.count for columns in ensembles)
    for number, columns in enumerate(ensembles):
        weights = masks[:, number] * dy * dx
        for half, (first, last) in enumerate(
            [(0, columns.count // 2), (columns.count // 2, columns.count)]
        ):
            for start in range(first, last, step):
                values = np.nan_to_num(columns.read_complete(start, min(start + step, last)))
                for row, band in enumerate(band_of[grid.local_slices[-2]]):
                    line = values[:, :, row].swapaxes(0, 1)
                    for own, weight in zip(sums, weights[:, row], strict=True):
                        own[half, band] += np.tensordot(line * weight, line, ((1, 2), (1, 2)))
                report("regressions", done := done + len(values), total)
    grid.comm.Allreduce(MPI.IN_PLACE, sums)
    return sums


def _solve(
    products: np.ndarray, rows: list[int], known: int, width: float, damping: float
) -> np.ndarray:
    """Return `(bands or 1, rows, known)`: the regression of `rows` on the first `known` levels."""
    bands = np.arange(len(products))
    kernel = np.exp(-(((bands[: 1 if width == np.inf else None, None] - bands) / width) ** 2) / 2)
    # A band with no data takes the coefficients of the whole grid.
    normal, right = (
        np.tensordot(kernel + 1e-9, part, 1)
        for part in (products[:, :known, :known], products[:, :known, rows])
    )
    sizes = np.sqrt(np.diagonal(normal, 0, 1, 2))[..., None]
    scale = (sizes > 0) / np.where(sizes > 0, sizes, 1)
    normal = normal * scale * scale.swapaxes(1, 2) + damping * np.eye(known)
    return (scale * np.linalg.solve(normal, scale * right)).swapaxes(1, 2)


def _choose_filter(groups: list[tuple[np.ndarray, list[int], int]]) -> tuple[float, float, float]:
    """Return the width and the damping that predict best, and the share that they explain."""
    tried = groups[:: -(-len(groups) // _TRIED)]

    def score(width: float, damping: float) -> float:
        shares = []
        for products, rows, known in tried:
            gain = np.zeros(len(rows))
            for fitted, tested in (products, products[::-1]):
                solved = _solve(fitted, rows, known, width, damping)
                excess = 2 * tested[:, rows, :known] - solved @ tested[:, :known, :known]
                gain += np.sum(solved * excess, axis=(0, 2))
            variance = products[:, :, rows, rows].sum(axis=(0, 1))
            shares += list(gain[variance > 0] / variance[variance > 0])
        return float(np.mean(shares)) if shares else 0.0

    # Rounding keeps the choice the same on any number of ranks, and gives ties to the smoothest.
    scores = {pair: round(score(*pair), 6) for pair in product(_WIDTHS, _DAMPINGS)}
    best = max(scores, key=scores.__getitem__)
    return (*best, scores[best]) if scores[best] > 0 else (np.inf, 0.0, 0.0)


class Unbalanced:
    """The members of one variable less what a fit predicts. Slicing reads them. Collective."""

    def __init__(self, columns: Columns, number: int, grid: Grid, fit: Fit) -> None:
        self._columns, self._number, self._grid = columns, number, grid
        table = fit.coefficients
        self._table = table[grid.local_slices[-2]] if len(table) > 1 else table

    def __len__(self) -> int:
        return self._columns.count

    def __getitem__(self, cut: slice) -> np.ndarray:
        start, stop, _ = cut.indices(len(self))
        values = self._columns.read(start, stop, self._number + 1)
        predicted = (self._table @ np.nan_to_num(values).swapaxes(1, 2)).swapaxes(1, 2)
        rest = values[:, -predicted.shape[1] :] - predicted
        # What a missing predictor would have explained is not unbalanced.
        lacking = np.isnan(values) & self._columns.present[: values.shape[1]]
        if (lacking := lacking & self._columns.has_complete).any():
            rest[(abs(self._table) @ lacking.swapaxes(1, 2)).swapaxes(1, 2) > 0] = np.nan
        return rest.reshape(stop - start, *self._grid.local_shape)
