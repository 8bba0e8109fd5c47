"""Users' tables as datasets over (series, time). Nothing here needs a model or JAX.

`_read.read_series` takes a file through these steps. Where the file could mean two things, a step
reports a *fault* that names the cell and the option that settles it; one error lists them all. What
it leaves out or takes on trust it reports in a *note*, which becomes a warning.

| step | from | to | where |
|---|---|---|---|
| decode and split | bytes | rows of cells | `_cells` (text), `_workbook` (xlsx), `_rows` (limits) |
| find the tables | rows | blocks | `_sheet`, `_grids`, `_instruments` (vendors' own) |
| drop totals and footers | a block | rows of data | `_body` |
| give each column a part | rows of data | records | `_down` (`_table`, `_layout`), `_across` |
| read numbers and times | cells | floats | `_values`, `_numbers`, `_times` |
| join the tables | records | records | `_several` |
| arrange | records | an `xarray.Dataset` | `_assembly`, `_repeats`, `_replicates`, `_plate` |

`_names` knows what names mean, `_options` what the user said, and `_findings` what to tell them.

Terms:

- *cell*: a float, or tidy text, with `""` for nothing. Text stays text until the whole table has
  shown which mark is the decimal one.
- *block*: a table's rows as they stand in the sheet. *Record*: a series' values at one time.
- *channel*: one of the things that a plate reader measures in every well.
- *wide* table: a column for each state. *Long* table: a column of states' names and one of values.
- *series*: one culture, replicate or patient. *Labels* are the columns that tell series apart.
- *switch*: a column of yes and no, which is read as 1 and 0.
- *folded* name: one without letter case or punctuation, as names are compared.
"""
