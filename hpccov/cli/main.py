"""Entry point. A command is a module with `add_arguments(parser)` and `run(args) -> summary`."""

import argparse
import re
import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from typing import Any, NoReturn

from hpccov import __version__
from hpccov.cli.mpi_start import start_mpi
from hpccov.parallel.mpi_library import MissingMPIError, explain_missing_mpi

COMMANDS = {
    "filter": "smooth a gridded field by a weighted mean",
    "apply": "apply a covariance to a field in a file",
    "dirac": "show the covariance with chosen points",
    "sample": "draw random fields with a covariance",
    "build": "set a model up once, to apply it many times",
    "check": "test a model's adjoint, variance, width and correlation",
    "calibrate": "fit a model to an ensemble",
    "analyze": "turn a table of observations into a grid",
    "smooth": "smooth scattered observations",
    "weights": "weight particles by their smoothed innovations",
    "plot": "draw a field from a file",
    "library": "build the library that C and Fortran programs call",
    "doctor": "report the MPI, HDF5, PETSc and vector width in use",
    "demo": "apply a flow-dependent covariance to a real field, and draw it",
}


class _UsageError(ValueError):
    """Flags that make no sense."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviations would break scripts whenever a flag is added.
        super().__init__(allow_abbrev=False, **options)
        # So that "--length -3km" is refused as negative, and "--at -30.5,20" is a place.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        # Raised and not printed, so that many ranks give one message.
        raise _UsageError(f"{message} (see `{self.prog} --help`)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    try:
        with explain_missing_mpi():
            return _run_command(list(sys.argv[1:] if argv is None else argv))
    except MissingMPIError as error:
        print(f"hpccov: {error}", file=sys.stderr)
        return 2


def _run_command(words: list[str]) -> int:
    parser = _Parser(prog="hpccov", description="Spatial covariances on MPI.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    chosen: argparse.ArgumentParser = parser
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose)
        if words[:1] == [name]:
            chosen = command
            start_mpi()
            import_module(f"hpccov.cli.commands.{name}").add_arguments(command)
            command.add_argument("--json", action="store_true", help="print the summary as JSON")
    if not words or words[0] in ("-h", "--help", "--version"):
        parser.parse_args(words or ["--help"])

    # Imported here, so that --help starts no MPI.
    from hpccov.cli import exit_handling as ending
    from hpccov.cli import report
    from hpccov.io.formats import netcdf_writer as netcdf

    netcdf.command_line = ["hpccov", *words]

    spell = partial(report.spell_flags, parser=chosen)

    def run() -> int:
        args = parser.parse_args(words)
        with report.print_notices(chosen):
            summary = import_module(f"hpccov.cli.commands.{args.command}").run(args)
        if "warnings" in summary:
            summary["warnings"] = [spell(text) for text in summary["warnings"]]
        report.print_summary(summary, args.json)
        return 1 if summary.get("passed") is False else 0

    return ending.run_guarded(
        f"hpccov {words[0]}" if words[0] in COMMANDS else "hpccov", run, spell
    )
