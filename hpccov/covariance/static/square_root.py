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
    """U = G F W^½, with F the factor of a term's Helmholtz weight, or 1 where it has none."""

    def __init__(self, space: Grid, multigrid: Multigrid, terms: Sequence[Term]) -> None:
        self._multigrid, self._terms, self._ndim = multigrid, terms, space.ndim
        self._dtype, self._scratch = terms[0].recipe.dtype, terms[0].recipe.scratch
        self._roots = [term.weight.map_factors(np.sqrt) for term in terms]
        self.domain: Controls = Controls([(term.parts, term.grid) for term in terms])
        self.codomain, self.mask = space, space.mask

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
