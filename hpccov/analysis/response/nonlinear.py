"""The nonlinear response filter: amplitude and phase (6), by Levenberg and Marquardt."""

import math

import numpy as np

from hpccov.analysis.response.algebra import factor, solve
from hpccov.analysis.response.frequencies import FrequencyTable
from hpccov.analysis.response.grouping import GroupedStations
from hpccov.analysis.response.linear import SolveLimits, design, workspace
from hpccov.compiling.jit import compile_loop

_TOLERANCE = 1e-4  # of the cost, for the fall that one more undamped step would bring
_STALL = 1e-7  # of the cost, for both the promised and the real fall of a damped step
# Linear weights at the limit of gain need some room to move. Beyond it, the ridge that ties the
# weights to the linear ones is raised.
_HEADROOM = 1.25
_RIDGE_RATIO = 30.0


@compile_loop()
def nonlinear_weights(
    fit: FrequencyTable,
    network: GroupedStations,
    limits: SolveLimits,
    iterations: int,
    targets: np.ndarray,
    rows: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> int:
    """Refine the rows' linear weights; return how many rows did not converge, and keep theirs."""
    starts, indices, data = rows
    scratch, unconverged = workspace(fit, network, limits.neighbors), 0
    for t in range(len(targets)):
        groups, linear = indices[starts[t] : starts[t + 1]], data[starts[t] : starts[t + 1]]
        if len(groups):
            waves = design(fit, network, targets, t, groups, scratch)
            unconverged += not _minimize(fit, waves, limits, iterations, linear)
    return unconverged


@compile_loop(fastmath={"reassoc", "contract"})
def _cost(
    fit: FrequencyTable,
    waves: np.ndarray,
    weights: np.ndarray,
    linear: np.ndarray,
    ridge: float,
    out: np.ndarray,
) -> float:
    """Return (6) plus the ridge; put the response in `out[0]` and the misfits in `out[1]`."""
    total = 0.0
    for k in range(0, len(waves), 2):
        c = s = 0.0
        for i in range(len(weights)):
            c += waves[k, i] * weights[i]
            s += waves[k + 1, i] * weights[i]
        out[0, k], out[0, k + 1] = c, s
        out[1, k] = fit.scales[k] * (math.sqrt(c * c + s * s) - fit.aims[k])
        # The waves are turned by −P, so this is φ − P, taken the short way round.
        out[1, k + 1] = fit.scales[k + 1] * math.atan2(s, c)
        total += out[1, k] ** 2 + out[1, k + 1] ** 2
    for i in range(len(weights)):
        total += ridge * (weights[i] - linear[i]) ** 2
    return total


@compile_loop(fastmath={"reassoc", "contract"})
def _linearize(
    fit: FrequencyTable, waves: np.ndarray, state: np.ndarray, root: np.ndarray, slope: np.ndarray
) -> None:
    """Subtract half the cost's gradient from `slope`; make rootᵀ root half its curvature.

    Both are for the changes that keep the sum of the weights.
    """
    count = waves.shape[1]
    for k in range(0, len(waves), 2):
        size = max(math.sqrt(state[0, k] ** 2 + state[0, k + 1] ** 2), 1e-15)
        c, s, along, across = (
            state[0, k] / size,
            state[0, k + 1] / size,
            fit.scales[k],
            fit.scales[k + 1] / size,
        )
        # An amplitude is the tip of a cone where it nears 0. Gauss and Newton's curvature
        # misses the cone's sides, and steps would zigzag across the tip.
        sides = math.sqrt(across**2 + along**2 * max(1 - fit.aims[k] / size, 0.0))
        for i in range(count):
            radial = c * waves[k, i] + s * waves[k + 1, i]
            turning = c * waves[k + 1, i] - s * waves[k, i]
            root[k, i], root[k + 1, i] = along * radial, sides * turning
            slope[i] -= along * radial * state[1, k] + across * turning * state[1, k + 1]
    _remove_mean(slope)
    for row in range(len(root)):
        _remove_mean(root[row])


@compile_loop(inline="always")
def _remove_mean(vector: np.ndarray) -> None:
    total = 0.0
    for i in range(len(vector)):
        total += vector[i]
    for i in range(len(vector)):
        vector[i] -= total / len(vector)


@compile_loop(fastmath={"reassoc", "contract"})
def _minimize(
    fit: FrequencyTable, waves: np.ndarray, limits: SolveLimits, iterations: int, linear: np.ndarray
) -> bool:
    """Overwrite `linear` with the minimum, if one is reached and its weights are tame."""
    count, ridge = len(linear), max(limits.ridge, 1e-14)
    weights, trial, step, slope = linear.copy(), linear.copy(), linear.copy(), linear.copy()
    now, tried = np.empty((2, len(waves))), np.empty((2, len(waves)))
    root, lower, normal = np.empty_like(waves), np.empty((count, count)), np.empty((0, 0))
    cost, damping, moved = _cost(fit, waves, weights, linear, ridge, now), 0.0, True
    stalled, most_gain = False, _HEADROOM * max(limits.gain, float(np.linalg.norm(linear, 1)))
    for _ in range(iterations):
        if moved:
            for i in range(count):
                slope[i] = ridge * (linear[i] - weights[i])
            _linearize(fit, waves, now, root, slope)
            normal = np.dot(root.T, root)
        if not factor(normal, ridge + damping, lower):
            damping, moved = max(10 * damping, ridge), False
            continue
        solve(lower, slope, count, step)
        promised = drift = 0.0
        for i in range(count):
            promised += slope[i] * step[i]
            drift += step[i] / count
        # Damping shrinks the promise by at most this ratio, so it cannot fake convergence.
        if stalled or promised * (1 + damping / ridge) <= _TOLERANCE * cost + 1e-28:
            if np.linalg.norm(weights, 1) > most_gain:
                ridge, damping, moved, stalled = _RIDGE_RATIO * ridge, 0.0, True, False
                cost = _cost(fit, waves, weights, linear, ridge, now)
                continue
            for i in range(count):
                linear[i] = weights[i]
            return True
        for i in range(count):
            trial[i] = weights[i] + step[i] - drift
        new = _cost(fit, waves, trial, linear, ridge, tried)
        moved, stalled = new < cost, max(promised, abs(cost - new)) <= _STALL * cost
        if moved:
            cost, weights, trial, now, tried = new, trial, weights, tried, now
        damping = damping / 5 if moved else max(4 * damping, ridge)
    return False
