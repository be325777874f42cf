"""Predicting an observation from a few others under a sum of Gaussians, with derivatives."""

import numpy as np

from hpccov.compiling.fast_exp import exp_minus
from hpccov.compiling.jit import compile_loop


@compile_loop(fastmath={"contract", "reassoc"})
def predict(
    places: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray,
    groups: np.ndarray,
    terms: np.ndarray,
) -> np.ndarray:
    """Predict the last point of each row of `groups` from the others; -1 is no point.

    `places` has a level and then Cartesian coordinates. A row of `terms` is a variance and the
    inverse squares of a horizontal and a vertical length. Each row of the result holds the miss
    e, its variance v, the others' own χ² for each of them, and the derivatives of
    ½ (log v + e²/v) by the logarithms of each term's variance and lengths, and of the noise.
    """
    size, count = groups.shape[1], len(terms)
    result = np.zeros((len(groups), 3 * count + 4))
    most = size * (size + 1) // 2
    flat, upright, products = np.empty(most), np.empty(most), np.empty(most)
    kernels, factor = np.empty((count, most)), np.empty((size, size))
    members, solved, weights = np.empty(size, np.int64), np.empty(size), np.empty(size)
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
        for k in range(count):
            variance, across, along = terms[k, 0], terms[k, 1] / 2, terms[k, 2] / 2
            kernel = kernels[k]
            for p in range(pairs):
                kernel[p] = variance * exp_minus(across * flat[p] + along * upright[p])
            for p in range(pairs):
                products[p] += kernel[p]

        # Cholesky's factor, row by row, and its inverse applied to the values.
        pairs = 0
        for i in range(n):
            for j in range(i + 1):
                rest = products[pairs] + (noise[members[i]] if i == j else 0.0)
                for k in range(j):
                    rest -= factor[i, k] * factor[j, k]
                least = 1e-13 * products[0]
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
            result[row, -1] += weights[i] * solved[i] * noise[members[i]]
        for k in range(count):
            whole = across = along = 0.0
            for p in range(pairs):
                part = products[p] * kernels[k, p]
                whole += part
                across += part * flat[p]
                along += part * upright[p]
            result[row, 3 + 3 * k] = whole
            result[row, 4 + 3 * k] = across * terms[k, 1]
            result[row, 5 + 3 * k] = along * terms[k, 2]
    return result
