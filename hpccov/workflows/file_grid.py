"""The variable of a file whose grid an analysis is made on."""

from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import replace

from mpi4py import MPI

from hpccov.errors import InputError
from hpccov.io.fields.axes import Axes, GridKeywords, Hints
from hpccov.io.fields.field import Field
from hpccov.io.fields.meshes.mesh_plane import survey_plane
from hpccov.io.fields.opening import open_input
from hpccov.io.fields.selection import choose_variable, list_fields, parse_selection
from hpccov.io.formats.source import Source
from hpccov.io.observations.reader import Observations
from hpccov.workflows.analysis_options import LAID_GRID, GridOptions
from hpccov.workflows.common_terms.step import CommonTerms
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
    source = stack.enter_context(open_input(options.like, comm, hints_of(options), options.select))
    name = choose_grid_variable(source, options.var, [found.name])
    at = parse_selection(Axes(source, source.variable(name), hints_of(options)), options.select)
    field = Field(source, name, hints_of(options), "zyx"[-ndim:], at)
    refuse_idle_selection(options, field)
    if not in_cells:
        refuse_idle_metric(options, field, space)
    return CommonTerms([found], field, options, space.has_levels).output


def hints_of(options: GridOptions) -> Hints:
    """Return what the options say of a file's grid."""
    return Hints.from_keywords(**options.given(GridKeywords.__annotations__))


def choose_grid_variable(
    source: Source, var: str | None, names: list[str | None], values_used: bool = False
) -> str:
    """Return `var`, or else the field with the first of `names` that the file has.

    Failing that, any on the usual grid will do, unless its values are to be used.
    """
    fields = list_fields(source)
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
        origin = survey_plane(Axes(field.source, field.variable, hints)).origin
    if origin:
        options.refuse(["spacing"], f"has no use here: distances come from the file's {origin}")


def refuse_idle_selection(options: GridOptions, field: Field) -> None:
    """Where only a file's grid is used, a selection must be of coordinates that move."""
    levels = [field.source.variable(name) for name in [field.axes.hints.levels] if name]
    if not any(set(field.at) & set(variable.dims) for variable in (*field.plane.used, *levels)):
        options.refuse(["select"], "picks a field of `background`, or a grid that moves")
