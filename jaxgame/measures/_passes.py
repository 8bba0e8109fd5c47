"""Give every point to the fastest solver first, and hand on only those that it cannot finish."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxgame.dynamics._integrator import Integrator
from jaxgame.dynamics._settings import RETRIED_PLAIN, needs_plain_retry
from jaxgame.dynamics._step_control import NEEDS_LOGARITHMS, STIFF, InitialValueProblem
from jaxgame.dynamics._steppers import Explicit, Implicit
from jaxgame.lanes._kernel import remembered
from jaxgame.lanes._loop import Kernel, Loop
from jaxgame.lanes._points import cast, repeated, rows_of
from jaxgame.measures._engines import loop_kernel
from jaxgame.measures._measure import Batch, Results, Settings
from jaxgame.models._model import Model
from jaxgame.models._tracing import depends_on_time, fingerprint
from jaxgame.models.wrappers._events import flow_of


class Pass(NamedTuple):
    takes: Sequence[int]
    """The statuses whose points it solves again."""
    run: Callable[[Any], Results]


def run_passes(points: Any, results: Results, passes: Sequence[Pass]) -> Results:
    """Replace results by those of the later passes, where their status asks for it."""
    for takes, run in passes:
        if results["status"].any() and len(
            rows := np.flatnonzero(np.isin(results["status"], takes))
        ):
            for name, values in run(rows_of(points, rows)).items():
                olds, news = jax.tree.leaves(results[name]), jax.tree.leaves(values)
                for old, new in zip(olds, news, strict=True):
                    old[rows] = new
    return results


class Solvers:
    """The kernels of one kind of loop for one model, each compiled when first needed."""

    def __init__(self, model: Model, x0: np.ndarray, settings: Settings, **values: Any):
        """`values` are the fields of `InitialValueProblem` that all points share."""
        self.settings, self.dtype = settings, np.dtype(settings.dtype)
        self.values = {name: np.asarray(value, self.dtype) for name, value in values.items()}
        self.values["all_plain"] = np.array(False)
        self.example = InitialValueProblem(*cast((model, x0), self.dtype), **self.values)
        shapes = [a.shape for a in jax.tree.leaves(model) if eqx.is_array(a)]
        self.code = fingerprint(model)
        self.key = (self.code, tuple(shapes), self.dtype, settings.engine)
        self.timed = remembered((self.key, "timed"), lambda: depends_on_time(model))

    def problems(self, batch: Batch) -> InitialValueProblem:
        own = cast((batch.model, batch.x0), self.dtype)
        return InitialValueProblem(*own, **repeated(self.values, len(batch)))

    def kernel(self, loop: Any, example: Any = None) -> tuple[Kernel, str, str]:
        """The loop's kernel, its engine and the reason. Equal loops must be equal code."""
        example = self.example if example is None else example
        return loop_kernel(loop, example, self.settings, code=self.code)

    def runner(self, loop: Loop, example: Any = None) -> Callable[[Any], Results]:
        return lambda points: self.kernel(loop, example)[0](points, threads=self.settings.threads)

    def escalation(
        self, make: Callable[[Integrator], Loop], stepper: Explicit, hands_over: bool = True
    ) -> list[Pass]:
        """The passes in logarithms: explicit, implicit, and for want of better in plain numbers."""
        explicit = self.runner(make(Integrator(stepper, self.timed, hands_over=hands_over)))
        implicit = self.runner(make(Integrator(Implicit(), self.timed)))
        stiff = Pass([STIFF], implicit)

        def plain(points: InitialValueProblem) -> Results:
            points = points._replace(all_plain=np.ones(len(points.x0), bool))
            return run_passes(points, explicit(points), [stiff])

        retries = [Pass(RETRIED_PLAIN, plain)] * needs_plain_retry(flow_of(self.example.model))
        return [Pass([NEEDS_LOGARITHMS], explicit), stiff, *retries]
