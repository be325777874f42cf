"""Short positive sums of Gaussians for Matérn functions and fractional Helmholtz kernels.

With a drawn from a Gamma(s) distribution and the variance v = 2a, in units of ℓ²,

    mean of exp(-v k²/2) = (1 + k²)^-s,   mean of exp(-r²/2v) = 2^(1-s) r^s K_s(r) / Γ(s),

so one quadrature serves both, in any dimension. Each is a sum of exponentials, in k² or r².
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv, gammaincinv, gammaln, loggamma, softmax

from hpccov.errors import InputError

LEAST_TOLERANCE = 1e-12
SHAPE_RANGE = (0.01, 1e4)
MOST_TERMS = 100

_SAMPLES_PER_DECADE = 36
# Errors are measured at samples, and peak slightly higher between them.
_MARGIN = 0.9


class GaussianSum(NamedTuple):
    """Positive weights that sum to 1, ascending variances in units of ℓ², and the error met."""

    weights: np.ndarray
    variances: np.ndarray
    error: float


@lru_cache(maxsize=64)
def matern_sum(nu: float, tolerance: float, nearest: float = 0.0) -> GaussianSum:
    """Return Σ w exp(-r²/2v) within `tolerance` of the Matérn correlation for r ≥ `nearest`."""
    _check("nu", nu, tolerance)
    # Below this squared distance the correlation is 1, to well within the tolerance.
    flat = 0.1 * tolerance * gammaincinv(nu, 0.1 * tolerance)
    least = max(nearest**2, flat, 1e-100)
    weights, variances = gamma_rule(nu, tolerance * 1e-3, min(least / 100, 1e-15))
    squares = _samples(least, max(2 * variances[-1] * np.log(10 / tolerance), 10 * least))
    # Narrower terms have vanished at every sample, and their rates could overflow.
    rates = 0.5 / np.maximum(variances, least / 100)
    allowed = np.full(squares.size, _MARGIN * tolerance)
    few, few_rates = fewest_terms(weights, rates, squares, allowed)
    error = np.abs(_sum(few, few_rates, squares) - _sum(weights, rates, squares)).max()
    return _freeze_sum(few[::-1], 0.5 / few_rates[::-1], error)


@lru_cache(maxsize=64)
def green_sum(beta: float, tolerance: float, highest: float, floor: float = 0.0) -> GaussianSum:
    """Return Σ w exp(-v k²/2) that matches g = (1 + k²)^-β for k up to `highest`.

    The error is at most `tolerance` times g + `floor`. In space the Green's function is then
    Σ w N(0, v), with normal densities of any dimension.
    """
    _check("beta", beta, tolerance)
    weights, variances = gamma_rule(beta, tolerance * 1e-3, 1e-15 / (1 + highest**2))
    squares = _samples(min(highest**2, 1 / (1 + beta)) * 1e-3, highest**2)
    exact = np.exp(-beta * np.log1p(squares))
    scale = exact + max(floor, 1e-20)
    few, rates = fewest_terms(weights, variances / 2, squares, _MARGIN * tolerance * scale)
    error = np.max(np.abs(_sum(few, rates, squares) - exact) / scale)
    return _freeze_sum(few, 2 * rates, error)


def gamma_rule(
    shape: float, tolerance: float, narrowest: float = 1e-100
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights and variances of the trapezoidal rule in log a, before any reduction.

    Its error in (1 + k²)^-shape is relative and the same at every k. Variances below
    `narrowest`, which must be tiny, are merged into one.
    """
    # By Poisson's summation formula, a step h errs by 2 |Γ(shape + 2πi/h)| / Γ(shape).
    steps = np.geomspace(2, 1e-3, 200)
    errors = loggamma(shape + 2j * np.pi / steps).real - gammaln(shape)
    step = steps[np.argmax(errors < np.log(tolerance / 4))]
    first = max(narrowest / 2, gammaincinv(shape, 1e-40))
    log_a = np.arange(np.log(first), np.log(gammainccinv(shape, tolerance / 4)) + step, step)
    logs = shape * log_a - np.exp(log_a)
    logs[0] -= np.log(-np.expm1(-shape * step))  # The geometric series of the nodes left out.
    return softmax(logs), 2 * np.exp(log_a)


def fewest_terms(
    weights: np.ndarray, rates: np.ndarray, x: np.ndarray, allowed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Shorten Σ w exp(-rate x), with positive weights summing to 1, to within `allowed` at `x`.

    Returns weights of the same kind, and ascending rates.
    """
    target = _sum(weights, rates, x)
    best = weights, rates
    # f(x + y) is an inner product of these columns, so projecting the rates on the columns'
    # leading span leaves the square of what the span misses. Weights stay positive.
    columns = np.sqrt(weights)[:, None] * np.exp(-np.outer(rates, x / 2)) / np.sqrt(allowed)
    span, singular, _ = np.linalg.svd(columns, full_matrices=False)

    def attempt(count: int) -> tuple[np.ndarray, np.ndarray] | None:
        for guess in _projections(weights, rates, span[:, :count]):
            few, few_rates, error = _polish_terms(*guess, x, target, allowed)
            if error <= 1:
                return few, few_rates
        return None

    # The singular values say how many terms the projection needs; polishing saves a few more.
    most = min(singular.size, weights.size - 1, MOST_TERMS)
    start = min(max(int(np.sum(singular > 1)), 1), most)
    for count in range(start, 0, -1):
        if (found := attempt(count)) is None:
            break
        best = found
    for count in range(start + 1, most + 1):
        if best[0].size < weights.size:
            break
        best = attempt(count) or best
    order = np.argsort(best[1])
    return best[0][order], best[1][order]


def _projections(
    weights: np.ndarray, rates: np.ndarray, span: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield Gauss-like rules with one term for each column of `span`."""
    masses = np.sqrt(weights) @ span
    _, roots, rotation = np.linalg.svd(np.sqrt(rates)[:, None] * span, full_matrices=False)
    yield (rotation @ masses) ** 2, roots**2
    # A rougher start, but one that no range of rates can drown in rounding.
    logs, vectors = np.linalg.eigh(span.T @ (np.log(rates)[:, None] * span))
    yield (masses @ vectors) ** 2, np.exp(logs)


def _polish_terms(
    weights: np.ndarray, rates: np.ndarray, x: np.ndarray, target: np.ndarray, allowed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Lower the largest error by Gauss-Newton steps with Lawson's reweighting."""
    count = weights.size
    state = np.log(np.maximum(np.concatenate([weights, rates]), 1e-200))
    best = weights, rates, np.inf
    emphasis, settled = np.ones(x.size), 0
    for _ in range(30):
        weights, rates = softmax(state[:count]), np.exp(state[count:])
        exponent = np.outer(x, rates)
        terms = weights * np.exp(-exponent)
        total = terms.sum(axis=1)
        errors = (total - target) / allowed
        if np.abs(errors).max() < best[2]:
            best = weights, rates, float(np.abs(errors).max())
        # Once the steps are small, reweighting gains a factor of a few at most.
        if best[2] <= 1 or (settled >= 2 and best[2] > 5):
            break
        if settled:
            emphasis *= np.sqrt(np.abs(errors) / np.abs(errors).max() + 0.05)
            emphasis /= emphasis.max()
        slopes = np.hstack([terms - np.outer(total, weights), -exponent * terms])
        slopes *= (emphasis / allowed)[:, None]
        norms = np.linalg.norm(slopes, axis=0) + 1e-9
        step = np.linalg.lstsq(slopes / norms, -emphasis * errors, rcond=1e-14)[0] / norms
        settled += np.abs(step).max() < 0.03
        state = state + step / max(1.0, np.abs(step).max())
    return best


def _sum(weights: np.ndarray, rates: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.exp(-np.outer(x, rates)) @ weights


def _samples(least: float, most: float) -> np.ndarray:
    count = int(_SAMPLES_PER_DECADE * np.log10(most / least))
    return np.geomspace(least, most, max(count, 200))


def _check(name: str, shape: float, tolerance: float) -> None:
    if not SHAPE_RANGE[0] <= shape <= SHAPE_RANGE[1]:
        raise InputError(f"{name} must be from {SHAPE_RANGE[0]} to {SHAPE_RANGE[1]:g}, not {shape}")
    if not LEAST_TOLERANCE <= tolerance < 1:
        raise InputError(f"tolerance must be from {LEAST_TOLERANCE} up to 1, not {tolerance}")


def _freeze_sum(weights: np.ndarray, variances: np.ndarray, error: float) -> GaussianSum:
    # The cache hands the same arrays to every caller.
    weights.flags.writeable = variances.flags.writeable = False
    return GaussianSum(weights, variances, float(error))
