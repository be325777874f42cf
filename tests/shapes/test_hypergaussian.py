"""HyperGaussians as functions."""

import numpy as np
import pytest
from scipy import integrate, linalg

import hpccov as hc


def tangents(rank, d, size=0.2):
    raw = size * np.random.default_rng([rank, d]).standard_normal((rank, d, d))
    return (raw + raw.swapaxes(1, 2)) / 2


each_rank = pytest.mark.parametrize(("rank", "d"), [(1, 2), (3, 2), (1, 3), (6, 3)])


def test_rank_one_converges_to_the_integral_along_the_geodesic():
    direction, point = np.array([[0.9, 0.3], [0.3, -0.2]]), np.array([1.0, -1.5])

    def mixture(r):
        def term(s):
            aspect = linalg.expm(s * direction)
            exponent = s * s + r @ np.linalg.solve(aspect, r)
            return np.linalg.det(aspect) ** -0.25 * np.exp(-exponent / 2)

        return integrate.quad(term, -9, 9)[0]

    shape = hc.HyperGaussian(1.0, dispersion=direction, nodes=40)
    assert shape.correlation(point) == pytest.approx(mixture(point) / mixture(0 * point), abs=1e-7)


@each_rank
def test_the_standard_form_is_its_own_fourier_transform(rank, d):
    shape = hc.HyperGaussian(1.0, dispersion=tangents(rank, d))
    n = 64 if d == 2 else 32
    step = np.sqrt(2 * np.pi / n)  # The same in space and in wavenumber.
    axis = np.fft.fftfreq(n, 1 / n) * step
    values = shape.correlation(np.stack(np.meshgrid(*[axis] * d, indexing="ij"), axis=-1))
    np.testing.assert_allclose(np.fft.fftn(values, norm="ortho"), values, atol=3e-6)
    assert len(shape.components(d)) == (3 if rank == 1 else 2**rank)


@each_rank
def test_closure_under_linear_maps(rank, d):
    rng = np.random.default_rng(d)
    first, change = rng.standard_normal((2, d, d)) + 2 * np.eye(d)
    centre, directions = first @ first.T, tangents(rank, d, 0.6)
    moved = change @ centre @ change.T
    turn = np.linalg.solve(linalg.sqrtm(moved), change @ linalg.sqrtm(centre))
    before = hc.HyperGaussian(aspect=centre, dispersion=directions)
    after = hc.HyperGaussian(aspect=moved, dispersion=turn @ directions @ turn.T)
    r = 2 * rng.standard_normal((50, d))
    np.testing.assert_allclose(after.correlation(r @ change.T), before.correlation(r), atol=1e-12)
    assert abs(before.correlation(r) - hc.Gaussian(aspect=centre).correlation(r)).max() > 0.01


def test_the_fourth_rank_tensor_is_the_same_dispersion():
    directions, r = tangents(3, 2, 0.4), np.random.default_rng(0).standard_normal((20, 2))
    tensor = np.einsum("nij,nkl->ijkl", directions, directions)
    first, second = (hc.HyperGaussian(1, dispersion=k, nodes=8) for k in (directions, tensor))
    np.testing.assert_allclose(first.correlation(r), second.correlation(r), atol=1e-5)


def test_tail_is_the_isotropic_dispersion_and_fattens_the_tail():
    r = np.linspace(0, 12, 25)[:, None] * [0.6, 0.8]
    fat = hc.HyperGaussian(3.0, tail=0.4).correlation(r)
    np.testing.assert_allclose(fat, hc.HyperGaussian(3, dispersion=0.8 * np.eye(2)).correlation(r))
    gaussian = hc.Gaussian(3.0).correlation(r)
    assert fat[0] == pytest.approx(1) and fat[2] < gaussian[2] and fat[-1] > 10 * gaussian[-1]
    np.testing.assert_allclose(hc.HyperGaussian(3.0, tail=0).correlation(r), gaussian)


@pytest.mark.parametrize("vertical", [0.0, np.inf])
def test_an_axis_without_a_length_leaves_the_others_alone(vertical):
    r = np.array([[0, 1.0, 2.0], [5, 1.0, 2.0]])
    direction = np.diag([0, 0.5, -0.5])
    for keywords in ({}, {"dispersion": direction}):
        flat = {key: value[1:, 1:] for key, value in keywords.items()}
        level = hc.HyperGaussian(2.0, **flat).correlation(r[0, 1:])
        solid = hc.HyperGaussian((vertical, 2.0, 2.0), **keywords).correlation(r)
        np.testing.assert_allclose(solid, [level, level if vertical else 0])


def test_the_centre_may_vary_in_space():
    centres = np.array([[np.eye(2), [[4, 1], [1, 2]]]])
    field = hc.HyperGaussian(aspect=centres, dispersion=tangents(3, 2))
    one = hc.HyperGaussian(aspect=centres[0, 1], dispersion=tangents(3, 2))
    for many, single in zip(field.components(2), one.components(2), strict=True):
        np.testing.assert_allclose(many.aspect[0, 1], single.aspect)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"tail": -1}, "tail must be"),
        ({"tail": 500}, "tail must be"),
        ({"nodes": 0}, "nodes must be"),
        ({"dispersion": [[0, 1], [2, 0]]}, "dispersion is not symmetric"),
        ({"dispersion": -np.ones((2, 2, 2, 2))}, "positive semi-definite"),
        ({"dispersion": np.eye(3)}, "for 2 axes"),
        ({"dispersion": 100 * np.eye(2)}, "dispersion is too large"),
        ({"dispersion": tangents(6, 2), "nodes": 9}, "too many"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        hc.HyperGaussian(1.0, **keywords).components(2)
