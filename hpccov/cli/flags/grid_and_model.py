"""The flags that describe a grid and a model, which several commands share."""

import argparse
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from hpccov.io.fields.axes import PERIODIC, GridKeywords, Hints, parse_pairs
from hpccov.models import schema as models
from hpccov.parallel.progress import Progress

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


def progress() -> Progress:
    """Return the `progress` argument for a covariance."""
    return Progress()


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    """Add --model, and the flags that stand for a simple one."""
    add = parser.add_argument_group("the covariance: --length, or --model").add_argument
    add("--length", help="L in exp(-r²/2L²), with a unit: 300km, 4deg, 6cells")
    add("--vertical-length", metavar="LENGTH", help="100hPa, 500m, 3levels, 0.2lnp or inf")
    add("--time-length", metavar="LENGTH", help="6h or 2steps")
    add("--model", metavar="FILE", help="a TOML model, or a saved one")
    add("--std", metavar="NUMBER|VAR", help="the standard deviation (default: 1)")
    add("--mask", metavar="VAR", help="a variable that is 0 outside the domain")
    add(
        "--no-mask",
        dest="mask",
        action="store_const",
        const=False,
        help="see missing points as gaps, and set up only once",
    )
    add("--method", choices=models.METHODS, help="the filter (default: line)")
    add("--order", type=int, choices=range(1, 7), metavar="1..6", help="its order (default: 2)")
    add("--tolerance", type=float, help="the largest error in the variance")


def add_precision_flag(parser: argparse.ArgumentParser) -> None:
    """Add --dtype."""
    choices = ("float32", "float64")
    parser.add_argument(
        "--dtype",
        choices=choices,
        help="the precision of the work and the output (default: float64)",
    )


def recipe_from(args: argparse.Namespace, comm: MPI.Intracomm, stack: ExitStack) -> "Recipe":
    """Return the model that the flags name. Those that are given override a TOML file's keys."""
    # Imported here, since commands that take only the grid flags need no numba.
    from hpccov.models.loader import ModelKeywords, open_recipe

    given: Any = {key: getattr(args, key, None) for key in ModelKeywords.__annotations__}
    return open_recipe(comm, stack, hints=hints_from(args), dtype=args.dtype, **given)
