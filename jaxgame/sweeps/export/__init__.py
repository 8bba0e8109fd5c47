"""Results as files for other programs: CSV, Excel, NetCDF and Zarr.

A result may be a lazy store that is larger than memory, so datasets are read a block at a time.
`common/_labelled` lays a dataset out as a table, and defines *row*, *summary* and *flag*.

- `_accessor` is the way in for Python, as `ds.jaxgame`.
- `_export` checks the path and chooses the writer, for that and for the commands.
- `_rows` cuts a table into *blocks*: boxes of consecutive rows that fit in memory.
- `_writers` writes the formats, but for Zarr, which is the store's.
- `_origin` records the model and the settings that a command used.
"""
