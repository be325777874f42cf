"""Aspect space against SciPy's matrix functions and the invariants of the geometry."""

import numpy as np
import pytest
from scipy import linalg

from hpccov.shapes import aspect_space as space

each_size = pytest.mark.parametrize("d", [1, 2, 3, 4])


def tensors(d, *lead, seed=0):
    roots = np.random.default_rng([seed, d]).standard_normal((*lead, d, d + 2))
    return roots @ roots.swapaxes(-1, -2)


def inner(u, v, at):
    return np.trace(np.linalg.solve(at, u) @ np.linalg.solve(at, v), 0, -2, -1) / 2


@each_size
def test_distance_and_matrix_functions_match_scipy(d):
    for a, b in tensors(d, 5, 2):
        ratios = linalg.eigvalsh(b, a)
        assert space.distance(a, b) == pytest.approx(np.sqrt(np.sum(np.log(ratios) ** 2) / 2))
        np.testing.assert_allclose(linalg.expm(space.log(a)), a, atol=1e-11)
        np.testing.assert_allclose(space.exp((a - b) / 9), linalg.expm((a - b) / 9), atol=1e-12)
        np.testing.assert_allclose(space.sqrt(a), linalg.sqrtm(a), atol=1e-12)
    line = np.outer(a[0], a[0])
    np.testing.assert_allclose(space.sqrt(line) @ space.sqrt(line), line, atol=1e-11)


@each_size
def test_geodesics_have_constant_speed_and_carry_tangents_rigidly(d):
    a, b, c, e = tensors(d, 4, 6, seed=1)
    t = np.array([-0.5, 0, 0.3, 1])[:, None]
    path = space.geodesic(a, b, t)
    np.testing.assert_allclose(space.distance(a, path), abs(t) * space.distance(a, b), atol=1e-10)
    np.testing.assert_allclose(path[-1], b, atol=1e-11)
    np.testing.assert_allclose(space.exp(0.3 * space.log(b, a), a), path[2], atol=1e-11)
    np.testing.assert_allclose(space.transport(space.log(b, a), a, b), -space.log(a, b), atol=1e-9)
    u, v = space.transport([c - e, c], a, b)
    np.testing.assert_allclose(inner(u, v, b), inner(c - e, c, a), rtol=1e-9)


def test_transport_round_a_triangle_turns_by_its_area():
    # Tensors of unit determinant form a plane of curvature -1. This triangle has a right angle.
    a, b, c = np.eye(2), space.exp(np.diag([0.8, -0.8])), space.exp([[0, 0.6], [0.6, 0]])
    start = np.diag([1.0, -1.0])
    end = space.transport(space.transport(space.transport(start, a, b), b, c), c, a)
    area = 2 * np.arctan(np.tanh(0.8 / 2) * np.tanh(0.6 / 2))
    assert np.arccos(inner(start, end, a)) == pytest.approx(area)


@each_size
def test_mean_balances_the_tangents_in_any_units(d):
    points, weights = tensors(d, 3, 7, seed=2), np.arange(7.0)
    points = points @ points  # Scattered widely.
    centre = space.mean(points, weights, axis=1)
    pull = np.einsum("m,nmij->nij", weights, space.log(points, centre[:, None]))
    assert inner(pull, pull, centre).max() < 1e-18
    change = np.diag([1e5, 1e-3, 1, 30][:d]) @ (np.eye(d) + np.tri(d, k=-1))
    moved = space.mean(change @ points @ change.T, weights, axis=1)
    assert space.distance(moved, change @ centre @ change.T).max() < 1e-8
    a, b = points[:2]
    assert space.distance(space.mean([a, b], [3, 1]), space.geodesic(a, b, 0.25)).max() < 1e-9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: space.distance(np.eye(2), [np.eye(2), np.ones((2, 2))]), r"singular.*\(1,\)"),
        (lambda: space.distance(np.zeros((2, 2)), np.eye(2)), "singular"),
        (lambda: space.mean([np.eye(2), np.diag([1.0, 0])]), "singular"),
        (lambda: space.mean([np.eye(2)] * 2, [1, 2, 3]), "broadcast"),
        (lambda: space.mean([np.eye(2)] * 2, [0, 0]), "all zero"),
        (lambda: space.mean(np.eye(2)), "no axis 0"),
        (lambda: space.geodesic(np.eye(2), np.eye(3), 0.5), "differ in size"),
        (lambda: space.exp([[0, 1], [0, 0]]), "tangent is not symmetric"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
