"""A covariance's own tests of its transpose, variance, width and correlation."""

from itertools import product
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.covariance.algebra import CovarianceOperator
from hpccov.covariance.balance.balanced import BalancedCovariance
from hpccov.covariance.balance.wind_variance import LEAST, MOST, measure_wind_variance
from hpccov.covariance.static.asked import Point, find_peaks
from hpccov.covariance.static.covariance import Covariance
from hpccov.covariance.static.fidelity import (
    Column,
    compare_column,
    correlation_limit,
    find_rough_points,
    find_uneven_points,
    live_std,
    measure_correlations,
)
from hpccov.covariance.static.setup import Setup
from hpccov.errors import InputError
from hpccov.grid.blocks import LooseBlocks
from hpccov.grid.coefficients import Compact, allreduce_max
from hpccov.grid.gradient import gradient
from hpccov.grid.grid import Grid
from hpccov.grid.point_values import value_at
from hpccov.mesh.mesh import Mesh
from hpccov.operator import dot_test
from hpccov.parallel.progress import Progress

Verdict = dict[str, Any]

_RANDOM_POINTS = 12
_WIDTH_LIMIT = 0.03
_MOST_CHANGE = 0.3


def check_covariance(covariance: CovarianceOperator) -> dict[str, Any]:
    """Test a covariance's transpose, variance, width and correlation. Collective.

    Parameters
    ----------
    covariance
        Any covariance of this package, or a sum, multiple or K B Kᵀ of such. Widths and
        correlations are tested for a `Covariance`, which knows the shape that was asked for. Those
        within another covariance are tested under "parts", and winds under "wind_variance".

    Returns
    -------
    "passed", and for each test its "error", its "limit" and whether it "passed", which is None
    where it could not be made.
    """
    return diagnose(covariance)[0]


def diagnose(covariance: CovarianceOperator) -> tuple[dict[str, Any], Column | None]:
    """Return what `check_covariance` does, and the column that is farthest from the shape."""
    if not isinstance(covariance, CovarianceOperator):
        raise InputError(f"covariance must be a Covariance or the like, not {covariance!r:.60}")
    tests = {"adjoint": _test_adjoint(covariance)}
    if isinstance(covariance, Covariance) and isinstance(covariance.grid, Mesh):
        others, worst = _test_impulses(covariance._on_row())
        for test in (test for test in others.values() if "at" in test):
            test["at"] = (*test["at"][:-2], test["at"][-1])
        if worst:
            found, wanted = worst.found[..., 0, :], worst.wanted[..., 0, :]
            worst = Column((*worst.point[:-2], worst.point[-1]), found, wanted, worst.error)
    elif isinstance(covariance, Covariance) and isinstance(covariance.grid, LooseBlocks):
        others, worst = _test_impulses(covariance._on_row())[0], None
    else:
        others, worst = _test_impulses(covariance)
    tests |= others
    tests |= _test_parts(covariance)
    return tests | {"passed": all(test["passed"] is not False for test in tests.values())}, worst


def _test_parts(covariance: CovarianceOperator) -> dict[str, Verdict]:
    """Test each static covariance within a composed one, and the variance of any winds."""
    parts, winds, seen = {}, [], {covariance}
    pending = [("", covariance)]
    for label, own in pending:
        if isinstance(own, BalancedCovariance):
            for source, point, ratio in measure_wind_variance(own.parts, own.balance.links):
                error, limit = (ratio - 1, MOST - 1) if ratio > 1 else (1 - ratio, 1 - LEAST)
                winds.append(_verdict(error, limit, of=source, at=point))
        for name, part in own._components().items():
            if part not in seen:
                seen.add(part)
                pending.append((f"{label} {name}".strip(), part))
        if isinstance(own, Covariance) and own is not covariance:
            parts[label or "static"] = diagnose(own)[0]
    tests = {"wind_variance": _pick_worst(winds, "")} if winds else {}
    if parts:
        tests["parts"] = {"passed": all(part["passed"] for part in parts.values()), "of": parts}
    return tests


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


def _test_impulses(covariance: CovarianceOperator) -> tuple[dict[str, Verdict], Column | None]:
    grid, names = covariance.grid, ("variance", "width", "correlation")
    if covariance.std is None:
        return dict.fromkeys(names, _pick_worst([], "its variance is not known")), None
    setup = covariance._model if isinstance(covariance, Covariance) else None
    live = live_std(covariance) > 0
    coast = np.zeros_like(live) if isinstance(grid, Mesh) else live & gradient(grid, live).any(-1)
    points = _choose_points(grid, coast)
    if setup is not None:
        points = list(dict.fromkeys(points + _find_changes(setup, live)))
    allowed = correlation_limit(setup) if setup else 0.0
    limit = covariance.tolerance + 100 * float(np.finfo(covariance.dtype).eps)
    variances, widths, columns, worst, progress = [], [], [], None, Progress()
    for point, correlation in measure_correlations(covariance, points):
        variances.append(_verdict(abs(value_at(grid, correlation, point) - 1), limit, at=point))
        progress("impulses", len(variances), len(points))
        if setup is None:
            continue
        # A coast cuts a response short, and negative lobes can cancel its second moment.
        flaws = [np.abs(correlation[coast]).max(initial=0), -correlation.min(initial=0)]
        plain = not (setup.recipe.positions or any(part.similar for part in setup.asked))
        if plain and allreduce_max(grid, flaws).max() < 1e-3:
            widths += _test_widths(covariance, correlation, point)  # type: ignore[arg-type]
        if setup.asked and (column := compare_column(setup, live, point, correlation)):
            columns.append(_verdict(column.error, allowed, at=point))
            worst = column if worst is None or column.error > worst.error else worst
    unknown = "no response is clear of poles, diffusion's walls and its own periodic image"
    return {
        "variance": _pick_worst(variances, "no point that was tried has any variance"),
        "width": _pick_worst(
            widths, "no response is wide, even, positive, along axes and clear of edges"
        ),
        "correlation": _pick_worst(
            columns, unknown if setup and setup.asked else "its shape is not known"
        ),
    }, worst


def _find_changes(setup: Setup, live: np.ndarray) -> list[Point]:
    """Return where tensors, weights, the levels' heights and SimilarIn's fields change fastest."""
    grid = setup.recipe.grid
    if grid.stands_for_mesh:
        return _find_extremes(setup, live)
    points = [point for _, point in find_rough_points(setup, live)]
    points += find_uneven_points(setup)
    fields = [field for part in setup.asked for field in (part.weight, *part.similar)]
    fields += [Compact.of(grid, np.log(grid.spacing[axis])) for axis in range(grid.ndim - 2)]
    fields += [Compact.of(grid, grid.coordinate(axis)) for axis in grid.placed_axes]
    for field in {id(field): field for field in fields if any(field.varies)}.values():
        slope = np.linalg.norm(
            gradient(grid, field.values) * np.stack(np.broadcast_arrays(*grid.spacing), -1), axis=-1
        )
        steep = Compact.of(grid, slope)
        steep = steep.with_values(steep.values / (steep.extremes()[1] or 1))
        points += [point for _, point in find_peaks(steep, live, 1)]
    return points


def _find_extremes(setup: Setup, live: np.ndarray) -> list[Point]:
    """Return where a mesh is farthest north and south, and its lengths longest and shortest."""
    grid, points = setup.recipe.grid, []
    assert grid.positions is not None
    sizes = [np.minimum(part.aspect.values[..., -1, -1], 1e100) for part in setup.asked[:1]]
    for field in (Compact.of(grid, values) for values in (grid.positions.north, *sizes)):
        low, high = field.extremes()
        for distance in (field.values - low, high - field.values):
            peaks = find_peaks(field.with_values(distance / (high - low or 1)), live, 1)
            points += [point for _, point in peaks]
    return points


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
        # A true Gaussian that is sampled on levels has its moment only from about a level up.
        least = 0.25 if axis >= grid.ndim - 2 else 0.6
        if axis < grid.ndim - 2 and any(Compact.of(grid, grid.spacing[axis]).varies):
            continue
        if not least <= asked[axis] < np.inf or cuts[axis] > 0.01 or tail > 0.05 * moment:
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
