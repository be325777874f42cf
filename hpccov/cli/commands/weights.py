"""`hpccov weights`: particle weights from an ensemble's smoothed innovations."""

import argparse
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.cli.flags import smoother as smoother_flags
from hpccov.cli.flags.observations import add_observation_flags, load_observations
from hpccov.errors import InputError, whole_number
from hpccov.parallel.failure import communicator
from hpccov.smoother.particle_weights import (
    effective_sample_size,
    from_logarithms,
    log_likelihoods,
    resample,
)
from hpccov.smoother.smoother import Smoother


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_observation_flags(parser, errors=True, members=True)
    smoother_flags.add_smoother_flags(parser)
    add = parser.add_argument_group("resampling").add_argument
    add("--resample", action="store_true", help="also list the members to carry on, from 0")
    add("--seed", type=int, default=1, help="(default: 1)")


def run(args: argparse.Namespace) -> dict[str, Any]:
    comm, seed = communicator(), whole_number("--seed", args.seed, 0)
    # A wind is not to be averaged with the temperature beside it: each type is smoothed alone.
    kinds = list(dict.fromkeys(w.strip() for w in args.type.split(","))) if args.type else [None]
    parts = [_one_type(argparse.Namespace(**vars(args) | {"type": kind}), comm) for kind in kinds]
    logs, summaries = zip(*parts, strict=True)
    plain, weights = map(from_logarithms, np.sum(logs, axis=0))
    summary: dict[Any, Any] = (
        summaries[0] if len(kinds) == 1 else dict(zip(kinds, summaries, strict=True))
    )
    summary |= {
        "members": len(weights),
        "ess": effective_sample_size(weights),
        "ess_unsmoothed": effective_sample_size(plain),
        "weights": weights,
    }
    return summary | ({"resampled": resample(weights, seed=seed)} if args.resample else {})


def _one_type(args: argparse.Namespace, comm: MPI.Intracomm) -> tuple[np.ndarray, dict[Any, Any]]:
    """Return the members' log-likelihoods without and with smoothing, and a summary."""
    found = load_observations(args, comm)
    assert found.members is not None
    if found.errors is None:
        raise InputError(
            f"{found.path} gives no observation errors: name their column, or give a number, "
            "with --error or --error-variance"
        )
    space, own = smoother_flags.space_of(found), smoother_flags.own_rows(found, comm)
    settings = smoother_flags.smoother_settings(args, space, comm)
    innovations = (found.values[own] - found.members[:, own]) / found.errors[own]
    summary = found.summary()
    with smoother_flags.in_terms_of_flags(summary):
        smoothed = plain = log_likelihoods(innovations, None, comm)
        # An interpolant with a nugget smooths a little, and a length of 0 means not at all.
        if settings.get("length") != 0:
            smoother = Smoother(found.positions[own], comm=comm, **settings)
            smoothed = log_likelihoods(innovations, smoother, comm)
            summary |= smoother_flags.described(smoother, space)
    return np.stack([plain, smoothed]), summary
