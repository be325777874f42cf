"""`hpccov dirac`: the covariance with chosen points, which is B applied to unit impulses."""

import argparse
import json
from contextlib import ExitStack
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.errors import InputError, warn
from hpccov.io.fields.field import Field
from hpccov.io.fields.locate import locate
from hpccov.workflows import apply as stream


def add_arguments(parser: argparse.ArgumentParser) -> None:
    stream.add_arguments(parser)
    parser.add_argument(
        "--at",
        action="append",
        metavar="POINT",
        help="indices (30,40) or a place (45N,100W,500hPa); may be repeated (default: the middle)",
    )


def run(args: argparse.Namespace) -> dict[str, Any]:
    with ExitStack() as stack:
        fields = stream.Stream(args, stack)
        points = {f: [locate(f, text) for text in args.at or [""]] for f in fields.fields}
        hits = {field: np.zeros(len(found), np.int64) for field, found in points.items()}

        def describe(field: Field) -> dict[str, Any]:
            described = stream.attributes(field, "covariance with chosen points of", False)
            return described | {"hpccov_points": json.dumps(points[field])}

        with fields.writing(describe) as write:
            for batch in fields.batches():
                result = np.zeros_like(batch.values)
                if batch.covariance is not None:
                    hits[batch.field] += [_place(result, batch, at) for at in points[batch.field]]
                    with fields.clock("apply"):
                        batch.covariance.apply(result, out=result, check=False)
                write(batch, batch.start, result)
            for field, counts in hits.items():
                fields.comm.Allreduce(MPI.IN_PLACE, counts)
                _report_misses(
                    field,
                    [at for at, n in zip(points[field], counts, strict=True) if not n],
                    bool(counts.any()),
                )
        return fields.summary() | {"at": points[fields.fields[0]]}


def _place(impulses: np.ndarray, batch: stream.Batch, at: dict[str, int]) -> int:
    """Add an impulse to each field that `at` is in, and return how many of ours have data there."""
    field, local = batch.field, []
    for dim, cut in zip(field.dims, field.grid.local_slices, strict=True):
        if not cut.start <= (index := at.get(str(dim), 0)) < cut.stop:
            return 0
        local.append(index - cut.start)
    mask = batch.covariance.mask if batch.covariance is not None else None
    if mask is not None and not np.broadcast_to(mask, field.grid.local_shape)[tuple(local)]:
        return 0
    placed = 0
    for number in range(len(impulses)):
        where = field.layout.batch_index(batch.start + number)
        chosen = all(at.get(dim, index) == index for dim, index in where.items())
        if chosen and (batch.missing is None or not batch.missing[(number, *local)]):
            impulses[(number, *local)] += 1
            placed += 1
    return placed


def _report_misses(field: Field, misses: list[dict[str, int]], any_hit: bool) -> None:
    for at in misses:
        problem = (
            f"{field.variable.name} has no data at {', '.join(f'{d}={i}' for d, i in at.items())}"
        )
        if not any_hit:
            raise InputError(f"{problem}; choose another point with --at")
        warn(problem)
