"""What happens in the long run without chance, and where in parameter space that changes.

All of it works from the model's equations alone, with derivatives by autodiff, so a user's model
gets what a built-in one gets. Each folder may import those above it in this list.

`matrix_games/`
    The Nash equilibria and ESSs of payoff matrices, ties included. It knows no model.
`equilibria/`
    Every equilibrium at fixed parameters, by Newton's method on each *face* of the state space (a
    set of types present, with the rest at zero), and the one rule for whether it is stable.
`attractors/`
    Where one run ends up. It follows the run and tests it as it goes, and so finds cycles and
    chaos too, but only the attractor of that start.
`continuation/`
    The tools for following the solutions of F(u) = 0 along a curve as a parameter moves.
`cycles/`
    One periodic orbit, solved as a boundary-value problem, with its Floquet multipliers. Unlike a
    run, this reaches unstable cycles.
`patterns/`
    Diffusion in space: how fast waves grow on a uniform state, and what a run on cells comes to.
`bifurcations/`
    Branches of equilibria and cycles over one parameter, and curves of bifurcations over two.
`threshold/`
    The one parameter value at which a bifurcation occurs, as a function that JAX can compile, map
    and differentiate.
`strategies/`
    The Nash equilibria of any game, and the singular strategies of a trait that evolves.

`equilibria/` and `attractors/` are written for one point, as loops that `lanes/` runs over a grid;
`measures/` wraps them for sweeps. Continuation and what builds on it are driven from Python, one
model at a time.
"""
