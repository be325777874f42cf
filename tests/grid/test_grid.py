import numpy as np
import pytest

import hpccov as hc
from tests.support import on_ranks

SHAPES = [(3,), (17,), (1, 2), (7, 40), (2, 50, 61), (2, 3, 2, 2)]


def round_trips(comm):
    for shape in SHAPES:
        grid = hc.Grid(shape, comm=comm)
        whole = np.arange(2 * np.prod(shape), dtype=float).reshape(2, *shape)
        block = grid.scatter(whole if comm.rank == 0 else None)
        np.testing.assert_array_equal(block, whole[(..., *grid.local_slices)])
        back = grid.gather(block)
        assert np.array_equal(back, whole) if comm.rank == 0 else back is None

    grid = hc.Grid((9, 11), comm=comm)
    whole = np.ones((2, 9, 11))
    whole[1, 8, 7] = np.nan
    with pytest.raises(ValueError, match=r"x is not finite \(nan\) at index \(1, 8, 7\)"):
        grid.checked(grid.scatter(whole))
    if comm.size > 1:
        with pytest.raises(ValueError, match="batch axes"):
            grid.checked(np.ones((1 + comm.rank, *grid.local_shape)))
        with pytest.raises(ValueError, match="shape and periodic differ"):
            hc.Grid((4, 4 + comm.rank), comm=comm)
    return comm.size


def test_scatter_gather_and_shared_errors_on_any_rank_count():
    counts = (1, 2, 3, 5, 6)
    assert tuple(on_ranks(counts, round_trips).values()) == counts


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shape": (2,) * 5}, "1 to 4 axes"),
        ({"shape": (4, 0)}, "shape must be at least 1"),
        ({"shape": (4, 2.5)}, "whole number"),
        ({"shape": (4, 4), "spacing": (1, 2, 3)}, "3 values for a grid of 2 axes"),
        ({"shape": (4, 4), "spacing": (1, -2)}, r"spacing of axis 1 is not positive \(-2\)"),
        ({"shape": (3, 4), "spacing": ([1, np.inf, 1], 1)}, r"not finite .* index \(1, 0\)"),
        ({"shape": (4, 4), "spacing": (1, np.ones(3))}, "does not broadcast"),
        ({"shape": (4, 4), "periodic": "x"}, "True or False"),
    ],
)
def test_bad_grids_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        hc.Grid(**arguments)


def test_a_grid_from_latitudes_and_longitudes():
    degree = 6371e3 * np.pi / 180
    globe = hc.Grid.from_lat_lon(np.linspace(90, -90, 61), np.arange(-180, 180, 3))
    assert globe.shape == (61, 120) and globe.periodic == (False, True)
    np.testing.assert_allclose(globe.spacing[0], 3 * degree)
    # The equator, 60°N, and the middle of the polar cap.
    widths = 3 * degree * np.cos(np.radians([0, 60, 89.25]))
    np.testing.assert_allclose(globe.spacing[1][[30, 10, 0], 0], widths)
    pacific = hc.Grid.from_lat_lon([0, 1, 3], [178, 179, -180, -179])
    assert pacific.periodic == (False, False) and pacific.spacing[1][0, 0] == pytest.approx(degree)
    for lat, lon, message in (
        ([0, 1], np.arange(0, 361, 10), "leave out its last 1"),
        ([0, 2, 1], [0, 1], "lat must rise or fall"),
        ([0, 100], [0, 1], "lat is not in degrees"),
        ([[0, 1]], [0, 1], "must be 1-D"),
    ):
        with pytest.raises(hc.InputError, match=message):
            hc.Grid.from_lat_lon(lat, lon)
