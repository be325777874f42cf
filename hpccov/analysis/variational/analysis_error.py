"""The standard deviation of an analysis's error: the diagonal of B − B Hᵀ (H B Hᵀ + R)⁻¹ H B."""

from collections.abc import Iterator

import numpy as np

from hpccov.analysis.variational.minimize import variational_analysis
from hpccov.analysis.variational.observing import StateObserver
from hpccov.parallel.first_rank import ask_first
from hpccov.parallel.progress import Progress

# H B Hᵀ is formed for up to this many reports.
MOST_DENSE = 4000
# With that matrix a simulated error costs one product with B, and without it a minimization.
_DENSE_SAMPLES, _SOLVED_SAMPLES = 1000, 50
_SOLVED_TOLERANCE = 1e-3
# The largest share of the analysis's variance by which B's own may differ from what it states.
_SLACK = 0.04


def map_analysis_error(
    observe: StateObserver, errors: np.ndarray, used: np.ndarray, iterations: int
) -> tuple[np.ndarray, int]:
    """Return the deviations, and from how many simulated errors; 0 if they are exact. Collective.

    `errors` and `used` are the first rank's.
    """
    comm, covariance, root = observe.observer.comm, observe.covariance, None
    if comm.bcast(np.count_nonzero(used)) <= MOST_DENSE:
        scale = 1 / errors[used, None]
        matrix = scale * observe.project(np.diag(scale[:, 0]), used)
        # Its product with its transpose is (H B Hᵀ + R)⁻¹.
        root = scale * ask_first(comm, lambda: _inverse_root(matrix), lambda own: own[:0, :0])
        if covariance.std is not None and (exact := _subtract(observe, root, used)) is not None:
            return exact, 0
    count = _SOLVED_SAMPLES if root is None else _DENSE_SAMPLES
    total, progress = np.zeros(observe.domain.local_shape), Progress()
    for first in range(0, count, observe.batch):
        progress("simulated errors", first, count)
        numbers = range(first, min(first + observe.batch, count))
        truths = covariance.sample(len(numbers), first=first)
        noise = [np.random.default_rng([1, n]).standard_normal(used.sum()) for n in numbers]
        departures = observe.at_used(truths, used) + (errors[used] * noise).T
        if root is None:
            found = np.array(list(_solve(observe, departures, errors, used, iterations)))
        else:
            found = next(observe.increments(root @ (root.T @ departures), used))
        total += np.sum((found - truths) ** 2, axis=0)
    return np.sqrt(total / count), count


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(1 + values.clip(0))


def _subtract(observe: StateObserver, root: np.ndarray, used: np.ndarray) -> np.ndarray | None:
    """Return the exact deviations, or None if B's variance is not known well enough for that."""
    covariance, comm, shape = observe.covariance, observe.observer.comm, observe.domain.local_shape
    present = True if covariance.mask is None else covariance.mask
    before = np.broadcast_to(np.square(covariance.std, dtype=np.float64) * present, shape)
    after = before.copy()
    for fields in observe.increments(root, used):
        after -= np.sum(np.square(fields, dtype=np.float64), axis=0)
    # The difference is least sure where the observations leave least.
    left = np.divide(after, before, out=np.ones(shape), where=before > 0)
    impulse = np.zeros(shape)
    if min(comm.allgather((left.min(initial=2), comm.rank)))[1] == comm.rank:
        impulse.flat[left.argmin()] = 1
    doubt = np.sum(impulse * (abs(covariance._forward(impulse) - before) - _SLACK * after))
    return np.sqrt(after.clip(0)) if comm.allreduce(float(doubt)) <= 0 else None


def _solve(
    observe: StateObserver,
    departures: np.ndarray,
    errors: np.ndarray,
    used: np.ndarray,
    iterations: int,
) -> Iterator[np.ndarray]:
    share, whole = observe.observer.share, np.zeros(len(used))
    for column in departures.T:
        whole[used] = column
        given = share(whole), share(np.where(used, errors, np.inf))
        yield variational_analysis(
            observe.covariance, observe, *given, tolerance=_SOLVED_TOLERANCE, iterations=iterations
        ).increment
