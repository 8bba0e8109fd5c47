"""Files that commands write: checked before the work starts, and never left half written."""

import argparse
import contextlib
import importlib.util
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxgame.cli._report import note
from jaxgame.common._errors import InputError
from jaxgame.common._files import replacing

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

FILES = (".csv", ".nc")
FIGURES = (".png", ".pdf", ".svg")
FILMS = (".gif", ".mp4")
NO_FILM = "A film shows a simulation on cells without chance. Draw this as .png, .pdf or .svg."
_DPI = 200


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
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise InputError(f"Cannot tell the format of {path}. End it in {' or '.join(suffixes)}.")
    if path.is_dir():
        raise InputError(f"{path} is a folder, which is never replaced. Choose another name.")
    if os.path.lexists(path) and not force:
        raise InputError(f"{path} exists. Choose another name, or add --force to replace it.")
    check_folder(path)


def is_store_path(path: Path | None) -> bool:
    """Whether an output's name asks for a Zarr store."""
    return path is not None and path.suffix.lower() == ".zarr"


def check_file(path: Path | None, force: bool, suffixes: tuple[str, ...] = FILES) -> None:
    """Refuse, before any work, a file that `write_file` could not or should not write."""
    check_output(path, suffixes, force)
    netcdf = path is not None and path.suffix.lower() == ".nc"
    if netcdf and not all(map(importlib.util.find_spec, ("h5netcdf", "h5py"))):
        raise InputError("Writing NetCDF needs two packages: pip install h5netcdf h5py")


def check_folder(path: Path) -> None:
    """Refuse a path in a folder that is missing or takes no files."""
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except FileNotFoundError:
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}.") from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Path]:
    """`replacing`, and a note once the file is there."""
    with replacing(path) as draft:
        yield draft
    note(f"Wrote {path}")


def write_file(ds: "xr.Dataset", path: Path) -> None:
    """Write a dataset in the format that the suffix names."""
    from jaxgame.sweeps.export._writers import write_csv, write_netcdf

    write = write_csv if path.suffix.lower() == ".csv" else write_netcdf
    with writing(path) as draft:
        write(ds, draft)


@contextlib.contextmanager
def figure(path: Path, size: tuple[float, float] = (7.5, 4.8)) -> Iterator["Figure"]:
    """An empty figure that is saved to `path` afterwards. It needs no display."""
    from matplotlib.figure import Figure

    drawing = Figure(figsize=size, layout="constrained")
    yield drawing
    with writing(path) as draft:
        drawing.savefig(draft, dpi=_DPI)


def add_target_argument(parser: argparse.ArgumentParser, name: str, help: str, *flags: str) -> None:
    """Add a command's one output, which may be given by its place or after one of the flags."""
    parser.add_argument("target", nargs="?", type=Path, metavar=name, help=help)
    parser.add_argument(*flags, dest="flagged", type=Path, metavar=name, help="the same")


def target(args: argparse.Namespace) -> Path:
    """The output that `add_target_argument` asked for."""
    if (args.target is None) == (args.flagged is None):
        raise InputError("Name one file to write, after the store.")
    return args.target or args.flagged
