"""Tensors from winds and terrain that are missing in places."""

import numpy as np

import hpccov as hc
from tests.io.files import EAST, LAT, LON, lat_lon, noise, write


def aspect_of(tmp_path, flow, variables):
    data = write(tmp_path / "in.nc", {**lat_lon(), "t": ("lat lon", noise()), **variables})
    (tmp_path / "m.toml").write_text(f'[[shape]]\nlength = "200km"\n{flow}')
    aspect = hc.load_model(tmp_path / "m.toml", like=data, var="t").aspect
    return np.broadcast_to(aspect, (LAT.size, LON.size, 2, 2)) / 200e3**2


def test_a_staggered_wind_beside_a_gap_takes_the_side_that_has_one(tmp_path):
    u = np.full((LAT.size, LON.size + 1), 10.0)
    u[:, 12] = np.nan
    winds = {
        "lon_u": ("lon_u", np.append(LON, LON[-1] + 1) - 0.5, EAST),
        "u": ("lat lon_u", u),
        "v": ("lat lon", np.zeros((LAT.size, LON.size))),
    }
    aspect = aspect_of(tmp_path, 'along_wind = { u = "u", v = "v", stretch = 3 }', winds)
    # A wind of 10 m/s gives half the stretch, which doubles the length.
    np.testing.assert_allclose(aspect[..., 1, 1], 2**2)


def test_a_plateau_stays_flat_when_smoothed_beside_a_gap(tmp_path):
    plateau = np.full((LAT.size, LON.size), 2000.0)
    plateau[8:14, 10:20] = np.nan
    flow = 'across_gradient = { var = "h", change = 300, smoothing = "200km" }'
    aspect = aspect_of(tmp_path, flow, {"h": ("lat lon", plateau)})
    np.testing.assert_allclose(aspect - np.eye(2), 0, atol=1e-9)
