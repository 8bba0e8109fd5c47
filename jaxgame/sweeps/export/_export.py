"""Any result as a file. The commands load this, so its imports are light."""

import importlib.util
import itertools
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxgame.common._errors import InputError
from jaxgame.common._files import replacing

FILES = (".csv", ".xlsx", ".nc")
# The size of a worksheet, by Excel's specification. The header takes a row.
_SHEET_ROWS, _SHEET_COLUMNS = 2**20 - 1, 2**14


def export(result: Any, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Check a path that came from Python, and write to it."""
    from jaxgame.common._arguments import flag
    from jaxgame.sweeps.export._rows import as_arrays
    from jaxgame.sweeps.store._opening import write_dataset

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`path` must name a file, such as 'results.csv'; got {path!r:.80}.")
    overwrite = flag("overwrite", overwrite)
    if (file := Path(path).expanduser()).suffix.lower() == ".zarr":
        # In memory first, since the store that is read may be the one that is replaced.
        write_dataset(as_arrays(result).compute(), path, overwrite=overwrite)
        return
    check_path(file, (*FILES, ".zarr"), overwrite, "pass `overwrite=True`")
    write(result, file)


def check_path(path: Path, suffixes: Sequence[str], replace: bool, advice: str) -> None:
    """Refuse a path of the wrong kind, one that exists, or one that cannot be written."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"Cannot tell the format of {path}. End it in {' or '.join(suffixes)}.")
    if path.is_dir():
        raise InputError(f"{path} is a folder, which is never replaced. Choose another name.")
    if os.path.lexists(path) and not replace:
        raise InputError(f"{path} exists. Choose another name, or {advice} to replace it.")
    check_folder(path)
    if path.suffix.lower() == ".nc" and not all(
        map(importlib.util.find_spec, ("h5netcdf", "h5py"))
    ):
        raise InputError("Writing NetCDF needs two packages: pip install h5netcdf h5py")


def check_folder(path: Path) -> None:
    """Refuse a path in a folder that is missing or takes no files."""
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except FileNotFoundError:
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}.") from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def check_size(path: Path | None, rows: int, columns: int = 1) -> None:
    """Refuse a table that is too large for the format."""
    if path and path.suffix.lower() == ".xlsx" and (rows > _SHEET_ROWS or columns > _SHEET_COLUMNS):
        size = f"{rows:,} rows" if rows > _SHEET_ROWS else f"{columns:,} columns"
        raise InputError(
            f"The table has {size}, but Excel takes at most {_SHEET_ROWS:,} rows and "
            f"{_SHEET_COLUMNS:,} columns. Write .csv or .nc, or select a part."
        )


def write(result: Any, path: Path) -> None:
    """Write one of the `FILES`, to a path that has been checked."""
    from jaxgame.sweeps.export import _rows, _writers

    with replacing(path) as draft:
        if (suffix := path.suffix.lower()) == ".nc":
            _writers.write_netcdf(_rows.as_arrays(result), draft)
        else:
            total, blocks = _rows.in_blocks(result)
            check_size(path, total, len(first := next(blocks)))
            writer = _writers.write_csv if suffix == ".csv" else _writers.write_excel
            writer(total, itertools.chain([first], blocks), draft)
