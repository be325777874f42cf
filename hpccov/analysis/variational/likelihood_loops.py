"""Predicting an observation from a few others under a sum of Gaussians, with derivatives.

Each Gaussian belongs to one of three independent fields: a value's own, the streamfunction or the
velocity potential. An observation is a sum of multiples of those fields and of their gradients.
"""

import numpy as np

from hpccov.compiling.fast_exp import exp_minus
from hpccov.compiling.jit import compile_loop

OWN, STREAMFUNCTION, POTENTIAL = range(3)


def predict(
    places: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray,
    groups: np.ndarray,
    terms: np.ndarray,
    loads: np.ndarray | None = None,
    fields: np.ndarray | None = None,
    gains: np.ndarray | None = None,
    basis: np.ndarray | None = None,
) -> np.ndarray:
    """Predict the last point of each row of `groups` from the others; -1 is no point.

    `places` has a level and then Cartesian coordinates. A row of `terms` is a variance and the
    inverse squares of a horizontal and a vertical length. Each row of the result holds the miss
    e, its variance v, the others' own χ² for each of them, and the derivatives of
    ½ (log v + e²/v) by the logarithms of each term's variance and lengths, and of the noise.

    With winds, `fields` names the field of each term, and a row of `loads` has what the point
    takes of the value's own field, of ψ, of ∇ψ and of ∇χ. The variance of a term of ψ or χ is
    that of a component of its wind. The winds' noise then has a derivative of its own.

    `gains` multiply each term's deviation at each point. The last derivatives are those by adding
    a column of `basis` to the logarithm of each term's gains, and of each noise's deviation.
    """
    none = np.empty((len(places), 0))
    loads, gains, basis = (none if a is None else a for a in (loads, gains, basis))
    fields = np.zeros(len(terms), np.int64) if fields is None else fields
    arrays = map(np.ascontiguousarray, (terms, loads, fields, gains, basis))
    return _predict(places, values, noise, groups, *arrays)


@compile_loop(fastmath={"contract", "reassoc"})
def _load_pairs(
    places: np.ndarray, loads: np.ndarray, members: np.ndarray, parts: np.ndarray
) -> None:
    """Fill in what multiplies L², 1 and −1/L² in each field's covariance of each pair."""
    axes, pair = places.shape[1] - 1, 0
    for i in range(len(members)):
        for j in range(i + 1):
            a, b = members[i], members[j]
            parts[OWN, 1, pair] = loads[a, 0] * loads[b, 0]
            for field in (STREAMFUNCTION, POTENTIAL):
                first, one, other, both = 2 + (field - 1) * axes, 0.0, 0.0, 0.0
                for axis in range(axes):
                    step = places[a, 1 + axis] - places[b, 1 + axis]
                    one += loads[a, first + axis] * step
                    other += loads[b, first + axis] * step
                    both += loads[a, first + axis] * loads[b, first + axis]
                if field == STREAMFUNCTION:
                    parts[field, 0, pair] = loads[a, 1] * loads[b, 1]
                    both += loads[a, 1] * other - loads[b, 1] * one
                parts[field, 1, pair], parts[field, 2, pair] = both, one * other
            pair += 1


@compile_loop(fastmath={"contract", "reassoc"})
def _predict(
    places: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray,
    groups: np.ndarray,
    terms: np.ndarray,
    loads: np.ndarray,
    fields: np.ndarray,
    gains: np.ndarray,
    basis: np.ndarray,
) -> np.ndarray:
    size, count, shapes = groups.shape[1], len(terms), basis.shape[1]
    windy = loads.shape[1] > 0
    noises = 2 if windy else 1
    first_noise = 3 + 3 * count
    first_shape = first_noise + noises
    result = np.zeros((len(groups), first_shape + (count + noises) * shapes))
    most = size * (size + 1) // 2
    flat, upright, products = np.empty(most), np.empty(most), np.empty(most)
    kernels, stretches, parts = (
        np.empty((count, most)),
        np.empty((count, most)),
        np.zeros((3, 3, most)),
    )
    factor, members = np.empty((size, size)), np.empty(size, np.int64)
    solved, weights, shares = np.empty(size), np.empty(size), np.empty(size)
    for row in range(len(groups)):
        n = 0
        for point in groups[row]:
            if point >= 0:
                members[n] = point
                n += 1
        pairs = 0
        for i in range(n):
            for j in range(i + 1):
                a, b, square = members[i], members[j], 0.0
                for axis in range(1, places.shape[1]):
                    square += (places[a, axis] - places[b, axis]) ** 2
                flat[pairs], upright[pairs] = square, (places[a, 0] - places[b, 0]) ** 2
                products[pairs] = 0.0
                pairs += 1
        if windy:
            _load_pairs(places, loads, members[:n], parts)
        for k in range(count):
            variance, across, along = terms[k, 0], terms[k, 1] / 2, terms[k, 2] / 2
            kernel = kernels[k]
            for p in range(pairs):
                kernel[p] = variance * exp_minus(across * flat[p] + along * upright[p])
            if gains.shape[1]:
                for i in range(n):
                    shares[i], start = gains[members[i], k], i * (i + 1) // 2
                    for j in range(i + 1):
                        kernel[start + j] *= shares[i] * shares[j]
            if windy:
                own, stretch, inverse = parts[fields[k]], stretches[k], terms[k, 1]
                for p in range(pairs):
                    wide, narrow = own[0, p] * (1 / inverse), own[2, p] * inverse
                    stretch[p] = 2 * kernel[p] * (wide + narrow)
                    kernel[p] *= wide + own[1, p] - narrow
            for p in range(pairs):
                products[p] += kernel[p]

        # Cholesky's factor, row by row, and its inverse applied to the values.
        pairs = 0
        for i in range(n):
            for j in range(i + 1):
                rest = products[pairs] + (noise[members[i]] if i == j else 0.0)
                for k in range(j):
                    rest -= factor[i, k] * factor[j, k]
                least = 1e-13 * products[pairs]
                factor[i, j] = 1 / np.sqrt(max(rest, least)) if i == j else rest * factor[j, j]
                pairs += 1
            rest = values[members[i]]
            for k in range(i):
                rest -= factor[i, k] * solved[k]
            solved[i] = rest * factor[i, i]
        deviation = 1 / factor[n - 1, n - 1]
        miss, spread = solved[n - 1] * deviation, deviation**2
        result[row, 0], result[row, 1] = miss, spread
        for i in range(n - 1):
            result[row, 2] += solved[i] ** 2 / (n - 1)

        # With u the weights that give the miss and α = K⁻¹y on the others, a change dK
        # moves v by uᵀ dK u and e by −uᵀ dK α.
        for i in range(n - 1):
            weights[i] = 0.0
        weights[n - 1], solved[n - 1] = deviation, 0.0
        for i in range(n - 1, -1, -1):
            weights[i] *= factor[i, i]
            solved[i] *= factor[i, i]
            for j in range(i):
                weights[j] -= factor[i, j] * weights[i]
                solved[j] -= factor[i, j] * solved[i]
        pairs = 0
        for i in range(n):
            solved[i] = ((1 - miss**2 / spread) / 2 * weights[i] - miss * solved[i]) / spread
            for j in range(i + 1):
                products[pairs] = weights[i] * solved[j] + (i != j) * weights[j] * solved[i]
                pairs += 1
            part = weights[i] * solved[i] * noise[members[i]]
            kind = 1 if windy and loads[members[i], 0] == 0 else 0
            result[row, first_noise + kind] += part
            for s in range(shapes):
                column = first_shape + (count + kind) * shapes + s
                result[row, column] += 2 * part * basis[members[i], s]
        for k in range(count):
            whole = across = along = stretched = 0.0
            for p in range(pairs):
                part = products[p] * kernels[k, p]
                whole += part
                across += part * flat[p]
                along += part * upright[p]
            for p in range(pairs if windy else 0):
                stretched += products[p] * stretches[k, p]
            result[row, 3 + 3 * k] = whole
            result[row, 4 + 3 * k] = across * terms[k, 1] + stretched
            result[row, 5 + 3 * k] = along * terms[k, 2]
            if not shapes:
                continue
            for i in range(n):
                shares[i], start, whole = 0.0, i * (i + 1) // 2, 0.0
                for j in range(i + 1):
                    part = products[start + j] * kernels[k, start + j]
                    shares[j] += part
                    whole += part
                shares[i] += whole
            for i in range(n):
                for s in range(shapes):
                    result[row, first_shape + k * shapes + s] += shares[i] * basis[members[i], s]
    return result
