"""Warnings for a variational analysis that goes where its observations say nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpccov.analysis.variational.problem import Outcome, Problem
from hpccov.errors import warn
from hpccov.grid.coefficients import allreduce_max
from hpccov.workflows.output_grid import warn_of_overshoot

# Fewer reports show no range.
_FEWEST = 10
# Of the span of the reports' levels, and of the stations' heights.
_BEYOND_LEVELS, _BEYOND_HEIGHTS = 0.25, 1.0
_LEAST_EXTRAPOLATED = 300.0


def warn_of_extrapolation(
    problem: Problem,
    outcome: Outcome,
    number: int,
    name: str,
    guess: np.ndarray,
    covered: Mapping[str, Any],
) -> None:
    """Look at one variable, with its first `guess` and its analysis's `coverage`. Collective."""
    region, reports = problem.region, problem.reports
    used, present = outcome.used & (reports.kinds == number), region.present[number]

    def find_ends(cells: np.ndarray, chosen: np.ndarray = used) -> np.ndarray:
        own = np.broadcast_to(cells, chosen.shape)[chosen]
        tops = [np.fmax.reduce(way * own, initial=-np.inf) for way in (-1, 1)]
        return np.array(allreduce_max(region.grid, tops)) * [-1, 1]

    ends = find_ends(reports.values)
    if number in problem.variables.components:
        # A flow may turn where nobody sees it.
        speeds = find_ends(
            abs(reports.values), outcome.used & (reports.kinds >= len(problem.variables.values))
        )
        ends = np.array([-speeds[1], speeds[1]])
    if region.backgrounds is not None or region.terrain is not None:
        own = find_ends(guess, present)
        ends = np.r_[ends, own, own + find_ends(outcome.before)]
    if problem.comm.bcast(used.sum()) >= _FEWEST:
        warn_of_overshoot(name, covered, ends.min(), ends.max())
    if region.backgrounds is not None:
        return
    if region.level_units is not None:
        seen, wanted = find_ends(reports.points[:, 0]), find_ends(region.coordinates[0], present)
        if np.max((wanted - seen) * [-1, 1]) > _BEYOND_LEVELS * np.ptp(seen):
            warn(
                f"the grid's levels reach from {wanted[0]:.6g} to {wanted[1]:.6g}, and the reports "
                f"only from {seen[0]:.6g} to {seen[1]:.6g}. Beyond them the first guess keeps its "
                "last value: give `background`"
            )
    if (
        region.terrain is not None
        and reports.heights is not None
        and number in problem.variables.values
    ):
        seen, wanted = find_ends(reports.heights), find_ends(region.terrain, present)
        if np.max((wanted - seen) * [-1, 1]) > max(
            _BEYOND_HEIGHTS * np.ptp(seen), _LEAST_EXTRAPOLATED
        ):
            warn(
                f"the terrain reaches from {wanted[0]:.0f} to {wanted[1]:.0f} m, and the stations "
                f"only from {seen[0]:.0f} to {seen[1]:.0f} m, so their lapse rate is "
                "extrapolated far"
            )
