"""Huang, Hauert and Traulsen, "Stochastic game dynamics under demographic fluctuations" (2015).

The matrices of dominance and coexistence fit every number in its text (PNAS 112).
"""

import jaxgame as jg

DOMINANCE = [[1, 0.5], [0.75, 0.25]]
COEXISTENCE = [[1, 0.75], [1.25, 0.5]]


def game(payoff, scale, death=0.1):
    return jg.CompetitionGame(payoff, birth=0.6, death=death, scale=scale, states=("X", "Y"))


def capacities(model):
    """Where X and Y each rest alone."""
    return [point.x.sum() for point in jg.equilibria(model, faces=[["X"], ["Y"]])]
