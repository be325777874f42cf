"""`hpccov build`: set a TOML model up on a grid and save it."""

from argparse import ArgumentParser

from hpccov.cli.flags.fields import add_template_flags
from hpccov.cli.flags.hybrid import add_hybrid_flags
from hpccov.cli.flags.keywords import forward_flags
from hpccov.workflows.model_building import build_model

run = forward_flags(build_model)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.toml", help="the model")
    parser.add_argument("output", metavar="MODEL.h5", help="the file to save it in")
    add_template_flags(parser)
    add_hybrid_flags(parser.add_argument_group("a hybrid covariance"))
