"""Files that commands write: checked before the work starts, and never left half written."""

import argparse
import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxgame.cli._report import note
from jaxgame.common._errors import InputError
from jaxgame.common._files import replacing
from jaxgame.sweeps.export._export import FILES, check_path, write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURES = (".png", ".pdf", ".svg")
FILMS = (".gif", ".mp4")
NO_FILM = "A film shows a simulation on cells without chance. Draw this as .png, .pdf or .svg."
_STYLE = Path(__file__).parents[1] / "plot" / "journal.mplstyle"
# In inches: 175 mm, a page of two columns.
PAGE_WIDTH = 6.89


def add_output_arguments(
    parser: argparse.ArgumentParser, *, out: str | None = None, plot: str | None = None
) -> None:
    """Add `--force`, and `--out` and `--plot` where their help is given."""
    if out:
        parser.add_argument("--out", type=Path, metavar="PATH", help=out)
    if plot:
        parser.add_argument("--plot", type=Path, metavar="FIGURE", help=f"{plot} (PNG, PDF or SVG)")
    parser.add_argument("--force", action="store_true", help="replace outputs that exist")


def check_output(path: Path | None, suffixes: Sequence[str], force: bool) -> None:
    """Refuse a path of the wrong kind, one that exists, or one that cannot be written."""
    if path is not None:
        check_path(path, suffixes, force, "add --force")


def is_store_path(path: Path | None) -> bool:
    """Whether an output's name asks for a Zarr store."""
    return path is not None and path.suffix.lower() == ".zarr"


def check_file(path: Path | None, force: bool, suffixes: tuple[str, ...] = FILES) -> None:
    """Refuse, before any work, a file that `write_file` could not or should not write."""
    check_output(path, suffixes, force)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Path]:
    """`replacing`, and a note once the file is there."""
    with replacing(path) as draft:
        yield draft
    note(f"Wrote {path}")


def write_file(result: Any, path: Path) -> None:
    """Write a result, a dataset or a table in the format that the suffix names."""
    write(result, path)
    note(f"Wrote {path}")


@contextlib.contextmanager
def figure(path: Path, size: tuple[float, float] | None = None) -> Iterator["Figure"]:
    """An empty figure in the style for print, saved to `path` afterwards. It needs no display.

    Without a `size` it is one column wide, and grows by its legend or its panels.
    """
    import matplotlib as mpl
    from matplotlib.figure import Figure

    from jaxgame.plot._growth import may_grow

    with mpl.rc_context(fname=_STYLE):
        drawing = Figure(figsize=size)
        if size is None:
            may_grow(drawing)
        yield drawing
        with writing(path) as draft:
            drawing.savefig(draft)


def add_target_argument(parser: argparse.ArgumentParser, name: str, help: str, *flags: str) -> None:
    """Add a command's one output, which may be given by its place or after one of the flags."""
    parser.add_argument("target", nargs="?", type=Path, metavar=name, help=help)
    parser.add_argument(*flags, dest="flagged", type=Path, metavar=name, help="the same")


def target(args: argparse.Namespace) -> Path:
    """The output that `add_target_argument` asked for."""
    if (args.target is None) == (args.flagged is None):
        raise InputError("Name one file to write, after the store.")
    return args.target or args.flagged
