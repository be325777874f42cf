"""Missing values, signs, short records and compression; and what an output keeps."""

import subprocess
import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest

import hpccov
from hpccov.errors import InputError
from hpccov.io.formats.source import open_source
from hpccov.io.formats.variable import Variable
from tests.cli.running import call, succeed
from tests.io.files import lat_lon, noise, read, write

NAN = np.nan


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("stored", "attrs", "expected", "warned"),
    [
        (np.float32([1, -9999]), {"FillValue": np.float32(-9999)}, [1, NAN], True),
        (np.float32([1, -99.9]), {"missing": "-99.9f"}, [1, NAN], True),
        (np.float64([1, 1e20]), {"fill_value": "1.d20"}, [1, NAN], True),
        (np.int16([1, -9, -8]), {"missing_value": "-9, -8"}, [1, NAN, NAN], False),
        (np.float32([1, 1e15]), {"_FillValue": 1e15, "fmissing_value": 1e15}, [1, NAN], False),
        (np.float32([1, 2]), {"missing": "none"}, [1, 2], False),
        (np.float32([1, 9.96921e36]), {"_FillValue": np.float32(NAN)}, [1, NAN], False),
        (np.float32([1, 2]), {"valid_min": 1e20, "valid_max": -1e20}, [1, 2], True),
        (np.float32([1, 2]), {"valid_min": 0.0, "valid_max": 0.0}, [1, 2], True),
        (np.int8([1, -6]), {"valid_range": np.int16([0, 255])}, [1, 250], False),
        (np.int8([1, -6, -5]), {"valid_max": np.int16(250)}, [1, 250, NAN], False),
        (np.int8([1, -6, -5]), {"valid_range": np.int8([0, -6])}, [1, 250, NAN], False),
        (np.int8([1, -6]), {"valid_range": np.int16([-128, 255])}, [1, -6], False),
        (np.int16([1, -32767]), {"valid_range": np.int32([0, 65535])}, [1, 32769], False),
        (np.int8([-2, -1]), {"_Unsigned": "true", "missing_value": 255}, [254, NAN], False),
        (np.int8([-2, -1]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [254, NAN], False),
        (np.uint8([1, 255]), {"_Unsigned": "false"}, [1, -1], False),
    ],
)
def test_decoding(stored, attrs, expected, warned):
    variable = Variable("v", ("x",), stored.shape, stored.dtype, attrs)
    np.testing.assert_array_equal(variable.decode(stored.copy()), expected)
    assert bool(variable.describe_liberties()) == warned


def test_a_command_warns_of_a_flag_under_another_name():
    values = np.where(noise() > 1, -9999.0, 35)
    write("in.nc", lat_lon() | {"s": ("lat lon", values, {"FillValue": -9999.0})})
    status, _, err = call("apply", "in.nc", "out.nc", "--length", "200km")
    assert status == 0 and "FillValue = -9999" in err
    assert np.array_equal(np.isnan(read("out.nc", "s")), values < 0)


@pytest.mark.parametrize("dtype", ["f4", "i2", "i1"])
def test_unwritten_records_are_missing(dtype):
    write("in.nc", {"full": ("time x", np.ones((4, 2)))}, unlimited="time")
    with netCDF4.Dataset("in.nc", "a") as file:
        file.createVariable("short", dtype, ("time", "x"))[0] = [5, 6]
    with open_source("in.nc") as source:
        np.testing.assert_array_equal(source.values("short"), [[5, 6], *[[NAN, NAN]] * 3])
        assert np.isnan(source.values("short", (slice(2, 4), slice(1, 2)))).tolist() == [[1], [1]]


def test_compression(monkeypatch):
    values, names = np.arange(4000.0).reshape(40, 100) % 7, ["zstd", "bzip2", "blosc_lz4"]
    with netCDF4.Dataset("in.nc", "w") as file:
        for dim, size in zip("yx", values.shape, strict=True):
            file.createDimension(dim, size)
        for name in names:
            file.createVariable(name, "f8", ("y", "x"), compression=name)[:] = values
    with open_source("in.nc") as source:
        assert all(np.array_equal(source.values(name), values) for name in names)
    # Importing netCDF4 has offered its own plugins to this process, and a command has none.
    monkeypatch.delenv("HDF5_PLUGIN_PATH", raising=False)
    monkeypatch.setenv("PYTHONPATH", str(Path(hpccov.__file__).parents[1]))
    script = (
        "from hpccov.io.formats.source import open_source\n"
        f"with open_source('in.nc') as s: print([int(s.values(n).sum()) for n in {names}])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == str(
        [int(values.sum())] * 3
    )


def test_a_missing_filter_is_named(monkeypatch):
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("v", (4, 4), "f4", compression=40123, allow_unknown_filter=True)
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with open_source("in.h5") as source, pytest.raises(InputError, match=r"40123.*hdf5plugin"):
        source.values("v")


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_levels_keep_their_definition_and_records_stay_unlimited(format):
    pressure, area = 1e5 + noise(2), 1 + noise() ** 2
    sigma = {"formula_terms": "sigma: lev ps: ps", "positive": "down"}
    variables = {
        "time": ("time", [0.0, 1], {"units": "days since 2020-01-01"}),
        "lev": ("lev", [0.3, 0.9], sigma),
        "ps": ("time lat lon", pressure),
        "area": ("lat lon", area),
        "t": ("time lev lat lon", noise(2, 2), {"cell_measures": "area: area"}),
    }
    write("in.nc", lat_lon() | variables, format, "time")
    succeed("apply", "in.nc", "out.nc", "--var", "t,ps,area", "--length", "200km")
    assert np.array_equal(read("out.nc", "ps_input"), pressure)
    assert np.array_equal(read("out.nc", "area_input"), area)
    assert read("out.nc", "ps").min() > 2e5
    with netCDF4.Dataset("out.nc", "a") as file:
        assert file["lev"].formula_terms == "sigma: lev ps: ps_input"
        assert file["t"].cell_measures == "area: area_input"
        assert [name for name, dim in file.dimensions.items() if dim.isunlimited()] == ["time"]
        file["t"][2] = 7
    assert read("out.nc", "t").shape[0] == 3


def test_calibrate_spares_another_picture():
    write("in.nc", lat_lon() | {"t": ("member lat lon", noise(12).cumsum(1).cumsum(2))})
    Path("m.png").write_bytes(b"a holiday")
    for _ in range(2):
        assert succeed("calibrate", "in.nc", "m.h5", "--tail", "0")["picture"] == "m-2.png"
    assert Path("m.png").read_bytes() == b"a holiday"
