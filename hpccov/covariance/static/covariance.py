"""The multigrid beta-filter covariance."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, DTypeLike

from hpccov.covariance.static.multigrid import Multigrid
from hpccov.covariance.static.setup import Setup, build_model
from hpccov.covariance.static.square_root import SquareRoot
from hpccov.errors import whole_number
from hpccov.filters.inplace import InPlaceOperator
from hpccov.filters.multigrid.separable_field import Scale
from hpccov.grid.coefficients import allreduce_any
from hpccov.grid.grid import Grid
from hpccov.parallel.overlap import Steps
from hpccov.shapes.gaussian import Shape


class Covariance(InPlaceOperator):
    """B = S N (Σ P C W Cᵀ Pᵀ) N S = U Uᵀ, with the correlation `shape` and variance `std`².

    Each Gaussian of the shape is a filter C of the given `method` and `order` on the generation
    that suits its lengths. N makes the variance right to within `tolerance`, by probing. Where
    `mask` is false, input is ignored and output is 0. `progress(label, done, total)` is called
    during set-up. All methods are collective.
    """

    def __init__(
        self,
        grid: Grid,
        shape: Shape,
        std: ArrayLike = 1.0,
        *,
        method: str = "line",
        order: int = 2,
        mask: ArrayLike | None = None,
        dtype: DTypeLike = np.float64,
        tolerance: float | None = None,
        progress: Callable[[str, int, int], None] | None = None,
    ) -> None:
        self._adopt(build_model(grid, shape, std, method, order, mask, dtype, tolerance, progress))

    def _adopt(self, model: Setup) -> None:
        self._model, recipe = model, model.recipe
        self.grid, self.dtype, self.tolerance = recipe.grid, recipe.dtype, model.tolerance
        self.method, self.order = recipe.method, recipe.order
        present = recipe.present.values
        holes = allreduce_any(self.grid, [not present.all()])[0]
        self.mask = present if holes else None
        """True where there is data, or None if there is everywhere."""
        self.std, self.aspect = model.std.values, model.aspect.values
        """`aspect` is the second moment asked of the whole shape. Both broadcast to a block."""
        self.notes: dict[str, Any] = {}
        """What was passed to `save`, in a covariance that was loaded."""
        self.domain = self.codomain = self.grid.with_holes(~present) if holes else self.grid
        scale = model.normalization * Scale.of(model.std) * Scale.of(recipe.present)
        self._multigrid = Multigrid(recipe, model.hierarchy, model.terms, scale, holes)
        recipe.scratch.release()

    def _forward_steps(self, x: np.ndarray, out: np.ndarray) -> Steps:
        arrays = self._multigrid.arrays(out)
        yield from self._multigrid.transpose(x, arrays)
        for term, part in zip(self._model.terms, arrays.parts, strict=True):
            if term.lobes:
                noise = term.lobes._transpose(part)
                term.weight.multiply(noise, noise)
                part[...] = term.lobes._forward(noise)
            elif not self._model.unweighted:
                term.weight.multiply(part, part)
        yield from self._multigrid.forward(arrays)

    def _transpose_steps(self, y: np.ndarray, out: np.ndarray) -> Steps:
        return self._forward_steps(y, out)

    @property
    def T(self) -> Covariance:
        return self

    @cached_property
    def sqrt(self) -> SquareRoot:
        """U. It takes flat control vectors, `(..., *sqrt.domain.local_shape)`."""
        assert isinstance(self.domain, Grid)
        return SquareRoot(self.domain, self._multigrid, self._model.terms)

    def sample(self, members: int, seed: int = 1, first: int = 0) -> np.ndarray:
        """Return `(members, *local_shape)` random fields with this covariance.

        They are numbers `first` onwards of the seed's sequence, on any number of ranks.
        """
        with self.grid.checking():
            numbers = [
                whole_number(*pair, 0)
                for pair in (("members", members), ("seed", seed), ("first", first))
            ]
        self.grid.require_same("members, seed and first", numbers)
        fields = np.empty((members, *self.grid.local_shape), self.dtype)
        for start in range(0, members, 4):
            batch = range(first + start, first + min(start + 4, members))
            noise = np.stack([self.sqrt.domain.noise(seed, member) for member in batch])
            fields[start : start + 4] = self.sqrt._forward(noise)
        return fields

    def summary(self) -> dict[str, Any]:
        """Return the settings, and the grid of each term, as plain numbers and strings."""
        return {
            "grid": list(self.grid.shape),
            "method": self.method,
            "order": self.order,
            "dtype": self.dtype.name,
            "variance_tolerance": self.tolerance,
            "generations": [list(term.grid.shape) for term in self._model.terms],
        }

    def save(self, path: str | PathLike[str], notes: dict[str, Any] | None = None) -> None:
        """Write the finished set-up to an HDF5 file, with any `notes` that JSON can hold."""
        from hpccov.covariance.static import storage

        storage.save(self._model, path, self.notes if notes is None else notes)

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        comm: MPI.Intracomm | None = None,
        *,
        grid: Grid | None = None,
        dtype: DTypeLike | None = None,
    ) -> Covariance:
        """Read a saved covariance on any number of ranks, in its own `dtype` or another.

        If a `grid` is given, a covariance that was made for another one is refused.
        """
        from hpccov.covariance.static import storage

        model, notes = storage.load(path, comm, grid, dtype)
        covariance = cls.__new__(cls)
        covariance._adopt(model)
        covariance.notes = notes
        return covariance
