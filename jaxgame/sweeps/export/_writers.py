"""Write a result as CSV or NetCDF in bounded memory."""

import csv
import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxgame.common._progress import Progress
from jaxgame.sweeps.export._rows import (
    as_columns,
    real_parts,
    row_blocks,
    row_dims,
    variable_blocks,
)

# The fastest level: more effort does little for the digits of floating-point numbers.
_COMPRESSION = {"compression": "gzip", "compression_opts": 1}


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe stops that."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def write_csv(ds: xr.Dataset, path: Path) -> None:
    """Write a header and then a row for each point."""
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


def _auxiliary_coordinates(variable: xr.DataArray) -> str:
    """CF's list of a variable's coordinates that are no dimension, such as a table's columns."""
    names = [str(name) for name in variable.coords if name not in variable.dims]
    return " ".join(name for name in names if name.split() == [name])  # Spaces part the names.


def write_netcdf(ds: xr.Dataset, path: Path) -> None:
    """Write the dimensions, integer codes and attributes as they are. It needs h5netcdf."""
    import h5netcdf

    # xarray would load each variable whole, so it writes the coordinates and attributes alone.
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
            if beside := _auxiliary_coordinates(variable):
                attrs["coordinates"] = beside
            packing = _COMPRESSION if variable.size > 1 else {}  # HDF5 cannot chunk a scalar.
            for box in variable_blocks(variable):
                values = variable.variable.isel(box).values
                values = values.astype(np.int8) if values.dtype == bool else values
                for part, array in real_parts(str(name), values).items():
                    if part not in file.variables:
                        chunks = {"chunks": array.shape, **packing} if packing else {}
                        made = file.create_variable(part, variable.dims, array.dtype, **chunks)
                        made.attrs.update(attrs)
                    file[part][tuple(box.values()) if box else ...] = array
