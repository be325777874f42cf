import warnings

import numpy as np
import pytest
from mpi4py import MPI

import hpccov as hc
from hpccov.parallel import petsc as petsc_library
from hpccov.smoother.rbf.system import ConvergenceError
from hpccov.smoother.rbf_widths import widths_from_spacing
from tests.analysis.networks import jittered
from tests.smoother.dense import (
    dense_smoother,
    error,
    green_terms,
    network,
    on_sphere,
    require_petsc,
    solvers,
)
from tests.support import dot_test

pytestmark = pytest.mark.filterwarnings("error")

NETWORKS = ["1-D", "2-D", "3-D", "5-D", "collinear", "lattice", "repeated"]
NETWORKS += ["nearly repeated", "clusters and voids"]


def noise(*shape):
    return np.random.default_rng(5).standard_normal(shape)


def globe(size):
    lat, lon = np.random.default_rng(0).uniform([-1, -180], [1, 180], (size, 2)).T
    return np.stack([np.degrees(np.arcsin(lat)), lon], axis=1)


@pytest.mark.parametrize("name", NETWORKS)
def test_defaults_match_dense_algebra_and_do_not_amplify(name):
    points, z = network(name, 520), noise(2, 520)
    S = hc.Smoother(points, length=3.0, beta=1.0)
    matrix = dense_smoother(points, S.rbf_width, green_terms(3, 1, S.rbf_width), S.nugget)
    assert error(S @ z, z @ matrix.T) < 1e-6
    assert error(S.T @ z, z @ matrix) < 1e-6
    assert S.norm == pytest.approx(np.linalg.norm(matrix, 2), rel=0.03)
    assert S.norm <= 1.01
    assert 0.2 < S.rbf_width < 2


@pytest.mark.parametrize("solver", solvers())
@pytest.mark.parametrize(
    ("length", "beta", "tolerance"),
    [(0.0, 1.0, 1e-6), (0.2, 0.1, 1e-6), (300.0, 0.5, 1e-6), (4.0, 6.0, 1e-3), (4.0, 2.0, 1e-9)],
)
def test_tolerance_holds_for_any_kernel(solver, length, beta, tolerance):
    points, z = network("2-D", 900), noise(900)
    options = {"tolerance": tolerance, "solver": solver, "estimate_norm": False}
    S = hc.Smoother(points, 1.0, length, beta, 1e-3, **options)
    matrix = dense_smoother(points, 1.0, green_terms(length, beta, 1), 1e-3, points[:60])
    assert error((S @ z)[:60], matrix @ z) < tolerance
    assert error(S.T @ np.pad(z[:60], (0, 840)), z[:60] @ matrix) < tolerance
    assert S.summary()["solver"] == solver and S.summary()["blocks"] > 1


def test_a_wave_is_damped_by_the_helmholtz_factor():
    x = np.arange(2000.0)
    wave = np.cos(0.3 * x)
    smoothed = hc.Smoother(x, 1.0, 7.0, 1.5, 0.0) @ wave
    assert error(smoothed[300:-300], wave[300:-300] / (1 + (7 * 0.3) ** 2) ** 1.5) < 1e-5


def test_a_spherical_harmonic_is_damped_by_the_helmholtz_factor():
    turns = np.arange(2000)
    points = np.stack([np.degrees(np.arcsin((2 * turns + 1) / 2000 - 1)), turns * 137.50776], 1)
    x, y, z = on_sphere(points, 1.0).T
    S = hc.Smoother(points, 500e3, 300e3, 1.0, 1e-6, sphere=True)
    assert error(S @ np.ones(2000), 1.0) < 1e-4
    assert error(S @ (x * y * z), x * y * z / (1 + 12 * (300 / 6371) ** 2)) < 1e-3


def test_date_line_and_poles_are_nothing_special():
    special = [[90, 0], [90, 77], [-90, 3], [10, 180], [10, -180], [10, 540], [10, 179.9]]
    points, z = np.concatenate([special, globe(200)]), noise(207)
    S = hc.Smoother(points, 0.2, 0.5, sphere=True, radius=1.0)
    matrix = dense_smoother(points, 0.2, green_terms(0.5, 0.5, 0.2), S.nugget, radius=1.0)
    assert error(S @ z, matrix @ z) < 1e-6
    assert S.summary()["distinct_points"] == 204
    turned = hc.Smoother(points + np.array([0, 123.4]), 0.2, 0.5, sphere=True, radius=1.0)
    assert error(turned @ z, S @ z) < 1e-6


@pytest.mark.parametrize("solver", solvers())
@pytest.mark.parametrize("rule", ["array", "local"])
def test_a_width_for_each_point(solver, rule):
    points, z = network("2-D", 600) * np.linspace(0.3, 3, 600)[:, None], noise(600)
    widths = np.linspace(0.2, 1.5, 600) if rule == "array" else rule
    S = hc.Smoother(points, widths, 4.0, 1.0, 1.0, solver=solver, estimate_norm=False)
    assert S.rbf_width.max() > 4 * S.rbf_width.min()
    matrix = dense_smoother(points, S.rbf_width, green_terms(4, 1, S.rbf_width.min()), 1.0)
    assert error(S @ z, matrix @ z) < 1e-6
    assert error(S.T @ z, z @ matrix) < 1e-6


def test_the_field_at_other_points_and_on_a_grid():
    points, z = network("2-D", 300), noise(3, 300)
    grid = np.stack(np.meshgrid(np.linspace(-9, 30, 11), np.arange(13.0), indexing="ij"), -1)
    S = hc.Smoother(points, 1.0, 2.0, 0.5)
    matrix = dense_smoother(points, 1.0, green_terms(2, 0.5, 1), S.nugget, grid.reshape(-1, 2))
    assert error(S.at(grid) @ z, (z @ matrix.T).reshape(3, 11, 13)) < 1e-6
    assert dot_test(S.at(grid), S.comm) < 1e-9
    assert (S.at(np.empty((0, 2))) @ z).shape == (3, 0)
    with pytest.raises(ValueError, match="targets have 3 coordinates"):
        S.at(np.ones((4, 3)))


def test_own_kernels():
    points, z = network("2-D", 200), noise(200)
    pairs = hc.Smoother(points, 1.0, kernel=[(1.5, 1.0), (-0.5, 3.0)], nugget=0.3)
    assert error(pairs @ z, dense_smoother(points, 1.0, [(1.5, 1), (-0.5, 9)], 0.3) @ z) < 1e-6
    # Heights of 0.9 and 0.1 at lengths 1 and 3 have equal integrals in the plane.
    mixture = hc.Mixture([(0.9, hc.Gaussian(1.0)), (0.1, hc.Gaussian(3.0))])
    shape = hc.Smoother(points, 1.0, kernel=mixture, nugget=0.3)
    assert error(shape @ z, dense_smoother(points, 1.0, [(0.5, 1), (0.5, 9)], 0.3) @ z) < 1e-6


def test_repeats_without_a_nugget_count_as_their_mean():
    points, z = network("lattice", 100), noise(100)
    repeated = hc.Smoother(np.concatenate([points, points[:30]]), 0.8, 2.0, nugget=0)
    got = repeated @ np.concatenate([z + (np.arange(100) < 30), z[:30] - 1])
    assert error(got[:100], hc.Smoother(points, 0.8, 2.0, nugget=0) @ z) < 1e-9


@pytest.mark.parametrize(("copies", "jitter"), [(1, 0.0), (3, 0.0), (2, 1e-3), (20, 1e-8)])
def test_default_width_is_that_of_the_distinct_sites(copies, jitter):
    points = np.tile(network("lattice", 64), (copies, 1)) + jitter * noise(64 * copies, 2)
    S = hc.Smoother(7 * points, length=20.0, nugget=1.0, estimate_norm=False)
    assert S.rbf_width == pytest.approx(1.5 * 7, rel=0.01)


def test_default_width_gives_way_to_a_crowd():
    points = np.concatenate([network("2-D", 8000), 1e4 * network("2-D", 900, seed=1)])
    width = widths_from_spacing(MPI.COMM_SELF, points, False, 1e4)[0]
    assert 1000 < np.sum(np.linalg.norm(points - 45, axis=1) < 6 * width) < 3300


@pytest.mark.parametrize("solver", solvers())
def test_one_point(solver):
    S = hc.Smoother([[3.0, 4.0]], 2.0, kernel=[(1.0, 2.0)], nugget=0, solver=solver)
    assert pytest.approx([3.0]) == S @ [6.0]
    assert hc.Smoother([[3.0, 4.0]] * 2, length=5.0, normalize=True) @ [1, 3] == pytest.approx(2)


def test_missing_values_are_left_out():
    points, z = network("2-D", 150), noise(150)
    mask = np.arange(150) % 4 > 0
    points[0], z[~mask] = np.nan, np.nan
    S = hc.Smoother(points, length=2.0, mask=mask)
    assert error((S @ z)[mask], hc.Smoother(points[mask], length=2.0) @ z[mask]) < 1e-9
    assert not (S @ z)[~mask].any() and dot_test(S, S.comm) < 1e-9
    with pytest.raises(ValueError, match=r"mask=.* at index \(3,\)"):
        hc.Smoother(points[1:], length=2.0) @ z[1:]


def test_normalizing_keeps_constants_and_fades_in_voids():
    points = network("clusters and voids", 200)
    S = hc.Smoother(points, length=5.0, normalize=True)
    assert error(S @ np.full(200, 3.0), 3.0) < 1e-8
    assert dot_test(S, S.comm) < 1e-9
    ray = S.at(np.outer(np.linspace(0, 400, 800), [-1, 1]))
    field = ray @ np.ones(200)
    assert field[:20] == pytest.approx(1) and abs(field[-1]) < 1e-6 and np.abs(field).max() < 1.001


def test_batches_types_and_extreme_values():
    points, z = network("2-D", 80), noise(2, 3, 80)
    S, kept = hc.Smoother(points, length=2.0), z.copy()
    assert error((S @ z)[1, 2], S @ z[1, 2]) < 1e-12
    np.testing.assert_array_equal(z, kept)
    assert (S @ z.astype(np.float32)).dtype == np.float32
    assert (S @ z[:0]).shape == (0, 3, 80) and not (S @ np.zeros(80, int)).any()
    for scale in (1e-200, 1e200):
        assert error(S @ (scale * z) / scale, S @ z) < 1e-9
    assert error((S.T @ S) @ z, S.T @ (S @ z)) < 1e-12


def test_amplifying_settings_warn_with_the_norm():
    points = network("nearly repeated", 240) + 0.05 * noise(240, 2)
    with pytest.warns(hc.InputWarning, match="amplifies.*raise `nugget`") as caught:
        S = hc.Smoother(points, 1.5, 2.0, 0.5, 1e-6)
    matrix = dense_smoother(points, 1.5, green_terms(2, 0.5, 1.5), 1e-6)
    assert S.summary()["norm"] == pytest.approx(np.linalg.norm(matrix, 2), rel=0.02)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("nugget", [1e-3, 1e-6, 0])
@pytest.mark.parametrize(("side", "ndim", "jitter"), [(200, 1, 0), (20, 2, 0), (20, 2, 0.2)])
def test_a_small_nugget_on_an_even_network_does_not_amplify(side, ndim, jitter, nugget):
    points = jittered(side, ndim, jitter)
    S, z = hc.Smoother(points, length=2.0, beta=1.0, nugget=nugget), noise(len(points))
    matrix = dense_smoother(points, S.rbf_width, green_terms(2, 1, S.rbf_width), nugget)
    assert np.linalg.norm(matrix, 2) < 1.01 and error(S @ z, matrix @ z) < 1e-6
    wave, inner = np.cos(0.8 * points[:, 0]), (abs(points - side / 2) < side / 2 - 7).all(axis=1)
    assert error((S @ wave)[inner], wave[inner] / (1 + (2 * 0.8) ** 2)) < 0.05


def test_the_width_stays_where_narrowing_is_needless_or_useless():
    line = hc.Smoother(np.arange(200.0), length=4.0, nugget=0.05)
    assert repr(line) == (
        "<Smoother on 200 points on 1 ranks, length=4.0, beta=0.5, rbf_width=1.5, nugget=0.05>"
    )
    points = network("2-D", 300)
    with pytest.warns(hc.InputWarning, match="amplifies"):
        S = hc.Smoother(points, length=2.0, nugget=1e-6)
    assert S.rbf_width == hc.Smoother(points, length=2.0).rbf_width


@pytest.mark.parametrize("solver", solvers())
def test_a_singular_system_says_what_to_change(solver):
    with pytest.raises(ConvergenceError, match=r"true relative residual.*raise `nugget`"):
        hc.Smoother(network("2-D", 300), 5.0, 1.0, nugget=0, solver=solver)


@pytest.mark.parametrize("solver", solvers())
def test_a_failed_solve_is_repeated_with_larger_blocks(solver):
    points, z = network("lattice", 900), noise(900)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        S = hc.Smoother(points, 1.7, 1.0, nugget=0, solver=solver, estimate_norm=False)
        assert S.summary()["blocks"] == 3
        got = S @ z
    assert S.summary()["blocks"] == 1
    assert (
        error(got[:50], dense_smoother(points, 1.7, green_terms(1, 0.5, 1), 0, points[:50]) @ z)
        < 1e-4
    )


def test_without_petsc(monkeypatch):
    monkeypatch.setattr(petsc_library, "load", lambda comm: None)
    assert hc.Smoother([0.0, 1.0], length=1.0).summary()["solver"] == "scipy"
    with pytest.raises(ValueError, match="needs petsc4py"):
        hc.Smoother([0.0, 1.0], length=1.0, solver="petsc")


def test_limits_are_refused_before_allocating(monkeypatch):
    with pytest.raises(ValueError, match="more than 20,000 points lie within one RBF's reach"):
        hc.Smoother(network("2-D", 100_000), 500.0, 1.0)
    for module in ("smoother.rbf.system", "parallel.memory"):
        monkeypatch.setattr(f"hpccov.{module}.node_memory", lambda: 2**20)
    with pytest.raises(ValueError, match=r"the RBF system needs at least .* GiB"):
        hc.Smoother(network("2-D", 5000), 1.0, 1.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": np.empty((0, 2))}, "no points"),
        ({"points": [[0, 1], [np.nan, 2]]}, r"points is not finite.*\(1, 0\)"),
        ({"points": 3.0}, r"must be \(n, d\)"),
        ({"points": [[95, 0], [0, 0]], "sphere": True}, "latitude is not within"),
        ({"points": np.ones((2, 3)), "sphere": True}, "latitude first"),
        ({"rbf_width": 0.0}, "`rbf_width` is not positive"),
        ({"rbf_width": [1.0, np.nan]}, r"`rbf_width` is not positive.*\(1,\)"),
        ({"rbf_width": [1.0, 1.0, 1.0]}, "one for each point"),
        ({"rbf_width": "wide"}, "'auto' or 'local'"),
        ({"length": -1.0}, "`length` must be at least 0"),
        ({"length": np.inf}, "`length` is not finite"),
        ({"length": 1e9}, "same unit"),
        ({"length": None}, "either `length` or `kernel`"),
        ({"beta": 0.0}, "`beta` must be at least"),
        ({"nugget": -1e-3}, "`nugget` must be at least 0"),
        ({"nugget": "none"}, "a number or 'auto'"),
        ({"tolerance": 0.0}, "`tolerance` must be"),
        ({"solver": "lu"}, "`solver` must be"),
        ({"mask": [1, 0]}, "True or False"),
        ({"mask": [False, False]}, "no points"),
        ({"length": None, "kernel": [1.0, 2.0]}, "pairs"),
        ({"length": None, "kernel": hc.Gaussian((1.0, 2.0))}, "on every axis"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        hc.Smoother(**{"points": np.eye(2), "rbf_width": 1.0, "length": 1.0} | change)


def test_petsc_objects_of_dropped_smoothers_are_freed():
    require_petsc()
    comm = MPI.COMM_SELF.Dup()
    kept = hc.Smoother([0.0, 1.0], length=1.0, comm=comm)
    before, held = kept @ [1, 2], len(petsc_library._undestroyed)
    for _ in range(5):
        hc.Smoother([0.0, 2.0], length=1.0, comm=comm)
    assert len(petsc_library._undestroyed) == held + 1
    np.testing.assert_array_equal(kept @ [1, 2], before)
