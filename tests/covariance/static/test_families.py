"""Every family of shapes and every method, through the covariance."""

import numpy as np
import pytest
from mpi4py import MPI

import hpccov as hc
from tests.cli.running import succeed
from tests.filters.fields import dense, impulse, offsets, turning_aspect
from tests.io.files import read, write
from tests.support import dot_test, on_ranks, shared_file

METHODS = ("line", "stretched", "radial", "diffusion")
each_method = pytest.mark.parametrize("method", METHODS)
FAMILIES = {
    "gaussian": lambda aspect: hc.Gaussian(aspect=aspect),
    "matern": lambda aspect: hc.Matern(aspect=2 * aspect, nu=1.3),
    "hypergaussian": lambda aspect: hc.HyperGaussian(
        aspect=aspect, dispersion=[[0.6, 0.3], [0.3, 0]]
    ),
    "helmholtz": lambda aspect: hc.Helmholtz(hc.Gaussian(aspect=3 * aspect), 1.5),
}


def alone(shape, spacing=1.0, periodic=False):
    return hc.Grid(shape, spacing, periodic, MPI.COMM_SELF)


def coastal(family, method, comm, **keywords):
    """A channel with an island, a wall and a pond of one cell, and tensors that turn."""
    y, x = np.indices((18, 23))
    sea = (np.hypot(y - 6, x - 7) > 3) & ((x != 16) | (y < 5)) | ((y == 6) & (x == 7))
    grid = hc.Grid(sea.shape, periodic=(False, True), comm=comm)
    shape = FAMILIES[family](3 * turning_aspect(sea.shape)[grid.local_slices])
    return hc.Covariance(grid, shape, method=method, mask=sea[grid.local_slices], **keywords), sea


@each_method
@pytest.mark.parametrize("family", FAMILIES)
def test_a_true_correlation_matrix_along_coasts(family, method, tmp_path):
    b, sea = coastal(family, method, MPI.COMM_SELF)
    matrix, wet = dense(b), sea.ravel()
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-13)
    np.testing.assert_allclose(matrix.diagonal(), wet, atol=1e-3)
    assert not matrix[~wet].any() and np.linalg.eigvalsh(matrix)[0] > -1e-12
    assert (matrix.min() < -0.05) == (family == "helmholtz")

    x = np.where(sea, np.random.default_rng(0).standard_normal(sea.shape), np.nan)
    np.testing.assert_allclose(b.sqrt @ (b.sqrt.T @ x), b @ x, atol=1e-12)
    b.save(tmp_path / "b.h5")
    loaded = hc.Covariance.load(tmp_path / "b.h5", MPI.COMM_SELF)
    np.testing.assert_allclose(loaded @ x, b @ x, atol=1e-13)


def results_on(comm):
    # A loose tolerance takes few probes, whose errors must also be the same on any ranks.
    cases = {
        (family, method): coastal(family, method, comm, tolerance=0.3)[0]
        for family, method in zip(
            FAMILIES, ("radial", "diffusion", "stretched", "line"), strict=True
        )
    }
    lat = np.linspace(-np.pi / 2, np.pi / 2, 13)
    spacing = np.geomspace(1, 4, 3), 1.0, np.cos(lat)[:, None]
    globe = hc.Grid((3, 13, 60), spacing, (False, False, True), comm)
    for method, shape in {
        "line": hc.Matern(1, 3),
        "diffusion": hc.Matern((np.inf, 1, 0.1)),
    }.items():
        cases["globe", method] = hc.Covariance(globe, shape, method=method, tolerance=0.3)
    results = {}
    for case, b in cases.items():
        assert dot_test(b.sqrt, comm) < 1e-13
        x = np.random.default_rng(0).standard_normal(b.grid.shape)[b.grid.local_slices]
        results[case] = b.grid.gather(np.stack([b @ x, b.sample(1)[0]]))
    return results


def test_the_same_on_any_number_of_ranks():
    expected = results_on(MPI.COMM_SELF)
    for case, found in on_ranks((4,), results_on)[4].items():
        np.testing.assert_allclose(found, expected[case], 0, 1e-12, err_msg=str(case))


def largest_error(shape, size, method, spacing=1.0):
    found = hc.Covariance(alone(size, spacing), shape, method=method) @ impulse(size)
    return np.abs(found - shape.correlation(offsets(size) * spacing)).max()


@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize("nu", [1, 1.5, 2.5, 8])
def test_matern_by_beta_filters_is_within_three_hundredths(method, nu):
    for length in (0.5, 1.0, 2.0, 5.0):
        size = (2 * int(length * (6 + 3 * nu**0.5)) + 15,) * 2
        assert largest_error(hc.Matern(length, nu), size, method) < 0.03


def test_matern_in_one_and_three_dimensions():
    assert largest_error(hc.Matern(30.0, 1), (601,), "line") < 0.03
    shape = hc.Matern((200.0, 3e3, 3e3), 1.5)
    assert largest_error(shape, (41, 55, 55), "line", (100.0, 1e3, 1e3)) < 0.03


@pytest.mark.parametrize(
    ("length", "size"),
    [(4.0, (201,)), (4.0, (1, 201)), ((0, 4.0), (3, 201)), ((np.inf, 0, 4.0), (3, 2, 201))],
)
def test_matern_by_diffusion_counts_only_real_dimensions(length, size):
    assert largest_error(hc.Matern(length, 1.2), size, "diffusion") < 0.015


@pytest.mark.parametrize(
    ("shape", "size"),
    [
        (hc.HyperGaussian(5.0), (91, 91)),
        (
            hc.HyperGaussian(
                5.0, tail=0.3, dispersion=[[[0, 0.5], [0.5, 0]], np.diag([0.4, -0.4])]
            ),
            (71, 71),
        ),
        (hc.HyperGaussian((2.0, 3.0, 3.0), dispersion=np.ones((3, 3)) / 4), (25, 41, 41)),
    ],
)
def test_hypergaussians_follow_their_functions(shape, size):
    # As closely as a beta filter follows a Gaussian.
    assert largest_error(shape, size, "line") < 0.05


def test_side_lobes_on_a_coarse_generation():
    shape, size = hc.Helmholtz(hc.Gaussian(10.0), 2.0), (121, 121)
    b = hc.Covariance(alone(size), shape)
    assert b.summary()["generations"][0][0] < 50
    found, exact = b @ impulse(size), shape.correlation(offsets(size))
    assert found.min() < exact.min() < -0.08 and np.abs(found - exact).max() < 0.1


@each_method
def test_only_diffusion_stops_at_a_wall_or_a_ridge(method):
    z, _, x = np.indices((4, 9, 15))
    sea = (x != 7) & ~((z == 3) & (x > 10))
    b = hc.Covariance(alone(sea.shape), hc.Gaussian((1.0, 3.0, 3.0)), method=method, mask=sea)
    matrix = dense(b)
    np.testing.assert_allclose(matrix.diagonal(), sea.ravel(), atol=1e-3)
    through = matrix[x.ravel() < 7][:, x.ravel() > 7].max()
    assert through == 0 if method == "diffusion" else through > 0.7


@each_method
@pytest.mark.parametrize("latitudes", ["with poles", "gaussian"])
def test_widths_on_the_globe(method, latitudes):
    lat = np.radians(np.linspace(90, -90, 91))
    if latitudes == "gaussian":
        lat = np.arcsin(np.polynomial.legendre.leggauss(90)[0])
    north, east, length = 6371e3 * lat, 6371e3 * np.cos(lat) * 2 * np.pi / 90, 400e3
    grid = alone((len(lat), 90), (abs(np.gradient(north)), east[:, None]), (False, True))
    b = hc.Covariance(grid, hc.Gaussian(length), method=method)
    for degrees in (0, -45, 65, 80, 90, -90):
        row, x = np.abs(np.degrees(lat) - degrees).argmin(), np.zeros(grid.shape)
        x[row, 0] = 1
        found = np.roll(b @ x, 45, axis=1)
        assert found[row, 45] == pytest.approx(1, abs=1e-3) and found.max() < 1.01
        lines = (found[row], east[row] * np.arange(-45, 45)), (found[:, 45], north - north[row])
        for values, distances in lines if abs(degrees) <= 80 else ():
            width = np.sqrt(np.sum(values * distances**2) / values.sum())
            assert width == pytest.approx(length, rel=0.05), degrees


@each_method
def test_the_california_coast(method):
    path = shared_file("data/wc13_grd.nc")
    sea, spacing = read(path, "mask_rho") > 0, [1 / read(path, name) for name in ("pn", "pm")]
    b = hc.Covariance(alone(sea.shape, spacing), hc.Matern(40e3, 1), method=method, mask=sea)
    shore = np.argwhere(sea & ~(np.roll(sea, -1, axis=0) & np.roll(sea, -1, axis=1)))
    picks = np.arange(len(shore)), *shore.T
    impulses = np.where(sea, np.zeros((len(shore), 1, 1)), np.nan)
    impulses[picks] = 1
    columns = b @ impulses
    np.testing.assert_allclose(columns[picks], 1, atol=1e-3)
    assert not columns[:, ~sea].any()


@pytest.mark.parametrize(
    ("method", "keys", "shape"),
    [
        ("diffusion", 'kind = "matern"\nnu = 1', hc.Matern(3.0, 1)),
        ("stretched", 'kind = "hypergaussian"\ntail = 0.3', hc.HyperGaussian(3.0, tail=0.3)),
        (
            "radial",
            'kind = "hypergaussian"\ndispersion = [[0, 0.5], [0.5, 0]]\nnodes = 2',
            hc.HyperGaussian(3.0, dispersion=[[0, 0.5], [0.5, 0]], nodes=2),
        ),
        ("line", "helmholtz = 2", hc.Helmholtz(hc.Gaussian(3.0), 2)),
    ],
)
def test_a_toml_model_is_the_same_covariance(method, keys, shape, tmp_path):
    x = np.random.default_rng(0).standard_normal((20, 24))
    x[5:9, 6] = np.nan
    source, result, model = (tmp_path / name for name in ("in.nc", "out.nc", "model.toml"))
    write(source, {"t": ("y x", x)})
    model.write_text(f'method = "{method}"\n[[shape]]\nlength = "3cells"\n{keys}\n')
    succeed("apply", source, result, "--var", "t", "--model", model)
    b = hc.Covariance(alone(x.shape), shape, method=method, mask=np.isfinite(x))
    np.testing.assert_allclose(read(result, "t"), np.where(np.isnan(x), x, b @ x), atol=1e-10)
