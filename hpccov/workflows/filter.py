"""The weighted mean of the fields of a file, in their own units."""

import json
import re
from collections.abc import Iterator
from typing import Any, Unpack

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from hpccov.errors import warn
from hpccov.grid.coefficients import allreduce_any
from hpccov.grid.grid import Grid
from hpccov.io.fields.axes import GridKeywords
from hpccov.io.fields.field import Field
from hpccov.io.fields.selection import Names, Selection
from hpccov.io.fields.wind_frame import find_wind_frame
from hpccov.io.formats.variable import STORAGE_ATTRIBUTES, Variable
from hpccov.models.mean import MeanKeywords, MeanRecipe
from hpccov.parallel.atomic_output import PathLike
from hpccov.units import kind_of
from hpccov.workflows.field_batch import Batch, split_by_batch
from hpccov.workflows.field_stream import Stream
from hpccov.workflows.stream_opening import open_stream

# These describe the input's numbers, or name variables that the writer links anew or leaves out.
_OUTDATED = re.compile(
    r"_.*|actual_range|(un)?packed_valid_range|flag_(values|masks|meanings)|coordinates|bounds"
    r"|grid_mapping|cell_measures|ancillary_variables|hpccov_.*|GRIB_missingValue"
)


class FilterFileKeywords(MeanKeywords, GridKeywords, total=False):
    """The keywords of `filter_file`."""

    var: Names
    select: Selection
    batch: int | None
    dtype: DTypeLike | None
    compress: bool


def filter_file(
    input: PathLike,
    output: PathLike,
    *,
    comm: MPI.Intracomm | None = None,
    **keywords: Unpack[FilterFileKeywords],
) -> dict[str, Any]:
    """Write the weighted mean round each point of some variables; return a summary. Collective.

    A point counts by the shape at its distance, times its cell's area. Missing points do not count.

    Parameters
    ----------
    input, output
        A netCDF, HDF5, GRIB or Zarr file, and the netCDF-4 file to write.
    comm
        The ranks that take part; by default all.
    length, vertical_length, time_length
        L in the weights exp(-r²/2L²), with its unit, such as "100km", "3cells", "50hPa" or "6h". A
        plain number is in metres or seconds. gcm-filters' `filter_scale` is √12 L.
    model
        A TOML model or a saved one, whose correlation gives the weights in place of the lengths.
    order
        That of the beta filter, 1 to 6. Higher is closer to a Gaussian than 2, and slower.
    mask
        A variable that is 0 on land, or elsewhere outside the domain.
    barriers
        Whether the mean stops at land: where `mask` is 0, or with no mask, at any missing point.
    fill
        Whether gaps within about three lengths of data get the mean too.
    conserve
        Whether to keep each field's area integral.
    area
        A variable of the cells' areas. By default it is the one that the file names, if any.
    var, select, dtype, compress, batch, axes, coords, spacing, periodic, levels, grid_file
        As for `apply_file`.
    """
    with open_stream(input, output, comm, MeanRecipe, FilterFileKeywords, **keywords) as stream:
        recipe, filled = stream._recipe, 0
        assert isinstance(recipe, MeanRecipe)
        settings = {key: getattr(recipe, key) for key in ("barriers", "conserve", "fill")}

        def describe(field: Field) -> dict[str, Any]:
            return keep_attributes(field.variable.attrs) | {"hpccov_filter": json.dumps(settings)}

        with stream.writing(describe) as write:
            for batch in average_batches(stream):
                if recipe.fill and batch.missing is not None:
                    filled += int(np.sum(batch.missing & ~np.isnan(batch.values)))
                batch.missing = None
                write(batch, 0, batch.values)
        counted = {"filled_points": stream.comm.allreduce(filled)} if recipe.fill else {}
        summary = stream.summary(**settings, **counted, area=recipe.area_origin)
    names = {"covariance": "weights", "covariances": "set_ups"}
    return {names.get(key, key): value for key, value in summary.items()}


def average_batches(stream: Stream) -> Iterator[Batch]:
    """Yield the batches of a `MeanRecipe`'s stream with their means, NaN where there is none."""
    for field in stream.fields:
        _warn_of_meaningless_mean(field)
    for group in stream.groups():
        mean: Any = group[0].covariance
        with stream.clock("apply"):
            values = _join([batch.values for batch in group])
            gaps = [
                np.zeros(b.values.shape, bool) if b.missing is None else b.missing for b in group
            ]
            values = mean.apply(values, _join(gaps)) if mean else np.full_like(values, np.nan)
        del mean
        for batch, own in zip(group, split_by_batch(values, group), strict=True):
            batch.values = own
            yield batch


def keep_attributes(attrs: dict[str, Any]) -> dict[str, Any]:
    """Return those of a variable's attributes that are true of its mean."""
    return {
        key: value
        for key, value in attrs.items()
        if not (STORAGE_ATTRIBUTES.fullmatch(str(key)) or _OUTDATED.fullmatch(str(key)))
    }


def suggest_filter(batch: Batch) -> str | None:
    """Return advice if B is to be applied to a quantity itself, and not to errors. Collective."""
    first, units = batch.values[0], batch.field.variable.text("units")
    count = first.size if batch.missing is None else np.count_nonzero(~batch.missing[0])
    sums = np.array([count, first.sum(dtype=float), np.square(first, dtype=float).sum()])
    count, total, squares = batch.field.comm.allreduce(sums)
    # Its mean is larger than its spread, and it is not the constant with which one tests B.
    if units and 0.5 * count * squares < total**2 < (1 - 1e-9) * count * squares:
        return (
            f"B x is a sum over many points, far larger than {batch.field.variable.name} itself: "
            f"for a smoother field in {units}, use `hpccov filter` or `hc.filter_file`"
        )
    return None


def _join(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _warn_of_meaningless_mean(field: Field) -> None:
    variable = field.variable
    words = " ".join([variable.text("standard_name"), variable.text("long_name")]).lower()
    if "direction" in words and variable.text("units").lower().startswith("deg"):
        warn(f"{variable.name} is a direction, and the mean of 1° and 359° is 180°: use components")
    elif "flag_meanings" in variable.attrs:
        warn(f"{variable.name} holds the numbers of categories, whose mean is no category")
    elif _is_component(variable) and _reaches_pole(field.grid):
        warn(f"{variable.name} is a component of a vector, whose mean is wrong near a pole")


def _is_component(variable: Variable) -> bool:
    named = find_wind_frame(variable) or re.fullmatch(r"[uv]\d*", variable.name.lower())
    return kind_of(variable.text("units")) == "speed" and bool(named)


def _reaches_pole(grid: Grid) -> bool:
    if not (grid.positions and grid.positions.radius):
        return False
    return allreduce_any(grid, [(abs(grid.positions.north) > 85).any()])[0]
