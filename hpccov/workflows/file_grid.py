"""The grid of a variable in a file, with its coordinates in the observations' units."""

from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from hpccov.errors import InputError
from hpccov.io.fields.auxiliary_fields import read_aligned
from hpccov.io.fields.axes import Axes, GridKeywords, Hints
from hpccov.io.fields.field import Field
from hpccov.io.fields.horizontal import Plane
from hpccov.io.fields.selection import choose_variable
from hpccov.io.formats.source import Source, open_source
from hpccov.io.formats.variable import Variable
from hpccov.io.observations.reader import Observations
from hpccov.parallel.failure import together
from hpccov.units import conversion_factor, kind_of
from hpccov.workflows.analysis_options import LAID_GRID, GridOptions
from hpccov.workflows.laid_grid import lay_grid
from hpccov.workflows.observation_space import ObservationSpace
from hpccov.workflows.output_grid import OutputGrid


def open_targets(
    options: GridOptions,
    found: Observations,
    space: ObservationSpace,
    comm: MPI.Intracomm,
    stack: ExitStack,
    in_cells: bool = False,
) -> OutputGrid:
    """Return the grid, laid or `like` a file's, for a method that needs only its points.

    `stack` keeps the file open, and `in_cells` says if a length is. Collective.
    """
    if not options.like:
        return lay_grid(options, found, space, comm)
    options.refuse(LAID_GRID, "cannot go with `like`")
    options.refuse(["periodic"], "is for a covariance: this method measures between positions")
    if not 2 <= (ndim := space.points.shape[1]) <= 3:
        raise InputError("`like` needs observations in 2 or 3 dimensions")
    source = stack.enter_context(open_source(options.like, comm))
    name = choose_grid_variable(source, options.var, [found.name])
    field = Field(source, name, hints_of(options), "zyx"[-ndim:])
    if not in_cells:
        refuse_idle_metric(options, field, space)
    return place_field(options, field, space)


def hints_of(options: GridOptions) -> Hints:
    """Return what the options say of a file's grid."""
    return Hints.from_keywords(**options.given(GridKeywords.__annotations__))


def choose_grid_variable(
    source: Source, var: str | None, names: list[str | None], values_used: bool = False
) -> str:
    """Return `var`, or else the field with the first of `names` that the file has.

    Failing that, any on the usual grid will do, unless its values are to be used.
    """
    fields = source.fields()
    named = [v.name for name in names for v in fields if name and v.name.lower() == name.lower()]
    if var or named or values_used or not fields:
        return choose_variable(source, var or named[:1])
    # The grid that most fields lie on is the main one, and not a staggered one.
    uses = Counter(variable.dims[-2:] for variable in fields)
    return max(fields, key=lambda v: (uses[v.dims[-2:]], min(len(v.dims), 4))).name


def refuse_idle_metric(options: GridOptions, field: Field, space: ObservationSpace) -> None:
    """Refuse what would only measure a grid whose coordinates are all that counts. Collective."""
    if not space.geographic:
        options.refuse(["coords"], "names latitude and longitude, and the positions are planar")
    origin = ""
    # A file with uneven coordinates may open only if it is given a spacing.
    with suppress(InputError):
        hints = replace(field.axes.hints, spacing=None)
        origin = Plane(Axes(field.source, field.variable, hints)).origin
    if origin:
        options.refuse(["spacing"], f"has no use here: distances come from the file's {origin}")


def place_field(options: GridOptions, field: Field, space: ObservationSpace) -> OutputGrid:
    """Return a field's grid, with the places of this rank's points. Collective."""
    with together(field.comm):
        if field.grid.ndim < 3:
            options.refuse(["levels"], "is for an analysis on levels: give `vertical_length`")
        if space.points.shape[1] != field.grid.ndim:
            raise field.axes.error(f"does not suit positions of {space.points.shape[1]} numbers")
    metres, ndim = space.unit_metres or 1, field.grid.ndim
    if space.geographic:
        if (place := field.lat_lon()) is None:
            raise field.axes.error(
                'has no latitude and longitude: name them, as `coords="LAT,LON"`'
            )
        places = [place[0].clip(-90, 90), place[1]]
    elif field.plane.origin == "2-D x and y":
        x, y, _ = np.moveaxis(field.plane.positions(field.tile), -1, 0) / metres
        places = [y, x]
    else:
        places = [_read_axis(field, axis, space.units) for axis in (ndim - 2, ndim - 1)]
    units = space.level_units if space.has_levels else space.units
    if ndim == 3 and (name := field.axes.hints.levels):
        factor = _unit_factor(field, field.source.variable(name), units)
        places.insert(0, factor * read_aligned(field, field.source, name))
    elif ndim == 3:
        places.insert(0, _read_axis(field, 0, units))
    return OutputGrid(field.grid, places, field.notes()["grid"]["cell"] / metres, field)


def _read_axis(field: Field, axis: int, units: str | None) -> np.ndarray:
    variable = field.axes.coordinate(field.dims[axis])
    if variable is None:
        raise field.axes.error(f"has no coordinate along {field.dims[axis] or field.roles[axis]}")
    values = _unit_factor(field, variable, units) * field.source.values(variable.name)
    return values[field.grid.local_slices[axis]].reshape(-1, *[1] * (field.grid.ndim - 1 - axis))


def _unit_factor(field: Field, coordinate: Variable, units: str | None) -> float:
    """Return what turns a coordinate into the observations' `units`; 1 if either is unknown."""
    theirs = coordinate.text("units")
    factor = conversion_factor(theirs, units)
    if theirs.lower().startswith("deg") or (kind_of(theirs) and kind_of(units) and not factor):
        raise field.axes.error(
            f"has {coordinate.name} in {theirs}, which does not suit observations "
            f"in {units or 'planar coordinates'}"
        )
    return factor or 1.0
