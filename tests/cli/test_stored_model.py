"""A model saved in format version 1 must open, and mean the same, in every later release."""

from pathlib import Path

import numpy as np

from tests.cli.running import succeed
from tests.io.files import lat_lon, read, write

SAVED = Path(__file__).with_name("model_v1.h5")
RESULT = SAVED.with_suffix(".npy")

MODEL = """
version = 1
std = 1.5
[[shape]]
weight = 2
length = "120km"
along_wind = { u = "u", v = "v" }
[[shape]]
length = "400km"
"""


def write_input(folder):
    y, x = np.indices((10, 12))
    t = np.where(x + y < 3, np.nan, np.sin(x * y))
    fields = {
        name: ("lat lon", values) for name, values in (("t", t), ("u", 2.0 * y), ("v", 9.0 - x))
    }
    return write(folder / "in.nc", lat_lon(50.0 - y[:, 0], 1.0 * x[0]) | fields)


def test_version_1(tmp_path):
    data, out = write_input(tmp_path), tmp_path / "out.nc"
    succeed("apply", data, out, "--var", "t", "--model", SAVED)
    np.testing.assert_allclose(read(out, "t"), np.load(RESULT), atol=1e-10)
    assert succeed("check", SAVED)["variance"]["passed"]

    # The TOML form too, to within what a better filter might change.
    (tmp_path / "model.toml").write_text(MODEL)
    succeed("apply", data, out, "--var", "t", "--model", tmp_path / "model.toml")
    np.testing.assert_allclose(
        read(out, "t"), np.load(RESULT), atol=0.1 * np.nanmax(np.abs(np.load(RESULT)))
    )
