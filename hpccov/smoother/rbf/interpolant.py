"""The RBF fit on distinct points, and the norm of the smoother S = B̃ (B + nugget)⁻¹."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.parallel.row_exchange import bounds
from hpccov.points.space import PointOwnership
from hpccov.smoother.gauss_transform.transform import GaussTransform
from hpccov.smoother.kernel import Kernel
from hpccov.smoother.rbf.system import RbfSystem

ROUGH = 1e-3
"""The tolerance of everything that goes into the norm."""

_LEAST_STEPS, _MOST_STEPS = 5, 20


class Interpolant:
    """Fits RBFs of variances `squares` to the sums of the values at each point. Collective.

    Fitting the mean of m repeats with a nugget m times smaller is exactly the fit to them all.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        layout: PointOwnership,
        squares: np.ndarray,
        nugget: float,
        tolerance: float,
        solver: str,
    ) -> None:
        self.comm, self.layout, self.squares = comm, layout, squares
        self.nugget, self.tolerance = nugget, tolerance
        self._repeats = layout.repeats[:, None]
        # Coefficients can exceed the data by 1 / nugget, and every error grows with them.
        self._damping = min(nugget / comm.allreduce(layout.repeats.max(initial=1), MPI.MAX), 1)
        symmetric = bool(np.ptp(bounds(squares[:, None], comm)) == 0)
        # Unequal widths have no such bound, so they get a margin.
        self._damping *= 1 if symmetric else 0.03
        accuracy = self._accuracy(0.1 * tolerance)
        self._settings = squares, nugget / layout.repeats, accuracy, solver, symmetric
        self._systems = [RbfSystem(comm, layout.points, *self._settings)]
        self.user_options = self._systems[0].user_options

    def fit(self, sums: np.ndarray, rough: bool = False) -> np.ndarray:
        """Return the coefficients for `(points, columns)`."""
        aim, needed = (ROUGH, 3 * ROUGH) if rough else (1e-4 * self.tolerance, self.tolerance)
        return self._systems[0].solve(sums / self._repeats, max(aim, 1e-14), needed, rough)

    def fit_transpose(self, y: np.ndarray, rough: bool = False) -> np.ndarray:
        # Nothing smooths this solve's error afterwards, so it counts in full.
        needed = max((3 * ROUGH if rough else self.tolerance) * self._damping, 1e-12)
        aim = needed / 3 if rough else max(min(1e-4 * self.tolerance, needed / 10), 1e-14)
        return self._transposed_system.solve(y, aim, needed, rough) / self._repeats

    def evaluator(self, targets: np.ndarray, kernel: Kernel, tolerance: float) -> GaussTransform:
        """Return the map from coefficients to the smoothed field at `targets`."""
        # The errors of the axes and the terms add up, however large the nugget.
        accuracy = min(self._accuracy(tolerance), 0.01 * tolerance)
        points = self.layout.points
        return GaussTransform(self.comm, points, self.squares, targets, kernel, accuracy)

    def divisor(self, transform: GaussTransform, kernel: Kernel) -> np.ndarray:
        """Return the response to a constant at a transform's targets, kept safe to divide by.

        Beside a void the interpolant of a constant can swing through zero, and far into it the
        response is lost in the error. There the divisor is larger, and the result fades to 0.
        """
        overlap = self.evaluator(self.layout.points, kernel.identity(), self.tolerance)
        positive = self._repeats / (overlap.forward(1.0 * self._repeats) + self.nugget)
        both = transform.forward(np.hstack([self.fit(1.0 * self._repeats), positive]))
        narrowest = bounds(self.squares[:, None], self.comm)[0]
        least = 1e-3 * np.abs(kernel.smoothed(narrowest)[0]).sum() / (1 + self.nugget)
        return np.maximum(both[:, :1], np.maximum(0.2 * both[:, 1:], least))

    def norm(self, kernel: Kernel) -> float:
        """Estimate ‖S‖₂ from below."""
        transform = self.evaluator(self.layout.points, kernel, 10 * ROUGH)
        # Without a nugget, the few patterns that a rough solve skips may be the ones that grow.
        rough = self.nugget >= 1e-5
        root = np.sqrt(self._repeats)
        return _largest_singular_value(
            lambda x: root * transform.forward(self.fit(root * x, rough)),
            lambda y: root * self.fit_transpose(transform.transpose(root * y), rough),
            root * (0.5 + _noise(self.layout.points)[:, None]),
            lambda x: float(np.sqrt(self.comm.allreduce(np.sum(x * x)))),
        )

    @property
    def residual(self) -> float:
        return max(system.residual for system in self._systems)

    def summary(self) -> dict[str, Any]:
        iterations = max(system.iterations for system in self._systems)
        return self._systems[0].summary() | {"iterations": iterations, "residual": self.residual}

    def release(self) -> None:
        for system in self._systems:
            system.release()

    @cached_property
    def _transposed_system(self) -> RbfSystem:
        if not self._settings[-1]:
            self._systems.append(RbfSystem(self.comm, self.layout.points, *self._settings, True))
        return self._systems[-1]

    def _accuracy(self, tolerance: float) -> float:
        return max(tolerance * self._damping, 1e-18)


def _largest_singular_value(
    forward: Callable[[np.ndarray], np.ndarray],
    transpose: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    norm: Callable[[np.ndarray], float],
) -> float:
    """Golub and Kahan's bidiagonalization, until the estimate has stopped growing."""
    vector, previous = start / norm(start), np.zeros_like(start)
    entries, estimates = [0.0], [0.0]
    for half_step in range(2 * _MOST_STEPS):
        following = (transpose if half_step % 2 else forward)(vector) - entries[-1] * previous
        entries.append(norm(following))
        # The bidiagonal matrix's singular values are the eigenvalues of this one.
        estimates.append(float(np.linalg.eigvalsh(np.diag(entries[1:], -1))[-1]))
        exhausted = entries[-1] <= ROUGH * estimates[-1]
        if exhausted or (
            half_step >= 2 * _LEAST_STEPS - 2 and estimates[-1] < 1.01 * estimates[-3]
        ):
            break
        vector, previous = following / entries[-1], vector
    return estimates[-1]


def _noise(points: np.ndarray) -> np.ndarray:
    """Return values in [-1, 1) that depend on position alone, and so not on the ranks."""
    state = np.zeros(len(points), np.uint64)
    for bits in (points + 0.0).view(np.uint64).T:
        for _ in range(2):
            state = (state ^ (state >> np.uint64(32)) ^ bits) * np.uint64(0x9E3779B97F4A7C15)
    return (state >> np.uint64(11)) / 2.0**52 - 1
