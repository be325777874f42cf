import re
import shlex
import shutil
from glob import glob

import numpy as np
import pytest

from drivers.tutorials import TUTORIALS, follow_tutorial, make_inputs, pictures_of
from tests.cli.running import succeed
from tests.io import files
from tests.io.observations.test_dart import sequence
from tests.support import ROOT, hpccov, launch

README, MANUAL = ROOT / "README.md", sorted((ROOT / "docs").glob("*.md"))
PAGES = [README, *MANUAL, *TUTORIALS]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    """Return (variables, whether under a launcher, arguments) for each use of the command."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    pattern = re.compile(r'((?:\w+=".*?" )*)(mpi\w+ -n \d+ )?hpccov (.*)')
    return [found.groups() for line in lines if (found := pattern.fullmatch(line))]


def write_the_files_that_examples_name(folder):
    rng = np.random.default_rng(0)
    lat, lon = np.arange(30.0, 62, 2), np.arange(-110.0, 20, 2)
    axes = files.lat_lon(lat, lon) | files.levels()

    def waves(*batch):
        k, phase = rng.normal(0, 0.15, (2, 20, *batch, 1, 1)), rng.uniform(0, 7, (20, *batch, 1, 1))
        return np.cos(k[0] * lat[:, None] + k[1] * lon + phase).sum(axis=0)

    files.write(folder / "in.nc", axes | {name: ("lev lat lon", waves(6)) for name in "tq"})
    files.write(folder / "ensemble.nc", axes | {"z": ("member lat lon", waves(8))})
    for member in range(5):
        t = ("time lev lat lon", waves(1, 1) + 0.3 * waves(1, 6))
        files.write(folder / f"mem{member}.nc", axes | {"t": t})
    (folder / "model.toml").write_text('[[shape]]\nlength = "400km"\n')
    z, t = (files.read(folder / "ensemble.nc", "z")[::way] for way in (1, -1))
    files.write(
        folder / "zt.nc", axes | {"z": ("member lat lon", z), "t": ("member lat lon", z + t / 2)}
    )
    units = {"u": "m/s", "v": "m/s", "z": "m"}
    winds = {name: ("lev lat lon", z[:6], {"units": unit}) for name, unit in units.items()}
    files.write(folder / "winds.nc", axes | winds)
    (folder / "balance.toml").write_text(blocks(ROOT / "docs" / "balance.md", "toml")[0])

    y, x = rng.uniform(45, 50, 80), rng.uniform(5, 12, 80)
    values = np.sin(y) + np.cos(x) + 0.1 * rng.standard_normal((5, 80))
    for name in ("stations.csv", "in.csv", "ensemble.csv"):
        header = "lat,lon,T,p,mem1,mem2,mem3"
        np.savetxt(folder / name, np.c_[y, x, values.T], "%.4f", ",", header=header, comments="")
    reports = [(68, *report, 0) for report in zip(y, x, values[0].tolist(), strict=True)]
    (folder / "obs_seq.final").write_text(sequence(reports).replace("ACARS_T", "ACARS_TEMPERATURE"))


@pytest.mark.parametrize(
    "page",
    [page for page in MANUAL if blocks(page, "python") or commands(page)],
    ids=lambda p: p.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if code := "\n".join(blocks(page, "python")):
        done = launch(0, "-c", code)
        assert done.returncode == 0, done.stderr
    write_the_files_that_examples_name(tmp_path)
    for variables, launcher, line in commands(page):
        words = [
            name
            for word in shlex.split(line, comments=True)
            for name in sorted(glob(word)) or [word]
        ]
        if launcher:
            settings = dict(pair.split("=", 1) for pair in shlex.split(variables))
            done = hpccov(*words, ranks=2, **settings)
            assert done.returncode == 0, done.stderr
        else:
            assert succeed(*words)


@pytest.fixture(scope="module")
def tutorial_inputs(tmp_path_factory):
    pytest.importorskip("iris_sample_data")
    make_inputs(folder := tmp_path_factory.mktemp("inputs"))
    return folder


@pytest.mark.parametrize("page", [README, *TUTORIALS], ids=lambda page: page.name)
def test_a_tutorial_prints_and_draws_what_it_shows(page, tutorial_inputs, tmp_path):
    shutil.copytree(tutorial_inputs, tmp_path, dirs_exist_ok=True)
    assert follow_tutorial(page, tmp_path) == "".join(blocks(page, "text"))
    if page != README:
        assert pictures_of(page) and all((tmp_path / p.name).exists() for p in pictures_of(page))
        assert f"(docs/tutorials/{page.name})" in README.read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
