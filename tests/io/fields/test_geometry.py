"""Projections, grids in pieces, and coordinates that are not what they say."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hpccov as hc
from hpccov.errors import InputWarning
from hpccov.grid.gaps import arrange_line
from hpccov.io.fields.field import Field
from hpccov.io.formats.source import open_source
from hpccov.sphere import unit_vectors
from tests.cli.running import refuse, succeed
from tests.io.files import DEGREE, EAST, NORTH, lat_lon, read, turned_grid, write
from tests.support import on_ranks

R = 6371e3
SPHERE = {"earth_radius": R}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def survey(name="t"):
    """Return the latitudes, longitudes, spacings and bearings of in.nc."""
    with open_source("in.nc") as source:
        field = Field(source, name)
        return *field.lat_lon(), *field.grid.spacing, field.plane.bearings(field.tile)


def write_map(y, x, mapping, units="m"):
    axes = {"y": ("y", y, {"units": units}), "x": ("x", x, {"units": units})}
    field = "y x", np.ones((len(y), len(x))), {"grid_mapping": "crs"}
    write("in.nc", axes | {"crs": ("", np.int32(0), mapping), "t": field})


MERCATOR = {"grid_mapping_name": "mercator", "standard_parallel": 0.0} | SPHERE


@pytest.mark.parametrize(
    ("mapping", "units", "metres", "shift"),
    [
        (MERCATOR, "m", 1, 0),
        (MERCATOR | {"false_easting": 500.0}, "km", 1e3, 500),
        ({"proj4": "+proj=merc +R=6371000 +units=us-ft"}, "US_survey_foot", 1200 / 3937, 0),
        ({"proj4_params": "+proj=merc +R=6371000"}, "feet", 0.3048, 0),
    ],
)
def test_mercator(mapping, units, metres, shift):
    y, x = 8.39e6 + 2e4 * np.arange(-9, 10), 2e4 * np.arange(-8, 9)
    write_map(y / metres, x / metres + shift, mapping, units)
    lat, lon, dy, dx, _ = survey()
    true = np.arctan(np.sinh(y / R))[:, None]
    assert np.allclose(lat, np.degrees(true)) and np.allclose(lon, x / DEGREE)
    assert np.allclose([dy, dx], 2e4 * np.cos(true), rtol=2e-3)


def test_a_length_on_a_map_is_on_the_ground():
    import pyproj

    wkt = pyproj.CRS("+proj=merc +R=6371000").to_wkt()
    write_map(8.39e6 + 4e4 * np.arange(-20, 21), 4e4 * np.arange(-20, 21), {"crs_wkt": wkt})
    summary = succeed("dirac", "in.nc", "out.nc", "--length", "100km", "--at", "60N,0E")
    assert summary["at"] == [{"y": 20, "x": 20}]
    assert read("out.nc", "t")[20, 25] == pytest.approx(np.exp(-0.5), abs=0.04)


def test_polar_stereographic_bearings():
    line = 1e5 * np.arange(5, 15)
    polar = {"grid_mapping_name": "polar_stereographic", "latitude_of_projection_origin": -90.0}
    write_map(
        line, line, polar | SPHERE | {"longitude_of_projection_origin": 0, "standard_parallel": 71}
    )
    lat, lon, _, _, bearings = survey()
    y, x = np.meshgrid(line, line, indexing="ij")
    colatitude = 2 * np.arctan(np.hypot(y, x) / R / (1 + np.sin(np.radians(71))))
    turn = np.arctan2(x, y)
    assert np.allclose(lat, np.degrees(colatitude) - 90) and np.allclose(lon, np.degrees(turn))
    assert np.allclose(bearings[..., 0, :], np.stack([np.cos(turn), -np.sin(turn)], -1), atol=3e-3)


@pytest.mark.parametrize(
    ("name", "more"),
    [
        ("lambert_conformal_conic", {"standard_parallel": 25.0}),
        ("lambert_conformal_conic", {"standard_parallel": [25.0, 45.0]}),
        ("albers_conical_equal_area", {"standard_parallel": 30.0}),
        ("azimuthal_equidistant", {}),
        ("lambert_azimuthal_equal_area", {}),
        ("orthographic", {}),
        ("stereographic", {"scale_factor_at_projection_origin": 0.9}),
        ("transverse_mercator", {"scale_factor_at_central_meridian": 0.9996}),
        ("vertical_perspective", {"perspective_point_height": 3e7}),
    ],
)
def test_a_maps_origin(name, more):
    origin = {"latitude_of_projection_origin": 40.0, "longitude_of_projection_origin": -95.0}
    line = 10.0 * np.arange(-2, 3)
    mapping = {"grid_mapping_name": name, "false_northing": 100.0} | origin | more | SPHERE
    write_map(line + 100, line, mapping, "km")
    lat, lon, *_ = survey()
    assert (lat[2, 2], lon[2, 2]) == pytest.approx((40, -95))


def test_a_geostationary_satellites_angles():
    height, angles = 35786e3, 0.002 * np.arange(-80, 81)
    view = {"grid_mapping_name": "geostationary", "sweep_angle_axis": "x"} | SPHERE
    view |= {"perspective_point_height": height, "longitude_of_projection_origin": -75.0}
    write_map(angles[79:82], angles, view, "rad")
    _, lon, _, dx, _ = survey()
    with np.errstate(invalid="ignore"):
        arc = np.arcsin((R + height) / R * np.sin(angles)) - angles
    assert np.allclose(lon[1], np.degrees(arc) - 75, equal_nan=True)
    assert dx[1, 80] == pytest.approx(0.002 * height, rel=1e-3)


def test_a_sinusoidal_map_ends_at_its_outline():
    y, x = 1e6 * np.arange(-8, 9), 1e6 * np.arange(-19, 20)
    write_map(y, x, {"proj4": "+proj=sinu +R=6371000"})
    with pytest.warns(InputWarning, match="from a right angle"):
        lon = survey()[1]
    true = x / DEGREE / np.cos(y / R)[:, None]
    assert np.allclose(lon, np.where(abs(true) <= 180, true, np.nan), equal_nan=True)


def test_a_mapping_of_no_use_is_warned_of():
    write_map(np.arange(4.0), np.arange(5.0), {"grid_mapping_name": "bent"})
    with open_source("in.nc") as source, pytest.warns(InputWarning, match="cannot be used.*bent"):
        assert Field(source, "t").lat_lon() is None


def test_indices_are_not_degrees():
    count, ones = np.arange(1.0, 13), np.ones((12, 12))
    tile = {"grid_yt": ("grid_yt", count, NORTH), "grid_xt": ("grid_xt", count, EAST)}
    write("tile.nc", tile | {"t": ("grid_yt grid_xt", ones)})
    assert "only number the cells" in refuse("dirac", "tile.nc", "o.nc", "--length", "200km")
    succeed("dirac", "tile.nc", "o.nc", "--length", "2cells")
    succeed("dirac", "tile.nc", "o.nc", "--length", "200km", "--coords", "grid_yt,grid_xt")
    write("in.nc", lat_lon(count, count) | {"t": ("lat lon", ones)})
    assert survey()[2] == pytest.approx(DEGREE)
    fake = {"long_name": "Fake Longitude for GrADS Compatibility"} | EAST
    write(
        "geos.nc", lat_lon(count, count) | {"lon": ("lon", 7 * count, fake), "t": ("lat lon", ones)}
    )
    assert "only number the cells" in refuse("dirac", "geos.nc", "o.nc", "--length", "200km")


def test_radians():
    lat, lon, field = (
        np.arange(-80.0, 81, 10),
        np.arange(0.0, 360, 10),
        ("lat lon", np.ones((17, 36))),
    )
    for units in ({"units": "radians"}, {}):
        axes = {"lat": ("lat", np.radians(lat), units), "lon": ("lon", np.radians(lon), units)}
        write("in.nc", axes | {"t": field})
        summary = succeed("dirac", "in.nc", "o.nc", "--length", "2000km", "--at", "40N,100W")
        assert (summary["at"], summary["periodic"]) == ([{"lat": 12, "lon": 26}], ["lon"])
    write("in.nc", {"lat": ("lat", 1 + lat / 900), "lon": ("lon", lon / 900), "t": field})
    with pytest.warns(InputWarning, match="small enough to be radians"):
        survey()


@pytest.mark.parametrize("placeholder", [0.0, -1.0, -999.0])
def test_eliminated_tiles_have_no_position(placeholder):
    lat, lon = turned_grid(20)
    lat, lon, land = lat + 0.3, lon + 9, np.zeros(lat.shape, bool)
    land[8:16, :20] = True
    places = {"lat": ("y x", np.where(land, placeholder, lat), NORTH)}
    places["lon"] = "y x", np.where(land, placeholder, lon), EAST
    write("in.nc", places | {"t": ("y x", lat)})
    with pytest.warns(InputWarning, match="no position"):
        north, east, dy, dx, _ = survey()
    assert np.array_equal(np.isnan(north), land) and np.array_equal(np.isnan(east), land)
    assert np.allclose([dy, dx], 10e3, rtol=1e-3)


WHOLE_LAT, WHOLE_LON = np.arange(-30.0, 31, 2), np.arange(-40.0, 41, 2)
ALL = slice(None)


@pytest.mark.parametrize(
    ("rows", "columns", "turn", "sheets"),
    [
        (np.r_[0:6, 22:31], ALL, 0, False),
        (np.r_[30:20:-1, 15, 9:-1:-1], np.r_[0:10, 11:20, 30:41], 0, False),
        (ALL, np.r_[20:41, 0:20], 0, False),
        (ALL, np.r_[20:41, 0:20], 180, True),
        (ALL, np.r_[19:-1:-1, 40:19:-1], 0, False),
        (ALL, np.r_[20:25, 30:41, 0:21], 0, False),
    ],
)
def test_pieces_act_as_the_whole_with_missing_points(rows, columns, turn, sheets):
    values, std = np.random.default_rng(0).uniform(1, 2, (2, WHOLE_LAT.size, WHOLE_LON.size))
    held = np.full(values.shape, np.nan)
    box = np.ix_(np.arange(31)[rows], np.arange(41)[columns])
    held[box] = values[box]
    whole = {"t": ("lat lon", held), "s": ("lat lon", std)}
    write("whole.nc", lat_lon(WHOLE_LAT, WHOLE_LON + turn) | whole)
    lat, lon = WHOLE_LAT[rows], WHOLE_LON[columns] % 360 - turn
    lon[-1] += 360 * (lon[-1] == lon[0])
    axes, dims = lat_lon(lat, lon), "lat lon"
    if sheets:
        north, east = np.meshgrid(lat, lon, indexing="ij")
        axes, dims = {"lat": ("y x", north, NORTH), "lon": ("y x", east, EAST)}, "y x"
    write("in.nc", axes | {"t": (dims, values[box]), "s": (dims, std[box])})
    flags = ["--var", "t", "--std", "s", "--length", "400km"]
    succeed("apply", "whole.nc", "expected.nc", *flags)
    assert succeed("apply", "in.nc", "out.nc", *flags)["missing_points"] == 0
    assert np.allclose(read("out.nc", "t"), read("expected.nc", "t")[box], rtol=0.01)
    assert np.array_equal(read("out.nc", "lon"), read("in.nc", "lon"))
    assert succeed("dirac", "in.nc", "out.nc", *flags, "--at", "7,2")["at"] == [
        dict(zip(dims.split(), (7, 2), strict=True))
    ]
    assert read("out.nc", "t")[7, 2] == pytest.approx(std[box][7, 2] ** 2, rel=0.05)


def test_a_curvilinear_grid_in_pieces():
    lat, lon = turned_grid(30)
    box = np.ix_(np.r_[0:8, 14:24], np.r_[20:32, 0:20])
    places = {"lat": ("y x", lat[box], NORTH), "lon": ("y x", lon[box] % 360, EAST)}
    write("in.nc", places | {"t": ("y x", lat[box])})
    north, east, *_ = survey()
    assert np.allclose(unit_vectors(north, east), unit_vectors(lat, lon), atol=1e-6)


def test_a_place_is_sought_on_every_face():
    lat, lon = turned_grid(30)
    places = {"lats": ("nf y x", [lat, lat], NORTH), "lons": ("nf y x", [lon, lon + 90], EAST)}
    write("in.nc", places | {"t": ("nf y x", [lat, lat])})
    summary = succeed("dirac", "in.nc", "out.nc", "--length", "30km", "--at", "0N,90E")
    assert summary["at"] == [{"nf": 1, "y": 12, "x": 16}] and not read("out.nc", "t")[0].any()


def apply_to_pieces(comm, folder):
    name = folder / f"out{comm.size}.nc"
    hc.apply_file(folder / "in.nc", name, length="400km", select="lev=1", comm=comm)
    return read(name, "t") if comm.rank == 0 else None


def test_pieces_on_ranks_and_in_xarray(tmp_path):
    lat, lon = WHOLE_LAT[np.r_[0:6, 9:31]], WHOLE_LON[np.r_[20:25, 30:41, 0:20]] % 360
    values = np.random.default_rng(1).random((3, 2, lat.size, lon.size))
    write("in.nc", lat_lon(lat, lon) | {"t": ("time lev lat lon", values)}, unlimited="time")
    results = on_ranks((1, 3), apply_to_pieces, tmp_path)
    assert np.allclose(results[3], results[1], rtol=1e-10)
    array = xr.load_dataset("in.nc").t[:, 1]
    covariance = hc.Covariance(hc.grid_from_xarray(array), hc.Gaussian(400e3))
    assert np.allclose(hc.apply_xarray(covariance, array), results[1], rtol=1e-10)


def test_nothing_crosses_a_wide_gap():
    x = np.r_[0:20, 5000:5020].astype(float)
    write_map(np.arange(9.0), x, {}, "km")
    Path("m.toml").write_text('[[shape]]\nlength = "3km"\n')
    succeed("dirac", "in.nc", "out.nc", "--model", "m.toml", "--at", "4,19")
    assert np.allclose(read("out.nc", "t")[4], np.exp(-((x - 19) ** 2) / 18), atol=0.05)
    assert not read("out.nc", "t")[:, 20:].any()


@pytest.mark.parametrize(
    "line",
    [
        np.degrees(np.arcsin(np.polynomial.legendre.leggauss(32)[0])),
        np.cumsum(1.3 ** np.arange(12)),
        np.r_[0:10:0.25, 10:30],
        np.arange(-180.0, 181, 5),
        np.arange(0.0, 360, 120),
        np.r_[170:180, -180:-170].astype(float),
    ],
)
def test_unbroken_lines_stay_as_they_are(line):
    assert arrange_line(line) is None and arrange_line(line, 360) is None
