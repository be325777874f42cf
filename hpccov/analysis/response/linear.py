"""The linear response filter's weights: the normal equations (13), with (14) or (15)."""

import math
from typing import NamedTuple

import numpy as np

from hpccov.analysis.response.algebra import factor, fill_waves, solve
from hpccov.analysis.response.frequencies import FrequencyTable
from hpccov.analysis.response.grouping import GroupedStations
from hpccov.compiling.jit import compile_loop
from hpccov.points.kdtree import select_row
from hpccov.points.metric import offsets

_RIDGE_RATIO = 10.0
# Under a smaller ridge, large weights fit little but the noise between close stations.
_FIRM_RIDGE = 5e-4
# In √κ. A target is wholly in the interior up to the first distance, and not at all from the
# second: to its nearest neighbour, and to its neighbours' centre of mass.
_GAP, _EDGE = (0.75, 1.0), (0.3, 0.5)


class SolveLimits(NamedTuple):
    """`ridge` is the first one tried, and the last is `rungs - 1` powers of ten above it.

    Σ|w| is at most `gain` at edges and in gaps, and up to 1 + `interior_bonus` times that inside.
    """

    neighbors: int
    least: int
    ridge: float
    rungs: int
    gain: float
    interior_bonus: float


@compile_loop()
def keep_nearest(
    starts: np.ndarray,
    indices: np.ndarray,
    squared: np.ndarray,
    sizes: np.ndarray,
    limits: SolveLimits,
) -> int:
    """Cut each row to its nearest neighbours, in their order, or to none if it has too few."""
    first = used = 0
    ranked, unused = np.empty((len(sizes), 1)), np.zeros(len(sizes), np.int64)
    for t in range(1, len(starts)):
        end, bound, ties = starts[t], np.inf, 0
        if end - first > limits.neighbors:
            for i in range(first, end):
                ranked[i - first, 0] = squared[i]
            select_row(ranked, unused, 0, 0, end - first - 1, limits.neighbors - 1)
            bound = ranked[limits.neighbors - 1, 0]
            for i in range(limits.neighbors):
                ties += ranked[i, 0] == bound
        places = 0
        for i in range(first, end):
            places += sizes[indices[i]]
        for i in range(first, end if places >= limits.least else first):
            if squared[i] < bound or (squared[i] == bound and ties > 0):
                ties -= squared[i] == bound
                indices[used], squared[used] = indices[i], squared[i]
                used += 1
        first, starts[t] = end, used
    return used


@compile_loop()
def workspace(fit: FrequencyTable, network: GroupedStations, neighbors: int) -> tuple:
    """Scratch arrays for `design`."""
    nodes, ndim = neighbors * 2 * network.nodes.shape[1], fit.multiples.shape[1]
    highest = np.abs(fit.multiples).max()
    return (
        np.empty(nodes, np.int64),
        np.empty((ndim, nodes)),
        np.empty((ndim, 2 * highest + 1, 2, nodes)),
        np.empty((len(fit.scales), nodes)),
    )


@compile_loop(fastmath={"reassoc", "contract"})
def design(
    fit: FrequencyTable,
    network: GroupedStations,
    origins: np.ndarray,
    at: int,
    groups: np.ndarray,
    scratch: tuple,
) -> np.ndarray:
    """Return each group's cosines and sines about `origins[at]`, a column a group."""
    chosen, apart, powers, waves = scratch
    count = 0
    for group in groups:
        for node in range(network.starts[group], network.starts[group + 1]):
            chosen[count] = node
            count += 1
    offsets(network.metric, origins, at, network.nodes, chosen[:count], apart)
    matrix = np.empty((len(waves), len(groups)))
    fill_waves(fit, apart, count, powers, matrix if count == len(groups) else waves)
    node = 0
    for column in range(len(groups) if count > len(groups) else 0):
        size = network.starts[groups[column] + 1] - network.starts[groups[column]]
        for row in range(len(waves)):
            matrix[row, column] = waves[row, node]
        for other in range(node + 1, node + size):
            for row in range(len(waves)):
                matrix[row, column] += waves[row, other]
        for row in range(len(waves) if size > 1 else 0):
            matrix[row, column] *= 1 / size
        node += size
    return matrix


@compile_loop(inline="always")
def _centre(network: GroupedStations, groups: np.ndarray, origin: np.ndarray) -> None:
    """An origin that depends on the neighbours alone, and not on the target."""
    for axis in range(origin.shape[1]):
        origin[0, axis] = 0.0
        for group in groups:
            origin[0, axis] += network.centres[group, axis] / len(groups)
    if network.metric.radius:
        norm = math.sqrt(origin[0, -3] ** 2 + origin[0, -2] ** 2 + origin[0, -1] ** 2)
        for axis in range(origin.shape[1] - 3, origin.shape[1]):
            origin[0, axis] *= network.metric.radius / norm


@compile_loop(inline="always")
def _barnes(squared: np.ndarray, kappa: float, out: np.ndarray) -> None:
    nearest, total = squared.min(), 0.0
    for i in range(len(squared)):
        out[i] = math.exp((nearest - squared[i]) / kappa)
        total += out[i]
    for i in range(len(squared)):
        out[i] /= total


@compile_loop()
def _interior_share(
    network: GroupedStations, target: np.ndarray, groups: np.ndarray, squared: np.ndarray
) -> float:
    """Return 1 for a target with observations near it and all round, falling to 0 without.

    Large weights there only undo uneven spacing; at an edge or in a gap they extrapolate.
    """
    length = math.sqrt(network.squared_length)
    gap = (_GAP[1] - math.sqrt(squared.min()) / length) / (_GAP[1] - _GAP[0])
    if gap <= 0:
        return 0.0
    pull, total = np.zeros(len(target)), 0.0
    for i, group in enumerate(groups):
        weight = math.exp(-squared[i] / (4 * network.squared_length))
        total += weight
        for axis in range(len(target)):
            pull[axis] += weight * (network.centres[group, axis] - target[axis])
    edge = (_EDGE[1] - math.sqrt(np.dot(pull, pull)) / total / length) / (_EDGE[1] - _EDGE[0])
    return max(min(gap, edge, 1.0), 0.0)


@compile_loop(fastmath={"reassoc", "contract"})
def linear_weights(
    fit: FrequencyTable,
    network: GroupedStations,
    limits: SolveLimits,
    shared: bool,
    targets: np.ndarray,
    rows: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> int:
    """Replace the rows' squared distances by weights; return how many systems were built.

    With `shared` the matrix (15) does not depend on the target, so that targets with the same
    neighbours use the same factors.
    """
    starts, indices, data = rows
    size, origin = limits.neighbors, np.empty((1, targets.shape[1]))
    scratch = workspace(fit, network, size)
    right, barnes, trial, failed = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    factors, ready = np.empty((limits.rungs, size, size)), np.zeros(limits.rungs, np.int64)
    matrix, normal, earlier = np.empty((0, 0)), np.empty((0, 0)), indices[:0]
    own, built = np.empty(1, np.int64), 0
    for t in range(len(targets)):
        groups, weights = indices[starts[t] : starts[t + 1]], data[starts[t] : starts[t + 1]]
        count = len(groups)
        if not count:
            continue
        same = shared and count == len(earlier)
        for i in range(count if same else 0):
            same &= groups[i] == earlier[i]
        if not same:
            for axis in range(targets.shape[1]):
                origin[0, axis] = targets[t, axis]
            if shared:
                _centre(network, groups, origin)
            matrix = design(fit, network, origin, 0, groups, scratch)
            for row in range(len(matrix)):
                for i in range(count):
                    matrix[row, i] *= fit.scales[row]
            normal, earlier, built = np.dot(matrix.T, matrix), groups, built + 1
            ready[:] = 0

        own[0] = t
        _, apart, powers, waves = scratch
        offsets(network.metric, origin, 0, targets, own, apart)
        fill_waves(fit, apart, 1, powers, waves)
        right[:] = 0.0
        for k in range(len(fit.turns)):
            # The waves are turned by −P, which the target's own must not be.
            c, s, aim = fit.turns[k, 0], fit.turns[k, 1], fit.aims[2 * k]
            a = aim * fit.scales[2 * k] * (waves[2 * k, 0] * c - waves[2 * k + 1, 0] * s)
            b = aim * fit.scales[2 * k + 1] * (waves[2 * k, 0] * s + waves[2 * k + 1, 0] * c)
            for i in range(count):
                right[i] += a * matrix[2 * k, i] + b * matrix[2 * k + 1, i]

        _barnes(weights, network.squared_length, barnes)
        # Raise the ridge until the weights are tame. Past the last rung they are Barnes's.
        inside = _interior_share(network, targets[t], groups, weights)
        too_much = missed = 0.0
        for rung in range(limits.rungs + 1):
            trial[:], ridge = 0.0, limits.ridge * _RIDGE_RATIO**rung
            most = limits.gain * (1 + inside * limits.interior_bonus * (ridge > _FIRM_RIDGE))
            if rung < limits.rungs:
                if not ready[rung]:
                    ready[rung] = 1 if factor(normal, ridge, factors[rung]) else -1
                if ready[rung] < 0:
                    continue
                solve(factors[rung], right, count, trial)
            # What the weights lack of their sum is made up from the Barnes analysis.
            lack = fit.aims[0] * fit.turns[0, 0]
            for i in range(count):
                lack -= trial[i]
            for i in range(count):
                trial[i] += lack * barnes[i]
            reached = float(np.linalg.norm(trial[:count], 1))
            if reached <= most or rung == limits.rungs:
                break
            too_much, missed, trial, failed = reached, most, failed, trial
        # A blend that meets the limit keeps the analysis continuous where the rung changes.
        share = max(missed - reached, 0.0) / (too_much - reached) if too_much else 0.0
        for i in range(count):
            weights[i] = trial[i] + share * (failed[i] - trial[i]) if share else trial[i]
    return built
