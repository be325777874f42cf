"""The grid that an analysis is made on: laid over the data, or taken from a file."""

import argparse
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.cli.flags import grid_and_model as options
from hpccov.errors import InputError, warn
from hpccov.grid.grid import Grid
from hpccov.io.fields import coordinates
from hpccov.io.fields.field import Field
from hpccov.io.formats import netcdf_writer as netcdf
from hpccov.io.formats.source import open_source
from hpccov.io.formats.variable import Variable
from hpccov.io.observations import Observations
from hpccov.parallel.failure import together
from hpccov.parallel.memory import require_memory
from hpccov.points.stations import longitude_span
from hpccov.sphere import METRES_PER_DEGREE
from hpccov.units import unit_of
from hpccov.workflows.observation_space import ObservationSpace

_MOST_OWN_LEVELS = 100
_BYTES_A_POINT = 100
_LATITUDE = {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"}
_LONGITUDE = {"standard_name": "longitude", "units": "degrees_east", "axis": "X"}

Described = Mapping[str, Mapping[str, Any]]
Write = Callable[[str, np.ndarray], None]


@dataclass
class OutputGrid:
    """`coordinates` has an array for each axis of the space, broadcasting against the local block.

    `cell` is the usual horizontal spacing in the space's unit. A grid from a file has its `field`,
    and one laid over the data its whole `axes`, with their attributes.
    """

    grid: Grid
    coordinates: list[np.ndarray]
    cell: float
    field: Field | None = None
    axes: dict[str, tuple[np.ndarray, dict[str, Any]]] | None = None

    def targets(self) -> np.ndarray:
        """Return the local block's positions, (*local_shape, d); NaN where a file gives none."""
        return np.stack([np.broadcast_to(c, self.grid.local_shape) for c in self.coordinates], -1)

    def name_for(self, wanted: str) -> str:
        """Return a netCDF name like `wanted` that no axis of the output has."""
        name = re.sub(r"\s*[(\[].*", "", wanted.rpartition("/")[2]) or wanted
        name = re.sub(r"[^\w.+-]+", "_", name).strip("_.+-") or "analysis"
        taken = set(self.axes or ())
        if self.field:
            taken = {*self.field.variable.dims, *(v.name for v in self.field.plane.used)}
            taken |= set(self.field.axes.listed_coordinates())
        return f"{name}_analysis" if name in taken else name

    def coverage(self, analysis: np.ndarray) -> dict[str, Any]:
        """Return the shape, the count of missing points and the range. Collective."""
        comm, present = self.grid.comm, analysis[~np.isnan(analysis)]
        count = comm.allreduce(present.size)
        found = {"shape": list(self.grid.shape), "missing": math.prod(self.grid.shape) - count}
        if not count:
            warn("no point of the grid has enough observations within reach, so all are missing")
            return found
        low = comm.allreduce(present.min(initial=np.inf), op=MPI.MIN)
        return found | {"min": low, "max": comm.allreduce(present.max(initial=-np.inf), op=MPI.MAX)}

    @contextmanager
    def writing(
        self, path: str, variables: Described, attrs: Mapping[str, Any], inputs: Iterable[str]
    ) -> Iterator[Write]:
        """Yield `write(name, local block)`, to be called once for each variable. Collective."""
        if self.field:
            with self.field.writing(
                path, variables, batch=False, attrs=attrs, inputs=inputs
            ) as out:
                yield lambda name, block: out.write(name, 0, block[None])
            return
        dims, grid = tuple(self.axes or ()), self.grid
        planned = [
            Variable(n, dims, grid.shape, np.dtype("f8"), dict(a)) for n, a in variables.items()
        ]
        with netcdf.create_file(
            path, grid.comm, planned, coordinates=self.axes, attrs=attrs, inputs=inputs
        ) as writer:
            yield lambda name, block: writer.write(name, grid.local_slices, block)


def output_grid(
    args: argparse.Namespace,
    found: Observations,
    space: ObservationSpace,
    comm: MPI.Intracomm,
    stack: ExitStack,
) -> OutputGrid:
    """Return the grid that the flags ask for; `stack` keeps a --like file open. Collective."""
    laid = ("resolution", "extent", "vertical_resolution")
    read = ("var", "axes", "coords", "spacing", "periodic", "levels")
    with together(comm):
        for flag in laid if args.like else read:
            if getattr(args, flag):
                relation = "cannot go with" if args.like else "describes the file given to"
                raise InputError(f"--{flag.replace('_', '-')} {relation} --like")
    if args.like:
        return _like_file(args, space, comm, stack)
    with together(comm):
        lines, cell, wraps = _lines(args, space)
    points = math.prod(count for _, _, count in lines)
    what = f"a grid of {' x '.join(f'{count:.6g}' for _, _, count in lines)} points"
    require_memory(comm, _BYTES_A_POINT * points / comm.size, what, "use a coarser --resolution")
    values = [first + step * np.arange(count) for first, step, count in lines]
    if space.geographic:
        values[-2:] = values[-2].round(10).clip(-90, 90), values[-1].round(10)
    with together(comm):
        if space.has_levels:
            values.insert(0, _levels(args, space))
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
    described = _described_axes(found, space)
    axes = {name: (v, described[name]) for name, v in zip(described, values, strict=True)}
    return OutputGrid(grid, local, cell, axes=axes)


def _lines(
    args: argparse.Namespace, space: ObservationSpace
) -> tuple[list[tuple[float, float, int]], float, bool]:
    """Return each horizontal axis's (first, step, count), the spacing, and whether x wraps."""
    points = space.horizontal
    if args.resolution:
        steps = space.lengths(args.resolution, "--resolution").copy()
    else:
        steps = np.full(points.shape[1], float(f"{space.spacing() / 3:.2g}"))
    cell, bounds = float(steps.max()), np.stack([points.min(axis=0), points.max(axis=0)], axis=1)
    if args.extent:
        bounds = _extent(args.extent, space)
    elif space.geographic:
        bounds[1] = longitude_span(points[:, 1])
    if not space.geographic:
        return [_line(b, s, args.extent) for b, s in zip(bounds, steps, strict=True)], cell, False

    steps = (steps / METRES_PER_DEGREE).round(12)
    if not steps.all():
        raise InputError(f"--resolution {args.resolution} is too fine")
    # A distance is met in the middle of the domain; degrees are taken as they stand.
    if not re.search("deg|°", args.resolution or "", re.IGNORECASE):
        steps[1] /= math.cos(math.radians(min(abs(bounds[0].mean()), 80)))
    first, step, count = _line(bounds[0], steps[0], args.extent)
    south, north = (
        max(0, math.ceil((abs(end) - 90) / step - 1e-9))
        for end in (first, first + step * (count - 1))
    )
    rows = first + south * step, step, max(1, count - south - north)
    # A network with no gap much wider than its spacing is worldwide.
    gap = 360 - np.ptp(bounds[1])
    if gap <= (steps[1] * (1 + 1e-9) if args.extent else max(2 * steps[1], 30)):
        count = max(1, round(360 / steps[1]))
        west = bounds[1, 0] if args.extent else -180.0 * (points[:, 1].min() < 0)
        return [rows, (west, 360 / count, count)], cell, True
    return [rows, _line(bounds[1], steps[1], args.extent)], cell, False


def _line(ends: np.ndarray, step: float, exact: bool) -> tuple[float, float, int]:
    """From the low end if `exact`, and otherwise the multiples of `step` that cover both ends."""
    low, high = ends
    if not max(abs(low), abs(high)) / step < 1e15:
        raise InputError("--resolution is too fine for the size of the coordinates")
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
        raise InputError(f"--extent takes {2 * axes} numbers, {form}, not {text}") from None
    if space.geographic and bounds[1, 1] < bounds[1, 0]:
        bounds[1, 1] += 360  # 170,-170 crosses the date line.
    beyond = space.geographic and (abs(bounds[0]).max() > 90 or np.ptp(bounds[1]) > 360)
    if beyond or not np.isfinite(bounds).all() or np.any(bounds[:, 1] < bounds[:, 0]):
        raise InputError(f"--extent {text} is not {form}")
    return bounds


def _levels(args: argparse.Namespace, space: ObservationSpace) -> np.ndarray:
    own = np.unique(space.points[:, 0])
    if not args.vertical_resolution and len(own) <= _MOST_OWN_LEVELS:
        return own
    flag = "--vertical-resolution" if args.vertical_resolution else "--vertical-length"
    step = space.vertical_length(args.vertical_resolution or args.vertical_length, flag)
    first, step, count = _line(own[[0, -1]], step, False)
    if count > 100_000:
        raise InputError(f"{flag} would give {count} levels: use a coarser --vertical-resolution")
    return first + step * np.arange(count)


def _described_axes(found: Observations, space: ObservationSpace) -> dict[str, dict[str, Any]]:
    axes: dict[str, dict[str, Any]] = {}
    if space.has_levels:
        unit = unit_of(space.level_units or "")
        down = (unit and unit.kind == "pressure") or "depth" in found.vertical_name.lower()
        axes["level"] = {"long_name": found.vertical_name or "z", "axis": "Z"}
        axes["level"] |= {"positive": "down" if down else "up"}
        axes["level"] |= {"units": space.level_units} if space.level_units else {}
    if space.geographic:
        return axes | {"lat": dict(_LATITUDE), "lon": dict(_LONGITUDE)}
    units = {"units": "km" if space.unit_metres == 1e3 else "m"} if space.unit_metres else {}
    count = space.horizontal.shape[1]
    for name, column in zip("zyx"[-count:], found.position_names[-count:], strict=True):
        axes[name] = {"long_name": column, "axis": name.upper(), **units}
    return axes


def _like_file(
    args: argparse.Namespace, space: ObservationSpace, comm: MPI.Intracomm, stack: ExitStack
) -> OutputGrid:
    source = stack.enter_context(open_source(args.like, comm))
    ndim = space.points.shape[1]
    with together(comm):
        # The grid that most fields lie on is the main one, and not a staggered one.
        uses = Counter(v.dims[-2:] for v in source.fields())
        fields = sorted(source.fields(), key=lambda v: (len(v.dims) < ndim, -uses[v.dims[-2:]]))
        if not (args.var or fields):
            raise InputError(f"{args.like} holds no field on a grid")
        if ndim == 1:
            raise InputError("--like needs observations in 2 or 3 dimensions")
        hints = options.hints_from(args)
    field = Field(source, args.var or fields[0].name, hints, "zyx"[-ndim:])
    found = list(field.lat_lon() or ()) if space.geographic else []
    if space.geographic and not found:
        raise field.axes.error("has no latitude and longitude: name them with --coords LAT,LON")
    metres = {1.0: "m", 1e3: "km"}.get(space.unit_metres or 0, "")
    for axis in range(ndim - len(found) - 1, -1, -1):
        units = space.level_units if axis == 0 and space.has_levels else metres
        found.insert(0, axis_of(field, axis, units or ""))
    if space.geographic:
        found[-2] = found[-2].clip(-90, 90)
    cell = field.notes()["grid"]["cell"] / (space.unit_metres or 1)
    return OutputGrid(field.grid, found, cell, field=field)


def axis_of(field: Field, axis: int, units: str) -> np.ndarray:
    """Return the local part of a file's 1-D coordinate, in the observations' `units`."""
    variable = field.axes.coordinate(field.dims[axis])
    if variable is None:
        raise field.axes.error(f"has no coordinate along {field.dims[axis] or field.roles[axis]}")
    theirs, ours = unit_of(variable.text("units")), unit_of(units)
    if variable.text("units").lower().startswith("deg") or (
        theirs and ours and theirs.kind != ours.kind
    ):
        raise field.axes.error(
            f"has {variable.name} in {variable.text('units')}, which does not suit observations "
            f"in {units or 'planar coordinates'}"
        )
    values = field.source.values(variable.name) * (
        theirs.value / ours.value if theirs and ours else 1
    )
    return values[field.grid.local_slices[axis]].reshape(-1, *[1] * (field.grid.ndim - 1 - axis))
