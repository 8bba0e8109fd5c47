"""RODAS, the Rosenbrock method that takes stiff runs. diffrax has no such method.

It is of order 4 and L-stable, and has an embedded estimate of order 3 (Hairer and Wanner, Solving
Ordinary Differential Equations II, section VI.4). With J = ∂f/∂u, each stage k_i solves

    (I / gamma - h J) k_i = h f(t + c_i h, u + Σ a_ij k_j) + Σ c_ij k_j + d_i h² ∂f/∂t.

All share one matrix and none iterates, so every step is the same arithmetic, as the fused engine
needs. The last stage corrects the embedded solution, and so is the error estimate. A wide
model takes the same steps, but may solve for them in the ways of `sparse/`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.dynamics._step_control import Accuracy
from jaxgame.dynamics.sparse import _krylov
from jaxgame.dynamics.sparse._methods import FEW_STATES, methods_for
from jaxgame.lanes._linalg import solver

ORDER = 4
_GAMMA = 0.25


class _Stage(NamedTuple):
    time: float
    """c_i."""
    drift: float
    """d_i."""
    argument: tuple[float, ...]
    """a_ij."""
    right: tuple[float, ...]
    """c_ij."""


_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
# The stages after the first, which has c = 0 and d = gamma.
_STAGES = (
    _Stage(time=0.386, drift=-0.1043, argument=(1.544,), right=(-5.6688,)),
    _Stage(
        time=0.21,
        drift=0.1035,
        argument=(0.9466785280815826, 0.2557011698983284),
        right=(-2.430093356833875, -0.2063599157091915),
    ),
    _Stage(
        time=0.63,
        drift=-0.0362,
        argument=(3.314825187068521, 2.896124015972201, 0.9986419139977817),
        right=(-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    ),
    _Stage(
        time=1.0,
        drift=0.0,
        argument=_FIFTH,
        right=(7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    ),
    _Stage(
        time=1.0,
        drift=0.0,
        argument=(*_FIFTH, 1.0),
        right=(
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ),
    ),
)
# The stages' weights in the quadratic and the cubic term of the interpolant.
DENSE = (
    (
        10.12623508344586,
        -7.487995877610167,
        -34.80091861555747,
        -7.992771707568823,
        1.025137723295662,
    ),
    (
        -0.6762803392801253,
        6.087714651680015,
        16.43084320892478,
        24.76722511418386,
        -6.594389125716872,
    ),
)


def combine(weights: Sequence[float], terms: Sequence[Array], start: Array | None = None) -> Array:
    """start + Σ weight * term, with no code for a weight of zero."""
    for weight, term in zip(weights, terms, strict=False):
        if weight:
            start = float(weight) * term if start is None else start + float(weight) * term
    return jnp.zeros_like(terms[0]) if start is None else start


def _keeping_zeros(linear: Callable[[Array], Array], jacobian: Array, empty: Array) -> Any:
    """`linear`, with exact zeros for the `empty` types that nothing feeds.

    Pivoting would give them others' rounding, from which an absent type could invade.
    """
    unfed = empty & ((jacobian == 0) | empty).all(1)

    def solve(right: Array) -> Array:
        # One empty type may feed another, as in a chain of stages that fills from its first.
        fed = (jnp.where(empty, right, 0) != 0) | (empty & ~unfed)
        held = unfed & (right == 0) & ~((jacobian != 0) & fed).any(1)
        return jnp.where(held, 0, linear(right))

    return solve


def _dense_solver(field: Callable[[Array], Array], u: Array, f: Array, h: Array) -> Any:
    jacobian = jax.jacfwd(field)(u)
    linear = solver(jnp.eye(len(u), dtype=u.dtype) * (1 / _GAMMA) - h * jacobian)
    return _keeping_zeros(linear, jacobian, empty=(u == 0) & (f == 0))


def step(
    velocity: Callable[..., Array],
    t: Array,
    u: Array,
    h: Array,
    accuracy: Callable[[], Accuracy] = Accuracy,
    *,
    eliminate: bool = False,
) -> tuple[Array, list[Array]]:
    """The new point, and the stages.

    `accuracy` is called only if they are found by iteration. `eliminate` keeps that for where
    nothing else is possible, since the iteration for a derivative has nothing to fall back on.
    """
    f = velocity(t, u)
    drift = h * jax.jvp(lambda t: velocity(t, u), (t,), (jnp.ones_like(t),))[1]
    if len(u) > FEW_STATES:
        h = jnp.asarray(h, u.dtype)
        stages = list(_wide_stages(velocity, t, u, h, drift, accuracy, eliminate))
        return combine(_STAGES[-1].argument, stages, u) + stages[-1], stages
    solve = _dense_solver(functools.partial(velocity, t), u, f, h)
    stages = [solve(h * (f + _GAMMA * drift))]
    for stage in _STAGES:
        new = combine(stage.argument, stages, u)
        f = velocity(t + stage.time * h, new)
        change = h * (f + stage.drift * drift if stage.drift else f)
        stages.append(solve(combine(stage.right, stages, change)))
    return new + stages[-1], stages


def _wide_stages(
    velocity: Callable[..., Array],
    t: Array,
    u: Array,
    h: Array,
    drift: Array,
    accuracy: Callable[[], Accuracy],
    eliminate: bool,
) -> Array:
    """The stages as rows. They are NaN if iteration fails and no other method can take over."""
    field = functools.partial(velocity, t)
    methods, (f, product) = methods_for(field, u), jax.linearize(field, u)
    stages_by = functools.partial(_stages_in_a_loop, velocity, t, u, h, drift)

    def directly() -> Array:
        if methods.band is None:
            return stages_by(_dense_solver(field, u, f, h))
        return stages_by(methods.band.solver(product, 1 / _GAMMA, h))

    if not methods.iterations or (eliminate and methods.direct):
        return directly()
    rtol, weight = jax.lax.stop_gradient(accuracy())
    stages = stages_by(
        _krylov.solver(
            lambda k: k * (1 / _GAMMA) - h * product(k), rtol, weight, methods.iterations
        )
    )
    if not methods.direct:
        return stages
    return jax.lax.cond(jnp.isfinite(stages[-1]).all(), lambda: stages, directly)


def _stages_in_a_loop(
    velocity: Callable[..., Array], t: Array, u: Array, h: Array, drift: Array, solve: Any
) -> Array:
    """The stages of `step`, with the code of the field and of a solve once, and not six times."""
    table = (_Stage(time=0.0, drift=_GAMMA, argument=(), right=()), *_STAGES)

    def matrix(rows: Any) -> np.ndarray:
        return np.array([(*row, *[0] * (len(table) - len(row))) for row in rows], u.dtype)

    def following(stages: Array, row: Any) -> tuple[Array, None]:
        number, time, weight, argument, right = row
        f = velocity(t + time * h, u + argument @ stages)
        new = solve(h * (f + weight * drift) + right @ stages)
        return jax.lax.dynamic_update_index_in_dim(stages, new, number, 0), None

    times, weights, arguments, rights = zip(*table, strict=True)
    scalars = np.array([times, weights], u.dtype)
    rows = np.arange(len(table)), *scalars, matrix(arguments), matrix(rights)
    return jax.lax.scan(following, jnp.zeros((len(table), len(u)), u.dtype), rows)[0]
