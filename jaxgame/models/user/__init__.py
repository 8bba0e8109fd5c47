"""Models made from a user's function of (t, x, p), where `p` holds the parameters by name.

- `_ode`: the function gives rates of change, or per-capita growth rates.
- `_equations`: an `ODE` whose function is text, which `../text/` reads.
- `_sde`: an `ODE` with a second function, for its noise.
- `_map`: it gives the next generation.
- `_reactions`: it gives the rates of events among individuals.

The function is a static field, so only `params` can be swept, fitted or differentiated.
`_user_arguments` checks the arguments that these classes share, and turns their *options*, such as
`constraints=`, into the declarations that a user's subclass of `Model` returns from `__declare__`.
"""
