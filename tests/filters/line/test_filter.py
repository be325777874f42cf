import runpy

import numpy as np
import pytest

import hpccov as hc
from hpccov.filters.line import chain, program
from hpccov.filters.line.rings import RingLayouts
from tests.filters.line import plain
from tests.support import dot_test, launch, on_ranks, shared_file

SEEDS = range(32)


def built(case, comm=None, **options):
    grid = hc.Grid(case["shape"], periodic=case["periodic"], comm=comm)
    return hc.LineFilter(grid, case["aspect"], case["order"], mask=case["mask"], **options)


def field(case):
    return np.random.default_rng(0).standard_normal((7, *case["shape"]))


def error_against_plain(seed, **options):
    case = plain.random_case(seed)
    C, matrix, x = built(case, **options), plain.line_filter(**case), field(case)
    rows = x.reshape(len(x), -1)
    forward = (C @ x).reshape(rows.shape) - (matrix @ rows.T).T
    backward = (C.T @ x).reshape(rows.shape) - (matrix.T @ rows.T).T
    return max(np.abs(forward).max(), np.abs(backward).max())


@pytest.mark.parametrize("seed", SEEDS)
def test_equals_the_plain_matrices(seed):
    assert error_against_plain(seed) < 1e-13


@pytest.mark.parametrize("seed", range(6))
def test_float32_equals_them_to_its_precision(seed):
    assert error_against_plain(seed, dtype=np.float32) < 1e-5


@pytest.mark.parametrize("group", [1, 2, 6, 8])
def test_any_size_of_group_gives_the_same(monkeypatch, group):
    monkeypatch.setattr(RingLayouts, "group_size", lambda *_: group)
    # These seeds have order 2.
    assert max(map(error_against_plain, range(1, 40, 6))) < 1e-13


@pytest.mark.parametrize("seed", [1, 7, 13, 14, 19])
@pytest.mark.parametrize("division", [(1, 3), (2, 2)])
def test_any_division_among_threads_gives_the_same_in_place(monkeypatch, seed, division):
    case = plain.random_case(seed)
    C, x = built(case), field(case)
    expected = C @ (C.T @ x)
    monkeypatch.setattr(chain, "_division", lambda *_: division)
    # One band after another, so that each finds its neighbours' rows overwritten.
    monkeypatch.setattr(chain, "in_threads", lambda count, work: list(map(work, range(count))))
    np.testing.assert_allclose((C @ C.T).apply(x, out=x), expected, rtol=0, atol=1e-14)


def test_a_weight_on_the_border_of_two_kernels_reaches_no_further_than_it_should():
    moment = plain.beta(4, 2)[1]
    impulse = np.eye(41)[20]
    for weight in (np.nextafter(moment, 0), moment * (1 - 1e-8), moment, moment * (1 + 1e-8)):
        expected = plain.line_filter((41,), [[weight]]) @ impulse
        for dtype, tolerance in ((np.float64, 1e-15), (np.float32, 1e-7)):
            response = hc.LineFilter(hc.Grid((41,)), [[weight]], dtype=dtype) @ impulse
            np.testing.assert_allclose(response, expected, rtol=0, atol=tolerance)
            assert response.min() == 0


@pytest.mark.parametrize("order", [1, 2, 6])
def test_a_very_long_kernel_keeps_its_sum_and_moment(order):
    places = np.arange(-4000, 4001)
    response = hc.LineFilter(hc.Grid(places.shape), [[500.0**2]], order).T @ (places == 0)
    np.testing.assert_allclose([response.sum(), response @ places**2], [1, 500**2], rtol=1e-13)


def test_tables_that_outgrow_their_first_guess_lose_nothing(monkeypatch):
    sizes, make = [], program._tables

    def too_small(capacity, *others):
        sizes.append(capacity if sizes else 2)
        return make(sizes[-1], *others)

    monkeypatch.setattr(program, "_tables", too_small)
    rng = np.random.default_rng(0)
    root = rng.standard_normal((40, 70, 2, 2))
    aspect, x = root @ root.swapaxes(-1, -2) + 0.1 * np.eye(2), rng.standard_normal((40, 70))
    grown = hc.LineFilter(hc.Grid(x.shape), aspect) @ x
    monkeypatch.undo()
    assert len(sizes) > 10
    np.testing.assert_array_equal(grown, hc.LineFilter(hc.Grid(x.shape), aspect) @ x)


def test_the_narrowest_vectors_give_the_same(tmp_path):
    script = (
        "from hpccov.filters.simd import VECTOR_BYTES\n"
        "from tests.filters.line.test_filter import error_against_plain as error\n"
        "print(VECTOR_BYTES, max(map(error, range(8))))"
    )
    done = launch(0, "-c", script, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
    width, error = done.stdout.split() or pytest.fail(done.stderr)
    assert width == "16"
    assert float(error) < 1e-13


@pytest.mark.parametrize("d", [2, 3])
def test_matches_noaa(d):
    reference = np.load(shared_file("reference/sweeps.npz"))
    workloads = runpy.run_path(shared_file("workloads.py"))
    x = reference[f"x{d}"]
    aspect = workloads[f"swirl_{d}d"](*x.shape) * (0.3 if d == 3 else 1)
    C = hc.LineFilter(hc.Grid(x.shape), aspect)
    np.testing.assert_allclose(C @ (C.T @ x), reference[f"y{d}"], rtol=0, atol=1e-14)


def all_cases(comm):
    results = []
    for seed in SEEDS:
        case = plain.random_case(seed)
        C = built(case, comm)
        grid, x = C.grid, C.grid.scatter(field(case))
        present = grid.scatter(np.broadcast_to(case["mask"], grid.shape))
        np.testing.assert_allclose(C @ np.where(present, 1, np.nan), present, atol=1e-14)
        assert abs(comm.allreduce((C.T @ x - x * present).sum())) < 1e-11
        if comm.allreduce(present.sum()):
            assert dot_test(C, comm) < 1e-14
        results += [grid.gather(C @ x), grid.gather(C.T @ x)]
    return results


@pytest.mark.slow
def test_keeps_constants_and_sums_alike_on_any_rank_count():
    results = on_ranks((1, 2, 3, 5, 6), all_cases)
    for fields in results.values():
        for ours, alone in zip(fields, results[1], strict=True):
            np.testing.assert_allclose(ours, alone, rtol=0, atol=1e-13)


@pytest.mark.parametrize("order", range(1, 7))
def test_second_moment_is_the_aspect_in_units_of_spacing(order):
    aspect, spacing = np.array([[8.0, -3, 2], [-3, 30, 9], [2, 9, 14]]), np.array([2, 3, 1.5])
    impulse = np.zeros((41, 41, 61))
    impulse[20, 20, 30] = 1
    response = hc.LineFilter(hc.Grid(impulse.shape, spacing), aspect, order).T @ impulse
    offsets = (np.moveaxis(np.indices(impulse.shape), 0, -1) - [20, 20, 30]) * spacing
    np.testing.assert_allclose(np.einsum("zyx,zyxi,zyxj", response, offsets, offsets), aspect)


def test_a_diagonal_tensor_sweeps_its_own_axes_alone():
    C = hc.LineFilter(hc.Grid((9, 20, 30)), np.diag([0, 4.0, 1]))
    assert C.reach == (0, 5, 2)
    assert [len(chain._program.first_run) for chain in C._sweeps.chains] == [2]


def test_the_halo_is_only_as_wide_as_the_lines_near_the_border_need():
    y, x = np.indices((41, 43))
    size = 0.3 + 9 * np.exp(-((y - 20) ** 2 + (x - 21) ** 2) / 20)
    aspect = size[..., None, None] * np.array([[1, 0.5], [0.5, 1]])
    C = hc.LineFilter(hc.Grid(size.shape, periodic=True), aspect)
    assert C.reach == (10, 10)
    assert C._sweeps.chains[0].exchange.plan.window_shape == (41 + 4, 43 + 4)
    matrix = plain.line_filter(size.shape, aspect, periodic=(True, True))
    values = np.random.default_rng(0).standard_normal(size.shape)
    for ours, theirs in ((C, matrix), (C.T, matrix.T)):
        np.testing.assert_allclose((ours @ values).ravel(), theirs @ values.ravel(), atol=1e-14)


@pytest.mark.parametrize("fields", [1, 2, 5])
def test_threads_and_out_change_nothing(monkeypatch, fields):
    rng = np.random.default_rng(0)
    root = rng.standard_normal((700, 1, 2, 2))
    grid = hc.Grid((700, 600), periodic=True)
    C = hc.LineFilter(grid, root @ root.swapaxes(-1, -2) + np.eye(2))
    x = rng.standard_normal((fields, *grid.shape))
    x.flags.writeable = False
    monkeypatch.setenv("HPCCOV_THREADS", "1")
    expected = C @ (C.T @ x)
    monkeypatch.setenv("HPCCOV_THREADS", "4")
    for out in (x.copy(), np.asfortranarray(x)):
        assert (C @ C.T).apply(out, out=out) is out
        np.testing.assert_allclose(out, expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": 7}, "order must be from 1 to 6"),
        ({"kernel": "beta"}, "kernel must be one of dibeta, stretched"),
        ({"dtype": int}, "float32 or float64"),
        ({"aspect": np.eye(3)}, r"must end in \(2, 2\)"),
        ({"aspect": np.ones((3, 2, 2))}, "does not broadcast"),
        ({"aspect": 1e10 * np.eye(2)}, "squared units of spacing"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        hc.LineFilter(**{"grid": hc.Grid((4, 5)), "aspect": np.eye(2), **arguments})
