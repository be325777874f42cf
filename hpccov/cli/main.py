"""Entry point. A command is a module with `add_arguments(parser)` and `run(args) -> summary`."""

import argparse
import json
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from hpccov import __version__

COMMANDS = {
    "apply": "apply a covariance to a field in a file",
    "dirac": "show the covariance with chosen points",
    "sample": "draw random fields with a covariance",
    "build": "set a model up once, to apply it many times",
    "check": "test a model's adjoint, variance and width",
    "analyze": "turn a table of observations into a grid",
    "smooth": "smooth scattered observations",
    "weights": "weight particles by their smoothed innovations",
    "plot": "draw a field from a file",
    "doctor": "report the MPI, HDF5, PETSc and vector width in use",
    "demo": "apply a flow-dependent covariance to a real field, and draw it",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="hpccov", description="Spatial covariances on MPI.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose)
        if words[:1] == [name]:
            module = import_module(f"hpccov.cli.{name}")
            module.add_arguments(command)
            command.add_argument("--json", action="store_true", help="print the summary as JSON")
    args = parser.parse_args(words)

    from hpccov.parallel import failure

    try:
        comm = failure.communicator()
        summary: dict[str, Any] = module.run(args)
    except (ValueError, OSError) as error:
        failure.await_turn_to_report(error)
        print(f"hpccov {args.command}: {error}", file=sys.stderr)
        if failure.MPI.COMM_WORLD.size > 1:
            failure.abort(2)
        return 2
    if comm.rank == 0:
        lines = (f"{key}: {value}" for key, value in summary.items())
        print(json.dumps(summary) if args.json else "\n".join(lines))
    return 0
