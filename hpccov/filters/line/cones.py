"""The cones of Voronoi's first reduction in 2, 3 and 4 dimensions, and how they adjoin.

The tensors that one polyad serves form a cone, spanned by ggᵀ over the shortest lattice vectors
g of a perfect form. Up to a change of lattice basis there is one kind of cone in 2-D and 3-D,
and two in 4-D. The tables here are derived from those forms alone.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

DENOMINATOR = 12
"""Clears the fractions of every `reader`, so that weights come from exact integers."""

_D4 = np.array([[2, -1, 0, 0], [-1, 2, -1, -1], [0, -1, 2, 0], [0, -1, 0, 2]])


class Cones(NamedTuple):
    """Tables by kind of cone: 0 has d(d+1)/2 lines; 1, in 4-D only, has three frames of four."""

    lines: np.ndarray
    """(kind, line, d): the directions g."""
    reader: np.ndarray
    """(kind, line, d, d): a line's weight is sum(reader * A) / DENOMINATOR."""
    next_kind: np.ndarray
    """(kind, facet): the kind of the cone beyond. A facet is the line that empties on it,
    or for kind 1 the three that do, one from each frame, as digits in base 4."""
    next_basis: np.ndarray
    """(kind, facet, d, d): that cone's basis vectors, as columns."""
    next_inverse: np.ndarray
    """(kind, facet, d, d): their inverse."""


@cache
def cones(d: int) -> Cones:
    forms = [2 * np.eye(d, dtype=int) - np.eye(d, k=1, dtype=int) - np.eye(d, k=-1, dtype=int)]
    forms += [_D4] * (d == 4)
    most_lines, most_facets = (12, 64) if d == 4 else (d * (d + 1) // 2,) * 2
    tables = Cones(
        np.zeros((len(forms), most_lines, d), np.int64),
        np.zeros((len(forms), most_lines, d, d), np.int64),
        np.zeros((len(forms), most_facets), np.int64),
        np.zeros((len(forms), most_facets, d, d), np.int64),
        np.zeros((len(forms), most_facets, d, d), np.int64),
    )
    vectors = np.array([v for v in product(range(-3, 4), repeat=d) if v > (0,) * d])
    squares = np.einsum("ni,nj->nij", vectors, vectors).reshape(len(vectors), -1).astype(float)
    for kind, form in enumerate(forms):
        lines = vectors[squares @ form.ravel() == 2]
        if kind == 1:
            # Lines of one frame are mutually orthogonal, so each names the same first member.
            same_frame = np.abs(lines @ form @ lines.T) != 1
            lines = lines[np.argsort(same_frame.argmax(axis=1), kind="stable")]
        spanning = np.einsum("ni,nj->ijn", lines, lines).reshape(d * d, -1)
        reader = np.rint(DENOMINATOR * np.linalg.pinv(spanning)).astype(int).reshape(-1, d, d)
        tables.lines[kind, : len(lines)], tables.reader[kind, : len(lines)] = lines, reader
        thirds = (reader[:4], reader[4:8], reader[8:])
        facets = [np.sum(trio, axis=0) for trio in product(*thirds)] if kind else list(reader)
        for facet, normal in enumerate(facets):
            # Tilt the form about the facet until new vectors become as short as the old ones.
            lengths, slopes = squares @ form.ravel(), squares @ normal.ravel()
            tilt = np.min((lengths - 2)[slopes < 0] / -slopes[slopes < 0])
            neighbour = np.rint(form + tilt * normal).astype(int)
            shortest = vectors[squares @ neighbour.ravel() == 2]
            beyond = int(len(shortest) == 12)
            basis = _basis_with_products(forms[beyond], neighbour, shortest)
            tables.next_kind[kind, facet], tables.next_basis[kind, facet] = beyond, basis
            tables.next_inverse[kind, facet] = np.rint(np.linalg.inv(basis))
    return tables


def _basis_with_products(wanted: np.ndarray, form: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Return columns G from ±`lines` with Gᵀ `form` G = `wanted`."""
    vectors = np.concatenate([lines, -lines])
    products = vectors @ form @ vectors.T
    chosen = np.zeros((1, 1), int)
    for column in range(1, len(wanted)):
        fits = (products[chosen] == wanted[column, :column, None]).all(axis=1)
        partial, added = np.nonzero(fits)
        chosen = np.column_stack([chosen[partial], added])
    return vectors[chosen[0]].T
