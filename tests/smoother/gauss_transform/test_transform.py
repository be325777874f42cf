import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial.distance import cdist

from hpccov.compiling.fast_exp import exp_minus
from hpccov.parallel.row_exchange import bounds
from hpccov.points.kdtree import build_tree, near
from hpccov.smoother.gauss_transform.direct import DirectSum
from hpccov.smoother.gauss_transform.expansion import Expansion
from hpccov.smoother.gauss_transform.transform import GaussTransform
from hpccov.smoother.kernel import Kernel
from tests.smoother.dense import error, network

ALONE = MPI.COMM_SELF
WEIGHTS, VARIANCES = np.array([0.1, 0.3, 0.2, 0.4]), np.array([2.0, 5.0, 90.0, 4e5])


def exact(sources, squares, targets):
    gaps = cdist(targets, sources, "sqeuclidean")
    return sum(
        w
        * (squares / (squares + v)) ** (sources.shape[1] / 2)
        * np.exp(-gaps / (2 * (squares + v)))
        for w, v in zip(WEIGHTS, VARIANCES, strict=True)
    )


def test_exponential_is_right_to_rounding():
    x = np.append(np.linspace(0, 100, 5001), np.geomspace(1e-20, 1, 100))
    np.testing.assert_allclose([exp_minus(value) for value in x], np.exp(-x), rtol=5e-16)
    assert 0 < exp_minus(np.inf) < 1e-40


@pytest.mark.parametrize("name", ["1-D", "5-D", "lattice", "repeated", "clusters and voids"])
@pytest.mark.parametrize("size", [40, 333])
def test_tree_finds_what_brute_force_does(name, size):
    points = network(name, size)
    tree = build_tree(points, 7)
    np.testing.assert_array_equal(tree.points, points[tree.order])
    assert sorted(tree.order) == list(range(size)) and np.diff(tree.starts).max() <= 7
    found = np.empty(size + 1, np.int64)
    for point in points[:20]:
        count = near(tree, np.stack([point, point]), 2.1, found)
        expected = np.flatnonzero(np.linalg.norm(points - point, axis=1) <= 2.1)
        np.testing.assert_array_equal(np.sort(tree.order[found[:count]]), expected)


@pytest.mark.parametrize("name", ["1-D", "2-D", "3-D", "collinear", "clusters and voids"])
@pytest.mark.parametrize(("accuracy", "spread"), [(1e-4, 1.0), (1e-11, 1.0), (1e-7, 4.0)])
def test_expansion_meets_its_accuracy_and_has_an_exact_transpose(name, accuracy, spread):
    rng = np.random.default_rng(1)
    sources, targets = 2 * network(name, 200), 2 * network(name, 150, seed=1)
    squares = rng.uniform(1, spread, 200)
    kernel = Kernel(WEIGHTS, VARIANCES, sources.shape[1])
    domain = bounds(np.concatenate([sources, targets]))
    wide = Expansion(ALONE, sources, squares, targets, kernel, (1, spread), domain, accuracy)
    x, y = rng.standard_normal((200, 1)), rng.standard_normal((150, 1))
    forward = wide.forward(x)
    assert error(forward, exact(sources, squares, targets) @ x) < 10 * accuracy
    assert np.sum(forward * y) == pytest.approx(np.sum(x * wide.transpose(y)), rel=1e-11)


@pytest.mark.parametrize("name", ["1-D", "6-D"])
def test_direct_sum_takes_more_sources_than_one_tile(name):
    rng = np.random.default_rng(2)
    sources, targets = network(name, 1100), network(name, 70, seed=1)
    squares, kernel = rng.uniform(1, 2, 1100), Kernel(WEIGHTS, VARIANCES, sources.shape[1])
    narrow = DirectSum(ALONE, sources, squares, targets, kernel, 1e5)
    matrix = exact(sources, squares, targets)
    x, y = rng.standard_normal((1100, 3)), rng.standard_normal((70, 3))
    assert error(narrow.forward(x), matrix @ x) < 1e-13
    assert error(narrow.transpose(y), matrix.T @ y) < 1e-13


@pytest.mark.parametrize("name", ["1-D", "2-D", "3-D"])
def test_many_points_go_through_the_expansion(name):
    points = network(name, 8000)
    rng = np.random.default_rng(3)
    squares, x = rng.choice([1.0, 30.0], 8000), rng.standard_normal((8000, 1))
    kernel = Kernel(WEIGHTS, VARIANCES, points.shape[1])
    transform = GaussTransform(ALONE, points, squares, points, kernel, 1e-7)
    assert transform.expanded_terms >= 2
    assert error(transform.forward(x)[:50], exact(points, squares, points[:50]) @ x) < 1e-6
