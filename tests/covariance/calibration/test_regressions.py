"""Balances that are estimated from members of a known K."""

import numpy as np
import pytest

import hpccov as hc

MATRIX = np.array([[1.0, -0.5, 0], [0.3, 0.8, 0], [0, 0.4, -1.2]])
SURFACE = np.array([[0.7, 0, -0.6]])


def known_balance(comm=None, mask=None):
    cube, plane = hc.Grid((3, 24, 32), comm=comm), hc.Grid((24, 32), comm=comm)
    parts = {
        "a": hc.Covariance(cube, hc.Gaussian([0.7, 2, 2]), 2.0),
        "b": hc.Covariance(cube, hc.Gaussian([0.7, 1.5, 1.5]), 0.5, mask=mask),
        "s": hc.Covariance(plane, hc.Gaussian(1.5), 0.4),
    }
    steps = [hc.Regression("b", "a", matrix=MATRIX), hc.Regression("s", "b", matrix=SURFACE)]
    return cube, hc.BalancedCovariance(parts, steps)


def matrices(found):
    return {(step.target, step.source): step.matrix[..., 0] for step in found.balance}


def column_covariance(B, point):
    impulses = np.zeros((B.grid.shape[0], *B.grid.shape))
    impulses[(..., *point)] = np.eye(len(impulses))
    return (B @ impulses)[(..., *point)]


def test_matrices_and_unbalanced_parts_are_found_again_beside_a_coast():
    sea = np.ones((3, 24, 32), bool)
    sea[2, :, :16] = False
    cube, B = known_balance(mask=sea)
    members = B.unpack(np.where(B.mask, B.sample(30), np.nan))
    found = hc.calibrate(cube, members, tail=0)
    fitted = matrices(found)
    assert abs(fitted["b", "a"] - MATRIX[..., None]).max() < 0.05
    assert abs(fitted["s", "b"] - SURFACE[..., None]).max() < 0.08 > abs(fitted["s", "a"]).max()
    for name, std in (("a", 2), ("b", 0.5), ("s", 0.4)):
        assert np.median(found.parts[name].std[found.parts[name].mask]) == pytest.approx(std, 0.05)
    assert np.array_equal(found.parts["b"].mask, sea)
    ours, true = (column_covariance(one, (12, 24)) for one in (found.covariance(), B))
    assert abs((ours - true) / np.sqrt(np.outer(*[np.diag(true)] * 2))).max() < 0.12


def test_a_coefficient_that_changes_sign_with_latitude_is_followed_and_noise_is_not():
    grid = hc.Grid((24, 32))
    one = hc.Covariance(grid, hc.Gaussian(1.5))
    a, rest, c = one.sample(60).reshape(3, 20, 24, 32)
    factor = np.sin(np.linspace(-1.5, 1.5, 24))
    found = hc.calibrate(grid, {"a": a, "b": factor[:, None] * a + 0.3 * rest, "c": c}, tail=0)
    assert abs(matrices(found)["b", "a"] - factor).max() < 0.08
    assert found.explained["b"] == pytest.approx(0.5 / 0.59, abs=0.05)
    assert found.explained["c"] < 0.005


def test_between_levels_gives_vertical_correlations_their_negative_lobes():
    grid = hc.Grid((3, 24, 32))
    mixing = np.array([[1, 0, 0], [0.6, 0.8, 0], [-0.7, 0.3, 0.5]])
    members = np.einsum(
        "ij,mjyx->miyx", mixing, hc.Covariance(grid, hc.Gaussian([0, 1.5, 1.5])).sample(30)
    )
    B = hc.calibrate(grid, {"t": members}, tail=0, between_levels=True).covariance()
    assert abs(column_covariance(B, (12, 16)) - mixing @ mixing.T).max() < 0.1


def test_members_that_do_not_pair_off_are_refused():
    grid, members = hc.Grid((5, 6)), np.random.default_rng(0).normal(size=(6, 5, 6))
    for given, options, message in [
        ([{"a": members, "b": members[:5]}], {}, "unlike numbers"),
        ([{"a": members}, {"b": members}], {}, "same names"),
        ([{"a": members, "b": 0 * members}], {}, "b: the members do not differ"),
        ([{"a": members}], {"between_levels": True}, "several levels"),
        ([members], {"between_levels": True}, "by name"),
    ]:
        with pytest.raises(hc.InputError, match=message):
            hc.calibrate(grid, *given, **options)


@pytest.mark.parametrize("gappy", ["target", "source", "one ensemble"])
def test_members_with_gaps_do_not_weaken_a_regression(gappy):
    grid = hc.Grid((24, 32))
    a, rest = hc.Covariance(grid, hc.Gaussian(1.5)).sample(32).reshape(2, 16, 24, 32)
    members = {"a": a, "b": 2 * a + 0.1 * rest}
    members["a" if gappy == "source" else "b"][8:, :, 8:] = np.nan
    halves = [{name: own[cut] for name, own in members.items()} for cut in np.s_[:8, 8:]]
    found = hc.calibrate(grid, *(halves if gappy == "one ensemble" else [members]), tail=0)
    assert abs(matrices(found)["b", "a"] - 2).max() < 0.02
    assert np.median(found.parts["b"].std) == pytest.approx(0.1, 0.15)
