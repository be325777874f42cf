"""Observations and a background in different terms give the analysis of equal ones."""

import warnings
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest

import hpccov as hc
from hpccov import InputError
from hpccov.errors import InputWarning
from tests.cli.running import succeed
from tests.io import files
from tests.support import on_ranks

LAT, LON = np.arange(40.0, 48), np.arange(-5.0, 5)
PLACE = files.lat_lon(LAT, LON)
SITES = {"lat": [42.3, 44.5, 45.1], "lon": [-2.2, 0.5, 2.4]}
KNOWN = {"length": "200km", "std": 1.0, "error": 0.5}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def flat(value, units="", **more):
    described = {"units": units} if units else {}
    return files.write(
        "b.nc", PLACE | {"t": ("lat lon", np.full((8, 10), value), described | more)}
    )


def layered(levels, described, values, name="z"):
    field = np.broadcast_to(np.reshape(values, (-1, 1, 1)), (len(levels), 8, 10))
    axis = {name: (name, np.array(levels, float), described)}
    return files.write("b.nc", PLACE | axis | {"t": (f"{name} lat lon", field)})


def analyze(columns, **keywords):
    value = list(columns)[-1]
    keywords = KNOWN | {"value": value, "background": "b.nc"} | keywords
    return hc.analyze(SITES | columns, "variational", **keywords)


def departures(columns, **keywords):
    return analyze(columns, **keywords).departures["background_departure"]


@pytest.mark.parametrize(
    ("observed", "ours", "first", "theirs", "departure", "scale"),
    [
        (21.0, "°C", 293.15, "K", 1, 1),
        (69.8, "degF", 20.0, "celsius", 1, 5 / 9),
        (1001.0, "hPa", 1e5, "Pa", 100, 100),
        (36.0, "kt", 18.0, "m s-1", 0.52, 1852 / 3600),
        (5501.0, "m", 5500 * 9.80665, "m**2 s**-2", 9.80665, 9.80665),
        (9.0, "g/kg", 0.008, "kg kg-1", 0.001, 0.001),
    ],
)
def test_values_errors_and_std_take_the_backgrounds_unit(
    observed, ours, first, theirs, departure, scale
):
    flat(first, theirs)
    result = analyze({f"t ({ours})": [observed] * 3})
    same = analyze({f"t ({theirs})": [first + departure] * 3}, std=scale, error=scale / 2)
    np.testing.assert_allclose(result.fields["increment"], same.fields["increment"], 1e-6, 1e-12)
    assert result.summary["converted"] == [f"the values from {ours} to {theirs}"]
    assert "converted" not in same.summary and result.summary["unit"] == theirs


def test_std_is_converted_for_a_model_and_members_for_an_ensemble():
    Path("model.toml").write_text('[[shape]]\nlength = "200km"\n')
    spread = np.random.default_rng(0).standard_normal((4, 8, 10))
    flat(1e5, "Pa")
    results = []
    for unit, size in (("Pa", 100), ("hPa", 1)):
        files.write("e.nc", PLACE | {"t": ("member lat lon", size * spread, {"units": unit})})
        more = {"ensemble": "e.nc", "localization": "300km", "model": "model.toml", "length": None}
        columns = {f"t ({unit})": [1001.0 * size] * 3}
        results.append(analyze(columns, std=size, error=size / 2, **more).fields["increment"])
    np.testing.assert_allclose(*results, atol=1e-7)
    assert results[0].max() > 50


@pytest.mark.parametrize(
    ("heading", "observed", "first", "theirs"),
    [
        ("t", 20.0, 293.0, "K"),
        ("t", 68.0, 20.0, "degC"),
        ("t", 20.0, 293.0, ""),
        ("t (hPa)", 1000.0, 1.01e5, ""),
        ("t", 5500.0, 54000.0, "m2 s-2"),
        ("t", 8.0, 0.007, "kg/kg"),
        ("t (C)", 20.0, 293.0, "C"),
        ("t (m)", 550.0, 54000.0, "m2 s-2"),
        ("t (furlongs)", 20.0, 20.0, "m"),
        ("t (m/s)", 20.0, 20.0, "K"),
    ],
)
def test_values_that_cannot_be_reconciled_are_refused(heading, observed, first, theirs):
    flat(first, theirs)
    with pytest.raises(InputError, match=r"`unit` (and|or) `background_unit`"):
        analyze({heading: [observed] * 3})


def test_a_missing_or_a_false_unit():
    flat(293.0, "K")
    assert "which says K" in analyze({"t": [294.0] * 3}).summary["assumed"][0]
    np.testing.assert_allclose(departures({"t": [20.85] * 3}, unit="degC"), 1)
    flat(293.0, "C")
    with pytest.warns(InputWarning, match="agree as they stand"):
        np.testing.assert_allclose(departures({"t (K)": [294.0] * 3}), 1)
    np.testing.assert_allclose(departures({"t (C)": [20.85] * 3}, background_unit="K"), 1)


@pytest.mark.parametrize(
    ("name", "sign", "described"),
    [("z", -1, {"positive": "up"}), ("z", 1, {"positive": "down"}), ("depth", 1, {})],
)
@pytest.mark.parametrize(
    ("heading", "way"), [("depth (m)", 1), ("height (m)", -1), ("depth_m", -1)]
)
def test_depths_heights_and_the_surface(name, sign, described, heading, way):
    depths = np.array([0.5, 10, 30, 60])
    layered(sign * depths / 100 * 1e4, described | {"units": "cm"}, 20 - depths / 10, name)
    columns = {heading: way * np.array([0.0, 5, 45]), "t": [20.95, 20.5, 16.5]}
    np.testing.assert_allclose(departures(columns, vertical_length="20m"), 1)


@pytest.mark.parametrize(
    ("levels", "described", "heading", "observed", "keyword"),
    [
        ([1, 2, 3], {"units": "1", "long_name": "hybrid level"}, "pressure (hPa)", 2, "levels"),
        ([1, 2, 3], {}, "pressure (hPa)", 2, "levels"),
        ([1, 2, 3], {"units": "level"}, "height (m)", 2, "levels"),
        ([1e5, 5e4, 100], {}, "pressure (hPa)", 500, "grid_level_unit"),
        ([1e5, 5e4, 100], {"units": "Pa"}, "level", 500, "level_unit"),
        ([1000, 500, 100], {"units": "hPa"}, "height", 500, "level_unit"),
        ([0, 10, 30], {"units": "fathoms"}, "depth (m)", 5, "grid_level_unit"),
        ([0, 10, 30], {"units": "m"}, "pres (dbar)", 5, "level_unit"),
        ([0, -10, -30], {"units": "m", "positive": "up"}, "level (m)", 5, "positive"),
    ],
)
def test_levels_that_cannot_be_reconciled_are_refused(
    levels, described, heading, observed, keyword
):
    layered(levels, described, [1.0] * 3)
    with pytest.raises(InputError, match=f"`{keyword}`"):
        analyze({heading: [observed] * 3, "t": [1.0] * 3}, vertical_length=10)


def test_the_backgrounds_level_chooses_the_reports():
    layered([850, 500], {"units": "hPa"}, [280.0, 250], "lev")
    columns = {"pressure (Pa)": [85000, 70000, 50000], "t": [281.0, 270, 252]}
    result = analyze(columns, select="lev=1")
    assert result.departures["background_departure"] == pytest.approx([2])
    assert result.summary["selected"]["lev"] == "500 hPa"
    assert result.summary["left_out"] == {"not_chosen": 2}
    for choice in ({"level": "700hPa"}, {"where": "pressure=70000"}, {"level": "850hPa,700hPa"}):
        with pytest.raises(
            InputError, match=r"is at 850 hPa, and the reports at 700( to 850)? hPa"
        ):
            analyze(columns, select="lev=0", **choice)
    assert departures(columns, select="lev=0", level="700:900hPa") == pytest.approx([1, -10])


@pytest.mark.parametrize(("heading", "units"), [("level", "Pa"), ("pressure (hPa)", "")])
def test_one_level_where_a_side_states_no_unit(heading, units):
    layered([85000, 50000], {"units": units}, [280.0, 250], "lev")
    columns = {heading: [850, 700, 500], "t": [281.0, 270, 252]}
    assert departures(columns, select="lev=0") == pytest.approx([1])
    with pytest.raises(InputError, match="the reports at 700"):
        analyze(columns, select="lev=0", level=700)
    layered([1, 2, 3, 4, 5], {}, [280.0] * 5, "lev")
    with pytest.warns(InputWarning, match="several levels|cannot be compared"):
        assert len(departures({heading: [850, 300, 500], "t": [281.0] * 3}, select="lev=4")) == 3


def test_a_scalar_pressure_chooses_and_a_screen_height_does_not():
    def write(value, units):
        field = ("lat lon", np.full((8, 10), 280.0), {"coordinates": "at"})
        files.write("b.nc", PLACE | {"at": ("", value, {"units": units}), "t": field})

    write(500.0, "hPa")
    assert len(departures({"pressure": [850, 500, 500], "t": [281.0] * 3})) == 2
    write(2.0, "m")
    assert len(departures({"height (m)": [2, 500, 900], "t": [281.0] * 3})) == 3


def test_barnes_on_terrain_following_levels_and_a_depth_written_as_one():
    heights = np.broadcast_to(np.reshape([0.1, 1.0, 2.9], (3, 1, 1)), (3, 8, 10))
    more = {"h": ("lev lat lon", heights, {"units": "km"}), "lev": ("lev", [1, 2, 3])}
    files.write("b.nc", PLACE | more | {"t": ("lev lat lon", heights)})
    table = {"lat": [44] * 3, "lon": [0] * 3, "height (m)": [100, 1000, 2900], "t": [287, 281, 269]}
    lengths = {"value": "t", "length": "300km", "vertical_length": "100m"}
    result = hc.analyze(table, like="b.nc", var="t", levels="h", **lengths)
    assert result.values[:, 4, 5] == pytest.approx([287, 281, 269])

    down = ("n", [5.0, 50, 5], {"units": "m", "positive": "down"})
    files.write("o.nc", {key: ("n", table[key]) for key in ("lat", "lon", "t")} | {"z": down})
    hc.analyze_file("o.nc", "out.nc", resolution="1deg", **lengths)
    with files.netCDF4.Dataset("out.nc") as file:
        assert file["level"].positive == "down"


def test_placeholder_coordinates_on_land_pull_in_no_far_reports():
    lat, lon = np.meshgrid(40 + 0.1 * np.arange(20), 10 + 0.1 * np.arange(24), indexing="ij")
    sea = np.full(lat.shape, 15.0)
    lat[:6, :8], lon[:6, :8], sea[:6, :8] = 0, 0, np.nan
    place = {"lat": ("y x", lat, files.NORTH), "lon": ("y x", lon, files.EAST)}
    files.write("b.nc", place | {"t": ("y x", sea)})
    share = np.linspace(0.2, 0.9, 40)
    far = {"lat": [41.5, *40.6 * share], "lon": [11.8, *10.4 * share], "t": [15] + [17] * 40}
    with pytest.warns(InputWarning, match="no position"):
        result = analyze(far, length="30km")
    assert result.summary["assimilated"] == 1 and np.nanmax(abs(result.fields["increment"])) < 1e-9


def write_winds(partner="v"):
    """A wind of 10 m/s from the west, on a grid whose x axis points 30° north of east."""
    lat, lon = files.turned_grid(30, 8, 10, 50e3)
    place = {"lat": ("y x", lat, files.NORTH), "lon": ("y x", lon, files.EAST)}
    along = {"units": "m/s", "GRIB_uvRelativeToGrid": 1}
    parts = {"u": 10 * np.cos(np.pi / 6), partner: -5.0}
    files.write("b.nc", place | {k: ("y x", np.full((8, 10), v), along) for k, v in parts.items()})
    return {"lat": [0.1, -0.5, 0.4], "lon": [0.2, 0.6, -0.7]}


def test_a_wind_along_the_grid_is_turned_to_the_compass():
    sites = write_winds()
    for name, var, value, more in [
        ("eastward_wind", "u", 10, {}),
        ("northward_wind", "v", 0, {}),
        ("u", "u", 10, {}),
        ("u", "u", 8.66, {}),
        ("wind", "v", -5, {"wind_frame": "grid"}),
    ]:
        result = analyze(sites | {name: [value] * 3}, var=var, **more)
        assert abs(result.fields["increment"]).max() < 0.01
        assert result.summary["variable"].endswith("ward") == (value in (10, 0))
    with pytest.raises(InputError, match="other component"):
        analyze(sites | {"northward_wind": [0] * 3}, var="u")
    write_winds("w")
    with pytest.raises(InputError, match='`wind_frame="grid"`'):
        analyze(sites | {"eastward_wind": [10] * 3}, var="u")


@pytest.mark.parametrize(("rows", "columns", "knot"), [(1, -1, 1), (-1, 1, 1), (1, 1, 1852 / 3600)])
def test_a_wind_is_turned_whatever_the_order_and_the_partners_unit(rows, columns, knot):
    sites = write_winds()
    lat, lon = (angles[::rows, ::columns] for angles in files.turned_grid(30, 8, 10, 50e3))
    along = {"units": "m/s", "GRIB_uvRelativeToGrid": 1}
    u = "y x", np.full((8, 10), 10 * np.cos(np.pi / 6)), along
    v = "y x", np.full((8, 10), -5 / knot), along | ({"units": "knots"} if knot != 1 else {})
    place = {"lat": ("y x", lat, files.NORTH), "lon": ("y x", lon, files.EAST)}
    files.write("b.nc", place | {"u": u, "v": v})
    result = analyze(sites | {"eastward_wind": [10] * 3}, var="u")
    assert abs(result.fields["increment"]).max() < 0.01


def test_a_turned_wind_that_opposes_the_reports_is_warned_of():
    with pytest.warns(InputWarning, match="opposite to the observations"):
        analyze(write_winds() | {"eastward_wind": [-10] * 3}, var="u")


@pytest.mark.parametrize(
    "kind", ["ACARS_U_WIND_COMPONENT", "METAR_U_10_METER_WIND", "windEastward"]
)
def test_a_type_of_report_names_its_component(kind):
    reports = write_winds() | {"type": [kind] * 3, "value": [10] * 3}
    with pytest.raises(InputError, match="other component"):
        analyze(reports, var="v", type=kind)


@pytest.mark.parametrize(
    "heading",
    ["windDirection", "wind_dir_degrees", "DIR", "Wind direction (from north)", "phase (degrees)"],
)
def test_angles_that_pass_north_are_refused(heading):
    with pytest.raises(InputError, match="eastward and northward"):
        hc.analyze(SITES | {heading: [350, 10, 20]}, length="300km")
    assert hc.analyze(SITES | {heading: [250, 260, 270]}, length="300km").summary["max"] < 270


def test_the_output_has_a_readable_name_and_says_that_scores_are_cross_validated():
    Path("o.csv").write_text("lat,lon,Wind speed m/s\n40,1,1\n41,2,2\n42,0,3\n")
    summary = succeed(*["analyze", "o.csv", "o.nc", "--length", "300km", "--cross-validate", "3"])
    assert (summary["variable"], summary["unit"]) == ("Wind_speed", "m/s")
    assert summary["scores"].startswith("cross-validated") and "rmse" in summary


def analyze_split(comm, sites):
    keywords = KNOWN | {"comm": comm, "method": "variational"}
    wind = hc.analyze(sites | {"u (kt)": [20.0] * 3}, background="winds.nc", var="u", **keywords)
    deep = SITES | {"depth (m)": [0, 5, 20], "t (K)": [294.0, 293, 292]}
    sea = hc.analyze(deep, value="t", background="b.nc", vertical_length="20m", **keywords)
    with pytest.raises(InputError, match="`unit`"):
        hc.analyze(deep, value="t", unit="C", background="b.nc", vertical_length="20m", **keywords)
    return [result.departures["analysis_departure"] for result in (wind, sea)]


def analyze_in_folder(comm, folder, sites):
    with chdir(folder):
        return analyze_split(comm, sites)


def test_ranks_agree(tmp_path):
    sites = write_winds()
    Path("b.nc").rename("winds.nc")
    layered([-0.5, -10, -30], {"units": "m", "positive": "up"}, [20.0, 19, 17])
    with files.netCDF4.Dataset("b.nc", "a") as file:
        file["t"].units = "degC"
    results = on_ranks((1, 3), analyze_in_folder, tmp_path, sites)
    np.testing.assert_allclose(results[3], results[1], atol=1e-8)


TEMPERATURES = {"K": (1, 0), "degC": (1, -273.15), "degF": (1.8, -459.67)}
METRES = {"m": 1, "km": 1e-3, "ft": 1 / 0.3048}
DEPTHS = np.array([2.0, 10, 30, 70])


def write_in_random_terms(rng):
    """Write one field and one set of reports. Return keywords, and the way back to kelvin."""
    truth = np.random.default_rng(0)
    # Whole hundredths of a kelvin, so that packing loses nothing.
    steps = truth.integers(-200, 200, (4, 8, 10))
    lat, lon, depth, observed = truth.uniform([41, -4, 0, 287], [46, 3, 60, 293], (8, 4)).T

    def pick(choices):
        return list(choices)[rng.integers(len(choices))]

    unit, length, up = pick(TEMPERATURES), pick(METRES), pick((1, -1))
    gain, zero = TEMPERATURES[unit]
    described = {"units": length, "positive": "up" if up > 0 else "down"}
    axes = {
        "z": (-up * DEPTHS * METRES[length], described),
        "lat": (LAT, files.NORTH),
        "lon": (pick((LON, LON % 360, LON + 360)), files.EAST),
    }
    ways, order = [slice(None, None, pick((1, -1))) for _ in axes], rng.permutation(3)
    packing = {"scale_factor": 0.01 * gain, "add_offset": 290.0 * gain + zero}
    stored, packing = pick(((steps.astype("i2"), packing), ((290 + steps / 100) * gain + zero, {})))
    dims = " ".join(np.array(list(axes))[order])
    lines = {n: (n, v[way], a) for (n, (v, a)), way in zip(axes.items(), ways, strict=True)}
    field = stored[tuple(ways)].transpose(order)
    files.write("b.nc", lines | {"t": (dims, field, packing | {"units": unit})})

    own, length = pick(TEMPERATURES), pick(METRES)
    scale, shift = TEMPERATURES[own]
    columns = [
        pick((("lat", lat), ("Latitude (degrees_south)", -lat), ("lat_rad", np.radians(lat)))),
        pick((("lon", lon), ("Longitude (degrees)", lon % 360), ("lon_deg_W", -lon))),
        pick(((f"depth ({length})", depth), (f"height_{length}", -depth))),
        (f"t ({own})", observed * scale + shift),
    ]
    columns[2] = columns[2][0], columns[2][1] * METRES[length]
    names, cells = zip(*(columns[n] for n in rng.permutation(4)), strict=True)
    np.savetxt("o.csv", np.transpose(cells), "%.17g", ",", header=",".join(names), comments="")
    return {
        "std": 2 * scale,
        "error": 0.5 * scale,
    }, lambda field: (field[tuple(ways)] - zero) / gain


def analyze_in_random_terms(seed):
    keywords, to_kelvin = write_in_random_terms(np.random.default_rng(seed))
    keywords |= {"value": "t", "length": "150km", "vertical_length": "20m", "gross_error": "none"}
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        result = hc.analyze("o.csv", "variational", background="b.nc", **keywords)
    assert result.summary["assimilated"] == 8
    return to_kelvin(result.values)


def test_the_analysis_does_not_depend_on_conventions():
    first = analyze_in_random_terms(0)
    for seed in range(1, 25):
        np.testing.assert_allclose(analyze_in_random_terms(seed), first, atol=1e-6, rtol=0)
