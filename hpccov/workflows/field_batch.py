"""A batch of a file's fields, and its missing points."""

from dataclasses import dataclass

import numpy as np

from hpccov.covariance.static.covariance import Covariance
from hpccov.io.fields.field import Field
from hpccov.io.fields.meshes.faces import split_index


@dataclass
class Batch:
    """Consecutive fields of one variable that share a covariance."""

    field: Field
    start: int
    values: np.ndarray
    """`(n, *local_shape)`, with 0 at missing points."""
    missing: np.ndarray | None
    """Where the fields have no data, or lie outside the covariance's mask."""
    covariance: Covariance | None
    """None where the fields are wholly missing."""


def split_by_batch(fields: np.ndarray, group: list[Batch]) -> list[np.ndarray]:
    """Return views of each batch's part of a group's fields."""
    return np.split(fields, np.cumsum([len(batch.values) for batch in group])[:-1])


def find_missing_points(field: Field, start: int, values: np.ndarray) -> np.ndarray | None:
    """Return where the fields from `start` on are NaN, or None. An infinity is refused."""
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(values.sum()):
            return None
    if (infinite := np.isinf(values)).any():
        number, *local = np.unravel_index(np.argmax(infinite), values.shape)
        at = field.layout.batch_index(start + int(number))
        for dim, index, cut in zip(field.dims, local, field.grid.local_slices, strict=True):
            at[str(dim)] = int(index) + cut.start
        stored = field.stored_index({dim: at[dim] for dim in field.variable.dims})
        place = tuple(split_index(field.source, stored).values())
        raise field.axes.error(f"is not finite ({values[infinite][0]}) at index {place}")
    return np.isnan(values)
