"""`hpccov filter` and `filter_xarray`, against dense means on the sphere and across ranks."""

import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from scipy.spatial import SphericalVoronoi

import hpccov as hc
from hpccov.sphere import EARTH_RADIUS, unit_vectors
from tests.cli.flag_walk import effect_of, flags_of, outcome
from tests.cli.running import call, refuse, succeed
from tests.io import mesh_files
from tests.io.files import LAT, LEVELS, LON, lat_lon, levels, noise, read, write
from tests.support import on_ranks, shared_file

KELVIN = {"units": "K", "standard_name": "sea_surface_temperature", "comment": "kept"}
SEA = 1.0 * ~((abs(LON) < 2) & (LAT[:, None] < 48))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    t = 280 + noise(2, 6) + 5 * np.sin(LON / 4)
    t[0, 1:, :5, :9] = t[1, :, 10:14, 25:] = t[1, 5] = np.nan
    more = {"valid_min": 200.0, "actual_range": [270.0, 290.0]}
    fields = {"t": ("time lev lat lon", t, KELVIN | more), "sea": ("lat lon", SEA)}
    fields |= {
        "size": ("lat lon", 2 + np.tanh(noise())),
        "time": ("time", [0, 6.0], {"units": "h"}),
    }
    write("in.nc", lat_lon() | levels() | fields)


def dense_mean(lat, lon, areas, values, length):
    points = unit_vectors(*np.broadcast_arrays(lat, lon)).reshape(-1, 3)
    distance = EARTH_RADIUS * np.arccos((points @ points.T).clip(-1, 1))
    weights = np.exp(-((distance / length) ** 2) / 2) * np.ravel(areas)
    flat = values.reshape(-1, len(points))
    with np.errstate(invalid="ignore"):
        means = np.nan_to_num(flat) @ weights.T / (~np.isnan(flat) @ weights.T)
    return means.reshape(values.shape)


def test_it_is_the_dense_mean_and_keeps_units_and_gaps():
    summary = succeed("filter", "in.nc", "out.nc", "--var", "t", "--length", "250km", "--order", 4)
    t, found = read("in.nc", "t"), read("out.nc", "t")
    areas = np.cos(np.radians(LAT))[:, None] + 0 * LON
    assert np.nanmax(abs(found - dense_mean(LAT[:, None], LON, areas, t, 250e3))) < 0.06
    assert np.array_equal(np.isnan(found), np.isnan(t)) and summary["set_ups"] == 1
    with netCDF4.Dataset("out.nc") as file:
        attrs = vars(file["t"])
    assert KELVIN.items() <= attrs.items() and not {"valid_min", "actual_range"} & attrs.keys()


def test_a_globe_is_weighted_by_area_across_its_poles():
    lat, lon = np.linspace(90, -90, 25), np.arange(0, 360, 7.5)
    x, _, z = np.moveaxis(unit_vectors(lat[:, None], lon), -1, 0)
    array = xr.DataArray(np.sin(5 * x) + 4 * z**8, {"lat": lat, "lon": lon})
    areas = (
        -np.diff(np.sin(np.radians(np.arange(93.75, -94, -7.5).clip(-90, 90))))[:, None] + 0 * lon
    )
    wanted = dense_mean(lat[:, None], lon, areas, array.values, 1200e3)
    assert abs(hc.filter_xarray(array, "1200km") - wanted).max() < 0.03
    assert (
        abs(dense_mean(lat[:, None], lon, 1 + 0 * areas, array.values, 1200e3) - wanted).max() > 0.3
    )
    kept = hc.filter_xarray(array, 1200e3, conserve=True)
    assert np.isclose((kept * areas).sum(), (array * areas).sum(), 2e-5)
    with pytest.warns(hc.InputWarning, match="u is a component"):
        hc.filter_xarray(array.rename("u").assign_attrs(units="m s-1"), "1200km")
    with pytest.warns(hc.InputWarning) as said:
        hc.filter_xarray(array, "1200km", barriers=True)
    assert "stop at the grid's pole" in str(said[0].message) and "81°" in str(said[1].message)


def test_a_mesh_is_weighted_by_its_own_areas_or_by_estimates():
    lat, lon = mesh_files.spiral(1500)
    lat = 90 - 180 * ((90 - lat) / 180) ** 1.5
    areas, f = (
        SphericalVoronoi(unit_vectors(lat, lon)).calculate_areas(),
        np.sin(np.radians(4 * lat)),
    )
    points = {"latCell": ("nCells", np.radians(lat)), "lonCell": ("nCells", np.radians(lon))}
    wanted = dense_mean(lat, lon, areas, f, 1000e3)
    for origin, more in {"from the grid": {}, "areaCell": {"areaCell": ("nCells", areas)}}.items():
        write("mesh.nc", points | more | {"f": ("nCells", f)})
        assert hc.filter_file("mesh.nc", "out.nc", var="f", length="1000km")["area"] == origin
        assert abs(read("out.nc", "f") - wanted).max() < 0.02
        lazy = hc.filter_xarray(xr.load_dataset("mesh.nc").chunk(), "1000km")
        assert np.allclose(lazy["f"], read("out.nc", "f"), 0, 1e-12)
    write("bare.nc", points | {"f": ("nCells", f)})
    assert "--area" in call("filter", "bare.nc", "o.nc", "--length=1000km", "--conserve")[2]
    assert "rectangular" in refuse(
        "filter", "mesh.nc", "o.nc", "--var=f", "--length=9km", "--barriers"
    )


def test_levels_count_by_their_thickness():
    profile = np.array([3.0, 1, 4, 1, 5, 9])
    array = xr.load_dataset("in.nc")["t"][0, :, :4, :4] * 0
    array = array.fillna(0) + xr.DataArray(profile, dims="lev")
    with pytest.warns(hc.InputWarning, match="96 values of .* missing by its valid_min"):
        hc.filter_xarray(array.assign_attrs(valid_min=200), "200km")
    array.attrs = {}
    weights = np.exp(-(((LEVELS[:, None] - LEVELS) / 150) ** 2) / 2) * abs(np.gradient(LEVELS))
    found = hc.filter_xarray(array, "200km", vertical_length="150hPa")
    assert np.allclose(found[:, 1, 2], weights @ profile / weights.sum(axis=1), atol=0.01)


def test_dates_give_a_time_length_its_unit():
    hours, series = np.array([0, 6, 12, 24, 48]), np.array([2.0, 7, 1, 8, 2])
    weights = np.exp(-(((hours[:, None] - hours) / 12) ** 2) / 2) * np.gradient(hours)
    steps = (hours * np.timedelta64(1, "h")).astype("m8[ns]")
    for time in (steps, np.datetime64("2020-01-01", "ns") + steps):
        array = xr.DataArray(series, {"time": time}).expand_dims(lat=[1.0, 2], lon=[1.0, 2])
        found = hc.filter_xarray(array, "100km", time_length="12h")
        assert np.allclose(found[0, 0], weights @ series / weights.sum(axis=1), atol=0.01)


def test_a_model_gives_its_correlation_and_not_its_variance():
    Path("m.toml").write_text('std = "size"\n[[shape]]\nlength = "200km"\n')
    hc.build_model("m.toml", "m.h5", like="in.nc", var="size")
    data = xr.load_dataset("in.nc")
    wanted = hc.filter_xarray(data["t"][0], "200km")
    for model in ("m.toml", "m.h5"):
        assert (
            abs(hc.filter_xarray(data.isel(time=0), model=model, var="t")["t"] - wanted).max()
            < 1e-9
        )


CASES = [
    {"length": "200km", "fill": True, "mask": "sea"},
    {"length": "200km", "conserve": True, "area": "size"},
    {"length": "2cells", "barriers": True},
    {"length": "150km", "barriers": True, "mask": "sea", "conserve": True},
]


def filter_cases(comm, folder):
    found = []
    jobs = [("in.nc", "t", case) for case in CASES] + [("cube.nc", "f", {"length": "1500km"})]
    for name, var, case in jobs:
        hc.filter_file(folder / name, folder / "out.nc", var=var, comm=comm, **case)
        found.append(read(folder / "out.nc", var))
        comm.Barrier()
    with pytest.raises(hc.InputError, match=r"no positive `area` at index \(0, 19\)"):
        hc.filter_file(
            folder / "in.nc", folder / "o.nc", var="t", length=1e5, area="sea", comm=comm
        )
    return found


@pytest.mark.filterwarnings("ignore:.*hold no data")
def test_ranks_xarray_and_dask_agree(tmp_path):
    Path("in.nc").rename("plain.nc")
    mesh_files.geos()
    Path("in.nc").rename("cube.nc")
    Path("plain.nc").rename("in.nc")
    data = xr.load_dataset("in.nc", decode_timedelta=False)
    wanted = []
    for case in CASES:
        given = {k: data[v][::-1] if k in ("mask", "area") else v for k, v in case.items()}
        wanted.append(hc.filter_xarray(data["t"], **given))
        turned = data["t"].transpose("lon", "time", "lat", "lev").chunk(time=1, lon=9)
        lazy = hc.filter_xarray(turned, **given)
        assert lazy.chunks and lazy.dims == turned.dims and KELVIN.items() <= lazy.attrs.items()
        xr.testing.assert_allclose(lazy.transpose(*data["t"].dims), wanted[-1], rtol=1e-13)
    assert wanted[0].count() > data["t"].where(data["sea"] > 0).count()
    sums = [(own * data["size"]).sum(("lat", "lon")) for own in (data["t"], wanted[1])]
    xr.testing.assert_allclose(*sums, rtol=1e-13)
    wanted.append(hc.filter_xarray(xr.load_dataset("cube.nc")["f"], "1500km"))
    for results in on_ranks([3], filter_cases, tmp_path).values():
        for found, expected in zip(results, wanted, strict=True):
            assert np.allclose(found, expected, 0, 1e-10, equal_nan=True)


def test_each_flag_changes_the_result_or_is_refused():
    line = "filter in.nc out.nc --var t --select time=0 --length 200km"
    effects = {
        "files": "--var=size --select=time=1 --dtype=float32 --compress --length=99km --order=4 "
        "--vertical-length=2levels --area=size --conserve --mask=sea --barriers --fill "
        "--spacing=9km --periodic=x",
        "refused": "--time-length=6h --model=m.toml --batch=0 --levels=none --coords=a,b "
        "--axes=x=none --grid-file=none.nc",
    }
    base = outcome(line)
    for effect, words in effects.items():
        assert [w for w in words.split() if effect_of(line, w, base) != effect] == []
    tried = {word.split("=")[0] for words in effects.values() for word in words.split()}
    assert tried == set(flags_of("filter"))


def test_requests_that_cannot_be_met_are_refused():
    line = "filter", "in.nc", "out.nc", "--var", "t", "--length", "200km"
    assert "--conserve" in refuse(*line, "--fill", "--conserve")
    assert "name the land with --mask" in refuse(*line, "--fill", "--barriers")
    assert "--order has no use" in refuse(*line, "--order", "3", "--barriers")
    assert "--area must be a map" in refuse(*line, "--area", "t")
    data = xr.load_dataset("in.nc")
    with pytest.raises(hc.InputError, match="`mask` has other coordinates"):
        hc.filter_xarray(data["t"], "200km", mask=data["sea"][1:])
    B = hc.Covariance(hc.grid_from_xarray(data["t"]), hc.Gaussian(200e3))
    hc.HybridCovariance(B, hc.EnsembleCovariance(noise(3), B)).save("hybrid.h5")
    assert "plain model" in refuse(*line[:5], "--model", "hybrid.h5")
    with pytest.raises(TypeError, match="std"):
        hc.filter_xarray(data["t"], "200km", std=2)
    with pytest.warns(hc.InputWarning, match="is a direction"):
        hc.filter_xarray(data["size"].assign_attrs(units="degree", long_name="wind direction"), 1e5)


def test_apply_and_smooth_point_to_it():
    line = "in.nc", "out.nc", "--length", "200km"
    assert "`hpccov filter`" in call("apply", *line, "--var", "t")[2]
    assert "`hpccov filter`" in refuse("smooth", *line)
    write("errors.nc", lat_lon() | {"t": ("lat lon", noise(), KELVIN)})
    with warnings.catch_warnings():
        warnings.simplefilter("error", hc.InputWarning)
        hc.apply_file("errors.nc", "out.nc", length="200km")
        hc.apply_file("in.nc", "out.nc", var="t", select="time=0", length="200km", std=2)


def test_real_coasts_keep_the_range_and_the_integral():
    path = shared_file("data/wc13_grd.nc")
    hc.filter_file(path, "out.nc", var="h", length="60km", mask="mask_rho", barriers=True)
    sea, areas = read(path, "mask_rho") > 0, 1 / (read(path, "pm") * read(path, "pn"))
    h, found = read(path, "h")[sea], read("out.nc", "h")[sea]
    assert h.min() < found.min() and found.max() < h.max()
    assert np.isclose(found @ areas[sea], h @ areas[sea], 1e-4)
