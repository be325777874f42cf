"""Warnings for a variational analysis that goes where its observations say nothing."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from hpccov.analysis.level_profile import Knots
from hpccov.analysis.variational.problem import Outcome, Problem
from hpccov.errors import warn
from hpccov.grid.coefficients import allreduce_max
from hpccov.parallel.first_rank import ask_first
from hpccov.workflows.output_grid import warn_of_overshoot

# Fewer reports show no range.
_FEWEST = 10
# Of the span of the reports' levels, and of the stations' heights.
_BEYOND_LEVELS, _BEYOND_HEIGHTS = 0.25, 1.0
_LEAST_EXTRAPOLATED = 300.0
_MOST_LAYERS = 8
# Stations lie in valleys, but not on average at half or twice the terrain's height.
_HEIGHT_FACTOR, _LEAST_MISMATCH = 2.0, 200.0


def warn_of_extrapolation(
    problem: Problem,
    outcome: Outcome,
    number: int,
    name: str,
    guess: np.ndarray,
    increment: np.ndarray,
    covered: Mapping[str, Any],
) -> None:
    """Look at one variable, whose analysis has the `coverage` that is given. Collective."""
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
    enough, is_value = problem.comm.bcast(used.sum()) >= _FEWEST, number in problem.variables.values
    told = enough and warn_of_overshoot(name, covered, ends.min(), ends.max())
    if region.terrain is not None and is_value:
        ground = problem.observer.at_reports(region.terrain)
        ask_first(problem.comm, lambda: _compare_heights(reports.heights, ground, used))
    if region.backgrounds is not None:
        return
    if region.level_units is not None and enough and is_value and not told:
        # The range of all levels together hides what goes wrong on one of them.
        levels, own = reports.points[:, 0], region.coordinates[0]
        edges = ask_first(problem.comm, lambda: _divide(levels[used], region.in_pressure))
        for layer, (low, high) in enumerate(pairwise(edges)):
            near = edges[max(layer - 1, 0) : layer + 3]
            seen = find_ends(reports.values, used & (levels >= near[0]) & (levels <= near[-1]))
            least, most = find_ends(guess + increment, present & (own >= low) & (own <= high))
            part = f"{name} between the levels {low:.6g} and {high:.6g}"
            if warn_of_overshoot(part, {"min": least, "max": most}, *seen):
                break
    if region.level_units is not None:
        seen, wanted = find_ends(reports.points[:, 0]), find_ends(region.coordinates[0], present)
        if np.max((wanted - seen) * [-1, 1]) > _BEYOND_LEVELS * np.ptp(seen):
            warn(
                f"the grid's levels reach from {wanted[0]:.6g} to {wanted[1]:.6g}, and the reports "
                f"only from {seen[0]:.6g} to {seen[1]:.6g}. Beyond them the first guess keeps its "
                "last value: give `background`"
            )
    if region.terrain is not None and reports.heights is not None and is_value:
        seen, wanted = find_ends(reports.heights), find_ends(region.terrain, present)
        if np.max((wanted - seen) * [-1, 1]) > max(
            _BEYOND_HEIGHTS * np.ptp(seen), _LEAST_EXTRAPOLATED
        ):
            warn(
                f"the terrain reaches from {wanted[0]:.0f} to {wanted[1]:.0f} m, and the stations "
                f"only from {seen[0]:.0f} to {seen[1]:.0f} m, so their lapse rate is "
                "extrapolated far"
            )


def _divide(levels: np.ndarray, logarithmic: bool) -> np.ndarray:
    """Return the edges of some layers that each have enough reports to show a range."""
    return Knots.among(levels, logarithmic, _FEWEST, _MOST_LAYERS + 1).levels


def _compare_heights(heights: Any, ground: np.ndarray, used: np.ndarray) -> None:
    """Warn of stations that are far from the terrain, as feet are from metres."""
    ours, theirs = heights[used].mean(), ground[used].mean()
    low, high = sorted([abs(ours), abs(theirs)])
    if abs(ours - theirs) > _LEAST_MISMATCH and (high > _HEIGHT_FACTOR * low or ours * theirs < 0):
        warn(
            f"the stations' mean height is {ours:.0f} m, and the terrain's at the same places is "
            f"{theirs:.0f} m. If either is not in metres, the analysis is wrong: state its unit "
            "in the file"
        )
