"""xarray in, xarray out, on one process. Axes and coordinates are read as those of a file are."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpccov.errors import InputError, one_of
from hpccov.grid.grid import Grid
from hpccov.io.fields.axes import GRID_ROLES, Axes, Hints
from hpccov.io.fields.field import Field
from hpccov.io.formats.in_memory import source_from_arrays
from hpccov.io.formats.source import Source
from hpccov.operator import Operator

_STORAGE = (
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"),
    *("valid_range", "valid_min", "valid_max"),
)


class _OtherGrid(InputError):
    """An array that does not lie on an operator's grid."""


def grid_from_xarray(array: Any, axes: str = "yx", dims: Mapping[str, str] | None = None) -> Grid:
    """Return the grid of a DataArray, on this process alone.

    Its horizontal spacing is in metres if the coordinates tell them, and all other spacing is 1.

    Parameters
    ----------
    array
        A DataArray.
    axes
        The grid's: "yx", "zyx", "tyx" or "tzyx".
    dims
        The dimension in a role where that is not plain, as {"z": "lev"}.
    """
    source, name = _source(array)
    return Field(
        source, name, Hints.from_keywords(axes=dims), one_of("axes", axes, GRID_ROLES)
    ).grid


def apply_xarray(
    operator: Operator, array: Any, axes: str | None = None, dims: Mapping[str, str] | None = None
) -> Any:
    """Apply an operator from a grid to itself to a DataArray, or to a Dataset's fields on it.

    The result has the same dimensions, order and coordinates. Dimensions that are not among the
    grid's `axes` are a batch. Missing points count as 0 and stay missing. Not collective.

    Parameters
    ----------
    operator
        Such as a covariance on the grid from `grid_from_xarray`.
    array
        A DataArray or a Dataset.
    axes, dims
        As for `grid_from_xarray`. A third axis is by default the vertical, or else time.
    """
    grid = getattr(operator, "domain", None)
    if not isinstance(grid, Grid) or grid != operator.codomain or grid.ndim < 2:
        raise InputError("operator must map fields of one grid, of 2 to 4 axes, to the same")
    if grid.comm.size > 1:
        raise InputError("xarray works on one process: make the grid with grid_from_xarray")
    if hasattr(array, "data_vars"):
        results, refusal = {}, InputError("the Dataset holds no variable")
        for key, item in array.data_vars.items():
            try:
                results[key] = apply_xarray(operator, item, axes, dims)
            except _OtherGrid as error:
                refusal = error
        if not results:
            raise refusal
        return array[list(results)].assign(results)
    source, name = _source(array)
    hints = Hints.from_keywords(axes=dims)
    roles = None if axes is None else one_of("axes", axes, GRID_ROLES)
    try:
        roles = roles or Axes(source, source.variables[name], hints).roles_for(grid.ndim)
        field = Field(source, name, hints, roles)
    except InputError as error:
        raise _OtherGrid(str(error)) from None
    if field.grid.shape != grid.shape:
        raise _OtherGrid(f"{name} has a grid of {field.grid.shape}; the operator's is {grid.shape}")

    values = field.read(0, field.layout.count)
    missing = np.isnan(values)
    result = operator @ np.where(missing, 0, values)
    if (mask := getattr(operator, "mask", None)) is not None:
        missing = missing | ~mask
    result[missing] = np.nan
    result = np.concatenate([result, result[..., : field.plane.repeats]], axis=-1)
    order = [*field.batch_dims, *filter(None, field.dims)]
    sizes, own = field.variable.sizes, field.variable.dims
    result = result.reshape([sizes[dim] for dim in order]).transpose([order.index(d) for d in own])
    labelled = array.copy(deep=False, data=result)
    # The input's packing and range would spoil the result when it is written.
    stale = (*_STORAGE, "actual_range", "dtype")
    labelled.attrs = {key: value for key, value in array.attrs.items() if key not in stale}
    labelled.encoding = {key: value for key, value in array.encoding.items() if key not in stale}
    return labelled


def _source(array: Any) -> tuple[Source, str]:
    """Return a DataArray and its coordinates as if they were a file, and its name there."""
    if not (hasattr(array, "coords") and hasattr(array, "dtype")):
        raise InputError(f"array must be an xarray DataArray, not {type(array).__name__}")
    name = "array" if array.name is None or array.name in array.coords else str(array.name)
    items = {str(key): item for key, item in array.coords.items()}
    links = {"coordinates": " ".join(items), "grid_mapping": array.encoding.get("grid_mapping", "")}
    items[name], arrays = array, {}
    for key, item in items.items():
        attrs = {**(links if key == name else {}), **item.attrs}
        # xarray has unpacked the values, so limits of the stored numbers no longer apply.
        if "scale_factor" in item.encoding or "add_offset" in item.encoding:
            attrs = {word: value for word, value in attrs.items() if word not in _STORAGE}
        arrays[key] = item.dims, item.variable, attrs
    return source_from_arrays("xarray", arrays, attrs=array.attrs), name
