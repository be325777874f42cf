"""The winds' covariances against those of a Gaussian streamfunction."""

import numpy as np
import pytest

import hpccov as hc


def winds_of(grid, shape, **options):
    return hc.BalancedCovariance({"psi": hc.Covariance(grid, shape, **options)}, [hc.Winds()])


def response(B, point):
    impulse = np.zeros(B.grid.shape)
    impulse[point] = 1
    return B @ impulse


@pytest.mark.parametrize("length", [3, 12])
def test_covariances_inside_and_at_edges_and_coasts(length):
    y, x = np.mgrid[:80, :80]
    sea = y + 0.4 * x > 20
    B = winds_of(hc.Grid((80, 80)), hc.Gaussian(length), mask=sea)
    for row, column in ((40, 41), (79, 40), (78, 40), (13, 20), (12, 21)):
        north, east = (y - row) / length, (x - column) / length
        exact = np.exp(-(north**2 + east**2) / 2) * np.stack([1 - north**2, north * east]) * sea
        assert abs(response(B, (0, row, column)) * length**2 - exact).max() < 0.2


def test_the_variance_is_even_over_a_pole():
    grid = hc.Grid.from_lat_lon(np.linspace(90, 30, 21), np.arange(0, 360, 5))
    B = winds_of(grid, hc.Gaussian(1e6))
    points = [(part, row, 3) for part in (0, 1) for row in (0, 1, 2, 10)]
    assert np.allclose([response(B, point)[point] * 1e12 for point in points], 1, atol=0.12)


def test_winds_that_are_off_are_warned_of_and_fail_the_check():
    grid, jump = hc.Grid((24, 40)), np.where(np.arange(40) < 20, 3.0, 9.0)[None]
    with pytest.warns(
        hc.InputWarning, match=r"times the variance .* \(\d+, (19|20|21)\).*abruptly"
    ):
        B = winds_of(grid, hc.Gaussian((jump, jump)))
    assert not hc.check_covariance(B)["wind_variance"]["passed"]
    with pytest.warns(hc.InputWarning, match="too coarse"):
        winds_of(grid, hc.Gaussian(0.8))
    with pytest.warns(hc.InputWarning, match="diffusion leaves psi with no slope"):
        winds_of(grid, hc.Gaussian(3), method="diffusion")


def test_a_covariance_in_cells_takes_its_distances_from_the_grid_that_is_given():
    metres = hc.Grid((24, 30), spacing=1e4)
    cells = hc.Covariance(hc.Grid((24, 30)), hc.Gaussian(3))
    B = hc.BalancedCovariance({"psi": cells}, [hc.Winds()], grid=metres)
    assert np.allclose(1e8 * B.sample(1), 1e8 * winds_of(metres, hc.Gaussian(3e4)).sample(1))
    assert hc.check_covariance(B)["wind_variance"]["error"] < 0.3
