"""Follow the solutions of F(u) = 0, m equations in m + 1 unknowns, along their curve.

The method is pseudo-arclength continuation; docs/continuation.md lists its states. These are the
tools. `cycles/`, `bifurcations/` and `threshold/` supply the equations.

Following a curve:
    `_arclength`   what a `Curve` must supply, and Newton's method as its corrector
    `_walk`        predict, correct, accept or reject, until the curve ends
    `_zeros`       locate where the curve's test functions change sign
    `_followed`    whether a point lies on any curve followed so far
A model as such equations:
    `_request`, `_setting`    the checked model, the parameters that vary, and its faces
    `_compiled_field`, `_local_derivatives`    the field's derivatives, compiled once
    `_gradient`    derivatives of a result by each parameter's name
Shared with the traced continuer of `threshold/`, so written for NumPy and JAX alike (`xp`):
    `_unknowns`    names for the parts of u
    `_scales`      the unit of each unknown
    `_steps`       the limits of a step, and how long the next one is
    `_seeds`       the parameter values at which the first points are sought

Terms:
    node: a computed point of a curve, with its tangent.
    seed: an equilibrium from which a branch is followed, unless it lies on a known one.
    scale: the change in an unknown that counts as large. Every length and angle is measured
        after dividing by it, so no result depends on the model's units.
    test function: a number along the curve that changes sign at a special point.
    wall: a plane at which a curve ends, such as an end of the range or an edge of the space.
    face: the part of the state space where some states are *pinned* on an invariant edge (absent
        types, mostly). Its `Frame` gives the independent coordinates y of the others.
"""
