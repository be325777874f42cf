"""A variational analysis of a file's observations, with its fields, scores and picture."""

import json
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.analysis.variational.analysis_error import map_analysis_error
from hpccov.analysis.variational.observing import unpack
from hpccov.analysis.variational.problem import Outcome, Problem
from hpccov.io.fields.land import read_land_block
from hpccov.io.fields.wind_frame import keep_wind_flag
from hpccov.io.observations.quantities import Quantities
from hpccov.parallel.atomic_output import PathLike
from hpccov.parallel.failure import together
from hpccov.parallel.first_rank import ask_first
from hpccov.parallel.progress import Stopwatch
from hpccov.workflows.analysis_options import VariationalOptions
from hpccov.workflows.common_terms.single_level import warn_of_pooling
from hpccov.workflows.common_terms.variable import name_variables
from hpccov.workflows.output_grid import GriddedAnalysis, Layers
from hpccov.workflows.variational_account import STATISTICS, Account, Columns, describe_convergence
from hpccov.workflows.variational_inputs import Setting
from hpccov.workflows.variational_limits import warn_of_extrapolation
from hpccov.workflows.variational_model import save_fitted


@dataclass
class VariationalAnalysis:
    """Observations, set on the grid that the options name. `stack` keeps files open. Collective."""

    method: str
    quantities: Quantities
    options: VariationalOptions
    output: PathLike | None
    comm: MPI.Intracomm
    stack: ExitStack

    def __post_init__(self) -> None:
        options, output = self.options, self.output
        table = options.departures or (output and f"{Path(output).with_suffix('')}_departures.csv")
        self._table = None if table == "none" else table
        outputs = {"output": output, "departures": self._table}
        outputs |= options.given(["picture", "save_model"])
        self._clock = Stopwatch("setup", "fit", "analysis", "writing")
        with self._clock("setup"):
            self._setting = own = Setting(self.quantities, options, outputs, self.comm, self.stack)
            limits = options.threshold, options.iterations, self._clock
            self._problem = Problem(own.region, own.variables, own.reports, own.prior, *limits)
        self._names = name_variables(own.analysed, own.output)
        self._several = len(self._names) > 1
        # With a background or an ensemble, the file's own level has been looked to.
        unchecked = not (own.space.has_levels or options.background or options.ensemble)
        for found in (variable.found for variable in own.analysed):
            if unchecked and found.request.uses_levels and not found.chose_levels:
                ask_first(self.comm, partial(warn_of_pooling, found))

    def describe_reading(self) -> dict[str, Any]:
        """Return the account of the rows that were read."""
        each = [own.space.describe_reading(own.found) for own in self._setting.analysed]
        if not self._several:
            return each[0]
        whole = {
            "format": each[0]["format"],
            "value": ", ".join(self._names),
            "rows": each[0]["rows"],
        }
        return whole | {"observations": sum(own["observations"] for own in each)}

    def analyze(self) -> GriddedAnalysis:
        """Analyse all the observations, and write any output, table, picture and model."""
        options, setting, problem, comm = self.options, self._setting, self._problem, self.comm
        output, count = setting.output, options.cross_validate or 0
        folds = None if options.cross_validate is None else setting.space.deal_folds(count, comm)
        outcome = problem.solve(np.ones(len(setting.space.values), bool), options.convergence)
        columns, spread = (
            problem.tabulate(outcome),
            problem.spread_at_reports(outcome.observe.covariance),
        )
        account = Account(setting, options, problem, outcome, columns, self._names, spread)
        whole, each = ask_first(comm, account.summarize)
        whole |= describe_convergence(outcome.analysis)
        if folds is not None:
            columns["left_out_departure"] = problem.leave_out(folds, options.convergence)
            scores = self._score(columns["left_out_departure"], count)
            for own, name in zip(each, self._names, strict=True):
                own |= scores.get("variables", {}).get(name, {})
            whole |= {key: score for key, score in scores.items() if key != "variables"}
        layers, covered = self._lay_out(outcome, whole)
        # An analysis in memory promises its table to every rank.
        table: Columns = ask_first(comm, account.tabulate, lambda own: {} if self.output else own)
        with self._clock("writing"):
            self._write(layers, outcome, table, self._describe_statistics(whole, each))
        summary = output.describe_terms() | self._arrange(whole, each, covered)
        summary |= {"variable": self._names[0], "departures": self._table}
        summary |= options.given(["save_model"]) | output.describe_output(self.output)
        summary["seconds"] = self._clock.seconds(comm)
        blocks = {name: layer[0] for name, layer in layers.items()}
        return GriddedAnalysis(
            output.grid, output.coordinates, blocks, summary, table, self._fits(outcome)
        )

    def score(self, count: int) -> dict[str, Any]:
        """Return the scores of `count` folds, each fitted and analysed without its own stations."""
        folds = self._setting.space.deal_folds(count, self.comm)
        return self._score(self._problem.leave_out(folds, self.options.convergence), count)

    def _score(self, departures: np.ndarray, count: int) -> dict[str, Any]:
        """Return the first value's scores, any wind's, and those of each of several variables."""
        kinds, variables = self._setting.reports.kinds, self._setting.variables
        each = [
            own.space.score(-departures[kinds == number], count, self.comm)
            for number, own in enumerate(self._setting.analysed)
        ]
        scores: dict[str, Any] = dict(each[0]) if variables.values else {"folds": count}
        if variables.wind:
            scores["wind_rmse"] = float(np.hypot(each[-2]["rmse"], each[-1]["rmse"]))
        for own in each:
            del own["folds"]
        return scores | (
            {"variables": dict(zip(self._names, each, strict=True))} if self._several else {}
        )

    def _arrange(self, whole: dict, each: list[dict], covered: list[dict]) -> dict[str, Any]:
        """Return the summary: of one variable all in one, and of several a part for each."""
        if not self._several:
            return each[0] | whole | covered[0]
        parts = {}
        for name, own, told, extent in zip(
            self._names, self._setting.analysed, each, covered, strict=True
        ):
            parts[name] = own.space.describe_reading(own.found) | told | extent
            for shared in ("format", "rows", "shape"):
                del parts[name][shared]
        return {"variables": parts} | whole | {"shape": covered[0]["shape"]}

    def _fits(self, outcome: Outcome) -> Any:
        if not self._problem.prior.is_fitted:
            return None
        pairs = zip(self._problem.groups, outcome.fits, strict=True)
        fits = {self._names[number]: fit for group, fit in pairs for number in group.numbers}
        return fits if self._several else outcome.fits[0]

    def _name_beside(self, number: int, lone: str, ending: str) -> str:
        """Return the name of a field that tells of a variable."""
        name = f"{self._names[number]}_{ending}" if self._several else lone
        return self._setting.output.name_for(name + "_change" * (name in self._names))

    def _lay_out(self, outcome: Outcome, whole: dict[str, Any]) -> tuple[Layers, list[dict]]:
        """Return the fields of the output and each analysis's coverage. `whole` may gain a line."""
        setting, problem, covariance = self._setting, self._problem, outcome.observe.covariance
        increments, errors = dict(unpack(covariance, outcome.analysis.increment)), None
        if self.options.analysis_error:
            with self._clock("analysis"):
                given = outcome.errors, outcome.used, self.options.iterations
                deviations, samples = map_analysis_error(outcome.observe, *given)
            errors = unpack(covariance, deviations)
            whole["analysis_error"] = (
                "exact"
                if not samples
                else (f"from {samples} simulated errors, to about {(2 * samples) ** -0.5:.0%}")
            )
        layers, covered = {}, []
        for number, guess in enumerate(problem.first_guesses(outcome)):
            name, key, found = (
                self._names[number],
                setting.variables.names[number],
                setting.analysed[number].found,
            )
            present = setting.region.present[number]
            increment = np.where(np.isnan(guess), np.nan, increments.pop(key) * present)
            if self.options.mask or self.options.terrain:
                increment[~present] = np.nan
            layers[name] = guess + increment, f"variational analysis of {found.name}", found.units
            change = increment, "the analysis less the background", found.units
            layers[self._name_beside(number, "increment", "increment")] = change
            if errors is not None:
                error = (
                    np.where(present, errors[key], np.nan),
                    "standard deviation of the analysis's error",
                    found.units,
                )
                layers[self._name_beside(number, "analysis_error", "analysis_error")] = error
            covered.append(setting.output.coverage(layers[name][0]))
            warn_of_extrapolation(problem, outcome, number, name, guess, increment, covered[-1])
        for key, increment in increments.items():
            if increment.shape == setting.output.grid.local_shape:
                meaning = f"the increment of the model's {key}, which is not observed"
                layers.setdefault(f"{key}_increment", (increment, meaning, ""))
        if (terrain := setting.region.terrain) is not None:
            layers.setdefault(
                "terrain", (np.array(terrain), "the height at which the analysis holds", "m")
            )
        return layers, covered

    def _describe_statistics(self, whole: dict[str, Any], each: list[dict]) -> dict[str, Any]:
        """Return the attributes by which a file tells what was fitted, and how well."""
        fitted = [
            {key: own[key] for key in (*STATISTICS, "desroziers") if key in own} for own in each
        ]
        told = dict(zip(self._names, fitted, strict=True)) if self._several else fitted[0]
        told |= {key: whole[key] for key in ("fitted_std", "fitted_inflation") if key in whole}
        text = json.dumps(told, default=np.ndarray.tolist).replace(": NaN", ": null")
        return {"hpccov_consistency": whole["consistency"], "hpccov_statistics": text}

    def _describe_layers(self, layers: Layers) -> dict[str, dict[str, Any]]:
        """Return the attributes that tell the frame of a wind."""
        setting, first = self._setting, self._setting.analysed[0]
        if setting.variables.wind and setting.space.geographic:
            pairs = zip(self._names[-2:], ("eastward", "northward"), strict=True)
            return {
                name: {"long_name": f"variational analysis of the {way} wind"}
                for name, way in pairs
            }
        unturned = first.background is not None and not (first.direction or self._several)
        return (
            dict.fromkeys(layers, keep_wind_flag(first.stored)) if first.stored and unturned else {}
        )

    def _write(
        self, layers: Layers, outcome: Outcome, table: Columns, told: dict[str, Any]
    ) -> None:
        options, setting, result = self.options, self._setting, outcome.analysis
        if self.output:
            # Attributes of HDF5 hold at most 64 kB.
            kept = slice(None, None, -(-len(result.cost) // 4000))
            attrs = {"hpccov_method": self.method, "hpccov_iterations": result.iterations} | told
            attrs |= {"hpccov_cost": result.cost[kept], "hpccov_gradient": result.gradient[kept]}
            more = self._describe_layers(layers)
            setting.output.write(self.output, layers, attrs, setting.inputs, options.compress, more)
        if options.save_model:
            fitted = outcome.static, setting.variables, setting.prior, setting.analysed
            save_fitted(options.save_model, *fitted, setting.output)
        if options.picture:
            self._draw(options.picture, layers, outcome)
        with together(self.comm):
            if self._table and self.comm.rank == 0:
                columns = {name: cells for name, cells in table.items() if name != "row"}
                replace(setting.analysed[0].found, rows=table["row"]).write_table(
                    self._table, columns
                )

    def _draw(self, path: str, layers: Layers, outcome: Outcome) -> None:
        # Imported here, so that an analysis with no picture starts without Matplotlib.
        from hpccov.plotting.variational import Shown, draw_analysis

        output, space, shown = self._setting.output, self._setting.space, []
        for number, name in enumerate(self._names):
            own = self._setting.reports.kinds == number
            chosen = {"used": outcome.used, "gross_error": ~np.isnan(outcome.misses)}
            marks = {word: space.horizontal[own & rows] for word, rows in chosen.items()}
            increment = layers[self._name_beside(number, "increment", "increment")][0]
            shown.append(Shown(name, layers[name][2], layers[name][0], increment, marks))
        land = read_land_block(output.field) if output.field else None
        level = self._setting.analysed[0].found.request.level
        selected = output.ledger.selected | ({"level of the reports": level} if level else {})
        heading = ", ".join(f"{name}: {value}" for name, value in selected.items())
        described = self._setting.region, self._setting.variables, shown, land, heading
        draw_analysis(path, *described, outcome.analysis)
