"""The beta kernel's closed forms, against the printed ones and against quadrature."""

from math import gamma, pi

import numpy as np
import pytest
from scipy import integrate, special

from hpccov.shapes import beta
from hpccov.shapes.lengths import convert_length
from hpccov.shapes.localization import beta_correlation, gaspari_cohn
from hpccov.shapes.matern import matern

each_kernel = pytest.mark.parametrize(
    ("p", "d"), [(p, d) for p in (0, 1, 2, 3, 11) for d in (1, 2, 3, 4)]
)


def sphere(d):
    """The measure of the unit sphere in d dimensions."""
    return 2 * pi ** (d / 2) / gamma(d / 2)


def over_ball(function, d):
    return sphere(d) * integrate.quad(lambda r: function(r) * r ** (d - 1), 0, 1, epsabs=1e-13)[0]


def test_printed_constants():
    for (p, d), value in {
        (0, 1): 1 / 2,
        (2, 1): 15 / 16,
        (4, 1): 315 / 256,
        (0.5, 1): 2 / pi,
        (4.5, 1): 256 / (63 * pi),
        (3, 2): 4 / pi,
        (3, 3): 315 / (64 * pi),
    }.items():
        assert beta.constant(p, d) == pytest.approx(value, rel=1e-14)


def test_table_1():
    assert beta.cumulative_polynomial(0) == (2, [1])
    assert beta.cumulative_polynomial(2) == (16, [15, -10, 3])
    assert beta.cumulative_polynomial(5) == (512, [693, -1155, 1386, -990, 385, -63])
    last = 4096, [6435, -15015, 27027, -32175, 25025, -12285, 3465, -429]
    assert beta.cumulative_polynomial(7) == last
    x = np.linspace(-1, 1, 41)
    series = sum(a * x ** (2 * j + 1) for j, a in enumerate(last[1])) / last[0]
    np.testing.assert_allclose(beta.cumulative(x, 7), 0.5 + series, atol=1e-14)
    np.testing.assert_array_equal(beta.cumulative([-3, 3], 2), [0, 1])


@each_kernel
def test_integral_moments_and_spectrum(p, d):
    def mean(function):
        return over_ball(lambda r: function(r) * beta.density(r, p, d), d)

    assert mean(lambda r: 1) == pytest.approx(1, rel=1e-12)
    assert beta.density(1.01, p, d) == beta.moment(p, d, 3) == 0
    assert beta.moment(p, d) == pytest.approx(mean(lambda r: r**2) / d)
    assert beta.moment(p, d, 4) == pytest.approx(3 * mean(lambda r: r**4) / (d * (d + 2)))
    for k in (0.5, 7.0, 30.0):
        wave = mean(lambda r, k=k: special.jv(d / 2 - 1, k * r) * (k * r / 2) ** (1 - d / 2))
        assert beta.spectrum(k, p, d) == pytest.approx(gamma(d / 2) * wave, abs=1e-11)
    assert beta.spectrum(0, p, d) == 1
    assert beta.spectrum(1e-4, p, d) == pytest.approx(1 - 1e-8 * beta.moment(p, d) / 2, abs=1e-15)
    marginal = integrate.quad(beta.density, -1, 0.3, args=(p + (d - 1) / 2,))[0]
    assert beta.cumulative(0.3, p, d) == pytest.approx(marginal)


@each_kernel
@pytest.mark.parametrize("x", [0.0, 0.05, 0.4, 0.9])
def test_self_convolution_is_the_integral_over_the_lens(p, d, x):
    def along_axis(y):
        def product(s):
            return ((1 - y * y - s * s) * (1 - y * y - (s - 2 * x) ** 2)) ** p

        return 2 * integrate.fixed_quad(product, x, np.sqrt(1 - y * y), n=2 * p + 1)[0]

    lens = along_axis(0)
    if d > 1:
        rings = integrate.quad(
            lambda y: along_axis(y) * y ** (d - 2), 0, (1 - x * x) ** 0.5, epsabs=0
        )
        lens = sphere(d - 1) * rings[0]
    assert beta.self_convolution(2 * x, p, d) == pytest.approx(lens, rel=1e-8, abs=0)


def test_printed_self_convolutions():
    x = np.linspace(0, 1, 51)
    theta, y = np.arccos(x), np.sqrt(1 - x**2)
    printed = {
        (1, 1): 16 / 15 - 16 / 3 * x**2 + 16 / 3 * x**3 - 16 / 15 * x**5,
        (1, 2): theta * (2 / 3 - 4 * x**2) + x * y * (2 / 3 + 32 / 9 * x**2 - 8 / 9 * x**4),
        # (5.13d), whose x⁹ coefficient is misprinted as -2048/35.
        (3, 3): pi * (4096 / 45045 - 4096 / 5005 * x**2 + 4096 / 1155 * x**4 - 4096 / 315 * x**6)
        + pi * (512 / 35 * x**7 - 2048 / 315 * x**9 + 1024 / 385 * x**11)
        + pi * (-2048 / 3003 * x**13 + 512 / 6435 * x**15),
    }
    for (p, d), values in printed.items():
        np.testing.assert_allclose(beta.self_convolution(2 * x, p, d), values, atol=1e-13)


def test_gaspari_cohn_is_the_published_polynomial():
    z = np.linspace(1, 2, 11)
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    np.testing.assert_allclose(gaspari_cohn(3 * z, radius=6), far, atol=1e-14)
    np.testing.assert_allclose(gaspari_cohn([0, 0.5, 1, 2, 9], 2), [1, 263 / 384, 5 / 24, 0, 0])


@pytest.mark.parametrize("function", [gaspari_cohn, beta_correlation])
def test_localization_between_any_points_is_positive_definite(function):
    points = np.random.default_rng(0).random((300, 3))
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    matrix = function(distances, 0.6)
    np.testing.assert_allclose(matrix.diagonal(), 1)
    assert np.array_equal(matrix > 0, distances < 0.6)
    assert np.linalg.eigvalsh(matrix)[0] > 0
    np.testing.assert_allclose(function(distances[0], np.inf), 1)
    with pytest.raises(ValueError, match="radius is not positive"):
        function(1.0, 0.0)


def test_converted_lengths_share_their_curvature():
    def daley(function, step=1e-4):
        return step / np.sqrt(2 * (1 - function(step)))

    ell = convert_length(3.0, "gaussian", "matern", nu=2.5)
    radius = convert_length(ell, "matern", "gaspari_cohn_radius", nu=2.5)
    assert daley(lambda r: matern(r / ell, 2.5)) == pytest.approx(3, rel=1e-4)
    assert daley(lambda r: gaspari_cohn(r, radius)) == pytest.approx(3, rel=1e-4)
    assert convert_length(radius, "gaspari_cohn_radius", "gaspari_cohn_half_width") == radius / 2
    assert convert_length([2.0], "range", "matern", nu=0.5) == [2.0]
    assert convert_length(2.0, "matern", "range", nu=2) == 4.0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: convert_length(1, "matern", "daley", nu=1), "needs nu > 1"),
        (lambda: convert_length(1, "matern", "daley"), "needs nu"),
        (lambda: convert_length(1, "cutoff", "daley"), "the kinds are matern, range"),
        (lambda: convert_length(-1, "gaussian", "daley"), "negative"),
        (lambda: beta.density(0.5, -1), "order must be"),
        (lambda: beta.spectrum(0.5, 2, 5), "ndim must be from 1 to 4"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
