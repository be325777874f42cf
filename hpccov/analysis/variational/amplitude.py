"""The factor on any B that makes the departures likeliest.

With G = R^(-1/2) H B Hᵀ R^(-1/2), the likelihood of factors a on B and r on R needs only sums of
functions of a λ + r over G's eigenvalues λ. Of many reports, Lanczos's quadrature gives those.
"""

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import minimize_scalar

from hpccov.analysis.variational.observing import StateObserver
from hpccov.parallel.first_rank import ask_first

_STEPS, _PROBES = 150, 4
# Up to this many reports, the whole matrix costs no more.
MOST_EXACT = _STEPS * (_PROBES + 1)
# The bounds of the ratio of the mean variances of B and R.
_RATIOS = 1e-4, 1e6

Spectrum = tuple[np.ndarray, np.ndarray]
"""Eigenvalues, and a weight for each."""


def fit_amplitude(
    observe: StateObserver,
    departures: np.ndarray,
    errors: np.ndarray,
    used: np.ndarray,
    free_errors: bool,
) -> tuple[float, float]:
    """Return the factors on the variances of B and, if `free_errors`, of R. Collective.

    The arrays are the first rank's.
    """
    comm, scale = observe.observer.comm, 1 / errors[used, None]
    scaled, count = departures[used, None] * scale, comm.bcast(len(scale))

    def apply(columns: np.ndarray) -> np.ndarray:
        return scale * observe.project(scale * columns, used)

    if count <= MOST_EXACT:
        matrix = apply(np.eye(len(scale)))
        return ask_first(comm, lambda: _maximize(*_decompose(matrix, scaled[:, 0]), free_errors))
    signs = np.random.default_rng([2, 0, 1]).choice([-1.0, 1.0], (len(scale), _PROBES))
    starts = np.hstack([scaled, signs])
    sizes = np.sum(starts**2, axis=0)
    vectors, earlier = starts / np.sqrt(sizes).clip(1e-150), np.zeros_like(starts)
    middle, beside = np.zeros((2, _STEPS, _PROBES + 1))
    for step in range(_STEPS):
        rest = apply(vectors) - beside[step - 1] * earlier
        middle[step] = np.sum(rest * vectors, axis=0)
        rest -= middle[step] * vectors
        beside[step] = np.linalg.norm(rest, axis=0)
        earlier, vectors = vectors, rest / beside[step].clip(1e-150)

    def conclude() -> tuple[float, float]:
        rules = [eigh_tridiagonal(a, b[:-1]) for a, b in zip(middle.T, beside.T, strict=True)]
        nodes = np.array([values.clip(0) for values, _ in rules])
        weights = sizes[:, None] * np.array([own[0] ** 2 for _, own in rules])
        counts = nodes[1:].ravel(), weights[1:].ravel() / _PROBES
        return _maximize((nodes[0], weights[0]), counts, free_errors)

    return ask_first(comm, conclude)


def _decompose(matrix: np.ndarray, departures: np.ndarray) -> tuple[Spectrum, Spectrum]:
    values, vectors = np.linalg.eigh(matrix)
    return (values.clip(0), (departures @ vectors) ** 2), (values.clip(0), np.ones(len(values)))


def _maximize(squares: Spectrum, counts: Spectrum, free_errors: bool) -> tuple[float, float]:
    """`squares` weigh each eigenvalue by the departures along it, and `counts` by 1."""
    count = counts[1].sum()
    unit = count / max(counts[0] @ counts[1], 1e-300)

    def misfit(log: float) -> float:
        return max(float(np.sum(squares[1] / (1 + unit * np.exp(log) * squares[0]))), 1e-300)

    def cost(log: float) -> float:
        volume = counts[1] @ np.log1p(unit * np.exp(log) * counts[0])
        return volume + (count * np.log(misfit(log)) if free_errors else misfit(log))

    logs = np.log(np.geomspace(*_RATIOS, 47))
    near = logs[np.argmin([cost(log) for log in logs])]
    bounds = np.clip([near - 0.5, near + 0.5], logs[0], logs[-1])
    best = minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": 1e-9}).x
    noise = misfit(best) / count if free_errors and squares[1].any() else 1.0
    return float(noise * unit * np.exp(best)), noise
