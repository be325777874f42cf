"""`hpccov sample`: random fields with the covariance, on a variable's grid."""

from argparse import ArgumentParser

from hpccov.cli.flags.fields import add_field_flags
from hpccov.cli.flags.keywords import forward_flags
from hpccov.workflows.apply import sample_file

run = forward_flags(sample_file)


def add_arguments(parser: ArgumentParser) -> None:
    add_field_flags(parser)
    parser.add_argument("--members", type=int, help="how many to draw (default: 1)")
    parser.add_argument("--seed", type=int, help="the seed (default: 1)")
