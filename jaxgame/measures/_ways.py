"""Whether a sweep ends sooner with a point in each lane, or with each point's arrays kept whole.

Lanes do all arithmetic in full vectors, but their code, and so their time to compile, grows with
the number of operations. Whole arrays compile in a fixed time, and pay for each pass over one.

The choice is made once for a sweep, from its size and the model's trace and never from a clock or
the devices. So every chunk, every worker and a resumed store round alike. Costs are counted in
operations on one number in lanes, and were fitted to random communities of 4 to 30 species on an
AVX2 core.
"""

import math
from typing import Any

from jaxgame.common._jaxpr import equations
from jaxgame.models._model import Model, size_of
from jaxgame.models._tracing import traced_model
from jaxgame.models._traits import on_a_grid

LANES, WHOLE = "fused", "wide"

# Up to these sizes lanes compile as soon as whole arrays do, and run faster.
_FEW_STATES, _FEW_OPERATIONS = 4, 1000
# With derivatives, lanes take some seconds to compile at this many operations in all directions.
_FEW_WITH_DERIVATIVES = 2000
# What the solver and its coordinates add to one evaluation of the equations, for each state.
_SOLVER_PER_STATE = 12
# With whole arrays an evaluation costs this much to begin with, this for each equation of the
# trace, and this for each operation, which no longer spills from the registers.
_WHOLE_OVERHEAD, _WHOLE_PER_EQUATION, _WHOLE_PER_OPERATION = 120, 4, 0.25
# Arrays of up to this many states fill a vector or two, so each pass waits for the one before. That
# costs this much more: games of 5 to 8 strategies ran 3 to 6 times as fast in lanes on AVX-512.
# With more states the wait is still there, but `Attractor`'s matrices cost lanes as much.
_SHORT_ARRAYS, _WAIT_FOR_SHORT_ARRAYS = 8, 180
# Compiling an operation for lanes takes as long as running it for about this many points.
_POINTS_PER_COMPILE = 12_000


def ways_for(model: Model, points: int) -> tuple[str, ...]:
    """The back ends to try, the faster first."""
    if on_a_grid(model):  # Lanes cannot take a step whose stages vary in number.
        return WHOLE, LANES
    trace, operations = _cost(model)
    if size_of(model) <= _FEW_STATES and operations <= _FEW_OPERATIONS:
        return LANES, WHOLE
    whole = _WHOLE_OVERHEAD + _WHOLE_PER_EQUATION * len(trace) + _WHOLE_PER_OPERATION * operations
    whole += _WAIT_FOR_SHORT_ARRAYS if size_of(model) <= _SHORT_ARRAYS else 0
    lanes_repay = points * (whole - operations) > _POINTS_PER_COMPILE * operations
    return (LANES, WHOLE) if lanes_repay else (WHOLE, LANES)


def ways_with_derivatives(model: Model, directions: int) -> tuple[str, ...]:
    """`ways_for` a run that carries derivatives, each of which adds as much code to lanes again."""
    small = _cost(model)[1] * directions <= _FEW_WITH_DERIVATIVES and not on_a_grid(model)
    return (LANES, WHOLE) if small else (WHOLE, LANES)


def _cost(model: Model) -> tuple[list[Any], int]:
    """The equations of the trace, and the operations in one stage of a step."""
    trace = equations(traced_model(model))
    return trace, sum(map(_operations, trace)) + _SOLVER_PER_STATE * size_of(model)


def _operations(equation: Any) -> int:
    """About how many operations on single numbers it comes to."""
    results = sum(var.aval.size for var in equation.outvars)
    if equation.primitive.name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        return results * math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
    if equation.primitive.name.startswith("reduce"):
        return int(equation.invars[0].aval.size)
    return int(results)
