"""Taking the fields of a file through their covariances, a batch of bounded size at a time."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import groupby
from math import prod
from typing import Any

import numpy as np

from hpccov.covariance.static.covariance import Covariance
from hpccov.errors import warn
from hpccov.grid.patterns import mark_patterns
from hpccov.io.fields.field import Field, write_fields
from hpccov.io.fields.meshes.faces import name_output
from hpccov.models.recipe import Recipe
from hpccov.parallel.atomic_output import PathLike
from hpccov.parallel.failure import together
from hpccov.parallel.memory import batch_size
from hpccov.parallel.progress import Progress, Stopwatch
from hpccov.workflows.field_batch import Batch, find_missing_points, split_by_batch
from hpccov.workflows.field_summary import summarize_work


class Stream:
    """Fields on their way through a recipe's covariances to `output`. Collective."""

    def __init__(
        self,
        fields: list[Field],
        recipe: Recipe,
        output: PathLike,
        batch: int | None,
        clock: Stopwatch,
        compress: bool = False,
    ) -> None:
        self._compress = compress
        self.fields, self._recipe, self._output, self._batch = fields, recipe, output, batch
        self.comm, self.dtype, self.clock = fields[0].comm, recipe.dtype, clock
        self._key: Hashable = None
        self._covariance: Covariance | None = None
        self._first_summary: dict[str, Any] = {}
        self._counts = {"covariances": 0, "missing_points": 0, "missing_fields": 0}

    def batch_size(self, field: Field) -> int:
        """Return how many fields go together. It is the same on all ranks."""
        return self._batch or batch_size(prod(field.grid.shape) * self.dtype.itemsize, self.comm)

    def apply(self, group: list[Batch]) -> None:
        """Apply a group's covariance to its values in place, with one set of exchanges."""
        if (covariance := group[0].covariance) is None:
            return
        with self.clock("apply"):
            parts = [batch.values for batch in group]
            values = parts[0] if len(parts) == 1 else np.concatenate(parts)
            covariance.apply(values, out=values, check=False)
            for batch, result in zip(group, split_by_batch(values, group), strict=True):
                batch.values = result

    def choose_sources(self) -> list[Field]:
        """Return the variables that get impulses."""
        return self.fields

    def require_all_named(self) -> None:
        """Refuse a choice of only some variables, where they are coupled."""

    def number_fields(self, group: list[Batch]) -> list[int]:
        """Return the place among all the input's fields of each that a group's covariance takes."""
        counts = np.cumsum([0, *(field.layout.count for field in self.fields)])
        before = dict(zip(self.fields, counts.tolist(), strict=False))
        return [before[b.field] + b.start + n for b in group for n in range(len(b.values))]

    def draw(self, group: list[Batch], seed: int, numbers: np.ndarray) -> list[np.ndarray]:
        """Return `(fields, members, *local_shape)` for each batch, by the samples' `numbers`."""
        like = group[0]
        shape = *numbers.shape, *like.values.shape[1:]
        if like.covariance is None:
            return split_by_batch(np.zeros(shape, self.dtype), group)
        drawn = like.covariance._draw_numbered(seed, numbers.ravel().tolist())
        return split_by_batch(drawn.reshape(shape).astype(self.dtype, copy=False), group)

    @contextmanager
    def writing(
        self, describe: Callable[[Field], dict[str, Any]], members: int | None = None
    ) -> Iterator[Callable[[Batch, int, np.ndarray], None]]:
        """Open the output, and yield `write(batch, member, result)`, which restores the gaps."""
        variables = {field.variable.name: (field, describe(field)) for field in self.fields}
        record = {"hpccov_model": self._recipe.text} if self._recipe.text else {}
        opened = write_fields(
            self._output,
            variables,
            members=members,
            dtype=self.dtype,
            attrs=record,
            inputs=self._recipe.files(),
            compress=self._compress,
        )
        with ExitStack() as stack:
            with self.clock("write"):
                output = stack.enter_context(opened)

            def write(batch: Batch, member: int, result: np.ndarray) -> None:
                with self.clock("write"):
                    if batch.missing is not None:
                        np.copyto(result, np.nan, where=batch.missing)
                    local = batch.field.grid.local_shape
                    fields = result.reshape(prod(result.shape[: -len(local)]), *local)
                    first = member * batch.field.count + batch.field.position(batch.start)
                    output.write(batch.field.variable.name, first, fields)

            yield write
            with self.clock("write"):
                stack.close()

    def groups(self) -> Iterator[list[Batch]]:
        """Yield the batches, joining those of one covariance up to the size of a whole batch."""
        group: list[Batch] = []

        def hand_over() -> Iterator[list[Batch]]:
            if group:
                yield group
            # The caller's loops would keep these alive beside the next ones.
            while group:
                done = group.pop()
                del done.values, done.covariance

        for batch in self._batches():
            if batch is None:
                yield from hand_over()
                continue
            room = self.batch_size(batch.field) - len(batch.values)
            if group and (batch.covariance is not group[0].covariance or _count(group) > room):
                yield from hand_over()
            group.append(batch)
            # A group that is over half full does not wait, so large fields are held one at a time.
            if 2 * _count(group) > self.batch_size(batch.field):
                yield from hand_over()
        yield from hand_over()

    def _batches(self) -> Iterator[Batch | None]:
        """Yield every field once, and None before each set-up of a distinct covariance.

        Fields that need another covariance than the first wait their turn and are read again,
        so that only one is ever in memory.
        """
        waiting: dict[Hashable, list[tuple[Field, int, int]]] = {}
        progress, done = Progress(), 0
        total = sum(field.count for field in self.fields)

        def take(field: Field, start: int, stop: int, again: bool) -> Iterator[Batch | None]:
            nonlocal done
            values, missing, keys = self._read(field, start, stop, again)
            first = 0
            for key, run in groupby(keys):
                cut = slice(first, first := first + len(list(run)))
                gaps = None if missing is None else missing[cut]
                if key is None or again or self._covariance is None or key == self._key:
                    if key not in (None, self._key):
                        yield None
                    self._prepare(key, field, start + cut.start, gaps)
                    covariance = None if key is None else self._covariance
                    if covariance is not None and covariance.mask is not None:
                        outside = np.broadcast_to(~covariance.mask, values[cut].shape)
                        gaps = outside if gaps is None else gaps | outside
                    yield Batch(field, start + cut.start, values[cut], gaps, covariance)
                    del covariance
                    done += cut.stop - cut.start
                    progress("fields", done, total)
                else:
                    waiting.setdefault(key, []).append((field, start + cut.start, start + cut.stop))

        for field in self.fields:
            size = self.batch_size(field)
            for numbers in field.layout.runs(field.at):
                for start in numbers[::size]:
                    yield from take(field, start, min(start + size, numbers.stop), again=False)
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
                missing = find_missing_points(field, start, values)
            if missing is not None:
                np.copyto(values, 0, where=missing)
            marks = mark_patterns(self.comm, missing, stop - start)
        empty = marks[0] == prod(field.grid.shape)
        if not again:
            self._counts["missing_points"] += int((marks[0] - field.count_fillers()).sum())
            self._counts["missing_fields"] += int(empty.sum())
        masks = marks.T.tolist() if self._recipe.masks_missing_points else [[]] * len(empty)
        with self.clock("setup"):
            keys: list[Hashable] = [
                None if empty[n] else (self._recipe.key(field, start + n), *masks[n])
                for n in range(stop - start)
            ]
        return values, missing, keys

    def summary(self, **more: Any) -> dict[str, Any]:
        """Return the summary that these commands share, with `more`."""
        first = self.fields[0]
        if empty := self._counts["missing_fields"]:
            warn(f"{empty} of the fields hold no data, and stay missing")
        results = {
            "variables": [field.variable.name for field in self.fields],
            "batch": first.batch_sizes,
            "fields": sum(field.count for field in self.fields),
            **self._counts,
            "covariance": self._first_summary,
            "dtype": self.dtype.name,
        }
        return summarize_work(
            name_output(first.source, self._output), first, self.clock, **results, **more
        )


def _count(group: list[Batch]) -> int:
    return sum(len(batch.values) for batch in group)
