"""The weighted mean of a DataArray or a Dataset, on one process."""

from collections.abc import Hashable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from hpccov.adapters.xarray import _decode, _describe_like, _join_faces, _require_array, _source
from hpccov.errors import InputError, warn
from hpccov.grid.labels import is_labelled
from hpccov.io.fields.axes import Hints
from hpccov.io.fields.axis_order import AxisOrder
from hpccov.io.fields.field import Field
from hpccov.io.fields.meshes.faces import name_face_axes
from hpccov.io.fields.selection import Names, choose_variables, list_fields
from hpccov.io.formats.variable import Variable
from hpccov.models.mean import MESH_AREAS, MeanKeywords, MeanRecipe
from hpccov.parallel.progress import Stopwatch
from hpccov.turns import take_turn
from hpccov.workflows.field_stream import Stream
from hpccov.workflows.filter import average_batches

_HINTS = ("coords", "spacing", "periodic", "levels")


def filter_xarray(
    array: Any,
    length: str | float | None = None,
    *,
    var: Names = None,
    dims: Mapping[str, str] | None = None,
    dtype: DTypeLike | None = None,
    **keywords: Any,
) -> Any:
    """Return the weighted mean round each point, as `filter_file` writes it. Not collective.

    The result has the same dimensions, order, coordinates and attributes. A dask array stays lazy,
    unless the weights depend on a model's fields or on `levels`.

    Parameters
    ----------
    array
        A DataArray or a Dataset.
    length
        L in the weights exp(-r²/2L²): text such as "100km" or "3cells", or a number of metres.
        gcm-filters' `filter_scale` is √12 L.
    var
        The variables of a Dataset to filter; by default all its fields. The others are kept.
    dims
        The dimension in a role where that is not plain, as {"z": "lev"}.
    dtype
        float32 or float64 (the default), for the work and the result.
    mask, area
        As for `filter_file`: a DataArray, or the name of a coordinate or of a Dataset's variable.
    vertical_length, time_length, model, order, barriers, fill, conserve
        As for `filter_file`.
    coords, spacing, periodic, levels
        What the coordinates leave in doubt, as for `open_field`.
    """
    if unknown := keywords.keys() - {*MeanKeywords.__annotations__, *_HINTS}:
        raise TypeError(f"got an unexpected keyword argument {min(unknown)!r}")
    hints = Hints.from_keywords(axes=dims, **{key: keywords.pop(key, None) for key in _HINTS})
    beside = dict(getattr(array, "data_vars", {}))
    for key in ("mask", "area"):
        if is_labelled(given := keywords.get(key)):
            keywords[key] = f"the_{key}"
            beside[keywords[key]] = _align(key, given, array)
        elif not isinstance(given, str | None):
            raise InputError(f"`{key}` must be a DataArray or a name, not {type(given).__name__}")
    job = _Job(hints, dtype, keywords | {"length": length})
    if not hasattr(array, "data_vars"):
        _require_array(array)
        if var is not None:
            raise InputError("`var` chooses among the variables of a Dataset")
        return job.filter(array, beside)
    names = _choose_fields(array, var, (keywords.get("mask"), keywords.get("area")))
    return array.assign({name: job.filter(array[name], beside) for name in names})


def _align(name: str, given: Any, array: Any) -> Any:
    """Return a mask or areas at the coordinates of `array`, as numbers."""
    if foreign := [dim for dim in given.dims if dim not in array.dims]:
        raise InputError(f"`{name}` has the dimension {foreign[0]}, which the array lacks")
    try:
        given = given.sel({d: array.indexes[d] for d in given.indexes if d in array.indexes})
    except KeyError:
        raise InputError(f"`{name}` has other coordinates than the array") from None
    if any(array.sizes[dim] != size for dim, size in given.sizes.items()):
        raise InputError(f"`{name}` has the sizes {dict(given.sizes)}, unlike the array")
    # A comparison may keep the attributes of the field, whose valid range is not the mask's.
    return given.astype(np.uint8, keep_attrs=False) if given.dtype == bool else given


def _choose_fields(dataset: Any, var: Names, helpers: tuple[str | None, ...]) -> list[str]:
    if not dataset.data_vars:
        raise InputError("the Dataset holds no variable")
    items = {name: dataset[name] for name in dataset.variables}
    source = _source(next(iter(dataset.data_vars.values())), items)[0]
    if var:
        return choose_variables(source, var)
    measures = " ".join(v.text("cell_measures") for v in source.variables.values()).split()
    spared = {*helpers, *measures, *MESH_AREAS, *dataset.coords}
    fields = [v.name for v in list_fields(source) if v.dtype.kind == "f" and v.name not in spared]
    if not fields:
        raise InputError("the Dataset holds no field of real numbers: name one with `var`")
    return fields


class _Job:
    """One call's settings, and its latest mean, which the chunks of a dask array share."""

    def __init__(self, hints: Hints, dtype: DTypeLike | None, keywords: dict[str, Any]) -> None:
        self._hints, self._dtype, self._keywords = hints, dtype, keywords
        self._kept: dict[Hashable, Any] = {}

    def _open(self, array: Any, beside: Mapping[Any, Any], stack: ExitStack) -> tuple[Any, Field]:
        stack.enter_context(take_turn(MPI.COMM_SELF))
        recipe = _SharingRecipe(MPI.COMM_SELF, stack, self._hints, self._dtype, **self._keywords)
        source, name = _source(array, beside)
        return recipe, recipe.field(_join_faces(source, self._hints.axes), name)

    def filter(self, array: Any, beside: Mapping[Any, Any]) -> Any:
        """Return a DataArray's mean. Variables `beside` it may be named by the settings."""
        with ExitStack() as stack:
            recipe, field = self._open(array, beside, stack)
            if not array.chunks or recipe.reads_fields:
                return _describe_like(_average(array, recipe, field), array)
            needed = {
                recipe.mask_name,
                recipe.name_area(field),
                field.variable.text("grid_mapping"),
            }
            needed |= {variable.name for variable in field.plane.used}
            core = dict.fromkeys(set(array.dims) - set(field.batch_dims), -1)
        # As coordinates, they are cut into the same chunks.
        more = {k: v.variable for k, v in beside.items() if k in needed and k != array.name}
        whole = array.chunk(core)
        whole = whole.assign_coords(more).chunk(whole.chunksizes)
        mean = whole.map_blocks(self._filter_chunk, template=whole.astype(recipe.dtype))
        return _describe_like(array.copy(deep=False, data=mean.data), array)

    def _filter_chunk(self, array: Any) -> Any:
        with ExitStack() as stack:
            recipe, field = self._open(array, {}, stack)
            recipe.kept = self._kept
            return _average(array, recipe, field)


class _SharingRecipe(MeanRecipe):
    kept: dict[Hashable, Any] | None = None

    def covariance(self, field: Field, number: int, present: np.ndarray | None) -> Any:
        mask = self.mask_name and field.source.variable(self.mask_name)
        # Indices count from the start of each chunk, so they cannot tell one mask from another.
        if self.kept is None or (mask and set(mask.dims) - set(field.dims[-2:])):
            return super().covariance(field, number, present)
        key = field.variable.name, self.key(field, number), present is None or present.tobytes()
        if key not in self.kept:
            self.kept.clear()
            self.kept[key] = super().covariance(field, number, present)
        return self.kept[key]


class _ArrayWriter:
    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def write(self, name: str, box: tuple[slice, ...], part: np.ndarray) -> None:
        self.values[box] = part


def _warn_of_stale_range(array: Any, variable: Variable) -> None:
    """Arithmetic keeps attributes, so an anomaly may lie outside the range of its field."""
    stated = [key for key in variable.attrs if str(key).startswith("valid_")]
    if stated and not {"_FillValue", "missing_value"} & variable.attrs.keys():
        values = array.values
        if hidden := np.count_nonzero(np.isnan(_decode(array, values)) & ~np.isnan(values)):
            warn(f"{hidden} values of {variable.name} count as missing by its {stated[0]}")


def _average(array: Any, recipe: MeanRecipe, field: Field) -> Any:
    variable = field.stored_axes.variable
    layout = AxisOrder(variable, field.dims, field.grid, field.stored_places())
    writer: Any = _ArrayWriter(np.empty(variable.shape, recipe.dtype))
    stream = Stream([field], recipe, "", None, Stopwatch("read", "setup", "apply"))
    for batch in average_batches(stream):
        layout.write(writer, batch.start, batch.values)
    _warn_of_stale_range(array, variable)
    source = field.stored_axes.source
    dims = [own for dim in variable.dims for own in name_face_axes(source, dim) or [dim]]
    values = writer.values.reshape([array.sizes[dim] for dim in dims])
    return array.copy(deep=False, data=values.transpose([dims.index(d) for d in array.dims]))
