"""Every flag of `analyze`, `smooth` and `weights` changes the result, or is refused."""

import csv
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from tests.cli.flag_walk import flags_of, outcome
from tests.cli.running import call, refuse, succeed
from tests.io import files
from tests.io.observations.test_dart import sequence

pytestmark = pytest.mark.slow

WEIGHTED = ("barnes", "fast-barnes", "cressman", "response", "nonlinear-response")
RESPONSE, VARIATIONAL = WEIGHTED[3:], ("variational",)
ANALYSES = WEIGHTED + VARIATIONAL
GRIDDED, SMOOTHERS = (*ANALYSES, "smooth"), ("smooth", "weights")
ALL = ANALYSES + SMOOTHERS
LINES = {method: f"analyze {{}} out.nc --method {method}" for method in WEIGHTED} | {
    "variational": "analyze {} out.nc --method variational --departures none",
    "smooth": "smooth {} out.csv --grid out.nc --length 150km --nugget 0.2",
    "weights": "weights {} --length 150km --nugget 0.2",
}

OBS, PLANAR = "obs.csv --value t", "obs.csv --value t --coordinates x,y"
LAYERED, ON_FILE = f"{OBS} --vertical-length 300m", f"{OBS} --like like.nc"
SOLID = "obs.csv --value t --coordinates x,y,h --like solid.nc"
HYBRID = f"{OBS} --ensemble ensemble.nc --localization 300km --select time=0"
WINDS = "obs.csv --value east --background winds.nc --var u --length 200km --std 1"

# For each flag: who uses it, what it is added to, and its value. All others must refuse it.
READER = {
    "--value": (ALL, OBS, "q"),
    "--columns": (
        ALL,
        "bare.txt --value t --columns lat,lon,t,q,m1,m2,sigma",
        "lat,lon,q,t,m1,m2,sigma",
    ),
    "--type": (ALL, OBS, "A"),
    "--level": (ALL, OBS, "0:2000ft"),
    "--where": (ALL, OBS, "'t<281'"),
    "--qc": (ALL, OBS, "0"),
    "--lat": (ALL, OBS, "north"),
    "--lon": (ALL, OBS, "east"),
    "--coordinates": (ALL, OBS, "x,y"),
    "--position-unit": (ALL, f"{OBS} --coordinates east,north --position-unit km", "m"),
    "--vertical": (ALL, f"{OBS} --level 0:600", "h"),
    "--level-unit": (ALL, f"{OBS} --level 0:600m", "ft"),
    "--missing": (ALL, OBS, "281.5"),
    "--encoding": (ALL, "cyrillic.csv --value t --where name!=Ж", "cp1251"),
    "--decimal": (ALL, "marks.csv --value t --decimal point", "comma"),
}
OTHERS = {
    "--unit": (ALL, OBS, "K"),
    "--positive": (ALL, OBS, "down"),
    "--grid-level-unit": (GRIDDED, SOLID, "m"),
    "--background-unit": (VARIATIONAL, f"{WINDS} --unit m/s", "kt"),
    "--wind-frame": (VARIATIONAL, WINDS, "grid"),
    "--background-wind-frame": (VARIATIONAL, WINDS, "earth"),
    "--error": (("variational", "weights"), OBS, "2"),
    "--error-variance": (("variational", "weights"), OBS, "2"),
    "--members": (("weights",), OBS, "m2,m1"),
    "--method": (ANALYSES, OBS, None),
    "--length": (ALL, OBS, "90km"),
    "--vertical-length": (ANALYSES, LAYERED, "100m"),
    "--vertical-resolution": (ANALYSES, LAYERED, "250m"),
    "--cross-validate": (ANALYSES, OBS, "2"),
    "--iterations": (("variational", "nonlinear-response"), OBS, "1"),
    "--resolution": (GRIDDED, OBS, "70km"),
    "--compress": (GRIDDED, OBS, ""),
    "--extent": (GRIDDED, OBS, "41,44,1,4"),
    "--like": (GRIDDED, OBS, "like.nc"),
    "--var": (GRIDDED, ON_FILE, "staggered"),
    "--axes": (GRIDDED, f"{PLANAR} --like solid.nc", "x=y,y=x"),
    "--coords": (GRIDDED, ON_FILE, "north,east"),
    "--grid-file": (GRIDDED, ON_FILE, "shifted.nc"),
    "--spacing": (ANALYSES, f"{ON_FILE} --length 2cells", "60km"),
    "--periodic": (VARIATIONAL, ON_FILE, "x"),
    "--levels": (GRIDDED, SOLID, "bent"),
    "--passes": (WEIGHTED, OBS, "2"),
    "--gamma": (WEIGHTED, f"{OBS} --passes 2", "0.5"),
    "--radius": (WEIGHTED, OBS, "70km"),
    "--min-neighbors": (("barnes", "cressman", *RESPONSE), f"{OBS} --radius 200km", "12"),
    "--error-maps": (WEIGHTED, OBS, "600km"),
    "--wave-direction": (WEIGHTED, f"{OBS} --error-maps 600km", "0"),
    "--response": (RESPONSE, OBS, "200km:0,600km:1"),
    "--neighbors": (RESPONSE, OBS, "8"),
    "--ridge": (RESPONSE, OBS, "0.5"),
    "--max-gain": (RESPONSE, OBS, "1"),
    "--frequency-set": (RESPONSE, OBS, "box"),
    "--background": (
        VARIATIONAL,
        f"{ON_FILE.replace('--like', '--background')} --select time=0",
        "other.nc",
    ),
    "--select": (GRIDDED, f"{OBS} --like moving.nc", "time=1"),
    "--model": (VARIATIONAL, OBS, "model.toml"),
    "--std": (VARIATIONAL, OBS, "7"),
    "--wind": (VARIATIONAL, OBS, "m1,m2"),
    "--wind-polar": (VARIATIONAL, OBS, "bearing,sigma"),
    "--balance": (VARIATIONAL, f"{OBS} --unit t=m --wind m1,m2", "geostrophic"),
    "--station-height": (VARIATIONAL, OBS, "height"),
    "--terrain": (VARIATIONAL, f"{OBS} --station-height height", "ground.nc:land"),
    "--mask": (VARIATIONAL, OBS, "ground.nc:land"),
    "--filter": (VARIATIONAL, f"{OBS} --resolution 70km", "radial"),
    "--order": (VARIATIONAL, OBS, "1"),
    "--inflate": (VARIATIONAL, OBS, "2"),
    "--analysis-error": (VARIATIONAL, OBS, ""),
    "--save-model": (VARIATIONAL, OBS, "saved.h5"),
    "--mean-profile": (WEIGHTED, LAYERED, ""),
    "--gross-error": (VARIATIONAL, OBS, "1"),
    "--convergence": (VARIATIONAL, OBS, "0.3"),
    "--departures": (VARIATIONAL, OBS, "table.csv"),
    "--picture": (("variational", "smooth"), OBS, "map.png"),
    "--ensemble": (VARIATIONAL, HYBRID, "another.nc"),
    "--localization": (VARIATIONAL, HYBRID, "100km"),
    "--vertical-localization": (
        VARIATIONAL,
        f"{OBS} --ensemble tall.nc --localization 300km",
        "400m",
    ),
    "--ensemble-weight": (VARIATIONAL, HYBRID, "0.3"),
    "--member-axis": (VARIATIONAL, f"{HYBRID},member=0", "time"),
    "--kernel": (SMOOTHERS, OBS, None),
    "--beta": (SMOOTHERS, OBS, "2"),
    "--rbf-width": (SMOOTHERS, OBS, "40km"),
    "--nugget": (SMOOTHERS, OBS, "1"),
    "--tolerance": (SMOOTHERS, OBS, "0.1"),
    "--solver": (SMOOTHERS, f"{OBS} --solver scipy", None),
    "--plain": (("smooth",), OBS, ""),
    "--grid": (("smooth",), OBS, "elsewhere.nc"),
    "--resample": (("weights",), OBS, ""),
    "--seed": (("weights",), f"{OBS} --error 30 --members m --resample", None),
}


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("flags"))
        write_observations(np.random.default_rng(0))
        write_grids(np.random.default_rng(1))
        yield


def write_observations(rng, count=30):
    lat, lon = rng.uniform([40, 0], [45, 5], (count, 2)).T.round(2)
    t = (280 + np.sin(lat) + np.cos(lon) + 0.3 * rng.standard_normal(count)).round(3)
    t[0] = 281.5
    members = {f"m{n}": (t + 0.3 * rng.standard_normal(count)).round(2) for n in range(1, 7)}
    every = np.arange(count)
    columns = {"lat": lat, "lon": lon, "t": t, "q": t[::-1], **members, "sigma": 0.5 + 0 * t}
    columns |= {
        "north": lat[::-1],
        "east": lon[::-1],
        "x (km)": 90 * lon,
        "y (km)": 90 * (lat - 40),
    }
    # Each site has a height of its own, as on the ground: shared levels would bring a warning.
    heights = abs(every % 3 * 500 - every)
    columns |= {"height (m)": heights, "h (km)": every % 2 * 700, "qc": every % 5 // 4}
    columns["bearing"] = 12 * every
    columns |= {"type": np.where(every % 4, "A", "B"), "name": np.where(every % 4, "Я", "Ж")}
    for name, encoding in (("obs.csv", "utf-8"), ("cyrillic.csv", "cp1251")):
        with open(name, "w", newline="", encoding=encoding) as file:
            csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
    np.savetxt("bare.txt", np.c_[lat, lon, t, t[::-1], t + lon / 9, t - 0.2, 0.5 + 0 * t], "%.3f")
    rows = [f"{40 + n // 5};{n % 5};1,{n + 100};{n % 3};{n % 2};900" for n in every]
    Path("marks.csv").write_text("\n".join(["lat;lon;t;m1;m2;sigma", *rows]))
    Path("obs_seq").write_text(sequence([(68, *row, 0) for row in np.c_[lat, lon, t].tolist()]))
    files.write("obs.nc", {name: ("station", columns[name]) for name in ("lat", "lon", "t")})


def write_grids(rng):
    lat, lon = np.arange(39.0, 47), np.arange(-1.0, 7)
    place, waves = files.lat_lon(lat, lon), lambda *n: 280 + rng.standard_normal((*n, 8, 8))
    more = {
        "north": ("lat lon", lat[:, None] + 0.05 * lon),
        "east": ("lat lon", lon + 0.05 * (lat[:, None] - 43)),
        "lon_u": ("lon_u", lon + 0.5, {"units": "degrees_east"}),
        "staggered": ("lat lon_u", waves()),
    }
    for name in ("like.nc", "other.nc"):
        files.write(name, place | more | {"t": ("time lat lon", waves(2))})
    files.write("ground.nc", place | {"land": ("lat lon", 100.0 * np.tri(8, k=4))})
    files.write("shifted.nc", files.lat_lon(lat + 0.3, lon))
    for name in ("ensemble.nc", "another.nc"):
        files.write(name, place | {"t": ("member time lat lon", waves(5, 5))})
    turned = {
        "lat": ("y x", more["north"][1], files.NORTH),
        "lon": ("y x", more["east"][1], files.EAST),
    }
    along = {"units": "m/s", "GRIB_uvRelativeToGrid": 1}
    files.write(
        "winds.nc",
        turned | {"u": ("y x", waves() - 277, along), "v": ("y x", waves() - 277, along)},
    )
    moving = {name: ("time y x", [v, v + 0.3], units) for name, (_, v, units) in turned.items()}
    files.write("moving.nc", moving | {"t": ("time y x", waves(2))})
    height = {"height": ("height", np.array([0.0, 500, 1000]), {"units": "m"})}
    files.write("tall.nc", place | height | {"t": ("member height lat lon", waves(5, 3))})
    lines = {"z": [0.0, 400, 800], "y": np.arange(8) * 70.0, "x": np.arange(8) * 65.0}
    solid = {name: (name, np.array(line), {"units": "km"}) for name, line in lines.items()}
    bent = np.array(lines["z"])[:, None, None] + waves() / 5 - 100
    files.write(
        "solid.nc", solid | {"t": ("z y x", waves(3)), "bent": ("z y x", bent, {"units": "km"})}
    )
    Path("model.toml").write_text('[[shape]]\nlength = "120km"\n')


@cache
def result_of(line):
    """What a line computes. A summary's echo of a flag does not count."""
    made = outcome(line)
    kept = ("weights", "resampled", "rmse")
    return made and (made["files"], [made["summary"].get(key) for key in kept])


def walk():
    for user, line in LINES.items():
        for flag in flags_of(line.split()[0]):
            # The weighted methods share one reader, which Barnes walks for them.
            if flag not in (*READER, "--unit", "--positive") or user not in WEIGHTED[1:]:
                yield pytest.param(user, flag, id=f"{user}{flag}")


@pytest.mark.parametrize(("user", "flag"), list(walk()))
def test_a_flag_changes_the_result_or_is_refused(user, flag):
    users, context, value = (READER | OTHERS)[flag]
    line = LINES[user].format(context)
    if user not in users:
        # Alone, or beside the file that it would describe.
        line = LINES[user].format(ON_FILE if context.startswith(ON_FILE) else OBS)
        assert result_of(line) is not None
        assert flag in refuse(*f"{line} {flag} {value}".split())
        return
    if (
        flag in ("--vertical-length", "--vertical-resolution", "--mean-profile")
        and user in RESPONSE
    ):
        line += " --resolution 3deg --neighbors 8"
    if flag == "--position-unit" and user in ANALYSES:
        line += " --length 500m"
    if flag in ("--unit", "--positive"):
        # They say what the numbers mean, which shows where something else states its own terms.
        if flag == "--unit":
            assert "directions" in refuse(*f"{line} --value bearing".split())
            assert outcome(f"{line} --value bearing {flag} 1")
        else:
            said = [call(*f"{line} {flag} {way}".split())[2] for way in ("up", "down")]
            assert ["--level" in text for text in said] == [False, True]
            for made in Path().glob("out.*"):
                made.unlink()
        return
    if flag == "--member-axis":
        line = line.replace(",member=0", "")
        others = [f"{line} --select member=0 {flag} {value}"]
    elif flag == "--method":
        others = [
            f"{line} {flag} {method}" for method in ANALYSES if method != user != "variational"
        ]
        others = others or [LINES["barnes"].format(OBS)]
    elif flag == "--kernel":
        others = [
            line.replace("--length 150km", f"--kernel 1:{size}") for size in ("90km", "200km")
        ]
    elif flag == "--solver":
        if (made := outcome(f"{line} --solver petsc")) is not None:
            assert made["summary"]["solver"] == "petsc"
        assert outcome(line)["summary"]["solver"] == "scipy"
        return
    elif flag == "--seed":
        assert len({str(result_of(f"{line} --error 0.9 --seed {seed}")) for seed in range(6)}) > 1
        return
    else:
        others = [f"{line} {flag} {value}"]
    results = [result_of(words) for words in (line, *others)]
    assert None not in results and len(set(map(str, results))) == len(results)


def test_every_entry_is_a_flag():
    commands = ("analyze", "smooth", "weights")
    assert set(READER | OTHERS) == {flag for command in commands for flag in flags_of(command)}


@pytest.mark.parametrize(
    ("user", "context", "words"),
    [
        ("barnes", OBS, "--vertical-resolution 100m"),
        ("variational", OBS, "--vertical-resolution 100m"),
        ("barnes", ON_FILE, "--levels t"),
        ("variational", ON_FILE, "--levels t"),
        ("barnes", ON_FILE, "--spacing 60km"),
        ("barnes", ON_FILE, "--resolution 60km"),
        ("barnes", OBS, "--var t"),
        ("variational", OBS, "--periodic x"),
        ("variational", ON_FILE, "--select time=1"),
        ("variational", OBS, "--select time=1"),
        ("variational", f"{PLANAR} --like solid.nc", "--spacing 60km"),
        ("variational", HYBRID, "--std 2"),
        ("variational", f"{OBS} --ensemble tall.nc --localization 300km", "--vertical-length 9m"),
        ("variational", OBS, "--passes 1"),
        ("variational", OBS, "--gamma 1"),
        ("barnes", OBS, "--gross-error 6"),
        ("barnes", OBS, "--iterations 3000"),
        ("barnes", OBS, "--convergence 1e-10"),
        ("barnes", OBS, "--gamma 0.5"),
        ("barnes", OBS, "--wave-direction 0"),
        (
            "barnes",
            f"{OBS} --coordinates x --level 0:1000 --error-maps 300km",
            "--wave-direction 0",
        ),
        ("cressman", f"{OBS} --length 90km", "--radius 200km"),
        ("barnes", OBS, "--vertical h"),
        ("smooth", OBS, "--vertical h"),
        ("barnes", OBS, "--position-unit km"),
        ("barnes", "obs.nc", "--encoding cp1251"),
        ("barnes", "obs.nc", "--decimal comma"),
        ("barnes", "obs.nc", "--missing X"),
        ("barnes", "obs.nc", "--columns lat,lon,t"),
        ("barnes", "obs_seq", "--decimal comma"),
        ("weights", OBS, "--seed 2"),
    ],
)
def test_a_flag_that_would_do_nothing_here_is_refused(user, context, words):
    line = LINES[user].format(context)
    assert result_of(line) is not None
    assert words.split()[0] in refuse(*f"{line} {words}".split())


def test_a_length_of_zero_tells_what_it_leaves_unused():
    summary = succeed(*f"weights {OBS} --length 0 --beta 2 --level 0:2000".split())
    assert summary["warnings"] == ["--beta has no effect with a --length of 0"]


@pytest.mark.parametrize(
    ("user", "flag", "alias", "value"),
    [
        ("variational", "--picture", "--plot", "map.png"),
        ("smooth", "--picture", "--plot", "map.png"),
        ("variational", "--iterations", "--max-iterations", "1"),
    ],
)
def test_aliases(user, flag, alias, value):
    line = LINES[user].format(OBS)
    assert result_of(f"{line} {alias} {value}") == result_of(f"{line} {flag} {value}") is not None
