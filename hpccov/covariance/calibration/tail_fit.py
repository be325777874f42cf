"""Fitting the tail of a hyperGaussian to the sample correlations of pairs of distant points.

Gradients give only the curvature at the peak, and a small sample biases it. So the fit also
scales all lengths: by one factor horizontally, and by one along each other axis.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from hpccov.covariance.calibration.sample_moments import Members, pair_correlations
from hpccov.grid.grid import Grid
from hpccov.grid.point_values import values_at
from hpccov.shapes import aspect_space
from hpccov.shapes.hypergaussian import HyperGaussian

_PAIRS = 24_000
# The farthest separation, in the lengths that gradients give.
_REACH = 7.0
_FATTEST = 1.2
NODES = 3
"""Gaussians in the fitted shape. A sample tells the correlation, and nothing of its far tail."""
# A tail triples the cost of a covariance, so it must move the correlation by this much.
_WORTHWHILE = 0.025
_BINS = 24


@dataclass(frozen=True)
class TailFit:
    tail: float
    factors: np.ndarray
    """By which the lengths along each axis are to be multiplied."""
    curve: dict[str, list[float]]
    """By bins of horizontal separation: the sample's correlation, its spread, and the fits."""


def fit_tail(
    grid: Grid,
    ensembles: Sequence[Members],
    cells: np.ndarray,
    area: np.ndarray,
    tail: float | None,
) -> TailFit:
    """Fit to tensors in squared `cells`; a `tail` that is given stays. Collective."""
    d, flat = grid.ndim, max(grid.ndim - 2, 0)
    first, second, offsets, kinds = _pairs(grid, cells)
    sample, freedom = pair_correlations(grid, ensembles, first, second)
    good = np.isfinite(sample)
    if np.count_nonzero(good) < 10:
        return TailFit(tail or 0.0, np.ones(d), {})
    first, second, offsets, kinds, sample, freedom = (
        array[good] for array in (first, second, offsets, kinds, sample, freedom)
    )
    # Olkin and Pratt's correction of a sample correlation's bias towards 0.
    sample = sample * (1 + (1 - sample**2) / (2 * np.maximum(freedom - 2, 1)))
    weights = freedom * values_at(grid, np.broadcast_to(area, grid.local_shape)[None], first)[0]

    # Two unlike Gaussians overlap as one of their mean tensor does, with a lower peak.
    live = np.flatnonzero(np.array(grid.shape) > 1)
    one, other = (_tensors_at(grid, cells, p)[:, live[:, None], live] for p in (first, second))
    mean, offsets = (one + other) / 2, offsets[:, live]
    logs = [np.linalg.slogdet(tensors)[1] for tensors in (one, other, mean)]
    peaks = np.exp((logs[0] + logs[1]) / 4 - logs[2] / 2)
    squares = (offsets * np.linalg.solve(mean, offsets[..., None])[..., 0]).sum(axis=1)

    def model(scales: np.ndarray, fatness: float) -> np.ndarray:
        parts = HyperGaussian(1.0, tail=fatness, nodes=NODES).components(len(live))
        scaled = squares * np.exp(-2 * scales)[kinds] / 2
        return peaks * sum(part.weight * np.exp(-scaled / part.aspect[0, 0]) for part in parts)

    def fitted(fixed: float | None) -> tuple[np.ndarray, float]:
        def misfit(x: np.ndarray) -> np.ndarray:
            found = model(x[:-1], x[-1] if fixed is None else fixed)
            # The second part holds still whatever no pair tells of.
            return np.r_[np.sqrt(weights / weights.sum()) * (found - sample), 1e-4 * (x - start)]

        start = np.r_[np.zeros(flat + 1), 0.4]
        bounds = np.r_[np.full(flat + 1, -2), 0], np.r_[np.full(flat + 1, 2), _FATTEST]
        x = least_squares(misfit, start, jac="3-point", bounds=bounds, diff_step=1e-4).x.round(3)
        return x[:-1], float(x[-1]) if fixed is None else fixed

    plain, best = fitted(0.0), fitted(tail)
    if tail is None and abs(model(*best) - model(*plain)).max() < _WORTHWHILE:
        best = plain
    distance = np.sqrt(squares) * np.exp(-best[0][flat])
    columns = {"distance": distance, "sample": sample}
    columns |= {"fitted": model(*best), "gaussian": model(*plain)}
    curve = _bin_by_distance(columns, np.where(kinds == flat, weights, 0))
    return TailFit(best[1], np.exp(best[0])[np.minimum(np.arange(d), flat)], curve)


def _tensors_at(grid: Grid, tensors: np.ndarray, points: np.ndarray) -> np.ndarray:
    d = grid.ndim
    entries = np.moveaxis(tensors.reshape(*grid.local_shape, d * d), -1, 0)
    return values_at(grid, entries, points).T.reshape(len(points), d, d)


def _pairs(grid: Grid, cells: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the two ends of random pairs, their offsets, and the first axis that each lies on."""
    rng, d, flat = np.random.default_rng(0), grid.ndim, max(grid.ndim - 2, 0)
    first = rng.integers(0, grid.shape, (_PAIRS, d))
    kinds = np.minimum(rng.integers(0, 4 * d, _PAIRS), flat)
    moving = np.minimum(np.arange(d), flat) == kinds[:, None]
    directions = rng.standard_normal((_PAIRS, d)) * moving
    radii = _REACH * rng.random(_PAIRS) ** 1.5 / np.linalg.norm(directions, axis=1)
    roots = aspect_space.sqrt(_tensors_at(grid, cells, first))
    offsets = np.rint(np.einsum("nij,nj,n->ni", roots, directions, radii) * moving).astype(int)
    second, shape = first + offsets, np.array(grid.shape)
    within = np.where(grid.periodic, abs(offsets) < shape / 3, (second >= 0) & (second < shape))
    kept = within.all(axis=1) & offsets.any(axis=1)
    return first[kept], second[kept] % shape, offsets[kept].astype(float), kinds[kept]


def _bin_by_distance(columns: dict[str, np.ndarray], weights: np.ndarray) -> dict[str, list[float]]:
    distance = columns["distance"]
    if not weights.any():
        return {}
    bins = (_BINS * distance / np.quantile(distance[weights > 0], 0.98)).astype(int).clip(0, _BINS)
    totals = np.bincount(bins, weights, _BINS + 1)[:_BINS]
    filled = np.flatnonzero(totals)
    columns = columns | {"spread": (columns["sample"] - columns["fitted"]) ** 2}
    means = {
        name: np.bincount(bins, weights * values)[filled] / totals[filled]
        for name, values in columns.items()
    }
    means["spread"] = np.sqrt(means["spread"])
    return {name: values.tolist() for name, values in means.items()}
