"""Winds, regressions and balanced covariances against closed forms and dense matrices."""

import numpy as np
import pytest
from mpi4py import MPI

import hpccov as hc
from hpccov.sphere import EARTH_RADIUS, degrees_of, unit_vectors
from tests.support import on_ranks, shared_file

AXIS, TILT = np.array([0.6, -0.3, 0.74]), np.array([-0.2, 0.9, 0.4])
GAUSSIAN = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(32)[0]))
STRETCHED = 90 * np.sin(np.linspace(-1, 1, 41)) / np.sin(1)


def flow_on_sphere(lat, lon):
    """ψ = a (A·r)² and χ = a T·r, and their eastward and northward wind."""
    r, east = unit_vectors(lat, lon), unit_vectors(0 * lat, lon + 90)
    wind = np.cross(r, 2 * (r @ AXIS)[..., None] * AXIS) + TILT
    potentials = EARTH_RADIUS * np.stack([(r @ AXIS) ** 2, r @ TILT])
    return potentials, np.stack([np.sum(wind * way, -1) for way in (east, np.cross(r, east))])


def fibonacci(count):
    n = np.arange(count)
    return np.degrees(np.arcsin((2 * n + 1) / count - 1)), n * 180 * (3 - 5**0.5) % 360


def stereographic(comm, rows, columns):
    """A map across the pole, whose cells on the ground shrink by a fifth towards its corners."""
    y, x = np.meshgrid(
        np.linspace(-0.5, 0.8, 40)[::rows], np.linspace(-0.7, 0.6, 40)[::columns], indexing="ij"
    )
    squared = (x**2 + y**2) / 4
    lat, lon = degrees_of(np.stack([x, y, 1 - squared], -1))
    step = EARTH_RADIUS * 1.3 / 39 / (1 + squared)
    return hc.Grid(lat.shape, (step, step), comm=comm).with_positions(lat, lon), lat, lon


def spheres(comm):
    even, circle = np.linspace(-90, 90, 37), np.arange(0, 360, 5.0)
    for name, lat, lon in [
        ("poles", even, circle),
        ("backwards", even[::-1], circle[::-1] - 180),
        ("southwards", even[::-1], circle),
        ("gaussian", GAUSSIAN, circle),
        ("stretched", STRETCHED, circle),
        ("sector", even[24:], np.r_[300:360:4.0, 0:30:4.0]),
    ]:
        yield name, hc.Grid.from_lat_lon(lat, lon, comm), *np.meshgrid(lat, lon, indexing="ij")
    for rows, columns in ((1, 1), (-1, 1), (1, -1)):
        yield f"map {rows} {columns}", *stereographic(comm, rows, columns)
    lat, lon = fibonacci(3000)
    own = np.array_split(np.arange(3000), comm.size)[comm.rank]
    yield "mesh", hc.Mesh(lat[own], lon[own], comm=comm), lat, lon


def slivers(sea):
    """Points of a grid with land or an edge on both sides, across which there is no slope."""
    if sea.ndim == 1:
        return False
    wide = np.pad(sea, 1)
    return sea & ~((wide[2:, 1:-1] | wide[:-2, 1:-1]) & (wide[1:-1, 2:] | wide[1:-1, :-2]))


def winds_on_spheres(comm):
    found = {}
    for name, grid, lat, lon in spheres(comm):
        potentials, exact = flow_on_sphere(lat, lon)
        sea = unit_vectors(lat, lon) @ [0.8, 0, 0.6] < 0.9
        for label, mask in ((name, None), (f"{name} with land", sea)):
            W = hc.Winds().on(grid, mask)
            assert hc.dot_test(W) < 1e-14, label
            given = potentials if mask is None else np.where(sea, potentials, np.nan)
            wind = grid.gather(W @ grid.scatter(given))
            found[label] = (
                wind,
                exact if mask is None else np.where(slivers(sea), np.nan, exact * sea),
            )
    return found


def made_balance(comm):
    """Three levels over a coast, with every kind of coefficient."""
    lat, lon, rng = np.linspace(60, 20, 7), np.arange(0, 48, 6.0), np.random.default_rng(1)
    plane = hc.Grid.from_lat_lon(lat, lon, comm)
    cube, pair = (hc.Grid.from_lat_lon(lat, lon, comm, levels=np.arange(n)) for n in (3, 2))
    sea = np.ones((3, 7, 8), bool)
    sea[:, :2, :3] = sea[2, :4, :4] = False
    shape = hc.Gaussian([1, 7e5, 7e5])
    B3 = hc.Covariance(cube, shape, mask=sea)
    parts = {
        "psi": 1e12 * B3,
        "z": B3,
        "chi": 1e11 * B3,
        "ps": hc.Covariance(plane, hc.Gaussian(6e5)),
        "q": hc.Covariance(pair, shape),
    }
    numbers = {
        "field": np.where(sea, rng.normal(size=sea.shape), np.nan),
        "profile": rng.normal(size=3),
        "matrix": rng.normal(size=(2, 3)),
        "by row": np.tril(rng.normal(size=(7, 1, 3, 3)), -1).transpose(2, 3, 0, 1),
    }
    steps = [
        hc.Geostrophic(),
        hc.Regression("chi", "psi", numbers["field"]),
        hc.Regression("ps", "z", numbers["profile"]),
        hc.Regression("q", "z", matrix=numbers["matrix"]),
        hc.Regression("z", "z", matrix=numbers["by row"]),
        hc.Regression("q", "ps", 0.5),
        hc.Winds(),
    ]
    return hc.BalancedCovariance(parts, steps), numbers, sea, lat


def dense(operator):
    size = np.prod(operator.domain.shape)
    columns = operator @ operator.domain.scatter(np.eye(size).reshape(-1, *operator.domain.shape))
    whole = operator.codomain.gather(columns)
    return None if whole is None else whole.reshape(size, -1).T


def on_any_ranks(comm):
    B = made_balance(comm)[0]
    assert hc.dot_test(B.sqrt) < 1e-14 and hc.dot_test(B.balance) < 1e-14
    x = B.sample(2)
    assert np.allclose(B.sqrt @ (B.sqrt.T @ x), B @ x, 1e-9, 1e-6)
    return winds_on_spheres(comm), B.grid.gather(x), B.grid.gather(B @ x)


@pytest.fixture(scope="module")
def results():
    return on_ranks([1, 4], on_any_ranks)


def test_winds_match_the_closed_form_on_every_kind_of_grid(results):
    for name, (wind, exact) in results[1][0].items():
        error = abs(wind - exact)[~np.isnan(exact)]
        assert error.max() < 0.1 and np.sqrt(np.mean(error**2)) < 0.006, (name, error.max())


def test_a_pole_row_is_one_vector():
    lat, lon = np.linspace(90, -90, 13), np.arange(0, 360, 20.0)
    W = hc.Winds().on(hc.Grid.from_lat_lon(lat, lon))
    u, v = W @ np.random.default_rng(0).normal(0, 1e6, (2, 13, 18))
    for row in (0, -1):
        east = unit_vectors(0, lon + 90)
        vectors = u[row, :, None] * east + v[row, :, None] * np.cross([0, 0, lat[row] / 90], east)
        assert np.ptp(vectors, axis=0).max() < 1e-14 < 0.01 < abs(vectors).max()


def test_results_are_the_same_on_any_number_of_ranks(results):
    for name, (wind, _) in results[4][0].items():
        assert np.allclose(wind, results[1][0][name][0], 0, 1e-10), name
    for ours, theirs in zip(results[4][1:], results[1][1:], strict=True):
        assert abs(ours - theirs).max() < 1e-11 * abs(theirs).max()


def test_the_covariance_is_the_dense_product():
    B, numbers, sea, lat = made_balance(MPI.COMM_SELF)
    assert list(B.grids) == ["u", "v", "z", "ps", "q"]
    sizes = {name: np.prod(part.grid.shape) for name, part in B.parts.items()}
    total = sum(sizes.values())
    columns = np.split(np.eye(total), np.cumsum(list(sizes.values()))[:-1], axis=1)
    x = {n: c.reshape(total, *B.parts[n].grid.shape) for n, c in zip(sizes, columns, strict=True)}
    inner = sum(c @ dense(part) @ c.T for c, part in zip(columns, B.parts.values(), strict=True))
    f = 2 * 7.292115e-5 * np.sin(np.radians(lat)) * (1 - np.exp(-((lat / 15) ** 2)))
    z = (x["z"] + f[:, None] / 9.80665 * x["psi"]) * sea
    chi = x["chi"] + np.nan_to_num(numbers["field"]) * x["psi"]
    ps = x["ps"] + np.einsum("k,nkyx->nyx", numbers["profile"], z)
    q = x["q"] + np.einsum("jk,nkyx->njyx", numbers["matrix"], z) + 0.5 * ps[:, None]
    z = (z + np.einsum("jky,nkyx->njyx", numbers["by row"][..., 0], z)) * sea
    winds = hc.Winds().on(B.grids["u"], sea) @ np.concatenate([x["psi"], chi], axis=1)
    K = np.concatenate([winds, z, ps[:, None], q], axis=1).reshape(total, -1).T
    expected = K @ inner @ K.T
    scale = np.sqrt(np.diag(expected)) + 1e-30
    assert abs((dense(B) - expected) / scale / scale[:, None]).max() < 1e-11


@pytest.mark.parametrize("signs", [(1, 1), (-1, 1), (1, -1), (-1, -1)])
def test_winds_on_a_plane_follow_its_coordinates(signs):
    y, x = np.cumsum([1, 1, 1, 1.3, 1.3, 4, 4, 4, 1])[:: signs[0]], np.arange(7.0)[:: signs[1]]
    grid = hc.Grid((9, 7), (abs(np.gradient(y)), 1))
    psi = 2 * y[:, None] + 3 * x
    u, v = hc.Winds(chi=None, signs=signs).on(grid) @ psi[None]
    assert np.allclose(u, -2) and np.allclose(v, 3)
    u, v = hc.Winds(psi=None, signs=signs, angle=90).on(grid) @ psi[None]
    assert np.allclose(u, -2) and np.allclose(v, 3)


def test_winds_match_windspharm():
    psi, chi, u, v = (
        np.load(shared_file(f"data/windspharm/{name}.ref.npy")).squeeze()
        for name in ("psi", "chi", "uwnd", "vwnd")
    )
    grid = hc.Grid.from_lat_lon(np.linspace(90, -90, 73), np.arange(144) * 2.5)
    error = hc.Winds().on(grid) @ np.stack([psi, chi]) - [u, v]
    assert np.sqrt(np.mean(error**2)) < 0.03 and abs(error).max() < 0.5  # m/s, in winds of up to 64


def test_a_hybrid_takes_a_balanced_covariance_whatever_the_order_of_its_members():
    grid = hc.Grid((8, 9))
    one = hc.Covariance(grid, hc.Gaussian(2))
    static = hc.BalancedCovariance({"a": one, "b": 4 * one}, [hc.Regression("b", "a", 3)])
    members = static.unpack(static.sample(4))
    ensemble = hc.EnsembleCovariance({"b": members["b"], "a": members["a"]}, one)
    hybrid = hc.HybridCovariance(static, ensemble, (0.3, 0.7))
    x = {name: values[0] for name, values in members.items()}
    found, *terms = (B.unpack(B @ B.pack(x)) for B in (hybrid, static, ensemble))
    for name in x:
        assert np.allclose(found[name], 0.3 * terms[0][name] + 0.7 * terms[1][name])
    assert np.allclose(hybrid.sqrt @ (hybrid.sqrt.T @ hybrid.pack(x)), hybrid.pack(found))
    with pytest.raises(hc.InputError, match="in another order"):
        static + ensemble


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (lambda: [hc.Winds(), hc.Geostrophic(latitude=45)], "needs 'psi'.*'u', 'v', 'z'"),
        (lambda: [hc.Geostrophic()], "needs `latitude`"),
        (lambda: [hc.Geostrophic(latitude=100)], "not within -90 to 90"),
        (lambda: [hc.Winds(frame="earth")], "where east is"),
        (lambda: [hc.Winds(chi="phi")], "needs 'phi'"),
        (lambda: [hc.Winds(names=("z", "v"))], "would replace"),
        (lambda: [hc.Regression("z", "psi", [1, 2])], "profile of 2 values, and there are no"),
        (lambda: [hc.Regression("z", "psi", np.nan)], "not finite"),
        (lambda: [hc.Regression("z", "psi", matrix=np.eye(2))], r"must be \(1, 1\)"),
        (lambda: [hc.Regression("z", "psi")], "either"),
        (hc.Winds, "must be a list"),
    ],
)
def test_bad_steps_are_refused(steps, message):
    one = hc.Covariance(hc.Grid((5, 6)), hc.Gaussian(1))
    with pytest.raises(hc.InputError, match=message):
        hc.BalancedCovariance({"psi": one, "z": one}, steps())
