"""Radial beta kernels whose second moment on the lattice is the one asked for.

The kernel k(v) = (c - vᵀQv)₊^p has Σ k = 1 and Σ k v vᵀ = A exactly where the convex function

    Σ (c - vᵀQv)₊^(p+1) / (p + 1) - c + trace QA

is least. So Newton's method finds c and Q from the continuum's values, which hold for wide
kernels but would leave one of less than a cell with no width at all.
"""

import numpy as np

from hpccov.compiling.jit import compile_loop

_TOLERANCE = 1e-9
_MOST_STEPS = 80
# No compact kernel has the moments of an oblique needle. Such a tensor gets more room, and
# then these shares of a squared cell across it, until the lattice can hold it.
_WIDENINGS = (0.0, 0.0, 0.004, 0.016, 0.04, 0.1, 0.25, 1.0)


@compile_loop()
def fit_kernels(tensors: np.ndarray, order: int, volume: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors of v_a v_b (b ≤ a, row by row) in vᵀQv / c, and each kernel's extent.

    A kernel is cut to |v| ≤ its extent. `volume` is the integral of (1 - r²)^p over the unit ball.
    """
    count, d = tensors.shape[0], tensors.shape[1]
    size = 1 + d * (d + 1) // 2
    forms, extents = np.empty((count, size - 1)), np.empty((count, d), np.int64)
    work, tensor, box = np.empty((size + 7, size)), np.empty((d, d)), np.empty(d, np.int64)
    state, target = work[size], work[size + 1]
    for n in range(count):
        if n and _same(tensors[n], tensors[n - 1]):
            for i in range(size - 1):
                forms[n, i] = forms[n - 1, i]
            for a in range(d):
                extents[n, a] = extents[n - 1, a]
            continue
        for attempt, widening in enumerate(_WIDENINGS):
            for a in range(d):
                coupling = 0.0
                for b in range(d):
                    tensor[a, b] = tensors[n, a, b]
                    coupling += abs(tensor[a, b]) if a != b else 0.0
                tensor[a, a] += widening * min(coupling, 1.0)
                room = int(np.sqrt((2 * order + 2 + d) * abs(tensor[a, a]))) + (3 if attempt else 1)
                box[a] = room if tensor[a, a] > 0 else 0
            scale = _start(tensor, order, volume, state, target)
            if _minimize(work, scale, box, order, extents[n]):
                break
        for i in range(1, size):
            forms[n, i - 1] = -state[i] / state[0]
    return forms, extents


@compile_loop(counts_references=False)
def _minimize(
    work: np.ndarray, scale: float, box: np.ndarray, order: int, extent: np.ndarray
) -> bool:
    """Take damped Newton steps; return whether the moments were met."""
    size = work.shape[1]
    state, target, trial, step = work[size], work[size + 1], work[size + 2], work[size + 3]
    gradient = work[size + 4]
    # By duality the function stays above this if any kernel in the box has these moments.
    floor = -(scale ** (-1 / order))
    value = _objective(state, work, scale, box, order, extent)
    damping = 1.0
    for _ in range(_MOST_STEPS):
        error = _worst(gradient, target)
        if error < _TOLERANCE:
            return True
        if value < floor:
            break
        _newton_step(work, gradient, damping * error * scale, step)
        length, slope = 1.0, 0.0
        for i in range(size):
            slope += gradient[i] * step[i]
        for _ in range(60):
            for i in range(size):
                trial[i] = state[i] + length * step[i]
            tried = _objective(trial, work, scale, box, order, extent)
            if tried <= value + 0.1 * length * slope + 1e-13 * abs(value):
                break
            length /= 3
        value, damping = tried, damping / 4 if length == 1 else damping / length
        for i in range(size):
            state[i] = trial[i]
    return _worst(gradient, target) < 1e3 * _TOLERANCE


@compile_loop(inline="always")
def _same(a: np.ndarray, b: np.ndarray) -> bool:
    same = True
    for i in range(len(a)):
        for j in range(len(a)):
            same &= a[i, j] == b[i, j]
    return same


@compile_loop(inline="always")
def _worst(gradient: np.ndarray, target: np.ndarray) -> float:
    error, size = abs(gradient[0]), 0.0
    for value in target:
        size = max(size, value)
    for value in gradient:
        error = max(error, abs(value) / size)
    return error


@compile_loop(counts_references=False)
def _start(
    tensor: np.ndarray, order: int, volume: float, state: np.ndarray, target: np.ndarray
) -> float:
    """Write the continuum's kernel and the moments wanted, using up `tensor`; return its height."""
    d = len(tensor)
    spread = 2 * order + 2 + d
    state[0] = target[0] = 1.0
    i = 1
    inverse = tensor
    for a in range(d):
        for b in range(a + 1):
            target[i] = tensor[a, b]
            inverse[a, b] = inverse[b, a] = spread * target[i]
            i += 1
        # Widened, so that the neighbours which are to take some weight start with some.
        inverse[a, a] += 1.5
    determinant = 1.0
    for k in range(d):
        pivot = inverse[k, k]
        determinant *= pivot
        inverse[k, k] = 1.0
        for j in range(d):
            inverse[k, j] /= pivot
        for i in range(d):
            if i != k:
                factor, inverse[i, k] = inverse[i, k], 0.0
                for j in range(d):
                    inverse[i, j] -= factor * inverse[k, j]
    i = 1
    for a in range(d):
        for b in range(a + 1):
            state[i] = -inverse[a, b] * (1 if a == b else 2)
            i += 1
    return min(1.0, 1 / (volume * np.sqrt(determinant)))


@compile_loop(counts_references=False, fastmath={"contract"})
def _objective(
    state: np.ndarray,
    work: np.ndarray,
    scale: float,
    box: np.ndarray,
    order: int,
    extent: np.ndarray,
) -> float:
    """Return the convex function; write its gradient, its Hessian's lower half and the extent."""
    d, size = len(box), len(state)
    hessian, target, gradient = work, work[size + 1], work[size + 4]
    v, factor = work[size + 5], work[size + 6]
    extent[:] = 0
    value, rows = 0.0, 1
    for i in range(size):
        value -= state[i] * target[i]
        gradient[i] = -target[i]
        for j in range(size):
            hessian[i, j] = 0.0
    for a in range(d - 1):
        rows *= 2 * box[a] + 1
    # Along a row each monomial is a constant times a power of the last component, x.
    v[d - 1] = factor[0] = 1.0
    for row in range(rows // 2 + 1):
        rest = row
        for a in range(d - 1):
            v[a] = rest % (2 * box[a] + 1) - box[a]
            rest //= 2 * box[a] + 1
        i, level, tilt = 1, state[0], 0.0
        for a in range(d):
            for b in range(a + 1):
                factor[i] = v[a] * v[b]
                level += state[i] * factor[i] * (a < d - 1)
                tilt += state[i] * factor[i] * (b < a == d - 1)
                i += 1
        total = k0 = k1 = k2 = h0 = h1 = h2 = h3 = h4 = 0.0
        farthest = extent[d - 1]
        for x in range(-box[d - 1], box[d - 1] + 1):
            u = level + x * (tilt + x * state[size - 1])
            if u > 0:
                h, farthest = 1.0, max(farthest, abs(x))
                for _ in range(order - 1):
                    h *= u
                k, xx = h * u, float(x * x)
                total, k0, k1, k2 = total + k * u, k0 + k, k1 + k * x, k2 + k * xx
                h0, h1, h2 = h0 + h, h1 + h * x, h2 + h * xx
                h3, h4 = h3 + h * xx * x, h4 + h * xx * xx
        if h0 == 0:
            continue
        extent[d - 1] = farthest
        for a in range(d - 1):
            extent[a] = max(extent[a], int(abs(v[a])))
        # The kernel is even, so every row but the middle one stands for two.
        times = scale * (1 if row == rows // 2 else 2)
        firsts, seconds = (k0, k1, k2), (h0, h1, h2, h3, h4)
        value += times * total / (order + 1)
        for i in range(size):
            power = int(i >= size - d) + int(i == size - 1)
            gradient[i] += times * factor[i] * firsts[power]
            for j in range(i + 1):
                both = power + int(j >= size - d) + int(j == size - 1)
                hessian[i, j] += times * order * factor[i] * factor[j] * seconds[both]
    return value


@compile_loop(counts_references=False)
def _newton_step(
    hessian: np.ndarray, gradient: np.ndarray, damping: float, step: np.ndarray
) -> None:
    """Solve by Cholesky's method, in place. A kernel of few points leaves the Hessian singular."""
    size = len(step)
    for i in range(size):
        hessian[i, i] += 1e-13 * hessian[i, i] + damping
        floor = 1e-13 * hessian[i, i] + 1e-30
        for j in range(i + 1):
            rest = hessian[i, j]
            for k in range(j):
                rest -= hessian[i, k] * hessian[j, k]
            hessian[i, j] = np.sqrt(max(rest, floor)) if i == j else rest / hessian[j, j]
        rest = -gradient[i]
        for k in range(i):
            rest -= hessian[i, k] * step[k]
        step[i] = rest / hessian[i, i]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            step[i] -= hessian[k, i] * step[k]
        step[i] /= hessian[i, i]
