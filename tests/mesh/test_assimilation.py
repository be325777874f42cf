"""Ensembles, hybrids and the variational analysis on meshes."""

from contextlib import nullcontext

import numpy as np
import pytest

import hpccov as hc
from drivers.spheres import distance, spiral
from tests.mesh.formulas import apart, columns, gaussian
from tests.support import dot_test, on_ranks

LAT, LON = spiral(2000)


def test_interpolation_is_exact_for_linear_fields_and_at_the_points():
    rng = np.random.default_rng(0)
    (y, x), levels = rng.random((2, 900)) * 30, np.array([900, 700, 400.0])
    heights = levels[:, None] + 2 * y
    places = np.column_stack([rng.uniform(470, 890, 300), rng.uniform(4, 26, (300, 2))])
    places[:20] = np.column_stack([heights[1], y, x])[:20]
    H = hc.Interpolation(hc.Mesh(y, x, heights, sphere=False), places)
    assert H.inside.mean() > 0.99
    linear = (H @ (heights + 3 * y - 2 * x) - places @ [1, 3, -2])[H.inside]
    assert np.abs(linear).max() < 1e-8
    noise = rng.standard_normal((3, 900))
    np.testing.assert_allclose((H @ noise)[:20], noise[1, :20], atol=1e-8)
    assert np.abs(H @ noise).max() <= np.abs(noise).max()
    assert hc.dot_test(H) < 1e-14


def test_interpolation_leaves_out_holes_and_what_is_beyond_the_mesh():
    y, x = (values.ravel() for values in np.indices((20, 20), float))
    sea = np.hypot(y - 10, x - 10) > 4
    mesh = hc.Mesh(y[sea], x[sea], [0, 10], sphere=False)
    places = [
        [5, 2.5, 2.5],
        [5, 0, 7.5],
        [5, -0.4, 3],
        [5, 10, 10],
        [5, -2, 3],
        [11, 2, 2],
        [5, 900, 0],
    ]
    assert hc.Interpolation(mesh, places).inside.tolist() == [True] * 3 + [False] * 4


def test_an_ensemble_is_its_sample_covariance_times_the_localization():
    rng = np.random.default_rng(0)
    members = {"t": rng.standard_normal((5, 2, 2000)), "ps": rng.standard_normal((5, 2000))}
    L = hc.Covariance(hc.Mesh(LAT, LON, [0, 1]), hc.Gaussian((1, 2e6, 2e6)))
    B = hc.EnsembleCovariance(members, L)
    deviations = B.pack(members) - B.pack(members).mean(axis=0)
    found = columns(B, [7]).reshape(3, 2000)
    local = gaussian(np.array([[0], [1], [0]]), 1) * gaussian(apart(LAT, LON, [7]), 2e6)
    sample = np.einsum("m,m...", deviations[:, 0, 7], deviations) / 4
    assert (np.abs(found - sample * local) <= 0.02 * np.abs(sample)).all()


@pytest.mark.parametrize("kind", ["mesh", "globe"])
@pytest.mark.parametrize("mixed", [False, True])
def test_groups_with_unlike_localizations_still_covary(kind, mixed):
    space = hc.Mesh(LAT, LON, [0, 1])
    if kind == "globe":
        space = hc.Grid.from_lat_lon(np.linspace(-90, 90, 46), np.arange(0, 360, 4), levels=[0, 1])
    ones = np.stack([np.ones(space.shape), -np.ones(space.shape)]) / np.sqrt(2)
    lengths = {"a": 1500e3, "b": 2200e3}
    filters = {name: hc.Covariance(space, hc.Gaussian((1, n, n))) for name, n in lengths.items()}
    if mixed:
        shapes = [(0.5, hc.Gaussian((1, n, n))) for n in (1450e3, 1550e3)]
        filters["a"] = hc.Covariance(space, hc.Mixture(shapes))
    warned = pytest.warns(hc.InputWarning, match="between groups is uneven")
    with warned if mixed else nullcontext():
        B = hc.EnsembleCovariance({"a": ones, "b": ones}, filters)
    points = np.arange(40, np.prod(space.shape), 311)
    found = columns(B, points)
    np.testing.assert_allclose(found[range(len(points)), points], 1, atol=1e-4)
    across = found[range(len(points)), points + np.prod(space.shape)]
    assert np.abs(across - 2 * 1500 * 2200 / (1500**2 + 2200**2)).max() < (0.25 if mixed else 0.02)
    x = B.domain.draw_noise(0)
    np.testing.assert_allclose(B.sqrt @ (B.sqrt.T @ x), B @ x, atol=1e-9)


def analyse(comm):
    order = np.random.default_rng(comm.size).permutation(2000)
    mine, rng = np.array_split(order, comm.size)[comm.rank], np.random.default_rng(0)
    mesh = hc.Mesh(LAT[mine], LON[mine], comm=comm)
    static = hc.Covariance(mesh, hc.Gaussian(1500e3), 2)
    places = np.column_stack(
        [np.degrees(np.arcsin(rng.uniform(-1, 1, 60))), rng.uniform(-180, 180, 60)]
    )
    places[0], values = (90, 0), 2 * np.sin(np.radians(places[:, 0] * 3))
    own = slice(comm.rank, None, comm.size)
    H = hc.Interpolation(mesh, places[own])
    members = rng.standard_normal((4, 2000))[:, mine]
    groups = {name: hc.Covariance(mesh, hc.Gaussian(n)) for name, n in (("a", 2e6), ("b", 3e6))}
    hybrid = hc.HybridCovariance(static, hc.EnsembleCovariance(members, groups["a"]))
    coupled = hc.EnsembleCovariance({"a": members, "b": members}, groups)
    assert max(dot_test(one, comm) for one in (H, hybrid.sqrt, coupled.sqrt)) < 1e-14
    fields = [
        hc.variational_analysis(B, H, values[own], 0.5, tolerance=1e-11).increment
        for B in (static, hybrid)
    ]
    whole = mesh.gather(np.stack([*fields, *(coupled @ members[:2])]))
    return None if comm.rank else (whole[:, np.argsort(order)], places, values)


def test_the_analysis_is_dense_algebra_s_on_any_ranks_and_order():
    (alone, places, values), (split, _, _) = on_ranks((1, 3), analyse).values()
    np.testing.assert_allclose(split, alone, atol=1e-8)
    lat, lon = places.T[..., None]
    among, onto = (4 * gaussian(distance(lat, lon, *to), 1500e3) for to in (places.T, (LAT, LON)))
    dense = np.linalg.solve(among + 0.25 * np.eye(60), values) @ onto
    assert np.sqrt(np.mean((alone[0] - dense) ** 2)) < 0.04 * dense.std()
