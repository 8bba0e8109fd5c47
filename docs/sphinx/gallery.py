"""Redraw the pictures in docs/gallery/: all of them, or those named."""

import contextlib
import importlib
import runpy
import shlex
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

from jaxgame.cli._main import main

ROOT = Path(__file__).resolve().parents[2]
SCRIPTS = {path.stem: path for path in sorted(ROOT.glob("experiments/workflows/*.py"))}
COMMANDS = {
    "density_game": "sweep density-game --annotate",
    "density_cycles": "sweep density-cycles --boundaries --annotate",
    "public_goods": "sweep public-goods --annotate",
    "hawk_dove": "equilibria hawk-dove",
    "thresholds": "bifurcations public-goods-bifurcations",
    "runs": "simulate finite-population",
}
STUDIES = [path.stem for path in sorted(ROOT.glob("experiments/studies/*.py"))]
# Dots to the inch. The scripts draw at 300, and a screen needs fewer.
DPI = 200


def draw(name: str) -> None:
    """Draw one picture, and save it with a palette, which makes it a quarter of the size."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), plt.rc_context():
        if name in SCRIPTS:
            runpy.run_path(str(SCRIPTS[name]))
            plt.close("all")
        elif name in STUDIES:
            study = importlib.import_module(f"experiments.studies.{name}")
            study.main(quick=False).figure.savefig(f"{name}.png", dpi=300)
        elif status := main([*shlex.split(COMMANDS[name]), "--plot", f"{name}.png"]):
            sys.exit(status)
        picture = Image.open(f"{name}.png")
        drawn_at, picture = round(picture.info["dpi"][0]), picture.convert("RGB")
    picture.thumbnail((picture.width * DPI // drawn_at, picture.height))
    small = picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(ROOT / "docs" / "gallery" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    sys.path.insert(0, str(ROOT))
    for name in sys.argv[1:] or [*COMMANDS, *SCRIPTS, *STUDIES]:
        draw(name)
