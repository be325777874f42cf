import weakref

import h5py
import numpy as np
import pytest
import xarray as xr
from mpi4py import MPI

import hpccov as hc
from hpccov.cli.main import main
from hpccov.io.fields.field import Field
from tests.cli.running import moments, refuse, succeed
from tests.io.files import DEGREE, LAT, LEVELS, LON, lat_lon, levels, noise, read, write
from tests.support import on_ranks

LENGTH = ("--length", "200km")


def covariance(**options):
    spacing = (DEGREE, DEGREE * np.cos(np.radians(LAT))[:, None])
    return hc.Covariance(hc.Grid((LAT.size, LON.size), spacing), hc.Gaussian(200e3), **options)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_apply_is_the_library_on_the_files_own_axes():
    a, b = noise(2, 6), noise(seed=1)
    described = {"units": "K", "valid_range": [-9.0, 9.0]}
    fields = {"a": ("lon time lat lev", a.transpose(3, 0, 2, 1), described), "b": ("lat lon", b)}
    write("in.nc", lat_lon() | levels() | fields, "NETCDF3_CLASSIC", title="kept")
    summary = succeed("apply", "in.nc", "out.nc", "--var", "a,b", *LENGTH, "--batch", 5, "--std", 3)
    assert (summary["fields"], summary["covariances"]) == (13, 1)
    assert list(summary["seconds"]) == ["read", "setup", "apply", "write"]
    B = covariance(std=3.0)
    with xr.open_dataset("out.nc") as out:
        assert out.a.dims == ("lon", "time", "lat", "lev")
        np.testing.assert_allclose(out.a.values.transpose(1, 3, 2, 0), B @ a, atol=1e-10)
        np.testing.assert_allclose(out.b, B @ b, atol=1e-10)
        np.testing.assert_array_equal(out.lev, LEVELS)
        assert (out.a.units, out.title) == ("K", "kept")
        assert "valid_range" not in out.a.attrs
        assert "hpccov apply in.nc" in out.history
        with open("recorded.toml", "w") as file:
            file.write(out.hpccov_model)
    succeed("apply", "in.nc", "again.nc", "--var", "b", "--model", "recorded.toml")
    np.testing.assert_allclose(read("again.nc", "b"), read("out.nc", "b"), atol=1e-12)


def test_plain_hdf5_in_single_precision():
    with h5py.File("in.h5", "w") as file:
        file["model/q"] = noise(2).astype(">f4")
    assert "--spacing" in refuse("apply", "in.h5", "out.nc", *LENGTH)
    succeed("apply", "in.h5", "out.nc", "--length", "2cells", "--dtype", "float32")
    result = read("out.nc", "model/q")
    assert result.dtype == np.float32
    expected = hc.Covariance(hc.Grid((24, 32)), hc.Gaussian(2.0)) @ noise(2)
    np.testing.assert_allclose(result, expected, atol=1e-4)


def test_a_batch_is_freed_before_the_next_is_read(monkeypatch):
    write("in.nc", lat_lon() | {"v": ("lev lat lon", noise(4))})
    earlier, original = [], Field.read

    def watched(*arguments):
        assert not any(reference() is not None for reference in earlier)
        values = original(*arguments)
        earlier.append(weakref.ref(values if values.base is None else values.base))
        return values

    monkeypatch.setattr(Field, "read", watched)
    succeed("apply", "in.nc", "out.nc", "--length", "500km", "--batch", 1)
    assert len(earlier) == 4


def gappy():
    values = noise(5)
    values[[0, 3], 5:12, 8:14] = values[1, :, 20] = values[2] = np.nan
    return values


def test_each_field_has_its_own_mask_and_stays_missing():
    values = gappy()
    write(
        "in.nc",
        lat_lon() | {"v": ("member lat lon", np.nan_to_num(values, nan=-9), {"_FillValue": -9})},
    )
    for method, setups in (("line", 1), ("diffusion", 3)):
        summary = succeed("apply", "in.nc", "out.nc", *LENGTH, "--method", method)
        assert (summary["covariances"], summary["missing_fields"]) == (setups, 1)
        result = read("out.nc", "v")
        np.testing.assert_array_equal(np.isnan(result), np.isnan(values))
        for number in (1, 3, 4):
            present = ~np.isnan(values[number])
            expected = covariance(mask=present, method=method) @ values[number]
            np.testing.assert_allclose(result[number][present], expected[present], atol=1e-10)
    flags = ("--method", "diffusion", "--no-mask")
    assert succeed("apply", "in.nc", "out.nc", *LENGTH, *flags)["covariances"] == 1

    succeed("dirac", "in.nc", "out.nc", *LENGTH, "--at", "8,14")
    np.testing.assert_allclose(read("out.nc", "v")[:, 8, 14], [1, 1, np.nan, 1, 1], atol=1e-2)
    assert "no data at member=0, lat=8, lon=9" in refuse(
        "dirac", "in.nc", "out.nc", *LENGTH, "--at", "0,8,9"
    )


@pytest.mark.parametrize("at", ["3,12,16", "42N,4W,700hPa", "lev=3,42.1,356.2", "lon=16,lat=12,3"])
def test_dirac_at_indices_or_a_place(at):
    write("in.nc", lat_lon() | levels() | {"v": ("lev lat lon", noise(6))})
    summary = succeed("dirac", "in.nc", "out.nc", *LENGTH, "--at", at)
    assert summary["at"] == [{"lev": 3, "lat": 12, "lon": 16}]
    result = read("out.nc", "v")
    assert result[3, 12, 16] == pytest.approx(1, abs=1e-3)
    assert not result[[0, 1, 2, 4, 5]].any()


@pytest.mark.parametrize("row", [45, 15, 5], ids=["equator", "60N", "80N"])
def test_the_globe_wraps_and_has_its_width_in_kilometres(row):
    lat, lon = np.linspace(90, -90, 91), np.linspace(0, 360, 181)
    write("in.nc", lat_lon(lat, lon) | {"v": ("lat lon", np.ones((91, 181)))})
    succeed("dirac", "in.nc", "out.nc", "--length", "250km", "--at", f"{row},180")
    result = read("out.nc", "v")
    assert np.isfinite(result).all()
    np.testing.assert_array_equal(result[:, 0], result[:, -1])
    east = (lon[:-1] + 180) % 360 - 180
    centre, second = moments(result[row, :-1], east * DEGREE * np.cos(np.radians(lat[row])))
    assert abs(centre[0]) < 5e3
    assert np.sqrt(second[0, 0]) == pytest.approx(250e3, rel=0.05)


def test_samples_are_the_librarys_and_grow_without_changing():
    write("in.nc", lat_lon() | {"flat": ("lat lon", noise()), "v": ("lev lat lon", gappy())})
    succeed("sample", "in.nc", "out.nc", "--var", "flat", *LENGTH, "--members", 3, "--seed", 7)
    np.testing.assert_allclose(read("out.nc", "flat"), covariance().sample(3, seed=7), atol=1e-10)
    flags = ("--var", "v", *LENGTH, "--no-mask")
    succeed("sample", "in.nc", "few.nc", *flags, "--members", 2, "--batch", 2)
    succeed("sample", "in.nc", "many.nc", *flags, "--members", 40)
    many = read("many.nc", "v")
    np.testing.assert_allclose(read("few.nc", "v"), many[:2], atol=1e-12)
    np.testing.assert_array_equal(np.isnan(many[7]), np.isnan(gappy()))
    assert np.nanvar(many) == pytest.approx(1, abs=0.1)
    assert abs(np.nanmean(many[:, 0] * many[:, 4])) < 0.1


MODEL = """
std = "spread"
[[shape]]
length = "900km"
along_wind = { u = "u", v = "v" }
across_gradient = { var = "spread", change = 0.5 }
"""


def commands_on(comm, folder):
    """Run on the world, which `on_ranks` makes the same as `comm` when given one count."""
    results = {}
    for name, words in {
        "apply": ["apply", "--model", folder / "model.toml"],
        "saved": ["apply", "--model", folder / "model.h5"],
        "dirac": ["dirac", "--length", "900km", "--at", "0N,0E"],
        "sample": ["sample", "--length", "900km", "--members", 2],
        "thin": ["apply", "--length", "900km", "--var", "thin"],
    }.items():
        command, *flags = map(str, words)
        out, variable = folder / f"{name}{comm.size}.nc", "thin" if name == "thin" else "t"
        assert main([command, str(folder / "in.nc"), str(out), "--var", variable, *flags]) == 0
        results[name] = read(out, variable)
    return results


def test_commands_agree_on_any_number_of_ranks(tmp_path):
    lat, lon = np.linspace(-60, 60, 13), np.linspace(0, 360, 41)
    t, u, v = np.random.default_rng(0).standard_normal((3, 3, 13, 41))
    t[1, 3:6, 10:20] = np.nan
    spread = 1 + np.cos(np.radians(lat))[:, None] * np.sin(np.radians(lon)) / 2
    variables = {
        "t": ("number lat lon", t),
        "u": ("lat lon", 10 + u[0]),
        "v": ("lat lon", v[0]),
        "spread": ("lat lon", spread),
        "thin": ("lat", lat),
    }
    write("in.nc", lat_lon(lat, lon) | variables)
    (tmp_path / "model.toml").write_text(MODEL)
    succeed("build", "model.toml", "model.h5", "--like", "in.nc", "--var", "t")
    alone = commands_on(MPI.COMM_WORLD, tmp_path)
    np.testing.assert_allclose(alone["saved"][[0, 2]], alone["apply"][[0, 2]], atol=1e-11)
    for name, result in on_ranks((3,), commands_on, tmp_path)[3].items():
        np.testing.assert_allclose(result, alone[name], atol=1e-11, err_msg=name)
