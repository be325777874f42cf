"""Compiled functions of small symmetric matrices, one point at a time.

Each works in the frame where a base tensor is the identity: with B = L Lᵀ, f of X about B is
L f(L⁻¹ X L⁻ᵀ) Lᵀ. The result does not depend on the units of the axes.
"""

import numpy as np

from hpccov.compiling.jit import compile_loop

LOG, EXP, POWER = range(3)

_MOST_SWEEPS = 30
_MOST_MEAN_STEPS = 2000


@compile_loop()
def about(
    bases: np.ndarray, tensors: np.ndarray, function: int, exponents: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return f of each tensor about its base, and Σ f(λ)² over the eigenvalues in that frame.

    `bases` and `exponents` have one entry, or one for each tensor. Where a tensor or a base is
    outside the function's domain, the sum is not finite.
    """
    count, d = tensors.shape[0], tensors.shape[1]
    result, squares = np.empty_like(tensors), np.zeros(count)
    frame, work, vectors = np.empty((3, d, d))
    values = np.empty(d)
    for n in range(count):
        if n < len(bases):
            _cholesky(bases[n], frame)
        _eigen_in_frame(frame, tensors[n], work, vectors)
        for i in range(d):
            if function == LOG:
                values[i] = np.log(work[i, i])
            elif function == EXP:
                values[i] = np.exp(work[i, i])
            else:
                # Rounding may take the null space of a semi-definite tensor below zero.
                value = 0.0 if work[i, i] < 0.0 else work[i, i]
                exponent = exponents[n % len(exponents)]
                values[i] = np.sqrt(value) if exponent == 0.5 else value**exponent
            squares[n] += values[i] ** 2
        _compose(frame, vectors, values, work, result[n])
    return result, squares


@compile_loop()
def means(tensors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return Karcher's mean over the first axis of `(m, n, d, d)`; `weights` is `(m, n)`."""
    members, count, d = tensors.shape[0], tensors.shape[1], tensors.shape[2]
    result = np.zeros((count, d, d))
    identity, values = np.eye(d), np.empty(d)
    frame, work, vectors, term, pull = np.empty((5, d, d))
    for n in range(count):
        mean = result[n]
        for m in range(members):
            _add(mean, weights[m, n], tensors[m, n])
        previous = np.inf
        for _ in range(_MOST_MEAN_STEPS):
            _cholesky(mean, frame)
            pull[:] = 0.0
            stiffness = 0.0
            for m in range(members):
                _eigen_in_frame(frame, tensors[m, n], work, vectors)
                for i in range(d):
                    values[i] = np.log(work[i, i])
                _compose(identity, vectors, values, work, term)
                _add(pull, weights[m, n], term)
                half = (values.max() - values.min()) / 2 + 1e-8
                stiffness += weights[m, n] * half / np.tanh(half)
            # The Hessian lies between 1 and `stiffness`; unit steps diverge for scattered tensors.
            _eigen_in_frame(identity, pull, work, vectors)
            size = 0.0
            for i in range(d):
                values[i] = np.exp(work[i, i] * 2 / (1 + stiffness))
                size += work[i, i] ** 2
            _compose(frame, vectors, values, work, mean)
            if not size > 1e-26 or 1e-16 > size >= previous:
                break
            previous = size
    return result


@compile_loop(inline="always")
def _add(total: np.ndarray, weight: float, term: np.ndarray) -> None:
    for i in range(len(total)):
        for j in range(len(total)):
            total[i, j] += weight * term[i, j]


@compile_loop(counts_references=False)
def _cholesky(tensor: np.ndarray, lower: np.ndarray) -> None:
    for i in range(len(tensor)):
        for j in range(i + 1):
            rest = tensor[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            lower[i, j] = np.sqrt(rest) if i == j else rest / lower[j, j]


@compile_loop(counts_references=False)
def _eigen_in_frame(
    lower: np.ndarray, tensor: np.ndarray, work: np.ndarray, vectors: np.ndarray
) -> None:
    """Leave the eigenvalues of L⁻¹ X L⁻ᵀ on the diagonal of `work`, by Jacobi's rotations."""
    d = len(tensor)
    for i in range(d):
        for j in range(d):
            rest = tensor[i, j]
            for k in range(i):
                rest -= lower[i, k] * vectors[k, j]
            vectors[i, j] = rest / lower[i, i]
    for i in range(d):
        for j in range(d):
            rest = vectors[i, j]
            for k in range(j):
                rest -= lower[j, k] * work[i, k]
            work[i, j] = rest / lower[j, j]
    for i in range(d):
        for j in range(d):
            vectors[i, j] = i == j
            work[j, i] = work[i, j]
    for _ in range(_MOST_SWEEPS):
        turned = False
        for p in range(d):
            for q in range(p):
                off = work[p, q]
                if not abs(off) > 1e-16 * np.sqrt(abs(work[p, p] * work[q, q])):
                    continue
                turned = True
                ratio = (work[q, q] - work[p, p]) / (2 * off)
                tangent = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(1 + ratio * ratio))
                cosine = 1 / np.sqrt(1 + tangent * tangent)
                sine = tangent * cosine
                work[p, p] -= tangent * off
                work[q, q] += tangent * off
                work[p, q] = work[q, p] = 0.0
                for k in range(d):
                    a, b = vectors[k, p], vectors[k, q]
                    vectors[k, p], vectors[k, q] = cosine * a - sine * b, sine * a + cosine * b
                    if k != p and k != q:
                        a, b = work[k, p], work[k, q]
                        work[k, p] = work[p, k] = cosine * a - sine * b
                        work[k, q] = work[q, k] = sine * a + cosine * b
        if not turned:
            return


@compile_loop(counts_references=False)
def _compose(
    lower: np.ndarray, vectors: np.ndarray, values: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """Write (L V) diag(values) (L V)ᵀ to `out`."""
    d = len(values)
    for i in range(d):
        for j in range(d):
            total = 0.0
            for k in range(i + 1):
                total += lower[i, k] * vectors[k, j]
            work[i, j] = total
    for i in range(d):
        for j in range(i + 1):
            total = 0.0
            for k in range(d):
                total += work[i, k] * values[k] * work[j, k]
            out[i, j] = out[j, i] = total
