"""Control vectors, which the square root of a covariance takes."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import accumulate
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from hpccov.errors import InputError, real_array
from hpccov.grid.grid import Grid
from hpccov.grid.noise import white_noise
from hpccov.operator import Operator, Space
from hpccov.parallel.failure import together
from hpccov.parallel.finite import require_finite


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


def stacks_of(space: object) -> list[tuple[int, Grid]]:
    """Return the stacks of fields that make up a control vector."""
    assert isinstance(space, Controls)
    return space._stacks


class SideBySide(Operator):
    """[U₁ U₂ ⋯], the square root of a sum, which takes their control vectors end to end."""

    def __init__(self, roots: Sequence[Operator]) -> None:
        self._roots, self.codomain = roots, roots[0].codomain
        self.domain = Controls([stack for root in roots for stack in stacks_of(root.domain)])
        self._ends = list(accumulate(root.domain.local_shape[0] for root in roots))[:-1]

    def _forward(self, x: np.ndarray) -> np.ndarray:
        pairs = zip(self._roots, np.split(x, self._ends, axis=-1), strict=True)
        return sum((root._forward(part) for root, part in pairs), np.zeros((), x.dtype))

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        return np.concatenate([root._transpose(y) for root in self._roots], axis=-1)
