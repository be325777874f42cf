"""The square root U of a covariance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpccov.covariance.controls import Controls
from hpccov.covariance.static.multigrid import Multigrid
from hpccov.covariance.static.terms import Term
from hpccov.grid.grid import Grid
from hpccov.operator import Operator
from hpccov.parallel.overlap import complete
from hpccov.parallel.scratch import allocate_output


class SquareRoot(Operator):
    """U = G F R, with R Rᵀ = W, and F the factor of a term's Helmholtz weight if it has one."""

    def __init__(self, space: Grid, multigrid: Multigrid, terms: Sequence[Term]) -> None:
        self._multigrid, self._terms, self._ndim = multigrid, terms, space.ndim
        self._dtype, self._scratch = terms[0].recipe.dtype, terms[0].recipe.scratch
        self.domain: Controls = Controls([(term.parts, term.grid) for term in terms])
        self.codomain, self.mask = space, space.mask

    def _forward(self, x: np.ndarray) -> np.ndarray:
        out = allocate_output(x.shape[:-1] + self.codomain.local_shape, self._dtype)
        arrays = self._multigrid.arrays(out)
        for term, part, stack in zip(self._terms, arrays.parts, self.domain.stacks(x), strict=True):
            noise = np.empty(stack.shape, self._dtype) if term.lobes else part
            noise[...] = stack.reshape(noise.shape)
            term.weigh_root(noise)
            if term.lobes:
                part[...] = term.lobes._forward(noise)
        complete(self._multigrid.forward(arrays))
        return out

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        control = np.empty(y.shape[: -self._ndim] + self.domain.local_shape, self._dtype)
        arrays = self._multigrid.arrays(self._scratch.take("finest", y.shape, self._dtype))
        complete(self._multigrid.transpose(np.require(y, self._dtype, ["C", "A"]), arrays))
        stacks = self.domain.stacks(control)
        for term, part, stack in zip(self._terms, arrays.parts, stacks, strict=True):
            noise = term.lobes._transpose(part) if term.lobes else part
            term.weigh_root(noise, transposed=True)
            stack[...] = noise.reshape(stack.shape)
        return control
