"""Which loop runs a model with chance."""

import dataclasses
from typing import Any

import numpy as np

from jaxgame.common._arguments import one_of
from jaxgame.common._arrays import require_float64
from jaxgame.common._errors import InputError
from jaxgame.dynamics._integrator import Integrator
from jaxgame.dynamics._solvers import checked_solver, is_rodas
from jaxgame.dynamics._stabilised import Stabilised
from jaxgame.dynamics._steppers import DiffraxStepper, Explicit, Implicit, Stepper
from jaxgame.lanes._points import point_at
from jaxgame.models._jump import as_counts
from jaxgame.models._model import Model, cells_of, space_of
from jaxgame.models._space import contains
from jaxgame.models._tracing import depends_on_time
from jaxgame.models._traits import (
    as_state,
    counts_individuals,
    environment_of,
    has_chance,
    noise_of,
    on_a_grid,
    steady,
)
from jaxgame.stochastic.runs._diffrax_steps import checked_sde_solver
from jaxgame.stochastic.runs._diffusion import Diffusion
from jaxgame.stochastic.runs._gillespie import Gillespie, Recording, check_bound
from jaxgame.stochastic.runs._run import Event
from jaxgame.stochastic.runs._sde import WhiteNoise
from jaxgame.stochastic.runs._switched_ode import SwitchedOde


@dataclasses.dataclass(frozen=True)
class Process:
    """A way to run a model."""

    name: str
    """"gillespie" or "diffusion" for individuals, "sde" for white noise, and else "ode"."""
    order: int | None
    """The power of the step to which the bias of a mean is proportional, if there is a step."""
    timed: bool
    switching: bool
    solver: Any = None
    """The user's choice among diffrax's. For "ode" it is the `Integrator`."""

    @property
    def counts(self) -> bool:
        return self.name in ("gillespie", "diffusion")

    @property
    def engine(self) -> str:
        """As `kernel_for` takes it."""
        if self.name == "ode":
            return "jax" if isinstance(self.solver.stepper, DiffraxStepper) else "auto"
        return "auto" if self.solver is None else "jax"

    def starts(self, models: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Starts in the units of the runs, and whether each is valid. The first axis is points."""
        if self.counts:
            return as_counts(models, x, whole=self.name == "gillespie")
        x = np.asarray(as_state(models, x), float)
        return x, np.asarray(contains(space_of(point_at(models, 0)), x))

    def loop(self, records: int | None = None, event: Event | None = None) -> Any:
        """The loop for one `Run`. With `records` it saves that many evenly spaced rows."""
        common: Any = {"switching": self.switching, "records": records, "event": event}
        if self.name == "sde":
            return WhiteNoise(solver=self.solver, **common)
        if self.name == "diffusion":
            return Diffusion(solver=self.solver, thinned=self.timed, **common)
        if self.name == "ode":
            return SwitchedOde(integrator=self.solver, **common)
        if records is None:
            return Gillespie(self.timed, event)
        return Recording(self.timed, records=records)


def process_of(model: Model, method: str | None = None, solver: Any = None) -> Process:
    """The process that suits a checked model, and the user's `method` and `solver`."""
    if not has_chance(model):
        raise InputError(
            f"{type(model).__name__} is deterministic. Give it noise with `Noisy` or `Switching`, "
            "or use a model that counts individuals: `CompetitionGame`, `PayoffBirthGame`, "
            "`Moran`, `Reactions`, or `Individuals(model, scale)`."
        )
    require_float64("A model with chance")
    inner, timed, switching = steady(model), depends_on_time(model), bool(environment_of(model))
    if method is not None:
        one_of("method", method, ("gillespie", "diffusion"))
    if counts_individuals(inner):
        if method == "diffusion":
            solver = checked_sde_solver(solver, ito_only=True)
            return Process("diffusion", 1, timed, switching, solver)
        if solver is not None:
            raise InputError("`solver` is for `method='diffusion'`; exact runs have no step.")
        check_bound(inner, timed)
        return Process("gillespie", None, timed, switching)
    noise = noise_of(inner)
    if method == "diffusion" and noise is None:
        raise InputError(
            "`method='diffusion'` is for models that count individuals. Leave `method` out."
        )
    if noise is None:
        return Process("ode", None, timed, switching, _integrator(inner, timed, solver))
    order = 2 if noise.per_capita and solver is None else 1
    return Process("sde", order, timed, switching, checked_sde_solver(solver))


def _integrator(model: Model, timed: bool, solver: Any) -> Integrator:
    """What takes differential equations from one jump of the environment to the next."""
    stepper: Stepper = Stabilised() if on_a_grid(model) else Explicit()
    if (solver := checked_solver(solver)) is not None:
        stepper = Implicit() if is_rodas(solver) else DiffraxStepper(solver)
    return Integrator(stepper, timed, hands_over=False, linear=cells_of(model) is not None)
