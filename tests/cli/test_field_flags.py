"""Every flag of the gridded commands, in every mode, changes the result or is refused."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from hpccov.io.fields.field import Field
from tests.cli.flag_walk import effect_of, flags_of, outcome
from tests.cli.running import succeed
from tests.covariance.calibration.test_calibrate import stationary
from tests.io.files import lat_lon, write

pytestmark = pytest.mark.slow

LAT, LON = np.arange(40.0, 49), np.arange(0.0, 11)
SHAPE = '[[shape]]\nlength = "150km"\n'
GRID = '[grid]\nfile = "in.nc"\nvar = "t"\n'


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flags")
    t, q = stationary(4, (3, 9, 11), 1.0).reshape(2, 2, 3, 9, 11)
    t[0, :, :7, 4] = q[..., 8, 10] = np.nan
    y, x = np.meshgrid(LAT, LON, indexing="ij")
    axes = lat_lon(LAT, LON) | {
        "time": ("time", [0.0, 6], {"units": "hours since 2020-01-01"}),
        "lev": ("lev", [900.0, 800, 700], {"units": "hPa"}),
        "other": ("lev", [950.0, 850, 500], {"units": "hPa"}),
        "north": ("lat lon", 2 * y - 60),
        "east": ("lat lon", 2 * x),
    }
    dims = "time lev lat lon"
    write(
        folder / "in.nc", axes | {"t": (dims, t), "q": (dims, q), "sea": ("lat lon", 1.0 * (x < 8))}
    )
    members = stationary(60, (3, 9, 11), 1.3).reshape(2, 6, 5, 3, 9, 11)
    pair = {name: ("member run lev lat lon", members[n]) for n, name in enumerate("tq")}
    write(folder / "runs.nc", axes | pair)
    write(folder / "levels.nc", axes | {"t": ("member lev lat lon", members[0, :, 0])})
    write(folder / "flat.nc", axes | {"t": ("member lat lon", members[0, :, 0, 0])})
    pair = {name: ("member lat lon", members[n, :, 0, 0]) for n, name in enumerate("tq")}
    write(folder / "members.nc", axes | pair)
    write(folder / "few.nc", axes | {"t": ("member lat lon", members[0, :3, 0, 0])})
    write(folder / "coarse.nc", lat_lon(LAT[:7], LON) | {"t": ("lat lon", q[0, 0, :7])})
    write(folder / "moved.nc", lat_lon(LAT + 20, LON))
    (folder / "m.toml").write_text(SHAPE)
    (folder / "flat.toml").write_text(GRID + SHAPE)
    (folder / "deep.toml").write_text(GRID + SHAPE + 'vertical_length = "80hPa"\n')
    succeed("build", folder / "flat.toml", folder / "m.h5")
    return folder


@pytest.fixture(autouse=True)
def folder(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "work"))


def walk(command, line, entries, mode):
    """`entries` has for each flag its words, and a letter of EFFECTS for each mode."""
    assert sorted(entries) == sorted(flags_of(command)), "each flag needs an entry"
    base, found, expected = outcome(line), {}, {}
    for flag, (value, letters) in entries.items():
        if letters[mode] != "-":
            found[flag] = effect_of(line, f"{flag} {value}", base)
            expected[flag] = EFFECTS[letters[mode]]
    assert found == expected


# A dash marks a flag that is part of the mode, or that a test of its own shows at work.
EFFECTS = {"F": "files", "S": "summary", "R": "refused"}
MODES = {
    "length": "--length 150km",
    "toml": "--model m.toml",
    "saved": "--model m.h5",
    "ensemble": "--ensemble members.nc --localization 200km",
    "hybrid": "--ensemble members.nc --localization 200km --length 150km",
}
FIELD_FLAGS = {
    "--var": ("q", "FFFFF"),
    "--select": ("time=6h", "FFFFF"),
    "--batch": ("1", "-----"),
    "--dtype": ("float32", "FFFFF"),
    "--compress": ("", "F----"),
    "--length": ("250km", "FRRFF"),
    "--vertical-length": ("80hPa", "FRRRR"),
    "--time-length": ("6h", "FRRRR"),
    "--model": ("deep.toml", "RFFRR"),
    "--std": ("2", "FFRRF"),
    "--mask": ("sea", "FFRFF"),
    "--no-mask": ("", "--R--"),
    "--method": ("diffusion", "FFRFF"),
    "--order": ("3", "FFRFF"),
    "--tolerance": ("0.3", "SSRSS"),
    "--ensemble": ("few.nc", "RRRFF"),
    "--localization": ("300km", "RRRFF"),
    "--vertical-localization": ("1level", "RRRRR"),
    "--ensemble-weight": ("0.25", "RRRRF"),
    "--member-axis": ("lat", "RRRRR"),
    "--axes": ("y=lev", "RRRRR"),
    "--coords": ("north,east", "FFRFF"),
    "--spacing": ("50km", "FFRFF"),
    "--periodic": ("x", "FFRFF"),
    "--levels": ("other", "FFFFF"),
    "--grid-file": ("moved.nc", "FFRRR"),
}
OWN_FLAGS = {
    "apply": {},
    "dirac": {"--at": ("2,2", "FFFFF")},
    "sample": {"--members": ("2", "FFFFF"), "--seed": ("2", "FFFFF")},
}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("command", OWN_FLAGS)
def test_apply_dirac_and_sample(command, mode):
    line = f"{command} in.nc out.nc --var t {MODES[mode]}"
    walk(command, line, FIELD_FLAGS | OWN_FLAGS[command], list(MODES).index(mode))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("command", OWN_FLAGS)
def test_the_batch_is_what_is_read_at_once_and_changes_no_number(command, mode, monkeypatch):
    read, sizes = Field.read, []

    def watched(field, start, stop, *rest):
        sizes.extend([stop - start] * (Path(field.source.path).name == "in.nc"))
        return read(field, start, stop, *rest)

    monkeypatch.setattr(Field, "read", watched)
    assert effect_of(f"{command} in.nc out.nc --var q {MODES[mode]}", "--batch 4") == "nothing"
    assert sizes == [6, 4, 2]


@pytest.mark.parametrize("mode", [mode for mode in MODES if mode != "saved"])
@pytest.mark.parametrize("command", OWN_FLAGS)
def test_no_mask_opens_the_barriers_of_diffusion(command, mode):
    # To the other filters a gap and a mask are one thing.
    line = f"{command} in.nc out.nc --var t {MODES[mode]} --method diffusion"
    assert effect_of(line, "--no-mask") == "files"
    assert outcome(f"{line} --no-mask --mask sea") is None


@pytest.mark.parametrize(
    ("flags", "words", "effect"),
    [
        ("--ensemble levels.nc --localization 200km", "--vertical-localization 1level", "files"),
        ("--ensemble levels.nc --localization m.toml", "--vertical-localization 1level", "refused"),
        ("--ensemble members.nc --localization m.toml", "--order 3", "refused"),
        ("--ensemble members.nc --localization m.h5", "--mask sea", "refused"),
        ("--length 150km --vertical-length 80hPa", "--levels other", "files"),
        ("--length 150km", "--levels nothing", "refused"),
        ("--length 1cell", "--axes y=lev", "files"),
    ],
)
def test_flags_that_need_another(flags, words, effect):
    assert effect_of(f"apply in.nc out.nc --var t {flags}", words) == effect


def test_calibrate_compresses_its_fields_and_nothing_else():
    line = "calibrate members.nc out.h5 --var t --picture none --tail 0"
    assert effect_of(f"{line} --fields fields.nc", "--compress") == "files"
    assert outcome(f"{line} --compress") is None


def test_the_tolerance_changes_the_numbers_where_the_variance_must_be_probed():
    y, x = np.indices((130, 150)) / 2.5
    places = {"lat": ("y x", y * (1 + x / 200)), "lon": ("y x", x * (1 + y / 200))}
    write("wide.nc", places | {"t": ("member y x", stationary(6, (130, 150), 1.5))})
    for line in (
        "apply wide.nc out.nc --length 300km",
        "apply wide.nc out.nc --ensemble wide.nc --localization 300km",
        "calibrate wide.nc out.h5 --picture none --tail 0 --smoothing 3cells --order 6",
    ):
        assert effect_of(line, "--tolerance 0.3") == "files", line


TEMPLATE_FLAGS = {
    "--like": ("coarse.nc", "FRSRRR"),
    "--var": ("q", "FFSSR-"),
    "--select": ("time=0", "FF--RR"),
    "--dtype": ("float32", "FFSSSS"),
    "--axes": ("y=lev", "RRRRRR"),
    "--coords": ("north,east", "FFSSRR"),
    "--spacing": ("50km", "FFSSRR"),
    "--periodic": ("x", "FFSSRR"),
    "--levels": ("other", "RFRSRR"),
    "--grid-file": ("moved.nc", "FFSSRR"),
}
# Each needs another, so tests/workflows/test_joint.py shows them at work.
HYBRID_FLAGS = {
    "--ensemble": ("members.nc", "R-"),
    "--localization": ("300km", "R-"),
    "--vertical-localization": ("1level", "R-"),
    "--ensemble-weight": ("0.3", "R-"),
    "--member-axis": ("member", "R-"),
}
TEMPLATE_LINES = [
    "build flat.toml out.h5",
    "build deep.toml out.h5",
    "check flat.toml",
    "check deep.toml",
    "check m.h5",
    "check m.h5 --like in.nc --var t",
]


@pytest.mark.parametrize("line", TEMPLATE_LINES)
def test_build_and_check(line):
    own = {"--picture": ("worst.png", "--F-F-")} if line.startswith("check") else HYBRID_FLAGS
    walk(line.split()[0], line, TEMPLATE_FLAGS | own, TEMPLATE_LINES.index(line))


CALIBRATE_FLAGS = {
    "--var": ("q", "FR"),
    "--member-axis": ("run", "FR"),
    "--select": ("run=1", "FR"),
    "--differences": ("", "FF"),
    "--smoothing": ("1cell", "FF"),
    "--tail": ("0.7", "FF"),
    "--tilted": ("", "FR"),
    "--between-levels": ("", "FR"),
    "--method": ("diffusion", "FF"),
    "--order": ("3", "FF"),
    "--tolerance": ("0.3", "SS"),
    "--dtype": ("float32", "FF"),
    "--picture": ("other.png", "FF"),
    "--fields": ("fields.nc", "FF"),
    "--compress": ("", "--"),
    "--axes": ("y=lon,x=lat", "FF"),
    "--coords": ("north,east", "FF"),
    "--spacing": ("50km", "FF"),
    "--periodic": ("x", "FF"),
    "--levels": ("other", "RR"),
    "--grid-file": ("moved.nc", "FF"),
}


@pytest.mark.parametrize(("mode", "name"), [(0, "runs.nc"), (1, "flat.nc")])
def test_calibrate(mode, name):
    walk("calibrate", f"calibrate {name} out.h5 --var t --plot none", CALIBRATE_FLAGS, mode)


def test_calibrate_copies_its_levels_into_its_fields():
    line = "calibrate levels.nc out.h5 --var t --picture none --fields fields.nc"
    assert effect_of(line, "--levels other") == "files"


PLOT_FLAGS = {
    "--var": ("q", "F"),
    "--picture": ("other.png", "F"),
    "--select": ("time=1", "F"),
    "--axes": ("y=lev", "F"),
    "--coords": ("north,east", "F"),
    "--spacing": ("50km", "F"),
    "--periodic": ("x", "R"),
    "--levels": ("other", "F"),
    "--grid-file": ("moved.nc", "F"),
    "--polar": ("north", "F"),
    "--coasts": ("sea", "F"),
}


def test_plot():
    walk("plot", "plot in.nc --var t", PLOT_FLAGS, 0)
    assert outcome("plot in.nc --var t --levels north") is None
    spellings = ("--picture", "--plot", "--output", "-o")
    first, *others = (outcome(f"plot in.nc --var t {flag} a.png") for flag in spellings)
    assert list(first["files"]) == ["a.png"] and others == [first] * 3


def test_the_other_commands_have_no_flags_to_walk():
    assert (flags_of("doctor"), flags_of("demo")) == ([], ["--compress"])
