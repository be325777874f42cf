"""The names and coordinates of a grid's axes, by which labelled arrays are laid onto it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpccov.errors import InputError, real_array, warn
from hpccov.grid.axis_names import role_of_name

# In steps of the axis. It allows for single precision, and tells a staggered grid apart.
_SAME_PLACE = 0.02


class Label(NamedTuple):
    """One axis. All is optional but its role: "t", "z", "y" or "x"."""

    role: str
    name: str | None = None
    values: Sequence[float] | None = None
    """NaN stands for a point that no array has."""
    period: float | None = None
    repeats: int = 0
    """How many further points an array may have, which repeat the first ones."""
    corner: tuple[str, float] | None = None
    """A 2-D coordinate and its first value, for an axis with no `values`."""


def is_labelled(value: object) -> bool:
    """Whether `value` names its dimensions, as a DataArray does, or is a list with such."""
    if isinstance(value, list | tuple):
        return any(map(is_labelled, value))
    return hasattr(value, "dims") and hasattr(value, "coords") and hasattr(value, "dtype")


def find_dims(labels: Sequence[Label], dims: Sequence[str]) -> list[str | None]:
    """Return the dimension that is each axis: by its name, or else by what its name means."""
    others = [dim for dim in dims if dim not in [label.name for label in labels]]
    found = []
    for label in labels:
        alike = [dim for dim in others if role_of_name(str(dim)) == label.role]
        found.append(label.name if label.name in dims else alike[0] if len(alike) == 1 else None)
    return found


def place_points(name: str, label: Label, size: int, array: Any, dim: str) -> np.ndarray:
    """Return the grid's index of each of an array's points along `dim`, or refuse them."""
    count = array.sizes[dim]
    if label.corner and (key := label.corner[0]) in array.coords:
        first = array.coords[key].values.flat[0]
        if abs(first - label.corner[1]) > 1e-4 * max(abs(first), 1):
            raise InputError(
                f"{name}'s {key} starts at {first:g}, and the grid's at {label.corner[1]:g}"
            )
    own = array.coords[dim].values if dim in array.coords else None
    if label.values is None or own is None or own.dtype.kind not in "fiu" or label.role == "t":
        real = np.arange(size) if label.values is None else np.flatnonzero(~np.isnan(label.values))
        if count not in (len(real), len(real) + label.repeats):
            raise InputError(f"{name} has {count} points along {dim}, and the grid {len(real)}")
        return real[np.arange(count) % len(real)]
    wanted = np.array(label.values, np.float64)
    real = np.flatnonzero(~np.isnan(wanted))
    ours, theirs = wanted[real], own.astype(np.float64)
    steps = abs(np.diff(ours))
    slack = _SAME_PLACE * steps.min() if steps.size else 1e-5 * abs(ours[0])
    if label.period:
        ours, theirs = ((values - ours[0] + slack) % label.period for values in (ours, theirs))
    order = np.argsort(ours)
    nearest = order[np.searchsorted(ours[order], theirs - slack).clip(max=len(real) - 1)]
    astray = ~(abs(ours[nearest] - theirs) <= slack)
    if astray.any() or len(np.unique(nearest)) < len(real):
        problem = f"{own[astray][0]:g} is not" if astray.any() else f"it has {count} of the points"
        raise InputError(
            f"{name} has other coordinates than the grid along {dim}: {problem} on the grid, which "
            f"runs from {wanted[real[0]]:g} to {wanted[real[-1]]:g} in {len(real)} points"
        )
    return real[nearest]


def lay_onto_grid(
    name: str,
    array: Any,
    labels: Sequence[Label] | None,
    shape: tuple[int, ...],
    block: tuple[slice, ...],
    trailing: int = 0,
) -> np.ndarray:
    """Return a labelled array with the grid's axes in their order, of length 1 where it lacks one.

    Its last `trailing` dimensions stay last, and any others go first. On a grid with no `labels`,
    an array that has all the axes is taken as it lies. An axis may be whole, or a rank's `block`.
    """
    if not is_labelled(array):
        return real_array(name, array)
    if isinstance(array, list | tuple):
        parts = [lay_onto_grid(name, item, labels, shape, block, trailing) for item in array]
        return real_array(name, parts)
    values, dims = real_array(name, array), list(array.dims[: array.ndim - trailing])
    if labels is None:
        found = find_dims(labels := [Label(role) for role in "tzyx"[-len(shape) :]], dims)
        if len(dims) >= len(shape) or not set(dims) <= set(found):
            if len(shape) > 1 and shape[-1] == shape[-2] and dims[-2:] == found[:-3:-1]:
                warn(f"{name} ends in {tuple(dims[-2:])}, and is taken as the grid's (y, x)")
            return values
        order = [dims.index(dim) for dim in found if dim] + list(range(len(dims), array.ndim))
        return np.expand_dims(values.transpose(order), [a for a, d in enumerate(found) if not d])
    found = find_dims(labels, dims)
    others = [dim for dim in dims if dim not in found]
    if others and None in found:
        axes = ", ".join(label.name or label.role for label in labels)
        raise InputError(f"{name} has the dimension {others[0]}, and the grid's axes are {axes}")
    order = [dims.index(dim) for dim in (*others, *found) if dim]
    values = values.transpose(order + list(range(len(dims), array.ndim)))
    axes_of_grid = zip(labels, shape, block, found, strict=True)
    for axis, (label, size, cut, dim) in enumerate(axes_of_grid, len(others)):
        if dim is None:
            values = np.expand_dims(values, axis)
            continue
        if array.sizes[dim] == cut.stop - cut.start < size:
            label, size = (
                Label(label.role, dim, label.values and label.values[cut], label.period),
                array.sizes[dim],
            )
        elif any(own.stop - own.start < whole for own, whole in zip(block, shape, strict=True)):
            label = label._replace(corner=None) if values.size < np.prod(shape) else label
        if size:
            values = move_points(values, place_points(name, label, size, array, dim), size, axis)
    return values


def move_points(values: np.ndarray, places: np.ndarray, size: int, axis: int) -> np.ndarray:
    """Return `values` at their `places` along an axis of `size`; one with none takes the next."""
    if np.array_equal(places, np.arange(size)):
        return values
    taken, first = np.unique(places, return_index=True)
    return np.take(
        values, first[np.searchsorted(taken, np.arange(size)).clip(max=len(taken) - 1)], axis
    )
