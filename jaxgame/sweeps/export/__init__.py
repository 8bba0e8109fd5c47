"""Results as files for other programs: CSV and NetCDF.

Everything here takes an `xarray.Dataset`, which may be a lazy store that is larger than memory, and
reads it a block at a time.

- `_datasets` turns the results that are not datasets (a simulation, a fixation) into one.
- `_rows` lays a dataset out as a table, and cuts it into blocks.
- `_writers` writes the two formats.

A *row* is one point of a sweep, or one time of one run. The *row dimensions* are those that tell
rows apart. Each entry along a variable's other dimensions, such as `state`, gets a column of its
own, named like `x_mean[x1]`. A *block* is a box of consecutive rows that fits in memory. A *flag*
is an integer code with a name, recorded in the attributes `flag_values` and `flag_meanings` of the
CF conventions.
"""
