"""RODAS, the Rosenbrock method that takes stiff runs. diffrax has no such method.

It is of order 4 and L-stable, and has an embedded estimate of order 3 (Hairer and Wanner, Solving
Ordinary Differential Equations II, section VI.4). With J = ∂f/∂u, each stage k_i solves

    (I / gamma - h J) k_i = h f(t + c_i h, u + Σ a_ij k_j) + Σ c_ij k_j + d_i h² ∂f/∂t.

All share one matrix and none iterates, so every step is the same arithmetic, as the fused engine
needs. The last stage corrects the embedded solution, and so is the error estimate.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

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


def step(velocity: Callable[..., Array], t: Array, u: Array, h: Array) -> tuple[Array, list[Array]]:
    """The new point, and the stages."""
    f, jacobian = velocity(t, u), jax.jacfwd(velocity, 1)(t, u)
    drift = h * jax.jvp(lambda t: velocity(t, u), (t,), (jnp.ones_like(t),))[1]
    linear = solver(jnp.eye(len(u), dtype=u.dtype) * (1 / _GAMMA) - h * jacobian)
    solve = _keeping_zeros(linear, jacobian, empty=(u == 0) & (f == 0))
    stages = [solve(h * (f + _GAMMA * drift))]
    for stage in _STAGES:
        new = combine(stage.argument, stages, u)
        f = velocity(t + stage.time * h, new)
        change = h * (f + stage.drift * drift if stage.drift else f)
        stages.append(solve(combine(stage.right, stages, change)))
    return new + stages[-1], stages
