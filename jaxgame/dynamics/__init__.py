"""Move one population through time, without chance. `docs/integration.md` has the mathematics.

Two *drivers* take steps until a run ends:

- `_diffeqsolve` gives a whole run to `diffrax.diffeqsolve`, which brings dense output, adjoints and
  fixed steps. It serves `simulate` (in `_simulate`, with its result in `_trajectory`) and
  `FinalState` on the diffrax engine.
- `_integrator` takes one step at a time in plain arithmetic, so that the fused engine can compile
  it and a caller can look at every step. The other measures and `fit` are built on it, as is the
  loop in `_final_loops`. Its methods are in `_steppers`, `_tableaus`, `_rodas` and `_rodas_solver`,
  a grid's in `_stabilised`, and a map's step in `_generations`. `_cell_run` lends it to `simulate`
  for a model with cells.

They hold only their own bookkeeping, and share every rule:

| file | what it decides |
|---|---|
| `_chart`, `_cell_chart` | the coordinates in which a state is integrated; those of many cells |
| `rare/` | how a user's equations are rewritten, if rounding or underflow would fail a rare type |
| `_edges` | whether an edge of the space is invariant |
| `_step_control` | the error norm, and whether to accept a step and how long to make the next |
| `_stiffness` | whether stability limits the step, and an implicit method would pay |
| `sparse/` | how an implicit step of a wide model solves its linear systems |
| `_event_location`, `_jumps` | when an event happens, and how the run goes on after it |
| `_sliding` | the smooth piece of a model with switches, by Filippov's rule on a slide |
| `_regime`, `_switching`, `_chatter` | which piece a run is on, and which it takes next |
| `_failures` | why a run cannot go on |
| `_retries` | what to try next, if so |
| `_solvers`, `_settings` | what a user may ask for |

`_diffrax_internals` holds what diffrax does not document, `_rough_arithmetic` two fast
approximations, and `_both_modes` the derivative of `simulate`. `_sensitivities` carries derivatives
along the steps of `_integrator`.

Terms:

- A *chart* is a change of coordinates, from the model's state x to the u that is integrated.
- A state is *bounded* if its space has an edge at zero, and otherwise *real*. A bounded state's
  coordinate is *curved* (its logarithm or root) or *plain* (the state itself).
- A *slack* is one minus the sum of some shares, integrated as one more bounded state.
- A real state is *sealed* if it cannot cross zero. Its *reach* is the largest size it has had.
- A *review* is work between steps that few steps need. An *audit* is the periodic one.
- A *hop* is a step too short to matter, taken across a jump of the field that is no known switch.
- A *watch* is the state of the search for events and switches. Its *regime* is the piece of the
  model that the run is on (`docs/switches.md`).
"""
