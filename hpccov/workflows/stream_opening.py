"""From the keywords of a command on gridded fields to its open stream."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from mpi4py import MPI
from numpy.typing import DTypeLike

from hpccov.errors import whole_number
from hpccov.io.fields.axes import GridKeywords, Hints
from hpccov.io.fields.opening import open_input
from hpccov.io.fields.selection import Names, Selection, choose_variables, share_selection
from hpccov.io.formats.compression import wants_compression
from hpccov.io.formats.source import Source
from hpccov.models.hybrid import EnsembleKeywords, open_hybrid_recipe
from hpccov.models.loader import ModelKeywords
from hpccov.models.recipe import Recipe
from hpccov.parallel.atomic_output import PathLike, check_outputs
from hpccov.parallel.failure import communicator
from hpccov.parallel.progress import Stopwatch
from hpccov.workflows.field_stream import Stream


class FieldKeywords(ModelKeywords, EnsembleKeywords, GridKeywords, total=False):
    """The keywords that `apply_file`, `dirac_file` and `sample_file` share."""

    var: Names
    select: Selection
    batch: int | None
    dtype: DTypeLike | None
    compress: bool


@contextmanager
def open_stream(
    input: PathLike,
    output: PathLike,
    comm: MPI.Intracomm | None,
    open_recipe: Callable[..., Recipe] = open_hybrid_recipe,
    known: type = FieldKeywords,
    /,
    **keywords: Any,
) -> Iterator[Stream]:
    """Open the fields and the model that the `known` keywords name. Collective."""
    comm, clock = communicator(comm), Stopwatch("read", "setup", "apply", "write")
    var, select, batch, dtype, compress, hints = split_keywords(keywords, known)
    with ExitStack() as stack:
        with clock("setup"):
            recipe = open_recipe(comm, stack, hints, dtype, **keywords)
        source = open_stream_input(input, output, recipe, hints, select, comm, stack, clock)
        with clock("setup"):
            var = var or (recipe.grid_var if recipe.grid_var in source.variables else None)
            fields = [recipe.field(source, name) for name in choose_variables(source, var)]
            if select:
                chosen = zip(fields, share_selection([f.axes for f in fields], select), strict=True)
                fields = [recipe.field(source, field.variable.name, at) for field, at in chosen]
        yield Stream(fields, recipe, output, batch, clock, compress)


def open_stream_input(
    input: PathLike,
    output: PathLike,
    model: Any,
    given: Hints,
    select: Selection,
    comm: MPI.Intracomm,
    stack: ExitStack,
    clock: Stopwatch,
) -> Source:
    """Open the input with a model's hints; the output may replace neither's files. Collective."""
    with clock("read"):
        source = stack.enter_context(open_input(input, comm, model.hints, select))
    with clock("setup"):
        check_outputs({"output": output}, [input, *model.files()], comm)
        if given.levels:
            source.variable(given.levels)  # Refuses a name that the file lacks.
    return source


def split_keywords(keywords: dict[str, Any], known: type = FieldKeywords) -> tuple[Any, ...]:
    """Take out and return those that name no model: var, select, batch, dtype, compress, hints."""
    if unknown := keywords.keys() - known.__annotations__.keys():
        raise TypeError(f"got an unexpected keyword argument {min(unknown)!r}")
    var, select, batch, dtype = (keywords.pop(k, None) for k in ("var", "select", "batch", "dtype"))
    compress = wants_compression(keywords.pop("compress", None))
    hints = Hints.from_keywords(**{k: keywords.pop(k, None) for k in GridKeywords.__annotations__})
    if batch is not None:
        whole_number("`batch`", batch, 1)
    return var, select, batch, dtype, compress, hints
