from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import special_ortho_group

import hpccov as hc
from hpccov.filters.line.polyads import COLOURS
from tests.support import shared_file


def random_tensors(d, count, ratio, seed=0):
    rng = np.random.default_rng(seed)
    turn = special_ortho_group.rvs(d, count, random_state=seed)
    lengths = ratio ** rng.random((count, d))
    lengths[:, 0], lengths[:, 1] = 1, ratio
    return turn * lengths[:, None] ** 2 @ turn.swapaxes(1, 2)


def rebuilt(directions, weights):
    return np.einsum("...k,...ki,...kj->...ij", weights, directions, directions)


@pytest.mark.parametrize("d", [2, 3, 4])
def test_matches_noaa(d):
    reference = np.load(shared_file("reference/polyads.npz"))
    directions, weights = hc.polyad(reference[f"aspect{d}"])
    expected = reference[f"weights{d}"]
    np.testing.assert_allclose(weights.sum(-1), expected.sum(-1), rtol=0, atol=1e-9)
    if d < 4:
        np.testing.assert_allclose(weights, expected, rtol=0, atol=1e-9)
        ours, theirs = directions[expected > 1e-9], reference[f"directions{d}"][expected > 1e-9]
        assert ((ours == theirs).all(-1) | (ours == -theirs).all(-1)).all()


@pytest.mark.parametrize("d", [2, 3, 4])
@pytest.mark.parametrize("ratio", [1, 3, 100])
def test_reproduces_tensors_with_one_line_a_colour(d, ratio):
    tensors = random_tensors(d, 400, ratio)
    directions, weights = hc.polyad(tensors)
    assert np.abs(rebuilt(directions, weights) - tensors).max() < 1e-10 * ratio**2
    assert weights.min() >= 0
    assert (weights > 0).sum(-1).max() <= d * (d + 1) // 2
    assert ((directions % 2) @ 2 ** np.arange(d)[::-1] == COLOURS[d]).all()
    # The answer must not depend on the point before.
    np.testing.assert_allclose(hc.polyad(tensors[::-1])[1][::-1], weights, rtol=1e-14, atol=1e-14)


@pytest.mark.parametrize("d", [2, 3, 4])
def test_total_weight_is_the_linear_programme_s(d):
    lines = np.array([g for g in product(range(-3, 4), repeat=d) if g > (0,) * d])
    upper = np.triu_indices(d)
    spanning = (lines[:, :, None] * lines[:, None, :])[:, *upper].T
    for tensor in random_tensors(d, 12, 3, seed=2):
        best = linprog(-np.ones(len(lines)), A_eq=spanning, b_eq=tensor[upper])
        assert hc.polyad(tensor)[1].sum() == pytest.approx(-best.fun, rel=1e-8)


@pytest.mark.parametrize("diagonal", [[2.0], [1, 1], [1e4, 1, 0], [1, 1, 1, 1], [0, 3, 1e4, 1]])
def test_axis_aligned_tensors_use_the_axes_alone(diagonal):
    d = len(diagonal)
    rounding = 1e-16 * np.sqrt(np.outer(diagonal, diagonal)) * (1 - np.eye(d))
    for tensor in (np.diag(diagonal), np.diag(diagonal) + rounding, np.diag(diagonal) - rounding):
        weights = hc.polyad(tensor)[1]
        np.testing.assert_allclose(weights[:d], diagonal[::-1], atol=1e-15 * sum(diagonal))
        assert not weights[d:].any()


def test_decad_weights_are_continuous_along_a_path():
    first, last = random_tensors(4, 2, 10, seed=3)
    jumps = []
    for count in (2_000, 20_000):
        t = np.linspace(0, 1, count)[:, None, None]
        directions, weights = hc.polyad((1 - t) * first + t * last)
        lines = weights[..., None, None] * directions[..., :, None] * directions[..., None, :]
        jumps.append(np.abs(np.diff(lines, axis=0)).max())
    assert len(np.unique(directions, axis=0)) > 20
    assert jumps[1] < 0.11 * jumps[0]


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ([[1, 2], [2, 1]], "not positive semi-definite"),
        ([[-1, 0], [0, 1]], "not positive semi-definite"),
        ([[0, 1], [1, 0]], "not positive semi-definite"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        ([[1, 0], [0, np.inf]], "not finite"),
        (np.outer([1, 1e-5], [1, 1e-5]), "too elongated"),
    ],
)
def test_bad_tensors_are_named_with_their_index(bad, message):
    tensors = np.tile(np.eye(2), (3, 4, 1, 1))
    tensors[2, 1] = bad
    with pytest.raises(ValueError, match=rf"aspect .*{message}.* at index \(2, 1\)"):
        hc.polyad(tensors)
