"""Station netCDF and IODA, written by the netCDF library, and the real files."""

import numpy as np
import pytest

from hpccov import InputError
from hpccov.io.observations.options import Request
from hpccov.io.observations.reader import read_observations
from hpccov.parallel.hdf5 import h5py
from tests.support import shared_file

netCDF4 = pytest.importorskip("netCDF4")
LAT, LON = [10.0, 20.0, 30.0], [1.0, 2.0, 3.0]
PLACES = {"lat": (("station",), LAT, {}), "lon": (("station",), LON, {})}


def write(path, variables, format="NETCDF4"):
    with netCDF4.Dataset(path, "w", format=format) as file:
        for name, (dims, data, attrs) in variables.items():
            data, attrs = np.asarray(data), dict(attrs)
            for dim, size in zip(dims, data.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            made = file.createVariable(name, data.dtype, dims, fill_value=attrs.pop("fill", None))
            made.set_auto_maskandscale(False)
            made.setncatts(attrs)
            made[:] = data
    return path


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_packed_time_series(tmp_path, format):
    names = np.array([list("=a"), list("b "), list("cc")], "S1")
    packing = {"fill": -1, "scale_factor": 0.5, "add_offset": 270.0, "units": "K"}
    variables = {
        "northing": (("station",), LAT, {"units": "degrees_north"}),
        "where": (("station",), LON, {"standard_name": "longitude"}),
        "name": (("station", "letters"), names, {}),
        "time": (("time",), [0.0, 6.0], {"units": "hours since whenever"}),
        "T": (("time", "station"), np.array([[0, 2, 4], [6, -1, 10]], "i2"), packing),
    }
    path = write(tmp_path / "s.nc", variables, format)
    with pytest.raises(InputError, match='`where="time=VALUE"`'):
        read_observations(path)
    found = read_observations(path, Request(where=("time=6",)))
    assert (found.values.tolist(), found.units) == ([273, 275], "K")
    assert found.positions.tolist() == [[10, 1], [30, 3]]
    found.write_table(tmp_path / "out.csv", {"new": found.values})
    assert (tmp_path / "out.csv").read_text().splitlines()[4] == "10.0,1.0,'=a,6.0,273.0,273.0"
    with pytest.raises(InputError, match="has no 'Q'; it has"):
        read_observations(path, Request(value="Q"))
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises((InputError, OSError), match="truncated"):
        read_observations(path, Request(where=("time=6",)))


@pytest.mark.parametrize(
    "link",
    [
        (("station",), np.array([2, 0, 1], "i4"), {"sample_dimension": "obs"}),
        (("obs",), np.array([0, 0, 2], "i4"), {"instance_dimension": "station"}),
    ],
)
def test_ragged_arrays(tmp_path, link):
    path = write(tmp_path / "s.nc", PLACES | {"link": link, "T": (("obs",), [5.0, 6, 7], {})})
    found = read_observations(path)
    assert np.c_[found.positions, found.values].tolist() == [[10, 1, 5], [10, 1, 6], [30, 3, 7]]


def test_members_along_an_axis_and_labelled_types(tmp_path):
    kinds = {"flag_values": np.array([1, 6], "i4"), "flag_meanings": "zeta temperature"}
    variables = PLACES | {
        "obs_type": (("station",), np.array([6, 1, 6], "i4"), kinds),
        "obs_value": (("station",), [5.0, 6, 7], {}),
        "obs_error": (("station",), [4.0, 1, 9], {"long_name": "observation error covariance"}),
        "prior": (("station", "member"), [[1.0, 2], [3, 4], [5, 6]], {}),
    }
    request = Request(type="temperature", needs_errors=True, needs_members=True)
    found = read_observations(write(tmp_path / "s.nc", variables), request)
    assert (found.name, found.values.tolist(), found.errors.tolist()) == (
        "temperature",
        [5, 7],
        [2, 3],
    )
    assert found.members.tolist() == [[1, 5], [2, 6]]


@pytest.mark.parametrize("spell", ["{0}/{1}".format, "{1}@{0}".format])
def test_ioda(tmp_path, spell):
    columns = {
        ("MetaData", "latitude"): [10, 20, 30, 40],
        ("MetaData", "longitude"): [1, 2, 3, 4],
        ("ObsValue", "t"): [5, 6, 3.4028235e38, 8],
        ("ObsError", "t"): [0.5, 1, 1, 2],
        ("PreQC", "t"): [2, 9, 2, 0],
        **{(f"hofx{when}_{n}", "t"): [n + 100 * when] * 4 for when in (0, 1) for n in (10, 2)},
    }
    variables = {spell(*key): (("nlocs",), np.float32(data), {}) for key, data in columns.items()}
    request = Request(value="t", needs_errors=True, needs_members=True)
    found = read_observations(write(tmp_path / "i.nc", variables), request)
    assert (found.name, found.values.tolist(), found.errors.tolist()) == ("t", [5, 8], [0.5, 2])
    assert found.members.tolist() == [[2, 2], [10, 10]]
    assert found.account["left_out"] == {"missing_value": 1, "failed_qc": 1}


def test_plain_hdf5_vectors(tmp_path):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file["lat"], file["lon"], file["T"] = LAT, LON, [5.0, 6, 7]
    found = read_observations(tmp_path / "s.h5")
    assert np.c_[found.positions, found.values].tolist() == [[10, 1, 5], [20, 2, 6], [30, 3, 7]]


@pytest.mark.parametrize(
    ("name", "flags", "count"),
    [
        ("PressQFF_202007271200_3490.csv", {"columns": ("lat", "lon", "p")}, 3490),
        ("PressQFF_202007271200_54.csv", {"columns": ("lat", "lon", "p")}, 54),
        ("radiosondes_5levels.csv", {"value": "airTemperature", "level": "500hPa"}, 415),
        ("radiosondes_5levels.csv", {"value": "dewpointTemperature"}, 2061 - 184),
        ("obs_seq.final.1000", {"type": "ACARS_TEMPERATURE", "needs_members": True}, 233),
        ("obs_seq.final.ascii.small", {"where": ("type!=none",), "qc": "all"}, 10),
        ("wc13_obs.nc", {"type": "salinity", "needs_errors": True}, 125),
        ("sondes_q_hofx_2020121500_m.nc4", {"needs_errors": True}, 102),
        ("rrfs.t06z.adpsfc.prepbufr.nc", {"value": "horizontalVisibility"}, 6528),
    ],
)
def test_real_files(tmp_path, name, flags, count):
    found = read_observations(shared_file(f"data/{name}"), Request(**flags))
    assert len(found.values) == count
    found.write_table(tmp_path / "out.csv", {"copy": found.values})
    again = read_observations(tmp_path / "out.csv", Request(value="copy"))
    assert np.array_equal(again.rows, found.rows) and np.array_equal(again.values, found.values)
    np.testing.assert_allclose(again.positions, found.positions, rtol=1e-7)
