"""`hpccov demo`: a flow-dependent 3-D covariance on a real field, and a picture of it."""

import argparse
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from hpccov.cli.flags import grid_and_model as options
from hpccov.errors import InputError
from hpccov.io.formats.source import open_source
from hpccov.models.loader import ModelRecipe
from hpccov.models.schema import read_model
from hpccov.parallel.atomic_output import atomic_output
from hpccov.parallel.failure import communicator, together
from hpccov.parallel.progress import Stopwatch
from hpccov.plotting.demo import draw
from hpccov.workflows import apply as stream

VARIABLE = "air_potential_temperature"
POINTS = [(2, y, x) for y in (18, 50, 82) for x in (18, 50, 82)]

MODEL = f"""\
# Correlations reach far along surfaces of potential temperature, and little across them.
[[shape]]
length = "650m"
vertical_length = "1.2levels"
across_gradient = {{ var = "{VARIABLE}", change = 0.015, most = 2.8, smoothing = "450m" }}
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", nargs="?", default="demo-output", help="where to write (default: demo-output)"
    )


def run(args: argparse.Namespace) -> dict[str, Any]:
    comm, clock = communicator(), Stopwatch("setup", "apply", "write", "draw")
    toml, output, picture = (Path(args.folder, f"demo.{end}") for end in ("toml", "nc", "png"))
    with together(comm):
        sample = _sample_file()
        if comm.rank == 0:
            Path(args.folder).mkdir(parents=True, exist_ok=True)
            with atomic_output(toml) as draft:
                draft.write_text(MODEL)
    with ExitStack() as stack:
        with clock("setup"):
            recipe = ModelRecipe(read_model(toml), comm, stack, progress=options.progress())
            field = recipe.field(stack.enter_context(open_source(sample, comm)), VARIABLE)
            covariance = recipe.covariance(field, 0, None)
        theta = field.read(0, 1)[0]
        indices = np.ogrid[field.grid.local_slices]
        impulses = sum(
            (indices[0] == z) & (indices[1] == y) & (indices[2] == x) for z, y, x in POINTS
        )
        with clock("apply"):
            applied, weight, correlation = covariance @ np.stack(
                [theta, np.ones_like(theta), impulses]
            )
            perturbation = covariance.sample(1, seed=1)[0]
        results = {
            VARIABLE: (theta, "potential temperature x", "K"),
            "applied": (applied, "the covariance applied to it, B x", "K"),
            "smoothed": (applied / weight, "x smoothed along its own surfaces, B x / B 1", "K"),
            "correlation": (correlation, "correlation with nine points", "1"),
            "perturbation": (perturbation, "a random field with the covariance B", "1"),
        }
        described = {
            name: {"long_name": text, "units": u} for name, (_, text, u) in results.items()
        }
        with clock("write"), field.writing(output, described, attrs={"hpccov_model": MODEL}) as out:
            for name, (values, _, _) in results.items():
                out.write(name, 0, values[None])
        grid = stream.describe_grid(field)
    with clock("draw"), together(comm):
        if comm.rank == 0:
            draw(output, VARIABLE, POINTS, picture)
    return {
        "input": sample,
        "model": toml,
        "output": output,
        "picture": picture,
        "grid": grid["grid"],
        "ranks": comm.size,
        "seconds": clock.seconds(comm),
    }


def _sample_file() -> Path:
    try:
        return Path(import_module("iris_sample_data").path, "hybrid_height.nc")
    except ImportError:
        raise InputError("the demo's data is missing: pip install iris-sample-data") from None
