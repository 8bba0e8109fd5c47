"""The linear systems of an implicit step, at a cost that suits a model of many states.

A grid of cells or a network has few entries in each row of its Jacobian. Where they lie is read
from the model's traced code, once and before anything runs, so a user declares nothing. The code
of a solve has the same length for any number of states.

| file | its job |
|---|---|
| `_pattern` | finds which entries can be other than zero |
| `_colouring` | groups the columns, so that a few directional derivatives give all entries |
| `_band` | orders the states so that those entries lie near the diagonal, and eliminates there |
| `_krylov` | solves by iteration, with no matrix |
| `_methods` | chooses among these and a dense matrix, and says what a step will cost |

Terms:

- A *pattern* is a SciPy matrix of booleans. It holds for all states and parameters.
- A *direct* method eliminates, in a band or a dense matrix. Its cost is the same for any step.
- *Work* is counted in operations on one entry of a vector.
"""
