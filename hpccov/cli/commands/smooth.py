"""`hpccov smooth`: a table of observations with one more column, and perhaps a grid or a map."""

import argparse
from contextlib import ExitStack
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.cli.flags import grid_and_model as options
from hpccov.cli.flags import smoother as smoother_flags
from hpccov.cli.flags.observations import add_observation_flags, load_observations
from hpccov.errors import InputError
from hpccov.io.observations import Observations
from hpccov.parallel.atomic_output import check_output
from hpccov.parallel.failure import communicator, together
from hpccov.smoother.smoother import Smoother
from hpccov.workflows.observation_space import ObservationSpace
from hpccov.workflows.output_grid import OutputGrid, output_grid

_GRID_FLAGS = "resolution extent like var axes coords spacing periodic levels"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_observation_flags(parser)
    parser.add_argument("output", metavar="OUT", help="the CSV file to write")
    smoother_flags.add_smoother_flags(parser)
    parser.add_argument(
        "--plain",
        action="store_true",
        help="the paper's operator: do not divide by the response to a constant",
    )
    parser.add_argument("--plot", metavar="PICTURE", help="also draw a .png, .pdf or .svg map")
    add = parser.add_argument_group("the smoothed field on a grid").add_argument
    add("--grid", metavar="FILE", help="the netCDF file to write")
    add("--resolution", metavar="[DY,]DX", help="25km or 0.25deg (default: from the stations)")
    add("--extent", metavar="S,N,W,E", help="its bounds, in array order (default: the data's)")
    add("--like", metavar="FILE", help="use the grid of this netCDF or HDF5 file")
    add("--var", metavar="NAME", help="the variable there whose grid it is (default: the first)")
    options.add_grid_flags(parser)
    parser.set_defaults(vertical_resolution=None)


def run(args: argparse.Namespace) -> dict[str, Any]:
    comm = communicator()
    inputs = [path for path in (args.observations, args.like) if path]
    with together(comm):
        if comm.rank == 0:
            _check_outputs(args, inputs)
    found = load_observations(args, comm)
    space, own = smoother_flags.space_of(found), smoother_flags.own_rows(found, comm)
    settings = smoother_flags.smoother_settings(args, space, comm)
    summary, mean = found.summary(), float(found.values.mean())
    anomalies = found.values[own] - mean
    with ExitStack() as stack:
        grid = _grid(args, found, space, comm, stack)
        with smoother_flags.in_terms_of_flags(summary):
            smoother = Smoother(space.points[own], normalize=not args.plain, comm=comm, **settings)
            smoothed = mean + np.concatenate(comm.allgather(smoother @ anomalies))
            field = mean + _on_grid(smoother, anomalies, grid, args.plain) if grid else None
        summary |= smoother_flags.described(smoother, space)
        if grid and field is not None:
            attributes = {"long_name": f"{found.name}, smoothed"}
            attributes |= {"units": found.units} if found.units else {}
            name = grid.name_for(found.name)
            with grid.writing(args.grid, {name: attributes}, {}, inputs) as write:
                write(name, field)
            summary |= {"grid": args.grid, "grid_variable": name, "grid_shape": grid.grid.shape}
    with together(comm):
        if comm.rank == 0:
            found.write_table(args.output, {"smoothed": smoothed})
    if args.plot:
        # Loads matplotlib, which takes longer than most smoothing.
        from hpccov.plotting.smoothing import draw

        draw(args.plot, found, smoothed, grid, field, comm)
        summary["picture"] = args.plot
    spreads = {"spread": found.values.std(), "spread_smoothed": smoothed.std()}
    return summary | {"mean": mean, **spreads, "output": args.output}


def _check_outputs(args: argparse.Namespace, inputs: list[str]) -> None:
    targets = [check_output(path, inputs) for path in (args.output, args.grid, args.plot) if path]
    if len(set(targets)) < len(targets):
        raise InputError("OUT, --grid and --plot must name different files")
    if args.output.lower().endswith((".nc", ".nc4", ".h5", ".png")):
        raise InputError(f"OUT is a CSV table, not {args.output}: see --grid and --plot")
    if args.plot and not args.plot.lower().endswith((".png", ".pdf", ".svg", ".jpg")):
        raise InputError(f"cannot draw {args.plot}: end its name in .png, .pdf or .svg")
    for flag in () if args.grid else _GRID_FLAGS.split():
        if getattr(args, flag):
            raise InputError(f"--{flag} describes the grid: name its file with --grid")


def _grid(
    args: argparse.Namespace,
    found: Observations,
    space: ObservationSpace,
    comm: MPI.Intracomm,
    stack: ExitStack,
) -> OutputGrid | None:
    if args.grid and space.points.shape[1] > 3:
        raise InputError(f"--grid takes 1 to 3 coordinates, not {space.points.shape[1]}")
    return output_grid(args, found, space, comm, stack) if args.grid else None


def _on_grid(smoother: Smoother, values: np.ndarray, grid: OutputGrid, plain: bool) -> np.ndarray:
    """Return this rank's block, NaN where it has no position or no observation is within reach."""
    targets = grid.targets()
    placed = np.isfinite(targets).all(axis=-1)
    smoothed, constant = smoother.at(targets[placed]) @ np.stack([values, np.ones_like(values)])
    field = np.full(placed.shape, np.nan)
    field[placed] = smoothed if plain else np.where(constant > 0.999, smoothed, np.nan)
    return field
