"""`hpccov calibrate`: from an ensemble to a saved model, and pictures of it."""

from argparse import ArgumentParser

from hpccov.cli.flags.fields import add_filter_flags, add_precision_flag
from hpccov.cli.flags.grid_and_model import add_compress_flag, add_grid_flags, add_select_flag
from hpccov.cli.flags.keywords import forward_flags
from hpccov.workflows.calibrate import calibrate_file

run = forward_flags(calibrate_file)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("ensemble", metavar="ENSEMBLE", nargs="+", help="a file, or one a member")
    parser.add_argument("output", metavar="MODEL.h5", help="the file to save the model in")
    members = parser.add_argument_group("the members")
    add = members.add_argument
    add("--var", help="the variable; or several with commas, for a balanced model")
    add("--member-axis", metavar="DIM", help="their dimension (default: the members', or time)")
    add_select_flag(members, "use one level or time (default: all)")
    add("--differences", action="store_true", help="use the changes from each time to the next")
    group = parser.add_argument_group("the model")
    add = group.add_argument
    add("--smoothing", metavar="LENGTH", help="average tensors over this (default: the best)")
    add("--tail", type=float, help="the hyperGaussian's; 0 is a Gaussian (default: fitted)")
    add("--tilted", action="store_true", help="local vertical lengths and tilts; slower")
    add("--between-levels", action="store_true", help="regress each level on the earlier ones")
    add_filter_flags(group)
    add_precision_flag(group)
    others = parser.add_argument_group("what else it writes")
    add = others.add_argument
    add("--picture", "--plot", metavar="FILE", help="or 'none' (default: MODEL.png)")
    add("--fields", metavar="FILE", help="the spread and the tensors, as netCDF")
    add_compress_flag(others, "the file of --fields")
    add_grid_flags(parser)
