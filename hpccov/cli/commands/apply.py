"""`hpccov apply`: B x for every field x of a variable."""

import argparse
from contextlib import ExitStack
from typing import Any

from hpccov.io.fields.field import Field
from hpccov.workflows import apply as stream

add_arguments = stream.add_arguments


def run(args: argparse.Namespace) -> dict[str, Any]:
    with ExitStack() as stack:
        fields = stream.Stream(args, stack)
        with fields.writing(_describe) as write:
            for batch in fields.batches():
                if batch.covariance is not None:
                    with fields.clock("apply"):
                        batch.covariance.apply(batch.values, out=batch.values, check=False)
                write(batch, batch.start, batch.values)
        return fields.summary()


def _describe(field: Field) -> dict[str, Any]:
    return stream.attributes(field, "covariance applied to", keep_units=True)
