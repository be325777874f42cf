"""Grids whose cells change their size within one length, against true distances."""

import numpy as np
import pytest

import hpccov as hc
from hpccov.sphere import METRES_PER_DEGREE
from tests.io.files import read, write
from tests.support import on_ranks

# Three times as fine within 5° of the equator.
LAT = np.r_[np.arange(-24, -5), np.arange(-15, 15) / 3, np.arange(5, 25)]
LON, ROW, LENGTH = np.arange(20.0), 19, 3.0


def meridian(grid, **options):
    B = hc.Covariance(grid, hc.Gaussian(LENGTH * METRES_PER_DEGREE), **options)
    impulse = np.zeros(grid.shape)
    impulse[ROW, 10] = 1
    return B, grid.gather(B @ grid.scatter(impulse))


def on_sphere_and_plane(comm, folder):
    B, column = meridian(hc.Grid.from_lat_lon(LAT, LON, comm))
    B.save(folder / "B.h5")
    assert hc.check_covariance(hc.Covariance.load(folder / "B.h5", comm))["passed"]
    hc.filter_file(folder / "in.nc", folder / "out.nc", length="300km", comm=comm)
    return column


def test_correlations_and_means_follow_true_distances_across_ranks(tmp_path):
    y, x = 100 * LAT, 100 * LAT[8:-8]
    field = y[:, None] + 2 * x
    coords = {name: (name, own, {"units": "km"}) for name, own in (("y", y), ("x", x))}
    write(tmp_path / "in.nc", {"f": ("y x", field)} | coords)
    column = on_ranks([2], on_sphere_and_plane, tmp_path)[2]
    mean = read(tmp_path / "out.nc", "f")
    down, across = (np.exp(-((a[:, None] - a) ** 2) / 18e4) * np.gradient(a) for a in (y, x))
    dense = down @ field @ across.T / np.outer(down.sum(1), across.sum(1))
    assert abs(column[:, 10] - np.exp(-(((LAT - LAT[ROW]) / LENGTH) ** 2) / 2)).max() < 0.02
    assert abs(mean - dense).max() < 30  # That is 10 km along this slope.


def test_a_length_along_one_axis_is_warned_of_since_it_cannot_be_sampled():
    with pytest.warns(hc.InputWarning, match="lopsided: .* 0.3. off"):
        hc.Covariance(hc.Grid.from_lat_lon(LAT[::-1] + 30, LON), hc.Gaussian((3e5, 0)))


def test_a_grid_without_positions_is_warned_of_and_diffusion_does_better():
    grid = hc.Grid((len(LAT), 30), (METRES_PER_DEGREE * np.gradient(LAT), METRES_PER_DEGREE))
    with pytest.warns(hc.InputWarning, match="spacing changes 3-fold within one length"):
        B, _ = meridian(grid)
    assert not hc.check_covariance(B)["correlation"]["passed"]
    _, column = meridian(grid, method="diffusion")
    assert abs(column[:, 10] - np.exp(-(((LAT - LAT[ROW]) / LENGTH) ** 2) / 2)).max() < 0.1
