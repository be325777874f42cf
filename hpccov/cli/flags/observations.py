"""The flags that every command with a file of observations shares."""

from __future__ import annotations

import argparse
from dataclasses import fields, replace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py import MPI

    from hpccov.io.observations import Observations

_DECIMAL_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}


def add_observation_flags(
    parser: argparse.ArgumentParser, *, errors: bool = False, members: bool = False
) -> None:
    """Add the positional OBS and the flags that say how to read it."""
    parser.add_argument(
        "observations", metavar="OBS", help="a text table, station netCDF, IODA or DART obs_seq"
    )
    parser.set_defaults(needs_errors=errors, needs_members=members)
    group = parser.add_argument_group("reading the observations")

    def add(flag: str, metavar: str, meaning: str, **options: object) -> None:
        group.add_argument(flag, metavar=metavar, help=meaning, **options)  # type: ignore[arg-type]

    add("--value", "NAME", "the column or variable to use, if there are several")
    add("--columns", "NAMES", "name the columns of a table with no header: lat,lon,p", type=_words)
    add("--type", "TYPE", "use only this type of observation, or these, separated by commas")
    add("--level", "LEVEL", "use only this level (500hPa) or range (400hPa:600hPa)")
    add("--where", "CONDITION", "use only rows where hour=12 or 'height<800'", action="append")
    add("--qc", "FLAGS", "quality flags to accept, or 'all' (default: DART's and IODA's good ones)")
    add("--lat", "NAME", "the column of latitudes, if its name is unusual")
    add("--lon", "NAME", "the column of longitudes")
    add("--coordinates", "X,Y", "the columns of a position that is not on the sphere", type=_words)
    add("--position-unit", "UNIT", "the unit of those columns: m or km", choices=("m", "km"))
    add("--vertical", "NAME", "the column of levels")
    add(
        "--missing",
        "CODES",
        "codes for a missing value, or 'none' (default: evident ones)",
        type=_words,
    )
    add("--encoding", "NAME", "the text's encoding, if it is not UTF-8 or UTF-16: cp1251")
    add(
        "--decimal",
        "MARK",
        "'point' or 'comma', if the table leaves it open",
        choices=_DECIMAL_MARKS,
    )
    if errors:
        add("--error", "NAME|NUMBER", "the observation error's standard deviation")
        add("--error-variance", "NAME|NUMBER", "the observation error's variance")
    if members:
        add("--members", "PATTERN", "the members' columns: a prefix, a pattern (ens_*) or a list")


def load_observations(args: argparse.Namespace, comm: MPI.Intracomm) -> Observations:
    """Read on rank 0, which prints any warnings, and give all ranks all rows. Collective."""
    from mpi4py.util import pkl5

    from hpccov.errors import InputError, warn
    from hpccov.io.observations import Request, read_observations
    from hpccov.parallel.failure import together

    given = {field.name: getattr(args, field.name, None) for field in fields(Request)}
    given |= {"where": tuple(args.where or ()), "decimal": _DECIMAL_MARKS.get(args.decimal)}
    request = Request(**given)  # type: ignore[arg-type]
    with together(comm):
        if request.error and request.error_variance:
            raise InputError("give --error or --error-variance, not both")
        if request.coordinates and (request.lat or request.lon):
            raise InputError("give --coordinates, or --lat and --lon, not both")
        found = read_observations(args.observations, request) if comm.rank == 0 else None
    if found is None:
        return pkl5.Intracomm(comm).bcast(None)
    for warning in found.warnings:
        warn(f"{found.path}: {warning}")
    if comm.size > 1:
        pkl5.Intracomm(comm).bcast(replace(found, table=None))
    return found


def _words(text: str) -> tuple[str, ...]:
    return tuple(word.strip() for word in text.split(","))
