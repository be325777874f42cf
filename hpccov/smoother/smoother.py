"""Robinson and Grooms's smoother for scattered data, in linear time."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from hpccov.errors import InputError
from hpccov.operator import Operator
from hpccov.parallel.failure import communicator, together
from hpccov.parallel.row_exchange import bounds
from hpccov.points.space import PointOwnership, PointSpace, checked_points, require_alike
from hpccov.shapes.gaussian import Shape
from hpccov.smoother.kernel import Kernel
from hpccov.smoother.rbf.interpolant import ROUGH, Interpolant
from hpccov.smoother.rbf.system import ConvergenceError
from hpccov.smoother.rbf_widths import widths_from_spacing
from hpccov.smoother.settings import checked_radius, checked_settings, checked_widths

# Smaller nuggets let clustered networks amplify at some lengths and not at others.
_NUGGETS = (0.1, 0.2, 0.5, 1.0, 3.0, 10.0)
_HARMLESS_NORM, _AMPLIFYING_NORM = 1.01, 1.2
_VALUES_AT_ONCE = 2**23


class _SmoothedField(Operator):
    """From values at an interpolant's points to its smoothed field at other points."""

    domain: PointSpace
    codomain: PointSpace

    def __init__(
        self, fit: Interpolant, kernel: Kernel, targets: PointOwnership, normalize: bool
    ) -> None:
        self._fit, self._targets, self._warned = fit, targets, False
        self._transform = fit.evaluator(targets.points, kernel, fit.tolerance)
        self._factor = np.ones((1, 1))
        if normalize:
            self._factor = 1 / fit.divisor(self._transform, kernel)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        def smooth(columns: np.ndarray) -> np.ndarray:
            coefficients = self._fit.fit(self._fit.layout.collect(columns))
            return self._targets.hand_out(self._factor * self._transform.forward(coefficients))

        return self._by_columns(smooth, x, self.domain, self.codomain)

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        def spread(columns: np.ndarray) -> np.ndarray:
            sums = self._transform.transpose(self._factor * self._targets.collect(columns))
            return self._fit.layout.hand_out(self._fit.fit_transpose(sums))

        return self._by_columns(spread, y, self.codomain, self.domain)

    def _by_columns(
        self,
        action: Callable[[np.ndarray], np.ndarray],
        x: np.ndarray,
        given: PointSpace,
        wanted: PointSpace,
    ) -> np.ndarray:
        batch = x.shape[: x.ndim - len(given.local_shape)]
        rows = x.reshape(prod(batch), prod(given.local_shape))
        result = np.empty((len(rows), prod(wanted.local_shape)), x.dtype)
        step = max(_VALUES_AT_ONCE * given.comm.size // max(given.size, wanted.size), 1)
        with _one_blas_thread():
            for first in range(0, len(rows), step):
                columns = np.ascontiguousarray(rows[first : first + step].T, np.float64)
                result[first : first + step] = action(columns).T
        if self._fit.residual > self._fit.tolerance and not self._warned:
            self._warned = True
            warnings.warn(
                f"the RBF matrix is nearly singular, and rounding leaves a residual of "
                f"{self._fit.residual:.1g}; raise the nugget or lower rbf_width",
                stacklevel=5,
            )
        return result.reshape(batch + wanted.local_shape)


class Smoother(_SmoothedField):
    """S z = (1 - ℓ²Δ)^-β ζ at the points, where ζ is the Gaussian RBF interpolant of z.

    `points` is this rank's `(n, d)`, in any order, and z is `(..., n)`. With `sphere`, points are
    latitude and longitude in degrees, and lengths are in the unit of `radius`. Collective.

    rbf_width: the RBFs' standard deviation: a number, one for each point, "auto" (or None) for
        one from the points' spacing, or "local" for one from each point's neighbours.
    length, beta: ℓ and β. A length of 0 leaves the interpolant itself.
    nugget: added to the RBF matrix's diagonal of ones. "auto" keeps S from amplifying.
    kernel: in place of `length`, a shape, or (weight, standard deviation) pairs of Gaussians.
    mask: True where there is data. Other points are ignored, and get 0.
    normalize: divide by the response to a constant, so that lone points are not pulled to 0.
    tolerance: the relative error allowed in S z.
    solver: "petsc", "scipy", or "auto" for PETSc where it is installed.
    estimate_norm: False saves that time, and the warning, when the nugget is given.
    """

    def __init__(
        self,
        points: ArrayLike,
        rbf_width: ArrayLike | str | None = None,
        length: float | None = None,
        beta: float = 0.5,
        nugget: float | str = "auto",
        *,
        kernel: Shape | Sequence[tuple[float, float]] | None = None,
        sphere: bool | float = False,
        radius: float | None = None,
        mask: ArrayLike | None = None,
        normalize: bool = False,
        tolerance: float = 1e-6,
        solver: str = "auto",
        estimate_norm: bool = True,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        self.comm = comm = communicator(comm)
        self._settings = settings = checked_settings(
            comm, length, beta, kernel, nugget, tolerance, solver
        )
        with together(comm):
            self._radius = checked_radius(sphere, radius)
        self._normalize = bool(normalize)
        switches = self._radius, self._normalize, bool(estimate_norm)
        require_alike(comm, "radius, normalize and estimate_norm", switches)
        positions, space = checked_points(comm, "points", points, self._radius, mask)
        self.domain = self.codomain = space
        layout, widths = self._distinct(positions, checked_widths(space, rbf_width))
        span = bounds(widths[:, None], comm)[:, 0]
        self.rbf_width: float | np.ndarray = float(span[0])
        """The width in use: one number, or one for each of this rank's points."""
        if span[0] < span[1]:
            self.rbf_width = layout.hand_out(widths[:, None]).reshape(space.local_shape)
        self._span = span
        self.norm: float | None = None
        """An estimate of ‖S‖₂, before any normalization."""
        with _one_blas_thread():
            self._kernel = self._kernel_within(0.1 * settings.tolerance, layout)
            fit = self._interpolant(layout, widths**2, estimate_norm)
            super().__init__(fit, self._kernel, layout, self._normalize)
        self.nugget = fit.nugget

    def at(self, targets: ArrayLike) -> Operator:
        """Return the operator from z to the smoothed field at `targets`. Collective.

        `targets` is this rank's `(..., d)`: a list of points, or a block of a grid.
        """
        positions, space = checked_points(self.comm, "targets", targets, self._radius)
        ndim = self._fit.layout.points.shape[1]
        with together(self.comm):
            if space.size and positions.shape[1] != ndim:
                raise InputError(f"targets have {positions.shape[1]} coordinates, points {ndim}")
        with _one_blas_thread():
            layout = PointOwnership(self.comm, positions.reshape(-1, ndim))
            field = _SmoothedField(self._fit, self._kernel, layout, self._normalize)
        field.domain, field.codomain = self.domain, space
        return field

    def summary(self) -> dict[str, Any]:
        """Describe the settings, and the solves so far, in plain values."""
        low, high = self._span.tolist()
        return {
            "points": self._counts[0],
            "distinct_points": self._counts[1],
            "rbf_width": low if low == high else [low, high],
            "length": self._settings.length,
            "beta": self._settings.beta,
            "nugget": self.nugget,
            "norm": self.norm,
            "normalized": self._normalize,
            "tolerance": self._settings.tolerance,
            "gaussians": self._kernel.weights.size,
            "expanded_gaussians": self._transform.expanded_terms,
            "solver": self._settings.solver,
            **self._fit.summary(),
            "ranks": self.comm.size,
        }

    def _distinct(
        self, positions: np.ndarray, widths: np.ndarray | str
    ) -> tuple[PointOwnership, np.ndarray]:
        comm = self.comm
        labels = None if isinstance(widths, str) else widths
        layout = PointOwnership(comm, positions, labels, self.domain.mask)
        self._counts = comm.allreduce(int(layout.repeats.sum())), comm.allreduce(len(layout.points))
        with together(comm):
            if not self._counts[0]:
                raise InputError("there are no points to smooth")
        if labels is not None:
            return layout, layout.labels
        length = self._settings.length
        return layout, widths_from_spacing(comm, layout.points, widths == "local", length)

    def _kernel_within(self, tolerance: float, layout: PointOwnership) -> Kernel:
        # One rank's terms serve all: processors that round differently might find other ones.
        kernel = None
        with together(self.comm):
            if self.comm.rank == 0:
                ndim = layout.points.shape[1]
                kernel = self._settings.kernel(tolerance, self._span, ndim, self._radius)
        return self.comm.bcast(kernel)

    def _interpolant(
        self, layout: PointOwnership, squares: np.ndarray, estimate: bool
    ) -> Interpolant:
        """Return the interpolant with the given nugget, or with the least that does no harm."""
        settings = self._settings
        nuggets = _NUGGETS if settings.nugget is None else (settings.nugget,)
        for nugget in nuggets:
            fit = Interpolant(
                self.comm, layout, squares, nugget, settings.tolerance, settings.solver
            )
            if settings.nugget is not None and not estimate:
                return fit
            # A user's kernel may be meant to amplify; the interpolation must add nothing to it.
            gain = max(float(np.abs(self._kernel.weights).sum()), 1.0)
            try:
                self.norm = fit.norm(self._kernel_within(ROUGH, layout))
                if self.norm <= _HARMLESS_NORM * gain or nugget == nuggets[-1]:
                    break
            except ConvergenceError:
                if nugget == nuggets[-1] or fit.user_options:
                    raise
            fit.release()
        if self.norm is not None and self.norm > _AMPLIFYING_NORM * gain:
            remedy = "use one rbf_width" if settings.nugget is None else "raise the nugget"
            warnings.warn(
                f"this smoother amplifies some patterns {self.norm:.3g} times (‖S‖ is above 1): "
                f"{remedy}, or leave nugget and rbf_width automatic",
                stacklevel=3,
            )
        return fit


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _one_blas_thread() -> AbstractContextManager[Any]:
    # The matrices are small, and the other cores belong to other ranks.
    return _thread_pools().limit(limits=1, user_api="blas")
