"""Setting a model up on the file that gives it its grid."""

from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

from hpccov.covariance.algebra import CovarianceOperator
from hpccov.errors import InputError
from hpccov.io.fields.axes import Hints
from hpccov.io.fields.field import Field
from hpccov.io.fields.opened import FieldFile
from hpccov.io.fields.opening import open_input
from hpccov.io.fields.selection import (
    Selection,
    choose_variable,
    parse_selection,
    refuse_cuts,
)
from hpccov.io.formats.source import Source
from hpccov.models.joint import JointRecipe
from hpccov.models.loader import ModelRecipe
from hpccov.models.recipe import Recipe, find_domain
from hpccov.models.saved import SavedRecipe

SEVERAL_HYBRIDS = (
    "the ensemble or the model changes from one field to the next, and a saved model holds one "
    "covariance: pick a field with `select`"
)


def refuse_given(reason: str, **keywords: Any) -> None:
    for key, value in keywords.items():
        if value is not None:
            raise InputError(f"`{key}` {reason}")


def refuse_idle_keywords(
    recipe: ModelRecipe | SavedRecipe, select: Selection, hints: Hints
) -> None:
    if isinstance(recipe, SavedRecipe):
        refuse_given("cannot change a saved model", select=select, levels=hints.levels)
    elif not recipe.model.needs_levels():
        refuse_given("serves only a vertical length in its unit", levels=hints.levels)


def open_template(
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


def set_up_on_file(
    recipe: Recipe,
    like: Any,
    var: str | None,
    select: Selection,
    comm: MPI.Intracomm,
    stack: ExitStack,
    opened: FieldFile | None = None,
) -> tuple[Field, CovarianceOperator]:
    """Return the variable that gives a model its grid, and one covariance for all its fields."""
    source = open_template(recipe, like, select, comm, stack)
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
            raise InputError(SEVERAL_HYBRIDS)
        return field, recipe.covariance(field, numbers[0], find_domain(field, chosen))
    if varying := [dim for dim in recipe.varying_dims(field) if dim not in chosen]:
        raise InputError(
            f"the fields of {recipe.path} change along {varying[0]}, which is no axis of the "
            f"covariance; pick one with `select='{varying[0]}=0'`, or with "
            f"select = {{ {varying[0]} = 0 }} beside each"
        )
    present = find_domain(field, chosen) if recipe.model.mask is True else None
    return field, recipe.covariance(field, field.layout.number_at(chosen), present)
