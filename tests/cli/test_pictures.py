"""What the pictures show, read from their figures."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.quiver import Quiver

import hpccov as hc
from hpccov.plotting import maps
from hpccov.workflows import plot
from tests.io import mesh_files
from tests.io.files import LAT, LON, lat_lon, levels, noise, write

ISLAND = (abs(LAT[:, None] - 35) < 1.5) & (abs(LON + 15) < 2.5)


@pytest.fixture
def figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kept = []
    for module in (plot, maps):
        monkeypatch.setattr(module, "save_figure", lambda figure, *_: kept.append(figure))
    return kept


def marks(panel, marker):
    return [line.get_xydata()[0] for line in panel.lines if line.get_marker() == marker]


def outline(panel):
    lines = [own for own in panel.collections if isinstance(own, LineCollection)]
    return np.array([edge for own in lines for edge in own.get_segments()])


def test_a_response_has_its_impulses_level_lobes_and_coast(figures):
    t = np.where(ISLAND, np.nan, noise(6))
    write("in.nc", lat_lon() | levels() | {"t": ("lev lat lon", t)})
    shape = '[[shape]]\nlength = "200km"\nvertical_length = "200hPa"\nhelmholtz = 0.5\n'
    Path("m.toml").write_text(shape)
    hc.dirac_file("in.nc", "out.nc", model="m.toml", at=["45N,3E,500hPa", "33N,5W,850hPa"])
    low, high = hc.plot_file("out.nc")["range"]
    panel = figures[0].axes[0]
    assert np.array_equal([marks(panel, "+"), marks(panel, "o")], [[(3, 45)], [(-5, 33)]])
    assert "500 hPa" in " ".join(panel.get_title().split())
    (red, _, blue, _), zero = panel.collections[0].to_rgba(np.array([low, 0]))
    assert -0.1 * high < low < 0 and blue > red + 0.2 and min(zero) > 0.9
    edges = outline(panel).reshape(-1, 2)
    assert len(edges) == 32 and [*edges.min(0), *edges.max(0)] == [-17.5, 33.5, -12.5, 36.5]

    hc.check_model("m.toml", like="in.nc", var="t", picture="check.png")
    assert figures[1].axes[3].get_xlabel() == "lev" and figures[1].axes[3].get_xlim()[1] > 1000


def test_a_response_is_not_cut_in_two_by_the_edge_of_a_global_map(figures):
    lat, lon = np.arange(-40.0, 41, 5), np.arange(0.0, 360, 5)
    write("in.nc", lat_lon(lat, lon) | {"t": ("lat lon", np.zeros((17, 72)))})
    hc.dirac_file("in.nc", "out.nc", length="900km", at="10N,10W")
    hc.plot_file("out.nc")
    panel = figures[0].axes[0]
    drawn, (place,) = panel.collections[0], marks(panel, "+")
    row, column = np.unravel_index(drawn.get_array().argmax(), (17, 72))
    assert np.allclose(drawn.get_coordinates()[row, column] + 2.5, place)
    assert place.tolist() == [-10, 10] and abs(np.mean(panel.get_xlim()) + 10) <= 2.5


def test_a_mask_of_land_in_the_file_is_outlined(figures):
    for name in ("lsm", "other"):
        write("in.nc", lat_lon() | {"t": ("lat lon", noise()), name: ("lat lon", 1.0 * ISLAND)})
        hc.plot_file("in.nc", var="t")
    hc.plot_file("in.nc", var="t", coasts="other")
    assert [len(outline(figure.axes[0])) for figure in figures] == [16, 0, 16]
    with pytest.raises(hc.InputError, match="`coasts` must lie on the axes"):
        hc.plot_file("in.nc", var="t", coasts="lat")


@pytest.mark.parametrize("place", [(-20.0, 250.0), (70.0, 100.0), (-70.0, 100.0)])
def test_an_impulse_on_a_mesh_is_marked_on_its_peak(place, figures):
    mesh_files.icon()
    hc.dirac_file("in.nc", "out.nc", grid_file="grid.nc", length="1000km", at=place)
    assert ("polar" in hc.plot_file("out.nc")) == (abs(place[0]) > 60)
    panel = figures[0].axes[0]
    corners, pixels = panel.collections[0].get_coordinates(), panel.collections[0].get_array()
    gaps = np.linalg.norm(corners[:-1, :-1] - marks(panel, "+")[0], axis=-1)
    assert pixels.ravel()[gaps.argmin()] == pytest.approx(1)


def analyse_to_picture(header, rows, **keywords):
    np.savetxt("obs.csv", rows, delimiter=",", header=header, comments="")
    given = {"background": "in.nc", "length": "300km", "picture": "out.png"}
    return hc.analyze("obs.csv", "variational", **given, **keywords)


def test_an_analysis_has_its_level_and_coast(figures):
    calm = ("lev lat lon", np.zeros_like(noise(6)))
    write("in.nc", lat_lon() | levels() | {"t": calm, "lsm": ("lat lon", 1.0 * ISLAND)})
    given = {"value": "t", "std": 1, "error": 1}
    for more in ({"vertical_length": "100hPa"}, {"select": "lev=500hPa"}):
        analyse_to_picture("lat,lon,pressure (hPa),t", [[45, 3, 500, 2]], **given, **more)
    assert figures[0].axes[0].get_title() == "analysis of t at 500 hPa"
    assert "500 hPa" in figures[1].get_suptitle()
    assert [len(outline(panel)) for own in figures for panel in own.axes[:2]] == [16] * 4


def test_an_analysed_wind_is_arrows_that_follow_the_flow(figures):
    flow = {"t": 0.0, "u": 6.0, "v": -8.0}
    write("in.nc", lat_lon() | {n: ("lat lon", speed + 0 * noise()) for n, speed in flow.items()})
    given = {"value": "t", "wind": ("u", "v"), "std": "1,3", "error": "1,1"}
    analyse_to_picture("lat,lon,t,u,v", [[45, 3, 1, 6.01, -8]], **given)
    panels = {panel.get_title(): panel for panel in figures[0].axes}
    assert not any(isinstance(own, Quiver) for own in panels["analysis of t"].collections)
    wind = panels["analysis of the wind"]
    [arrows] = [own for own in wind.collections if isinstance(own, Quiver)]
    assert 100 < arrows.N <= 400 and np.allclose([arrows.U, arrows.V], [[6], [-8]], atol=0.02)
    assert np.allclose(wind.collections[0].get_array(), 10, atol=0.02)
    start = np.c_[arrows.X, arrows.Y]
    step = np.c_[arrows.U / np.cos(np.radians(arrows.Y)), arrows.V]
    wind.apply_aspect()
    across, up = (wind.transData.transform(start + step) - wind.transData.transform(start)).T
    assert np.allclose(arrows.angles, np.degrees(np.arctan2(up, across)), atol=0.1)
