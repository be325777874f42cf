"""`hpccov weights`: particle weights from an ensemble's smoothed innovations."""

import argparse
from typing import Any

from hpccov.cli.flags.keywords import keywords_of
from hpccov.cli.flags.observations import ERRORS, SMOOTHER, add_flags, add_observation_flags
from hpccov.workflows.weigh import weigh_file

_MEMBERS = {"--members PATTERN": "the members' columns: a prefix, a pattern (ens_*) or a list"}
_RESAMPLING = {"--resample": "also list the members to carry on", "--seed SEED": "(default: 1)"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_observation_flags(parser, ERRORS | _MEMBERS)
    add_flags(parser, "the smoother: --length, or --kernel", SMOOTHER)
    add_flags(parser, "resampling, with members counted from 0", _RESAMPLING)


def run(args: argparse.Namespace) -> dict[str, Any]:
    return weigh_file(**keywords_of(args))
