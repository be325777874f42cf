"""Public files as users have them, with xarray as the independent reader."""

import numpy as np
import pytest
import xarray as xr

from tests.cli.running import moments, succeed
from tests.support import hpccov, shared_file

FILES = [
    ("colorado_elev.nc", "z", 10),
    ("ecmwf_gust_50mem.nc", "fg10_6", 200),
    ("ecmwf_z500_51mem.nc", "z", 300),
    ("era5_eda_10mem.nc", "t", 600),
    ("ifs_137lev.nc", "t", 400),
    ("mercator_sample.nc", "U", 30),
    ("nam_lambert_3d.nc", "t", 300),
    ("sst.jan1.2004.nc", "sst", 100),
    ("tigge_ukmo_pv320_24mem.nc", "pv", 400),
    ("uvt.nc", "T", 700),
    ("wc13_grd.nc", "h", 80),
    ("wgust_era5.nc", "i10fg", 100),
]


def opened(path, name):
    with xr.open_dataset(path, decode_times=False, decode_timedelta=False) as file:
        return file[name].load()


def offsets_km(field, row, column):
    """North and east of one point, from the first plane of the field's own coordinates."""
    found = {str(c.attrs.get("units"))[-4:]: c for c in field.coords.values()}
    lat, lon = (found[end].broadcast_like(field).transpose(*field.dims) for end in ("orth", "east"))
    lat, lon = (np.radians(c.values[(0,) * (field.ndim - 2)].astype(float)) for c in (lat, lon))
    return 6371 * (lat - lat[row, column]), 6371 * np.cos(lat) * (lon - lon[row, column])


@pytest.mark.parametrize(("file", "name", "length"), FILES)
def test_dirac_has_unit_variance_its_width_and_the_files_gaps(tmp_path, file, name, length):
    path, out = shared_file(f"data/{file}"), tmp_path / "out.nc"
    (at,) = succeed("dirac", path, out, "--var", name, "--length", f"{length}km")["at"]
    original, result = opened(path, name), opened(out, name)
    assert result.dims == original.dims
    assert all(result[key].equals(original[key]) for key in original.coords)
    np.testing.assert_array_equal(result.isnull(), original.isnull())
    np.testing.assert_allclose(result.isel(at), 1, atol=1e-3)
    response = np.nan_to_num(result.values[(0,) * (result.ndim - 2)])
    _, second = moments(response, *offsets_km(result, *at.values()))
    np.testing.assert_allclose(np.sqrt(np.diag(second)), length, rtol=0.05)


def test_a_roms_mask(tmp_path):
    path, out = shared_file("data/wc13_grd.nc"), tmp_path / "out.nc"
    succeed("apply", path, out, "--var", "h", "--length", "80km", "--mask", "mask_rho")
    np.testing.assert_array_equal(opened(out, "h").isnull(), opened(path, "mask_rho") == 0)


def test_a_wind_following_hexad_on_two_ranks(tmp_path):
    path, model, out = shared_file("data/nam_lambert_3d.nc"), tmp_path / "m.toml", tmp_path / "o.nc"
    model.write_text(
        '[[shape]]\nlength = "150km"\nvertical_length = "50hPa"\n'
        'along_wind = { u = "u", v = "v", stretch = 2 }'
    )
    done = hpccov("apply", path, out, "--var", "t", "--model", model, ranks=2)
    assert done.returncode == 0, done.stderr
    assert (opened(out, "t") > opened(path, "t")).all()

    # In the jet, the long axis lies along the wind, which this file gives along its grid.
    u, v = (opened(path, part).values[15] for part in "uv")
    row, column = np.add(np.unravel_index(np.argmax(np.hypot(u, v)[12:-12, 12:-12]), (41, 69)), 12)
    succeed("dirac", path, out, "--var", "t", "--model", model, "--at", f"15,{row},{column}")
    response = opened(out, "t").values[15]
    assert response[row, column] == pytest.approx(1, abs=0.01)
    sizes, directions = np.linalg.eigh(moments(response, *np.indices(response.shape))[1])
    wind = np.array([v[row, column], u[row, column]])
    assert abs(directions[:, 1] @ wind) / np.linalg.norm(wind) > 0.98
    assert np.sqrt(sizes[1] / sizes[0]) == pytest.approx(1.9, abs=0.2)
