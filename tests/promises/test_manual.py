"""The code in each release's manual still runs.

It runs as it was printed, except that `jg.sweep` is handed fewer values of each long axis.
"""

import contextlib
import math
import shlex
from collections.abc import Mapping
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from promises.releases import HERE, RELEASES

import jaxgame as jg
from jaxgame.cli._main import main

# Grids up to this size stay whole, since pages select their points by exact value.
WHOLE_GRID = 200
VALUES_KEPT = 6
PAGES = sorted(
    {(r, file.name.partition(".")[0]) for r in RELEASES for file in (HERE / r).glob("manual/*")}
)


def thinned(axes):
    if not isinstance(axes, Mapping) or math.prod(map(len, axes.values())) <= WHOLE_GRID:
        return axes
    return {
        name: np.asarray(values)[np.unique(np.linspace(0, len(values) - 1, VALUES_KEPT, dtype=int))]
        for name, values in axes.items()
    }


def run_command(line):
    words, output = shlex.split(line, comments=True)[1:], None
    if ">" in words:
        *words, _, output = words
    with contextlib.ExitStack() as stack:
        if output:
            stack.enter_context(contextlib.redirect_stdout(stack.enter_context(open(output, "w"))))
        assert main(words) == 0, line


@pytest.mark.slow
@pytest.mark.parametrize(("release", "page"), PAGES)
def test_a_page_still_runs(release, page, tmp_path, monkeypatch):
    sweep = jg.sweep
    monkeypatch.setattr(jg, "sweep", lambda model, axes, **kw: sweep(model, thinned(axes), **kw))
    monkeypatch.chdir(tmp_path)
    script, commands = (Path(HERE, release, "manual", f"{page}.{k}.txt") for k in ("py", "sh"))
    if script.exists():  # First, since it makes the files that the commands read.
        exec(compile(script.read_text(encoding="utf-8"), script, "exec"), {"__name__": "__main__"})
        plt.close("all")
    if commands.exists():
        for written in [*Path().glob("*.png"), *Path().glob("*.json")]:
            written.unlink()  # A command may be shown as another way to the script's result.
        for line in commands.read_text(encoding="utf-8").splitlines():
            run_command(line)
