"""One periodic orbit: find it from a state, solve it to high accuracy, and judge its stability.

A cycle is solved as a boundary-value problem. With time in units of the period T it is a closed
curve z(s), 0 <= s <= 1, with z' = T f(z). A run only supplies the first guess. (`attractors/` also
finds cycles, by running alone: that suits a million points, but reaches no unstable cycle.)

    _cycle           `jg.cycle` and its result
    _from_a_run      follows the flow until it nearly closes, and hands that loop to:
    _collocation     Newton's method on the boundary-value problem, and refinement of the mesh
    _intervals       its linear equations on each interval alone, dense or banded
    _mesh            periodic piecewise polynomials
    _orbit_chart     logarithmic coordinates on a face, so that a deep dip stays smooth
    _floquet         the multipliers, and the rule for a stable cycle
    _round_a_focus   where to start when nobody gave a state
    _phase_portrait  all that `plot.portrait` and `plot.simplex` draw

Terms:

- The *mesh* cuts [0, 1] into *intervals*. On each, the curve is a polynomial that is stored by its
  values at *nodes* and made to obey the equations at *collocation points*.
- A *phase* is a value of s. The *phase condition* stops the curve from sliding along itself.
- A *loop* is a stretch of a run that nearly closes. Its *gap* is the distance between its ends.
- An orbit's *extent* is the range of each coordinate over it. Distances are parts of that.
- *Floquet multipliers* are the factors by which small deviations grow in one period.

Letters: `x` is the model's state (n numbers), `y` the k independent states of a face, and `z` their
coordinates in the chart. `u` is the whole vector of unknowns, as in `continuation/`: z at every
node, then log T, then the parameter if one varies. `values` of a `Setting` are the parameters that
vary, and `theta` is all of them.
"""
