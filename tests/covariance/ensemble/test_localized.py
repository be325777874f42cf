"""Localized and hybrid covariances against dense Schur products."""

import numpy as np
import pytest
from mpi4py import MPI

import hpccov as hc
from hpccov.covariance.ensemble.hybrid import HybridCovariance
from hpccov.covariance.ensemble.localized import EnsembleCovariance
from tests.support import dot_test, on_ranks

SHAPE, MEMBERS = (3, 7, 10), 5


def dense(operator, grid=None):
    """The whole matrix, on every rank."""
    grid = grid or operator.grid
    size = np.prod(grid.shape)
    units = np.eye(size).reshape(size, *grid.shape)[(..., *grid.local_slices)]
    return grid.comm.bcast(grid.gather(operator @ units)).reshape(size, size)


def random_members(*shape, seed=0):
    return 280 + np.random.default_rng(seed).standard_normal((MEMBERS, *shape))


def local(grid, whole):
    return whole[(..., *grid.local_slices[-2:])]


def check_root(covariance):
    root, grid = covariance.sqrt, covariance.grid
    assert dot_test(root, grid.comm) < 1e-13
    x = np.random.default_rng(grid.comm.rank).standard_normal((2, *grid.local_shape))
    np.testing.assert_allclose(root @ (root.T @ x), covariance @ x, atol=1e-11)


def one_variable(comm):
    grid = hc.Grid(SHAPE, periodic=(False, False, True), comm=comm)
    members = random_members(*SHAPE)
    localization = hc.Covariance(grid, hc.Gaussian([1.0, 1.5, 3.5]))
    static = hc.Covariance(grid, hc.Gaussian([0.7, 1.0, 1.0]), std=2.0)
    ensemble = EnsembleCovariance(local(grid, members), localization)
    expected = np.cov(members.reshape(MEMBERS, -1).T) * dense(localization)
    np.testing.assert_allclose(dense(ensemble), expected, atol=1e-12)
    hybrid = HybridCovariance(static, ensemble, (0.3, 0.9))
    matrix = dense(hybrid)
    np.testing.assert_allclose(matrix, 0.3 * dense(static) + 0.9 * expected, atol=1e-12)
    np.testing.assert_allclose(hybrid.std**2, local(grid, matrix.diagonal().reshape(SHAPE)), 2e-3)
    check_root(ensemble)
    check_root(hybrid)
    return grid.gather(hybrid.sample(2, seed=3))


def several_variables(comm):
    grid, plane = hc.Grid(SHAPE, comm=comm), hc.Grid(SHAPE[1:], comm=comm)
    shapes = {"t": SHAPE, "ps": SHAPE[1:], "q": SHAPE}
    whole = {name: random_members(*shape, seed=n) for n, (name, shape) in enumerate(shapes.items())}
    members = {name: local(grid, values) for name, values in whole.items()}
    sample = np.cov(np.hstack([values.reshape(MEMBERS, -1) for values in whole.values()]).T)
    points = np.arange(np.prod(SHAPE)).reshape(SHAPE)
    place = np.r_[points.ravel(), points[-1].ravel(), points.ravel()]
    moist = np.arange(len(place)) >= len(place) - points.size
    wide = hc.Covariance(grid, hc.Mixture([(2, hc.Gaussian([1, 3, 3])), (1, hc.Gaussian(1.0))]))
    narrow = hc.Covariance(grid, hc.Gaussian([0.7, 1.5, 1.5]))
    far, near = (dense(one)[np.ix_(place, place)] for one in (wide, narrow))

    shared = EnsembleCovariance(members, {("t", "ps"): wide, "q": wide}, between=0.4, surface=-1)
    weights = np.where(moist[:, None] == moist, 1, 0.4)
    np.testing.assert_allclose(dense(shared), sample * far * weights, atol=1e-12)
    check_root(shared)

    matrices = []
    for between in (0, 0.5, 1):
        groups = {("t", "ps"): wide, "q": narrow}
        own = EnsembleCovariance(members, groups, between=between, surface=-1)
        matrices.append(dense(own))
        check_root(own)
    apart = np.where(moist[:, None] & moist, near, far) * (weights == 1)
    np.testing.assert_allclose(matrices[0], sample * apart, atol=1e-12)
    np.testing.assert_allclose(matrices[2] * (weights == 1), matrices[0], atol=1e-12)
    np.testing.assert_allclose(2 * matrices[1], matrices[0] + matrices[2], atol=1e-12)
    assert np.linalg.eigvalsh(matrices[2]).min() > -1e-12

    flat = hc.Covariance(plane, hc.Gaussian(2.0), std=3.0)
    hybrid = HybridCovariance({"t": narrow, "ps": flat, "q": flat}, own, (1.0, 1.0))
    check_root(hybrid)
    x = {name: values[0] - 280 for name, values in members.items()}
    added = hybrid.unpack(hybrid @ hybrid.pack(x) - own @ own.pack(x))
    for name, block in hybrid.static.items():
        np.testing.assert_allclose(added[name], block @ x[name], atol=1e-11)
    return matrices[2]


def everything(comm):
    return one_variable(comm), several_variables(comm)


def test_dense_products_on_one_and_three_ranks():
    for alone, split in zip(everything(MPI.COMM_SELF), on_ranks([3], everything)[3], strict=True):
        np.testing.assert_allclose(split, alone, atol=1e-10)


@pytest.mark.parametrize("periodic", [False, True])
def test_groups_on_different_generations_overlap_as_their_square_roots_do(periodic):
    grid, lengths = hc.Grid((90, 101), periodic=periodic), {"a": 2.0, "b": 6.0}
    members = np.array([1.0, -1.0])[:, None, None] * np.full(grid.shape, 0.5**0.5)
    groups = {name: hc.Covariance(grid, hc.Gaussian(size)) for name, size in lengths.items()}
    assert groups["a"].summary()["generations"] != groups["b"].summary()["generations"]
    covariance = EnsembleCovariance(dict.fromkeys(lengths, members), groups, between=0.8)
    impulse = np.zeros((2, *grid.shape))
    impulse[0, 44, 50] = 1
    y, x = np.indices(grid.shape)
    overlap = 2 * 2 * 6 / 40 * np.exp(-((y - 44) ** 2 + (x - 50) ** 2) / 40)
    np.testing.assert_allclose((covariance @ impulse)[1], 0.8 * overlap, atol=0.07)


def test_missing_members_and_unlocalized_levels():
    grid, members = hc.Grid(SHAPE[1:]), random_members(*SHAPE)
    members[1, 0, 2, 3] = members[:, 1, 4, 4] = np.nan
    localization = hc.Covariance(grid, hc.Gaussian(2.0))
    covariance = EnsembleCovariance(members, localization)
    flat = np.ma.masked_invalid(members.reshape(MEMBERS, -1))
    scaled = ((flat - flat.mean(axis=0)) / np.ma.sqrt(flat.count(axis=0) - 1.0)).filled(0)
    expected = scaled.T @ scaled * np.tile(dense(localization), (3, 3))
    np.testing.assert_allclose(dense(covariance), expected, atol=1e-12)
    assert np.argwhere(~covariance.mask).tolist() == [[1, 4, 4]]
    assert np.isfinite(covariance @ members[0]).all()
    check_root(HybridCovariance(localization, covariance))


def test_all_members_go_through_the_localization_at_once(monkeypatch):
    localization, shapes = hc.Covariance(hc.Grid(SHAPE[1:]), hc.Gaussian(2.0)), []
    steps = localization._forward_steps
    monkeypatch.setattr(
        localization, "_forward_steps", lambda x, out: shapes.append(x.shape) or steps(x, out)
    )
    EnsembleCovariance(random_members(*SHAPE[1:]), localization) @ np.ones(SHAPE[1:])
    assert shapes == [(MEMBERS, *SHAPE[1:])]


def test_bad_arguments():
    one, members = hc.Covariance(hc.Grid(SHAPE[1:]), hc.Gaussian(2.0)), random_members(*SHAPE[1:])
    other, ensemble = (
        hc.Covariance(hc.Grid((4, 4)), hc.Gaussian(1.0)),
        EnsembleCovariance(members, one),
    )
    for words, call in {
        "2 members or more": lambda: EnsembleCovariance(members[:1], one),
        "the localization's block": lambda: EnsembleCovariance(members, other),
        "is infinite": lambda: EnsembleCovariance(members * np.inf, one),
        "must be a Covariance": lambda: EnsembleCovariance(members, hc.Gaussian(2.0)),
        "each of the variables": lambda: EnsembleCovariance(
            {"a": members, "b": members}, {"a": one}
        ),
        "unlike numbers": lambda: EnsembleCovariance({"a": members, "b": members[1:]}, one),
        "between must be": lambda: EnsembleCovariance(members, one, between=1.5),
        "weights must be": lambda: HybridCovariance(one, ensemble, (1, -1)),
        "static covariance is on": lambda: HybridCovariance(other, ensemble),
    }.items():
        with pytest.raises(ValueError, match=words):
            call()
