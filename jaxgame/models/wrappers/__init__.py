"""Models made from other models. The inner model's parameters keep their names.

- `_forced`: `Seasonal` and `Scheduled` multiply some parameters by a function of time.
- `_events`: `Hybrid` adds events to a *flow*, the motion between them.
- `_frequencies`: `Frequencies` changes coordinates, to composition and total.
- `_patches`, `_spatial`: `Patches` and `Spatial` put a model in each cell of a `_network` or a
  grid. `_coupled` is what they share, and `_entries` shows either as a plain model.
- `_uniform`: `Uniform` is one cell of a `Spatial` model that knows its diffusion, for continuation.
- `_noisy`, `_switching`: `Noisy` adds white noise to growth rates, and `Switching` lets a random
  *environment* set some parameters.
- `_builder`: a *builder* is a user's function from numbers to a model. `Tied` makes those numbers
  the parameters, so that continuation can vary them.

A wrapper says what it alters: the meaning of the state, the equations, or both. It passes on every
declaration of the inner model that is about something else (see `models/_declarations.py`). So
`Seasonal(Moran)` takes a start in counts, since its state is the same, but cannot be sampled, since
its equations are not. To write one, subclass `Wrapper`, set `_alters`, give the equations, and
restate in `__traits__` whatever it keeps true.
"""
