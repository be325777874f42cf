"""The square root U of a covariance, and the control vectors that it takes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from hpccov.covariance.static.multigrid import Multigrid
from hpccov.covariance.static.terms import Term
from hpccov.errors import InputError, real_array
from hpccov.grid.grid import Grid
from hpccov.grid.noise import white_noise
from hpccov.operator import Operator, Space
from hpccov.parallel.failure import together
from hpccov.parallel.finite import require_finite
from hpccov.parallel.overlap import complete
from hpccov.parallel.scratch import allocate_output


class Controls(Space):
    """Flat vectors: this rank's blocks of several stacks of fields, one after another."""

    def __init__(self, stacks: Sequence[tuple[int, Grid]]) -> None:
        self._stacks, self._grid = list(stacks), stacks[0][1]
        self.comm = self._grid.comm
        self.local_shape = (sum(count * prod(grid.local_shape) for count, grid in stacks),)
        self.size = sum(count * prod(grid.shape) for count, grid in stacks)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Controls) and self._stacks == other._stacks

    def __repr__(self) -> str:
        return f"control vectors of {self.size} values"

    def checking(self) -> AbstractContextManager[None]:
        return together(self.comm)

    def checked(self, x: ArrayLike) -> np.ndarray:
        with self.checking():
            control = real_array("x", x)
            if control.shape[-1:] != self.local_shape:
                raise InputError(
                    f"x has shape {control.shape}; on rank {self.comm.rank} a control vector "
                    f"must end in {self.local_shape}"
                )
            require_finite(f"x on rank {self.comm.rank}", control)
        self._grid.require_same("the batch axes of x", control.shape[:-1])
        return control

    def stacks(self, control: np.ndarray) -> Iterator[np.ndarray]:
        """Yield views of the stacks, each `(*batch, count, *local_shape)`."""
        start = 0
        for count, grid in self._stacks:
            stop = start + count * prod(grid.local_shape)
            yield control[..., start:stop].reshape(*control.shape[:-1], count, *grid.local_shape)
            start = stop

    def noise(self, *key: int) -> np.ndarray:
        """Return a standard normal vector, which is the same field on any number of ranks."""
        fields = (
            white_noise(grid, *key, number, part).ravel()
            for number, (count, grid) in enumerate(self._stacks)
            for part in range(count)
        )
        return np.concatenate(list(fields))


class SquareRoot(Operator):
    """U = G F W^½, with F the factor of a term's Helmholtz weight, or 1 where it has none."""

    def __init__(self, space: Grid, multigrid: Multigrid, terms: Sequence[Term]) -> None:
        self._multigrid, self._terms, self._ndim = multigrid, terms, space.ndim
        self._dtype, self._scratch = terms[0].recipe.dtype, terms[0].recipe.scratch
        self._roots = [term.weight.map_factors(np.sqrt) for term in terms]
        self.domain: Controls = Controls([(term.parts, term.grid) for term in terms])
        self.codomain = space

    def _forward(self, x: np.ndarray) -> np.ndarray:
        out = allocate_output(x.shape[:-1] + self.codomain.local_shape, self._dtype)
        arrays = self._multigrid.arrays(out)
        stacks = self.domain.stacks(x)
        for term, root, part, stack in zip(
            self._terms, self._roots, arrays.parts, stacks, strict=True
        ):
            noise = np.ascontiguousarray(stack, self._dtype)
            weighted = np.empty_like(noise) if term.lobes else part
            root.multiply(noise, weighted)
            if term.lobes:
                part[...] = term.lobes._forward(weighted)
        complete(self._multigrid.forward(arrays))
        return out

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        control = np.empty(y.shape[: -self._ndim] + self.domain.local_shape, self._dtype)
        arrays = self._multigrid.arrays(self._scratch.take("finest", y.shape, self._dtype))
        complete(self._multigrid.transpose(np.require(y, self._dtype, ["C", "A"]), arrays))
        stacks = self.domain.stacks(control)
        for term, root, part, stack in zip(
            self._terms, self._roots, arrays.parts, stacks, strict=True
        ):
            noise = term.lobes._transpose(part) if term.lobes else part
            root.multiply(noise, noise)
            stack[...] = noise.reshape(stack.shape)
        return control
