"""What readers other than xarray need of a NetCDF file."""

import numpy as np
import pytest
import xarray as xr

from jaxgame.sweeps.export._writers import write_netcdf

h5netcdf = pytest.importorskip("h5netcdf")


@pytest.mark.filterwarnings("ignore:coordinate .* has a space")
def test_each_variable_names_a_tables_columns_as_its_coordinates(tmp_path):
    """CF conventions, section 5: auxiliary coordinates, as names parted by blanks."""
    columns = {name: ("point", [1.0, 2.0]) for name in ("r", "K", "death rate")}
    results = {"x": (("point", "state"), np.eye(2)), "total": ("state", [1.0, 1.0])}
    write_netcdf(ds := xr.Dataset(results, columns | {"state": ["a", "b"]}), tmp_path / "a.nc")
    with h5netcdf.File(tmp_path / "a.nc") as file:
        assert sorted(file["x"].attrs["coordinates"].split()) == ["K", "r"]
        assert "coordinates" not in file["total"].attrs
    with xr.open_dataset(tmp_path / "a.nc", engine="h5netcdf") as read:
        xr.testing.assert_equal(read.set_coords("death rate"), ds)
