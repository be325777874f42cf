"""How far a covariance's correlations are from those that were asked for."""

from collections.abc import Iterator, Sequence
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np

from hpccov.covariance.algebra import CovarianceOperator
from hpccov.covariance.static.asked import AskedGaussian, Point, asked_correlation, find_peaks
from hpccov.covariance.static.roughness import measure_roughness
from hpccov.covariance.static.setup import Setup
from hpccov.covariance.static.uneven_cells import UNEVEN, measure_unevenness
from hpccov.errors import warn
from hpccov.filters.multigrid.separable_field import reciprocal
from hpccov.grid.coefficients import Compact, allreduce_any, allreduce_max
from hpccov.grid.gradient import gradient
from hpccov.grid.grid import Grid
from hpccov.grid.point_values import make_impulses, value_at
from hpccov.parallel.memory import batch_size

# The change of a tensor within its length, in logarithms, below which the filters follow it.
_SMOOTH = 0.35
# The share by which cells may narrow within a length before a pole counts as near.
_NARROWING = 0.2
# The grid is searched in so many parts along y and along x, for the roughest point of each.
_REGIONS = 3
_WARNED = 0.15
_SAMPLED_LIMIT = 0.08


class Column(NamedTuple):
    """This rank's blocks of the correlation with one point: as it is, and as it was asked for."""

    point: Point
    found: np.ndarray
    wanted: np.ndarray
    error: float


def correlation_limit(setup: Setup) -> float:
    """Return the largest difference that a sound covariance of this kind has from its shape."""
    # Side lobes magnify the difference between a filter's profile and a Gaussian. Where tensors
    # turn, sound definitions of the correlation differ among themselves.
    if setup.recipe.positions:
        return _SAMPLED_LIMIT
    lobed = any(part.helmholtz is not None for part in setup.asked)
    turning = any(_turns(part.aspect) for part in setup.asked)
    coarse = setup.recipe.order == 1 and setup.recipe.method != "diffusion"
    return round(0.1 + 0.04 * coarse + 0.12 * lobed + 0.1 * turning, 2)


def _turns(aspect: Compact) -> bool:
    tilts = aspect.values[..., ~np.eye(aspect.grid.ndim, dtype=bool)]
    return any(aspect.varies) and allreduce_any(aspect.grid, [tilts.any()])[0]


def measure_correlations(
    covariance: CovarianceOperator, points: Sequence[Point]
) -> Iterator[tuple[Point, np.ndarray]]:
    """Yield the correlation with each of the points that has any variance. Collective."""
    grid, std = covariance.grid, live_std(covariance)
    points = [point for point in points if value_at(grid, std, point)]
    size, inverse = batch_size(8 * prod(grid.shape), grid.comm), reciprocal(std)
    for start in range(0, len(points), size):
        some = points[start : start + size]
        responses = covariance._forward(make_impulses(grid, some, covariance.dtype))
        for point, response in zip(some, responses, strict=True):
            response *= inverse
            response /= value_at(grid, std, point)
            yield point, response


def live_std(covariance: CovarianceOperator) -> np.ndarray:
    """Return the block's standard deviations, 0 under the mask."""
    std = np.broadcast_to(covariance.std, covariance.grid.local_shape)
    return std if covariance.mask is None else np.where(covariance.mask, std, 0)


def compare_column(
    setup: Setup, live: np.ndarray, point: Point, found: np.ndarray, own_level: bool = False
) -> Column | None:
    """Return a column beside the formula's, or None where no formula holds. Collective."""
    levels = tuple(slice(n, n + 1) for n in point[:-2] if own_level)
    wanted = asked_correlation(
        setup.recipe.grid, setup.asked, point, setup.recipe.positions, levels
    )
    if not setup.recipe.positions and _escapes_formula(setup, wanted, point):
        return None
    found, wanted = found[levels], wanted * live[levels]
    error = allreduce_max(setup.recipe.grid, [abs(found - wanted).max(initial=0)])[0]
    return Column(point, found, wanted, float(error))


def _escapes_formula(setup: Setup, wanted: np.ndarray, point: Point) -> bool:
    """Whether a filter's column is near a closed pole, a wall of diffusion or its own image."""
    grid = setup.recipe.grid
    reached, index = abs(wanted) > 0.02, np.ogrid[grid.local_slices]
    walls = np.zeros((), bool)
    for axis, size in enumerate(grid.shape):
        if grid.periodic[axis] and size > 1:
            walls = walls | (index[axis] == (point[axis] + size // 2) % size)
        elif setup.recipe.method == "diffusion" and axis >= grid.ndim - 2 and size > 1:
            walls = walls | (index[axis] % (size - 1) == 0)
    if setup.recipe.method == "diffusion":
        walls = walls | ~setup.recipe.present.values
    return allreduce_any(grid, [(reached & walls).any()])[0] or _is_near_pole(
        grid, setup.asked, point
    )


def _is_near_pole(grid: Grid, asked: Sequence[AskedGaussian], point: Point) -> bool:
    wraps = grid.ndim > 1 and grid.periodic[-1]
    return wraps and value_at(grid, _measure_narrowing(grid, asked), point) > _NARROWING


def _measure_narrowing(grid: Grid, asked: Sequence[AskedGaussian]) -> np.ndarray:
    """Return the share by which cells change their width within the longest length along y."""
    plane = grid.spacing[-1][(slice(1),) * (grid.ndim - 2)]
    rate = abs(gradient(grid, np.log(plane))[..., -2])
    moments = [part.factor * part.aspect.values[..., -2, -2] for part in asked]
    return rate * np.sqrt(np.minimum(reduce(np.maximum, moments), 1e100))


def find_rough_points(setup: Setup, live: np.ndarray) -> list[tuple[float, Point]]:
    """Return where the tensors change most within their own length, worst first. Collective."""
    tensors = {id(part.aspect): part for part in setup.asked}.values()
    grid = setup.recipe.grid
    changes = (measure_roughness(grid, part.factor * part.aspect.values) for part in tensors)
    peaks = (
        peak for field in changes if any(field.varies) for peak in find_peaks(field, live, _REGIONS)
    )
    return sorted(peaks, reverse=True)[: _REGIONS**2]


def warn_if_unfollowed(covariance: CovarianceOperator, setup: Setup) -> float:
    """Warn if the filter fails where tensors change fastest; return that change. Collective."""
    grid, method = covariance.grid, setup.recipe.method
    if method != "diffusion":
        _warn_if_lopsided(covariance, setup)
    if not (_narrows(grid) or any(any(part.aspect.varies) for part in setup.asked)):
        return 0.0
    live = live_std(covariance) > 0
    peaks = find_rough_points(setup, live)
    changes = {point: change for change, point in peaks if change > _SMOOTH}
    if worst := _find_flaw(covariance, setup, live, list(changes)):
        remedies = "stretch them less, " + "try the radial method, " * (method != "radial")
        warn(
            f"the tensors turn or change {min(np.exp(changes[worst.point]), 999):.3g}-fold within "
            f"their own length, and the {method} filter cannot follow them: correlations with "
            f"index {worst.point} are {worst.error:.2f} off. Give what they come from more "
            f"smoothing, {remedies}or follow terrain with SimilarIn (similar_in in a model)"
        )
    elif _narrows(grid):
        polar = find_peaks(Compact.of(grid, _measure_narrowing(grid, setup.asked)), live, 1)
        points = [point for narrowing, point in polar if narrowing > _NARROWING]
        if worst := _find_flaw(covariance, setup, live, points):
            warn(
                f"the grid's cells narrow too fast for this length, as near a pole: correlations "
                f"with index {worst.point} are {worst.error:.2f} off. Use a projected grid"
            )
    return peaks[0][0] if peaks else 0.0


def find_uneven_points(setup: Setup) -> dict[Point, float]:
    """Return where the cells' size changes most within a length, and by how much. Collective."""
    grid = setup.recipe.grid
    if not any(any(Compact.of(grid, step).varies) for step in grid.spacing[-2:]):
        return {}
    longest = {id(part.aspect): part for part in sorted(setup.asked, key=lambda own: own.factor)}
    tensors = [own.aspect.values[..., -2:, -2:] * own.factor for own in longest.values()]
    changes = measure_unevenness(grid, tensors) if tensors else Compact.of(grid, 0.0)
    if changes.extremes()[1] <= UNEVEN:
        return {}
    live = np.broadcast_to((setup.std.values > 0) & setup.recipe.present.values, grid.local_shape)
    # All points within a length of a jump see the same change, and those at it fare the worst.
    steps = (gradient(grid, np.log(grid.spacing[a]))[..., a] * grid.spacing[a] for a in (-2, -1))
    urgency = (changes.values > UNEVEN) * (changes.values + sum(map(abs, steps)))
    peaks = [point for top, point in find_peaks(Compact.of(grid, urgency), live, 2) if top]
    return {point: value_at(grid, changes.values, point) for point in peaks}


def _warn_if_lopsided(covariance: CovarianceOperator, setup: Setup) -> None:
    if not (changes := find_uneven_points(setup)):
        return
    if worst := _find_flaw(covariance, setup, live_std(covariance) > 0, list(changes)):
        warn(
            f"the grid's spacing changes {np.exp(changes[worst.point]):.3g}-fold within one "
            f"length, which makes the filter lopsided: correlations with index {worst.point} are "
            f"{worst.error:.2f} off. Use diffusion, which follows uneven cells better"
        )


def _narrows(grid: Grid) -> bool:
    """Whether a regional grid's cells change their width from row to row."""
    regional = grid.ndim > 1 and not grid.periodic[-1]
    return regional and Compact.of(grid, grid.spacing[-1]).varies[-2]


def _errs_within_levels(setup: Setup) -> bool:
    """Whether all levels have the same horizontal tensors, so that a point's own errs the most."""
    grid, aspects = setup.recipe.grid, [part.aspect for part in setup.asked]
    tilted = allreduce_any(grid, [any(own.values[..., :-2, -2:].any() for own in aspects)])[0]
    return not (tilted or any(grid.periodic[:-2]) or any(any(own.varies[:-2]) for own in aspects))


def _find_flaw(
    covariance: CovarianceOperator, setup: Setup, live: np.ndarray, points: list[Point]
) -> Column | None:
    """Return the worst of some columns, if it is worth a warning."""
    found, flat = measure_correlations(covariance, points), _errs_within_levels(setup)
    columns = (column for pair in found if (column := compare_column(setup, live, *pair, flat)))
    worst = max(columns, key=lambda column: round(column.error, 6), default=None)
    lobed = any(part.helmholtz is not None for part in setup.asked)
    return worst if worst and worst.error > _WARNED * (1 + lobed) else None
