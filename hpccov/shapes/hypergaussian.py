"""Fat-tailed shapes: Gaussians dispersed about a central tensor in aspect space (Purser)."""

from itertools import product
from math import ceil

import numpy as np
from numpy.typing import ArrayLike

from hpccov.errors import InputError, finite_array, warn, whole_number
from hpccov.shapes import aspect_space
from hpccov.shapes.gaussian import (
    Component,
    Length,
    Shape,
    aspect_from,
    check_size_arguments,
    dimensions,
)

_DEFAULT_TAIL = 0.5
_MOST_USUAL_NODES = 14
_MOST_COMPONENTS = 10_000
# Of the eigenvalues of a V. At this the lengths of three nodes are a factor of 180 apart.
_LARGEST = 6


class HyperGaussian(Shape):
    """The mean of |A|^(-1/4) exp(-rᵀA⁻¹r/2) over A = A₀^½ exp(Σ s_k V_k) A₀^½, with normal s_k.

    Parameters
    ----------
    length
        In the units of the grid's spacing: a number, a field, or a sequence of these with one for
        each axis. It gives the centre A₀.
    aspect
        In place of `length`: A₀, as `(d, d)` or a field `(..., d, d)`, in squared units of spacing.
    tail
        The standard deviation of the logarithm of the length, V = 2·tail·I: the isotropic fat tail.
        It is 0.5 unless it or `dispersion` is given.
    dispersion
        One symmetric V `(d, d)`, several `(k, d, d)`, or the tensor Σ V ⊗ V `(d, d, d, d)`. It has
        no unit.
    nodes
        Gauss-Hermite nodes for each s_k. By default the tail takes 2 + 8 tail², rounded up, a lone
        V at least 3, and each of several V 2. Each combination of nodes costs a filter.
    """

    def __init__(
        self,
        length: Length | None = None,
        *,
        aspect: ArrayLike | None = None,
        tail: float | None = None,
        dispersion: ArrayLike | None = None,
        nodes: int | None = None,
    ) -> None:
        check_size_arguments(length, aspect)
        if tail is None:
            tail = _DEFAULT_TAIL if dispersion is None else 0.0
        if np.ndim(tail) or not 0 <= finite_array("tail", tail) <= _LARGEST / 2:
            raise InputError(f"tail must be one number from 0 to {_LARGEST / 2:g}, not {tail!r}")
        self.length, self.aspect, self.tail, self.dispersion = length, aspect, tail, dispersion
        self._directions = [] if dispersion is None else _directions(dispersion)
        if any(np.linalg.norm(direction, 2) > _LARGEST for direction in self._directions):
            raise InputError(f"dispersion is too large: it is in logarithms, at most {_LARGEST}")
        nodes = None if nodes is None else whole_number("nodes", nodes, 1, 100)
        rank = len(self._directions)
        self._tail_nodes, self._other_nodes = nodes or _count_nodes(tail), nodes or 2
        if rank == 1 and not (tail or nodes):
            own = self._directions[0]
            self._other_nodes = _count_nodes(abs(np.trace(own)) / (2 * len(own)))
        self.nodes = self._tail_nodes if tail else self._other_nodes
        if self._other_nodes**rank * self._tail_nodes ** (tail > 0) > _MOST_COMPONENTS:
            raise InputError(
                f"{self.nodes} nodes at rank {rank + (tail > 0)} make too many Gaussians"
            )

    def components(self, ndim: int) -> list[Component]:
        centre = aspect_from(self.length, self.aspect, ndim)
        if self.dispersion is not None and np.shape(self.dispersion)[-1] != ndim:
            raise InputError(f"dispersion has shape {np.shape(self.dispersion)}, for {ndim} axes")
        nodes, weights = _gauss_hermite(self._other_nodes, len(self._directions))
        tangents = np.tensordot(nodes, np.reshape(self._directions, (-1, ndim, ndim)), 1)
        shares = weights * np.exp(-np.trace(tangents, 0, 1, 2) / 4)
        aspects = (
            _carry_tensors(aspect_space.exp(tangents), centre) if self._directions else [centre]
        )

        # The tail commutes with every V. Axes with no length have no part in its amplitudes.
        nodes, weights = _gauss_hermite(self._tail_nodes, int(self.tail > 0))
        growths = np.exp(2 * self.tail * nodes.sum(axis=1))
        amplitudes = weights * growths ** (-dimensions(centre)[..., None] / 4)
        amplitudes /= amplitudes.sum(axis=-1, keepdims=True) * shares.sum()
        return [
            Component(np.asarray(share * amplitudes[..., n]), growth * aspect)
            for share, aspect in zip(shares, aspects, strict=True)
            for n, growth in enumerate(growths)
        ]


def _count_nodes(tail: float) -> int:
    """Return how many nodes bring the kurtosis within a tenth of its 3 exp(4 tail²)."""
    needed = max(ceil(2 + 8 * tail**2 - 1e-9), 3)
    if needed > _MOST_USUAL_NODES:
        warn(f"a tail of {tail:g} needs `nodes={needed}` for its kurtosis, and gets fewer")
    return min(needed, _MOST_USUAL_NODES)


def _gauss_hermite(count: int, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes `(count**rank, rank)` and weights of the product rule."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    picks = np.array(list(product(range(count), repeat=rank)), int)
    return nodes[picks], weights[picks].prod(axis=1)


def _directions(dispersion: ArrayLike) -> list[np.ndarray]:
    tensor = aspect_space.symmetric("dispersion", dispersion)
    d = tensor.shape[-1]
    if tensor.ndim <= 3:
        return [direction for direction in tensor.reshape(-1, d, d) if direction.any()]
    if tensor.shape != (d,) * 4:
        raise InputError(
            f"dispersion has shape {tensor.shape}; it must be (d, d), (k, d, d) or (d, d, d, d)"
        )
    matrix = tensor.reshape(d * d, d * d)
    values, vectors = np.linalg.eigh(matrix)
    slack = 1e-10 * np.abs(values).max()
    if values[0] < -slack or np.abs(matrix - matrix.T).max() > slack:
        raise InputError("dispersion is not symmetric positive semi-definite in its index pairs")
    return list((vectors * np.sqrt(np.abs(values))).T[values > slack].reshape(-1, d, d))


def _carry_tensors(standard: np.ndarray, centre: np.ndarray) -> list[np.ndarray]:
    """Move tensors from about the identity to about `centre`, by parallel transport."""
    endless = np.isinf(centre)
    root = aspect_space.sqrt(np.where(endless, 0.0, centre))
    return [np.where(endless, np.inf, root @ tensor @ root) for tensor in standard]
