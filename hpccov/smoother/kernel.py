"""The smoothing kernel as a Gaussian mixture, and its convolution with an RBF."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammainccinv

from hpccov.errors import InputError, finite_array, require
from hpccov.shapes.gaussian import Shape
from hpccov.shapes.gaussian_sum import gamma_rule, green_sum

MOST_TERMS = 200


@dataclass(frozen=True)
class Kernel:
    """Σ weight N(0, variance), by ascending variance, in `ndim` dimensions or on a sphere."""

    weights: np.ndarray
    variances: np.ndarray
    ndim: int
    radius: float | None = None

    def __getitem__(self, terms: slice) -> Kernel:
        return replace(self, weights=self.weights[terms], variances=self.variances[terms])

    def identity(self) -> Kernel:
        """Return the kernel that leaves an RBF as it is."""
        return replace(self, weights=np.ones(1), variances=np.zeros(1))

    def mass_ratio(self, first: np.ndarray | float, second: np.ndarray | float) -> np.ndarray:
        """Return the ratio of the integrals of exp(-r²/2v) for two variances v."""
        ratio = np.divide(first, second) ** (self.ndim / 2)
        if self.radius is None:
            return ratio
        # With r the chord, the integral over the sphere is 2πv (1 - exp(-2R²/v)).
        return (
            ratio * np.expm1(-2 * self.radius**2 / first) / np.expm1(-2 * self.radius**2 / second)
        )

    def smoothed(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `(n, terms)` heights and variances for smoothed RBFs of variances `squares`."""
        variances = squares[:, None] + self.variances
        return self.weights * self.mass_ratio(squares[:, None], variances), variances


def helmholtz_kernel(
    length: float, beta: float, tolerance: float, width: float, ndim: int, radius: float | None
) -> Kernel:
    """Return the Green's function of (1 - ℓ²Δ)^β, for RBFs no narrower than `width`."""
    if length == 0:
        return Kernel(np.ones(1), np.zeros(1), ndim, radius)
    # Beyond this wavenumber an RBF's spectrum is below rounding.
    highest = np.sqrt(2 * gammainccinv(ndim / 2, 1e-16)) * length / width
    # Errors are relative down to the height of one smoothed RBF, the least signal there is.
    rough = Kernel(*gamma_rule(beta, 1e-2, 1e-15 / (1 + highest**2)), ndim)
    floor = float(rough.smoothed(np.array([(width / length) ** 2]))[0].sum())
    weights, variances, _ = green_sum(beta, tolerance, float(highest), floor)
    return Kernel(weights, variances * length**2, ndim, radius)


def own_kernel(
    kernel: Shape | Sequence[tuple[float, float]], ndim: int, radius: float | None
) -> Kernel:
    """Return a user's mixture: (weight, standard deviation) pairs, or a shape of integral 1."""
    if isinstance(kernel, Shape):
        pairs = _pairs_of(kernel, ndim, radius)
    else:
        pairs = finite_array("`kernel`", kernel)
    if pairs.shape[1:] != (2,) or not 1 <= len(pairs) <= MOST_TERMS:
        raise InputError(
            f"`kernel` must be a shape, or 1 to {MOST_TERMS} (weight, standard deviation) pairs; "
            f"it has shape {pairs.shape}"
        )
    require(pairs[:, 1] >= 0, "a standard deviation of `kernel` is negative", pairs[:, 1])
    if not pairs[:, 0].any():
        raise InputError("the weights of `kernel` are all zero")
    weights, deviations = pairs[np.argsort(pairs[:, 1])].T
    return Kernel(weights, deviations**2, ndim, radius)


def _pairs_of(shape: Shape, ndim: int, radius: float | None) -> np.ndarray:
    heights, variances = [], []
    for component in shape.components(ndim):
        aspect = component.aspect
        plain = component.weight.size == 1 and aspect.size == ndim**2
        plain = plain and component.helmholtz is None and not component.similar
        variance = float(aspect.flat[0])
        if not (plain and 0 < variance < np.inf and np.allclose(aspect / variance, np.eye(ndim))):
            raise InputError(
                "a shape used as `kernel` must be a plain mixture, with finite, positive lengths "
                "that are the same everywhere and on every axis; scale the points to stretch it"
            )
        heights.append(component.weight.item())
        variances.append(variance)
    space = Kernel(np.array(heights), np.array(variances), ndim, radius)
    masses = space.weights * space.mass_ratio(space.variances, max(variances))
    return np.stack([masses / masses.sum(), np.sqrt(variances)], axis=1)
