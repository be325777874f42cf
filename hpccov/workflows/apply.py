"""Taking the fields of a file through their covariances, a batch of bounded size at a time."""

import argparse
import hashlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import groupby
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.cli.flags import grid_and_model as options
from hpccov.covariance.static.covariance import Covariance
from hpccov.errors import InputError, warn, whole_number
from hpccov.io.fields.field import Field, write_fields
from hpccov.io.formats.source import Source, open_source
from hpccov.models import hybrid as hybrid_flags
from hpccov.models.loader import ModelRecipe, SavedRecipe
from hpccov.parallel.atomic_output import check_output
from hpccov.parallel.failure import communicator, together
from hpccov.parallel.progress import Progress, Stopwatch

BATCH_BYTES = 2**26
"""What one rank reads at a time, unless a single field is larger."""


@dataclass
class Batch:
    """Consecutive fields of one variable that share a covariance."""

    field: Field
    start: int
    values: np.ndarray
    """`(n, *local_shape)`, with 0 at missing points."""
    missing: np.ndarray | None
    covariance: Covariance | None
    """None where the fields are wholly missing."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add what `apply`, `dirac` and `sample` have in common."""
    parser.add_argument("input", metavar="IN", help="a netCDF or HDF5 file")
    parser.add_argument("output", metavar="OUT", help="the netCDF-4 file to write")
    parser.add_argument(
        "--var", action="append", help="a variable; repeat it, or list several with commas"
    )
    parser.add_argument(
        "--batch", type=int, metavar="N", help="fields at a time (default: 64 MiB a rank)"
    )
    options.add_precision_flag(parser)
    options.add_model_flags(parser)
    hybrid_flags.add_arguments(parser.add_argument_group("a hybrid covariance"))
    options.add_grid_flags(parser)


def chosen_variables(source: Source, words: list[str] | None) -> list[str]:
    """Return the variables that --var names, or else the file's only field."""
    if words:
        names = (name.strip() for word in words for name in word.split(","))
        return list(dict.fromkeys(source.variable(name).name for name in names))
    fields = [variable.name for variable in source.fields()]
    if len(fields) != 1:
        raise InputError(
            f"choose a variable with --var; {source.path} has {', '.join(fields) or 'no field'}"
        )
    return fields


class Stream:
    """The fields that a command's arguments name, and the time spent on them. Collective."""

    def __init__(self, args: argparse.Namespace, stack: ExitStack) -> None:
        self.comm, self._args = communicator(), args
        self.clock = Stopwatch("read", "setup", "apply", "write")
        self._inputs = [path for path in (args.input, args.model) if path]
        if args.batch is not None:
            whole_number("--batch", args.batch, 1)
        with self.clock("read"):
            source = stack.enter_context(open_source(args.input, self.comm))
        with self.clock("setup"):
            part, default = hybrid_flags.EnsemblePart.of(args, self.comm, stack), None
            alone = part and not (args.length or args.vertical_length or args.model or args.std)
            static = None if alone else options.recipe_from(args, self.comm, stack)
            if isinstance(static, ModelRecipe):
                self._inputs += static.files()
                default = static.model.grid_var
            self._inputs += part.inputs if part else []
            recipe = hybrid_flags.HybridRecipe(static, part) if part else static
            assert recipe is not None
            self._recipe = recipe
            with together(self.comm):
                check_output(args.output, self._inputs)
            words = args.var or ([default] if default in source.variables else None)
            self.fields = [self._recipe.field(source, n) for n in chosen_variables(source, words)]
        saved = static.saved if isinstance(static, SavedRecipe) else None
        self.dtype = np.dtype(args.dtype or "float64") if saved is None else saved.dtype
        self._key: Hashable = None
        self._covariance: Covariance | None = None
        self._first_summary: dict[str, Any] = {}
        self._counts = {"covariances": 0, "missing_points": 0, "missing_fields": 0}

    def batch_size(self, field: Field) -> int:
        """Return how many fields go together. It is the same on all ranks."""
        each = prod(field.grid.shape) * self.dtype.itemsize / self.comm.size
        return self._args.batch or max(1, int(BATCH_BYTES / each))

    @contextmanager
    def writing(
        self, describe: Callable[[Field], dict[str, Any]], members: int | None = None
    ) -> Iterator[Callable[[Batch, int, np.ndarray], None]]:
        """Open the output, and yield `write(batch, first, result)`, which restores the gaps."""
        variables = {field.variable.name: (field, describe(field)) for field in self.fields}
        record = {"hpccov_model": self._recipe.text} if self._recipe.text else {}
        opened = write_fields(
            self._args.output,
            variables,
            members=members,
            dtype=self.dtype,
            attrs=record,
            inputs=self._inputs,
        )
        with ExitStack() as stack:
            with self.clock("write"):
                output = stack.enter_context(opened)

            def write(batch: Batch, first: int, result: np.ndarray) -> None:
                with self.clock("write"):
                    mask = None if batch.covariance is None else batch.covariance.mask
                    for gaps in (batch.missing, None if mask is None else ~mask):
                        if gaps is not None:
                            np.copyto(result, np.nan, where=gaps)
                    output.write(batch.field.variable.name, first, result)

            yield write
            with self.clock("write"):
                stack.close()

    def batches(self) -> Iterator[Batch]:
        """Yield every field once, setting up each distinct covariance once.

        Fields that need another covariance than the first wait their turn and are read again,
        so that only one is ever in memory.
        """
        waiting: dict[Hashable, list[tuple[Field, int, int]]] = {}
        progress, done = Progress(), 0
        total = sum(field.layout.count for field in self.fields)

        def take(field: Field, start: int, stop: int, again: bool) -> Iterator[Batch]:
            nonlocal done
            values, missing, keys = self._read(field, start, stop, again)
            first = 0
            for key, run in groupby(keys):
                cut = slice(first, first := first + len(list(run)))
                gaps = None if missing is None else missing[cut]
                if key is None or again or self._covariance is None or key == self._key:
                    self._prepare(key, field, start + cut.start, gaps)
                    covariance = None if key is None else self._covariance
                    batch = Batch(field, start + cut.start, values[cut], gaps, covariance)
                    yield batch
                    # The caller's loop would keep these alive beside the next ones.
                    del batch.values, batch.covariance, covariance
                    done += cut.stop - cut.start
                    progress("fields", done, total)
                else:
                    waiting.setdefault(key, []).append((field, start + cut.start, start + cut.stop))

        for field in self.fields:
            count, size = field.layout.count, self.batch_size(field)
            for start in range(0, count, size):
                yield from take(field, start, min(start + size, count), again=False)
        for runs in waiting.values():
            for field, start, stop in runs:
                yield from take(field, start, stop, again=True)

    def _prepare(self, key: Hashable, field: Field, number: int, gaps: np.ndarray | None) -> None:
        if key is None or key == self._key:
            return
        with self.clock("setup"):
            self._key, self._covariance = key, None
            present = None
            if self._recipe.masks_missing_points:
                present = np.ones(field.grid.local_shape, bool) if gaps is None else ~gaps[0]
            self._covariance = self._recipe.covariance(field, number, present)
        self._counts["covariances"] += 1
        self._first_summary = self._first_summary or self._covariance.summary()

    def _read(
        self, field: Field, start: int, stop: int, again: bool
    ) -> tuple[np.ndarray, np.ndarray | None, list[Hashable]]:
        with self.clock("read"):
            values = field.read(start, stop, self.dtype)
            with together(self.comm):
                missing = _missing_points(field, start, values)
            marks = np.zeros((2, stop - start), np.int64)
            if missing is not None:
                np.copyto(values, 0, where=missing)
                marks[0] = missing.sum(axis=tuple(range(1, missing.ndim)))
                for number in np.flatnonzero(marks[0]):
                    data = np.packbits(missing[number]).tobytes() + str(self.comm.rank).encode()
                    marks[1, number] = int.from_bytes(hashlib.sha256(data).digest()[:5])
            self.comm.Allreduce(MPI.IN_PLACE, marks)
        empty = marks[0] == prod(field.grid.shape)
        if not again:
            self._counts["missing_points"] += int(marks[0].sum())
            self._counts["missing_fields"] += int(empty.sum())
        masks = marks.T.tolist() if self._recipe.masks_missing_points else [[]] * len(empty)
        with self.clock("setup"):
            keys: list[Hashable] = [
                None if empty[n] else (self._recipe.key(field, start + n), *masks[n])
                for n in range(stop - start)
            ]
        return values, missing, keys

    def summary(self) -> dict[str, Any]:
        """Return the summary that these commands share."""
        first = self.fields[0]
        if empty := self._counts["missing_fields"]:
            warn(f"{empty} of the fields hold no data, and stay missing")
        return {
            "output": self._args.output,
            "variables": [field.variable.name for field in self.fields],
            **describe_grid(first),
            "fields": sum(field.layout.count for field in self.fields),
            **self._counts,
            "covariance": self._first_summary,
            "dtype": self.dtype.name,
            "ranks": self.comm.size,
            "seconds": self.clock.seconds(self.comm),
        }


def describe_grid(field: Field) -> dict[str, Any]:
    """Return how a file's grid was understood, for a summary. Collective."""
    pairs = list(zip(field.dims, field.grid.shape, field.grid.periodic, strict=True))
    described: dict[str, Any] = {
        "grid": {dim: size for dim, size, _ in pairs if dim is not None},
        "periodic": [dim for dim, _, wraps in pairs if wraps],
        "batch": dict(zip(field.batch_dims, field.batch_shape, strict=True)),
    }
    if field.plane.origin:
        described["spacing_km"] = {"from": field.plane.origin}
        for role in "yx":
            steps = field.spacing(role, "distance") / 1000
            low = field.comm.allreduce(float(steps.min(initial=np.inf)), op=MPI.MIN)
            high = field.comm.allreduce(float(steps.max(initial=0)), op=MPI.MAX)
            described["spacing_km"][role] = [float(f"{value:.4g}") for value in (low, high)]
    return described


def _missing_points(field: Field, start: int, values: np.ndarray) -> np.ndarray | None:
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(values.sum()):
            return None
    if (infinite := np.isinf(values)).any():
        number, *local = np.unravel_index(np.argmax(infinite), values.shape)
        at = field.layout.batch_index(start + int(number))
        for dim, index, cut in zip(field.dims, local, field.grid.local_slices, strict=True):
            at[str(dim)] = int(index) + cut.start
        place = tuple(at[dim] for dim in field.variable.dims)
        raise field.axes.error(f"is not finite ({values[infinite][0]}) at index {place}")
    return np.isnan(values)


def attributes(field: Field, what: str, keep_units: bool) -> dict[str, Any]:
    """Return the attributes of a result: few of the input's stay true of it."""
    variable = field.variable
    names = (variable.text(key) for key in ("long_name", "description", "standard_name"))
    units = {"units": variable.text("units")} if keep_units and variable.text("units") else {}
    return {"long_name": f"{what} {next(filter(None, names), variable.name)}", **units}
