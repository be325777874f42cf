"""A covariance model from an ensemble (Purser's hyperGaussians, section 5).

The covariance of the gradients of normalized members is the correlation's curvature H at its
peak, which for a Gaussian is the inverse of its aspect tensor. On a grid the difference over a
lag h has variance 2 − 2ρ, and −2 log ρ = hᵀ H h however few cells the Gaussian spans.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from hpccov.covariance.calibration.denoising import Denoiser
from hpccov.covariance.calibration.sample_moments import (
    Lag,
    Members,
    Moments,
    NeighbourShifts,
    local_moments,
)
from hpccov.covariance.calibration.tail_fit import NODES, fit_tail
from hpccov.covariance.static.covariance import Covariance
from hpccov.errors import InputError, real_array
from hpccov.filters.arguments import spacing_squared
from hpccov.grid.coefficients import allreduce_max
from hpccov.grid.coincident import CoincidentPoints
from hpccov.grid.grid import Grid, require_rectangular
from hpccov.parallel.failure import together
from hpccov.shapes import aspect_space
from hpccov.shapes.gaussian import Gaussian, Shape
from hpccov.shapes.hypergaussian import HyperGaussian

if TYPE_CHECKING:
    from hpccov.covariance.calibration.balance import BalancedCalibration

FEWEST_MEMBERS = 4
# A lower correlation of neighbours is taken for this, a length of a third of a cell.
_LEAST_CORRELATION = 0.01
# Neighbours that differ by less are one place, as on the row of a pole.
_LEAST_CURVATURE = 1e-11
# The length, in sizes of an axis, of members that do not change along it.
_ENDLESS = 100


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` found. Fields are this rank's blocks, and `std` has the members' unit."""

    grid: Grid
    std: np.ndarray
    aspect: np.ndarray
    """The centre of the hyperGaussian, in squared units of spacing."""
    tail: float
    mask: np.ndarray
    """True where two members or more have data."""
    smoothing: dict[str, float]
    """The lengths over which "std" and "aspect" were averaged."""
    curve: dict[str, list[float]]
    """By bins of "distance" in local lengths: the "sample" correlation, the "fitted" one, the
    "spread" of single pairs about that, and the best "gaussian"."""

    def __repr__(self) -> str:
        return f"Calibration({self.grid}, tail={self.tail:.3g})"

    @property
    def shape(self) -> Shape:
        """The fitted correlation."""
        if self.tail:
            return HyperGaussian(aspect=self.aspect, tail=self.tail, nodes=NODES)
        return Gaussian(aspect=self.aspect)

    def covariance(self, **options: Any) -> Covariance:
        """Set the model up, with any further arguments of `Covariance`. Collective."""
        return Covariance(self.grid, self.shape, self.std, **{"mask": self.mask, **options})


@overload
def calibrate(grid: Grid, members: Members, *more: Members, **options: Any) -> Calibration: ...
@overload
def calibrate(
    grid: Grid | Mapping[str, Grid],
    members: Mapping[str, Members],
    *more: Mapping[str, Members],
    **options: Any,
) -> "BalancedCalibration": ...
def calibrate(  # type: ignore[misc]
    grid: Any,
    members: Any,
    *more: Any,
    smoothing: float | None = None,
    tail: float | None = None,
    tilted: bool = False,
    between_levels: bool = False,
    progress: Callable[[str, int, int], None] | None = None,
) -> Any:
    """Estimate standard deviations, local aspect tensors and a tail. Collective.

    For members by name, each variable is first regressed on those before it, level on level, and
    what remains is calibrated. The result's `covariance()` is then a `BalancedCovariance`.

    Parameters
    ----------
    grid
        The members' grid. Lengths are in the units of its spacing. Named members may lack its
        levels, or each have a grid of their own, by name.
    members
        `(m, *local_shape)` with NaN where missing, or anything with a length that gives slices
        of that. It is read three times, a few members at once. Or a mapping of names to such.
    more
        Further ensembles to pool with it, each about its own mean.
    smoothing
        The length over which tensors are averaged; by default it is found from the sample.
    tail
        The hyperGaussian's, 0 being a Gaussian; by default it is fitted.
    tilted
        Whether to find every entry of the tensor at every point, which is slower to set up.
        Otherwise lengths along z and t are the same over a whole level.
    between_levels
        For members by name, whether each level is also regressed on the variable's earlier levels.
        Vertical correlations then have the sample's shape, with any negative lobes.
    progress
        Called with (label, done, total) as members are read.
    """
    if isinstance(members, Mapping):
        from hpccov.covariance.calibration.balance import calibrate_balance

        options = {"smoothing": smoothing, "tail": tail, "tilted": tilted}
        return calibrate_balance(grid, [members, *more], between_levels, progress, **options)
    if between_levels:
        raise InputError("`between_levels` needs members by name, as in {'t': members}")
    require_rectangular(grid, "calibration")
    ensembles = [members, *more]
    with together(grid.comm):
        counts = count_members(grid, ensembles, smoothing, tail)
    grid.require_same("the numbers of members, and the options", (counts, smoothing, tail, tilted))
    live = [axis for axis in range(grid.ndim) if grid.shape[axis] > 1]
    groups = [[a] for a in live if a < grid.ndim - 2] + [[a for a in live if a >= grid.ndim - 2]]
    blocks = [live] if tilted else [axes for axes in groups if axes]
    lags = [lag for axes in blocks for lag in _lags(grid.ndim, axes)]
    moments = local_moments(grid, ensembles, lags, progress or (lambda *_: None))

    denoiser, varied = Denoiser(grid), moments.variance[0] > 0
    most = allreduce_max(grid, [moments.freedom.max(initial=0, where=varied)])[0]
    with together(grid.comm):
        if not most:
            raise InputError("the members do not differ at any point")
    weights = denoiser.area * varied * moments.freedom / most
    aspect, length, typical = np.zeros((*grid.local_shape, grid.ndim, grid.ndim)), np.inf, 0.0
    for axes in blocks:
        given = smoothing if axes[-1] >= grid.ndim - 2 else np.inf
        tensors, length, typical = _aspect(grid, moments, axes, denoiser, weights, given)
        aspect[..., np.array(axes)[:, None], axes] = tensors
    std, std_length = _std(moments, denoiser, weights, typical)
    if grid.positions is not None:
        # Smoothing gives the copies of a pole, or of a point on a fold, different values.
        std = np.where(varied, CoincidentPoints(grid).average(std, varied), 0)

    fit = fit_tail(grid, ensembles, aspect / spacing_squared(grid.spacing), denoiser.area, tail)
    aspect *= np.outer(fit.factors, fit.factors)
    lengths = {"std": std_length, "aspect": length}
    return Calibration(grid, std, aspect, fit.tail, moments.freedom > 0, lengths, fit.curve)


def count_members(
    grid: Grid, ensembles: Sequence[Members], smoothing: float | None, tail: float | None
) -> list[int]:
    """Return the size of each ensemble, refusing those and options that cannot be calibrated."""
    if not all(hasattr(e, "__len__") and hasattr(e, "__getitem__") for e in ensembles):
        raise InputError("members must be an array, or have a length and give slices of one")
    counts = [len(members) for members in ensembles]
    if min(counts) < FEWEST_MEMBERS:
        raise InputError(f"calibration needs {FEWEST_MEMBERS} members or more, not {min(counts)}")
    if max(grid.shape) < 2:
        raise InputError("a grid of one point has no correlations to calibrate")
    if smoothing is not None and (
        np.ndim(smoothing) or not real_array("smoothing", smoothing) >= 0
    ):
        raise InputError(f"smoothing must be a length of 0 or more, not {smoothing!r}")
    HyperGaussian(1.0, tail=tail, nodes=NODES)
    return counts


def _lags(ndim: int, axes: Sequence[int]) -> list[Lag]:
    """Return a step along each axis, and then both diagonals of each pair of axes."""
    units = np.eye(ndim, dtype=int)[list(axes)]
    diagonals = [a + sign * b for a, b in combinations(units, 2) for sign in (1, -1)]
    return [tuple(lag.tolist()) for lag in (*units, *diagonals)]


def _curvatures(grid: Grid, moments: Moments, axes: Sequence[int]) -> np.ndarray:
    """Return H in cells for the sample and its halves, `(3, *local_shape, k, k)`, or NaN."""
    neighbours, forms, count = NeighbourShifts(grid), [], len(axes)
    for lag in _lags(grid.ndim, axes):
        ahead = -2 * np.log(np.maximum(moments.correlations[lag], _LEAST_CORRELATION))
        behind = neighbours.padded(ahead)[:, neighbours.at([-step for step in lag])].reshape(
            ahead.shape
        )
        # The mean of the two sides, or the one that there is.
        forms.append((np.fmin(ahead, behind) + np.fmax(ahead, behind)) / 2)
    own = np.stack(forms[:count], axis=-1)
    roots = np.sqrt(np.where(own > _LEAST_CURVATURE, own, np.nan))
    leaning = np.zeros((*own.shape, count))
    for n, (i, j) in enumerate(combinations(range(count), 2)):
        entry = (forms[count + 2 * n] - forms[count + 2 * n + 1]) / 4
        leaning[..., i, j] = leaning[..., j, i] = entry / (roots[..., i] * roots[..., j])
    # Noise can make H indefinite, the more so the less the grid resolves the members.
    limit = 0.98 - 0.13 * np.minimum(own.max(axis=-1), 4)
    if count > 2:
        lean = -np.linalg.eigvalsh(np.nan_to_num(leaning))[..., 0]
    else:
        lean = abs(leaning[..., 0, -1])
    leaning *= (limit / np.maximum(lean, limit))[..., None, None]
    return (np.eye(count) + leaning) * roots[..., :, None] * roots[..., None, :]


def _aspect(
    grid: Grid,
    moments: Moments,
    axes: list[int],
    denoiser: Denoiser,
    weights: np.ndarray,
    length: float | None,
) -> tuple[np.ndarray, float, float]:
    """Return the filtered tensors on some axes, the filter's length, and their typical length."""
    count, squared = len(axes), spacing_squared([grid.spacing[axis] for axis in axes])
    curvatures = _curvatures(grid, moments, axes) / squared
    known = np.isfinite(curvatures).all(axis=(-2, -1))
    weights = weights * known[0]
    if not (total := denoiser.total(weights)):
        return np.diag((_ENDLESS * np.take(grid.shape, axes)) ** 2) * squared, np.inf, 0.0
    curvatures[~known] = np.eye(count)

    # Logarithms are taken about a typical tensor, which frees them of the axes' units.
    logs = np.moveaxis(np.log(np.diagonal(curvatures[0], 0, -2, -1)), -1, 0)
    lengths = np.exp([-denoiser.total(weights * log) / total / 2 for log in logs])
    base = np.outer(lengths, lengths)
    tangents = -aspect_space.log(curvatures * base)
    tangents[~known] = np.nan
    rows, columns = np.triu_indices(count)
    norms = np.where(rows == columns, 1, np.sqrt(2))
    estimates = np.moveaxis(tangents[..., rows, columns] * norms, -1, 1)
    typical = float(np.exp(np.log(lengths[-2:]).mean()))
    if length is None:
        # A filter cannot follow a tensor that changes well within its own length.
        length = denoiser.best_length(estimates, weights, typical / 2, raw=False)
    entries = np.moveaxis(denoiser.smoothed(np.nan_to_num(estimates[0]), weights, length), 0, -1)
    mean = np.empty((*grid.local_shape, count, count))
    mean[..., rows, columns] = mean[..., columns, rows] = entries / norms
    return aspect_space.exp(mean) * base, float(length), typical


def _std(
    moments: Moments, denoiser: Denoiser, weights: np.ndarray, typical: float
) -> tuple[np.ndarray, float]:
    """Return the filtered standard deviation and the filter's length."""
    varied = weights > 0
    logs = np.log(np.where(moments.variance > 0, moments.variance, np.nan))[:, None]
    length = denoiser.best_length(logs, weights, typical / 4, raw=True)
    variance = np.exp(denoiser.smoothed(np.where(varied, logs[0], 0), weights, length))
    # A mean of logarithms falls short, so each level gets its mean ratio back.
    variance *= denoiser.level_means(np.where(varied, moments.variance[0], 0) / variance, weights)
    return np.where(varied, np.sqrt(variance[0]), 0), length
