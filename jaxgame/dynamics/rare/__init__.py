"""A user's equations, evaluated so that a rare type keeps all its digits.

Floats fail a rare type in two ways. `1 - exp(-x)` is 0 or 1e-16 once x is small, which kills a live
type or keeps a dead one. And x itself underflows at 1e-308, after which nothing tells how it
compares with another rare type. Both are mended by algebra on the model's traced formulas, once
and before anything runs. Towards an edge, the per-capita rate then tends to the equation's
derivative there. Every rewriting is exact to within rounding, so there is no abundance below which
an approximation takes over, and nothing depends on units.

| file | its job |
|---|---|
| `_plan` | decides what a model needs, which for most is nothing |
| `_terms` | reads from a formula how it behaves when types are rare |
| `_cancellation` | finds each difference that vanishes on an edge |
| `_differences` | writes it without the subtraction |
| `_scaling` | takes the powers of two out of a formula |
| `_wide` | the arithmetic of those powers |
| `_equations` | evaluates the result, for `Chart` and `_generations` |

Terms:

- A *type* here is any bounded coordinate of the chart: a state or a slack.
- An *edge* is a set of types, and stands for the states at which all of them are zero.
- A *wide* number is a mantissa and an exponent, both floats, and stands for mantissa * 2^exponent.
- A formula that stays *in floats* sees each type lifted to the chart's floor of 1e-250, if rarer.
"""
