"""Models in files: set up on a grid and then returned, saved or tested."""

import os
from contextlib import ExitStack
from typing import Any, Unpack

from mpi4py import MPI
from numpy.typing import DTypeLike

from hpccov.covariance import composite_files
from hpccov.covariance.algebra import CovarianceOperator
from hpccov.covariance.diagnostics import diagnose
from hpccov.covariance.static.covariance import Covariance
from hpccov.errors import InputError, warn
from hpccov.grid.grid import Grid, require_grid
from hpccov.io.fields.axes import GridKeywords, Hints
from hpccov.io.fields.field import Field
from hpccov.io.fields.meshes.tile_names import spell_out
from hpccov.io.fields.opened import FieldFile
from hpccov.io.fields.opening import open_input
from hpccov.io.fields.selection import (
    Selection,
    choose_variable,
    describe_selection,
    parse_selection,
    refuse_cuts,
)
from hpccov.io.formats.source import Source
from hpccov.models.hybrid import EnsembleKeywords, HybridRecipe, open_hybrid_recipe
from hpccov.models.joint import JointRecipe, TomlJointRecipe, is_joint_model, note_variables
from hpccov.models.joint_hybrid import JointCovariances
from hpccov.models.joint_saved import open_joint_recipe
from hpccov.models.loader import ModelRecipe, is_saved_model, open_recipe
from hpccov.models.recipe import Recipe, find_domain
from hpccov.models.saved import SavedRecipe, note_hints
from hpccov.parallel.atomic_output import PathLike, check_outputs
from hpccov.parallel.failure import communicator, together
from hpccov.parallel.progress import Stopwatch
from hpccov.workflows.field_summary import summarize_work

_SEVERAL_HYBRIDS = (
    "the ensemble or the model changes from one field to the next, and a saved model holds one "
    "covariance: pick a field with `select`"
)


class BuildKeywords(GridKeywords, EnsembleKeywords, total=False):
    """The further keywords of `build_model`."""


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
    return _load_model(path, like, var, grid=grid, select=select, dtype=dtype, comm=comm, **hints)[
        0
    ]


def _load_model(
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
        _refuse_given("cannot go with `grid`", like=like, var=var, select=select, **hints)
    if opened:
        _refuse_given("cannot change an open field", var=var, select=select, **hints)
        given, like, var, select = opened.hints, opened.path, opened.name, opened.select
    owner = opened.grid if opened else grid
    if owner is not None and comm not in (None, owner.comm):
        raise InputError("`comm` is not the grid's own")
    with ExitStack() as stack:
        comm = communicator(comm) if owner is None else owner.comm
        if is_joint_model(path, comm):
            _refuse_given(
                "has no use for a model that names its variables", var=None if opened else var
            )
            return _load_joint_model(path, like, grid, select, given, dtype, comm, stack)
        recipe = open_recipe(comm, stack, model=path, hints=given, dtype=dtype, grid=grid)
        if isinstance(recipe, ModelRecipe) and grid is not None:
            return recipe.on_grid(grid)._as_given(), {}
        if isinstance(recipe, SavedRecipe) and like is None:
            _refuse_given("needs `like`, as the model is saved", var=var, select=select, **hints)
            return recipe.saved, {}
        if not opened:
            _refuse_idle_keywords(recipe, select, given)
        field, covariance = _set_up(recipe, like, var, select, comm, stack, opened)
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
        _refuse_given("needs `like`, as the model is saved", select=select)
        return composite_files.load(path, comm, grid, dtype), {}
    fields = recipe.fields(_open_template(recipe, like, select, comm, stack), select)
    first = next(iter(fields.values()))
    return recipe.covariance(fields), describe_selection(first.axes, first.at)


def build_model(
    model: PathLike,
    output: PathLike,
    *,
    like: PathLike | None = None,
    var: str | None = None,
    select: Selection = None,
    dtype: DTypeLike | None = None,
    comm: MPI.Intracomm | None = None,
    **keywords: Unpack[BuildKeywords],
) -> dict[str, Any]:
    """Set a TOML model up on a grid and save it; return a summary. Collective.

    Parameters
    ----------
    model, output
        The TOML file, and the HDF5 file to write. With an `ensemble`, the model may be saved.
    like, var, select, dtype, comm, axes, coords, spacing, periodic, levels, grid_file
        As for `load_model`.
    ensemble, member_axis, localization, vertical_localization, ensemble_weight
        As for `apply_file`. The hybrid is saved with its members.
    """
    comm, clock = communicator(comm), Stopwatch("setup", "write")
    hints: dict[str, Any] = dict(keywords)
    members = {
        k: v for k in EnsembleKeywords.__annotations__ if (v := hints.pop(k, None)) is not None
    }
    given = Hints.from_keywords(**hints)
    with ExitStack() as stack:
        with clock("setup"):
            opener = JointCovariances if is_joint_model(model, comm) else open_hybrid_recipe
            recipe = opener(comm, stack, given, dtype, model=model, **members)
            if not members and is_saved_model(model, comm):
                raise InputError(f"{model} is built already; build takes a TOML model")
            check_outputs(
                {"output": output}, spell_out(filter(None, [like, *recipe.files()])), comm
            )
            if isinstance(recipe, JointCovariances):
                _refuse_given("has no use for a model that names its variables", var=var)
                fields = recipe.open(
                    _open_template(recipe.recipe, like, select, comm, stack), select
                )
                field, notes = next(iter(fields.values())), note_variables(fields)
                if recipe.varies:
                    raise InputError(_SEVERAL_HYBRIDS)
                covariance = recipe.covariance(field.layout.places(field.at)[0])
            else:
                if isinstance(recipe, ModelRecipe):
                    _refuse_idle_keywords(recipe, select, given)
                field, covariance = _set_up(recipe, like, var, select, comm, stack)
                notes = field.notes()
                if isinstance(recipe, HybridRecipe):
                    notes["members_unit"] = recipe.members_unit
        with clock("write"):
            covariance.save(output, notes | {"model": recipe.text} | note_hints(recipe.hints))
        return summarize_work(output, field, clock, covariance=covariance.summary())


def check_model(
    model: PathLike,
    *,
    picture: PathLike | None = None,
    comm: MPI.Intracomm | None = None,
    **keywords: Any,
) -> dict[str, Any]:
    """Return `check_covariance` of a model in a file, with its settings. Collective.

    Parameters
    ----------
    model
        A saved model, or a TOML one.
    picture
        A .png, .pdf or .svg file for the worst column of B beside the one that was asked for.
    like, var, grid, select, dtype, comm, axes, coords, spacing, periodic, levels, grid_file
        As for `load_model`.
    """
    covariance, selected = _load_model(model, comm=comm, **keywords)
    comm = covariance.grid.comm
    check_outputs({"picture": picture}, [model], comm)
    described: dict[str, Any] = {"model": os.fspath(model), "covariance": covariance.summary()}
    if selected:
        described["selected"] = selected
    tests, worst = diagnose(covariance)
    if picture and worst is None:
        warn(f"{picture} is not drawn: {tests['correlation']['skipped']}")
    elif picture and worst:
        # Matplotlib loads slowly.
        from hpccov.plotting.correlation import draw_column
        from hpccov.plotting.maps import save_figure

        figure = draw_column(covariance.grid, worst)
        with together(comm):
            if figure is not None:
                save_figure(figure, picture)
        described["picture"] = os.fspath(picture)
    return described | tests


def _refuse_given(reason: str, **keywords: Any) -> None:
    for key, value in keywords.items():
        if value is not None:
            raise InputError(f"`{key}` {reason}")


def _refuse_idle_keywords(
    recipe: ModelRecipe | SavedRecipe, select: Selection, hints: Hints
) -> None:
    if isinstance(recipe, SavedRecipe):
        _refuse_given("cannot change a saved model", select=select, levels=hints.levels)
    elif not recipe.model.needs_levels():
        _refuse_given("serves only a vertical length in its unit", levels=hints.levels)


def _open_template(
    recipe: Recipe | JointRecipe,
    like: Any,
    select: Selection,
    comm: MPI.Intracomm,
    stack: ExitStack,
) -> Source:
    """Return the file that gives a model its grid."""
    if (path := like or recipe.grid_file) is None:
        var = "" if isinstance(recipe, JointRecipe) else " and `var='NAME'`"
        raise InputError(
            f"{recipe.path or 'the model'} names no grid: give `like='FILE'`{var}, "
            f"or a [grid] table with file{' and var' * bool(var)}"
        )
    return stack.enter_context(open_input(path, comm, recipe.hints, select))


def _set_up(
    recipe: Recipe,
    like: Any,
    var: str | None,
    select: Selection,
    comm: MPI.Intracomm,
    stack: ExitStack,
    opened: FieldFile | None = None,
) -> tuple[Field, CovarianceOperator]:
    """Return the variable that gives a model its grid, and one covariance for all its fields."""
    source = _open_template(recipe, like, select, comm, stack)
    if opened:  # It is opened anew because the model may bring hints of its own.
        opened._require_same_file(source)
    field = recipe.field(source, choose_variable(source, var or recipe.grid_var))
    if chosen := parse_selection(field.axes, select):
        refuse_cuts(chosen, field.dims)
        field = recipe.field(source, field.variable.name, chosen)
    if isinstance(recipe, SavedRecipe):
        return field, recipe.covariance(field, 0, None)
    if not isinstance(recipe, ModelRecipe):
        numbers = [field.layout.number_at(place) for place in field.layout.places(chosen)]
        if len({recipe.key(field, number) for number in numbers}) > 1:
            raise InputError(_SEVERAL_HYBRIDS)
        return field, recipe.covariance(field, numbers[0], find_domain(field, chosen))
    if varying := [dim for dim in recipe.varying_dims(field) if dim not in chosen]:
        raise InputError(
            f"the fields of {recipe.path} change along {varying[0]}, which is no axis of the "
            f"covariance; pick one with `select='{varying[0]}=0'`, or with "
            f"select = {{ {varying[0]} = 0 }} beside each"
        )
    present = find_domain(field, chosen) if recipe.model.mask is True else None
    return field, recipe.covariance(field, field.layout.number_at(chosen), present)
