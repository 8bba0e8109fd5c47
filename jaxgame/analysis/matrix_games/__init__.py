"""The Nash equilibria of payoff matrices, ties included. It is plain NumPy, and knows no model.

    _arithmetic    exact numbers, or rounded ones that know their error, and the sign of either
    _cone          the extreme rays of a cone, by the double description method
    _enumeration   every extreme equilibrium, and the maximal convex sets that they span
    _ess           whether an equilibrium is evolutionarily stable

Every function works on a *stack* of games of one shape. They go through the algorithm together for
as long as they agree on every sign, and part into *groups* where they do not. So a sweep pays for
Python once for each kind of game in it, and one game alone is a stack of one.

Arrays of numbers end in the axes (copy, game). Exact numbers have one copy. Rounded numbers have
more, from payoffs that were moved by their rounding error, and the spread of the copies is the
error of any result.

A strategy's *support* is the set of pure strategies that it uses. An equilibrium is *extreme* if it
is no mixture of others in one convex set of equilibria, and *degenerate* if it has best replies
outside its support.
"""
