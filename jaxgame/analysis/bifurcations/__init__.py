"""Bifurcation diagrams in one parameter, and curves of bifurcations in two.

Each is a `Curve` that `continuation/` walks along. A zero of one of its test functions is located,
identified, and may give the start of a further curve. docs/continuation.md has the formulas.

What a bifurcation is, for the traced continuer of `threshold/` too:
    `_criteria`         the kinds, and the equations that hold at each
    `_test_functions`   the numbers that change sign there
    `_normal_forms`     the first Lyapunov coefficient
    `_conditions`       the equations with their derivatives, for Newton's method in NumPy
`jg.bifurcations`, in `_bifurcations`, with its result in `_diagram`:
    `_equilibrium_branch`, `_branch_network`   one branch of equilibria; all that seeds lead to
    `_special`, `_corners`                     a point found on a branch; getting past a kink
    `_along_kinks`                             the stability of a branch that stays on one
    `_onsets`                                  where uniform states give way to patterns in space
    `_cycle_curve`, `_cycle_branches`          the same for cycles
In symmetric models:
    `_multiple_points`      locate a point at which several eigenvalues are zero
    `_around_multiple`      where on a branch to look for one, and the branch's other zeros
    `_multiple_switching`   the branches that leave it
    `_patterns`             keep to such a branch where rounding would break its symmetry
`jg.boundaries`, in `_boundaries`, with its result in `_boundary_map`:
    `_boundary_curve`   one curve of bifurcations
    `_multiple_curve`   the condition for a curve of multiple points

Terms:
    special point: a bifurcation, or the place where a node becomes a focus.
    crossing: a branch point, where two branches cross. It is transcritical or a pitchfork.
    invasion: a crossing on the edge of a face, where an absent type's growth rate passes zero.
    branch switching: starting on the other branch of a crossing, from a *probe* a short way off.
    multiplicity: how many real eigenvalues, or pairs, cross at once. At a *multiple point*,
        several real ones do.
    junction: a point of codimension two on a curve of bifurcations.
"""
