"""The built-in models. Each class gives its equations, its parameters' ranges and its paper.

`payoff[i, j]` is always what type `i` earns against type `j`.

- Densities, where payoff changes the size of the population: `_density`, `_lotka_volterra`,
  `_public_goods` and `_fertility`.
- Frequencies on a simplex: `_replicator`, `_revision`, `_bimatrix`, `_environment` and `_group`.
  `_selection` has the step from fitness to growth that most of them share.
- Counts of individuals, which change by reactions: `_competition`, `_moran`, and `_individuals`,
  which turns a model of densities into one of counts. Their vector field is the limit of a large
  population.

`Replicator`, `Revision` and `Moran` are dynamics, and take any `Game` (`../_game.py`). `_played`
is their base. `_payoffs` has the games of a matrix and of a function, and reads a user's argument
as one. `_groups` has the game among N players: it averages over the *make-ups* of a group
(`_makeups`), which say how many play each strategy. `_group_sizes` lets a sweep vary N.

Most define `per_capita`, the growth rate of each type, and not `vector_field`. Solvers then follow
a rare type's logarithm exactly, and read the rate at which an absent one would invade.
"""
