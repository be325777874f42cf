"""`hpccov sample`: random fields with the covariance, on a variable's grid."""

import argparse
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from hpccov.errors import whole_number
from hpccov.workflows import apply as stream

# Each field of the input has its own stretch of the seed's sequence, so that asking for more
# members leaves the earlier ones as they were.
MOST_MEMBERS = 2**16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    stream.add_arguments(parser)
    parser.add_argument("--members", type=int, default=1, help="how many to draw (default: 1)")
    parser.add_argument("--seed", type=int, default=1, help="the seed (default: 1)")


def run(args: argparse.Namespace) -> dict[str, Any]:
    members = whole_number("--members", args.members, 1, MOST_MEMBERS)
    seed = whole_number("--seed", args.seed, 0, 2**63 - 1)
    with ExitStack() as stack:
        fields = stream.Stream(args, stack)
        counts = np.cumsum([0, *(field.layout.count for field in fields.fields)])
        before = dict(zip(fields.fields, counts.tolist(), strict=False))
        with fields.writing(
            lambda f: stream.attributes(f, "random perturbation of", True), members
        ) as write:
            for batch in fields.batches():
                size, count = fields.batch_size(batch.field), len(batch.values)
                step = max(1, size // count)
                for first in range(0, members, step):
                    with fields.clock("apply"):
                        drawn = _draw(
                            batch, before[batch.field], seed, first, min(step, members - first)
                        )
                    total = batch.field.layout.count
                    if count == total:
                        # Whole members lie one after another in the file.
                        gaps = (
                            None
                            if batch.missing is None
                            else np.concatenate([batch.missing] * len(drawn))
                        )
                        write(replace(batch, missing=gaps), first * total, np.concatenate(drawn))
                        continue
                    for member, values in enumerate(drawn, first):
                        write(batch, member * total + batch.start, values)
        return fields.summary() | {"members": members, "seed": seed}


def _draw(batch: stream.Batch, before: int, seed: int, first: int, members: int) -> np.ndarray:
    drawn = np.zeros((members, *batch.values.shape), batch.values.dtype)
    if batch.covariance is not None:
        for number in range(len(batch.values)):
            stretch = (before + batch.start + number) * MOST_MEMBERS
            drawn[:, number] = batch.covariance.sample(members, seed=seed, first=stretch + first)
    return drawn
