"""Models on files with uneven levels and terrain, against formulas, and `check` on them."""

import json
from pathlib import Path

import numpy as np
import pytest

from drivers.formulas import LEVELS
from tests.cli.running import call, succeed
from tests.io.files import read, write

Y, X = np.indices((24, 30))
PLANE = {name: (name, 1e3 * np.arange(n), {"units": "m"}) for name, n in (("y", 24), ("x", 30))}
TERRAIN = 600 * np.sin(X * 1.3) * np.cos(Y * 0.9) + 20.0 * X


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def respond(model, at, *flags):
    Path("model.toml").write_text(model)
    succeed("dirac", "in.nc", "out.nc", "--var", "t", "--model", "model.toml", "--at", at, *flags)
    return read("out.nc", "t")


def test_each_shape_is_a_gaussian_in_its_own_vertical_unit():
    pressure = LEVELS["mandatory"]
    levels = {"lev": ("lev", pressure, {"units": "hPa"})}
    write("in.nc", PLANE | levels | {"t": ("lev y x", np.zeros((16, 24, 30)))})
    shape = '[[shape]]\nlength = "2km"\nvertical_length = "{}"\n'.format
    found = respond(shape("80hPa") + shape("1.5levels") + shape("0.4lnp"), "9,12,12")[:, 12, 12]
    distances = (pressure - 150) / 80, (np.arange(16) - 9) / 1.5, np.log(pressure / 150) / 0.4
    np.testing.assert_allclose(found, np.exp(-np.square(distances) / 2).mean(axis=0), atol=2e-3)


def test_heights_that_differ_by_column_and_by_time():
    above = np.geomspace(50, 5000, 12)[:, None, None]
    heights = np.stack([above + n * 30.0 * X + 0 * Y for n in (0, 1)]) * [[[[1]]], [[[2]]]]
    fields = {"t": ("time lev y x", 0 * heights), "h": ("time lev y x", heights, {"units": "m"})}
    write("in.nc", PLANE | fields)
    model = '[[shape]]\nlength = "inf"\nvertical_length = "500m"\n'
    for found, own in zip(respond(model, "7,12,12", "--levels", "h"), heights, strict=True):
        np.testing.assert_allclose(
            found, np.exp(-(((own - own[7, 12, 12]) / 500) ** 2) / 2), atol=0.02
        )


def test_similar_in_follows_terrain_through_a_saved_model_and_passes_the_check():
    sea = TERRAIN > -400
    fields = {
        "t": ("y x", np.where(sea, 0, np.nan)),
        "orog": ("y x", np.where(sea, TERRAIN, np.nan)),
    }
    write("in.nc", PLANE | fields)
    found = respond(
        '[[shape]]\nlength = "4km"\nsimilar_in = { var = "orog", change = 300 }', "12,15"
    )
    squared = ((Y - 12) ** 2 + (X - 15) ** 2) / 16 + ((TERRAIN - TERRAIN[12, 15]) / 300) ** 2
    np.testing.assert_allclose(found, np.where(sea, np.exp(-squared / 2), np.nan), atol=0.03)
    succeed("build", "model.toml", "model.h5", "--like", "in.nc", "--var", "t")
    summary = succeed("check", "model.h5", "--picture", "worst.png")
    assert 0 < summary["correlation"]["error"] < 0.03
    assert Path("worst.png").read_bytes().startswith(b"\x89PNG")


def test_across_gradient_on_rough_terrain_is_warned_of_and_fails_the_check():
    write("in.nc", PLANE | {"t": ("y x", 0.0 * X), "orog": ("y x", TERRAIN)})
    Path("model.toml").write_text(
        '[[shape]]\nlength = "5km"\nacross_gradient = { var = "orog", change = 300 }'
    )
    status, out, err = call("check", "model.toml", "--like", "in.nc", "--var", "t")
    assert status == 1 and "similar_in" in err
    assert json.loads(out)["correlation"]["error"] > 0.25 and json.loads(out)["variance"]["passed"]
