"""`hpccov dirac`: the covariance with chosen points, which is B applied to unit impulses."""

from argparse import ArgumentParser

from hpccov.cli.flags.fields import add_field_flags
from hpccov.cli.flags.keywords import forward_flags
from hpccov.workflows.apply import dirac_file

run = forward_flags(dirac_file)


def add_arguments(parser: ArgumentParser) -> None:
    add_field_flags(parser)
    forms = "indices (30,40) or a place (45N,100W,500hPa); may be repeated (default: the middle)"
    parser.add_argument("--at", action="append", metavar="POINT", help=forms)
