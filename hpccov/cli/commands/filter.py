"""`hpccov filter`: the weighted mean round each point of a variable."""

from argparse import ArgumentParser

from hpccov.cli.flags.fields import add_length_flags, add_order_flag, add_stream_flags
from hpccov.cli.flags.grid_and_model import add_grid_flags
from hpccov.cli.flags.keywords import forward_flags
from hpccov.workflows.filter import filter_file

run = forward_flags(filter_file)


def add_arguments(parser: ArgumentParser) -> None:
    add_stream_flags(parser)
    group = parser.add_argument_group("the weights: --length, or --model")
    add_length_flags(group)
    add_order_flag(group)
    group.add_argument("--area", metavar="VAR", help="the cells' areas (default: the grid's own)")
    group.add_argument("--conserve", action="store_true", help="keep each field's area integral")
    add = parser.add_argument_group("land and gaps").add_argument
    add("--mask", metavar="VAR", help="a variable that is 0 on land")
    add("--barriers", action="store_true", help="stop at land, or with no --mask at missing points")
    add("--fill", action="store_true", help="give the mean to gaps near data too")
    add_grid_flags(parser)
