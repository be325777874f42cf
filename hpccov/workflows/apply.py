"""A covariance applied to the fields of a file, to impulses on their grid, or to noise."""

import json
from collections.abc import Sequence
from numbers import Real
from typing import Any, Unpack

import numpy as np
from mpi4py import MPI

from hpccov.errors import InputError, warn, whole_number
from hpccov.grid.point_values import make_impulses
from hpccov.io.fields.field import Field
from hpccov.io.fields.locate import Point, locate
from hpccov.io.fields.meshes.faces import split_index
from hpccov.parallel.atomic_output import PathLike
from hpccov.workflows.field_batch import Batch
from hpccov.workflows.field_summary import describe_result
from hpccov.workflows.filter import suggest_filter
from hpccov.workflows.joint_stream import open_any_stream
from hpccov.workflows.stream_opening import FieldKeywords

# Each field of the input has its own stretch of the seed's sequence, so that asking for more
# members leaves the earlier ones as they were.
MOST_MEMBERS = 2**16


def apply_file(
    input: PathLike,
    output: PathLike,
    *,
    comm: MPI.Intracomm | None = None,
    **keywords: Unpack[FieldKeywords],
) -> dict[str, Any]:
    """Write B x for every field x of some variables, and return a summary. Collective.

    Parameters
    ----------
    input, output
        A netCDF, HDF5, GRIB or Zarr file, and the netCDF-4 file to write.
    comm
        The ranks that take part; by default all.
    var
        A variable or several; needless if the file has one field.
    select
        The fields to take, by index or by value: "time=0,level=500hPa", or a mapping. The output
        has scalar coordinates in place of these axes.
    length, vertical_length, time_length
        A Gaussian's L with its unit, such as "300km", "100hPa" and "6h". A plain number is in
        metres for `length`, and in seconds for `time_length`.
    model
        A TOML model or a saved one, in place of the lengths. One of several variables acts on
        them together, and needs no `var`.
    std
        The standard deviation: a number in the field's units, or a variable's name.
    mask
        A variable that is 0 outside the domain, or False to see missing points as gaps.
    method, order, tolerance
        The filter, its order, and the largest relative error in the variance.
    ensemble, member_axis
        Files of members whose localized covariance is added, and their dimension.
    localization, vertical_localization
        Its Gaussian's L, written as the lengths are. The first may be a model's file.
    ensemble_weight
        Its share of the variance: by default 0.5, or 1 with no `length` or `model`.
    dtype
        float32 or float64, for the work and the output.
    compress
        Whether to deflate the output, which loses nothing.
    batch
        How many fields go together; by default 64 MiB on each rank.
    axes, coords, spacing, periodic, levels, grid_file
        What the file leaves in doubt, as for `open_field`.
    """
    advice = None
    with open_any_stream(input, output, comm, **keywords) as stream:
        stream.require_all_named()
        with stream.writing(lambda f: describe_result(f, "covariance applied to")) as write:
            for number, group in enumerate(stream.groups()):
                if number == 0 and _gives_lengths_alone(keywords):
                    advice = suggest_filter(group[0])
                stream.apply(group)
                for batch in group:
                    write(batch, 0, batch.values)
        if advice:
            warn(advice)
        return stream.summary()


def _gives_lengths_alone(keywords: FieldKeywords) -> bool:
    return all(keywords.get(key) is None for key in ("model", "std", "ensemble"))


def dirac_file(
    input: PathLike,
    output: PathLike,
    *,
    at: Point | Sequence[Point] | None = None,
    comm: MPI.Intracomm | None = None,
    **keywords: Unpack[FieldKeywords],
) -> dict[str, Any]:
    """Write the covariance with chosen points, and return a summary. Collective.

    Parameters
    ----------
    at
        A point or a list of them; by default the middle. A point is text such as "30,40" or
        "45N,100W,500hPa", whole numbers that are indices, floats that are latitude and longitude
        in degrees, or a mapping of dimensions to indices.
    input, output, comm, **keywords
        As for `apply_file`. With a model of several variables, the output has the response in all
        of them, and `var` names the one that gets the impulses: by default the first.
    """
    several = isinstance(at, list | tuple | np.ndarray) and not all(isinstance(p, Real) for p in at)
    asked: Any = at if several else [at]
    with open_any_stream(input, output, comm, **keywords) as stream:
        sources = stream.choose_sources()
        points = {field: [locate(field, point) for point in asked] for field in sources}
        stored = {
            field: [split_index(field.source, field.stored_index(point)) for point in own]
            for field, own in points.items()
        }
        hits = {field: np.zeros(len(asked), np.int64) for field in sources}

        def describe(field: Field) -> dict[str, Any]:
            if len(sources) == len(stream.fields):
                described = describe_result(field, "covariance with chosen points of", False)
                return described | {"hpccov_points": json.dumps(stored[field])}
            name, noted = sources[0].variable.name, json.dumps(stored[sources[0]])
            described = describe_result(field, f"covariance of {name} at chosen points with", False)
            return described | {"hpccov_points": noted, "hpccov_impulse_in": name}

        with stream.writing(describe) as write:
            for group in stream.groups():
                for batch in group:
                    batch.values[...] = 0
                    if batch.field in sources:
                        hits[batch.field] += [_add_impulse(batch, p) for p in points[batch.field]]
                stream.apply(group)
                for batch in group:
                    write(batch, 0, batch.values)
            for field, counts in hits.items():
                _report_misses(field, stored[field], field.comm.allreduce(counts))
        return stream.summary(at=stored[sources[0]])


def _add_impulse(batch: Batch, at: dict[str, int]) -> int:
    """Add an impulse to each field that `at` is in, and return how many of ours have data there."""
    field, impulses, placed = batch.field, batch.values, 0
    point = make_impulses(field.grid, [at.get(str(dim), 0) for dim in field.dims], bool)[0]
    for number in range(len(impulses)):
        where = field.layout.batch_index(batch.start + number)
        if all(at.get(dim, index) == index for dim, index in where.items()):
            inside = point if batch.missing is None else point & ~batch.missing[number]
            impulses[number] += inside
            placed += int(inside.any())
    return placed


def _report_misses(field: Field, points: list[dict[str, int]], hits: np.ndarray) -> None:
    for number in np.flatnonzero(hits == 0):
        place = ", ".join(f"{dim}={index}" for dim, index in points[number].items())
        problem = f"{field.variable.name} has no data at {place}"
        if not hits.any():
            raise InputError(f"{problem}; choose another point with `at`")
        warn(problem)


def sample_file(
    input: PathLike,
    output: PathLike,
    *,
    members: int = 1,
    seed: int = 1,
    comm: MPI.Intracomm | None = None,
    **keywords: Unpack[FieldKeywords],
) -> dict[str, Any]:
    """Write random fields with a covariance, on a variable's grid; return a summary. Collective.

    Parameters
    ----------
    members
        How many to draw for each field of the input, at most 65,536.
    seed
        Chooses them. They do not depend on the ranks, or on how many are drawn.
    input, output, comm, **keywords
        As for `apply_file`.
    """
    members = whole_number("`members`", members, 1, MOST_MEMBERS)
    seed = whole_number("`seed`", seed, 0, 2**63 - 1)
    with open_any_stream(input, output, comm, **keywords) as stream:
        stream.require_all_named()
        with stream.writing(
            lambda f: describe_result(f, "random perturbation of"), members
        ) as write:
            for group in stream.groups():
                places = np.array(stream.number_fields(group))[:, None]
                step = max(1, stream.batch_size(group[0].field) // len(places))
                for first in range(0, members, step):
                    with stream.clock("apply"):
                        some = np.arange(first, min(first + step, members))
                        drawn = stream.draw(group, seed, places * MOST_MEMBERS + some)
                    for batch, own in zip(group, drawn, strict=True):
                        by_member = np.ascontiguousarray(own.swapaxes(0, 1))
                        # Whole members lie one after another in the file, and are written at once.
                        whole = len(own) == batch.field.count
                        for member, values in enumerate([by_member] if whole else by_member, first):
                            write(batch, member, values)
        return stream.summary(members=members, seed=seed)
