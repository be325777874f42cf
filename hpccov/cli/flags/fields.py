"""The flags of the commands that put a model on the grid of a file."""

from argparse import ArgumentParser
from typing import Any

from hpccov.cli.flags.grid_and_model import add_compress_flag, add_grid_flags, add_select_flag
from hpccov.cli.flags.hybrid import add_hybrid_flags
from hpccov.models.schema import METHODS


def add_field_flags(parser: ArgumentParser) -> None:
    """Add what `apply`, `dirac` and `sample` have in common."""
    add_stream_flags(parser)
    group = parser.add_argument_group("the covariance: --length, or --model")
    add_length_flags(group)
    add = group.add_argument
    add("--std", metavar="NUMBER|VAR", help="the standard deviation (default: 1)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--mask", metavar="VAR", help="a variable that is 0 outside the domain")
    gaps = "see missing points as gaps, and set up only once"
    add("--no-mask", dest="mask", action="store_const", const=False, help=gaps)
    add_filter_flags(group)
    add_hybrid_flags(parser.add_argument_group("a hybrid covariance"))
    add_grid_flags(parser)


def add_stream_flags(parser: ArgumentParser) -> None:
    """Add the input, the output, and the choice of the fields that go from one to the other."""
    add = parser.add_argument
    add("input", metavar="IN", help="a netCDF, HDF5, GRIB or Zarr file")
    add("output", metavar="OUT", help="the netCDF-4 file to write")
    add("--var", action="append", help="a variable; repeat it, or list several with commas")
    add_select_flag(parser, "the fields to take (default: all)")
    add("--batch", type=int, metavar="N", help="fields at a time (default: 64 MiB a rank)")
    add_precision_flag(parser)
    add_compress_flag(parser)


def add_length_flags(group: Any) -> None:
    """Add the lengths of a Gaussian, and the model that may replace them."""
    add = group.add_argument
    add("--length", help="L in exp(-r²/2L²), with a unit: 300km, 4deg, 6cells")
    add("--vertical-length", metavar="LENGTH", help="100hPa, 500m, 3levels, 0.2lnp or inf")
    add("--time-length", metavar="LENGTH", help="6h or 2steps")
    add("--model", metavar="FILE", help="a TOML model, or a saved one")


def add_template_flags(parser: ArgumentParser) -> None:
    """Add the flags that give a model its grid."""
    add = parser.add_argument
    add("--like", metavar="FILE", help="a file on the grid (default: the model's [grid] file)")
    add("--var", help="a variable in it (default: the model's [grid] var)")
    add_select_flag(parser, "the fields to take the model and mask from")
    add_precision_flag(parser)
    add_grid_flags(parser)


def add_filter_flags(group: Any) -> None:
    """Add the flags that choose how a covariance is computed."""
    add = group.add_argument
    add("--method", choices=METHODS, help="the filter (default: line)")
    add_order_flag(group)
    add("--tolerance", type=float, help="the largest error in the variance")


def add_order_flag(group: Any) -> None:
    """Add --order."""
    purpose = "the beta filter's order (default: 2)"
    group.add_argument("--order", type=int, choices=range(1, 7), metavar="1..6", help=purpose)


def add_precision_flag(group: Any) -> None:
    """Add --dtype."""
    purpose = "the precision of the work and the output (default: float64)"
    group.add_argument("--dtype", choices=("float32", "float64"), help=purpose)
