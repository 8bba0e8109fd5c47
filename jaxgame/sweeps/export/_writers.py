"""Write a result as CSV or NetCDF in bounded memory."""

import importlib.util
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxgame.cli._outputs import check_output, writing
from jaxgame.common._errors import InputError

if TYPE_CHECKING:
    import xarray as xr

FILES = (".csv", ".nc")


def is_store_path(path: Path | None) -> bool:
    """Whether an output's name asks for a Zarr store."""
    return path is not None and path.suffix.lower() == ".zarr"


def check_file(path: Path | None, force: bool, suffixes: tuple[str, ...] = FILES) -> None:
    """Refuse, before any work, a file that `write_file` could not or should not write."""
    check_output(path, suffixes, force)
    netcdf = path is not None and path.suffix.lower() == ".nc"
    if netcdf and not all(map(importlib.util.find_spec, ("h5netcdf", "h5py"))):
        raise InputError("Writing NetCDF needs two packages: pip install h5netcdf h5py")


def write_file(ds: "xr.Dataset", path: Path) -> None:
    """Write in the format that the suffix names."""
    with writing(path) as draft:
        (_write_csv if path.suffix.lower() == ".csv" else _write_netcdf)(ds, draft)


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe stops that."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def _write_csv(ds: "xr.Dataset", path: Path) -> None:
    import csv

    from jaxgame.sweeps.export._rows import as_columns, row_blocks, row_dims
    from jaxgame.common._progress import Progress

    total = math.prod(ds.sizes[dim] for dim in row_dims(ds))
    with path.open("w", encoding="utf-8", newline="") as file, Progress(total, None) as bar:
        writer = csv.writer(file)
        for number, block in enumerate(row_blocks(ds)):
            names, columns = zip(*as_columns(block), strict=True)
            if not number:
                writer.writerow(map(_as_text, names))
            cells = [map(_as_text, c) if c.dtype.kind in "OUT" else c.tolist() for c in columns]
            writer.writerows(zip(*cells, strict=True))
            bar.advance(len(columns[0]))


def _write_netcdf(ds: "xr.Dataset", path: Path) -> None:
    import h5netcdf
    import numpy as np

    from jaxgame.sweeps.export._rows import BLOCK_VALUES, blocks, real_parts

    labels = ds.coords.to_dataset().drop_encoding().assign_attrs(ds.attrs)
    strings = {k: v.astype(object) for k, v in labels.coords.items() if v.dtype.kind in "UT"}
    labels.assign_coords(strings).to_netcdf(path, engine="h5netcdf")
    with h5netcdf.File(path, "a") as file:
        file.dimensions.update({d: n for d, n in ds.sizes.items() if d not in file.dimensions})
        for name, variable in ds.data_vars.items():
            attrs = dict(variable.attrs)
            if variable.dtype == bool:
                attrs["dtype"] = "bool"  # NetCDF has no such type; xarray reads this mark.
            if "flag_values" in attrs:
                attrs["flag_values"] = np.array(attrs["flag_values"], variable.dtype)
            packing = {"compression": "gzip", "compression_opts": 1} if variable.size > 1 else {}
            for box in blocks(variable.sizes, BLOCK_VALUES):
                values = variable.variable.isel(box).values
                values = values.astype(np.int8) if values.dtype == bool else values
                for part, array in real_parts(str(name), values).items():
                    if part not in file.variables:
                        chunks = {"chunks": array.shape, **packing} if packing else {}
                        made = file.create_variable(part, variable.dims, array.dtype, **chunks)
                        made.attrs.update(attrs)
                    file[part][tuple(box.values()) or ...] = array
