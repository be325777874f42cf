"""The weighted mean against dense sums, the response to waves, and its invariants."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial import SphericalVoronoi

import hpccov as hc
from drivers.spheres import spiral
from hpccov.averaging.areas import cell_areas
from hpccov.averaging.kernels import build_kernel
from hpccov.averaging.mean import WeightedMean
from hpccov.mesh.areas import measure_areas
from hpccov.sphere import EARTH_RADIUS, unit_vectors

DIFFUSION = {"method": "diffusion"}


def mean_on(grid, shape, mask=None, conserve=False, fill=False, **options):
    return WeightedMean(
        build_kernel(grid, shape, cell_areas(grid), mask, **options), conserve, fill
    )


@pytest.mark.parametrize(
    ("options", "error"), [({}, 0.025), ({"order": 5}, 0.012), (DIFFUSION, 0.012)]
)
def test_a_wave_is_damped_by_the_gaussian_of_its_length(options, error):
    grid, length = hc.Grid((48, 96), spacing=2.0, periodic=True), 8.0
    k = (
        2
        * np.pi
        * np.array([(0, 1), (1, 1), (0, 4), (2, 5), (4, 3), (0, 14), (12, 24)])
        / (96, 192)
    )
    waves = np.cos(np.einsum("na,ayx->nyx", k, 2 * np.indices(grid.shape)))
    response = np.exp(-np.sum(k**2, axis=1) * length**2 / 2)[:, None, None]
    means = mean_on(grid, hc.Gaussian(length), **options).apply(waves)
    assert abs(means - response * waves).max() < error
    # The longest wave measures the second moment, which is what `length` promises.
    assert abs(means[0] - response[0] * waves[0]).max() < 2e-4


def test_a_matern_function_that_diffuses_has_its_spectrum():
    wave = np.cos(2 * np.pi * np.arange(64) / 32) * np.ones((1, 40, 1))
    mean = mean_on(hc.Grid((40, 64), periodic=True), hc.Matern(3.0, nu=1), **DIFFUSION)
    assert np.allclose(mean.apply(wave), wave / (1 + (6 * np.sin(np.pi / 32)) ** 2) ** 2, atol=1e-8)


def test_barriers_give_the_exponential_of_the_dense_laplacian():
    rng = np.random.default_rng(0)
    sea, x, areas = rng.random((9, 11)) > 0.25, rng.random((1, 9, 11)), 1 + rng.random((9, 11))
    y_of, x_of = np.nonzero(sea)
    beside = abs(y_of[:, None] - y_of) + abs(x_of[:, None] - x_of) == 1
    links = beside * (areas[sea][:, None] + areas[sea]) / 2
    laplacian = (links - np.diag(links.sum(axis=1))) / areas[sea][:, None]
    kernel = build_kernel(hc.Grid((9, 11)), hc.Gaussian(2.0), areas, sea, **DIFFUSION)
    found = WeightedMean(kernel).apply(x)[0]
    assert np.allclose(found[sea], expm(2 * laplacian) @ x[0][sea], 0, 1e-9)
    assert np.isnan(found[~sea]).all()


def test_nothing_crosses_a_barrier():
    sea, x = np.ones((20, 30), bool), np.zeros((1, 20, 30))
    sea[:, 12], x[..., 13:] = False, 10
    for shape in (hc.Gaussian(4.0), hc.Mixture([(1, hc.Gaussian(2.0)), (1, hc.Gaussian(4.0))])):
        found = mean_on(hc.Grid((20, 30)), shape, sea, **DIFFUSION).apply(x)
        assert np.allclose(found[:, sea], x[:, sea], 0, 1e-12)
    assert mean_on(hc.Grid((20, 30)), hc.Gaussian(4.0), sea).apply(x)[0, 10, 11] > 3


def test_an_endless_length_gives_each_basin_its_own_mean():
    sea, x = np.arange(9) != 3, np.random.default_rng(3).random((1, 6, 9))
    found = mean_on(hc.Grid((6, 9)), hc.Gaussian(np.inf), sea[None], **DIFFUSION).apply(x)
    for basin in (slice(3), slice(4, 9)):
        assert np.allclose(found[..., basin], x[..., basin].mean())


SHAPES = {
    "gaussian": (hc.Gaussian(3.0), {}),
    "matern": (hc.Matern(2.0, nu=1), {}),
    "similar": (hc.SimilarIn(hc.Gaussian(3.0), np.indices((18, 22))[1] // 8, 0.7), {}),
    "diffusion": (hc.Gaussian(3.0), DIFFUSION),
    "tilted diffusion": (hc.Gaussian(aspect=[[2.0, 3.7], [3.7, 8.0]]), DIFFUSION),
    "lobes": (hc.Helmholtz(hc.Gaussian(3.0), 1.0), {}),
}


@pytest.mark.parametrize("conserve", [False, True])
@pytest.mark.parametrize("name", SHAPES)
def test_constants_the_range_and_the_integral_are_kept(name, conserve):
    (shape, options), rng = SHAPES[name], np.random.default_rng(1)
    grid = hc.Grid((18, 22), spacing=(np.linspace(0.7, 1.5, 18), 1.0))
    x = np.stack([np.full(grid.shape, 288.15), *(rng.random((3, 18, 22)) > 0.97) * 5.0])
    x[3] = 1.0 * (np.arange(22) > 10)
    missing, sea = rng.random(x.shape) > 0.7, rng.random(grid.shape) > 0.1
    missing[2] = False
    found = mean_on(grid, shape, sea, conserve, **options).apply(x, missing)
    x[missing | ~sea] = np.nan
    assert np.array_equal(np.isnan(found), np.isnan(x))
    assert np.array_equal(found[0], x[0], equal_nan=True)
    assert np.nanstd(found[1]) < 0.7 * np.nanstd(x[1])
    inside = np.nanmin(found) >= 0 and np.nanmax(found[3]) <= 1
    assert inside == (name != "lobes")
    before, after = (np.nansum(own * cell_areas(grid), axis=(1, 2)) for own in (x, found))
    assert np.allclose(before, after, 1e-12, 0) == conserve


def test_the_conserving_form_is_the_plain_one_far_from_edges():
    grid, x = hc.Grid((60, 60)), np.random.default_rng(2).random((1, 60, 60))
    plain, kept = (mean_on(grid, hc.Gaussian(2.0), conserve=c).apply(x) for c in (False, True))
    assert abs(plain - kept)[0, 20:40, 20:40].max() < 1e-3


def test_gaps_are_filled_near_data_but_not_on_land():
    grid, sea = hc.Grid((10, 60)), np.ones((10, 60), bool)
    x, missing = np.full((1, 10, 60), 7.0), np.broadcast_to(np.arange(60) >= 20, (1, 10, 60))
    sea[0] = False
    for options in ({}, DIFFUSION):
        found = mean_on(grid, hc.Gaussian(3.0), sea, fill=True, **options).apply(x, missing)[0]
        assert (found[1:, :28] == 7).all() and np.isnan(found[:, 34:]).all()
        assert np.isnan(found[0]).all()


def test_cells_have_their_true_areas():
    globe = hc.Grid.from_lat_lon(np.linspace(-90, 90, 37), np.arange(0, 360, 5))
    edges = np.sin(np.radians(np.arange(-92.5, 93, 5).clip(-90, 90)))
    assert np.allclose(
        cell_areas(globe)[:, 0], np.diff(edges) * np.radians(5) * EARTH_RADIUS**2, 1e-3
    )

    lat, lon = spiral(2000)
    lat = 90 - 180 * ((90 - lat) / 180) ** 1.5
    true = SphericalVoronoi(unit_vectors(lat, lon)).calculate_areas() * EARTH_RADIUS**2
    assert np.quantile(abs(measure_areas(hc.Mesh(lat, lon)) / true - 1), 0.95) < 0.03

    y, x = np.indices((8, 9)).reshape(2, -1)[:, [*range(72), 30]]
    areas = measure_areas(hc.Mesh(2.0 * y, 3.0 * x, sphere=False))
    assert np.allclose(areas, np.where((y == 3) & (x == 3), 3, 6), 0.02)
