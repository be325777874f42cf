"""What headings, flags, times and layouts mean, in files that the tests write."""

import numpy as np
import pytest

from hpccov import InputError
from hpccov.io.observations.options import Request
from hpccov.io.observations.reader import read_observations
from tests.io import files

LAT, LON = np.linspace(40, 49.5, 20), np.linspace(1, 10.5, 20)
PLACES = {"lat": ("station", LAT, files.NORTH), "lon": ("station", LON, files.EAST)}


@pytest.fixture
def text(tmp_path):
    def read(content, **flags):
        (tmp_path / "obs.csv").write_text(content.replace(";", "\n"))
        return read_observations(tmp_path / "obs.csv", Request(**flags))

    return read


@pytest.fixture
def netcdf(tmp_path):
    def read(variables, **flags):
        return read_observations(files.write(tmp_path / "obs.nc", variables), Request(**flags))

    return read


@pytest.mark.parametrize(
    ("lat", "lon", "signs"),
    [
        ("Latitude (degrees)", "Longitude (degrees)", (1, 1)),
        ("Lat [degs]", "Lon (decimal degrees)", (1, 1)),
        ("lats", "lons", (1, 1)),
        ("Breitengrad", "Längengrad (Grad)", (1, 1)),
        ("LATITUDE_DEGREES", "LONGITUDE DEGREES", (1, 1)),
        ("Lat (N/S)", "Lon (negative west)", (1, 1)),
        ("Lat (-S)", "Lon (+E/-W)", (1, 1)),
        ("lat (S<0)", "lon (W<0)", (1, 1)),
        ("lat (south is -)", "lon (west is -)", (1, 1)),
        ("lat (S=-)", "lon (W=-)", (1, 1)),
        ("lat (S>0)", "lon-W", (-1, -1)),
        ("lat_deg_N", "lon_deg_W", (1, -1)),
        ("Latitude North", "Longitude West", (1, -1)),
        ("Latitude (deg S)", "Longitude (°W)", (-1, -1)),
        ("lat_S", "lonDegW", (-1, -1)),
        ("Latitude degrees south", "Lon (west positive)", (-1, -1)),
        ("lat (degrees_south)", "West Longitude", (-1, -1)),
    ],
)
def test_headings_of_angles(text, lat, lon, signs):
    found = text(f"{lat},{lon},T;40,105,1;41,104,2")
    assert found.positions.tolist() == (np.array([[40, 105], [41, 104]]) * signs).tolist()
    assert len(found.summary().get("converted_columns", [])) == signs.count(-1)


def test_west_is_not_negated_twice_and_may_have_a_column(text):
    for cell in ("-105", "105W"):
        found = text(f"lat,Longitude (W),T;40,{cell},1")
        assert found.positions.tolist() == [[40, -105]] and "taken as west" in found.warnings[0]
    found = text("lat,N/S,lon,E/W,T;40,S,105,W,1;41,N,104,E,2")
    assert found.positions.tolist() == [[-40, -105], [41, 104]]


@pytest.mark.parametrize(
    ("names", "unit", "scale", "warning"),
    [
        (("latCell", "lonCell"), None, 1, "taken as radians"),
        (("lat", "lon"), None, np.pi / 180, "may be radians"),
        (("lat", "lon"), "rad", 1, ""),
        (("latCell", "lonCell"), "deg", np.pi / 180, ""),
    ],
)
def test_radians(netcdf, names, unit, scale, warning):
    angles = {n: ("cell", np.radians(a)) for n, a in zip(names, (LAT, LON), strict=True)}
    found = netcdf(angles | {"ps": ("cell", LAT)}, position_unit=unit)
    np.testing.assert_allclose(found.positions, scale * np.c_[LAT, LON])
    assert warning in "".join(found.warnings) and bool(warning) == bool(found.warnings)


def ioda(**groups):
    place = {
        "latitude@MetaData": ("Location", LAT),
        "longitude@MetaData": ("Location", 33 * LON, {"valid_range": [-180.0, 180]}),
    }
    groups = {"ObsValue": LAT} | groups
    return place | {f"t@{group}": ("Location", cells) for group, cells in groups.items()}


def flags(good, bad, count=5):
    return np.r_[[bad] * count, [good] * (20 - count)].astype("i4")


@pytest.mark.parametrize(
    ("groups", "used"),
    [
        ({}, 20),
        ({"PreQC": flags(0, 0), "EffectiveQC0": flags(0, 19, 2), "EffectiveQC1": flags(0, 19)}, 15),
        ({"QualityMarker": flags(2, 9)}, 15),
        ({"PreQC": flags(2, 9, 2), "PreUseFlag": flags(0, 101)}, 15),
        ({"GsiUseFlag": flags(1, -1)}, 15),
        ({"PreQC": flags(2, 9), "EffectiveQC": flags(0, 0)}, 20),
    ],
)
def test_iodas_quality_groups_and_longitudes_beyond_their_range(netcdf, groups, used):
    assert netcdf(ioda(**groups)).rows.tolist() == list(range(20 - used, 20))
    assert len(netcdf(ioda(**groups), qc="all").rows) == 20


def test_outer_loops_are_not_members(netcdf):
    with pytest.raises(InputError, match="has no ensemble"):
        netcdf(ioda(hofx0=LAT, hofx1=LAT), needs_members=True)


def letters(*words):
    return np.array([list(word) for word in words], "S1")


def test_argo(netcdf):
    blank, fill, grid = {"_FillValue": b" "}, {"_FillValue": np.float32(99999)}, "N_PROF N_LEVELS"
    pressure = np.float32([[5, 50, 500], [4, 55, 99999], [6, 45, 480]])
    variables = {
        "DATA_TYPE": ("STRING4", letters("Argo")[0]),
        "PLATFORM_NUMBER": ("N_PROF STRING4", letters("1901", "1902", "1903")),
        "DATA_MODE": ("N_PROF", letters("RDR")[0], blank),
        "JULD": ("N_PROF", [25000.0, 25000.1, 25000.2], {"units": "days since 1950-01-01"}),
        "LATITUDE": ("N_PROF", [1.0, 2, 3], {"units": "degree_north"}),
        "LONGITUDE": ("N_PROF", [4.0, 5, 6], {"units": "degree_east"}),
        "POSITION_QC": ("N_PROF", letters("184")[0], blank),
        "PRES": (grid, pressure, fill | {"units": "decibar", "axis": "Z"}),
        "PRES_QC": (grid, letters("111", "11 ", "111"), blank),
        "TEMP": (grid, np.float32([[20, 15, 5], [21, 16, 99999], [22, 17, 7]]), fill),
        "TEMP_QC": (grid, letters("141", "21 ", "111"), blank),
        "TEMP_ADJUSTED": (grid, np.full((3, 3), 99999, "f4"), fill),
    }
    found = netcdf(variables, value="temp", level="0:60dbar")
    assert (found.values.tolist(), found.vertical.tolist()) == ([20, 21, 16], [5, 4, 55])
    assert found.account["left_out"] == {"not_chosen": 3, "failed_qc": 3}
    assert "TEMP_ADJUSTED" in found.warnings[0]
    assert len(netcdf(variables, value="TEMP", level="0:60", qc="all").rows) == 6
    found = netcdf(variables, value="TEMP", where=("platform_number=1901",), uses_levels=True)
    assert found.values.tolist() == [20, 5]


def test_profiles_with_flags_of_no_known_convention(netcdf):
    variables = PLACES | {
        "pres": ("station level", np.tile([5.0, 50, 500], (20, 1)), {"units": "dbar"}),
        "temp": ("station level", np.tile([20.0, 15, 5], (20, 1))),
        "temp_qc": ("station level", letters(*["141"] * 20)),
    }
    found = netcdf(variables, value="temp", vertical="pres", level="0:60")
    assert found.values.tolist() == [20, 15] * 20 and "`qc`" in found.warnings[0]
    for choice in ({"where": ("temp_qc=1",)}, {"qc": "1"}):
        found = netcdf(variables, value="temp", **choice)
        assert found.values.tolist() == [20, 5] * 20 and "`level`" in found.warnings[0]


def test_cf_flags_that_say_what_is_bad(netcdf):
    meanings = {"flag_values": np.int32([1, 4]), "flag_meanings": "pass fail"}
    variables = {"T": ("station", LAT, {"ancillary_variables": "test"})}
    found = netcdf(PLACES | variables | {"test": ("station", flags(1, 4), meanings)}, value="T")
    assert found.account["left_out"] == {"failed_qc": 5}


@pytest.mark.parametrize(
    "link",
    [
        ("station", np.ones(20, "i4"), {"sample_dimension": "obs"}),
        (
            "obs",
            np.int32([*range(20), -9, -9]),
            {"instance_dimension": "station", "_FillValue": -9},
        ),
    ],
)
def test_room_to_spare_in_a_ragged_array(netcdf, link):
    values = ("obs", np.r_[LAT, -999, -999], {"_FillValue": -999.0})
    found = netcdf(PLACES | {"link": link, "T": values})
    assert found.positions[:, 0].tolist() == found.values.tolist() == LAT.tolist()
    assert not found.warnings
    found = netcdf(PLACES | {"link": link, "T": ("obs", np.r_[LAT, 1, 2])})
    assert len(found.values) == 20 and "2 values belong to no station" in found.warnings[0]


def test_a_ragged_series_warns_of_its_span_and_takes_dates(netcdf):
    variables = PLACES | {
        "count": ("station", np.full(20, 2, "i4"), {"sample_dimension": "obs"}),
        "time": ("obs", np.tile([0.0, 4380], 20), {"units": "hours since 2020-1-1 00:00:00"}),
        "T": ("obs", np.tile([260.0, 300], 20)),
    }
    (warning,) = netcdf(variables).warnings
    assert "2020-01-01T00:00:00 to 2020-07-01T12:00:00" in warning and '`where="time=' in warning
    for condition in ("time=4380", "time=2020-07-01", "time>=2020-02"):
        found = netcdf(variables, where=(condition,))
        assert found.values.tolist() == [300] * 20 and not found.warnings


@pytest.mark.parametrize(
    ("heading", "first", "soon", "late"),
    [
        ("time", "2020-01-31 23:50", "2020-02-01 00:10", "2020-07-01 12:00"),
        ("Date Time", "31/01/2020 23:50", "01/02/2020 00:10", "01/07/2020 12:00"),
        ("valid", "1/31/2020 23:50", "2/1/2020 0:10", "7/1/2020 12:00"),
        ("date", "31-Jan-2020", "31-Jan-2020", "01-Jul-2020"),
        ("time,date", "23:50,2020-01-31", "00:10,2020-02-01", "12:00,2020-07-01"),
        ("datetime", "2020013123", "2020020100", "2020070112"),
        ("timestamp", "1580514600", "1580515800", "1593604800"),
        ("year,month,day,hour", "2020,1,31,23", "2020,2,1,0", "2020,7,1,12"),
    ],
)
def test_months_apart_is_warned_of_and_minutes_are_not(text, heading, first, soon, late):
    assert not text(f"lat,lon,T,{heading};1,2,3,{first};1,2,4,{soon}", value="T").warnings
    (warning,) = text(f"lat,lon,T,{heading};1,2,3,{first};1,2,4,{late}", value="T").warnings
    assert "span 152 days" in warning and "`where=" in warning


@pytest.mark.parametrize(
    ("columns", "choice"),
    [
        ("ObsValue,variable_name", {"type": "mm"}),
        ("conc,Parameter Name", {"type": "mm"}),
        ("value,units", {"where": ("units=mm",)}),
        ("snow,snow_unit", {"where": ("snow_unit=mm",)}),
    ],
)
def test_a_long_table_needs_a_choice(text, columns, choice):
    content = f"lat,lon,{columns};1,2,100,mm;1,2,0.4,m"
    with pytest.raises(InputError, match=f"more than one .* choose with `{min(choice)}"):
        text(content)
    found = text(content, **choice)
    assert found.values.tolist() == [100] and found.units == "mm" * ("unit" in columns)


@pytest.mark.parametrize(
    ("heading", "name", "unit"),
    [
        ("Wind speed m/s", "Wind speed", "m/s"),
        ("Wind (m/s)", "Wind", "m/s"),
        ("Temp °C", "Temp", "°C"),
        ("temp_F", "temp_F", "F"),
        ("PM2.5 in ug/m3", "PM2.5", "ug/m3"),
        ("NO2/NOx", "NO2/NOx", ""),
        ("T (2 m)", "T", ""),
        ("temperature_2_m", "temperature_2_m", ""),
        ("vitamin_c", "vitamin_c", ""),
    ],
)
def test_units_in_headings(text, heading, name, unit):
    found = text(f"lat,lon,{heading};1,2,3")
    assert (found.short_name, found.units) == (name, unit)


@pytest.mark.parametrize("heading", ["pressure (mb)", "pressure (millibars)", "pres_hPa"])
def test_pooled_pressures_are_warned_of(text, heading):
    assert "`level`" in text(f"lat,lon,{heading},t;1,2,200,3;2,3,900,4", value="t").warnings[0]


def test_levels_with_units_in_their_cells(text):
    content = "lat,lon,level,t;1,2,500 hPa,3;1,2,85000Pa,4;1,2,surface,5"
    assert text(content, level="850hPa").values.tolist() == [4]


def test_a_dash_in_a_row_of_units_leaves_the_headings_unit(text):
    found = text("lat,lon,level (hPa),t (K);deg,deg,-,-;1,2,500,3", value="t", level="50000Pa")
    assert (found.units, found.vertical_units) == ("K", "hPa")


def test_errors_and_members_take_the_unit_of_the_values(text):
    content = "lat,lon,t (K),sigma (degF),m1 (degC),m2;1,2,280,1.8,10,281"
    found = text(content, needs_errors=True, needs_members=True)
    assert [*found.errors, *found.members.ravel()] == pytest.approx([1, 283.15, 281])


def test_a_bound_keeps_no_missing_code_and_zero_errors_are_explained(text):
    content = "lat,lon,height,t,sigma;1,2,-999,3,0;1,3,500,4,0;1,4,900,5,0"
    assert text(content, value="t", where=("height<800",)).values.tolist() == [4]
    with pytest.raises(InputError, match="Column 'sigma' is 0: give a number with `error`"):
        text(content, value="t", needs_errors=True)


def spell_rows(heading, cells, repeats=1):
    rows = (
        f"{LAT[i // repeats]},{LON[i // repeats]},{cells[i % len(cells)]},{i}" for i in range(20)
    )
    return ";".join([f"lat,lon,{heading},T", *rows])


@pytest.mark.parametrize("heading", ["p (hPa)", "press_mb", "P", "Druck (hPa)", "Niveau (hPa)"])
def test_levels_of_pressure_under_other_names(text, heading):
    found = text(spell_rows(heading, [850, 500]), value="T", level="500hPa")
    assert found.values.tolist() == list(range(1, 20, 2))


@pytest.mark.parametrize(
    ("heading", "repeats"),
    [
        ("DEPH", 1),
        ("sample_depth", 1),
        ("alt_m", 1),
        ("HGHT", 1),
        ("prDM", 1),
        ("run", 2),
        ("layer (m)", 2),
    ],
)
def test_pooled_levels_are_noted_under_any_name(text, heading, repeats):
    (warning,) = text(spell_rows(heading, [10, 1000], repeats), value="T").warnings
    assert f"differ in {heading}" in warning


@pytest.mark.parametrize("heading", ["p (hPa)", "P", "station_pressure_hPa", "elevation (m)"])
def test_the_ground_is_no_level(text, heading):
    found = text(spell_rows(heading, [*np.linspace(801.3, 1020, 19), 300.2]), value="T")
    assert found.vertical is None and not found.warnings


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("DATE", [20200115, 20200715]),
        ("time", [1579046400, 1594771200]),
        ("date", ["15.01.2020", "15.07.2020"]),
        ("date", ["01/15/2020", "07/15/2020"]),
        ("MESS_DATUM", [2020011500, 2020071500]),
        ("time", ["2020-03-01T08:00+09:00", "2020-02-29T20:00-05:00"]),
    ],
)
def test_times_in_any_spelling_are_compared(text, heading, cells):
    found = text(spell_rows(heading, cells), value="T", where=(f"{heading}<2020-03-01",))
    assert found.values.tolist() == list(range(0, 20, 2))


def test_times_are_known_by_their_cells_and_keep_their_zones(text):
    assert "182 days" in text(spell_rows("MESS", [2020011500, 2020071500]), value="T").warnings[0]
    assert not text(spell_rows("time", ["2020-01-15T00:00Z", "2020-01-15T09:00+09:00"])).warnings
    with pytest.raises(InputError, match="day or the month"):
        text(spell_rows("date", ["01/02/2020", "01/07/2020"]), where=("date<2020-03-01",))


def test_quantities_under_var_are_not_averaged(text):
    with pytest.raises(InputError, match="more than one var"):
        text("lat,lon,var,value;40,1,TMAX,30;41,2,PRCP,2")


@pytest.mark.parametrize(
    ("heading", "unit"),
    [("u_ms", "m/s"), ("delay_ms", ""), ("precip_in", "in"), ("wind_speed_km_h", "km/h")],
)
def test_units_at_the_end_of_a_name(text, heading, unit):
    assert text(f"lat,lon,{heading};40,1,3").units == unit


def test_gpms_code_for_a_missing_value(netcdf):
    rain = "station", np.r_[-9999, np.ones(19)], {"CodeMissingValue": "-9999"}
    assert netcdf(PLACES | {"rain": rain}, missing=("none",)).values.tolist() == [1] * 19


@pytest.mark.parametrize("group", ["FortranQC", "QCflags"])
def test_other_names_of_iodas_flags(netcdf, group):
    flags = {"t@ObsValue": ("station", LAT), f"t@{group}": ("station", 9 * (LAT > 40))}
    assert netcdf(PLACES | flags).values.tolist() == [40]
