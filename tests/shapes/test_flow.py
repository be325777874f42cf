import numpy as np
import pytest

from hpccov.shapes.flow import across_gradient, along_wind, moving_with_wind

rng = np.random.default_rng(0)
ROOT = rng.standard_normal((50, 3, 3))
ASPECT = ROOT @ ROOT.swapaxes(1, 2) + 0.1 * np.eye(3)
U, V = 10 * rng.standard_normal((2, 50))


def test_lengths_grow_along_the_wind_only():
    tensor = along_wind(4 * np.eye(3), u=8.0, v=-6.0, stretch=3, speed=10)
    for direction, length in (([0, -0.6, 0.8], 4), ([0, 0.8, 0.6], 2), ([1, 0, 0], 2)):
        np.testing.assert_allclose(tensor @ direction, length**2 * np.array(direction), atol=1e-12)
    np.testing.assert_array_equal(along_wind(ASPECT, 0, 0), ASPECT)


def test_any_tensor_is_stretched_by_a_linear_map():
    wind = np.stack([0 * U, V, U], axis=-1)
    maps = np.eye(3) + wind[:, :, None] * wind[:, None] / (U**2 + V**2 + 25)[:, None, None]
    np.testing.assert_allclose(
        along_wind(ASPECT, U, V, speed=5), maps @ ASPECT @ maps.swapaxes(1, 2)
    )


def test_the_tilt_moves_the_peak_with_the_wind_and_keeps_lag_zero():
    still = np.diag([9.0, 4, 25, 25])
    precision = np.linalg.inv(moving_with_wind(still, u=3.0, v=-2.0))
    np.testing.assert_allclose(precision[1:, 1:], np.linalg.inv(still[1:, 1:]), atol=1e-12)
    peak = -np.linalg.solve(precision[1:, 1:], precision[1:, 0])
    np.testing.assert_allclose(peak, [0, -2, 3], atol=1e-12)


def test_gradients_add_to_the_inverse_up_to_a_limit():
    slope = rng.standard_normal((50, 3))
    expected = np.linalg.inv(np.linalg.inv(ASPECT) + slope[:, :, None] * slope[:, None] / 4)
    np.testing.assert_allclose(across_gradient(ASPECT, slope, 2.0), expected)
    steep = across_gradient(np.diag([0.0, 100, 100]), [5, 0, 1e6], 1.0, most=5)
    np.testing.assert_allclose(steep, np.diag([0, 100, 4]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: along_wind(np.eye(2), [1, np.nan], 0), r"u is not finite \(nan\) at index \(1,\)"),
        (lambda: along_wind(np.eye(2), 1, 1, stretch=0.5), "stretch is not from 1 to 100"),
        (lambda: along_wind(ASPECT, np.ones(3), 1), "does not fit"),
        (lambda: moving_with_wind(np.eye(2), 1, 1), "at least 3 axes"),
        (lambda: across_gradient(np.eye(2), [1, 1, 1], 1), "must end in 2"),
        (lambda: across_gradient(np.eye(2), [1, 1], 0), "change is not positive"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
