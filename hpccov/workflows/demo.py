"""A flow-dependent 3-D covariance on a real field, and a picture of it."""

from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.errors import InputError
from hpccov.grid.point_values import make_impulses
from hpccov.io.fields.field import Field
from hpccov.io.formats.compression import wants_compression
from hpccov.io.formats.source import open_source
from hpccov.parallel.atomic_output import PathLike, atomic_output
from hpccov.parallel.failure import communicator, together
from hpccov.parallel.progress import Stopwatch
from hpccov.plotting.demo import draw_demo
from hpccov.workflows.field_summary import summarize_work
from hpccov.workflows.model_files import load_model
from hpccov.workflows.warm_up import share_compiling

VARIABLE = "air_potential_temperature"
POINTS = [(2, y, x) for y in (18, 50, 82) for x in (18, 50, 82)]

MODEL = f"""\
# Correlations reach far along surfaces of potential temperature, and little across them.
[[shape]]
length = "650m"
vertical_length = "1.2levels"
across_gradient = {{ var = "{VARIABLE}", change = 0.015, most = 2.8, smoothing = "450m" }}
"""


def run_demo(
    folder: PathLike = "demo-output", comm: MPI.Intracomm | None = None, *, compress: bool = False
) -> dict[str, Any]:
    """Write the model, the results and their picture in a folder; return a summary. Collective."""
    comm, clock = communicator(comm), Stopwatch("setup", "apply", "write", "draw")
    options = {"attrs": {"hpccov_model": MODEL}, "compress": wants_compression(compress)}
    toml, output, picture = (Path(folder, f"demo.{end}") for end in ("toml", "nc", "png"))
    with together(comm):
        sample = _sample_file()
        if comm.rank == 0:
            Path(folder).mkdir(parents=True, exist_ok=True)
            with atomic_output(toml) as draft:
                draft.write_text(MODEL)
    with open_source(sample, comm) as source:
        with clock("setup"):
            share_compiling(comm)
            covariance = load_model(toml, sample, VARIABLE, comm=comm)
        field = Field(source, VARIABLE, axes="zyx")
        theta, impulses = field.read(0, 1)[0], make_impulses(field.grid, POINTS).sum(axis=0)
        with clock("apply"):
            applied, weight, correlation = covariance @ np.stack(
                [theta, np.ones_like(theta), impulses]
            )
            # A batch of the same size needs no other loops compiled.
            perturbation = covariance.sample(3, seed=1)[0]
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
        with clock("write"), field.writing(output, described, **options) as out:
            for name, (values, _, _) in results.items():
                out.write(name, 0, values[None])
        with clock("draw"), together(comm):
            if comm.rank == 0:
                draw_demo(output, VARIABLE, POINTS, picture)
        return summarize_work(output, field, clock, input=sample, model=toml, picture=picture)


def _sample_file() -> Path:
    try:
        return Path(import_module("iris_sample_data").path, "hybrid_height.nc")
    except ImportError:
        raise InputError("the demo's data is missing: pip install iris-sample-data") from None
