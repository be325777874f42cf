"""xarray in and out."""

import numpy as np
import pytest

import hpccov as hc
from hpccov.adapters.xarray import apply_xarray, grid_from_xarray
from tests.cli.running import succeed
from tests.io import files

xr = pytest.importorskip("xarray")


def labelled(lon=files.LON):
    times = np.array(["2020-01-01", "2020-01-02"], "M8[ns]")
    coords = {"lon": lon, "time": times, "lev": files.LEVELS, "lat": files.LAT[::-1], "run": "a"}
    dims = ("lon", "time", "lev", "lat")
    values = np.random.default_rng(0).standard_normal([len(coords[dim]) for dim in dims])
    values[3, 1, 2, 4] = np.nan
    return xr.DataArray(values, coords, dims, "t", {"units": "K"})


@pytest.mark.parametrize("axes", ["yx", "zyx"])
def test_it_agrees_with_the_command_and_keeps_the_labels(tmp_path, axes):
    array, lengths = labelled(), [2.0, 300e3, 300e3][-len(axes) :]
    covariance = hc.Covariance(grid_from_xarray(array, axes), hc.Gaussian(lengths))
    result = apply_xarray(covariance, array)
    array.to_netcdf(tmp_path / "in.nc")
    flags = ["--length", "300km", *["--vertical-length", "2levels"] * (axes == "zyx")]
    succeed("apply", tmp_path / "in.nc", tmp_path / "out.nc", *flags)
    xr.testing.assert_identical(result * 0, array * 0)
    np.testing.assert_allclose(result, files.read(tmp_path / "out.nc", "t"), atol=1e-12)
    both = apply_xarray(covariance, xr.Dataset({"t": array, "profile": array.lev}))
    xr.testing.assert_identical(both, result.to_dataset())


def test_a_repeated_meridian_and_packing(tmp_path):
    array = labelled(np.arange(0, 361, 10.0))
    array.encoding = {"dtype": "int16", "scale_factor": 2e-4, "_FillValue": -32767}
    grid = grid_from_xarray(array)
    assert grid.shape == (24, 36) and grid.periodic == (False, True)
    result = apply_xarray(hc.Covariance(grid, hc.Gaussian(900e3), std=10), array)
    np.testing.assert_array_equal(result[0], result[-1])
    result.to_netcdf(tmp_path / "out.nc")
    np.testing.assert_array_equal(files.read(tmp_path / "out.nc", "t"), result)


def test_bad_arguments():
    covariance = hc.Covariance(hc.Grid((5, 6)), hc.Gaussian(1.0))
    for words, arguments in {
        r"the operator's is \(5, 6\)": (covariance, labelled()),
        "must be an xarray": (covariance, np.ones((5, 6))),
        "fields of one grid": (covariance.sqrt, labelled()),
    }.items():
        with pytest.raises(ValueError, match=words):
            apply_xarray(*arguments)
