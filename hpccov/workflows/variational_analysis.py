"""`hpccov analyze --method variational`."""

import argparse
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.analysis.variational.gross_errors import THRESHOLD
from hpccov.analysis.variational.minimize import ITERATIONS, TOLERANCE
from hpccov.analysis.variational.problem import Outcome, Problem
from hpccov.errors import InputError, warn, whole_number
from hpccov.io.observations import Observations
from hpccov.models import hybrid as hybrid_flags
from hpccov.parallel.atomic_output import check_output
from hpccov.parallel.failure import together
from hpccov.parallel.progress import Progress, Stopwatch
from hpccov.points import stations as network
from hpccov.workflows.variational_inputs import Setting, setting_of

NEEDS_ERRORS = True
# A score has three or four digits.
_FOLD_TOLERANCE = 1e-4
_MOST_LISTED = 20


def add_arguments(group: Any) -> None:
    add = group.add_argument
    add("--background", metavar="FILE", help="the first guess and its grid (default: the mean)")
    add("--select", metavar="DIM=INDEX,...", help="one of its times or levels")
    add("--model", metavar="FILE", help="B, in TOML or saved (default: fitted to the observations)")
    add("--std", type=float, help="B's standard deviation (default: fitted, or the model's)")
    hybrid_flags.add_arguments(group)
    add(
        "--gross-error",
        type=lambda word: np.inf if word == "none" else float(word),
        default=THRESHOLD,
        metavar="SIGMAS",
        help=f"drop what misses its neighbours by more, or 'none' (default: {THRESHOLD:g})",
    )
    add("--iterations", type=int, default=ITERATIONS, help=f"the most (default: {ITERATIONS})")
    add(
        "--convergence",
        type=float,
        default=TOLERANCE,
        metavar="ERROR",
        help=f"stop at this relative error of the increment (default: {TOLERANCE:g})",
    )
    add("--departures", metavar="FILE", help="a CSV file, or 'none' (default: OUT_departures.csv)")
    add("--picture", metavar="FILE", help="draw the analysis, the departures and the convergence")


def uses_levels(args: argparse.Namespace) -> bool:
    """Whether a file may turn out to give the analysis levels."""
    return bool(args.model or args.background or args.ensemble)


def run(args: argparse.Namespace, found: Observations, comm: MPI.Intracomm) -> dict[str, Any]:
    clock = Stopwatch("setup", "fit", "analysis", "writing")
    with ExitStack() as stack:
        with together(comm):
            _check_flags(args)
        with clock("setup"):
            setting = setting_of(args, found, comm, stack)
            space = setting.space
            with together(comm):
                table, folds = _checked_outputs(args, setting), None
                if args.cross_validate is not None:
                    folds = network.folds_of(
                        space.horizontal, space.geographic, args.cross_validate
                    )
            errors = None if found.errors is None else found.errors[space.usable]
            problem = Problem(args, setting, errors, clock)
        outcome = problem.solve(np.ones(len(space.values), bool), args.convergence)
        columns = _columns(problem, outcome, space.values)
        summary = _account(args, found, setting, outcome, columns) | _convergence(outcome)
        if folds is not None:
            columns["left_out_departure"] = _left_out(problem, folds, args.convergence)
            with together(comm):
                scores = network.scores(
                    -columns["left_out_departure"], space.points, space.geographic
                )
            summary |= {"folds": args.cross_validate} | scores
        with clock("writing"):
            summary |= _write(args, found, setting, problem, outcome, columns)
            with together(comm):
                if table and comm.rank == 0:
                    found.write_table(table, _by_row(columns, space.usable))
    return summary | {"departures": table, "ranks": comm.size, "seconds": clock.seconds(comm)}


def _check_flags(args: argparse.Namespace) -> None:
    whole_number("--iterations", args.iterations, 1)
    if not 0 < args.convergence < 1:
        raise InputError(f"--convergence must be between 0 and 1, not {args.convergence}")
    if not args.gross_error >= 1:
        raise InputError(f"--gross-error must be 1 or more, or 'none', not {args.gross_error}")
    if args.picture and Path(args.picture).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"cannot draw {args.picture}: end its name in .png, .pdf or .svg")


def _checked_outputs(args: argparse.Namespace, setting: Setting) -> str | None:
    """Refuse bad names before the work, and return that of the departures' table."""
    table = args.departures or f"{Path(args.output).with_suffix('')}_departures.csv"
    names = [name for name in (args.output, table, args.picture) if name and name != "none"]
    if len({check_output(name, setting.inputs) for name in names}) < len(names):
        raise InputError("OUT, --departures and --picture need a file each")
    return None if table == "none" else table


def _columns(problem: Problem, outcome: Outcome, values: np.ndarray) -> dict[str, np.ndarray]:
    before = np.where(problem.inside, problem.departures - outcome.offset, np.nan)
    status = np.where(np.isnan(outcome.misses), "used", "gross_error")
    return {
        "background": values - before,
        "analysis": values - outcome.residuals,
        "background_departure": before,
        "analysis_departure": outcome.residuals,
        "assumed_error": outcome.errors,
        "status": np.where(problem.inside, status, "outside"),
    }


def _by_row(columns: dict[str, np.ndarray], usable: np.ndarray) -> dict[str, np.ndarray]:
    rows = {}
    for name, cells in columns.items():
        rows[name] = np.full(len(usable), "no_level" if name == "status" else np.nan, cells.dtype)
        rows[name][usable] = cells
    return rows


def _left_out(problem: Problem, folds: np.ndarray, tolerance: float) -> np.ndarray:
    """Return each observation less an analysis that was fitted and made without its fold."""
    departures, progress, count = np.empty(len(folds)), Progress(), folds.max() + 1
    for fold in range(count):
        outcome = problem.solve(folds != fold, max(tolerance, _FOLD_TOLERANCE))
        departures[folds == fold] = outcome.residuals[folds == fold]
        progress("folds", fold + 1, count)
    return departures


def _account(
    args: argparse.Namespace,
    found: Observations,
    setting: Setting,
    outcome: Outcome,
    columns: dict[str, np.ndarray],
) -> dict[str, Any]:
    space, status = setting.space, columns["status"]
    used, gross = status == "used", np.flatnonzero(status == "gross_error")
    summary: dict[str, Any] = {"background": args.background or outcome.offset}
    if (fit := outcome.fit) is not None:
        summary["fitted"] = [
            {"std": float(np.sqrt(variance)), "length": space.words(length)}
            | (
                {"vertical_length": f"{vertical:.6g}{space.level_units}"}
                if space.has_levels
                else {}
            )
            for variance, length, vertical in zip(
                fit.variances, fit.lengths, fit.vertical_lengths, strict=True
            )
        ]
    if found.errors is None:
        summary["fitted_error"] = outcome.errors.min()
    summary |= {"assimilated": used.sum(), "outside": np.sum(status == "outside")}
    if not space.usable.all():
        summary["without_level"] = np.count_nonzero(~space.usable)
    summary["gross_errors"], rows = len(gross), found.rows[space.usable]
    summary["dropped"] = [
        {
            "place": found.table.place(int(rows[n])) if found.table else None,
            "position": space.points[n],
            "value": space.values[n],
            "sigmas": round(outcome.misses[n], 1),
        }
        for n in gross[np.argsort(-abs(outcome.misses[gross]), kind="stable")][:_MOST_LISTED]
    ]
    if uses_levels(args) and not space.has_levels and found.vertical_units.lower().endswith("pa"):
        levels = np.array(found.vertical, float)
        if np.fmax.reduce(levels, None) > 1.5 * np.fmin.reduce(levels, None):
            warn("the observations are on several levels, and the analysis on one: see --level")
    if gross.size:
        warn(f"the gross-error check dropped {len(gross)} of {len(status)} observations")
    before = columns["background_departure"][used]
    usual = 5 * max(before.std(), outcome.errors.max())
    if args.background and len(before) > 2 and abs(before.mean()) > usual:
        warn(f"the observations exceed the background by {before.mean():.6g}: are the units alike?")
    for name in ("background_departure", "analysis_departure"):
        cells = columns[name][used]
        summary[name] = {"mean": cells.mean(), "rms": np.sqrt(np.mean(cells**2))}
    return summary


def _convergence(outcome: Outcome) -> dict[str, Any]:
    result = outcome.analysis
    if not result.converged:
        warn(
            f"not converged in {result.iterations} iterations: the analysis is within "
            f"{result.gradient[-1]:.2g} background deviations of the best. Raise --iterations"
        )
    steps = np.unique(np.linspace(0, result.iterations, 6).astype(int))
    history = [
        {"iteration": n, "cost": result.cost[n], "gradient": result.gradient[n]} for n in steps
    ]
    return {"iterations": result.iterations, "converged": result.converged, "convergence": history}


def _write(
    args: argparse.Namespace,
    found: Observations,
    setting: Setting,
    problem: Problem,
    outcome: Outcome,
    columns: dict[str, np.ndarray],
) -> dict[str, Any]:
    output, result = setting.output, outcome.analysis
    if setting.background is None:
        name, units = output.name_for(found.name), found.units
        increment = np.where(problem.present, result.increment, np.nan)
        analysis = increment + outcome.offset
    else:
        assert output.field is not None
        name, units = output.field.variable.name, output.field.variable.text("units")
        analysis = setting.background + result.increment * problem.present
        increment = np.where(np.isnan(analysis), np.nan, result.increment * problem.present)
    described = {"units": units} if units else {}
    change = output.name_for("increment" if name != "increment" else "increment_change")
    variables = {
        name: {"long_name": f"variational analysis of {found.name}"} | described,
        change: {"long_name": "the analysis less the background"} | described,
    }
    # Attributes of HDF5 hold at most 64 kB.
    stride = -(-len(result.cost) // 4000)
    attrs = {"hpccov_method": "variational", "hpccov_iterations": result.iterations}
    attrs |= {"hpccov_cost": result.cost[::stride], "hpccov_gradient": result.gradient[::stride]}
    with output.writing(args.output, variables, attrs, setting.inputs) as write:
        write(name, analysis)
        write(change, increment)
    if args.picture:
        # Imported here, so that the other methods start without Matplotlib.
        from hpccov.plotting.variational import draw

        draw(args.picture, setting, name, units, (analysis, increment), columns, result)
    return output.coverage(analysis) | {"variable": name}
