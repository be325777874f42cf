"""xarray in and out."""

import numpy as np
import pytest

import hpccov as hc
from hpccov.adapters.xarray import apply_xarray, grid_from_xarray
from tests.cli.running import succeed
from tests.io import files
from tests.support import on_ranks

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


LAT, LON = np.linspace(70, 10, 12), np.arange(0, 360, 30.0)


def square(seed=0, **coords):
    values = np.random.default_rng(seed).standard_normal((12, 12))
    return xr.DataArray(values, {"lat": LAT, "lon": LON} | coords, ("lat", "lon"), "t")


def reordered(array):
    west = array.assign_coords(lon=(array.lon + 180) % 360 - 180).sortby("lon")
    return west.sortby("lat").transpose("lon", "lat")


@pytest.mark.parametrize("make", [grid_from_xarray, lambda _: hc.Grid.from_lat_lon(LAT, LON)])
def test_fields_and_coefficients_are_matched_by_name_and_coordinate(make, tmp_path):
    array, length, sea = square(), 1e6 * (2 + np.tanh(square(1))), square(2) > -1
    std = xr.DataArray(np.arange(1.0, 13), {"lat": LAT})
    plain = hc.Covariance(
        make(array), hc.Gaussian(length.values), std.values[:, None], mask=sea.values
    )
    expected = array.copy(data=np.where(sea, plain @ array.values, np.nan))
    B = hc.Covariance(make(array), hc.Gaussian(reordered(length)), std[::-1], mask=reordered(sea))
    B.save(tmp_path / "B.h5")
    for operator in (B, 1.0 * hc.Covariance.load(tmp_path / "B.h5")):
        xr.testing.assert_allclose(apply_xarray(operator, reordered(array)), reordered(expected))
    np.testing.assert_array_equal(B.grid.scatter(reordered(array)), array)
    np.testing.assert_array_equal(B @ array, B @ array.values)
    with pytest.raises(hc.InputError, match="use apply_xarray"):
        B @ array[::-1]
    with pytest.raises(hc.InputError, match="other coordinates than the grid along lat: 71 is not"):
        apply_xarray(B, square(lat=LAT + 1))
    with pytest.raises(hc.InputError, match="std has the dimension station"):
        hc.Covariance(B.grid, hc.Gaussian(1e6), xr.DataArray(np.ones(12), dims="station"))


def test_a_profile_is_placed_by_its_name_on_a_grid_with_no_labels():
    B = hc.Covariance(hc.Grid((12, 12)), hc.Gaussian(1), xr.DataArray(LAT, dims="lat"))
    np.testing.assert_array_equal(B.std, LAT[:, None])
    with pytest.warns(hc.InputWarning, match="taken as the grid's"):
        hc.Covariance(B.grid, hc.Gaussian(1), abs(square()).T)


def test_a_flipped_curvilinear_array_is_refused():
    y, x = np.indices((8, 8))
    places = {"lat": (("y", "x"), 40 + y + x / 9), "lon": (("y", "x"), x - y / 9)}
    array = xr.DataArray(np.ones((8, 8)), places, ("y", "x"))
    B = hc.Covariance(grid_from_xarray(array.to_dataset(name="t")), hc.Gaussian(2e5))
    np.testing.assert_array_equal(apply_xarray(B, array.T).T, B @ array.values)
    with pytest.raises(hc.InputError, match="lat starts at 47"):
        apply_xarray(B, array[::-1])


def test_a_dask_array_stays_lazy_and_comes_out_right_from_many_threads():
    array = xr.concat([square(n) for n in range(24)], "time")
    B = hc.Covariance(grid_from_xarray(array), hc.Gaussian(2e6))
    lazy = apply_xarray(B, array.chunk(time=1, lat=5).to_dataset()).t
    assert lazy.chunks == ((1,) * 24, (12,), (12,))
    np.testing.assert_allclose(lazy.compute(scheduler="threads", num_workers=6), B @ array.values)


def test_a_model_from_a_file_knows_that_file_s_coordinates(tmp_path):
    square().to_netcdf(tmp_path / "in.nc")
    (tmp_path / "m.toml").write_text('[[shape]]\nlength = "2000km"')
    B = hc.load_model(tmp_path / "m.toml", like=tmp_path / "in.nc")
    expected = square().copy(data=B @ square().values)
    xr.testing.assert_allclose(apply_xarray(B, reordered(square())), reordered(expected))


def test_labels_count_in_lists_and_in_a_result_that_is_written(tmp_path):
    array = xr.concat([square(0), square(1)], xr.DataArray([500.0, 850], dims="lev", name="lev"))
    array.to_netcdf(tmp_path / "in.nc")
    turned = reordered(array[0]), array[::-1, ::-1].transpose("lat", "lev", "lon")
    with hc.open_field(tmp_path / "in.nc", "t") as field:
        field.write(tmp_path / "out.nc", turned[1])
    np.testing.assert_array_equal(files.read(tmp_path / "out.nc", "t"), array)
    np.testing.assert_array_equal(field.grid.scatter([turned[0]] * 2)[1], array[0])
    B = hc.Covariance(field.grid, hc.Gaussian(2e6), mask=array[0].where(array[0] > 0) * 0 + 1)
    np.testing.assert_array_equal(B.mask, array[0] > 0)
    for x in ([turned[0]] * 2, array.to_dataset()):
        with pytest.raises(hc.InputError, match="use apply_xarray"):
            B @ x


def by_blocks(comm):
    grid = hc.Grid.from_lat_lon(LAT, LON, comm)
    block = square()[grid.local_slices]
    B = hc.Covariance(grid, hc.Gaussian(2e6), std=abs(block)[::-1], mask=reordered(square() > -1))
    with pytest.raises(hc.InputError, match="use apply_xarray"):
        B @ block[::-1]
    return grid.gather(B @ block)


def test_a_rank_s_own_block_may_be_labelled():
    found = on_ranks([1, 2], by_blocks)
    np.testing.assert_allclose(found[2], found[1], atol=1e-12)
