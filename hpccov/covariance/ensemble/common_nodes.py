"""Localizations of sampled kernels, sampled again on nodes that they all share.

They then smooth the same noise, so the localization between two groups is the overlap of their
kernels. The price is that the longer kernels have the weights of the finer lattice.
"""

from collections.abc import Sequence
from dataclasses import fields, replace
from itertools import accumulate

import numpy as np

from hpccov.covariance.static.covariance import Covariance
from hpccov.covariance.static.sampled.choice import allowed_taps
from hpccov.covariance.static.sampled.kernels import find_surface
from hpccov.covariance.static.sampled.term import SampledTerm, _probe
from hpccov.filters.sampled.filter import SampledFilter
from hpccov.filters.sampled.weights import Kernels, TooManyTaps, sample_kernels
from hpccov.grid.coefficients import allreduce_max

# The longest kernel then has some 25 times the square of this in weights.
MOST_RATIO = 4


def share_nodes(localizations: Sequence[Covariance]) -> list[Covariance] | None:
    """Return the localizations on common nodes, or None if they cannot be put there. Collective."""
    distinct = list(dict.fromkeys(localizations))
    terms = [term for one in distinct if (term := _copy_plain_term(one))]
    if len(distinct) < 2 or len(terms) < len(distinct):
        return None
    grid, aspects = terms[0].recipe.grid, [term.aspect.values[..., -2:, -2:] for term in terms]
    widest = np.max([own.reshape(-1, 2, 2).max(axis=0, initial=0) for own in aspects], axis=0)
    surface = find_surface(grid, terms[0].positions, widest)
    kernels, rows = zip(*(term._make_kernels(surface) for term in terms), strict=True)
    least = -allreduce_max(grid, [-own.lengths[:, 0].min(initial=np.inf) for own in kernels])
    if not least.max() <= 1.1 * MOST_RATIO * least.min():
        return None
    starts = [0, *accumulate(rows)]
    moved = [replace(own, row=own.row + start) for own, start in zip(kernels, starts, strict=False)]
    joined = Kernels(
        *(np.concatenate([getattr(own, f.name) for own in moved]) for f in fields(Kernels))
    )
    try:
        most = len(terms) * allowed_taps(grid)
        weights = sample_kernels(grid.comm, surface.lattice, joined, (starts[-1], 1), most)
    except TooManyTaps:
        return None
    shared = {}
    for one, term, own, start, stop in zip(
        distinct, terms, kernels, starts, starts[1:], strict=False
    ):
        term.parts, term.farthest = 1, own.sampling[1] * own.lengths.max(initial=0)
        mine = weights._replace(matrix=weights.matrix[start:stop])
        term.filter = SampledFilter(grid.comm, mine, 1, term.recipe.dtype, term.recipe.scratch)
        if term.coarsening:
            term.normalization = _probe(term, term.coarsening)
        branch = replace(one._model.branches[0], sampled=term)
        shared[one] = Covariance._of_setup(replace(one._model, branches=[branch]), one.grid)
        shared[one] = shared[one]._on_row() if one.grid.stands_for_mesh else shared[one]
    return [shared[one] for one in localizations]


def _copy_plain_term(localization: Covariance) -> SampledTerm | None:
    """Return it, yet to be sampled, if it is one Gaussian with the same kernels on all levels."""
    branch, *others = localization._model.branches
    term = branch.sampled
    if term is None or others or branch.lattices or branch.similarities:
        return None
    return None if term.by_level or term.helmholtz else replace(term)
