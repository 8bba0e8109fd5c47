"""What is studied: models, their parameters, and what they declare about themselves.

A model is an equinox module. Its *parameters* are the floats in its pytree, its *states* are
names, and its *equations* are pure JAX functions of the time and the state. Nothing here solves
anything.

- `games/` holds the published models, `user/` makes models from users' functions, and `wrappers/`
  makes models from other models. `text/` reads equations, and whole models, from plain data.
- `_model` is the base class, and `_jump` adds reactions for models that count individuals.
  `_printing` shows a model as the call that makes it, and its parameters as a table.
- `_game` says what a *game* is: the strategies' payoffs, apart from any dynamics.
- `_space` says where a state lives. A *space* is a product of *blocks*, each of one `Kind`. A
  *face* is the part of a space where a given set of types is present.
- `_cells` describes a model in many places. Its state is flat inside the package, with the length
  `size_of(model)`, and users see it as (*cells, state).
- `_parameters` finds a parameter by its *path* (`"payoff[1,0]"`) or its *alias* (`"c"`), and
  `_flat` lays them all out as one vector. A *range* (`_ranges`) limits one parameter, and a
  *constraint* joins several. In a sweep every parameter has a *leading axis* of points, which the
  checks and the conversions of starts must allow for.
- `_declarations` lists the *traits* that a model can declare: discrete time, events, counts, and
  hints that make a tool faster. Our classes give theirs in `__traits__`, and users' in
  `__declare__`. The rest of the package asks the functions of `_traits`, and never what class a
  model is.
- `_notation` gives the symbol and the meaning by which a figure names a built-in parameter.
- `_checks` is where every public function begins. `_tracing` reads a model's jaxpr, to see whether
  it depends on time and to make its *fingerprint*: the key under which its compiled code is kept,
  and by which a store knows it.
- `_switches` finds where the equations jump. `_branches` evaluates them with each *switch* held to
  a given *side*, and `_guards` sets aside the *guards*, which make no jump.
"""
