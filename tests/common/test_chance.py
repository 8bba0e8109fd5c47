"""Random numbers that JAX would draw once and keep are refused, and fixed ones are not."""

import dataclasses
import functools
import os
import random
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxgame as jg
from jaxgame.models._checks import checked

RNG, OWN, FROZEN = np.random.default_rng(1), random.Random(1), scipy.stats.norm()
REFUSED = functools.partial(pytest.raises, jg.InputError, match=r"np\.random.*jg\.Reactions")


def logistic(noise):
    return jg.ODE(lambda t, x, p: x * (p["r"] - x + noise()), ["n"], {"r": 1}, population=True)


class Weather:
    def __init__(self):
        self.generators = {"storms": np.random.RandomState(0)}

    def storm(self):
        return float(self.generators["storms"].rand() < 1e-9)


NOISES = {
    "numpy": lambda: np.random.randn(),
    "python": lambda: random.gauss(0, 1),
    "a generator": lambda: RNG.normal(),
    "scipy": lambda: scipy.stats.norm.rvs(),
    "a new generator": lambda: np.random.default_rng().normal(),
    "the system": lambda: os.urandom(4)[0] + 256 * int.from_bytes(os.urandom(4)),
    "a key from numpy": lambda: jax.random.normal(jax.random.key(np.random.randint(2**31))),
    "under jit": jax.jit(lambda: np.random.randn()),
    # These give the same number in every call that the check makes.
    "rare, numpy": lambda: np.random.poisson(1e-9),
    "rare, python": lambda: 1.0 if random.random() < 1e-9 else 0.0,
    "rare, python's own": lambda: float(OWN.random() < 1e-9),
    "rare, a generator": functools.partial(RNG.binomial, 1, 1e-9),
    "rare, scipy": lambda: float(FROZEN.rvs() > 9),
    "rare, in an object": Weather().storm,
}


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_noise_in_the_equations_is_refused_every_time(noise):
    checked(logistic(lambda: 0.0))  # The same equations without noise must not vouch for these.
    for _ in range(2):
        with REFUSED():
            jg.simulate(logistic(noise), [1.0], 100)


NOISY = logistic(np.random.randn)
BIRTHS = jg.Reactions(lambda t, x, p: [x[0] * np.random.rand(), x[0]], [1, -1], ["n"])
QUIET = logistic(lambda: 0.0)
SHOCK = jg.Event("shock", every=1, do=lambda t, x, p: x * np.random.rand())


class Noisy(jg.Model):
    states = ("n",)

    def vector_field(self, t, x):
        return RNG.normal() - x


USES = {
    "sweep": lambda: jg.sweep(NOISY, {"r": [1, 2]}, x0=[1]),
    "builder": lambda: jg.sweep(lambda r: NOISY.with_parameters({"r": r}), {"r": [1]}, x0=[1]),
    "equilibria": lambda: jg.equilibria(NOISY),
    "jacobian": lambda: jg.jacobian(NOISY, [1]),
    "cycle": lambda: jg.cycle(NOISY, [1]),
    "bifurcations": lambda: jg.bifurcations(NOISY, "r", (1, 2)),
    "grad": lambda: jax.grad(lambda x: jg.simulate(NOISY, x, 1).x[-1, 0])(jnp.ones(1)),
    "sample": lambda: jg.sample(BIRTHS, [5], 1, runs=2),
    "stationary": lambda: jg.stationary(BIRTHS),
    "map": lambda: jg.simulate(jg.Map(lambda t, x, p: x * np.random.rand(), ["n"]), [1], 5),
    "event": lambda: jg.simulate(jg.Hybrid(QUIET, SHOCK), [1], 5),
    "class": lambda: jg.simulate(Noisy(), [1], 5),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_every_tool_and_every_kind_of_model(use):
    with REFUSED():
        use()


def _reseeded():
    np.random.seed(0)
    return np.random.rand()


_drawn_once = functools.cache(lambda: RNG.normal())
FIXED = {
    "seeded": lambda: np.random.default_rng(0).normal(),
    "seeded globally": _reseeded,
    "kept": lambda: _drawn_once(),
    "a density": lambda: scipy.stats.norm.pdf(1.0),
    "a fixed key": lambda: jax.random.normal(jax.random.key(0)),
}


@pytest.mark.parametrize("constant", FIXED.values(), ids=FIXED)
def test_a_random_constant_is_no_noise(constant):
    growth = checked(logistic(constant)).vector_field(0, jnp.ones(1))
    assert growth == pytest.approx(float(constant()))


@settings(max_examples=5)
@given(st.integers(0, 2**32))
def test_the_same_code_with_a_seed_and_without(seed):
    def model(seed):
        return logistic(lambda: np.random.default_rng(seed).normal())

    checked(model(seed))
    with REFUSED():
        checked(model(None))


def test_the_draws_of_another_thread_are_not_the_models():
    asked, drawn, stop = threading.Event(), threading.Event(), threading.Event()

    def draw():
        while not stop.is_set():
            was_asked = asked.wait(0.001)
            random.random()
            if was_asked:
                asked.clear()
                drawn.set()

    def meanwhile():
        """The worst case: the other thread draws during every call of the model."""
        drawn.clear()
        asked.set()
        return 1.0 * drawn.wait()

    (thread := threading.Thread(target=draw)).start()
    try:
        assert checked(logistic(meanwhile)).vector_field(0, jnp.ones(1)) == 1
    finally:
        stop.set()
        thread.join()


def _start(model, x0):
    return {"start": x0[0]}


@pytest.mark.parametrize(
    ("what", "changes"),
    [
        ("The builder", {"model": lambda r: QUIET.with_parameters({"r": r * np.random.rand()})}),
        ("The function `x0`", {"x0": lambda model: RNG.random(1)}),
        ("The measure", {"measure": lambda model, x0: {"start": x0[0] * random.random()}}),
    ],
)
def test_one_draw_for_all_points_gets_a_warning(what, changes):
    options = {"model": QUIET, "axes": {"r": [1, 2]}, "x0": [1], "measure": _start}
    with pytest.warns(UserWarning, match=f"{what}.*np.random.*`key`") as caught:
        ds = jg.sweep(**options | changes)
    assert len(caught) == 1 and ds["start"][0] == ds["start"][1]
    with warnings.catch_warnings(action="error"):
        jg.sweep(**options)


def test_noise_in_a_loop_is_refused():
    @dataclasses.dataclass(frozen=True)
    class Walk(jg.Measure):
        def start(self, model, x0):
            return x0[0]

        def step(self, model, x):
            return x + np.random.randn()

        def done(self, model, x):
            return abs(x) > 10

        def finish(self, model, x):
            return {"end": x}

    with pytest.raises(jg.InputError, match=r"`Walk` draws.*`key`"):
        jg.sweep(QUIET, {"r": [1]}, x0=[1], measure=Walk())
