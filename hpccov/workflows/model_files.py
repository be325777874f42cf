"""Loading a model, TOML or saved, for a grid."""

from contextlib import ExitStack
from typing import Any, Unpack

from mpi4py import MPI
from numpy.typing import DTypeLike

from hpccov.covariance import composite_files
from hpccov.covariance.static.covariance import Covariance
from hpccov.errors import InputError
from hpccov.grid.grid import Grid, require_grid
from hpccov.io.fields.axes import GridKeywords, Hints
from hpccov.io.fields.opened import FieldFile
from hpccov.io.fields.selection import (
    Selection,
    describe_selection,
)
from hpccov.models.joint import TomlJointRecipe, is_joint_model
from hpccov.models.joint_saved import open_joint_recipe
from hpccov.models.loader import ModelRecipe, open_recipe
from hpccov.models.saved import SavedRecipe
from hpccov.parallel.atomic_output import PathLike
from hpccov.parallel.failure import communicator
from hpccov.workflows.model_template import (
    open_template,
    refuse_given,
    refuse_idle_keywords,
    set_up_on_file,
)


def load_model(
    path: PathLike,
    like: PathLike | FieldFile | None = None,
    var: str | None = None,
    *,
    grid: Grid | None = None,
    select: Selection = None,
    dtype: DTypeLike | None = None,
    comm: MPI.Intracomm | None = None,
    **hints: Unpack[GridKeywords],
) -> Any:
    """Return the covariance of a TOML model or a saved one. Collective.

    That is a `Covariance`, or a `BalancedCovariance` if the model names its variables. A sum, an
    ensemble or a hybrid comes back as what was saved.

    A saved model needs no grid, and is refused if it was built for another than the one given.

    Parameters
    ----------
    path
        The model.
    like, var
        A file and a variable in it, by default those of the model's [grid] table. Or `like` is
        what `open_field` gave. The mask holds the points at which any of its fields has data.
    grid
        A Grid or a Mesh in place of `like`, for a model that takes no field from a file. Its
        spacing is in metres, and in seconds along time.
    select
        Where to take the model's fields and mask: "time=0,level=500hPa", or a mapping.
    dtype
        float32 or float64; by default float64, or a saved model's own.
    comm
        The ranks that take part; by default all, or those of the grid or the open field.
    axes, coords, spacing, periodic, levels, grid_file
        What the file leaves in doubt, as for `open_field`.
    """
    covariance, _ = load_with_selection(
        path, like, var, grid=grid, select=select, dtype=dtype, comm=comm, **hints
    )
    return covariance


def load_with_selection(
    path: PathLike,
    like: PathLike | FieldFile | None = None,
    var: str | None = None,
    *,
    grid: Grid | None = None,
    select: Selection = None,
    dtype: DTypeLike | None = None,
    comm: MPI.Intracomm | None = None,
    **hints: Unpack[GridKeywords],
) -> tuple[Any, dict[str, str]]:
    """`load_model`, with the level and time that were chosen."""
    given, opened = Hints.from_keywords(**hints), like if isinstance(like, FieldFile) else None
    if grid is not None:
        require_grid(grid)
        refuse_given("cannot go with `grid`", like=like, var=var, select=select, **hints)
    if opened:
        refuse_given("cannot change an open field", var=var, select=select, **hints)
        given, like, var, select = opened.hints, opened.path, opened.name, opened.select
    owner = opened.grid if opened else grid
    if owner is not None and comm not in (None, owner.comm):
        raise InputError("`comm` is not the grid's own")
    with ExitStack() as stack:
        comm = communicator(comm) if owner is None else owner.comm
        if is_joint_model(path, comm):
            refuse_given(
                "has no use for a model that names its variables", var=None if opened else var
            )
            return _load_joint_model(path, like, grid, select, given, dtype, comm, stack)
        recipe = open_recipe(comm, stack, model=path, hints=given, dtype=dtype, grid=grid)
        if isinstance(recipe, ModelRecipe) and grid is not None:
            return recipe.on_grid(grid)._as_given(), {}
        if isinstance(recipe, SavedRecipe) and like is None:
            refuse_given("needs `like`, as the model is saved", var=var, select=select, **hints)
            return recipe.saved, {}
        if not opened:
            refuse_idle_keywords(recipe, select, given)
        field, covariance = set_up_on_file(recipe, like, var, select, comm, stack, opened)
        dims = tuple(field.dims[:-2] + field.dims[-1:] if field.axes.points else field.dims)
        if opened and opened.dims[-len(dims) :] != dims:
            raise InputError(f'{path} needs the field opened with `along="{field.roles}"`')
        selected = describe_selection(field.axes, field.at)
        if isinstance(covariance, Covariance):
            return covariance._as_given(), selected
        if field.grid.stands_for_mesh:
            return composite_files.load(path, comm, field.grid, dtype), selected
        return covariance, selected


def _load_joint_model(
    path: PathLike,
    like: Any,
    grid: Grid | None,
    select: Selection,
    hints: Hints,
    dtype: DTypeLike | None,
    comm: MPI.Intracomm,
    stack: ExitStack,
) -> tuple[Any, dict[str, str]]:
    recipe = open_joint_recipe(comm, stack, hints, dtype, model=path)
    if isinstance(recipe, TomlJointRecipe) and grid is not None:
        return recipe.on_grid(grid), {}
    if not isinstance(recipe, TomlJointRecipe) and like is None:
        refuse_given("needs `like`, as the model is saved", select=select)
        return composite_files.load(path, comm, grid, dtype), {}
    fields = recipe.fields(open_template(recipe, like, select, comm, stack), select)
    first = next(iter(fields.values()))
    return recipe.covariance(fields), describe_selection(first.axes, first.at)
