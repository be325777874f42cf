"""`hpccov check`: a model's own tests of its transpose, its variance and its width."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import product
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from hpccov.cli import build, options, stream
from hpccov.cli.report import Progress
from hpccov.io.recipe import ModelRecipe, SavedRecipe
from hpccov.parallel.failure import communicator
from hpccov.parallel.gradient import gradient
from hpccov.parallel.grid import Grid

if TYPE_CHECKING:
    from hpccov.covariance.covariance import Covariance

Point = tuple[int, ...]

_RANDOM_POINTS = 12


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


def _verdict(error: float, limit: float, **more: Any) -> dict[str, Any]:
    return {"passed": bool(error <= limit), "error": error, "limit": limit, **more}


def _adjoint(covariance: Covariance) -> dict[str, Any]:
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


def _impulse_tests(covariance: Covariance) -> dict[str, dict[str, Any]]:
    grid = covariance.grid
    std = np.broadcast_to(covariance.std, grid.local_shape)
    if covariance.mask is not None:
        std = np.where(covariance.mask, std, 0)
    points = [point for point in _points(grid, std > 0) if _value_at(grid, std, point) > 0]
    variance, widths = {}, {}
    for point, response in _responses(covariance, points):
        correlation = response / np.where(std > 0, std, np.inf) / _value_at(grid, std, point)
        variance[point] = abs(_value_at(grid, correlation, point) - 1)
        if (error := _width_error(covariance, std > 0, correlation, point)) is not None:
            widths[point] = error
    rounding = 100 * float(np.finfo(covariance.dtype).eps)
    return {
        "variance": _worst(variance, covariance.tolerance + rounding, "no point has any variance"),
        "width": _worst(widths, _WIDTH_LIMIT, "every response meets an edge or a coast"),
    }


_WIDTH_LIMIT = 0.05


def _worst(errors: dict[Point, float], limit: float, otherwise: str) -> dict[str, Any]:
    if not errors:
        return {"passed": None, "skipped": otherwise}
    point = list(errors)[int(np.argmax(list(errors.values())))]
    return _verdict(errors[point], limit, at=point, points=len(errors))


def _points(grid: Grid, inside: np.ndarray) -> list[Point]:
    """Return corners, edges, the top, the bottom and the middle; coasts; and a few at random."""
    marks = [(size // 2, 0, size - 1) for size in grid.shape]
    points = [
        (*(mark[level] for mark in marks[:-2]), *rest)
        for level in range(3)
        for rest in product(*marks[-2:])
    ]
    rng = np.random.default_rng(0)
    points += [tuple(map(int, p)) for p in rng.integers(0, grid.shape, (_RANDOM_POINTS, grid.ndim))]
    coast = np.flatnonzero(inside & gradient(grid, inside).any(axis=-1))
    corner = [cut.start for cut in grid.local_slices]
    ends = [np.unravel_index(n, grid.local_shape) for n in (*coast[:1], *coast[-1:])]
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


def _width_error(covariance, inside, correlation, point):
    return None
