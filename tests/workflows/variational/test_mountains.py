"""Analyses at the ground: station heights, terrain, masks and the choice of filter."""

import numpy as np
import pytest

import hpccov as hc
from tests.analysis.variational.test_minimize import matrix_of
from tests.io import files
from tests.support import shared_file
from tests.workflows.variational.dense import (
    RADIUS,
    analyze,
    draw,
    frames,
    gaussian,
    no_warning,
    rms,
)

LAT, LON = np.linspace(40, 44, 33), np.linspace(0, 5, 41)


def ground(lat, lon):
    return 900 + 800 * np.sin(2.5 * lat) * np.cos(2 * lon)


def write_terrain(name="terrain.nc", lat=LAT, lon=LON, scale=1.0, units="m", **more):
    heights = ("lat lon", scale * ground(lat[:, None], lon), {"units": units})
    files.write(name, files.lat_lon(lat, lon) | {"orog": heights} | more)


def stations(count=150):
    lat, lon = np.random.default_rng(0).uniform([40, 0], [44, 5], (count, 2)).T
    places, heights = RADIUS * frames(lat, lon)[0], ground(lat, lon)
    weather = gaussian(places, places, 120e3) * gaussian(heights[:, None], heights[:, None], 500)
    t = 15 - 0.0065 * heights + draw(2**2 * weather + 0.3**2 * np.eye(count))
    return {"lat": lat, "lon": lon, "elev": heights, "t": t}


def test_the_lapse_rate_and_the_height_term_give_dense_optimal_interpolation():
    write_terrain()
    table = stations()
    result = analyze(
        table, value="t", station_height="elev", terrain="terrain.nc:orog", length="120km"
    )
    fit, lapse, told = result.fitted, result.summary["lapse_rate"], result.departures
    assert lapse == pytest.approx(6.5, abs=1.2) and fit.vertical_lengths[0] == pytest.approx(
        500, 0.2
    )
    assert fit.error == pytest.approx(0.3, rel=0.25)
    lat, lon = np.meshgrid(LAT, LON, indexing="ij")
    places, heights = RADIUS * frames(lat, lon)[0], ground(lat, lon).reshape(-1, 1)
    b = (
        fit.variances[0]
        * gaussian(places, places, 120e3)
        * gaussian(heights, heights, fit.vertical_lengths[0])
    )
    h = matrix_of((LAT, LON), np.c_[table["lat"], table["lon"]])
    mean = np.mean(table["t"] + lapse / 1e3 * table["elev"])
    departures = table["t"] - mean + lapse / 1e3 * table["elev"]
    increment = (
        b @ h.T @ np.linalg.solve(h @ b @ h.T + np.diag(told["assumed_error"] ** 2), departures)
    )
    expected = mean - lapse / 1e3 * heights.ravel() + increment
    assert rms(result.values.ravel() - expected) < 0.08 * rms(increment)


def test_heights_in_feet_are_converted_if_they_say_so_and_else_warned_of():
    write_terrain()
    table = stations(30)
    feet = table.pop("elev") / 0.3048
    keywords = {"value": "t", "station_height": "elev", "terrain": "terrain.nc", "length": "120km"}
    with no_warning("mean height"):
        result = analyze(table | {"elev (ft)": feet}, **keywords)
    assert result.summary["lapse_rate"] == pytest.approx(6.5, abs=2)
    with pytest.warns(hc.InputWarning, match=f"stations' mean height is {feet.mean():.0f} m"):
        analyze(table | {"elev": feet}, **keywords)
    with pytest.raises(hc.InputError, match="must differ"):
        analyze(table, value="t", station_height="t")


@pytest.mark.parametrize("like", [None, "terrain.nc"])
def test_a_saved_fit_follows_the_unit_of_the_reports(like):
    write_terrain(t=("lat lon", np.zeros((33, 41)), {"units": "K"}))
    table = stations(30)
    celsius = table.pop("t") + 0.0065 * table.pop("elev")
    keywords = {"value": "t", "like": like, "gross_error": "none"}
    fahrenheit = table | {"t (degF)": 32 + 1.8 * celsius}
    first = analyze(fahrenheit, save_model="fit.h5", error=0.9, **keywords).values
    again = analyze(fahrenheit, model="fit.h5", error=0.9, **keywords).values
    other = analyze(table | {"t (degC)": celsius}, model="fit.h5", error=0.5, **keywords).values
    np.testing.assert_allclose([again, 32 + 1.8 * other], [first, first], atol=1e-6)
    with pytest.raises(hc.InputError, match="is in degF"):
        analyze(table | {"t (hPa)": celsius}, model="fit.h5", **keywords)


def test_a_good_report_from_a_summit_is_kept_and_a_bad_one_is_not():
    table = stations(120)
    table["t"] = 10 + np.sin(table["lat"]) + np.random.default_rng(0).normal(0, 0.2, 120)
    table["elev"] = 200 + np.arange(120) % 7 * 20.0
    table["elev"][5] = 2000
    table["t"] -= 0.0065 * table["elev"]
    table["t"][9] -= 12
    with pytest.warns(hc.InputWarning, match="dropped 2 of"):
        analyze(table, value="t")
    with pytest.warns(hc.InputWarning, match="dropped 1 of"):
        result = analyze(table, value="t", station_height="elev", convergence=1e-3)
    assert np.flatnonzero(result.departures["status"] != "used").tolist() == [9]
    assert "interpolated from the stations" in result.summary["assumed"][0]
    assert 1500 < result.fields["terrain"].max() <= 2000 and result.fields["terrain"].min() >= 200


def test_a_background_is_carried_from_its_own_ground_to_the_stations():
    lat, lon = LAT[::4], LON[::4]
    smooth = np.full((9, 11), 900.0)
    t = ("lat lon", 288 - 0.0065 * smooth, {"units": "K"})
    files.write(
        "first.nc",
        files.lat_lon(lat, lon) | {"t": t, "z": ("lat lon", 9.80665 * smooth, {"units": "m2 s-2"})},
    )
    table = stations(80)
    noise = 0.1 * np.random.default_rng(0).standard_normal(80)
    table["t"] = 289 - 0.0065 * table["elev"] + noise
    table["elev (ft)"] = table.pop("elev") / 0.3048
    table["elev (ft)"][3] = -9999
    keywords = {"value": "t", "background": "first.nc", "station_height": "elev"}
    result = analyze(table, terrain="z", **keywords)
    assert result.summary["lapse_rate"] == pytest.approx(6.5, abs=0.2)
    assert result.summary["left_out"] == {"missing_height": 1}
    np.testing.assert_allclose(result.fields["increment"], 1, atol=0.3)
    with pytest.warns(hc.InputWarning, match="may not be those of the background"):
        analyze(table, **keywords)


def test_a_terrain_on_another_grid_is_interpolated_and_missing_beyond_it():
    write_terrain(lat=LAT[::-1], lon=LON[:33], scale=1e-3, units="km")
    keywords = {"value": "t", "station_height": "elev", "length": "120km", "convergence": 1e-3}
    result = analyze(
        stations(60), terrain="terrain.nc", resolution="0.2deg", extent="40,44,0,5", **keywords
    )
    lat, lon = result.coordinates
    np.testing.assert_allclose(
        result.fields["terrain"], np.where(lon <= 4, ground(lat, lon), np.nan), atol=20
    )
    assert (np.isnan(result.values) == (lon > 4)).all() and result.summary["outside"] > 0


def test_a_mask_stops_diffusion_and_not_the_line_filter():
    water = np.ones((33, 41))
    water[:, 20] = 0
    write_terrain(water=("lat lon", water))
    one = {"lat": [42.0, 42], "lon": [2.25, 0], "t": [1.0, -1]}
    keywords = {"mask": "terrain.nc:water", "length": "50km", "std": 1, "error": 0.1}
    beyond = {}
    for method in ("line", "diffusion"):
        values = analyze(one, filter=method, **keywords).values
        assert (np.isnan(values) == (water == 0)).all()
        beyond[method] = values[16, 21]
    assert beyond["line"] > 0.7 and abs(beyond["diffusion"]) < 1e-12


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"terrain": "terrain.nc:orog"}, "`terrain` goes with `station_height`"),
        ({"station_height": "elv"}, "`station_height`: .* has no 'elv'"),
        ({"station_height": "elev", "terrain": "orog"}, "takes FILE:VAR"),
        (
            {"station_height": "elev", "terrain": "terrain.nc:orog", "extent": "0,1,0,1"},
            "covers no",
        ),
        ({"station_height": "elev", "terrain": "warm.nc"}, "in K, which is no height"),
        ({"station_height": "elev", "vertical": "elev", "vertical_length": 300}, "on one level"),
        ({"filter": "gauss"}, "`filter` must be one of"),
    ],
)
def test_refusals(keywords, words):
    write_terrain()
    write_terrain("warm.nc", units="K")
    with pytest.raises(hc.InputError, match=words):
        analyze(stations(20), value="t", **keywords)


@pytest.mark.slow
def test_heights_gain_a_tenth_in_the_american_west():
    west = {"value": "T", "where": ["lat>=31", "lat<=49", "lon>=-125", "lon<=-102"]}
    path = shared_file("data/95031812_sao.cdf")
    flat = hc.cross_validate(path, "variational", **west)
    high = hc.cross_validate(path, "variational", station_height="elev", **west)
    assert high["rmse"] < 0.9 * flat["rmse"] and high["scored"] == flat["scored"]
