"""`hpccov check`: a model's own tests of its transpose, its variance and its width."""

import argparse
from contextlib import ExitStack
from typing import Any

from hpccov.cli.commands import build
from hpccov.cli.flags import grid_and_model as options
from hpccov.covariance.diagnostics import check_covariance
from hpccov.models.loader import ModelRecipe, SavedRecipe
from hpccov.parallel.failure import communicator


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a saved model, or a TOML one")
    build.add_template_flags(parser)


def run(args: argparse.Namespace) -> dict[str, Any]:
    with ExitStack() as stack:
        recipe = options.recipe_from(args, communicator(), stack)
        if isinstance(recipe, ModelRecipe):
            covariance = build.set_up(recipe, args, stack)[1]
        else:
            assert isinstance(recipe, SavedRecipe)
            covariance = recipe.saved
    return {"model": args.model, "covariance": covariance.summary(), **check_covariance(covariance)}
