"""Predictions and their derivatives, for many lanes at once.

The loss, the tolerance, the horizon and the choice of parameters are all data, so the search, the
profiles and the bootstrap share one compilation. A stiff model needs a second, for the implicit
method, which is made only when a lane asks for it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.common._status import Status
from jaxgame.dynamics._retries import Attempt, Retries, plain_may_help
from jaxgame.dynamics._step_control import STIFF
from jaxgame.dynamics._steppers import Implicit, Stepper
from jaxgame.fitting.problem._fit_steppers import stepper_for
from jaxgame.fitting.problem._path import LANE, Lanes, path_of
from jaxgame.fitting.problem._system import System, compiled
from jaxgame.lanes._vmapped import in_blocks
from jaxgame.models._traits import is_discrete

# After each of these numbers of steps the explicit method is asked whether the lane is stiff. The
# first is shorter than `simulate`'s, since a fit pays for it again at every evaluation.
_TRIALS = (512, 4096, 32768)
# A lane's times are padded to a multiple of this, so that data of a similar length share the code.
_TIMES_IN_MULTIPLES_OF = 128
# The least room that is left for other times than the data's, at which to draw curves.
_SPARE_TIMES = 32


class Predictions(NamedTuple):
    """What is observed, NaN from a failure on, and its derivative along each direction."""

    values: Float[np.ndarray, "lane time output"]
    slopes: Float[np.ndarray, "lane time output direction"]


class Predictor:
    """Solves any number of lanes, and tries failed ones again by the rules of `simulate`.

    Args:
        system: What to solve.
        directions: The changes of the vector along which to differentiate.
        times: The most times that a series has.
        block: How many lanes to solve together.

    Attributes:
        length: The most times that a lane may have.
    """

    def __init__(
        self,
        system: System,
        directions: Float[np.ndarray, "direction slot"],
        *,
        times: int,
        block: int,
    ):
        self._system, self._directions, self._block = system, directions, block
        multiples = -(-(times + _SPARE_TIMES) // _TIMES_IN_MULTIPLES_OF)
        self.length = multiples * _TIMES_IN_MULTIPLES_OF
        model = system.family.example
        self._plain_may_help = not is_discrete(model) and plain_may_help(model)
        self._may_turn_implicit = not is_discrete(model) and system.solver is None
        self._first = self._compile(stepper_for(system.solver))

    def __call__(self, lanes: Lanes, *, rtol: float, implicit: bool) -> Predictions:
        """Solve the lanes. Unless `implicit`, a stiff one is left to run out of steps."""
        trials = _TRIALS if implicit and self._may_turn_implicit else ()
        retries = Retries(plain=self._plain_may_help, trials=trials)
        return self._solve(retries, retries.first, lanes, rtol)

    def _solve(self, retries: Retries, attempt: Attempt, lanes: Lanes, rtol: float) -> Predictions:
        """Make one attempt at all the lanes, and then the next at those that it failed."""
        run = self._implicit if attempt.implicit else self._first
        times = lanes.times.shape[1]

        def one_block(block: Lanes) -> Any:
            settings = self._directions, np.float64(rtol), np.bool_(attempt.plain)
            values, slopes, status, stiff = map(np.asarray, run(self._padded(block), *settings))
            # The directions move to the last axis here, once the padding is gone.
            return values[:, :times], np.moveaxis(slopes[:, :, :times], 1, -1), status, stiff

        limited = lanes._replace(steps=np.minimum(lanes.steps, attempt.steps))
        values, slopes, status, stiff = in_blocks(one_block, limited, self._block)

        # A lane that has spent its own allowance, and not just a trial's, has failed for good.
        spent, on_trial = status == Status.MAX_STEPS, attempt.steps < lanes.steps
        status = np.where(spent & stiff, STIFF, status)
        may_go_on = on_trial | ~spent
        for code in np.unique(status[may_go_on]):
            if (following := retries.after(attempt, int(code))) is not None:
                rows = may_go_on & (status == code)
                again = Lanes(*(part[rows] for part in lanes))
                values[rows], slopes[rows] = self._solve(retries, following, again, rtol)
        return Predictions(values, slopes)

    def _padded(self, lanes: Lanes) -> Lanes:
        """The lanes as floats, with the last time repeated up to the compiled length."""
        lanes = Lanes(*(np.asarray(part, float) for part in lanes))
        kept = np.minimum(np.arange(self.length), lanes.times.shape[1] - 1)
        return lanes._replace(
            times=lanes.times[:, kept],
            inputs=lanes.inputs[:, kept],
            restarts=lanes.restarts[:, kept],
        )

    @functools.cached_property
    def _implicit(self) -> Callable[..., Any]:
        return self._compile(Implicit())

    def _compile(self, stepper: Stepper) -> Callable[..., Any]:
        system = self._system

        def run(lanes: Lanes, directions: Array, rtol: Array, plain: Array) -> Any:
            def one(lane: Lanes, direction: Array) -> Any:
                def outputs(vector: Any) -> Any:
                    moved = lane._replace(vector=vector)
                    path = path_of(system, stepper, moved, rtol=rtol, plain=plain)
                    return path.outputs, (path.status, path.stiff)

                values, slopes, ending = jax.jvp(outputs, [lane.vector], [direction], has_aux=True)
                return values, slopes, *ending

            # Only the slopes depend on the direction, so the path itself is solved once.
            every_direction = jax.vmap(one, (None, 0), (None, 0, None, None))
            return jax.vmap(every_direction, (0, None), axis_name=LANE)(lanes, directions)

        def zeros(*shape: int) -> np.ndarray:
            return np.zeros((self._block, *shape))

        example = Lanes(
            vector=zeros(len(system.family.names)),
            times=zeros(self.length),
            inputs=zeros(self.length, len(system.scheduled)),
            restarts=zeros(self.length, len(system.family.example.states)),
            intervals=zeros(),
            steps=zeros(),
            steps_per_interval=zeros(),
        )
        settings = self._directions, np.float64(0), np.False_
        return compiled((system.code, stepper), run, example, *settings)
