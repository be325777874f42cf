"""`hpccov check`: a model's own tests of its transpose, variance, width and correlation."""

from argparse import ArgumentParser

from hpccov.cli.flags.fields import add_template_flags
from hpccov.cli.flags.keywords import forward_flags
from hpccov.workflows.model_checking import check_model

run = forward_flags(check_model)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a saved model, or a TOML one")
    parser.add_argument(
        "--picture", "--plot", metavar="FILE", help="draw the worst column beside the wanted one"
    )
    add_template_flags(parser)
