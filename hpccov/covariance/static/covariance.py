"""The multigrid beta-filter covariance."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, reduce
from operator import add
from os import PathLike
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, DTypeLike

from hpccov.covariance.algebra import CovarianceOperator
from hpccov.covariance.static.fidelity import warn_if_unfollowed
from hpccov.covariance.static.on_blocks import move_arguments
from hpccov.covariance.static.operators import compose_branch
from hpccov.covariance.static.setup import Setup, build_model
from hpccov.filters.inplace import InPlaceOperator
from hpccov.filters.multigrid.separable_field import Scale
from hpccov.grid.blocks import FromTiles, LooseBlocks
from hpccov.grid.grid import Grid
from hpccov.mesh.mesh import FromRow, Mesh, as_given
from hpccov.operator import Operator
from hpccov.parallel.overlap import Steps
from hpccov.shapes.gaussian import Shape


class Covariance(InPlaceOperator, CovarianceOperator):
    """B = S N (Σ P C W Cᵀ Pᵀ) N S = U Uᵀ. All methods are collective.

    Each Gaussian of the shape is a filter C on the generation that suits its lengths, and N makes
    the variance right. Sums and positive multiples of covariances, and `K @ B @ K.T`, are
    covariances too.

    Parameters
    ----------
    grid
        Where the fields lie: a Grid, or a Mesh.
    shape
        The correlation, with lengths in the units of the grid's spacing.
    std
        The standard deviation, in the fields' unit: a number or a field.
    method
        The filter: "line", "stretched", "radial" or "diffusion".
    order
        The beta kernel's exponent, 1 to 6. Higher is closer to a Gaussian, and slower.
    mask
        True where there is data. Elsewhere input is ignored and output is 0.
    dtype
        float32 or float64, for the work and the result.
    tolerance
        The largest relative error in the variance: 1e-3, or 1e-2 if tensors couple three or four
        axes and vary along all of them.
    progress
        Called with (label, done, total) during set-up.
    """

    tensor_change = 1.0
    """The largest factor by which a tensor changes within its own length; 1 once it is loaded."""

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
        blocks = grid if isinstance(grid, LooseBlocks) else None
        if blocks:
            grid, (shape, std, mask) = blocks.tiled, move_arguments(blocks, shape, std, mask)
        model = build_model(grid, shape, std, method, order, mask, dtype, tolerance, progress)
        self._adopt(model, grid if isinstance(grid, Mesh) else None)
        if not model.recipe.positions:
            self.tensor_change = float(np.exp(warn_if_unfollowed(self, model)))
        model.recipe.scratch.release()
        if blocks:
            self._face(blocks)

    def _adopt(self, model: Setup, mesh: Mesh | None) -> None:
        self._model, recipe = model, model.recipe
        self.grid, self.dtype, self.tolerance = mesh or recipe.grid, recipe.dtype, model.tolerance
        self.method, self.order = recipe.method, recipe.order
        index = (slice(None),) * (recipe.grid.ndim - 2) + (0,) * bool(mesh)
        self._take_domain(self.grid, recipe.present.values[index])
        self.std, self.aspect = model.std.values[index], model.aspect.values[index]
        """`aspect` is the second moment asked of the whole shape. Both broadcast to a block."""
        scale, holes = Scale.of(model.std) * Scale.of(recipe.present), self.mask is not None
        self._whole = reduce(add, (compose_branch(part, scale, holes) for part in model.branches))
        recipe.scratch.release()

    def _face(self, blocks: LooseBlocks) -> Covariance:
        """Take and give the fields of `blocks`, on whose tiles it was set up. Collective."""
        blocks, present = blocks.with_tiled(self.grid), self._model.recipe.present.values
        self._take_domain(blocks, blocks.from_tiles(present))
        self.std, self.aspect = blocks.from_tiles(self.std), blocks.from_tiles(self.aspect)
        return self

    def _on_row(self) -> Covariance:
        """Return the covariance on the grid of its set-up: a mesh's row, or loose blocks' tiles."""
        if not isinstance(self.grid, Mesh | LooseBlocks):
            return self
        other = Covariance.__new__(Covariance)
        other._adopt(self._model, None)
        return other

    def _as_given(self) -> Covariance:
        """The converse of `_on_row`, and on any other grid itself."""
        if not self.grid.stands_for_mesh:
            return self
        other = Covariance.__new__(Covariance)
        other._adopt(self._model, Mesh.of_row(self.grid))
        return other

    def _forward_steps(self, x: np.ndarray, out: np.ndarray) -> Steps:
        if isinstance(self.grid, LooseBlocks):
            tile = self.grid.work_tile(x)
            yield from self.grid.move.forth(x, tile)
            yield from self._own_steps(tile, tile)
            yield from self.grid.move.back(tile, out)
        else:
            yield from self._own_steps(x, out)

    def _own_steps(self, x: np.ndarray, out: np.ndarray) -> Steps:
        if isinstance(self.grid, Mesh):
            x, out = x[..., None, :], out[..., None, :]
        if isinstance(self._whole, InPlaceOperator):
            yield from self._whole._forward_steps(x, out)
        else:
            out[...] = self._whole._forward(x)

    @cached_property
    def sqrt(self) -> Operator:
        """U. It takes flat control vectors, `(..., *sqrt.domain.local_shape)`."""
        root = self._whole.sqrt
        if isinstance(self.grid, Mesh):
            root = FromRow(self.grid, root)
        elif isinstance(self.grid, LooseBlocks):
            root = FromTiles(self.grid, root)
        root.codomain, root.mask = self.codomain, self.mask
        return root

    def __repr__(self) -> str:
        return f"<Covariance on {self.grid}: {self.method}, order {self.order}, {self.dtype}>"

    def summary(self) -> dict[str, Any]:
        """Return the settings, and the grid of each term, as plain numbers and strings."""
        sums = [part for branch in self._model.branches for part in branch.sums]
        sampled = [branch.sampled for branch in self._model.branches if branch.sampled]
        change, more = self.tensor_change, dict[str, Any]()
        if sampled:
            more["nodes"] = [term.filter.count for term in sampled]
        if change > 1:
            more["tensor_change"] = float(f"{change:.3g}")
        return {
            "grid": list(as_given(self.grid).shape),
            "method": self.method,
            "order": self.order,
            "dtype": self.dtype.name,
            "variance_tolerance": self.tolerance,
            "variance_rms_error": self._model.rms_error,
            "generations": [list(term.grid.shape) for part in sums for term in part.terms],
        } | more

    def save(self, path: str | PathLike[str], notes: dict[str, Any] | None = None) -> None:
        """Write the finished set-up to an HDF5 file.

        Parameters
        ----------
        path
            The file, which appears only when it is complete.
        notes
            Anything that JSON can hold. It comes back as `notes`.
        """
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
        """Read a saved covariance, on any number of ranks.

        Parameters
        ----------
        path
            A file that `save` wrote.
        comm
            The ranks to split it over; by default all.
        grid
            If given, its ranks are used, and a covariance that was made for another grid is
            refused. A mesh may have its points in another order than it was saved with.
        dtype
            float32 or float64; by default that with which it was set up.
        """
        from hpccov.covariance.static import storage

        tiled = grid.tiled if isinstance(grid, LooseBlocks) else grid
        model, notes = storage.load(path, comm, tiled, dtype)
        covariance = cls._of_setup(model, grid)
        covariance.notes = notes
        return covariance

    @classmethod
    def _of_setup(cls, model: Setup, grid: Grid | None) -> Covariance:
        """Return a set-up that was loaded for `grid`. Collective."""
        covariance = cls.__new__(cls)
        row = model.recipe.grid
        mesh = Mesh.of_row(row) if row.stands_for_mesh else None
        covariance._adopt(model, grid if isinstance(grid, Mesh) else mesh)
        if isinstance(grid, LooseBlocks):
            covariance._face(grid)
        return covariance
