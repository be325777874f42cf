"""A table of observations with one more column, and perhaps a grid or a map."""

import os
import warnings
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.errors import InputError, warn
from hpccov.io.fields.axes import Axes, Hints
from hpccov.io.fields.meshes.mesh_plane import survey_plane
from hpccov.io.fields.selection import list_fields
from hpccov.io.formats.source import open_source
from hpccov.io.observations.opening import load_observations
from hpccov.mesh.mesh import as_given
from hpccov.parallel.atomic_output import PathLike, check_outputs
from hpccov.parallel.failure import communicator, together
from hpccov.parallel.first_rank import ask_first
from hpccov.smoother.smoother import Smoother
from hpccov.workflows.analysis_options import ANY_GRID, GridOptions
from hpccov.workflows.file_grid import open_targets
from hpccov.workflows.observation_space import ObservationSpace
from hpccov.workflows.smoother_options import SmootherOptions, describe_smoother, note_warnings

_USE_FILTER = (
    "holds a grid, which `hpccov filter` or `hc.filter_file` smooths far faster into a grid"
)


@dataclass(frozen=True)
class _SmoothOptions(SmootherOptions, GridOptions):
    plain: bool = False
    grid: str | None = None
    picture: str | None = None


def smooth_file(
    observations: Any, output: PathLike, *, comm: MPI.Intracomm | None = None, **keywords: Any
) -> dict[str, Any]:
    """Smooth observations, as `hpccov smooth` does, and return the summary. Collective.

    A length is text with a unit, such as "400km", or a number: metres on the Earth, and otherwise
    the unit of the positions.

    Parameters
    ----------
    observations
        A path, a DataFrame or a mapping of columns, with any keywords of `open_observations`;
        or what that returned.
    output
        The CSV file to write: every row and column of the input, and "smoothed".
    length, beta
        ℓ and β (0.5) in (1 - ℓ²Δ)^-β.
    kernel
        In their place, pairs of a weight and a length, for a mixture of Gaussians.
    rbf_width, nugget, tolerance, solver
        As in `Smoother`; the width is a length, "auto" or "local".
    plain
        True for the paper's operator, which does not divide by the response to a constant.
    picture
        Also draw this map. `plot` is another name for it.
    grid, compress
        Also write the smoothed field to this netCDF file; and whether to deflate that.
    resolution, extent, like, var, select, grid_level_unit
        The grid of that file, as in `analyze`.
    axes, coords, spacing, periodic, levels, grid_file
        What `like` leaves in doubt.
    comm
        The ranks that take part; all by default.
    """
    comm = communicator(comm)
    if not ask_first(comm, lambda: _holds_grid(observations)):
        return _smooth(observations, output, comm, keywords)
    advice = f"{observations} {_USE_FILTER}"
    try:
        summary = _smooth(observations, output, comm, keywords)
    except InputError as error:
        raise InputError(f"{error}; {advice}") from None
    warn(advice)
    return summary | {"warnings": [*summary.get("warnings", []), advice]}


def _holds_grid(path: Any) -> bool:
    """Whether something is a file with a field on a rectangular grid. Not collective."""
    # A pipe can be read only once.
    if not isinstance(path, str | os.PathLike) or not (os.path.isfile(path) or os.path.isdir(path)):
        return False
    with suppress(InputError, OSError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with open_source(path) as source:
            for variable in list_fields(source)[:1]:
                axes = Axes(source, variable, Hints())
                plane = None if axes.points else survey_plane(axes)
                return bool(plane and plane.origin and min(plane.shape) > 1)
    return False


def _smooth(
    observations: Any, output: PathLike, comm: MPI.Intracomm, keywords: dict[str, Any]
) -> dict[str, Any]:
    with together(comm):
        options = _SmoothOptions.take(keywords, ["error", "error_variance", "members"], "smoothing")
        if str(output).lower().endswith((".nc", ".nc4", ".h5", ".png")):
            raise InputError(f"the output is a CSV table, not {output}: see `grid` and `picture`")
        if not options.grid:
            options.refuse(ANY_GRID, "describes the grid: name its file with `grid`")
            if options.compress:
                raise InputError("`compress` is for the netCDF file of `grid`")
    found = load_observations(observations, keywords, comm)
    inputs = [*found.files, *filter(None, [options.like])]
    check_outputs({"output": output} | options.given(["grid", "picture"]), inputs, comm)
    space, summary = ObservationSpace.on_ranks(found, comm), found.summary()
    shares, mean = space.share_rows(comm), ask_first(comm, lambda: float(found.values.mean()))
    anomalies, mesh = shares.send(found.values) - mean, None
    with ExitStack() as stack, note_warnings(summary):
        grid = open_targets(options, found, space, comm, stack) if options.grid else None
        options.warn_of_idle(["beta"])
        smoother = options.build(space, comm, normalize=not options.plain)
        smoothed = mean + shares.send_back(smoother @ anomalies)
        if grid and options.grid:
            field = mean + _on_grid(smoother, anomalies, grid.targets(), options.plain)
            name = grid.name_for(found.short_name)
            layers = {name: (field, f"{found.name}, smoothed", found.units)}
            grid.write(options.grid, layers, {}, inputs, options.compress)
            summary |= {
                "grid": options.grid,
                "grid_variable": name,
                "grid_shape": as_given(grid.grid).shape,
            }
            summary |= grid.describe_terms()
            mesh = grid.grid, [*grid.coordinates, field]
    with together(comm):
        if comm.rank == 0:
            found.write_table(output, {"smoothed": smoothed})
    if options.picture:
        # Loads matplotlib, which takes longer than most smoothing.
        from hpccov.plotting.smoothing import draw_smoothing

        draw_smoothing(options.picture, found, smoothed, mesh, comm)
        summary["picture"] = options.picture
    before, after = ask_first(comm, lambda: (found.values.std(), smoothed.std()))
    spreads = {"mean": mean, "spread": before, "spread_smoothed": after}
    return summary | describe_smoother(smoother, space) | spreads | {"output": str(output)}


def _on_grid(
    smoother: Smoother, values: np.ndarray, targets: np.ndarray, plain: bool
) -> np.ndarray:
    """Return this rank's block, NaN where it has no position or no observation is within reach."""
    placed = np.isfinite(targets).all(axis=-1)
    smoothed, constant = smoother.at(targets[placed]) @ np.stack([values, np.ones_like(values)])
    field = np.full(placed.shape, np.nan)
    field[placed] = smoothed if plain else np.where(constant > 0.999, smoothed, np.nan)
    return field
