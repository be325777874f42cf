"""Choosing fields by the values of their coordinates."""

import netCDF4
import numpy as np
import pytest

from hpccov.errors import InputError
from hpccov.io.fields.axes import Axes, Hints
from hpccov.io.fields.selection import describe_selection, parse_selection
from hpccov.io.formats.source import open_source
from tests.cli.running import refuse, succeed
from tests.io.files import lat_lon, levels, noise, read, write


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    days = {"units": "days since 2020-02-28", "calendar": "360_day"}
    write(
        "in.nc",
        lat_lon()
        | levels()
        | {
            "when": ("when", [0, 0.25, 2.5, 3], days),
            "number": ("number", [1, 2]),
            "sigma": ("lev", np.float32([1, 0.925, 0.85, 0.7, 0.5, 0.3])),
            "z": ("z", [-5.0, -10, -20], {"units": "m", "positive": "up"}),
            "height": ("", 2.0, {"units": "m"}),
            "t": ("when number lev lat lon", noise(4, 2, 6)),
            "t2": ("when lat lon", noise(4), {"coordinates": "height"}),
            "salt": ("z lat lon", noise(3)),
            "depth": ("depth", [-5.0, -10, -20], {"units": "m"}),
            "oxygen": ("depth lat lon", noise(3)),
            "spread": ("when lev", 1 + np.arange(24.0).reshape(4, 6)),
        },
    )


def choose(name, select):
    with open_source("in.nc") as source:
        axes = Axes(source, source.variable(name), Hints())
        at = parse_selection(axes, select)
        return at, describe_selection(axes, at)


@pytest.mark.parametrize(
    ("name", "select", "at", "described"),
    [
        ("t", "level=500hPa", {"lev": 4}, {"lev": "500 hPa"}),
        ("t", "lev=85000Pa", {"lev": 2}, {"lev": "850 hPa"}),
        ("t", "sigma=0.85coord", {"lev": 2}, {"lev": "850 hPa"}),
        ("t", "member=1", {"number": 1}, {"number": "2"}),
        ("t", "member=1coord", {"number": 0}, {"number": "1"}),
        ("t", "time=2020-02-28T06", {"when": 1}, {"when": "2020-02-28T06:00"}),
        ("t", "time=2020-02-30", {"when": 2}, {"when": "2020-02-30T12:00"}),
        ("t", {"time": "2020-03-01 00:00:00"}, {"when": 3}, {"when": "2020-03-01T00:00"}),
        ("salt", "depth=10m", {"z": 1}, {"z": "-10 m"}),
        ("oxygen", "depth=20m", {"depth": 2}, {"depth": "-20 m"}),
        ("t2", "level=2m", {}, {"height": "2 m"}),
    ],
)
def test_values_and_roles(name, select, at, described):
    assert choose(name, select) == (at, described)


@pytest.mark.parametrize(
    ("name", "select", "message"),
    [
        ("t", "level=600hPa", "lev has 1000 hPa, 925 hPa, 850 hPa, 700 hPa, 500 hPa, 300 hPa"),
        ("t", "level=500m", "lev has 1000 hPa"),
        ("t", "level=500", "index from 0 to 5, not 500; or a value with its unit"),
        ("t", "time=2020-02-28T03", "when has 2020-02-28T00:00, 2020-02-28T06:00"),
        ("t", "time=2020-02", "fits 3 values"),
        ("t2", "level=10m", "height has 2 m"),
        ("salt", "time=0", "has no axis 'time'"),
    ],
)
def test_what_is_not_there_is_refused(name, select, message):
    with pytest.raises(InputError, match=message):
        choose(name, select)


@pytest.mark.parametrize("command", ["apply", "dirac", "sample --members 2"])
def test_a_selection_is_a_slice_of_the_whole(command):
    line = [*command.split(), "--var", "t,t2", "--length", "200km", "in.nc"]
    succeed(*line, "all.nc")
    summary = succeed(*line, "some.nc", "--select", "level=700hPa,time=2020-03-01")
    assert summary["selected"] == {"when": "2020-03-01T00:00", "lev": "700 hPa"}
    assert (summary["fields"], summary["batch"]) == (3, {"number": 2})
    assert np.allclose(read("some.nc", "t"), read("all.nc", "t")[..., 3, :, 3, :, :])
    assert np.allclose(read("some.nc", "t2"), read("all.nc", "t2")[..., 3, :, :])
    with netCDF4.Dataset("some.nc") as file:
        assert (file["lev"][...], file["t"].coordinates) == (700, "lev when")


def test_a_model_selects_by_value(tmp_path):
    std = 'std = { var = "spread", select = { level = "850hPa", time = 2020-02-28T06:00:00 } }'
    (tmp_path / "m.toml").write_text(std + '\n[[shape]]\nlength = "200km"\n')
    succeed("dirac", "in.nc", "out.nc", "--var", "salt", "--model", "m.toml")
    assert read("out.nc", "salt").max() == pytest.approx(9**2, rel=0.03)


def test_a_point_must_be_among_the_selected_fields():
    line = "dirac in.nc out.nc --var t --length 200km --select level=0 --at 40N,0E,500hPa"
    assert "not among the fields" in refuse(*line.split())
