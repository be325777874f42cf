"""The geometry of aspect tensors under the metric ½ trace (A⁻¹ dA)² (Purser's hyperGaussians).

Arguments are fields of tensors, `(..., d, d)`, and broadcast against each other. Points of the
space are positive definite; a tangent is any symmetric tensor. Every result follows a linear
change of coordinates, A → T A Tᵀ.
"""

import numpy as np
from numpy.typing import ArrayLike

from hpccov.errors import InputError, finite_array, require
from hpccov.shapes import aspect_loops as loops
from hpccov.shapes.gaussian import checked_aspect


def distance(a: ArrayLike, b: ArrayLike) -> np.ndarray:
    """Return sqrt(½ Σ log² λ) over the eigenvalues λ of A⁻¹B."""
    return np.sqrt(_about(checked_aspect(a), checked_aspect(b), loops.LOG)[1] / 2)


def geodesic(a: ArrayLike, b: ArrayLike, t: ArrayLike) -> np.ndarray:
    """Return the point a share `t` of the way from A to B; `t` may lie outside 0 to 1."""
    return _about(checked_aspect(a), checked_aspect(b), loops.POWER, finite_array("t", t))[0]


def log(a: ArrayLike, base: ArrayLike | None = None) -> np.ndarray:
    """Return the tangent at `base` that leads to A; with no base, the matrix logarithm."""
    return _about(None if base is None else checked_aspect(base), checked_aspect(a), loops.LOG)[0]


def exp(tangent: ArrayLike, base: ArrayLike | None = None) -> np.ndarray:
    """Return the point that `tangent` leads to from `base`; with none, the matrix exponential."""
    start = None if base is None else checked_aspect(base)
    return _about(start, symmetric("tangent", tangent), loops.EXP)[0]


def sqrt(a: ArrayLike) -> np.ndarray:
    """Return the symmetric square root of A, which may be semi-definite."""
    return _about(None, checked_aspect(a), loops.POWER, np.array(0.5))[0]


def transport(tangent: ArrayLike, a: ArrayLike, b: ArrayLike) -> np.ndarray:
    """Return `tangent` carried parallel to itself from A to B: E V Eᵀ with E = (B A⁻¹)^½."""
    carrier_t = np.linalg.solve(*np.broadcast_arrays(checked_aspect(a), geodesic(a, b, 0.5)))
    return carrier_t.swapaxes(-1, -2) @ symmetric("tangent", tangent) @ carrier_t


def mean(tensors: ArrayLike, weights: ArrayLike | None = None, axis: int = 0) -> np.ndarray:
    """Return the point with the least weighted sum of squared distances to those along `axis`.

    `weights` is 1-D along that axis, or broadcasts against `tensors.shape[:-2]`.
    """
    points = checked_aspect(tensors)
    lead, d = points.shape[:-2], points.shape[-1]
    if not 0 <= axis < len(lead):
        raise InputError(f"tensors of shape {points.shape} have no axis {axis} to average over")
    shares = finite_array("weights", 1.0 if weights is None else weights)
    require(shares >= 0, "a weight is negative", shares)
    if shares.ndim == 1:
        shares = shares.reshape((-1,) + (1,) * (len(lead) - 1 - axis))
    if _common_shape(lead, shares.shape) != lead:
        raise InputError(f"weights have shape {shares.shape}, for tensors over {lead}")
    shares = np.moveaxis(np.broadcast_to(shares, lead), axis, 0)
    total = shares.sum(axis=0)
    require(total > 0, "the weights are all zero")
    result = loops.means(
        _stack(np.moveaxis(points, axis, 0), (lead[axis], -1, d, d)),
        _stack(shares / total, (lead[axis], -1)),
    ).reshape(*total.shape, d, d)
    require(np.isfinite(result).all(axis=(-2, -1)), _SINGULAR)
    return result


def symmetric(name: str, value: ArrayLike) -> np.ndarray:
    """Return `value` as float64, refusing all but symmetric tensors `(..., d, d)`."""
    tensor = finite_array(name, value)
    if tensor.ndim < 2 or tensor.shape[-2] != tensor.shape[-1] or not 1 <= tensor.shape[-1] <= 4:
        raise InputError(f"{name} has shape {tensor.shape}; it must end in (d, d), d from 1 to 4")
    skew = np.abs(tensor - tensor.swapaxes(-1, -2))
    if skew.any():
        size = np.abs(tensor).max(axis=(-2, -1))
        require(skew.max(axis=(-2, -1)) <= 1e-6 * size, f"{name} is not symmetric")
    return tensor


_SINGULAR = "aspect is singular, so infinitely far from every other"


def _about(
    base: np.ndarray | None, tensor: np.ndarray, function: int, exponent: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    d = tensor.shape[-1]
    base = np.eye(d) if base is None else base
    exponent = np.ones(()) if exponent is None else exponent
    if base.shape[-1] != d:
        raise InputError(f"the tensors differ in size: {base.shape[-2:]} and {tensor.shape[-2:]}")
    lead = _common_shape(base.shape[:-2], tensor.shape[:-2], exponent.shape)
    result, squares = loops.about(
        _stack(base if base.size == d * d else np.broadcast_to(base, (*lead, d, d)), (-1, d, d)),
        _stack(np.broadcast_to(tensor, (*lead, d, d)), (-1, d, d)),
        function,
        _stack(exponent if exponent.size == 1 else np.broadcast_to(exponent, lead), (-1,)),
    )
    require(np.isfinite(squares).reshape(lead), _SINGULAR)
    return result.reshape(*lead, d, d), squares.reshape(lead)


def _stack(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    # Read-only arrays are a type of their own to numba, and would be compiled for anew.
    return np.require(array, requirements=["C", "W"]).reshape(shape)


def _common_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"fields of shapes {shapes} do not broadcast") from None
