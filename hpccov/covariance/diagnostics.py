"""A covariance's own tests of its transpose, its variance and its width."""

from collections.abc import Iterator
from itertools import product
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.covariance.algebra import CovarianceOperator
from hpccov.covariance.static.covariance import Covariance
from hpccov.errors import InputError
from hpccov.grid.coefficients import allreduce_max
from hpccov.grid.gradient import gradient
from hpccov.grid.grid import Grid
from hpccov.grid.point_values import make_impulses, value_at
from hpccov.operator import dot_test
from hpccov.parallel.memory import batch_size
from hpccov.parallel.progress import Progress

Point = tuple[int, ...]
Verdict = dict[str, Any]

_RANDOM_POINTS = 12
_WIDTH_LIMIT = 0.03
_MOST_CHANGE = 0.3


def check_covariance(covariance: CovarianceOperator) -> dict[str, Any]:
    """Test a covariance against what was asked of it. Collective.

    Parameters
    ----------
    covariance
        Any covariance of this package, or a sum, multiple or K B Kᵀ of such.

    Returns
    -------
    "passed", and for each test its "error", its "limit" and whether it "passed", which is None
    where it could not be made.
    """
    if not isinstance(covariance, CovarianceOperator):
        raise InputError(f"covariance must be a Covariance or the like, not {covariance!r:.60}")
    tests = {"adjoint": _test_adjoint(covariance), **_test_impulses(covariance)}
    return tests | {"passed": all(test["passed"] is not False for test in tests.values())}


def _verdict(error: float, limit: float, **more: Any) -> Verdict:
    return {"passed": bool(error <= limit), "error": error, "limit": limit, **more}


def _test_adjoint(covariance: CovarianceOperator) -> Verdict:
    """Test <U v, x> = <v, Uᵀ x>, and that B is U Uᵀ."""
    root, space = covariance.sqrt, covariance.domain
    x = space.draw_noise(0).astype(covariance.dtype)
    whole = covariance @ x
    gap = root @ (root.T @ x) - whole
    misfit = np.sqrt(space.dot(gap, gap) / (space.dot(whole, whole) + np.finfo(float).tiny))
    error = float(np.max([dot_test(root), misfit]))
    return _verdict(error, 1e-12 if np.dtype(covariance.dtype) == np.float64 else 1e-5)


def _test_impulses(covariance: CovarianceOperator) -> dict[str, Verdict]:
    grid = covariance.grid
    if covariance.std is None:
        return dict.fromkeys(("variance", "width"), _pick_worst([], "its variance is not known"))
    std = np.broadcast_to(covariance.std, grid.local_shape)
    if covariance.mask is not None:
        std = np.where(covariance.mask, std, 0)
    inside = std > 0
    coast = inside & gradient(grid, inside).any(axis=-1)
    points = [point for point in _choose_points(grid, coast) if value_at(grid, inside, point)]
    limit = covariance.tolerance + 100 * float(np.finfo(covariance.dtype).eps)
    variances, widths = [], []
    for point, response in _responses(covariance, points):
        correlation = response / np.where(inside, std, np.inf) / value_at(grid, std, point)
        variances.append(_verdict(abs(value_at(grid, correlation, point) - 1), limit, at=point))
        # A coast cuts a response short, and negative lobes can cancel its second moment.
        flaws = [np.abs(correlation[coast]).max(initial=0), -correlation.min(initial=0)]
        if isinstance(covariance, Covariance) and allreduce_max(grid, flaws).max() < 1e-3:
            widths += _test_widths(covariance, correlation, point)
    return {
        "variance": _pick_worst(variances, "no point that was tried has any variance"),
        "width": _pick_worst(widths, "no response is wide, even, positive and clear of edges"),
    }


def _pick_worst(tests: list[Verdict], otherwise: str) -> Verdict:
    if not tests:
        return {"passed": None, "skipped": otherwise}
    worst = np.argmax([test["error"] / test["limit"] for test in tests])
    return tests[worst] | {"tests": len(tests)}


def _choose_points(grid: Grid, coast: np.ndarray) -> list[Point]:
    """Return corners, edges, the top, the bottom and the middle; coasts; and a few at random."""
    marks = [(size // 2, 0, size - 1) for size in grid.shape]
    points = [
        (*(mark[level] for mark in marks[:-2]), *rest)
        for level in range(3)
        for rest in product(*marks[-2:])
    ]
    rng = np.random.default_rng(0)
    points += [tuple(map(int, p)) for p in rng.integers(0, grid.shape, (_RANDOM_POINTS, grid.ndim))]
    shore = np.flatnonzero(coast)
    corner = [cut.start for cut in grid.local_slices]
    ends = [np.unravel_index(n, grid.local_shape) for n in (*shore[:1], *shore[-1:])]
    found = grid.comm.allreduce([tuple(np.add(end, corner).tolist()) for end in ends])
    return list(dict.fromkeys(points + ([min(found), max(found)] if found else [])))


def _responses(
    covariance: CovarianceOperator, points: list[Point]
) -> Iterator[tuple[Point, np.ndarray]]:
    grid, progress = covariance.grid, Progress()
    size = batch_size(8 * prod(grid.shape), grid.comm)
    for start in range(0, len(points), size):
        some = points[start : start + size]
        yield from zip(some, covariance @ make_impulses(grid, some, covariance.dtype), strict=True)
        progress("impulses", start + len(some), len(points))


def _test_widths(covariance: Covariance, correlation: np.ndarray, point: Point) -> list[Verdict]:
    """Compare the second moment along each axis that no edge cuts short with the one asked for."""
    grid = covariance.grid
    profiles = [_profile(grid, correlation, axis, point[axis]) for axis in range(grid.ndim)]
    lengths = [_asked_moment(covariance, axis) for axis in range(grid.ndim)]
    asked = [value_at(grid, moment, point) for moment in lengths]
    cuts = [np.abs(profile[[0, -1]]).max() / profile.max() for _, profile in profiles]
    # Half a response says little even of the other axes, if it leans.
    if any(cut > 0.3 and 0 < moment < np.inf for cut, moment in zip(cuts, asked, strict=True)):
        return []
    # Where the tensor changes within the response, no one value is the right one.
    weights = np.abs(correlation)
    changes = [(m / a - 1) ** 2 for m, a in zip(lengths, asked, strict=True) if 0 < a < np.inf]
    change = grid.comm.allreduce(float(sum(np.sum(weights * part) for part in changes)))
    spread = np.sqrt(change / grid.comm.allreduce(float(weights.sum())))
    if not spread < _MOST_CHANGE:
        return []
    tests = []
    for axis, (offsets, profile) in enumerate(profiles):
        moment = float(profile @ offsets**2)
        tail = np.abs(profile * offsets**3.0)[[0, -1]].max()
        if not 0.25 <= asked[axis] < np.inf or cuts[axis] > 0.01 or tail > 0.05 * moment:
            continue
        error = abs(moment / profile.sum() / asked[axis] - 1)
        tests.append(_verdict(error, _WIDTH_LIMIT + spread, at=point, axis=axis))
    return tests


def _asked_moment(covariance: Covariance, axis: int) -> np.ndarray:
    return covariance.aspect[..., axis, axis] / covariance.grid.spacing[axis] ** 2


def _profile(
    grid: Grid, field: np.ndarray, axis: int, centre: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return rising offsets from `centre` along an axis, and the field's sum over the others."""
    size, sums = grid.shape[axis], np.zeros(grid.shape[axis])
    others = tuple(a for a in range(grid.ndim) if a != axis)
    sums[grid.local_slices[axis]] = field.sum(axis=others, dtype=np.float64)
    grid.comm.Allreduce(MPI.IN_PLACE, sums)
    if grid.periodic[axis]:
        return np.arange(size) - size // 2, np.roll(sums, size // 2 - centre)
    return np.arange(size) - centre, sums
