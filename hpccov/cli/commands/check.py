"""`hpccov check`: a model's own tests of its transpose, its variance and its width."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import product
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.cli.commands import build
from hpccov.cli.flags import grid_and_model as options
from hpccov.cli.report import Progress
from hpccov.covariance.static.covariance import Covariance
from hpccov.grid.coefficients import allreduce_max
from hpccov.grid.gradient import gradient
from hpccov.grid.grid import Grid
from hpccov.models.loader import ModelRecipe, SavedRecipe
from hpccov.parallel.failure import communicator
from hpccov.workflows import apply as stream

Point = tuple[int, ...]
Test = dict[str, Any]

_RANDOM_POINTS = 12
_WIDTH_LIMIT = 0.03
_MOST_CHANGE = 0.3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a saved model, or a TOML one")
    build.add_template_flags(parser)


def run(args: argparse.Namespace) -> dict[str, Any]:
    with ExitStack() as stack:
        recipe = options.recipe_from(args, communicator(), stack)
        if isinstance(recipe, ModelRecipe):
            covariance = build.set_up(recipe, args, stack)[1]
        else:
            assert isinstance(recipe, SavedRecipe)
            covariance = recipe.saved
    tests = {"adjoint": _adjoint(covariance), **_impulse_tests(covariance)}
    passed = all(test["passed"] is not False for test in tests.values())
    return {"model": args.model, "covariance": covariance.summary(), **tests, "passed": passed}


def _verdict(error: float, limit: float, **more: Any) -> Test:
    return {"passed": bool(error <= limit), "error": error, "limit": limit, **more}


def _adjoint(covariance: Covariance) -> Test:
    """Test <U v, x> = <v, Uᵀ x>, and that B is U Uᵀ."""
    comm, root, dtype = covariance.grid.comm, covariance.sqrt, covariance.dtype
    rng = np.random.default_rng(comm.rank)
    v, x = (rng.standard_normal(s.local_shape).astype(dtype) for s in (root.domain, root.codomain))

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return comm.allreduce(float(np.sum(a * b, dtype=np.float64)))

    forward, backward, whole = root @ v, root.T @ x, covariance @ x
    gap = root @ backward - whole
    tiny = np.finfo(float).tiny
    errors = (
        abs(dot(forward, x) - dot(v, backward))
        / (np.sqrt(dot(forward, forward) * dot(x, x)) + tiny),
        np.sqrt(dot(gap, gap) / (dot(whole, whole) + tiny)),
    )
    return _verdict(float(np.max(errors)), 1e-12 if np.dtype(dtype) == np.float64 else 1e-5)


def _impulse_tests(covariance: Covariance) -> dict[str, Test]:
    grid = covariance.grid
    std = np.broadcast_to(covariance.std, grid.local_shape)
    if covariance.mask is not None:
        std = np.where(covariance.mask, std, 0)
    inside = std > 0
    coast = inside & gradient(grid, inside).any(axis=-1)
    points = [point for point in _points(grid, coast) if _value_at(grid, inside, point)]
    limit = covariance.tolerance + 100 * float(np.finfo(covariance.dtype).eps)
    variances, widths = [], []
    for point, response in _responses(covariance, points):
        correlation = response / np.where(inside, std, np.inf) / _value_at(grid, std, point)
        variances.append(_verdict(abs(_value_at(grid, correlation, point) - 1), limit, at=point))
        # A coast cuts a response short, and negative lobes can cancel its second moment.
        flaws = [np.abs(correlation[coast]).max(initial=0), -correlation.min(initial=0)]
        if allreduce_max(grid, flaws).max() < 1e-3:
            widths += _width_tests(covariance, correlation, point)
    return {
        "variance": _worst(variances, "no point that was tried has any variance"),
        "width": _worst(widths, "no response is wide, even, positive and clear of edges"),
    }


def _worst(tests: list[Test], otherwise: str) -> Test:
    if not tests:
        return {"passed": None, "skipped": otherwise}
    worst = np.argmax([test["error"] / test["limit"] for test in tests])
    return tests[worst] | {"tests": len(tests)}


def _points(grid: Grid, coast: np.ndarray) -> list[Point]:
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


def _local(grid: Grid, point: Point) -> Point | None:
    pairs = list(zip(point, grid.local_slices, strict=True))
    ours = all(cut.start <= i < cut.stop for i, cut in pairs)
    return tuple(i - cut.start for i, cut in pairs) if ours else None


def _value_at(grid: Grid, field: np.ndarray, point: Point) -> float:
    local = _local(grid, point)
    value = 0.0 if local is None else np.broadcast_to(field, grid.local_shape)[local]
    return grid.comm.allreduce(float(value))


def _responses(covariance: Covariance, points: list[Point]) -> Iterator[tuple[Point, np.ndarray]]:
    grid, progress = covariance.grid, Progress()
    size = max(1, stream.BATCH_BYTES * grid.comm.size // (8 * prod(grid.shape)))
    for start in range(0, len(points), size):
        some = points[start : start + size]
        impulses = np.zeros((len(some), *grid.local_shape), covariance.dtype)
        for impulse, point in zip(impulses, some, strict=True):
            if (local := _local(grid, point)) is not None:
                impulse[local] = 1
        yield from zip(some, covariance @ impulses, strict=True)
        progress("impulses", start + len(some), len(points))


def _width_tests(covariance: Covariance, correlation: np.ndarray, point: Point) -> list[Test]:
    """Compare the second moment along each axis that no edge cuts short with the one asked for."""
    grid = covariance.grid
    profiles = [_profile(grid, correlation, axis, point[axis]) for axis in range(grid.ndim)]
    lengths = [_asked_moment(covariance, axis) for axis in range(grid.ndim)]
    asked = [_value_at(grid, moment, point) for moment in lengths]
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
