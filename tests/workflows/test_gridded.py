"""The gridded commands as Python calls, and scripts that do the same by hand."""

import inspect
import json
import re
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import hpccov as hc
from hpccov.io.fields.opened import open_field
from hpccov.workflows.apply import apply_file, dirac_file, sample_file
from hpccov.workflows.calibrate import calibrate_file
from hpccov.workflows.doctor import describe_installation
from hpccov.workflows.model_building import build_model
from hpccov.workflows.model_checking import check_model
from hpccov.workflows.model_files import load_model
from hpccov.workflows.plot import plot_file
from tests.cli.flag_walk import flags_of
from tests.cli.running import succeed
from tests.covariance.calibration.test_calibrate import stationary
from tests.io.files import DEGREE, lat_lon, levels, noise, read, write
from tests.support import on_ranks

FLAT = '[[shape]]\nlength = "200km"\n'
DEEP = FLAT + 'vertical_length = "100hPa"\n'
CALLS = {
    "apply": (apply_file, "in.nc", "out.nc"),
    "dirac": (dirac_file, "in.nc", "out.nc"),
    "sample": (sample_file, "in.nc", "out.nc"),
    "build": (build_model, "flat.toml", "out.h5"),
    "check": (check_model, "flat.toml"),
    "calibrate": (calibrate_file, "members.nc", "out.h5"),
    "plot": (plot_file, "in.nc"),
}


def stored_values():
    """(lev, lon, time, lat), with as many times as levels so that a mix-up would pass unseen."""
    values = noise(6, 6)
    values[:, :, :3, :4] = values[1, 2, 9, 9] = np.nan
    return values.transpose(1, 3, 0, 2)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fields = {"t": ("lev lon time lat", stored_values(), {"units": "K"})}
    write("in.nc", lat_lon() | levels() | fields | {"spread": ("time", np.arange(1.0, 7))})
    write("members.nc", lat_lon() | {"t": ("member lat lon", stationary(12, (24, 32), 2.0))})
    Path("flat.toml").write_text(FLAT)
    Path("deep.toml").write_text(DEEP)


def by_hand(model, output, comm=None, **keywords):
    with open_field("in.nc", "t", comm=comm, **keywords) as field:
        B = load_model(model, like=field)
        field.write(output, B @ field.read(fill=0))
    return read(output, "t")


def test_a_model_is_not_set_up_on_the_successor_of_an_open_field():
    write("next.nc", lat_lon() | {"t": ("lat lon", np.ones((24, 32)))})
    with open_field("in.nc", "t") as field:
        Path("next.nc").replace("in.nc")
        with pytest.raises(hc.InputError, match=r"in\.nc: it has changed since it was opened"):
            load_model("flat.toml", like=field)


@pytest.mark.parametrize("model", ["flat.toml", "deep.toml", "deep.h5"])
def test_a_short_script_does_what_apply_does(model):
    build_model("deep.toml", "deep.h5", like="in.nc")
    succeed("apply", "in.nc", "out.nc", "--model", model)
    np.testing.assert_allclose(by_hand(model, "own.nc"), read("out.nc", "t"), atol=1e-11)


def test_a_field_has_its_axes_in_order_and_is_written_back_in_the_files():
    with open_field(Path("in.nc")) as field:
        assert field.dims == ("time", "lev", "lat", "lon") and "t(lev=6" in repr(field)
        np.testing.assert_array_equal(field.read(), stored_values().transpose(2, 0, 3, 1))
        assert field.grid.spacing[0].item() == pytest.approx(DEGREE)
    with open_field("in.nc", select={"time": 1}) as field:
        values = field.read(fill=7, dtype="float32")
        field.write("out.nc", values, mask=np.arange(32) < 30, long_name="copy")
        with pytest.raises(hc.InputError, match=r"shape \(24, 32\), not \(6, 24, 32\)"):
            field.write("bad.nc", values[0])
        with pytest.raises(hc.InputError, match="would replace an input"):
            field.write("in.nc", values)
    expected = np.float32(stored_values()[:, :, 1])
    expected[:, 30:] = np.nan
    np.testing.assert_array_equal(read("out.nc", "t"), expected)


def test_a_model_along_time_needs_the_field_in_its_order():
    Path("time.toml").write_text(FLAT + 'time_length = "1step"')
    with pytest.raises(hc.InputError, match='along="tyx"'):
        by_hand("time.toml", "own.nc")
    apply_file("in.nc", "out.nc", model="time.toml")
    found = by_hand("time.toml", "own.nc", along="tyx")
    np.testing.assert_allclose(found, read("out.nc", "t"), atol=1e-11)


def test_select_picks_the_models_fields_and_the_mask():
    Path("varying.toml").write_text('std = "spread"\n' + FLAT)
    with pytest.raises(hc.InputError, match="change along time"):
        load_model("varying.toml", "in.nc")
    for time, holes in ((1, 13), (4, 12)):
        B = load_model("varying.toml", "in.nc", select={"time": time, "lev": 2})
        assert np.all(B.std == time + 1) and np.count_nonzero(~B.mask) == holes


@pytest.mark.parametrize(
    ("text", "shape", "spacing", "lengths"),
    [
        (FLAT, (30,), 5e4, 2e5),
        (FLAT, (12, 14), (1e5, 5e4), 2e5),
        (FLAT + 'vertical_length = "0.3km"', (5, 8, 9), (200, 1e5, 5e4), (300, 2e5, 2e5)),
        (FLAT + 'time_length = "2h"', (5, 8, 9), (3600, 1e5, 5e4), (7200, 2e5, 2e5)),
        ('[shape]\nlength = "2cells"', (12, 14), (1e5, 5e4), (2e5, 1e5)),
    ],
    ids=range(5),
)
def test_a_model_on_a_grid_is_the_librarys_gaussian(text, shape, spacing, lengths):
    Path("m.toml").write_text("std = 3\n" + text)
    grid, x = hc.Grid(shape, spacing), np.random.default_rng(0).random(shape)
    expected = hc.Covariance(grid, hc.Gaussian(lengths), 3.0) @ x
    np.testing.assert_allclose(load_model("m.toml", grid=grid) @ x, expected, atol=1e-10)


def test_a_model_refuses_what_does_not_fit():
    grid = hc.Grid((8, 9), 1e5)
    load_model("flat.toml", grid=grid).save("m.h5")
    assert load_model("m.h5", grid=grid, dtype=np.float32).dtype == np.float32
    Path("field.toml").write_text('std = "spread"\n' + FLAT)
    for words, path, keywords in [
        ("another spacing", "m.h5", {"grid": hc.Grid((8, 9), 2e5)}),
        ("another grid", "m.h5", {"like": "in.nc"}),
        ("`var` needs `like`", "m.h5", {"var": "t"}),
        ("std is a field in a file", "field.toml", {"grid": grid}),
        ("a length along z", "deep.toml", {"grid": grid}),
        ("no unit of pressure", "deep.toml", {"grid": hc.Grid((3, 8, 9))}),
        ("`spacing` cannot go with `grid`", "flat.toml", {"grid": grid, "spacing": 3e3}),
        ("`comm` is not", "flat.toml", {"grid": grid, "comm": MPI.COMM_SELF}),
        ("names no grid", "flat.toml", {}),
        ("cannot cut lev", "deep.toml", {"like": "in.nc", "select": "lev=0"}),
    ]:
        with pytest.raises(hc.InputError, match=words):
            load_model(path, **keywords)


def test_python_values_do_what_the_flags_text_does():
    flags = "--length 200km --spacing 50km,70km --axes y=lat,x=lon --std 2 --dtype float32"
    wanted = succeed("dirac", "in.nc", "a.nc", *flags.split(), "--at=5,6", "--at=40.2N,3.5W")
    summary = dirac_file(
        Path("in.nc"),
        Path("b.nc"),
        var=["t"],
        length=200e3,
        spacing=np.array([50e3, 70e3]),
        axes={"y": "lat", "x": "lon"},
        std=np.float32(2),
        order=np.int64(2),
        dtype=np.float32,
        at=[{"lon": 5, "lat": 6}, (40.2, -3.5)],
    )
    np.testing.assert_array_equal(read("b.nc", "t"), read("a.nc", "t"))
    assert json.loads(json.dumps(summary)) | {"output": "a.nc", "seconds": 0} == wanted | {
        "seconds": 0
    }
    assert dirac_file("in.nc", "c.nc", length=2e5, at=(5, 6))["at"] == [{"lon": 5, "lat": 6}]


@pytest.mark.parametrize("command", CALLS)
def test_each_flag_is_a_documented_keyword_and_no_other_is_taken(command):
    function, *arguments = CALLS[command]
    shared = apply_file.__doc__ if command in ("dirac", "sample") else ""
    headings = re.findall(r"^    (\S.*)\n        \S", function.__doc__ + shared, re.MULTILINE)
    documented = set(", ".join(headings).split(", "))
    keywords = {flag[2:].replace("-", "_") for flag in flags_of(command)} - {"no_mask"}
    assert keywords | {"comm"} <= documented
    assert inspect.signature(function).parameters["comm"].default is None
    with pytest.raises(TypeError, match="lenght"):
        function(*arguments, lenght=None)
    assert not list(Path().glob("out.*"))


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({}, "give either `length` or `model`"),
        ({"length": "300"}, "`length` needs a unit"),
        ({"length": 2e5, "vertical_length": 100}, "`vertical_length` needs a unit"),
        ({"length": 2e5, "std": np.ones((24, 32))}, "`std` takes no array"),
        ({"length": 2e5, "batch": 0}, "`batch` must be at least 1"),
        ({"length": 2e5, "periodic": True}, "`periodic` must be one of"),
        ({"length": 2e5, "coords": "lat"}, "`coords` takes two names"),
        ({"length": 2e5, "axes": "x=lon,x=lat"}, "each name once"),
        ({"length": 2e5, "dtype": int}, "float32 or float64"),
        ({"length": 2e5, "localization": 4e5}, "`localization` goes with `ensemble`"),
        ({"ensemble": Path("members.nc")}, "`ensemble` needs `localization`"),
    ],
    ids=range(11),
)
def test_errors_name_keywords(keywords, words):
    with pytest.raises(hc.InputError, match=words) as caught:
        apply_file("in.nc", "out.nc", **keywords)
    assert "--" not in str(caught.value)


def everything(comm, folder):
    """`on_ranks` leaves the other ranks of the world idle, so any use of it would hang."""
    source, members, flat = (folder / name for name in ("in.nc", "members.nc", "flat.toml"))
    out, model = folder / f"out{comm.size}.nc", folder / f"model{comm.size}.h5"
    results = {}
    build_model(flat, model, like=source, comm=comm)
    assert check_model(model, comm=comm)["passed"]
    hybrid = {"model": model, "ensemble": members, "localization": 4e5}
    for function in (apply_file, dirac_file, sample_file):
        assert function(source, out, **hybrid, comm=comm)["ranks"] == comm.size
        results[function.__name__] = read(out, "t")
        comm.Barrier()
    with open_field(source, comm=comm) as field:
        field.write(out, load_model(flat, field) @ field.read(fill=0))
    results["by hand"] = read(out, "t")
    results["range"] = comm.allgather(plot_file(out, out.with_suffix(".png"), comm=comm))[-1][
        "range"
    ]
    summary = calibrate_file(members, model, fields=out, tolerance=0.3, comm=comm)
    assert Path(summary["picture"]).exists()
    results["calibrated"] = read(out, "aspect_xx") / 1e10
    assert describe_installation(comm)["ranks"] == comm.size
    return results


def test_all_work_on_part_of_the_world(tmp_path):
    alone, split = on_ranks((1, 2), everything, tmp_path).values()
    for name, result in split.items():
        np.testing.assert_allclose(result, alone[name], atol=1e-8, err_msg=name)


@pytest.mark.parametrize(
    ("work", "keywords", "sizes"),
    [(apply_file, {}, [7]), (dirac_file, {}, [7]), (sample_file, {"members": 2}, [14])],
)
def test_variables_of_one_grid_share_their_exchanges(monkeypatch, work, keywords, sizes):
    fields = {
        "a": ("time lat lon", noise(3)),
        "b": ("lat lon", noise()),
        "c": ("time lat lon", -noise(3)),
    }
    fields["c"][1][1, :4] = np.nan
    write("three.nc", lat_lon() | fields)
    keywords = {"var": "a,b,c", "length": 2e5, **keywords}
    work("three.nc", "apart.nc", batch=1, **keywords)
    seen, apply = [], hc.Operator.apply

    def note(self, x, **options):
        seen.append(len(x))
        return apply(self, x, **options)

    monkeypatch.setattr(hc.Operator, "apply", note)
    work("three.nc", "joined.nc", **keywords)
    assert seen == sizes
    for name in fields:
        assert np.nanmax(abs(read("joined.nc", name))) > 0.5
        np.testing.assert_allclose(read("joined.nc", name), read("apart.nc", name), atol=1e-12)
    seen.clear()
    apply_file("three.nc", "joined.nc", var="b,a,c", length=2e5, batch=4)
    assert seen == [4, 3]
