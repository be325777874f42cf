"""Sums, ensembles, hybrids and balanced covariances in files."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import hpccov as hc
from tests.covariance.balance import cases

STORED = Path(__file__).parent / "format_4.h5"


def test_the_stored_file_gives_what_it_always_gave():
    B = hc.load_model(STORED)
    assert list(B.unpack(np.zeros(B.grid.shape))) == ["ps", "z", "v", "u"]
    assert B.notes == {"kept": True}
    assert np.allclose(cases.respond(B), np.load(STORED.with_suffix(".npy")), 1e-9, 1e-9)


def test_a_sum_comes_back_in_either_precision_and_only_on_its_own_grid(tmp_path):
    grid = hc.Grid((9, 10), spacing=2.0)
    one, other = (hc.Covariance(grid, hc.Gaussian(length)) for length in (2, 5))
    total = 2 * one + other + one
    total.save(path := tmp_path / "sum.h5")
    with h5py.File(path) as file:
        assert list(file["parts"]) == ["1"]
    assert np.array_equal(hc.load_model(path, grid=grid).sample(2), total.sample(2))
    single = hc.load_model(path, dtype="float32").sample(2)
    assert single.dtype == np.float32 and np.allclose(single, total.sample(2), atol=1e-5)
    assert list(hc.check_model(path)["parts"]["of"]) == ["term 2", "term 1 term 2"]
    for other, message in ((hc.Grid((9, 10)), "another spacing"), (hc.Grid((2, 9, 10)), "shape")):
        with pytest.raises(hc.InputError, match=message):
            hc.load_model(path, grid=other)
    with pytest.raises(hc.InputError, match="only load_model"):
        hc.Covariance.load(path)
    with pytest.raises(hc.InputError, match="cannot be saved"):
        (one @ total @ one).save(path)


def test_variables_on_a_line(tmp_path):
    one = hc.Covariance(hc.Grid(7), hc.Gaussian(2))
    steps = [hc.Regression("b", "a", np.arange(7))]
    hc.BalancedCovariance({"a": one, "b": 0 * one}, steps).save(tmp_path / "line.h5")
    a, b = hc.load_model(tmp_path / "line.h5", grid=one.grid).sample(1)[0]
    assert np.allclose(b, np.arange(7) * a) and a.all()


def test_a_mesh_may_come_in_another_order(tmp_path):
    B = cases.on_mesh(MPI.COMM_SELF)
    B.save(tmp_path / "mesh.h5")
    mesh = hc.Mesh(*cases.mesh_points(MPI.COMM_SELF, reverse=True))
    x = B.sample(1)
    found = hc.load_model(tmp_path / "mesh.h5", grid=mesh) @ x[..., ::-1]
    assert np.allclose(found[..., ::-1], B @ x, 1e-8, 1e-6)


@pytest.mark.parametrize("name", ["arrays/0", "arrays/7", "parts/1/std"])
def test_damage_is_found(tmp_path, name):
    with h5py.File(path := shutil.copy(STORED, tmp_path), "r+") as file:
        file[name][(0,) * file[name].ndim] += 1
    with pytest.raises(hc.InputError, match=f"damaged: {name} does not match"):
        hc.load_model(path)
