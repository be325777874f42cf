"""`hpccov build`: set a TOML model up on a grid and save it."""

import argparse
from contextlib import ExitStack
from dataclasses import asdict
from math import prod
from typing import Any

import numpy as np

from hpccov.cli.flags import grid_and_model as options
from hpccov.covariance.static.covariance import Covariance
from hpccov.errors import InputError
from hpccov.io.fields.field import Field
from hpccov.io.formats.source import open_source
from hpccov.models.loader import ModelRecipe
from hpccov.parallel.atomic_output import check_output
from hpccov.parallel.failure import communicator, together
from hpccov.parallel.progress import Stopwatch
from hpccov.workflows import apply as stream


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.toml", help="the model")
    parser.add_argument("output", metavar="MODEL.h5", help="the file to save it in")
    add_template_flags(parser)


def add_template_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that give a TOML model its grid."""
    parser.add_argument(
        "--like", metavar="FILE", help="a file on the grid (default: the model's [grid] file)"
    )
    parser.add_argument("--var", help="a variable in it (default: the model's [grid] var)")
    options.add_precision_flag(parser)
    options.add_grid_flags(parser)


def run(args: argparse.Namespace) -> dict[str, Any]:
    comm, clock = communicator(), Stopwatch("setup", "write")
    with ExitStack() as stack:
        with clock("setup"):
            recipe = options.recipe_from(args, comm, stack)
            if not isinstance(recipe, ModelRecipe):
                raise InputError(f"{args.model} is built already; build takes a TOML model")
            with together(comm):
                check_output(args.output, [args.model, *filter(None, [args.like]), *recipe.files()])
            field, covariance = set_up(recipe, args, stack)
        notes = field.notes() | {"model": recipe.text, "hints": asdict(recipe.model.hints)}
        with clock("write"):
            covariance.save(args.output, notes=notes)
        grid = stream.describe_grid(field)
    del grid["batch"]
    summary = {"output": args.output, **grid, "covariance": covariance.summary()}
    return summary | {"ranks": comm.size, "seconds": clock.seconds(comm)}


def set_up(
    recipe: ModelRecipe, args: argparse.Namespace, stack: ExitStack
) -> tuple[Field, Covariance]:
    """Return the variable that gives a model its grid, and one covariance for all its fields."""
    path, name = args.like or recipe.model.grid_file, args.var or recipe.model.grid_var
    if path is None:
        raise InputError(
            f"{args.model} names no grid: give --like FILE --var NAME, "
            "or a [grid] table with file and var"
        )
    source = stack.enter_context(open_source(path, communicator()))
    field = recipe.field(source, stream.chosen_variables(source, [name] if name else None)[0])
    if varying := recipe.varying_dims(field):
        raise InputError(
            f"the fields of {args.model} change along {varying[0]}, which is no axis of the "
            f"covariance; pick one with select = {{ {varying[0]} = 0 }} beside each"
        )
    present = np.zeros(field.grid.local_shape, bool)
    if recipe.model.mask is True:
        # A point belongs to the domain if any field of the batch has data there.
        size = max(1, stream.BATCH_BYTES * field.comm.size // (8 * prod(field.grid.shape)))
        for start in range(0, field.layout.count, size):
            values = field.read(start, min(start + size, field.layout.count))
            present |= ~np.isnan(values).all(axis=0)
            if not field.comm.allreduce(int((~present).sum())):
                break
        if not field.comm.allreduce(int(present.sum())):
            raise field.axes.error("holds no data")
    return field, recipe.covariance(field, 0, present)
