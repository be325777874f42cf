"""The flags that describe a grid and a model, which several commands share."""

import argparse
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from hpccov.io.fields.axes import PERIODIC, GridKeywords, Hints, parse_pairs

if TYPE_CHECKING:
    from hpccov.models.loader import Recipe


def add_grid_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that settle what a file leaves in doubt."""
    add = parser.add_argument_group("the grid, where the file leaves doubt").add_argument
    add("--axes", metavar="x=DIM,...", help="the dimensions that are x, y, z and t")
    add("--coords", metavar="LAT,LON", help="the variables that hold latitude and longitude")
    add("--spacing", metavar="[DY,]DX", help="the grid spacing, such as 3km")
    add("--periodic", choices=PERIODIC, help="the axes that wrap")
    add("--levels", metavar="VAR", help="the variable that holds the vertical coordinate")


def hints_from(args: argparse.Namespace) -> Hints:
    """Return what the flags of `add_grid_flags` say."""
    return Hints.from_keywords(**{key: getattr(args, key) for key in GridKeywords.__annotations__})


assignments = parse_pairs


def recipe_from(args: argparse.Namespace, comm: MPI.Intracomm, stack: ExitStack) -> "Recipe":
    """Return the model that the flags name. Those that are given override a TOML file's keys."""
    # Imported here, since commands that take only the grid flags need no numba.
    from hpccov.models.loader import ModelKeywords, open_recipe

    given: Any = {key: getattr(args, key, None) for key in ModelKeywords.__annotations__}
    return open_recipe(comm, stack, hints=hints_from(args), dtype=args.dtype, **given)
