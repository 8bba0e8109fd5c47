"""Where one run ends up: at rest, on a cycle, on a heteroclinic cycle, in chaos, or at infinity.

`docs/attractors.md` draws the state machine, and follows one point to its label. All that is here
but `_matching` and `_multipliers` is a loop for one point, in plain JAX, which either engine runs.
So nothing branches: both sides of a choice are computed, and `where` or `choose` keeps one. Only
the work of order n³ in large models has real branches and loops, for arrays that are kept whole.

`measures/_attractor_runs.py` takes a point through these stages:

1. `_classifier` follows it until a test gives a `_verdict`. That file has the transitions, and
   `_classification` the state that they change. Each test has a file, with its thresholds on top:

   - `_equilibrium_test`: Newton's method, then a contraction test on the Jacobian;
   - `_community_test`: a Lyapunov function, for many types with `_affine_rates`;
   - `_closure_test`: the returns to a Poincaré `_section` repeat;
   - `_attraction_test`: a perturbed run comes back;
   - `_heteroclinic_test`: the return times grow without bound;
   - `_irregular_test`: two long stretches cover the same region, and never close;
   - `_escape_test`: the state goes to infinity, or every abundance to zero.

   In the plane it leaps over most laps of a slow `_spiral`.

2. `_averages` solves one stretch of the attractor again, for its ranges, means and invasion rates,
   and confirms the verdict or refutes it.

3. `_multipliers` does so for a closed orbit, unless the model is a flow in the plane.

4. `_second_look` stands in for the classifier where a verdict was refuted, where the start has
   `_ties` that rounding could break, and where weak selection makes a `_drift`.

With patches or a grid, `_filling` first takes the run to where its types have reached the empty
cells, and `_spreading` at last gives the invasion rate of a type over all the cells.

`_position` says how the tests measure distance, and `_forcing` what changes for maps, forced
models and events. `_matching` tells whether two results are the same attractor. `_lyapunov_loop`
and `_peaks` serve the measures `Lyapunov` and `Orbit`, and use no classifier.

Our own terms:

- *position*: log x for a state that cannot cross zero, and x for any other.
- *return*: an upward crossing of the section; or the end of a generation, of a forcing period or
  of an event's jump. A *lap* is the run from one return to the next.
- *window*: a stretch of steps as long as the whole run before it.
- *fading*: a state that is far below its highest value and still falling. It is left out of
  distances, so that an orbit on which a type dies out can close.
"""
