"""Consistency, Desroziers's estimates, amplitudes, the analysis error and saved statistics."""

import json
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import hpccov as hc
from hpccov.analysis.variational import amplitude, analysis_error
from hpccov.analysis.variational.consistency import judge_cost
from tests.analysis.variational.test_minimize import matrix_of
from tests.covariance.ensemble.test_localized import dense
from tests.io import files
from tests.workflows.variational.dense import analyze, draw, no_warning, rms

LAT, LON, COUNT = np.arange(40.0, 52), np.arange(0.0, 16), 200
SHAPE = '[[shape]]\nlength = "200km"\n'
GIVEN = {"value": "t", "background": "zero.nc", "gross_error": "none"}


@pytest.fixture
def case():
    """Reports of a field of deviation 3 with errors of 0.5, its correlation, and H."""
    files.write("zero.nc", files.lat_lon(LAT, LON) | {"t": ("lat lon", np.zeros((12, 16)))})
    Path("bare.toml").write_text(SHAPE)
    Path("model.toml").write_text("std = 3\n" + SHAPE)
    c, rng = dense(hc.load_model("bare.toml", "zero.nc")), np.random.default_rng(0)
    points = rng.uniform([40, 0], [51, 11], (COUNT, 2))
    h = matrix_of((LAT, LON), points)
    values = h @ draw(9 * c) + 0.5 * rng.standard_normal(COUNT)
    return {"lat": points[:, 0], "lon": points[:, 1], "t": values}, c, h


def test_consistency_and_desroziers_are_those_of_dense_algebra(case):
    table, c, h = case
    d, g = table["t"], 9 * h @ c @ h.T
    for error, inflate in ((0.5, 1), (0.5, 0.01), (2.0, 1)):
        weights = np.linalg.solve(inflate * g + error**2 * np.eye(COUNT), d)
        right = (error, inflate) == (0.5, 1)
        side = "small" if inflate < 1 else "large"
        with no_warning("consistency") if right else pytest.warns(match=f"2J/n.*too {side}"):
            summary = analyze(
                table, model="model.toml", error=error, inflate=inflate, **GIVEN
            ).summary
        assert summary["consistency"] == pytest.approx(d @ weights / COUNT, rel=1e-8)
        told, after = summary["desroziers"], error**2 * weights
        expected = np.sqrt([after @ d / COUNT, error**2, (d - after) @ d / COUNT, 9 * inflate])
        np.testing.assert_allclose(list(told.values()), expected, rtol=1e-6)
        assert not right or told["error"] == pytest.approx(0.5, rel=0.15)


def test_the_warning_allows_for_the_number_of_reports():
    with no_warning("consistency"):
        assert judge_cost(4.5, 3, 3) == 3 and judge_cost(0.01, 2, 2) == 0.01
        judge_cost(750, 1000, 1000)
        judge_cost(150, 1000, 300)
    for cost, count in ((150, 100), (33, 3), (15, 100)):
        with pytest.warns(hc.InputWarning, match="consistency"):
            judge_cost(cost, count, count)


def test_an_amplitude_that_the_model_lacks_is_the_likeliest(case, monkeypatch):
    table, c, h = case
    d, g = table["t"], h @ c @ h.T

    def cost(std, noise):
        total = std**2 * g + np.diag(np.broadcast_to(noise, COUNT) ** 2)
        return np.linalg.slogdet(total)[1] + d @ np.linalg.solve(total, d)

    best = minimize_scalar(cost, bounds=(1, 9), args=(0.5,), method="bounded").x
    result = analyze(table, model="bare.toml", error=0.5, **GIVEN)
    assert result.summary["fitted_std"] == pytest.approx(best, 1e-4) == pytest.approx(3, 0.2)
    weights = np.linalg.solve(best**2 * g + 0.25 * np.eye(COUNT), d)
    np.testing.assert_allclose(result.values.ravel(), best**2 * c @ h.T @ weights, atol=1e-3)
    inflated = analyze(table, model="model.toml", error=0.5, inflate="fit", **GIVEN).summary
    assert inflated["fitted_inflation"] == pytest.approx(best**2 / 9, 1e-3)
    assert "fitted_std" not in inflated | analyze(table, model="bare.toml", std=1, **GIVEN).summary

    free = analyze(table, model="bare.toml", **GIVEN)
    shares = free.departures["assumed_error"] / free.summary["fitted_error"]
    both = minimize(lambda x: cost(x[0], x[1] * shares), [3, 0.5]).x
    np.testing.assert_allclose(
        [free.summary[k] for k in ("fitted_std", "fitted_error")], both, 1e-3
    )

    for name, value in (("MOST_EXACT", 0), ("_PROBES", 60), ("_STEPS", 60)):
        monkeypatch.setattr(amplitude, name, value)
    by_quadrature = analyze(table, model="bare.toml", error=0.5, **GIVEN).summary
    assert by_quadrature["fitted_std"] == pytest.approx(best, rel=0.05)
    with pytest.warns(hc.InputWarning, match="too few sites to fit one, so it is 1"):
        analyze({k: cells[:5] for k, cells in table.items()}, model="bare.toml", error=1, **GIVEN)


def test_the_analysis_error_is_the_diagonal_of_the_dense_one(case, monkeypatch):
    table, c, h = case
    b = 2 * 9 * c
    gain = b @ h.T @ np.linalg.inv(h @ b @ h.T + 0.25 * np.eye(COUNT))
    expected = np.sqrt(np.diag(b - gain @ h @ b))
    keywords = {"model": "model.toml", "error": 0.5, "inflate": 2, "analysis_error": True} | GIVEN
    exact = analyze(table, **keywords)
    assert exact.summary["analysis_error"] == "exact"
    np.testing.assert_allclose(exact.fields["analysis_error"].ravel(), expected, rtol=1e-6)
    for name, value, spread in (("_SLACK", -1, 0.022), ("MOST_DENSE", 0, 0.1)):
        monkeypatch.setattr(analysis_error, name, value)
        result = analyze(table, **keywords)
        assert f"to about {spread:.0%}" in result.summary["analysis_error"]
        assert rms(result.fields["analysis_error"].ravel() / expected - 1) < 1.3 * spread


@pytest.mark.parametrize(
    "keywords",
    [{"background": "zero.nc"}, {"resolution": "1deg", "station_height": "elev", "error": 0.5}],
    ids=["on a background", "in mountains"],
)
def test_the_fit_is_in_the_output_and_its_saved_model_gives_the_same_analysis(case, keywords):
    table = case[0] | {"elev": 1000 + 900 * np.sin(3 * case[0]["lat"])}
    table["t"] = table["t"] - 0.006 * table["elev"] * ("error" in keywords)
    table["t"][0] += 40
    keywords = {"value": "t", "method": "variational", **keywords}
    first = hc.analyze_file(table, "first.nc", save_model="fit.h5", **keywords)
    hc.analyze_file(table, "again.nc", model="fit.h5", **keywords)
    np.testing.assert_allclose(files.read("again.nc", "t"), files.read("first.nc", "t"), 0, 1e-8)
    with netCDF4.Dataset("first.nc") as file:
        assert json.loads(file.hpccov_statistics)["fitted"] == first["fitted"]
        assert file.hpccov_consistency == first["consistency"] and first["gross_errors"] == 1
    hc.dirac_file("first.nc", "column.nc", var="t", model="fit.h5", at=(5, 5))
    variance = sum(term["std"] ** 2 for term in first["fitted"])
    assert files.read("column.nc", "t")[5, 5] == pytest.approx(variance, rel=2e-3)
