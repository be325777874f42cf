"""Pointwise tests on fields of small symmetric tensors."""

import numpy as np

from hpccov.errors import require
from hpccov.jit import compiled

_NOT_FINITE, _NOT_SYMMETRIC, _INDEFINITE = 1, 2, 3


def require_semidefinite(tensor: np.ndarray) -> np.ndarray:
    """Return `tensor`, `(..., d, d)`, as float64; raise PointError where it is no aspect tensor.

    Faults of the size of the input's rounding pass.
    """
    slack = 100 * float(np.finfo(tensor.dtype).eps)
    tensor = tensor.astype(np.float64, copy=False)
    flat = np.ascontiguousarray(tensor).reshape(-1, *tensor.shape[-2:])
    faults = _faults(flat, slack).reshape(tensor.shape[:-2])
    require(faults != _NOT_FINITE, "aspect is not finite")
    require(faults != _NOT_SYMMETRIC, "aspect is not symmetric")
    require(faults != _INDEFINITE, "aspect is not positive semi-definite")
    return tensor


@compiled()
def _faults(tensors: np.ndarray, slack: float) -> np.ndarray:
    d = tensors.shape[-1]
    faults = np.zeros(len(tensors), np.int8)
    work = np.empty((d, d))
    for n in range(len(tensors)):
        fault, trace = 0, 0.0
        for i in range(d):
            trace += abs(tensors[n, i, i])
            for j in range(d):
                work[i, j] = tensors[n, i, j]
                if not np.isfinite(work[i, j]):
                    fault = _NOT_FINITE
        if fault or trace == 0.0:
            faults[n] = fault or _INDEFINITE * np.any(work != 0.0)
            continue
        # The slack is relative to each axis's own size, since axes may have unlike units.
        for i in range(d):
            work[i, i] += slack * (abs(work[i, i]) + slack * trace)
        for i in range(d):
            for j in range(i):
                if (work[i, j] - work[j, i]) ** 2 > slack * abs(work[i, i] * work[j, j]):
                    fault = _NOT_SYMMETRIC
        for k in range(d):
            if not fault and work[k, k] <= 0.0:
                fault = _INDEFINITE
            for i in range(k + 1, d):
                for j in range(k + 1, i + 1):
                    work[i, j] -= work[i, k] * work[j, k] / work[k, k]
        faults[n] = fault
    return faults
