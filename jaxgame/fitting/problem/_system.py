"""What a fit solves: a family of models with its start, its schedule and its observation."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._cache import cached
from jaxgame.common._code import code_of, trace
from jaxgame.common._errors import InputError
from jaxgame.common._user_code import user_code
from jaxgame.dynamics._diffrax_internals import for_forward_mode
from jaxgame.dynamics._solvers import SPLIT_SOLVERS
from jaxgame.dynamics._step_control import largest_step
from jaxgame.fitting.problem._family import Family
from jaxgame.fitting.problem._observe import Observer
from jaxgame.fitting.problem._origins import REST
from jaxgame.models._model import Model, field, has_per_capita, rates, space_of
from jaxgame.models._parameters import in_range
from jaxgame.models._space import blocks


@cached(32, lambda key, _, *args: (key, tuple(map(np.shape, jax.tree.leaves(args)))))
def compiled(key: Any, function: Callable[..., Any], *args: Any) -> Any:
    """`function` compiled for arguments like these, or what was compiled under this key."""
    with user_code("Differentiating the model"):
        return jax.jit(function).lower(*args).compile()


def as_solver(solver: Any) -> diffrax.AbstractSolver:
    """A diffrax solver set up to be stepped and differentiated forwards."""
    solver = diffrax.Tsit5() if solver is None else solver
    solver = getattr(diffrax, solver, solver) if isinstance(solver, str) else solver
    solver = solver() if isinstance(solver, type) else solver
    if not issubclass(type(solver), diffrax.AbstractRungeKutta) or type(solver) in SPLIT_SOLVERS:
        raise InputError(
            "`solver` must be a Runge-Kutta solver of diffrax, such as `diffrax.Kvaerno5()` for "
            f"a stiff model; got {solver!r:.80}."
        )
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        newton = diffrax.VeryChord(rtol=1e-8, atol=1e-8)
        solver = eqx.tree_at(lambda s: s.root_finder, solver, newton)
    return for_forward_mode(solver)


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """A family of models, with its start, its schedule and what is seen of it."""

    family: Family
    x0: Callable[[Model], Any] | None
    observe: Observer
    scheduled: tuple[int, ...]
    solver: diffrax.AbstractSolver

    def model(self, vector: Array, inputs: Array) -> Model:
        """The model with the scheduled values put in."""
        if self.scheduled:
            vector = vector.at[np.array(self.scheduled)].set(inputs)
        return self.family.traced(vector)

    def start(self, model: Model, vector: Any) -> Array:
        """The state at the first time."""
        x0 = jnp.asarray(vector[self.family.size :])
        if self.x0 is not None:
            return x0 * jnp.asarray(self.x0(model), float)
        for kind, part in blocks(space_of(model)):
            if kind == "simplex":
                rest = x0[part] == REST
                x0 = x0.at[part].set(jnp.where(rest, 1 - x0[part].sum(where=~rest), x0[part]))
        return x0

    def code(self) -> Any:
        """A key that changes with the code, but not with the parameters' values."""

        def pieces(t: Array, x: Array, vector: Array, inputs: Array) -> Any:
            model = self.model(vector, inputs)
            change = rates if has_per_capita(model) else field
            seen = self.observe(model, x), self.start(model, vector), in_range(model)
            return change(model, t, x), seen, largest_step(model, True, t)

        example = self.family.example
        sizes: Any = (), len(example.states), len(self.family.names), len(self.scheduled)
        with user_code("The model"):
            code = code_of(trace(pieces, *map(np.zeros, sizes)))
        return code, space_of(example), has_per_capita(example), eqx.tree_pformat(self.solver)
