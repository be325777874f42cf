import numpy as np

import hpccov as hc
from hpccov.grid.gradient import gradient
from tests.support import on_ranks


def matches_numpy(comm):
    for shape in [(9,), (2, 2), (4, 9, 40)]:
        whole = np.random.default_rng(0).standard_normal(shape)
        grid = hc.Grid(shape, spacing=2.0, comm=comm)
        expected = np.stack([np.gradient(whole, 2.0, axis=a) for a in range(len(shape))], axis=-1)
        np.testing.assert_allclose(gradient(grid, whole), expected[grid.local_slices], atol=1e-14)

    grid = hc.Grid((4, 9, 40), periodic=(False, False, True), comm=comm)
    terrain = whole[0].copy()
    terrain[4, 20] = np.nan
    expected = (np.roll(terrain, -1, 1) - np.roll(terrain, 1, 1)) / 2
    expected[4, 19:22] = terrain[4, 19] - terrain[4, 18], 0, terrain[4, 22] - terrain[4, 21]
    slope = gradient(grid, terrain[grid.local_slices[1:]])
    np.testing.assert_allclose(slope[0, ..., 2], expected[grid.local_slices[1:]], atol=1e-14)
    assert slope.shape[0] == 1
    assert not slope[..., 0].any()
    return True


def test_gradient_across_ranks_edges_and_gaps():
    assert all(on_ranks((1, 2, 5), matches_numpy).values())
