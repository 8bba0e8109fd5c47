"""Novak, Chatterjee and Nowak, "Density games", J. Theor. Biol. 334 (2013)."""

import jaxgame as jg

CYCLING = jg.DensityGame([[0.8, 10], [1, 9]], growth=[1, 5])
CLASSICS = {
    "prisoner's dilemma": [[2, 1], [4, 2]],
    "Hawk-Dove": [[1, 4], [2, 3]],
    "stag hunt": [[4, 1], [3, 2]],
}
