"""The dibeta line filter as sparse matrices, written straight from its definition."""

import numpy as np
from scipy import sparse

import hpccov as hc


def beta(h, order):
    i = np.arange(-h, h + 1)
    kernel = (1 - (i / h) ** 2) ** order
    return kernel / kernel.sum(), kernel @ i**2 / kernel.sum()


def dibeta(weight, order):
    h = 1
    while beta(h + 1, order)[1] <= weight:
        h += 1
    (narrow, least), (wide, most) = beta(h, order), beta(h + 1, order)
    blend = (weight - least) / (most - least)
    return (1 - blend) * narrow + blend * wide[1:-1]


def line_filter(shape, aspect, order=2, periodic=False, mask=True):
    d, size = len(shape), int(np.prod(shape))
    directions, weights = hc.polyad(np.broadcast_to(aspect, (*shape, d, d)))
    mask, periodic = np.broadcast_to(mask, shape), np.broadcast_to(periodic, d)
    matrix = sparse.diags(mask.ravel().astype(float))
    for colour in range(2**d - 1):
        if not weights[..., colour].any():
            continue
        rows, columns, values = [], [], []
        for point in map(tuple, np.argwhere(mask)):
            kernel = dibeta(weights[point][colour], order)
            steps = np.arange(len(kernel)) - len(kernel) // 2
            places = point + steps[:, None] * directions[point][colour]
            inside = (periodic | ((places >= 0) & (places < shape))).all(axis=1)
            flat = np.ravel_multi_index(places.T, shape, mode="wrap")
            inside &= mask.ravel()[flat]
            rows += [np.ravel_multi_index(point, shape)] * inside.sum()
            columns += list(flat[inside])
            values += list(kernel[inside] / kernel[inside].sum())
        matrix = sparse.csr_matrix((values, (rows, columns)), (size, size)) @ matrix
    return matrix


def random_case(seed):
    """A small grid with rough tensors, which vary along some axes and couple some."""
    rng = np.random.default_rng(seed)
    d = 1 + seed % 4
    shape = tuple(
        int(rng.integers(1, most)) for most in [(90,), (30, 45), (6, 12, 22), (4, 4, 7, 12)][d - 1]
    )
    root = rng.standard_normal((*(n if rng.random() < 0.7 else 1 for n in shape), d, d))
    aspect = (root @ root.swapaxes(-1, -2) + 0.3 * np.eye(d)) * rng.choice([0.05, 0.5, 2])
    family = rng.integers(0, 2, d) * (rng.random() < 0.6)
    used = rng.random(d) < 0.9
    aspect *= (family[:, None] == family) & used & used[:, None]
    mask = rng.random([n if rng.random() < 0.7 else 1 for n in shape]) < 0.8
    return {
        "shape": shape,
        "aspect": aspect,
        "order": 1 + seed % 6,
        "periodic": tuple(bool(flag) for flag in rng.random(d) < 0.4),
        "mask": mask if rng.random() < 0.3 else True,
    }
