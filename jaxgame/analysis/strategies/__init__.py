"""Game theory's own questions: which strategies are equilibria, and where a trait evolves to.

    _nash, _nash_result    `jg.nash`, from `matrix_games/` or from the replicator's rest points

  Adaptive dynamics:
    _fitness               an invasion fitness that is a user's function
    _invasion              one that follows from a model of resident and mutant
    _derivatives           the derivatives of either, with their rounding errors
    _singular_search       every zero of the selection gradient, and its kind
    _singular_result       those of one model, as a table

A resident's attractor comes from `jg.Attractor`, so `jg.singular_strategies` itself stands in
`measures/_adaptive_dynamics.py`.

The *invasion fitness* f(resident, mutant) is the growth rate of a rare mutant where the resident
has settled. Its derivative in the mutant's trait, where the two are equal, is the *selection
gradient*, and a trait at which that is zero is a *singular strategy*.
"""
