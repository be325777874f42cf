"""The flags that `smooth` and `weights` share, and the smoother that they describe."""

import argparse
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.errors import InputError, warn
from hpccov.io.observations import Observations
from hpccov.parallel.failure import is_shared, mark_shared, together
from hpccov.smoother.smoother import Smoother
from hpccov.workflows.observation_space import ObservationSpace


def add_smoother_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the smoother, (1 - ℓ²Δ)^-β of a Gaussian RBF interpolant")
    size, add = group.add_mutually_exclusive_group(required=True), group.add_argument
    size.add_argument("--length", help="ℓ: 400km, 4deg")
    size.add_argument(
        "--kernel",
        metavar="WEIGHT:LENGTH,...",
        help="your own mixture of Gaussians instead: 0.7:100km,0.3:500km",
    )
    add("--beta", type=float, help="β: the larger, the sharper the cut (default: 0.5)")
    add(
        "--rbf-width",
        metavar="LENGTH",
        default="auto",
        help="the RBFs' standard deviation, or 'local' for one at each station "
        "(default: from the spacing)",
    )
    add("--nugget", default="auto", help="added to the diagonal (default: so as not to amplify)")
    add("--tolerance", type=float, default=1e-6, help="the relative error allowed (default: 1e-6)")
    add("--solver", choices=("auto", "petsc", "scipy"), default="auto", help="(default: PETSc)")


def space_of(found: Observations) -> ObservationSpace:
    """Return the observations' positions, with no levels, and the unit of their lengths."""
    usable = np.ones(len(found.values), bool)
    metres = 1.0 if found.geographic else found.unit_metres
    return ObservationSpace(found.positions, found.values, usable, found.geographic, metres, None)


def own_rows(found: Observations, comm: MPI.Intracomm) -> slice:
    """Return this rank's share of the observations."""
    count = len(found.values)
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def smoother_settings(
    args: argparse.Namespace, space: ObservationSpace, comm: MPI.Intracomm
) -> dict[str, Any]:
    """Return the Smoother's arguments, with lengths in the unit of the positions. Collective."""
    settings = {"tolerance": args.tolerance, "solver": args.solver, "sphere": space.geographic}
    with together(comm):
        if args.kernel is None:
            is_zero = re.fullmatch(r"\s*(0+\.?0*|\.0+)\s*[a-z]*\s*", args.length)
            settings["length"] = 0.0 if is_zero else space.length(args.length, "--length")
            settings["beta"] = 0.5 if args.beta is None else args.beta
        elif args.beta is None:
            settings["kernel"] = [_term(term, space) for term in args.kernel.split(",")]
        else:
            raise InputError("--beta goes with --length, not with --kernel")
        width = args.rbf_width
        is_rule = width in ("auto", "local")
        settings["rbf_width"] = width if is_rule else space.length(width, "--rbf-width")
        try:
            settings["nugget"] = args.nugget if args.nugget == "auto" else float(args.nugget)
        except ValueError:
            raise InputError(f"--nugget takes a number or 'auto', not {args.nugget!r}") from None
    return settings


def described(smoother: Smoother, space: ObservationSpace) -> dict[str, Any]:
    """Return the smoother's summary, with its lengths as the flags take them."""
    summary = smoother.summary()
    for name in ("length", "rbf_width"):
        if summary[name] is not None:
            summary[name] = space.words(np.array(summary[name])).replace(",", " to ")
    return summary


@contextmanager
def in_terms_of_flags(summary: dict[str, Any]) -> Iterator[None]:
    """Reword the library's errors and warnings; print the warnings once, and note them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        except InputError as error:
            reworded = InputError(_flags_for_arguments(str(error)))
            reporter = getattr(error, "hpccov_reporter", True)
            raise (mark_shared(reworded, reporter) if is_shared(error) else reworded) from error
    for text in dict.fromkeys(_flags_for_arguments(str(warning.message)) for warning in caught):
        warn(text)
        summary["warnings"] = [*summary.get("warnings", ()), text]


def _flags_for_arguments(text: str) -> str:
    text = text.replace("rbf_width='local'", "--rbf-width local").replace(
        "rbf_width", "--rbf-width"
    )
    text = re.sub(r"(raise the|leave) nugget", lambda m: f"{m[1].split()[0]} --nugget", text)
    return re.sub(r"^(beta|nugget|tolerance) must", r"--\1 must", text)


def _term(text: str, space: ObservationSpace) -> tuple[float, float]:
    try:
        weight, length = text.split(":")
        number = float(weight)
    except ValueError:
        raise InputError(f"--kernel takes terms like 0.7:100km, not {text!r}") from None
    return number, space.length(length, "--kernel")
