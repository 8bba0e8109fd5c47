"""Give every point to the fastest solver first, and hand on only those that it cannot finish.

A *pass* is one call of a kernel on some of a sweep's points. `dynamics/_retries.py` says which
pass follows which; here they are compiled, for either engine, and run.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxgame.dynamics._diffrax_internals import diffrax, is_explicit_fsal
from jaxgame.dynamics._integrator import Integrator
from jaxgame.dynamics._retries import Attempt, Retries, plain_may_help
from jaxgame.dynamics._sliding import may_slide_on_many
from jaxgame.dynamics._stabilised import Stabilised
from jaxgame.dynamics._step_control import InitialValueProblem
from jaxgame.dynamics._steppers import DiffraxStepper, Explicit, Implicit, Stepper
from jaxgame.dynamics._tableaus import TSIT5
from jaxgame.lanes._kernel import remembered
from jaxgame.lanes._loop import Kernel, Loop
from jaxgame.lanes._points import cast, repeated, rows_of
from jaxgame.measures._engines import fused_kernel, loop_kernel
from jaxgame.measures._measure import Batch, Results, Settings
from jaxgame.models._model import Model
from jaxgame.models._tracing import depends_on_time, fingerprint
from jaxgame.models._traits import on_a_grid


class Passes(NamedTuple):
    """All the passes of one loop, ready to run."""

    run: Callable[[Any], Results]
    engine: str
    reason: str
    """Why that engine runs."""


class Pass(NamedTuple):
    """A further pass that a measure has reasons of its own for."""

    takes: Sequence[int]
    """The statuses whose points it solves again."""
    run: Callable[[Any], Results]


def run_passes(points: Any, results: Results, passes: Sequence[Pass]) -> Results:
    """Replace results by those of the later passes, where their status asks for it."""
    for takes, run in passes:
        if results["status"].any():
            rows = np.flatnonzero(np.isin(results["status"], takes))
            _replace_rows(points, results, rows, run)
    return results


def run_with_retries(
    run: Callable[[Attempt, Any], Results], retries: Retries, attempt: Attempt, points: Any
) -> Results:
    """Make `attempt` at all the points, and at each whatever attempts its status leads to."""
    results = run(attempt, points)
    if not results["status"].any():
        return results
    status = np.array(results["status"])
    statuses_for: dict[Attempt, list[int]] = {}
    for code in np.unique(status[status != 0]):
        if (following := retries.after(attempt, int(code))) is not None:
            statuses_for.setdefault(following, []).append(code)
    for following, codes in statuses_for.items():
        again = functools.partial(run_with_retries, run, retries, following)
        _replace_rows(points, results, np.flatnonzero(np.isin(status, codes)), again)
    return results


def _replace_rows(
    points: Any, results: Results, rows: np.ndarray, run: Callable[[Any], Results]
) -> None:
    if not len(rows):
        return
    for name, values in run(rows_of(points, rows)).items():
        for old, new in zip(jax.tree.leaves(results[name]), jax.tree.leaves(values), strict=True):
            old[rows] = new


def as_attempted(problems: InitialValueProblem, attempt: Attempt) -> InitialValueProblem:
    """The problems with what an attempt sets as data, which needs no new kernel."""
    if attempt.plain:
        problems = problems._replace(all_plain=np.ones(len(problems.x0), bool))
    if attempt.steps < np.inf:
        problems = problems._replace(max_steps=np.minimum(problems.max_steps, attempt.steps))
    return problems


class Solvers:
    """The kernels for one model, each compiled when first needed."""

    def __init__(
        self,
        model: Model,
        x0: np.ndarray,
        settings: Settings,
        *,
        solver: "diffrax.AbstractSolver | None" = None,
        **values: Any,
    ):
        """`solver` is the user's choice, from `checked_solver`.

        `values` are the fields of `InitialValueProblem` that all points share.
        """
        self.settings, self.dtype, self.solver = settings, np.dtype(settings.dtype), solver
        self.values = {name: np.asarray(value, self.dtype) for name, value in values.items()}
        self.values["all_plain"] = np.array(False)
        self.example = InitialValueProblem(*cast((model, x0), self.dtype), **self.values)
        shapes = [a.shape for a in jax.tree.leaves(model) if eqx.is_array(a)]
        self.code = fingerprint(model)
        self.key = (self.code, tuple(shapes), self.dtype, settings.engine)
        self.timed = remembered((self.key, "timed"), lambda: depends_on_time(model))

    def retries(self, *, plain: bool = True, **options: Any) -> Retries:
        """The attempts that are open to this model. `plain` is as in `passes`."""
        model = self.example.model
        many = remembered((self.key, "surfaces"), lambda: may_slide_on_many(model))
        return Retries(plain=plain and plain_may_help(model), few_surfaces=many, **options)

    def problems(self, batch: Batch) -> InitialValueProblem:
        own = cast((batch.model, batch.x0), self.dtype)
        return InitialValueProblem(*own, **repeated(self.values, len(batch)))

    def kernel(self, loop: Any, example: Any = None) -> tuple[Kernel, str, str]:
        """The loop's kernel, its engine and the reason. Equal loops must be equal code."""
        example = self.example if example is None else example
        return loop_kernel(loop, example, self.settings, code=self.code)

    def runner(self, loop: Loop, example: Any = None) -> Callable[[Any], Results]:
        return lambda points: self.kernel(loop, example)[0](points, threads=self.settings.threads)

    def passes(
        self,
        make: Callable[[Integrator], Loop],
        *,
        example: Any = None,
        plain: bool = True,
        **options: bool,
    ) -> Passes:
        """The passes of the loop that `make` builds round an integrator, on the engine that fits.

        The fused engine steps with `Explicit` and the diffrax engine with a diffrax solver. Unless
        the user chose the solver, a stiff point goes on to an implicit one.

        Args:
            make: Gives equal loops for equal integrators.
            example: One point, if the loop's points are not `InitialValueProblem`s.
            plain: Whether a point that fails in logarithms may run again in plain coordinates.
                For that the points must be `InitialValueProblem`s.
            options: For `Integrator`. With `linear`, a grid takes stabilised steps.
        """
        passes, reason = self.fused_passes(make, example=example, plain=plain, **options)
        if passes is not None:
            return passes
        from jaxgame.dynamics._rodas_solver import Rodas  # It loads diffrax.

        on_xla = copy.copy(self)
        on_xla.settings = dataclasses.replace(self.settings, engine="diffrax")
        first = DiffraxStepper(self.solver or diffrax.Tsit5())
        stiff = DiffraxStepper(Rodas())
        retries = self.retries(plain=plain)
        run = on_xla._retrying(make, example, retries, first, stiff, options)
        # What the model cannot do should be raised now, and not in the middle of the sweep.
        on_xla.kernel(make(self._integrator(first, retries.first, options)), example)
        return Passes(run, "diffrax", reason)

    def fused_passes(
        self,
        make: Callable[[Integrator], Loop],
        *,
        example: Any = None,
        plain: bool = True,
        roots: bool = False,
        method: Any = TSIT5,
        **options: bool,
    ) -> tuple[Passes | None, str]:
        """`passes` if the fused engine is wanted and able, and the reason either way.

        `method` is the class of solver if the user chose none, and `roots` begins in roots.
        """
        if self.solver is not None and not is_explicit_fsal(self.solver):
            if self.settings.engine == "diffrax":
                return None, "asked for"
            return None, f"the fused engine cannot compile the solver {type(self.solver).__name__}"
        first: Stepper = Explicit(method if self.solver is None else type(self.solver))
        if self.solver is None and options.get("linear") and on_a_grid(self.example.model):
            first = Stabilised()
        retries = self.retries(plain=plain, roots=roots)
        loop = make(self._integrator(first, retries.first, options))
        point = self.example if example is None else example
        kernel, reason = fused_kernel(loop, point, self.settings, code=self.code)
        if kernel is None:
            return None, reason
        run = self._retrying(make, example, retries, first, Implicit(), options)
        return Passes(run, "fused", reason), reason

    def _integrator(self, stepper: Stepper, attempt: Attempt, options: Any) -> Integrator:
        hands_over = self.solver is None and not attempt.implicit
        options = {"root": attempt.roots, "surfaces": attempt.surfaces, **options}
        return Integrator(stepper, self.timed, hands_over=hands_over, **options)

    def _retrying(
        self,
        make: Callable[[Integrator], Loop],
        example: Any,
        retries: Retries,
        first: Stepper,
        stiff: Stepper,
        options: Any,
    ) -> Callable[[Any], Results]:
        def run(attempt: Attempt, points: Any) -> Results:
            integrator = self._integrator(stiff if attempt.implicit else first, attempt, options)
            return self.runner(make(integrator), example)(as_attempted(points, attempt))

        return functools.partial(run_with_retries, run, retries, retries.first)
