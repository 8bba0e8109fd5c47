"""Write the folder of the release that is imported. README.md says how to run this."""

import contextlib
import json
import os
import re
import sys
import tarfile
import tempfile
import textwrap
from pathlib import Path
from unittest import mock

from promises.releases import HERE, programs
from promises.surface import surface

import jaxgame as jg
from jaxgame.cli._main import main

CHECKOUT = Path(jg.__file__).parents[1]
FOLDER = HERE / jg.__version__
_BLOCK = re.compile(
    r"^(?P<skip> *<!-- skip -->\s*\n)?(?P<indent> *)```(?P<language>\w+).*\n"
    r"(?P<code>(?:.*\n)*?)(?P=indent)```",
    re.MULTILINE,
)
_INCLUDE = re.compile(r"^\[.+\]\(\.\./(.+\.py)\)$", re.MULTILINE)


def record_surface():
    text = json.dumps(surface(), indent=0)
    (FOLDER / "surface.json").write_text(text + "\n", encoding="utf-8")


def record_manual():
    """A file for each page's Python, one for its commands, and one for each script it includes.

    Their names end in .txt, which keeps formatters from rewriting them.
    """
    files = {}
    for page in [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/*.md"))]:
        text = page.read_text(encoding="utf-8")
        for script in map(CHECKOUT.joinpath, _INCLUDE.findall(text)):
            files[f"{page.stem}-{script.stem}.py.txt"] = script.read_text(encoding="utf-8")
        blocks = [b for b in _BLOCK.finditer(text) if not b["skip"]]
        python, commands = [], []
        for block in blocks:
            code = textwrap.dedent(block["code"])
            if block["language"] == "python":
                python.append(code)
            elif block["language"] == "sh":
                commands += re.findall(r"(?:^|&& )(jaxgame .*\n)", code, re.MULTILINE)
        files |= {
            f"{page.stem}.py.txt": "\n".join(python),
            f"{page.stem}.sh.txt": "".join(commands),
        }
    (FOLDER / "manual").mkdir(exist_ok=True)
    for name, text in files.items():
        if text:
            (FOLDER / "manual" / name).write_text(text, encoding="utf-8")


def interrupted(sweep, store):
    """Run a sweep, and stop it as Ctrl-C would just before its second chunk is marked as done."""
    replace, marked = os.replace, []

    def replace_or_stop(source, target):
        if Path(target).parent.name == "status" and Path(target).name.startswith("c."):
            if marked:
                raise KeyboardInterrupt
            marked.append(target)
        replace(source, target)

    with mock.patch("os.replace", replace_or_stop), contextlib.suppress(KeyboardInterrupt):
        sweep(store)


def record_files():
    def anonymous(entry):
        return entry.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)

    made = programs(jg.__version__)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, sweep in made["SWEEPS"].items():
            sweep(f"{name}.zarr")
            interrupted(sweep, f"{name}-unfinished.zarr")
        for name, (fit, _) in made["FITS"].items():
            fit().save(f"{name}.json")
        Path("simulation.toml").write_text(made["SIMULATION"], encoding="utf-8")
        assert main(["simulate", "simulation.toml", "--out", "simulation.zarr"]) == 0
        with tarfile.open(FOLDER / "files.tar.xz", "w:xz") as archive:
            for path in sorted(Path().iterdir()):
                archive.add(path, filter=anonymous)


if __name__ == "__main__":
    parts = {"surface": record_surface, "manual": record_manual, "files": record_files}
    for part in sys.argv[1:] or parts:
        parts[part]()
