"""xarray in, xarray out, on one process. Axes and coordinates are read as those of a file are."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpccov.errors import InputError, one_of
from hpccov.grid.grid import Grid
from hpccov.grid.labels import Label, is_labelled, move_points, place_points
from hpccov.io.fields.axes import GRID_ROLES, Axes, Hints
from hpccov.io.fields.field import Field
from hpccov.io.fields.meshes.faces import JoinedFaces, find_face_axis, name_face_axes
from hpccov.io.fields.meshes.mesh_fields import find_mesh_dims
from hpccov.io.fields.meshes.point_lists import find_points
from hpccov.io.formats.in_memory import source_from_arrays
from hpccov.io.formats.source import Source
from hpccov.io.formats.variable import STORAGE_ATTRIBUTES
from hpccov.mesh.matching import Reordering, have_same_order
from hpccov.mesh.mesh import Mesh, as_given
from hpccov.operator import Operator
from hpccov.turns import take_turn


class _OtherGrid(InputError):
    """An array that does not lie on an operator's grid."""


def grid_from_xarray(array: Any, axes: str = "yx", dims: Mapping[str, str] | None = None) -> Grid:
    """Return the Grid or the Mesh of a DataArray, on this process alone.

    Its horizontal spacing is in metres if the coordinates tell them, and all other spacing is 1.

    Parameters
    ----------
    array
        A DataArray, or a Dataset, whose variable with the most dimensions is taken.
    axes
        The grid's: "yx", "zyx", "tyx" or "tzyx".
    dims
        The dimension in a role where that is not plain, as {"z": "lev"}.
    """
    beside = dict(getattr(array, "data_vars", {}))
    if hasattr(array, "data_vars"):
        # Tables of neighbours have many dimensions too.
        fields = [v for v in beside.values() if v.dtype.kind == "f" and v.ndim > 1]
        array = max(fields or beside.values(), key=lambda v: v.ndim, default=None)
    source, name = _source(array, beside)
    # MPAS and UGRID keep their coordinates among the data.
    if beside and not find_mesh_dims(source).intersection(array.dims):
        source, name = _source(array)
    return as_given(
        _field_of(_join_faces(source, dims), name, one_of("axes", axes, GRID_ROLES), dims).grid
    )


def _join_faces(source: Source, dims: Mapping[str, str] | None) -> Source:
    faces = None if dims and {"y", "x"} <= set(dims) else find_face_axis(source)
    return JoinedFaces(source.path, [source], faces[0]) if faces else source


def _field_of(source: Source, name: str, roles: str | int, dims: Mapping[str, str] | None) -> Field:
    """Return a variable as a field on the axes `roles`, or on so many."""
    hints = Hints.from_keywords(axes=dims)
    if isinstance(roles, int):
        roles = Axes(source, source.variables[name], hints).roles_for(roles)
    return Field(source, name, hints, roles)


def apply_xarray(
    operator: Operator, array: Any, axes: str | None = None, dims: Mapping[str, str] | None = None
) -> Any:
    """Apply an operator from a grid to itself to a DataArray, or to a Dataset's fields on it.

    The result has the same dimensions, order and coordinates. Dimensions that are not among the
    grid's `axes` are a batch. Missing points count as 0 and stay missing. Points are matched with
    the grid's by their coordinates, in any order. A dask array stays lazy. Not collective.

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
    if (
        not isinstance(grid, Grid)
        or grid != operator.codomain
        or grid.ndim < 2 - isinstance(grid, Mesh)
    ):
        raise InputError(
            "operator must map fields of one grid, of 2 to 4 axes, or mesh to the same"
        )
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
    _require_array(array)
    roles = grid.ndim + isinstance(grid, Mesh) if axes is None else one_of("axes", axes, GRID_ROLES)
    try:
        match = _match_mesh if isinstance(grid, Mesh) else _match_grid
        names, places = match(grid, array, roles, dims)
    except InputError as error:
        raise _OtherGrid(str(error)) from None

    def apply_to_block(block: np.ndarray) -> np.ndarray:
        # dask calls from several threads, and decoding also calls MPI.
        with take_turn(grid.comm):
            return _apply_to_values(operator, _decode(array, block), names, places)

    import xarray

    core = [name for name in names if name]
    labelled = xarray.apply_ufunc(
        apply_to_block,
        array.chunk(dict.fromkeys(core, -1)) if array.chunks else array,
        input_core_dims=[core],
        output_core_dims=[core],
        dask="parallelized",
        output_dtypes=[getattr(operator, "dtype", np.float64)],
        keep_attrs=True,
    ).transpose(*array.dims)
    return _describe_like(labelled, array)


def _describe_like(labelled: Any, array: Any) -> Any:
    """Give a result the attributes of `array`, but for a packing and range that would spoil it."""
    labelled.attrs, labelled.encoding = (
        {
            key: value
            for key, value in described.items()
            if not (STORAGE_ATTRIBUTES.fullmatch(key) or key in ("actual_range", "dtype"))
        }
        for described in (array.attrs, array.encoding)
    )
    return labelled


def _match_grid(
    grid: Grid, array: Any, roles: str | int, dims: Mapping[str, str] | None
) -> tuple[list[str | None], list[np.ndarray]]:
    """Return the array's dimension for each axis, and the grid's index of each of its points."""
    own, name = _field_of(*_source(array), roles, dims).grid, str(array.name or "array")
    if own.stands_for_mesh:
        raise InputError(f"{name} is on a mesh, and the operator on a grid")
    assert own.labels is not None
    if grid.labels is None and own.shape != grid.shape:
        raise InputError(f"{name} has a grid of {own.shape}; the operator's is {grid.shape}")
    labels, names = grid.labels or own.labels, [label.name for label in own.labels]
    if [label.role for label in labels] != [label.role for label in own.labels]:
        raise InputError(f"the operator's axes are {''.join(label.role for label in labels)}")
    places = [
        np.zeros(1, int)
        if dim is None and size == 1
        else place_points(name, label, size, array, str(dim))
        for label, size, dim in zip(labels, grid.shape, names, strict=True)
    ]
    return names, places


def _match_mesh(
    mesh: Any, array: Any, roles: str | int, dims: Mapping[str, str] | None
) -> tuple[list[str | None], list[np.ndarray]]:
    """`_match_grid`, where the last dimensions together are the points, as on a cubed sphere."""
    stored, name = _source(array)
    source, count = _join_faces(stored, dims), mesh.shape[-1]
    variable = source.variables[name]
    named = (dims or {}).get("x")
    along = [dim for dim, size in variable.sizes.items() if size == count and named in (None, dim)]
    if not along:
        raise InputError(f"{variable} has no axis of the mesh's {count} points")
    hints = Hints.from_keywords(axes={**(dims or {}), "x": along[-1]})
    axes, order = Axes(source, variable, hints, plane=False), np.arange(count)
    # Without coordinates of its own, an array is in the mesh's order.
    if find_points(source, variable, along[-1:], None):
        own, row = _field_of(source, name, "yx", hints.axes).grid, mesh.as_row()
        if not have_same_order(own, row):
            order = Reordering(row, own, f"{name} has a point that the mesh lacks").move(order, 0)
    roles = axes.roles_for(roles) if isinstance(roles, int) else roles
    if len(roles) != mesh.ndim + 1:
        raise InputError(f"`axes` {roles!r} does not suit {mesh}")
    upper = [str(axes.dim(role)) for role in roles[:-2]]
    labels = mesh.labels or [Label(role) for role in roles]
    places = [
        place_points(name, label, size, array, dim)
        for label, size, dim in zip(labels, mesh.shape, upper, strict=False)
    ]
    return [*upper, *(name_face_axes(source, along[-1]) or along[-1:])], [*places, order]


def _decode(array: Any, block: np.ndarray) -> np.ndarray:
    """Return values with NaN wherever the array's attributes say that they are missing."""
    dims = [f"axis{n}" for n in range(block.ndim)]
    return source_from_arrays("xarray", {"block": (dims, block, _attrs_of(array))}).values("block")


def _apply_to_values(
    operator: Operator, values: np.ndarray, names: list[str | None], places: list[np.ndarray]
) -> np.ndarray:
    shape, axes = operator.domain.local_shape, range(-len(places), 0)
    field = np.expand_dims(values, [a - len(names) for a, name in enumerate(names) if not name])
    field = field.reshape(*field.shape[: -len(names)], *map(len, places))
    for axis, own in zip(axes, places, strict=True):
        field = move_points(field, own, shape[axis], axis)
        # A gap in the coordinate has points on the grid alone.
        np.moveaxis(field, axis, 0)[np.setdiff1d(range(shape[axis]), own)] = np.nan
    missing = np.isnan(field)
    result = operator @ np.where(missing, 0, field)
    result[missing if operator.mask is None else missing | ~operator.mask] = np.nan
    for axis, own in zip(axes, places, strict=True):
        result = result.take(own, axis)
    return result.reshape(values.shape)


def _attrs_of(item: Any) -> dict[str, Any]:
    # Once xarray has unpacked the values, limits of the stored numbers no longer apply.
    unpacked = "scale_factor" in item.encoding or "add_offset" in item.encoding
    return {
        key: value
        for key, value in item.attrs.items()
        if not (unpacked and STORAGE_ATTRIBUTES.fullmatch(key))
    }


def _require_array(array: Any) -> None:
    if not is_labelled(array):
        raise InputError(f"array must be an xarray DataArray, not {type(array).__name__}")


def _source(array: Any, beside: Mapping[Any, Any] | None = None) -> tuple[Source, str]:
    """Return a DataArray, its coordinates and any `beside` it as a file, and its name there."""
    _require_array(array)
    name = "array" if array.name is None or array.name in array.coords else str(array.name)
    items = {str(key): item for key, item in array.coords.items()}
    links = {"coordinates": " ".join(items), "grid_mapping": array.encoding.get("grid_mapping", "")}
    items |= {str(key): item for key, item in (beside or {}).items()}
    items[name], arrays = array, {}
    for key, item in items.items():
        attrs = {**(links if key == name else {}), **_attrs_of(item)}
        arrays[key] = item.dims, item.variable, attrs
    return source_from_arrays("xarray", arrays, attrs=array.attrs), name
