"""A balanced covariance from an ensemble of several variables."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from hpccov.covariance.balance.balanced import BalancedCovariance, require_one_plane
from hpccov.covariance.balance.regression import Regression
from hpccov.covariance.balance.steps import require_names
from hpccov.covariance.calibration.calibrate import Calibration, calibrate, count_members
from hpccov.covariance.calibration.regressions import Columns, Fit, Unbalanced, fit_regressions
from hpccov.covariance.calibration.sample_moments import Members
from hpccov.errors import InputError
from hpccov.grid.grid import Grid, require_rectangular
from hpccov.parallel.failure import together
from hpccov.parallel.memory import batch_size


@dataclass(frozen=True)
class BalancedCalibration:
    """What `calibrate` found for several variables."""

    parts: dict[str, Calibration]
    """Of what the regressions leave of each variable."""
    balance: list[Regression]
    explained: dict[str, float]
    """The share of a level's variance that a variable's regression predicts in other members."""
    smoothing: dict[str, float]
    """The Gaussian length, in rows, over which each variable's regression was averaged."""

    def __repr__(self) -> str:
        return f"BalancedCalibration({', '.join(self.parts)})"

    def covariance(self, **options: Any) -> BalancedCovariance:
        """Set the model up, with any further arguments of `Covariance`. Collective."""
        parts = {name: part.covariance(**options) for name, part in self.parts.items()}
        return BalancedCovariance(parts, self.balance)


def calibrate_balance(
    grid: Grid | Mapping[str, Grid],
    ensembles: Sequence[Mapping[str, Members]],
    between_levels: bool,
    progress: Callable[[str, int, int], None] | None,
    **options: Any,
) -> BalancedCalibration:
    """`calibrate`, for members by name. Collective."""
    grids = _find_grids(grid, ensembles, options)
    first = next(iter(grids.values()))
    first.require_same("the variables, and `between_levels`,", (list(grids), between_levels))
    if between_levels and all(prod(own.shape[:-2]) == 1 for own in grids.values()):
        raise InputError("`between_levels` needs members with several levels")
    step = batch_size(3 * 8 * sum(prod(own.shape) for own in grids.values()), first.comm)
    columns = [Columns(grids, members, step) for members in ensembles]
    fits = fit_regressions(grids, columns, between_levels, step, progress or (lambda *_: None))
    parts, steps = {}, []
    for number, (name, own) in enumerate(grids.items()):
        series: list[Members] = [members[name] for members in ensembles]
        if name in fits and fits[name].explained:
            series = [Unbalanced(one, number, own, fits[name]) for one in columns]
            steps += _spell_steps(name, fits[name], grids)
        try:
            parts[name] = calibrate(own, *series, progress=progress, **options)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    explained = {name: fit.explained for name, fit in fits.items()}
    smoothing = {name: fit.smoothing for name, fit in fits.items()}
    return BalancedCalibration(parts, steps, explained, smoothing)


def _spell_steps(target: str, fit: Fit, grids: Mapping[str, Grid]) -> list[Regression]:
    steps, start = [], 0
    for source, grid in grids.items():
        table = fit.coefficients[..., start : start + (levels := prod(grid.shape[:-2]))]
        start += levels
        if source == target:
            # The fit is to the levels as they end up, and a step acts on them as they start.
            table = np.linalg.inv(np.eye(levels) - table) - np.eye(levels)
        if table.any():
            steps.append(Regression(target, source, matrix=np.moveaxis(table, 0, -1)[..., None]))
        if source == target:
            break
    return steps


def _find_grids(
    grid: Grid | Mapping[str, Grid],
    ensembles: Sequence[Mapping[str, Members]],
    options: Mapping[str, Any],
) -> dict[str, Grid]:
    """Return each variable's grid, once the members are known to be sound. Collective."""
    names = list(ensembles[0])
    if not names or not all(isinstance(e, Mapping) and set(e) == set(names) for e in ensembles):
        raise InputError("each ensemble must map the same names to members")
    if isinstance(grid, Mapping) and set(grid) != set(names):
        raise InputError(f"`grid` has the names {list(grid)}, and the members {names}")
    grids = {name: grid[name] if isinstance(grid, Mapping) else grid for name in names}
    for name, own in grids.items():
        require_names(members=name)
        require_rectangular(own, "calibration")
        if own.ndim not in (2, 3):
            raise InputError(f"regressions need a grid of (y, x) or (z, y, x), not {own}")
        with together(own.comm):
            series = [members[name] for members in ensembles]
            counts = count_members(own, series, options["smoothing"], options["tail"])
            if counts != [len(members[names[0]]) for members in ensembles]:
                raise InputError(f"{name} and {names[0]} have unlike numbers of members")
        own.require_same("the numbers of members", counts)
        if not isinstance(grid, Mapping) and own.ndim == 3:
            flat = np.ndim(series[0][0:1]) == 3
            own.require_same(f"whether {name} has levels", flat)
            grids[name] = _drop_levels(own) if flat else own
    require_one_plane(grids)
    return grids


def _drop_levels(grid: Grid) -> Grid:
    plane = grid.on(grid.partition.last_axes(2)).with_spacing([s[0] for s in grid.spacing[-2:]])
    plane.positions = grid.positions
    return plane.with_labels(grid.labels and grid.labels[-2:])
