import numpy as np
import pytest

import hpccov as hc
from hpccov.smoother.particle_weights import resample
from tests.smoother.dense import dense_smoother, green_terms, network


def innovations(members=20, size=120):
    return np.random.default_rng(0).standard_normal((members, size))


def test_weights_follow_the_papers_formula():
    points, d = network("2-D", 120), innovations()
    matrix = dense_smoother(points, 1.0, green_terms(2, 0.5, 1), 0.1)
    unit = np.ones(120) / np.sqrt(120)
    precision = matrix.T @ matrix
    expected = np.exp(-np.einsum("mi,ij,mj->m", d, precision, d) / (2 * unit @ precision @ unit))
    got = hc.particle_weights(d, hc.Smoother(points, 1.0, 2.0, 0.5, 0.1))
    np.testing.assert_allclose(got, expected / expected.sum(), rtol=1e-5)


def test_weights_survive_misfits_that_underflow():
    d = np.sqrt([[1e6], [1e6 + 2 * np.log(3)], [1e7], [1e308]]) * [1.0]
    np.testing.assert_allclose(hc.particle_weights(d), [0.75, 0.25, 0, 0], rtol=1e-8)
    np.testing.assert_allclose(hc.particle_weights(d, prior=[1, 3, 1, 0]), [0.5, 0.5, 0, 0])


def test_masked_observations_count_for_nothing():
    points, d, mask = network("2-D", 120), innovations(), np.arange(120) % 3 > 0
    d[:, ~mask] = np.nan
    expected = hc.particle_weights(d[:, mask], hc.Smoother(points[mask], length=2.0))
    got = hc.particle_weights(d, hc.Smoother(points, length=2.0, mask=mask))
    np.testing.assert_allclose(got, expected)


def test_smoothing_raises_the_effective_sample_size():
    points, d = network("2-D", 120), innovations(200)
    smoothers = [None, *(hc.Smoother(points, length=length) for length in (0.5, 2.0, 8.0))]
    sizes = [hc.effective_sample_size(hc.particle_weights(d, S)) for S in smoothers]
    assert sizes == sorted(sizes) and sizes[0] < 5 and sizes[-1] > 100


@pytest.mark.parametrize(
    ("weights", "size"), [([0.25] * 4, 4), ([0, 1, 0], 1), ([3, 1], 1.6), ([1e308, 1e308], 2)]
)
def test_effective_sample_size(weights, size):
    assert hc.effective_sample_size(weights) == pytest.approx(size)


def test_resampling_rounds_each_share_and_is_unbiased():
    weights = np.random.default_rng(1).dirichlet(np.full(12, 0.4)) * (np.arange(12) % 11 > 0)
    shares = 30 * weights / weights.sum()
    counts = np.array(
        [np.bincount(resample(weights, 30, seed=s), minlength=12) for s in range(400)]
    )
    assert np.all((counts == np.floor(shares)) | (counts == np.ceil(shares)))
    np.testing.assert_allclose(counts.mean(axis=0), shares, atol=0.1)
    np.testing.assert_array_equal(resample(np.ones(5)), np.arange(5))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: hc.particle_weights(np.ones(5)), r"\(members, n\)"),
        (lambda: hc.particle_weights([[1, 2], [3, np.nan]]), r"not finite.*\(1, 1\)"),
        (lambda: hc.particle_weights([[1e200]]), "no member has a finite misfit"),
        (lambda: hc.particle_weights(np.ones((2, 3)), np.eye(3)), "must be a Smoother"),
        (lambda: hc.particle_weights(np.ones((2, 3)), hc.Smoother([0, 1], 1, 1)), "the points"),
        (lambda: hc.particle_weights(np.ones((2, 3)), prior=[1]), "1 weights for 2 members"),
        (lambda: hc.effective_sample_size([0.5, -0.1]), "negative"),
        (lambda: hc.effective_sample_size([]), "no positive value"),
        (lambda: resample([1.0], 0), "`members` must be at least 1"),
    ],
)
def test_bad_arguments(action, message):
    with pytest.raises(ValueError, match=message):
        action()
