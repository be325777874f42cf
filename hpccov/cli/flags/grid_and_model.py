"""The flags that describe a grid and a model, which several commands share."""

import argparse
import json
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from hpccov.errors import InputError
from hpccov.io.fields.axes import Hints
from hpccov.models import schema as models
from hpccov.parallel.failure import together
from hpccov.parallel.progress import Progress
from hpccov.units import parse_length

if TYPE_CHECKING:
    from hpccov.models.loader import Recipe

_LENGTHS = {"length": "x", "vertical_length": "z", "time_length": "t"}
_SETTINGS = ("std", "mask", "method", "order", "tolerance")


def add_grid_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that settle what a file leaves in doubt."""
    add = parser.add_argument_group("the grid, where the file leaves doubt").add_argument
    add("--axes", metavar="x=DIM,...", help="the dimensions that are x, y, z and t")
    add("--coords", metavar="LAT,LON", help="the variables that hold latitude and longitude")
    add("--spacing", metavar="[DY,]DX", help="the grid spacing, such as 3km")
    add("--periodic", choices=models.PERIODIC, help="the axes that wrap")
    add("--levels", metavar="VAR", help="the variable that holds the vertical coordinate")


def hints_from(args: argparse.Namespace) -> Hints:
    """Return what the flags of `add_grid_flags` say."""
    axes = assignments(args.axes, "--axes", "x=lon,y=lat")
    if not set(axes) <= set("xyzt"):
        raise InputError(f"--axes takes the roles x, y, z and t, not {args.axes!r}")
    coords = None
    if args.coords is not None:
        lat, _, lon = args.coords.partition(",")
        if not (lat and lon):
            raise InputError(f"--coords takes two names, like lat,lon, not {args.coords!r}")
        coords = lat.strip(), lon.strip()
    spacing = args.spacing and models.parse_spacing(args.spacing.split(","), "--spacing")
    return Hints(axes, coords, spacing or None, args.periodic, args.levels)


def assignments(text: str | None, flag: str, example: str) -> dict[str, str]:
    """Read "a=1,b=2"."""
    parts = [part.partition("=") for part in text.split(",")] if text else []
    if not all(key.strip() and value.strip() for key, _, value in parts):
        raise InputError(f"{flag} takes pairs like {example}, not {text!r}")
    return {key.strip(): value.strip() for key, _, value in parts}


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
    from hpccov.models.loader import ModelRecipe, SavedRecipe, is_saved_model

    hints = hints_from(args)
    given = {k: v for k in (*_LENGTHS, *_SETTINGS) if (v := getattr(args, k, None)) is not None}
    lengths = [key for key in given if key in _LENGTHS]
    if bool(lengths) == bool(args.model):
        choice = f"{_flag(lengths[0])} or --model, not both" if lengths else "--length or --model"
        raise InputError(f"give either {choice}")
    if args.model and is_saved_model(args.model, comm):
        if given:
            flag = _flag(next(iter(given)))
            raise InputError(f"{flag} cannot change the saved model {args.model}; build it again")
        return SavedRecipe(args.model, comm, hints, args.dtype)
    model = _model_of_flags(given)
    if args.model:
        flagged = model
        with together(comm):
            model = models.read_model(args.model)
        changes = {key: getattr(flagged, key) for key in ("std", "mask") if key in given}
        model = replace(model, options=model.options | flagged.options, **changes)
    model = replace(model, hints=model.hints.overridden_by(hints))
    return ModelRecipe(model, comm, stack, dtype=args.dtype or "float64", progress=progress())


def _model_of_flags(given: dict[str, Any]) -> models.Model:
    shape = {key: given[key] for key in _LENGTHS if key in given}
    for key, text in shape.items():
        parse_length(text, _flag(key), models.KINDS_OF_LENGTH[_LENGTHS[key]])
    top = {key: given[key] for key in _SETTINGS if key in given}
    with suppress(ValueError, KeyError):
        top["std"] = float(top["std"])
    lines = [f"{key} = {json.dumps(value)}" for key, value in (top | shape).items()]
    lines.insert(len(top), "[[shape]]")
    content = top | {"shape": shape or {"length": "0"}}
    return models.parse_model(content, Path(), "\n".join(lines) + "\n")


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")
