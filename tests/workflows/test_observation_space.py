"""Lengths in the units of the observations."""

import numpy as np
import pytest

import hpccov as hc


@pytest.mark.parametrize(("column", "scale"), [("pressure (hPa)", 1), ("pressure (Pa)", 100)])
def test_a_vertical_length_is_converted_to_the_unit_of_the_levels(column, scale):
    lat, lon, pressure = np.reshape(np.meshgrid([45, 46, 47], [5, 6, 7], [500, 600]), (3, -1))
    table = {"lat": lat, "lon": lon, column: scale * pressure, "T": 250.0 + 10 * (pressure == 600)}
    result = hc.analyze(
        table, "barnes", value="T", length="500km", vertical_length="100hPa", resolution="1deg"
    )
    # The levels are one length apart, and have the same stations.
    share = np.exp(-0.5) / (1 + np.exp(-0.5))
    expected = np.where(result.coordinates[0] == 500 * scale, 250 + 10 * share, 260 - 10 * share)
    np.testing.assert_allclose(result.values - expected, 0, atol=1e-9)
