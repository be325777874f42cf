"""Taking several variables of a file together through one covariance."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.covariance.algebra import CovarianceOperator
from hpccov.covariance.variables import State, state_of
from hpccov.errors import InputError
from hpccov.io.fields.field import Field
from hpccov.io.fields.selection import choose_variables
from hpccov.models.joint import drop_row, is_joint_model
from hpccov.models.joint_hybrid import JointCovariances
from hpccov.parallel.atomic_output import PathLike
from hpccov.parallel.failure import communicator, together
from hpccov.parallel.memory import batch_size
from hpccov.parallel.progress import Progress, Stopwatch
from hpccov.workflows.field_batch import Batch, find_missing_points
from hpccov.workflows.field_stream import Stream
from hpccov.workflows.stream_opening import open_stream, open_stream_input, split_keywords


def open_any_stream(
    input: PathLike, output: PathLike, comm: MPI.Intracomm | None, **keywords: Any
) -> AbstractContextManager[Stream]:
    """`open_stream`, for a model of one variable or of several. Collective."""
    if is_joint_model(keywords.get("model"), communicator(comm)):
        return _open_joint_stream(input, output, communicator(comm), keywords)
    return open_stream(input, output, comm, **keywords)


@contextmanager
def _open_joint_stream(
    input: PathLike, output: PathLike, comm: MPI.Intracomm, keywords: dict[str, Any]
) -> Iterator["JointStream"]:
    clock = Stopwatch("read", "setup", "apply", "write")
    var, select, batch, dtype, compress, hints = split_keywords(keywords)
    with ExitStack() as stack:
        with clock("setup"):
            model = JointCovariances(comm, stack, hints, dtype, **keywords)
        source = open_stream_input(input, output, model, hints, select, comm, stack, clock)
        with clock("setup"):
            fields = model.open(source, select)
            named = choose_variables(source, var) if var else []
            in_file = {field.variable.name: field for field in fields.values()}
            if strangers := [name for name in named if name not in in_file]:
                raise InputError(
                    f"`var` names {strangers[0]}, and the model's variables are {', '.join(fields)}"
                )
        stream = JointStream(list(fields.values()), model, output, batch, clock, compress)  # type: ignore[arg-type]
        stream.model, stream.named = model, [in_file[name] for name in named]
        stream.name_of = {field: name for name, field in fields.items()}
        yield stream


class JointStream(Stream):
    """A group holds all variables in turn, for each of some indices on the batch axes."""

    model: JointCovariances
    named: list[Field]
    """The variables that the user has named, if any."""
    name_of: dict[Field, str]
    """The model's name for each, which may lack the file's group or letter case."""

    def choose_sources(self) -> list[Field]:
        if len(self.named) > 1:
            raise InputError("`var` names the one variable that gets the impulses")
        return self.named or self.fields[:1]

    def require_all_named(self) -> None:
        if 0 < len(self.named) < len(self.fields):
            names = ", ".join(field.variable.name for field in self.fields)
            raise InputError(f"the model acts on {names} together: leave `var` out")

    def batch_size(self, field: Field) -> int:
        points = sum(prod(own.grid.shape) for own in self.fields)
        return self._batch or batch_size(points * self.dtype.itemsize, self.comm)

    def groups(self) -> Iterator[list[Batch]]:
        first, progress = self.fields[0], Progress()
        places = first.layout.places(first.at)
        size = 1 if self.model.varies else self.batch_size(first)
        for start in range(0, len(places), size):
            if self.model.varies or not start:
                with self.clock("setup"):
                    covariance = self.model.covariance(places[start])
                self._counts["covariances"] += 1
            self._first_summary = self._first_summary or covariance.summary()
            some = places[start : start + size]
            yield [self._read_one(f, place, covariance) for place in some for f in self.fields]
            progress("fields", start + len(some), len(places))

    def _read_one(self, field: Field, place: dict[str, int], covariance: Any) -> Batch:
        free = {dim: place.get(dim, 0) for dim in field.batch_sizes}
        number = field.layout.number_at(field.at | free)
        with self.clock("read"):
            values = field.read(number, number + 1, self.dtype)
            with together(self.comm):
                missing = find_missing_points(field, number, values)
            gaps = self.comm.allreduce(0 if missing is None else int(missing.sum()))
        self._counts["missing_points"] += gaps - field.count_fillers()
        self._counts["missing_fields"] += gaps == prod(field.grid.shape)
        if missing is not None:
            np.copyto(values, 0, where=missing)
        if covariance.mask is not None:
            present = np.broadcast_to(covariance.mask, covariance.grid.local_shape)
            outside = ~covariance.unpack(present)[self.name_of[field]].reshape(values.shape)
            missing = outside if missing is None else missing | outside
        return Batch(field, number, values, missing, covariance)

    def apply(self, group: list[Batch]) -> None:
        covariance, state = _unwrap(group)
        with self.clock("apply"):
            count, variables = len(self.fields), {}
            for n, field in enumerate(self.fields):
                values = np.concatenate([batch.values for batch in group[n::count]])
                variables[self.name_of[field]] = drop_row(field, values)
            results = state.unpack(covariance.apply(state.pack(variables), check=False))
            for n, batch in enumerate(group):
                batch.values[...] = results[self.name_of[batch.field]][n // count].reshape(
                    batch.values.shape
                )

    def number_fields(self, group: list[Batch]) -> list[int]:
        return [batch.start for batch in group[:: len(self.fields)]]

    def draw(self, group: list[Batch], seed: int, numbers: np.ndarray) -> list[np.ndarray]:
        covariance, state = _unwrap(group)
        drawn = covariance._draw_numbered(seed, numbers.ravel().tolist()).astype(
            self.dtype, copy=False
        )
        variables = state.unpack(drawn.reshape(numbers.shape + drawn.shape[1:]))
        return [
            variables[self.name_of[field]][n].reshape(1, numbers.shape[1], *field.grid.local_shape)
            for n in range(len(numbers))
            for field in self.fields
        ]


def _unwrap(group: list[Batch]) -> tuple[CovarianceOperator, State]:
    covariance = group[0].covariance
    state = covariance and state_of(covariance)
    assert covariance and state
    return covariance, state
