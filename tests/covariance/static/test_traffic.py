import numpy as np
import pytest
from mpi4py import MPI

import hpccov as hc
from drivers import message_model
from hpccov.filters.multigrid.hierarchy import Hierarchy
from hpccov.grid import partition
from hpccov.grid.partition import Partition
from tests.support import on_ranks

SHAPE = (3, 90, 150)
# So that four columns of tiles are numbered in strips, as those of thousands of ranks are.
STRIP = 2
calls = []


def size_of(message):
    return message[2].Get_size() if isinstance(message, list) else message.nbytes


class Watched(MPI.Intracomm):
    """Records every use of itself and of its duplicates."""

    def __getattribute__(self, name):
        attribute = super().__getattribute__(name)
        if name == "Isend":
            return lambda data, peer: calls.append(size_of(data)) or attribute(data, peer)
        if callable(attribute):
            calls.append(name)
        return attribute


def results_on(comm):
    """Return B, and what must not depend on the ranks or on the order of their tiles."""
    B = hc.Covariance(grid := hc.Grid(SHAPE, comm=comm), message_model.SHAPE)
    field = B @ B.sample(1)[0]
    points = np.random.default_rng(0).random((40, 3)) * np.subtract(SHAPE, 1)
    return B, grid.gather(field), hc.Interpolation(grid, points) @ field


def watch_an_apply(comm):
    partition._STRIP = STRIP
    B, *results = results_on(Watched(comm))
    calls.clear()
    B.apply(np.ones((2, *B.grid.local_shape)), check=False)
    sizes = [call for call in calls if not isinstance(call, str)]
    others = {call for call in calls if isinstance(call, str)}
    return comm.gather((len(sizes), sum(sizes), others)), results


@pytest.mark.slow
def test_counted_messages_are_those_of_sixteen_real_ranks_and_there_is_no_other_call(monkeypatch):
    traffic, results = on_ranks((16,), watch_an_apply)[16]
    for found, expected in zip(results, results_on(MPI.COMM_SELF)[1:], strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11)
    messages, sizes, others = zip(*traffic, strict=True)
    monkeypatch.setattr(partition, "_STRIP", STRIP)
    small = hc.Covariance(hc.Grid((3, 200, 200)), message_model.SHAPE)
    counts = message_model.traffic(small, SHAPE, 16)
    assert np.count_nonzero(counts[-1, :, message_model.POINTS]) < 16, "the coarsest is to gather"
    assert list(messages) == counts[..., message_model.MESSAGES].sum(0).tolist()
    assert list(sizes) == (2 * counts[..., message_model.BYTES].sum(0)).tolist()
    assert set.union(*others) - {"Get_rank", "Get_size", "Get_attr"} == {"Irecv"}


@pytest.mark.parametrize("shape", [message_model.SHAPE, hc.Gaussian((1, 40, 40))])
def test_any_number_of_generations_take_four_messages_for_each_neighbour(shape):
    small = hc.Covariance(hc.Grid((3, 200, 200)), shape)
    counts = message_model.traffic(small, (3, 900, 1200), 16)
    assert counts[..., message_model.MESSAGES].sum(0).max() == 4 * 8


def test_consecutive_ranks_hold_a_compact_patch():
    tiles = Partition.balanced((65, 2700, 3950), (False,) * 3, 1936)
    assert [tiles.rank_of(tiles.tile_of(rank)) for rank in range(1936)] == list(range(1936))
    node = np.pad(tiles.ranks[0] // 128, 1, "edge")
    borders = [
        np.bincount(
            node[1:-1, 1:-1].ravel(), (np.roll(node, step, axis) != node)[1:-1, 1:-1].ravel()
        )
        for axis in (0, 1)
        for step in (-1, 1)
    ]
    # Whole rows of tiles would have 90 sides that face other nodes, and a square has 46.
    assert sum(borders).max() <= 50
    few = Partition.balanced((2700, 3950), (False,) * 2, 128)
    assert few.ranks.ravel().tolist() == list(range(128))


def test_coarse_tiles_are_never_much_thinner_than_asked():
    hierarchy = Hierarchy(Partition.balanced((2700, 3950), (False, True), 16384), (9, 11))
    for level in range(1, 9):
        for edges, least in zip(hierarchy.partition((level, level)).edges, (9, 11), strict=True):
            widths = np.diff(edges)
            assert 0.75 * least <= widths[widths > 0].min() <= widths.max() < max(2 * least, 25)
