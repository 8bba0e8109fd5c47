"""`ds.jaxgame`: a dataset as the commands' table or file. It loads with the package."""

import os
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Accessor:
    """What `.jaxgame` gives on a sweep's dataset, a part of it, or any result's `to_xarray()`."""

    def __init__(self, data: "xr.Dataset | xr.DataArray"):
        self._data = data

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each point, time or finding, with names such as `CYCLE` in place of codes."""
        from jaxgame.sweeps.export._rows import as_table

        return as_table(self._data)

    def export(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a file as the commands do, whole or not at all.

        A store is read a block at a time, so it need not fit in memory unless it goes to Zarr.

        Args:
            path: The file. It ends in `.csv` or `.xlsx` for the table; or for the arrays with their
                dimensions, in `.nc` (NetCDF) or `.zarr`.
            overwrite: Whether to replace a file that exists.
        """
        from jaxgame.sweeps.export._export import export

        export(self._data, path, overwrite)


def register(xarray: ModuleType) -> None:
    """Give datasets and arrays the attribute `jaxgame`, whoever made them."""
    if not hasattr(xarray.Dataset, "jaxgame"):  # xarray would warn if the package is reloaded.
        xarray.register_dataset_accessor("jaxgame")(Accessor)
        xarray.register_dataarray_accessor("jaxgame")(Accessor)
