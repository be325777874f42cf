"""The sum of smoothed RBFs at any points, each Gaussian taken the cheaper of two ways."""

import numpy as np
from mpi4py import MPI

from hpccov.parallel.row_exchange import bounds
from hpccov.smoother.gauss_transform.chebyshev_boxes import keys_of, most_boxes
from hpccov.smoother.gauss_transform.direct import DirectSum
from hpccov.smoother.gauss_transform.expansion import (
    BOX_SIDE,
    Expansion,
    reach_of,
    series_order,
    width_nodes,
)
from hpccov.smoother.kernel import Kernel

# Rough costs in nanoseconds. They choose between ways that give the same result.
_PAIR, _PAIR_AND_TERM, _MULTIPLY_ADD, _MATRIX_PRODUCT, _EXPANSION = 0.8, 0.5, 0.08, 300.0, 2e6
_PROBES = 32


class GaussTransform:
    """y_i = Σ_j (kernel * RBF_j)(target_i) x_j, for values `(points, columns)`. Collective.

    RBF j is exp(-r²/2 squares[j]) about source j, and each rank's points should be compact.
    Every smoothed RBF is right to `accuracy` times its height.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        sources: np.ndarray,
        squares: np.ndarray,
        targets: np.ndarray,
        kernel: Kernel,
        accuracy: float,
    ) -> None:
        self._sizes = len(sources), len(targets)
        self._parts: list[tuple[np.ndarray, DirectSum | Expansion]] = []
        self.expanded_terms = 0
        domain = bounds(np.concatenate([bounds(sources, comm), bounds(targets, comm)]))
        if not np.isfinite(domain).all():
            return  # There are no targets.
        for rows in width_classes(comm, squares):
            points = sources if rows.size == len(sources) else sources[rows]
            low, high = bounds(squares[rows, None], comm)[:, 0]
            narrow = _direct_terms(comm, points, targets, kernel, (low, high), domain, accuracy)
            common = comm, points, squares[rows], targets
            if narrow > 0:
                reach = reach_of(accuracy) * np.sqrt(high + kernel.variances[narrow - 1])
                self._parts.append((rows, DirectSum(*common, kernel[:narrow], reach)))
            if narrow < kernel.weights.size:
                wide = Expansion(*common, kernel[narrow:], (low, high), domain, accuracy)
                self._parts.append((rows, wide))
            self.expanded_terms = max(self.expanded_terms, kernel.weights.size - narrow)

    def forward(self, x: np.ndarray) -> np.ndarray:
        y = np.zeros((self._sizes[1], x.shape[1]))
        for rows, part in self._parts:
            y += part.forward(x[rows])
        return y

    def transpose(self, y: np.ndarray) -> np.ndarray:
        x = np.zeros((self._sizes[0], y.shape[1]))
        for rows, part in self._parts:
            x[rows] += part.transpose(y)
        return x


def width_classes(comm: MPI.Intracomm, squares: np.ndarray) -> list[np.ndarray]:
    """Group RBFs whose widths are within a factor 2, alike on all ranks. Collective."""
    classes = np.log2(squares / bounds(squares[:, None], comm)[0]) // 2
    present = np.unique(np.concatenate(comm.allgather(np.unique(classes))))
    return [np.flatnonzero(classes == number) for number in present]


def _direct_terms(
    comm: MPI.Intracomm,
    sources: np.ndarray,
    targets: np.ndarray,
    kernel: Kernel,
    span: tuple[float, float],
    domain: np.ndarray,
    accuracy: float,
) -> int:
    """Return how many of the kernel's terms, from the narrowest, are best summed directly."""
    ndim, terms = sources.shape[1], kernel.weights.size
    if ndim > 3:
        return terms
    # A leaf's sources reach somewhat further than any one target's.
    pairs = 1.5 * _pairs(
        comm, sources, targets, reach_of(accuracy) ** 2 * (span[1] + kernel.variances)
    )
    direct = np.append(0, pairs * (_PAIR + _PAIR_AND_TERM * np.arange(1, terms + 1)))
    best, least = terms, direct[-1]
    order, points = series_order(accuracy), comm.allreduce(len(sources) + len(targets))
    variances, tried = span[0] + kernel.variances, 0.0
    for first, variance in enumerate(variances):
        side = BOX_SIDE * np.sqrt(variance)
        if direct[first] + _EXPANSION > least:
            break
        if variance < 1.5 * tried or np.max(domain[1] - domain[0]) / side >= most_boxes(ndim):
            continue
        tried = variance
        clouds = [sources] if targets is sources else [sources, targets]
        cells = [np.floor((cloud - domain[0]) / side).astype(np.int64) for cloud in clouds]
        boxes = comm.allreduce(np.mean([np.unique(keys_of(c)).size for c in cells]))
        # Each level up has fewer boxes: by 4 or more on surfaces and in volumes, by 2 on lines.
        levels = np.log2(variances[first:] / variance) // 2
        products = 5 * ndim * np.maximum(boxes * 0.5 ** (min(ndim, 2) * levels), 1).sum()
        if kernel.radius is not None:
            products *= 2.5  # Between axes, the series pass through boxes off the surface.
        cost = products * (_MATRIX_PRODUCT + _MULTIPLY_ADD * order ** (ndim + 1))
        cost += points * (ndim * order + 2 * _MULTIPLY_ADD * order**ndim) + _EXPANSION
        cost = direct[first] + cost * width_nodes(span, kernel.variances[first], accuracy)
        if cost < least:
            best, least = first, cost
    return comm.bcast(best)


def _pairs(
    comm: MPI.Intracomm, sources: np.ndarray, targets: np.ndarray, squares: np.ndarray
) -> np.ndarray:
    """Estimate from a few targets how many pairs are within each of the squared distances."""
    total = comm.allreduce(len(targets))
    count = min(-(-_PROBES * len(targets) // total), len(targets))
    chosen = np.random.default_rng(comm.rank).choice(len(targets), count, replace=False)
    probes = np.concatenate(comm.allgather(targets[chosen]))
    probes = probes[:: max(len(probes) // _PROBES, 1)]
    columns, within = np.ascontiguousarray(sources.T), np.zeros(squares.size)
    for probe in probes:
        gaps = np.sum((columns - probe[:, None]) ** 2, axis=0)
        within += np.searchsorted(np.sort(gaps[gaps <= squares[-1]]), squares, side="right")
    return comm.allreduce(within) * total / len(probes)
