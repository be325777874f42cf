"""Aspect tensors that follow the flow.

Each function takes an aspect tensor, `(..., d, d)` in array order, and returns another, so they
chain. A wind has `u` along the last axis and `v` along the one before, positive towards rising
indices: where rows run from north to south, `v` is minus the northward wind.
"""

import numpy as np
from numpy.typing import ArrayLike

from hpccov.errors import InputError, finite_array, require
from hpccov.shapes.gaussian import checked_aspect

MOST_STRETCH = 100.0


def along_wind(
    aspect: ArrayLike, u: ArrayLike, v: ArrayLike, *, stretch: float = 2.0, speed: float = 10.0
) -> np.ndarray:
    """Lengthen correlations along the wind w, and leave them as they are across it.

    The factor is 1 + (stretch - 1) |w|² / (|w|² + speed²): 1 in a calm, and half way to
    `stretch` at `speed`. Each point gets a straight ellipse: correlations do not bend with the
    streamlines, and the line filter follows only winds that turn little within one length.

    Parameters
    ----------
    aspect
        `(d, d)` or a field `(..., d, d)`, in squared units of spacing.
    u, v
        The wind towards rising indices of the last axis and of the one before, in the unit of
        `speed`.
    stretch
        The factor on the length in a strong wind, from 1 to 100.
    speed
        The wind that gives half the effect; the default suits m/s.
    """
    tensor = checked_aspect(aspect)
    wind = _wind(u, v, tensor, least=2)
    gain = (_factor("stretch", stretch) - 1) / (_dot(wind, wind) + _positive("speed", speed) ** 2)
    # F A Fᵀ with F = I + gain w wᵀ.
    image = _times(tensor, wind)
    along = gain * _dot(wind, image) / 2
    return _add_outer_products(
        tensor, wind, [gain * (a + along * w) for a, w in zip(image, wind, strict=True)]
    )


def moving_with_wind(aspect: ArrayLike, u: ArrayLike, v: ArrayLike) -> np.ndarray:
    """Tilt a tensor whose first axis is time, so that a lag t shifts the response by (v t, u t).

    The correlation at lag 0 is unchanged, and the time length becomes that of a moving parcel.

    Parameters
    ----------
    aspect
        `(d, d)` or a field `(..., d, d)`, in squared units of spacing.
    u, v
        The wind towards rising indices of the last axis and of the one before, in units of
        horizontal spacing for each unit of the time axis's spacing.
    """
    tensor = checked_aspect(aspect)
    wind = _wind(u, v, tensor, least=3)
    # F A Fᵀ with F = I + w eᵀ, for e along time.
    half = tensor[..., 0, 0] / 2
    return _add_outer_products(
        tensor, wind, [tensor[..., 0, i] + half * w for i, w in enumerate(wind)]
    )


def across_gradient(
    aspect: ArrayLike, gradient: ArrayLike, change: float, *, most: float = 10.0
) -> np.ndarray:
    """Shorten correlations across the contours of a field with this `gradient`, `(..., d)`.

    The result is (A⁻¹ + g gᵀ / change²)⁻¹. On an even slope a Gaussian then falls by a further
    exp(-1/2) where the field differs by `change`. A tensor knows the slope at its own point alone,
    so on a field that bends within one length, as terrain does, it gives nothing of the kind:
    `SimilarIn` does.

    Parameters
    ----------
    aspect
        `(d, d)` or a field `(..., d, d)`, in squared units of spacing.
    gradient
        g, in the field's unit for each unit of spacing, as `gradient` gives it.
    change
        In the field's unit.
    most
        The largest factor by which a length may shrink, from 1 to 100.
    """
    tensor, vectors = checked_aspect(aspect), finite_array("gradient", gradient)
    if vectors.shape[-1:] != tensor.shape[-1:]:
        raise InputError(f"gradient has shape {vectors.shape}; it must end in {tensor.shape[-1]}")
    slope = list(np.moveaxis(vectors / _positive("change", change), -1, 0))
    _require_broadcast("gradient", tensor, slope)
    # By Sherman and Morrison, which needs no inverse and so allows lengths of 0.
    image = _times(tensor, slope)
    steepness = np.maximum(_dot(slope, image), 0)
    limit = _factor("most", most) ** 2 - 1
    share = np.minimum(1 / (1 + steepness), limit / (1 + limit) / np.maximum(steepness, 1e-300))
    return _add_outer_products(tensor, image, [-share / 2 * a for a in image])


def _wind(u: ArrayLike, v: ArrayLike, tensor: np.ndarray, least: int) -> list[np.ndarray]:
    if tensor.shape[-1] < least:
        raise InputError(f"aspect must have at least {least} axes, not {tensor.shape[-1]}")
    wind = [*[np.zeros(())] * (tensor.shape[-1] - 2), finite_array("v", v), finite_array("u", u)]
    _require_broadcast("wind", tensor, wind)
    return wind


def _require_broadcast(name: str, tensor: np.ndarray, vector: list[np.ndarray]) -> None:
    shapes = [part.shape for part in vector if part.ndim]
    try:
        np.broadcast_shapes(tensor.shape[:-2], *shapes)
    except ValueError:
        raise InputError(f"the {name}, {shapes}, does not fit aspect, {tensor.shape}") from None


def _positive(name: str, value: float) -> np.ndarray:
    number = finite_array(name, value)
    require(number > 0, f"{name} is not positive", number)
    return number


def _factor(name: str, value: float) -> np.ndarray:
    number = finite_array(name, value)
    require((number >= 1) & (number <= MOST_STRETCH), f"{name} is not from 1 to 100", number)
    return number


def _dot(a: list[np.ndarray], b: list[np.ndarray]) -> np.ndarray:
    return sum((x * y for x, y in zip(a, b, strict=True)), np.zeros(()))


def _times(tensor: np.ndarray, vector: list[np.ndarray]) -> list[np.ndarray]:
    return [_dot(list(np.moveaxis(row, -1, 0)), vector) for row in np.moveaxis(tensor, -2, 0)]


def _add_outer_products(tensor: np.ndarray, a: list[np.ndarray], b: list[np.ndarray]) -> np.ndarray:
    # A + a bᵀ + b aᵀ, an entry at a time: exactly symmetric, and with no second field of tensors.
    shape = np.broadcast_shapes(tensor.shape[:-2], *(np.shape(part) for part in (*a, *b)))
    result = np.empty(shape + tensor.shape[-2:])
    for i in range(len(a)):
        for j in range(i + 1):
            result[..., i, j] = result[..., j, i] = tensor[..., i, j] + a[i] * b[j] + b[i] * a[j]
    return result
