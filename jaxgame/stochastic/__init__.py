"""Populations in which chance decides: by births and deaths, white noise, or a random environment.

`runs/` simulates any of them, and `ensemble/` reduces many runs to statistics, for `Ensemble`.

A model that counts individuals (`models/_jump.py`) is a continuous-time Markov chain. Each
*reaction* adds its row of `changes` to the counts, at a rate that depends on them. There are two
ways to an answer, and the tests hold each against the other:

- `runs/` simulates the chain. It serves any size, and its answers have a sampling error.
- `exact/` solves the *master equation*, for the probability of every combination of counts. It
  serves small populations, and reaches events far too rare to simulate.

`_fixation` and `_stationary` are the public functions that can take either way. `_run_arguments`
checks the arguments that they share, and `_invalid_rates` explains a rate that no chain can have.

*Absorption* is the first loss of a type, *fixation* the first time that only one is left, and
*extinction* the loss of all. The *stationary* distribution is the long-run one, under mutation or
immigration. The *quasi-stationary* one is the long-run distribution given that the population has
not yet ended.
"""
