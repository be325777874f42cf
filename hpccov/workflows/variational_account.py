"""What a variational analysis tells of itself: its summary, its table and its warnings."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpccov.analysis.variational.consistency import estimate_errors, judge_cost
from hpccov.analysis.variational.likelihood_loops import OWN, POTENTIAL, STREAMFUNCTION
from hpccov.analysis.variational.minimize import Analysis
from hpccov.analysis.variational.problem import Outcome, Problem
from hpccov.analysis.variational.statistics import FittedGaussians, follows_terrain
from hpccov.errors import warn
from hpccov.workflows.analysis_options import VariationalOptions
from hpccov.workflows.variational_inputs import Setting

_MOST_LISTED = 20
_FIELDS = {STREAMFUNCTION: "streamfunction", POTENTIAL: "velocity potential"}
STATISTICS = ("fitted", "fitted_error", "fitted_error_by_level", "mean_profile", "lapse_rate")
"""The entries of a variable's summary that tell what was fitted."""

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Account:
    """Of an `outcome`, with its `columns`. Only the first rank has the rows to give one.

    `names` are the variables' in the output, and `spread` is B's deviation at the reports.
    """

    setting: Setting
    options: VariationalOptions
    problem: Problem
    outcome: Outcome
    columns: Columns
    names: list[str]
    spread: np.ndarray | None

    def summarize(self) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Return what holds for the whole analysis, and what holds for each variable."""
        outcome, problem, status = self.outcome, self.problem, self.columns["status"]
        counts = _count(status)
        if gross := counts["gross_errors"]:
            warn(f"the gross-error check dropped {gross} of {len(status)} observations")
        if self.options.gross_error not in (None, "none", np.inf) and not problem.can_screen():
            warn("too few sites to check for gross errors, unless B and `error` are both given")
        each = [self._describe(number) for number in range(len(self.names))]
        sites = problem.count_sites(outcome.used) - sum(own.freedom for own in outcome.trends)
        consistency = judge_cost(outcome.analysis.cost[-1], counts["assimilated"], sites)
        return counts | outcome.fitted | {"consistency": consistency}, each

    def _describe(self, number: int) -> dict[str, Any]:
        outcome, reports, variable = (
            self.outcome,
            self.problem.reports,
            self.setting.analysed[number],
        )
        own = reports.kinds == number
        used, background = own & outcome.used, self.options.background
        summary: dict[str, Any] = {
            "background": background or self.columns["background"][used].mean()
        }
        summary |= self._describe_fit(number) | _count(self.columns["status"][own])
        found, misses = variable.found, outcome.misses[own]
        gross, rows = np.flatnonzero(~np.isnan(misses)), found.rows[variable.space.usable]
        summary["dropped"] = [
            {
                "place": found.table.place(int(rows[n])) if found.table else None,
                "position": variable.space.points[n],
                "value": variable.space.values[n],
                "sigmas": round(misses[n], 1),
            }
            for n in gross[np.argsort(-abs(misses[gross]), kind="stable")][:_MOST_LISTED]
        ]
        before, after = outcome.before[used], outcome.residuals[used]
        usual = 5 * max(before.std(), outcome.errors[own].max())
        if background and len(before) > 2 and abs(bias := before.mean()) > usual:
            side, whose = (
                "exceed" if bias > 0 else "fall short of",
                f" of {found.name}" * (len(self.names) > 1),
            )
            warn(
                f"the observations{whose} {side} the background by {abs(bias):.4g}: "
                "are the units alike?"
            )
        for name, cells in (("background_departure", before), ("analysis_departure", after)):
            summary[name] = {"mean": cells.mean(), "rms": _rms(cells)}
        estimates = estimate_errors(before, after)
        summary["desroziers"] = {
            "error": estimates["error"],
            "assumed_error": _rms(outcome.errors[used]),
        }
        summary["desroziers"] |= {"std": estimates["std"]}
        summary["desroziers"] |= (
            {} if self.spread is None else {"assumed_std": _rms(self.spread[used])}
        )
        return summary

    def _describe_fit(self, number: int) -> dict[str, Any]:
        problem, outcome, summary = self.problem, self.outcome, dict[str, Any]()
        group = next(n for n, own in enumerate(problem.groups) if number in own.numbers)
        is_value, trend, fit = (
            number in problem.variables.values,
            outcome.trends[group],
            outcome.fits[group],
        )
        if is_value and trend.mean is not None and len(trend.mean.knots) > 1:
            summary["mean_profile"] = {"level": trend.mean.knots.levels, "value": trend.mean.values}
        if is_value and problem.reports.heights is not None:
            summary["lapse_rate"] = 0.0 - 1000 * trend.slope
        if fit is not None and problem.prior.is_fitted:
            rows = [(row, f) for f in ([OWN] if is_value else _FIELDS) for row in fit.terms_of(f)]
            summary["fitted"] = [self._describe_gaussian(fit, *row) for row in rows]
        if fit is not None and self.setting.analysed[number].found.errors is None:
            error = (fit.error if is_value else fit.wind_error) or np.nan
            summary["fitted_error"] = error = error * outcome.error_scale
            if fit.knots is not None:
                factors = fit.gain(len(fit.lengths) + (not is_value), fit.knots.levels)
                summary["fitted_error_by_level"] = {
                    "level": fit.knots.levels,
                    "error": error * factors,
                }
        return summary

    def _describe_gaussian(self, fit: FittedGaussians, row: int, field: int) -> dict[str, Any]:
        space, vertical, std = (
            self.setting.space,
            fit.vertical_lengths[row],
            np.sqrt(fit.variances[row]),
        )
        term: dict[str, Any] = {"field": _FIELDS[field]} if field != OWN else {}
        term |= {"std": float(std), "length": space.words(fit.lengths[row])}
        if space.has_levels:
            term["vertical_length"] = f"{vertical:.6g}{space.level_units}"
        if self.problem.reports.heights is not None and field == OWN and follows_terrain(vertical):
            term["height_change"] = f"{vertical:.6g}m"
        if fit.knots is not None:
            levels = fit.knots.levels
            term["std_by_level"] = {"level": levels, "std": std * fit.gain(row, levels)}
        return term

    def tabulate(self) -> Columns:
        """Return "row", the rows of the source that were read, and a cell for each of those."""
        analysed, kinds = self.setting.analysed, self.problem.reports.kinds
        table = {"row": np.unique(np.concatenate([own.found.rows for own in analysed]))}
        for number, own in enumerate(analysed):
            rows, prefix = np.searchsorted(table["row"], own.found.rows), f"{self.names[number]}_"
            columns = {name: cells[kinds == number] for name, cells in self.columns.items()}
            if own.conversion.changes or number in self.problem.variables.components:
                columns = {"observed": own.space.values} | columns
            for name, cells in columns.items():
                whole = np.full(len(table["row"]), "" if name == "status" else np.nan, cells.dtype)
                whole[rows] = "no_level" if name == "status" else np.nan
                whole[rows[own.space.usable]] = cells
                table[prefix * (len(analysed) > 1) + name] = whole
        return table


def describe_convergence(result: Analysis) -> dict[str, Any]:
    """Return a few steps of the minimization, and warn if it has not converged."""
    if not result.converged:
        warn(
            f"not converged in {result.iterations} iterations: the analysis is within "
            f"{result.gradient[-1]:.2g} background deviations of the best. Raise `iterations`"
        )
    steps = np.unique(np.linspace(0, result.iterations, 6).astype(int))
    history = [
        {"iteration": n, "cost": result.cost[n], "gradient": result.gradient[n]} for n in steps
    ]
    return {"iterations": result.iterations, "converged": result.converged, "convergence": history}


def _count(status: np.ndarray) -> dict[str, int]:
    words = {"assimilated": "used", "outside": "outside", "gross_errors": "gross_error"}
    return {key: int(np.sum(status == word)) for key, word in words.items()}


def _rms(cells: np.ndarray) -> float:
    return float(np.sqrt(np.mean(cells**2)))
