"""A regular grid laid over the observations."""

import math
import re
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.errors import InputError
from hpccov.grid import coordinates
from hpccov.grid.axis_names import CF_LATITUDE, CF_LONGITUDE
from hpccov.grid.grid import Grid
from hpccov.io.observations.reader import Observations
from hpccov.parallel.failure import together
from hpccov.parallel.first_rank import ask_first
from hpccov.parallel.memory import require_memory
from hpccov.sphere import METRES_PER_DEGREE, longitude_span
from hpccov.units import kind_of
from hpccov.workflows.analysis_options import FILE_GRID, GridOptions
from hpccov.workflows.observation_space import ObservationSpace, split_items
from hpccov.workflows.output_grid import OutputGrid

_MOST_OWN_LEVELS, _CHOSEN_LEVELS = 100, 40
_BYTES_A_POINT = 100


def lay_grid(
    options: GridOptions, found: Observations, space: ObservationSpace, comm: MPI.Intracomm
) -> OutputGrid:
    """Return the grid of `resolution` and `extent`, which by default suit the data. Collective."""
    with together(comm):
        options.refuse(FILE_GRID, "describes the file given to `like`")
        if not space.has_levels:
            options.refuse(["vertical_resolution"], "needs levels: give `vertical_length`")
        if space.points.shape[1] > 3:
            raise InputError(f"a grid has 1 to 3 coordinates, not {space.points.shape[1]}")
    lines, cell, wraps = ask_first(comm, lambda: _lines(options, space))
    points = math.prod(count for _, _, count in lines)
    what = f"a grid of {' x '.join(f'{count:.6g}' for _, _, count in lines)} points"
    require_memory(comm, _BYTES_A_POINT * points / comm.size, what, "use a coarser `resolution`")
    values = [first + step * np.arange(count) for first, step, count in lines]
    if space.geographic:
        values[-2:] = values[-2].round(10).clip(-90, 90), values[-1].round(10)
    if space.has_levels:
        values.insert(0, ask_first(comm, lambda: _levels(options, space)))
    require_memory(
        comm, _BYTES_A_POINT * math.prod(map(len, values)) / comm.size, what, "use fewer levels"
    )

    grid = Grid(tuple(map(len, values)), 1.0, (False,) * (len(values) - 1) + (wraps,), comm)
    local = list(np.ix_(*(v[cut] for v, cut in zip(values, grid.local_slices, strict=True))))
    spacing: list[Any] = [step * (space.unit_metres or 1) for _, step, _ in lines]
    if space.geographic:
        zonal = coordinates.zonal_metres(values[-2], np.full(len(values[-2]), spacing[0]))
        spacing = [spacing[0] * METRES_PER_DEGREE, zonal[grid.local_slices[-2], None] * spacing[1]]
    grid = grid.with_spacing([1.0] * space.has_levels + spacing)
    if space.geographic and min(grid.shape[-2:]) > 1:
        grid = grid.with_positions(*values[-2:])
    described = _described_axes(found, space)
    axes = {name: (v, described[name]) for name, v in zip(described, values, strict=True)}
    return OutputGrid(grid, local, cell, axes=axes)


def _lines(
    options: GridOptions, space: ObservationSpace
) -> tuple[list[tuple[float, float, int]], float, bool]:
    """Return each horizontal axis's (first, step, count), the spacing, and whether x wraps."""
    points, resolution, exact = space.horizontal, options.resolution, bool(options.extent)
    if resolution is not None:
        steps = space.lengths(resolution, "`resolution`")
    else:
        steps = np.full(points.shape[1], float(f"{space.spacing() / 3:.2g}"))
    cell, bounds = float(steps.max()), np.stack([points.min(axis=0), points.max(axis=0)], axis=1)
    if options.extent:
        bounds = _extent(options.extent, space)
    elif space.geographic:
        bounds[1] = longitude_span(points[:, 1])
    if not space.geographic:
        return [_line(b, s, exact) for b, s in zip(bounds, steps, strict=True)], cell, False

    steps = (steps / METRES_PER_DEGREE).round(12)
    if not steps.all():
        raise InputError(f"`resolution` {resolution} is too fine")
    # A distance is met in the middle of the domain; degrees are taken as they stand.
    if not re.search("deg|°", str(split_items(resolution)[-1]), re.IGNORECASE):
        steps[1] /= math.cos(math.radians(min(abs(bounds[0].mean()), 80)))
    first, step, count = _line(bounds[0], steps[0], exact)
    south, north = (
        max(0, math.ceil((abs(end) - 90) / step - 1e-9))
        for end in (first, first + step * (count - 1))
    )
    rows = first + south * step, step, max(1, count - south - north)
    # A network with no gap much wider than its spacing is worldwide.
    gap = 360 - np.ptp(bounds[1])
    if gap <= (steps[1] * (1 + 1e-9) if exact else max(2 * steps[1], 30)):
        count = max(1, round(360 / steps[1]))
        west = bounds[1, 0] if exact else -180.0 * (points[:, 1].min() < 0)
        return [rows, (west, 360 / count, count)], cell, True
    return [rows, _line(bounds[1], steps[1], exact)], cell, False


def _line(ends: np.ndarray, step: float, exact: bool) -> tuple[float, float, int]:
    """From the low end if `exact`, and otherwise the multiples of `step` that cover both ends."""
    low, high = ends
    if not max(abs(low), abs(high)) / step < 1e15:
        raise InputError("`resolution` is too fine for the size of the coordinates")
    if exact:
        return low, step, math.floor((high - low) / step + 1e-6) + 1
    first, last = math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9)
    return first * step, step, max(last - first, 0) + 1


def _extent(text: str, space: ObservationSpace) -> np.ndarray:
    axes = space.horizontal.shape[1]
    form = "SOUTH,NORTH,WEST,EAST" if space.geographic else "the low and high of each axis, x last"
    try:
        bounds = np.array(text.split(","), dtype=float).reshape(axes, 2)
    except ValueError:
        raise InputError(f"`extent` takes {2 * axes} numbers, {form}, not {text}") from None
    if space.geographic and bounds[1, 1] < bounds[1, 0]:
        bounds[1, 1] += 360  # 170,-170 crosses the date line.
    beyond = space.geographic and (abs(bounds[0]).max() > 90 or np.ptp(bounds[1]) > 360)
    if beyond or not np.isfinite(bounds).all() or np.any(bounds[:, 1] < bounds[:, 0]):
        raise InputError(f"`extent` {text} is not {form}")
    return bounds


def _levels(options: GridOptions, space: ObservationSpace) -> np.ndarray:
    own, steps = np.unique(space.points[:, 0]), options.given(["vertical_resolution"])
    if not steps and len(own) <= _MOST_OWN_LEVELS:
        return own
    name, given = (steps or options.given(["vertical_length"]) or {"": "fit"}).popitem()
    if given == "fit":
        # These lie closest where the reports' levels do, as in a thermocline.
        return own[np.linspace(0, len(own) - 1, _CHOSEN_LEVELS).round().astype(int)]
    first, step, count = _line(own[[0, -1]], space.vertical_length(given, f"`{name}`"), False)
    if count > 100_000:
        raise InputError(f"`{name}` would give {count} levels: use a coarser `vertical_resolution`")
    return first + step * np.arange(count)


def _described_axes(found: Observations, space: ObservationSpace) -> dict[str, dict[str, Any]]:
    axes: dict[str, dict[str, Any]] = {}
    if space.has_levels:
        down = kind_of(space.level_units) == "pressure" or space.positive == "down"
        axes["level"] = {"long_name": found.vertical_name or "z", "axis": "Z"}
        axes["level"] |= {"positive": "down" if down else "up"}
        axes["level"] |= {"units": space.level_units} if space.level_units else {}
    if space.geographic:
        return axes | {"lat": dict(CF_LATITUDE), "lon": dict(CF_LONGITUDE)}
    units = {"units": space.units} if space.units else {}
    count = space.horizontal.shape[1]
    for name, column in zip("zyx"[-count:], found.position_names[-count:], strict=True):
        axes[name] = {"long_name": column, "axis": name.upper(), **units}
    return axes
