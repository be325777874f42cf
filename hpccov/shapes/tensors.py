"""Pointwise tests on fields of small symmetric tensors."""

import numpy as np

from hpccov.compiling.jit import as_writable, compile_loop
from hpccov.errors import require

_NOT_FINITE, _NOT_SYMMETRIC, _INDEFINITE = 1, 2, 3


def require_semidefinite(tensor: np.ndarray) -> np.ndarray:
    """Return `tensor`, `(..., d, d)`, as float64; raise PointError where it is no aspect tensor.

    Faults of the size of the input's rounding pass.
    """
    slack = 100 * float(np.finfo(tensor.dtype).eps)
    tensor = tensor.astype(np.float64, copy=False)
    flat = as_writable(np.ascontiguousarray(tensor)).reshape(-1, *tensor.shape[-2:])
    faults = _faults(flat, slack).reshape(tensor.shape[:-2])
    if not faults.any():
        return tensor
    require(faults != _NOT_FINITE, "aspect is not finite")
    require(faults != _NOT_SYMMETRIC, "aspect is not symmetric")
    require(faults != _INDEFINITE, "aspect is not positive semi-definite")
    return tensor


@compile_loop()
def _faults(tensors: np.ndarray, slack: float) -> np.ndarray:
    d, faults = tensors.shape[-1], np.zeros(len(tensors), np.int8)
    # Padding every tensor to 4 by 4 lets all the loops below unroll into straight code.
    work = np.zeros((4, 4))
    for n in range(len(tensors)):
        total, trace = 0.0, 0.0
        for i in range(4):
            for j in range(4):
                work[i, j] = tensors[n, i, j] if i < d and j < d else 0.0
                total += abs(work[i, j])
            trace += abs(work[i, i])
        # The slack is relative to each axis's own size, since axes may have unlike units.
        for i in range(4):
            work[i, i] += slack * (abs(work[i, i]) + slack * trace) if i < d else 1.0
        symmetric, definite = True, True
        for i in range(4):
            for j in range(i):
                symmetric &= (work[i, j] - work[j, i]) ** 2 <= slack * abs(work[i, i] * work[j, j])
        for k in range(4):
            definite &= work[k, k] > 0.0
            pivot = 1 / work[k, k]
            for i in range(k + 1, 4):
                for j in range(k + 1, i + 1):
                    work[i, j] -= work[i, k] * pivot * work[j, k]
        if not total < np.inf:
            faults[n] = _NOT_FINITE
        elif total and not (symmetric and definite):
            faults[n] = _INDEFINITE if symmetric else _NOT_SYMMETRIC
    return faults
