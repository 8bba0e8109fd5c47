"""Finding a model's jumps in its trace. Each expected place is read off the formula by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxgame as jg
from jaxgame.dynamics import _event_location
from jaxgame.models._switches import has_jumps, has_kinks, switches_of

# Each is a function of one number, and has one jump between 0.6 and 1.4, at 1.
JUMPS = {
    "where": lambda v: jnp.where(v > 1, v, 0),
    "product": lambda v: (v <= 1) * v,
    "sign": lambda v: jnp.sign(v - 1),
    "heaviside": lambda v: jnp.heaviside(v - 1, 0.5),
    "copysign": lambda v: jnp.copysign(2, v - 1),
    "over its size": lambda v: (v - 1) / abs(v - 1),
    "floor": jnp.floor,
    "ceil": jnp.ceil,
    "round": lambda v: jnp.round(v / 2),
    "cast": lambda v: v.astype(int) * 1.0,
    "remainder": lambda v: v % 1,
    "square wave": lambda v: 1.0 * (v % 2 < 1),
    "argmax": lambda v: jnp.array([2.0, 3.0])[jnp.argmax(jnp.stack([v, 2 - v]))],
    "argmin": lambda v: 1.0 * jnp.argmin(jnp.stack([v, 2 - v])),
    "equals the largest": lambda v: 1.0 * (v == jnp.stack([v, 2 - v]).max()),
    "argsort": lambda v: 1.0 * jnp.argsort(jnp.stack([v, 2 - v]))[0],
    "top_k": lambda v: 1.0 * lax.top_k(jnp.stack([v, 2 - v]), 1)[1][0],
    "table": lambda v: jnp.array([4.0, 7.0, 5.0])[jnp.searchsorted(jnp.array([1.0, 2.0]), v)],
    "cond": lambda v: lax.cond(v > 1, jnp.sin, jnp.cos, v),
    "switch": lambda v: lax.switch(v.astype(int), [jnp.sin, jnp.cos], v),
    "in a loop": lambda v: lax.fori_loop(1, 3, lambda i, s: s + (v > i), 0 * v),
}
GUARDS = [
    lambda v: jnp.where(v > 1, v - 1, 0),
    lambda v: jnp.where(v > 0, v * jnp.log(jnp.where(v > 0, v, 1)), 0),
    lambda v: jnp.where(v < 2, v**2, 4 * v - 4),
    lambda v: jnp.sign(v - 1) * (v - 1) ** 2,
    lambda v: jnp.interp(v, jnp.arange(3.0), jnp.array([0.0, 2, 1])),
    lambda v: jnp.clip(v, 1, 2) + jax.nn.relu(v - 1),
]


def side_by_side(functions, **options):
    """A model whose i-th rate is the i-th function of the i-th state, so all compile together."""
    names = [f"x{i}" for i in range(len(functions))]
    return jg.ODE(
        lambda t, x, p: [f(v) for f, v in zip(functions, x, strict=True)], names, **options
    )


@pytest.mark.slow
def test_each_way_to_write_a_jump_is_found_and_can_be_held():
    model, n = side_by_side(list(JUMPS.values())), len(JUMPS)
    switches = switches_of(model)

    @jax.jit
    @jax.vmap
    def held(at, x):
        sides = switches.sides(0.0, at)
        own, margins = model.vector_field(0.0, x), switches.margins(0.0, x, sides)
        # "Equals the largest" compares an entry with itself too.
        return switches.field(0.0, x, sides) - own, margins.min(where=margins != 0, initial=1)

    # Each row moves one state across 1, or not quite, while the others stay at random places.
    rng, moved = np.random.default_rng(0), np.eye(n, dtype=bool)
    start = rng.uniform(0.6, 0.9, (n, n))
    change, margin = held(start, np.where(moved, 1 - 1e-9, start))
    assert_allclose(change, 0, atol=1e-14)
    assert ((margin > 0) & (margin < 1e-8)).all()
    change, margin = held(start, np.where(moved, 1 + 1e-9, start))
    assert_array_equal(np.abs(change) > 0.1, moved)
    assert ((margin < 0) & (margin > -1e-8)).all()


def test_guards_are_left_as_they_are_written():
    model = side_by_side(GUARDS, population=True)
    assert has_kinks(model)
    assert not has_jumps(model)
    # With no watch, the drivers trace what they do for a smooth model.
    assert _event_location.begin(model, jnp.zeros(()), jnp.ones(len(GUARDS))) is None


def test_a_guard_on_a_table_of_differences_is_no_jump():
    def smith(t, x, p):
        gain = (p["A"] @ x)[:, None] - p["A"] @ x
        rates = jnp.where(gain > 0, gain, 0)
        return rates @ x - x * rates.sum(0)

    assert not has_jumps(jg.ODE(smith, list("abc"), {"A": np.eye(3)}, space="simplex"))


def test_a_jump_counts_although_the_default_parameters_hide_it():
    def harvest(t, x, p):
        return x * (1 - x) - jnp.where(x > p["threshold"], p["catch"], 0)

    assert has_jumps(jg.ODE(harvest, "n", {"threshold": 1e9, "catch": 0}, population=True))


def test_a_choice_between_parameters_is_no_switch():
    model = jg.ODE(lambda t, x, p: jnp.where(p["a"] > 1, -x, x), "x", {"a": 1})
    assert not has_jumps(model)
    assert not has_kinks(model)


PAYOFF = np.array([[1.0, 3], [2, 1]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "game",
    [
        jg.DensityGame(PAYOFF, [1, 2]),
        jg.Replicator(PAYOFF),
        jg.PublicGoods(group_size=8, multiplier=4, birth=1, death=1.2),
        jg.Moran(PAYOFF, 20, 0.5),
        jg.Moran(PAYOFF, 20, 0.5, rule="fermi"),
    ],
    ids=lambda game: type(game).__name__,
)
def test_built_in_games_are_rightly_taken_to_have_no_jump(game):
    copy = jg.ODE(lambda t, x, p: game.vector_field(t, x), game.states, space=game.space)
    assert not has_jumps(copy)
