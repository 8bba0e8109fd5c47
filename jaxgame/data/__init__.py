"""Users' tables as datasets over (series, time). Nothing here needs a model or JAX.

`_read.read_series` takes a file through these steps. Where the file could mean two things, a step
raises an error that names the cell and the option that settles it; it never guesses.

| step | from | to | where |
|---|---|---|---|
| decode and split | bytes | rows of cells | `_cells` (text), `_workbook` (xlsx), `_rows` (limits) |
| find the header | rows | cells by column name | `_table` |
| give each column a part | names and cells | time, labels, values | `_layout` |
| read numbers and dates | cells | floats | `_values` |
| arrange | columns | an `xarray.Dataset` | `_assembly` |

Terms:

- *cell*: a float, or tidy text, with `""` for nothing. Text stays text until the whole table has
  shown which mark is the decimal one.
- *wide* table: a column for each state. *Long* table: a column of states' names and one of values.
- *series*: one culture, replicate or patient. *Labels* are the columns that tell series apart.
- *switch*: a column of yes and no, which is read as 1 and 0.
- *folded* name: one without letter case or punctuation, as names are compared.
"""
