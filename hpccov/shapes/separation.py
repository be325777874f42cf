"""Separations between points, measured by an aspect tensor."""

import numpy as np
from numpy.typing import ArrayLike

from hpccov.errors import InputError, finite_array


def checked_offset(offset: ArrayLike) -> np.ndarray:
    """Return separations `(..., d)` as float64."""
    array = finite_array("offset", offset)
    if array.ndim == 0 or not 1 <= array.shape[-1] <= 4:
        raise InputError(f"offset has shape {array.shape}; it must end in its 1 to 4 components")
    return array


def squared_radius(offset: np.ndarray, aspect: np.ndarray) -> np.ndarray:
    """Return rᵀA⁻¹r: infinite if r leaves the range of A, and blind to axes of infinite length."""
    diagonal = np.diagonal(aspect, axis1=-2, axis2=-1)
    ordinary = np.isfinite(diagonal) & (diagonal > 0)
    # Scaling to a unit diagonal keeps axes of unlike units from looking singular.
    length = np.sqrt(np.where(ordinary, diagonal, 1.0))
    pairs = ordinary[..., :, None] & ordinary[..., None, :]
    values, vectors = np.linalg.eigh(
        np.where(pairs, aspect, 0.0) / (length[..., :, None] * length[..., None, :])
    )
    along = np.einsum("...i,...ij->...j", np.where(ordinary, offset / length, 0.0), vectors)
    squared = np.sum(along**2 / np.maximum(values, 1e-16), axis=-1)
    return np.where(np.any((diagonal == 0) & (offset != 0), axis=-1), np.inf, squared)
