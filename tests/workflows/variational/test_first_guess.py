"""Analyses on levels with no background: the mean profile, and statistics by level."""

import numpy as np
import pandas as pd
import pytest

import hpccov as hc
from hpccov.analysis.level_profile import Knots, MeanProfile
from tests.support import shared_file
from tests.workflows.variational.dense import analyze, draw, gaussian, no_warning

LEVELS, MEANS = np.array([300.0, 500, 850]), np.array([228.0, 252, 281])


def soundings(count, stds=(1, 1, 1), error=0.1):
    """Stations in the west of a square of 100 km, with independent levels."""
    places = np.random.default_rng(0).uniform(0, [100, 50], (count, 2))
    covariance = gaussian(places, places, 8) + error**2 * np.eye(count)
    values = [m + s * draw(covariance, n) for n, (m, s) in enumerate(zip(MEANS, stds, strict=True))]
    y, x = np.tile(places, (3, 1)).T
    return {"x (km)": x, "y (km)": y, "pressure (hPa)": LEVELS.repeat(count), "t": np.ravel(values)}


GRID = {"value": "t", "extent": "0,100,0,150", "resolution": "5km"}


def test_far_from_the_stations_each_level_has_its_own_mean():
    table = soundings(30)
    result = analyze(table, length="8km", vertical_length="50hPa", std=1, error=0.1, **GRID)
    means = table["t"].reshape(3, -1).mean(axis=1)
    np.testing.assert_allclose(result.values[:, 10, -1], means, atol=1e-6)
    np.testing.assert_allclose(result.summary["mean_profile"]["value"], means, atol=1e-6)
    np.testing.assert_allclose(result.departures["background"], means.repeat(30), atol=1e-6)


def test_deviations_and_errors_follow_the_level():
    stds = np.array([0.5, 1.0, 3.0])
    result = analyze(soundings(150, stds, 0.2), length="8km", vertical_length="20hPa", **GRID)
    np.testing.assert_allclose(result.summary["fitted"][0]["std_by_level"]["std"], stds, rtol=0.25)
    errors = result.departures["assumed_error"].reshape(3, -1).min(axis=1)
    np.testing.assert_allclose(errors, 0.2 * stds, rtol=0.25)
    assert result.summary["consistency"] == pytest.approx(1, abs=0.35)


def test_a_report_that_would_be_usual_on_another_level_is_dropped():
    table = soundings(60)
    table["t"][7] = MEANS[2]
    with pytest.warns(hc.InputWarning, match="dropped 1 of 180"):
        result = analyze(table, vertical_length="fit", convergence=1e-3, **GRID)
    assert result.departures["status"][7] == "gross_error"


def test_a_profile_between_scattered_levels_is_linear_in_log_pressure():
    rng = np.random.default_rng(0)
    levels, flat = rng.uniform(200, 1000, 400), rng.random((40, 2)).repeat(10, axis=0)
    offsets = rng.standard_normal(40).repeat(10)
    profile = MeanProfile.choose(levels, 40 * np.log(levels) + offsets, flat, True)
    wanted = np.array([210.0, 400, 990])
    np.testing.assert_allclose(profile(wanted), 40 * np.log(wanted), atol=0.5)
    assert profile(np.array(50.0)) == profile(levels.min()) and len(profile.knots) < 10


@pytest.mark.parametrize("seed", range(5))
def test_knots_are_rising_levels_and_fit_a_line_exactly(seed):
    rng = np.random.default_rng(seed)
    levels = (rng.exponential(30, rng.integers(16, 300)) ** 1.5).round(seed % 2)
    knots = Knots.among(levels, most=3 + 4 * seed)
    assert 2 <= len(knots) <= 3 + 4 * seed and (np.diff(knots.levels) > 0).all()
    np.testing.assert_allclose(
        MeanProfile.of(knots, levels, 2 * levels)(levels), 2 * levels, 0, 1e-5
    )


def test_barnes_warns_that_it_flattens_a_profile_and_can_keep_it():
    table, grid = soundings(30, (0, 0, 0)), GRID | {"extent": "0,100,0,50"}
    keywords = {"length": "30km", "vertical_length": "200hPa", **grid}
    with pytest.warns(hc.InputWarning, match="biases the level 300 by about \\+9.*`mean_profile`"):
        assert abs(hc.analyze(table, **keywords).values[0] - MEANS[0]).min() > 5
    with no_warning("biases"):
        result = hc.analyze(table, mean_profile=True, cross_validate=3, **keywords)
    np.testing.assert_allclose(result.values - MEANS[:, None, None], 0, atol=1e-6)
    assert result.summary["rmse"] < 1e-6


def test_an_analysis_that_leaves_the_range_by_far_is_warned_of():
    x = np.arange(12.0)
    table = {"x": x, "y": x % 2, "t": (x > 5) * 1.0}
    keywords = {"value": "t", "resolution": 1, "extent": "0,1,-8,20", "gross_error": "none"}
    with pytest.warns(hc.InputWarning, match="far beyond the data's range of 0 to 1"):
        analyze(table, length=6, std=10, error=0.01, **keywords)
    with no_warning("far beyond"):
        analyze(table, length=1.5, std=0.5, error=0.1, **keywords)


def test_an_overshoot_on_one_level_is_warned_of_though_it_is_within_the_range_of_all():
    x, levels = np.tile(np.arange(12.0), 5), np.arange(5.0).repeat(12)
    t = np.where(levels == 0, x > 5, np.select([levels == 3, levels == 4], [-50, 50], 0.5))
    table = {"x": x, "y": x % 2, "depth (m)": levels, "t": t}
    keywords = {"value": "t", "resolution": 1, "extent": "0,1,-8,20", "gross_error": "none"}
    keywords["vertical_length"] = "0.1m"
    with pytest.warns(hc.InputWarning, match="t between the levels 0 and 1 .* range of 0 to 1\\."):
        analyze(table, length=6, std=10, error=0.01, **keywords)
    with no_warning("far beyond"):
        analyze(table, length=1.5, std=0.5, error=0.1, **keywords)


def test_a_fitted_vertical_length_needs_no_step_between_many_levels():
    table = soundings(40)
    table["pressure (hPa)"] = table["pressure (hPa)"] + np.arange(120) / 10
    levels = analyze(table, vertical_length="fit", convergence=0.1, **GRID).coordinates[0].ravel()
    assert len(levels) == 40 and list(levels[[0, -1]]) == list(table["pressure (hPa)"][[0, -1]])


def test_a_first_guess_that_is_the_only_report_is_not_called_inconsistent():
    table = {"x (km)": [20], "y (km)": [30], "t": [280.0]}
    with no_warning("consistency"):
        assert analyze(table, length="20km", std=1, error=1, **GRID).values.min() == 280


def test_on_a_coarse_grid_the_gaussians_part_and_rounding_does_not_choose_the_fit():
    table = pd.read_csv(shared_file("data/radiosondes_5levels.csv"))
    keywords = {"value": "airTemperature", "resolution": "5deg", "convergence": 0.5}
    fits = [
        analyze(table.assign(airTemperature=cells), vertical_length="fit", **keywords).fitted
        for cells in (table.airTemperature, table.airTemperature + 3e-4 * np.sin(table.index))
    ]
    np.testing.assert_allclose(fits[0].lengths, fits[1].lengths, rtol=0.05)
    assert fits[0].lengths[0] > 5 * fits[0].lengths[-1] and fits[0].error < 1.3


def test_equatorial_africa_has_an_atmosphere():
    path = shared_file("data/radiosondes_5levels.csv")
    grid = {"resolution": "5deg", "extent": "-30,60,-20,50", "convergence": 1e-3}
    result = analyze(path, value="airTemperature", length="600km", vertical_length="100hPa", **grid)
    column = result.values[:, 6, 8]
    assert 215 < column[0] < 235 and 270 < column[-1] < 295 and (np.diff(column) > 4).all()


def test_the_california_current_does_not_freeze():
    grid = {"resolution": "40km", "vertical_resolution": "2m", "convergence": 1e-3}
    with no_warning("far beyond"):
        result = analyze(shared_file("data/wc13_obs.nc"), type=6, vertical_length="fit", **grid)
    assert result.summary["min"] > 0 and result.summary["max"] < 19
    grid["resolution"] = "30km"
    with pytest.warns(hc.InputWarning, match="between the levels .* far beyond"):
        analyze(shared_file("data/wc13_obs.nc"), type=6, vertical_length="fit", error=0.3, **grid)
