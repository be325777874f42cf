"""The smoother's arguments other than its points, checked alike on every rank."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from hpccov.errors import InputError, one_of, real_array, require
from hpccov.parallel import petsc as petsc_library
from hpccov.parallel.failure import require_alike, together
from hpccov.points.metric import number
from hpccov.points.space import PointSpace, on_rank
from hpccov.shapes.gaussian import Shape
from hpccov.shapes.gaussian_sum import SHAPE_RANGE
from hpccov.smoother.kernel import Kernel, helmholtz_kernel, own_kernel
from hpccov.sphere import sphere_radius

MOST_WIDTHS = 1e7
"""The widest that the kernel or an RBF may be, in widths of the narrowest RBF."""

_TINY, _HUGE = 1e-100, 1e100


class Settings:
    """Plain values, equal on all ranks. A `nugget` of None is to be chosen. Collective."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        length: float | None,
        beta: float,
        kernel: Shape | Sequence[tuple[float, float]] | None,
        nugget: float | str,
        tolerance: float,
        solver: str,
    ) -> None:
        with together(comm):
            if (length is None) == (kernel is None):
                raise InputError("give either `length` or `kernel`")
            if isinstance(nugget, str) and nugget != "auto":
                raise InputError(f"`nugget` must be a number or 'auto', not {nugget!r}")
            self.own = kernel
            self.length = None if length is None else number("length", length, 0, _HUGE)
            self.beta = None if length is None else number("beta", beta, *SHAPE_RANGE)
            self.nugget = None if isinstance(nugget, str) else number("nugget", nugget, 0, 1e6)
            self.tolerance = number("tolerance", tolerance, 1e-10, 0.1)
            one_of("`solver`", solver, ("auto", "petsc", "scipy"))
        shown = self.length, self.beta, self.nugget, self.tolerance, solver
        require_alike(comm, "`length`, `beta`, `nugget`, `tolerance` and `solver`", shown)
        found = solver != "scipy" and comm.allreduce(petsc_library.load(comm) is not None, MPI.LAND)
        with together(comm):
            if solver == "petsc" and not found:
                raise InputError('`solver="petsc"` needs petsc4py with real numbers; found none')
        self.solver = "petsc" if found else "scipy"

    def kernel(self, tolerance: float, span: np.ndarray, ndim: int, radius: float | None) -> Kernel:
        """Return the kernel for RBF widths within `span`, on a sphere if there is a `radius`."""
        ndim = ndim if radius is None else 2
        widest = max(span[1], self.length or 0)
        if widest > MOST_WIDTHS * span[0]:
            raise InputError(
                f"`length` or the widest RBF ({widest:.3g}) is over {MOST_WIDTHS:g} times the "
                f"narrowest `rbf_width` ({span[0]:.3g}); are they in the same unit?"
            )
        if self.own is not None:
            return own_kernel(self.own, ndim, radius)
        assert self.length is not None and self.beta is not None
        return helmholtz_kernel(self.length, self.beta, tolerance, span[0], ndim, radius)


def checked_radius(sphere: bool | float, radius: float | None) -> float | None:
    """Return the sphere's radius, which either argument may give, or None for a plane."""
    stated = sphere_radius(sphere)
    if not stated or radius is None:
        return stated or None
    radius = number("radius", radius, 1e-50, 1e50)
    if np.asarray(sphere).dtype != bool and stated != radius:
        raise InputError(f"`sphere` gives a radius of {stated:g}, and `radius` one of {radius:g}")
    return radius


def checked_widths(space: PointSpace, rbf_width: ArrayLike | str | None) -> np.ndarray | str:
    """Return a width for each of this rank's points, or the name of a rule. Collective."""
    comm = space.comm
    rule = "auto" if rbf_width is None else rbf_width if isinstance(rbf_width, str) else None
    with together(comm):
        if rule not in ("auto", "local", None):
            raise InputError(f"`rbf_width` must be numbers, 'auto' or 'local', not {rule!r}")
        if rule is None:
            widths = real_array("`rbf_width`", rbf_width).astype(np.float64)  # type: ignore[arg-type]
            where = on_rank(comm) if widths.ndim else ""
            if widths.ndim and widths.shape != space.local_shape:
                raise InputError(
                    f"`rbf_width` has shape {widths.shape}{where}; it must be one number, or one "
                    f"for each point, {space.local_shape}"
                )
            good = (widths > _TINY) & (widths < _HUGE)
            if widths.ndim and space.mask is not None:
                good |= ~space.mask
            require(good, f"`rbf_width` is not positive and finite{where}", widths)
    require_alike(comm, "`rbf_width`", rule or ("an array" if widths.ndim else float(widths)))
    return rule or np.broadcast_to(widths, space.local_shape).ravel()
