"""Follow the tutorials, and redraw their pictures in docs/tutorials/images.

    python drivers/tutorials.py [PAGE.md ...]

One core, a few seconds a page. It needs the package iris-sample-data. The tests follow the pages
with the same functions.
"""

import argparse
import io
import re
import runpy
import shlex
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any

from PIL import Image

from hpccov.cli.main import main as run_command

FOLDER = Path(__file__).resolve().parent.parent / "docs" / "tutorials"
TUTORIALS = sorted(FOLDER.glob("*.md"))
_WIDTH, _WIDE, _COLOURS = 640, 1100, 96


def make_inputs(folder: Path) -> None:
    """Write the files that the tutorials start from."""
    with chdir(folder):
        runpy.run_path(str(FOLDER / "make_inputs.py"), run_name="__main__")


def follow_tutorial(page: Path, folder: Path) -> str:
    """Run a page's Python and `hpccov` commands in order, and return what the Python printed."""
    printed, names = io.StringIO(), dict[str, Any]()
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    with chdir(folder):
        for language, code in blocks:
            if language == "python":
                with redirect_stdout(printed):
                    exec(compile(code, str(page), "exec"), names)
            elif language == "sh":
                lines = code.replace("\\\n", " ")
                for line in re.findall(r"^(?:mpiexec -n \d+ )?hpccov (.*)", lines, re.MULTILINE):
                    with redirect_stdout(io.StringIO()):
                        if run_command(shlex.split(line, comments=True)):
                            raise RuntimeError(f"{page.name}: hpccov {line} failed")
    return printed.getvalue()


def pictures_of(page: Path) -> list[Path]:
    """Return the pictures that a page shows. It draws each under the same name."""
    return [page.parent / name for name in re.findall(r"!\[.*?\]\((.*?)\)", page.read_text())]


def store_picture(drawn: Path, target: Path) -> None:
    """Copy a picture without its white margins, and small enough for the repository."""
    image = Image.open(drawn).convert("RGB")
    image = image.crop(image.point(lambda level: 255 - level).getbbox())
    # A picture of several panels fills the page, and the others stand in pairs.
    width = _WIDE if image.width > _WIDE else _WIDTH
    image.thumbnail((width, width), Image.Resampling.LANCZOS)
    colours = _COLOURS if width == _WIDTH else 256
    image.quantize(colours, Image.Quantize.MAXCOVERAGE, 3).save(target, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="*", type=Path, default=TUTORIALS)
    for page in [page.resolve() for page in parser.parse_args().pages]:
        with tempfile.TemporaryDirectory() as name:
            make_inputs(folder := Path(name))
            print(f"{page.name} prints:\n{follow_tutorial(page, folder)}")
            for picture in pictures_of(page):
                store_picture(folder / picture.name, picture)


if __name__ == "__main__":
    main()
