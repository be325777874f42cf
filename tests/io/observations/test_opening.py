"""`open_observations`: frames go by the rules of files, and units are known everywhere."""

import numpy as np
import pandas as pd
import pytest

from hpccov import InputError, InputWarning
from hpccov.io.observations.opening import open_observations
from hpccov.workflows.analyze import analyze

FRAME = pd.DataFrame(
    {
        "station": ["a", "b", "c", "d", "e", None],
        "Latitude": ["40.5N", "41S", "42", "43", None, "45"],
        "lon": [1.0, 2, 3, 4, 5, 6],
        "T (K)": pd.array([280.5, 281.5, -999, None, 284, 285], "Float64"),
        "hour": pd.array([0, 12, 12, 12, 12, None], "Int64"),
        "time": pd.to_datetime(["2020-01-01 00:00", *["2020-01-02 12:00"] * 4, None]),
        "kind": pd.Categorical(list("uuvvvv")),
    }
).set_axis(list("fedcba"))


@pytest.mark.parametrize(
    ("keywords", "rows"),
    [
        ({}, [0, 1, 5]),
        ({"where": {"hour": 12}}, [1]),
        ({"where": {"station": ["a", "b"]}}, [0, 1]),
        ({"where": ["time>2020-01-01", "lon<9"]}, [1]),
        ({"type": "v"}, [5]),
        ({"missing": 285}, [0, 1, 2]),
        ({"missing": "none"}, [0, 1, 2, 5]),
    ],
)
def test_a_frame_is_read_as_its_file_is(tmp_path, keywords, rows):
    FRAME.to_csv(tmp_path / "obs.csv", index=False)
    found, filed = (open_observations(s, **keywords) for s in (FRAME, tmp_path / "obs.csv"))
    assert found.rows.tolist() == filed.rows.tolist() == rows and found.units == "K"
    assert found.positions[:, 0].tolist() == [[40.5, -41, 42, 43, 0, 45][row] for row in rows]
    assert np.array_equal(found.values, filed.values)
    assert found.summary() | {"format": "text"} == filed.summary()


def test_columns_are_copied_and_the_result_cannot_change():
    values = np.ma.masked_equal([1.0, 2, 3], 2)
    found = open_observations({"x": [0, 1, 2], "v": values}, error_variance=4)
    values[0] = 9
    assert (found.values.tolist(), found.errors.tolist()) == ([1, 3], [2, 2])
    assert open_observations(found).values.tolist() == [1, 3]
    assert repr(found) == "Observations(2 of 'v', from the table)"
    with pytest.raises(ValueError, match="read-only"):
        found.values[0] = 0


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"x": [1, 2], "v": [1]}, "columns of one length"),
        ({"x": [[1, 2]], "v": [[1, 2]]}, "1-D columns"),
        ({}, "columns of one length"),
        ({"x": [], "v": []}, "holds no observations"),
        ({"x": [1, 2, 3], "v": [1, "two", 3]}, "row 1, column 'v'"),
        ({"a": [1], "v": [1]}, "`lat` and `lon`, or `coordinates`"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(InputError, match=message):
        open_observations(table)


@pytest.mark.parametrize(
    ("heading", "levels", "wanted"),
    [
        ("pressure (millibars)", [500, 850], "50kPa"),
        ("pressure_mbar", [500, 850], "50000Pa"),
        ("pres (decibar)", [5, 50], "500mb"),
        ("level", [500, 850], 500),
        ("height_ft", [1000, 2000], "0.3km:0.31km"),
        ("height (kilometres)", [0.3048, 1], "1000ft"),
    ],
)
def test_levels_in_any_unit(heading, levels, wanted):
    table = {"lat": [1, 2], "lon": [1, 2], heading: levels, "t": [7, 8]}
    assert open_observations(table, value="t", level=wanted).values.tolist() == [7]


@pytest.mark.parametrize(
    ("ending", "keywords", "metres"),
    [
        ("_ft", {}, 0.3048),
        (" (kilometres)", {}, 1e3),
        ("", {"position_unit": "feet"}, 0.3048),
        (" (degrees)", {}, None),
    ],
)
def test_positions_in_any_unit(ending, keywords, metres):
    table = {f"x{ending}": [1, 2], f"y{ending}": [1, 2], "t": [7, 8]}
    assert open_observations(table, **keywords).unit_metres == metres


def test_degrees_are_not_south():
    table = {"lat (degrees)": [40], "lon (degrees W)": [105], "t": [7]}
    assert open_observations(table).positions.tolist() == [[40, -105]]


@pytest.mark.parametrize(
    ("heading", "shift"), [("pressure (mb)", 0.5), ("pres (decibar)", 0.5), ("height", 1e-4)]
)
def test_several_levels_give_a_warning_when_they_are_pooled(heading, shift):
    lat = np.r_[np.arange(8.0), np.arange(8) + shift]
    table = {"lat": lat, "lon": 0 * lat, heading: np.repeat([200, 900], 8), "t": lat}
    with pytest.warns(InputWarning, match="the rows differ in .* `level` chooses"):
        analyze(open_observations(table, value="t"))
