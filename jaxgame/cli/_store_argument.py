"""The store that `plot`, `export` and `info` read."""

import argparse
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jaxgame.cli._report import note

if TYPE_CHECKING:
    import xarray as xr


def add_store_argument(parser: argparse.ArgumentParser) -> None:
    """Add the positional argument `store`."""
    parser.add_argument("store", type=Path, metavar="STORE", help="what --out wrote (.zarr)")


@contextlib.contextmanager
def reading(path: Path) -> Iterator["xr.Dataset"]:
    """The store as a lazy dataset, with a note if it is unfinished."""
    from jaxgame.sweeps.store._opening import reading_store, store_progress

    with reading_store(path) as ds:
        if ds.attrs.get("kind") == "sweep" and (p := store_progress(path)).done < p.total:
            note(f"{path} is unfinished: {p.total - p.done:,} of {p.total:,} points are PENDING.")
        yield ds
