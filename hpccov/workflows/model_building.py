"""Setting a TOML model up and saving it."""

from contextlib import ExitStack
from typing import Any, Unpack

from mpi4py import MPI
from numpy.typing import DTypeLike

from hpccov.errors import InputError
from hpccov.io.fields.axes import GridKeywords, Hints
from hpccov.io.fields.meshes.tile_names import spell_out
from hpccov.io.fields.selection import (
    Selection,
)
from hpccov.models.hybrid import EnsembleKeywords, HybridRecipe, open_hybrid_recipe
from hpccov.models.joint import is_joint_model, note_variables
from hpccov.models.joint_hybrid import JointCovariances
from hpccov.models.loader import ModelRecipe, is_saved_model
from hpccov.models.saved import note_hints
from hpccov.parallel.atomic_output import PathLike, check_outputs
from hpccov.parallel.failure import communicator
from hpccov.parallel.progress import Stopwatch
from hpccov.workflows.field_summary import summarize_work
from hpccov.workflows.model_template import (
    SEVERAL_HYBRIDS,
    open_template,
    refuse_given,
    refuse_idle_keywords,
    set_up_on_file,
)


class BuildKeywords(GridKeywords, EnsembleKeywords, total=False):
    """The further keywords of `build_model`."""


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
                refuse_given("has no use for a model that names its variables", var=var)
                fields = recipe.open(
                    open_template(recipe.recipe, like, select, comm, stack), select
                )
                field, notes = next(iter(fields.values())), note_variables(fields)
                if recipe.varies:
                    raise InputError(SEVERAL_HYBRIDS)
                covariance = recipe.covariance(field.layout.places(field.at)[0])
            else:
                if isinstance(recipe, ModelRecipe):
                    refuse_idle_keywords(recipe, select, given)
                field, covariance = set_up_on_file(recipe, like, var, select, comm, stack)
                notes = field.notes()
                if isinstance(recipe, HybridRecipe):
                    notes["members_unit"] = recipe.members_unit
        with clock("write"):
            covariance.save(output, notes | {"model": recipe.text} | note_hints(recipe.hints))
        return summarize_work(output, field, clock, covariance=covariance.summary())
