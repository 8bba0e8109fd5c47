"""Models declare what they are, users' models can too, and wrappers pass it on."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgame as jg
from jaxgame.models import _traits as traits
from jaxgame.models._checks import checked, checked_state
from jaxgame.models._declarations import Aspect, Traits, declared
from jaxgame.models._model import Wrapper, has_per_capita
from jaxgame.models._parameters import in_range
from jaxgame.models._tracing import fingerprint
from jaxgame.models.wrappers._builder import Tied

A = [[1, 0.75], [1.25, 0.5]]
MORAN = jg.Moran(A, 10, 0.5)
GAME = jg.DensityGame(A, [1, 2])
GOODS = jg.PublicGoods(8, 3, 1, 1.2)
RICKER = jg.Map(lambda t, x, p: x * jnp.exp(1 - x), ["u", "v"], population=True)
TICK = jg.Event("tick", every=1)

# Those that keep the state as it is. Each model above has a parameter `d`.
WRAPPERS = {
    "Hybrid": lambda model: jg.Hybrid(model, [TICK]),
    "Seasonal": lambda model: jg.Seasonal(model, "d", 0.1, 5),
    "Scheduled": lambda model: jg.Scheduled(model, "d", [1], [2]),
    "Hybrid of Seasonal": lambda model: jg.Hybrid(jg.Seasonal(model, "d", 0.1, 5), [TICK]),
    "builder": lambda model: Tied(lambda d: model.with_parameters({"d": d}), {"d": 0.5}),
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_a_wrapper_passes_on_what_is_true_of_the_state(wrap):
    np.testing.assert_allclose(checked_state(wrap(MORAN), [3, 7]), [0.3, 0.7])
    assert not traits.takes_counts(wrap(GAME))
    assert not traits.lingers_when_full(wrap(GOODS))
    assert traits.lingers_when_full(wrap(GAME))
    with pytest.raises(jg.InputError, match="deterministic"):
        jg.sample(wrap(MORAN), [3, 7], 1, runs=1)


@pytest.mark.parametrize("name", [name for name in WRAPPERS if name != "builder"])
def test_a_wrapper_keeps_the_constraints(name):
    with pytest.raises(jg.InputError, match="whole"):
        WRAPPERS[name](MORAN).with_parameters({"N": 10.5})


@pytest.mark.slow
def test_a_run_of_a_wrapper_starts_from_counts():
    """Without selection, the shares stay as they are."""
    neutral = WRAPPERS["Hybrid of Seasonal"](jg.Moran(A, 10, 0))
    np.testing.assert_allclose(jg.simulate(neutral, [3, 7], 1).x[-1], [0.3, 0.7])


def test_a_sweep_of_a_wrapper_takes_counts():
    with pytest.warns(UserWarning, match="INVALID"):
        ds = jg.sweep(
            WRAPPERS["Hybrid of Seasonal"](MORAN),
            {"N": [10, 20]},
            x0=[3, 7],
            measure=lambda model, x0: {"first": x0[0]},
        )
    np.testing.assert_allclose(ds["first"], [0.3, np.nan])


def test_other_units_keep_the_roots_apart_and_other_coordinates_may_not():
    assert traits.has_one_root_per_face(jg.Individuals(GAME, 10))
    assert traits.has_one_root_per_face(WRAPPERS["builder"](GAME))
    assert not traits.has_one_root_per_face(jg.Frequencies(GAME))
    assert traits.lingers_when_full(jg.Frequencies(GOODS))
    assert has_per_capita(WRAPPERS["Seasonal"](GAME))
    assert not has_per_capita(WRAPPERS["Seasonal"](jg.Replicator(A, mutation=0.1)))


@pytest.mark.parametrize(
    ("model", "message"), [(RICKER, "discrete time"), (jg.Hybrid(GAME, [TICK]), "events")]
)
def test_a_wrapper_that_would_lose_the_dynamics_is_refused(model, message):
    view = jg.Frequencies(model)
    np.testing.assert_allclose(view.from_densities([1, 3]), [0.25, 0.75, 4])
    with pytest.raises(jg.InputError, match=message):
        jg.simulate(view, [0.5, 0.5, 1], 1)


def test_a_new_wrapper_passes_on_a_new_trait_without_naming_it():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class More(Traits):
        shape: tuple = dataclasses.field(
            default=(), metadata={"about": Aspect.STATE, "if_lost": ""}
        )

    class Grid(jg.Model):
        states = ("a", "b")

        def vector_field(self, t, x):
            return -x

        def __traits__(self):
            return More(shape=(2, 1), one_root_per_face=True)

    class Faster(Wrapper):
        _alters = Aspect.EQUATIONS

        def vector_field(self, t, x):
            return 2 * self.model.vector_field(t, x)

    assert declared(Faster(Grid())) == More(shape=(2, 1))


class Logistic(jg.Model):
    birth: float
    death: float
    states = ("n",)

    def per_capita(self, t, x):
        return self.birth - self.death - x

    def viable(self):
        return {"birth must exceed death": self.birth > self.death}

    def split(self, t, x):
        return self.birth, self.death + x

    def __declare__(self):
        return {"constraints": self.viable, "vital_rates": self.split, "one_root_per_face": True}


def logistic(birth, death, **options):
    options = {
        "constraints": lambda p: {"birth must exceed death": p["birth"] > p["death"]},
        "vital_rates": lambda t, x, p: (p["birth"], p["death"] + x),
        "one_root_per_face": True,
    } | options
    params = {"birth": birth, "death": death}
    return jg.ODE(
        lambda t, x, p: (p["birth"] - p["death"] - x) * x, "n", params, population=True, **options
    )


@pytest.mark.parametrize("make", [Logistic, logistic])
def test_users_constraints_hold_everywhere(make):
    with pytest.raises(jg.InputError, match="birth must exceed death"):
        make(1, 2)
    model = make(3, 1)
    with pytest.raises(jg.InputError, match=r"multiplied by 3\.5.*birth must exceed death"):
        jg.Scheduled(model, "death", [1], [3.5])
    valid = jax.jit(jax.vmap(lambda d: in_range(model.with_parameters({"death": d}))))
    assert valid(np.array([2.0, 4])).tolist() == [True, False]
    with pytest.warns(UserWarning, match="INVALID"):
        ds = jg.sweep(
            jg.Seasonal(model, "death", 0.5, 1),
            {"death": [1, 2.5, 4]},
            measure=lambda model, x0: {"death_": model.parameter("death")},
        )
    np.testing.assert_allclose(ds.death_, [1, np.nan, np.nan])


@pytest.mark.parametrize("make", [Logistic, logistic])
def test_a_users_model_is_played_by_individuals(make):
    few = jg.Individuals(make(3, 1), 10)
    np.testing.assert_allclose(few.rates(0, [5]), [15, 7.5])
    np.testing.assert_allclose(few.vector_field(0, [5]), [7.5])
    assert traits.has_one_root_per_face(few)


def test_births_among_shares_need_a_free_site():
    """The contact process on two sites: from one individual, T = (1 + b / (4 d)) / d."""
    contact = jg.ODE(
        lambda t, x, p: 6 * (1 - x) - 2,
        "n",
        space="shares",
        per_capita=True,
        vital_rates=lambda t, x, p: (6, 2),
    )
    found = jg.fixation(jg.Individuals(contact, 2), [1])
    assert found.extinction_time == pytest.approx((1 + 6 / 8) / 2)
    with pytest.raises(jg.InputError, match="whole"):
        jg.Individuals(contact, 2.5)


class Contact(jg.Model):
    birth: float
    types: int = 1
    states = ("n",)
    space = "shares"

    def per_capita(self, t, x):
        return self.birth * (1 - x) - 2 * jnp.ones(self.types)

    def __declare__(self):
        return {"vital_rates": lambda t, x: (self.birth, 2 * jnp.ones(self.types))}


def test_the_stochastic_tools_take_a_users_class_with_an_integer_field():
    """The same process, so T = 1/2 + b/16."""
    model = jg.Individuals(Contact(6), 2)
    slope = jax.grad(lambda b: jg.fixation(model.with_parameters({"birth": b}), 1).extinction_time)
    assert slope(6.0) == pytest.approx(1 / 16)
    exact, runs = (
        jg.sweep(model, {"birth": [0, 8]}, x0=[1], measure=jg.Fixation(n)) for n in (None, 2000)
    )
    np.testing.assert_allclose(exact.absorption_time, [0.5, 1])
    assert (abs(runs.absorption_time - [0.5, 1]) < 4 * runs.absorption_time_error).all()


class Doubling(jg.Model):
    factor: float
    states = ("n",)

    def step(self, t, x):
        return [self.factor * x[0]]

    def __declare__(self):
        return {"next_state": self.step}


def test_a_subclass_may_be_in_discrete_time():
    assert traits.is_discrete(Doubling(2))
    np.testing.assert_allclose(jg.simulate(Doubling(2), [1], 3).x[:, 0], [1, 2, 4, 8])
    ds = jg.sweep(Doubling(2), {"factor": [0.5, 3]}, x0=[1], measure=jg.FinalState(3))
    np.testing.assert_allclose(ds.x[:, 0], [0.125, 27])
    with pytest.raises(jg.InputError, match="discrete time"):
        jg.equilibria(Doubling(2))
    with pytest.raises(jg.InputError, match="continuous time"):
        jg.Hybrid(Doubling(2), [TICK])


def test_code_that_was_compiled_for_other_declarations_is_not_reused():
    models = [
        logistic(3, 1),
        logistic(3, 1, one_root_per_face=False),
        logistic(3, 1, lingers_when_full=False),
        logistic(3, 1, constraints=lambda p: {"birth must exceed 2": p["birth"] > 2}),
    ]
    assert len({fingerprint(model) for model in models}) == len(models)
    assert fingerprint(logistic(4, 2)) == fingerprint(models[0])


def test_ordinary_names_declare_nothing():
    class Mine(jg.Model):
        events: float
        discrete: float
        constraints: float
        one_root_per_face = True
        states = ("n",)

        def next_state(self, t, x):
            return x

        def vector_field(self, t, x):
            return self.events - x

    assert declared(checked(Mine(1, 1, 1))) == Traits()


class Base(jg.Model):
    """Leaves the states and the equations to its subclasses."""

    K: int


def subclass(**members):
    return type(Base)("Mine", (Base,), members)(K=3)


def decay(self, t, x):
    return -x


def declaring(declarations):
    return subclass(states=("n",), per_capita=decay, __declare__=lambda self: declarations)


def test_equations_may_come_from_a_subclass_or_a_field():
    class Held(jg.Model):
        vector_field: object = eqx.field(static=True)
        states = ("n",)

    for model in (subclass(states=("n",), vector_field=decay), Held(lambda t, x: -x)):
        assert checked(model).vector_field(0, jnp.ones(1)) == -1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: subclass(states=("n",), vectorfield=decay), "no equations.*vector_field"),
        (lambda: subclass(vector_field=decay), "no states.*states = "),
        (lambda: jg.sweep(declaring({}), {"K": [1, 2]}, x0=[1]), "annotated `int`.*K: float"),
        (lambda: jg.Seasonal(declaring({}), "K", 0.1, 1), "annotated `int`"),
        (lambda: declaring({"one_root": True}), "Did you mean 'one_root_per_face'"),
        (lambda: declaring({"one_root_per_face": "no"}), "true or false"),
        (lambda: declaring({"constraints": {"a": True}}), "must be a function"),
        (lambda: declaring({"constraints": lambda: True}), "must be a dict"),
        (lambda: declaring({"constraints": lambda: {"a": 0.5}}), "comparison"),
        (lambda: declaring({"next_state": lambda t, x: x}), "Keep one"),
        (lambda: subclass(states=("n",), per_capita=decay, __declare__={}), "must be a method"),
        (lambda: jg.Individuals(logistic(3, 1, vital_rates=lambda t, x, p: (3, 1)), 9), "agree"),
        (lambda: jg.Individuals(logistic(3, 1, vital_rates=lambda t, x, p: x), 9), "a pair"),
        (lambda: jg.Individuals(WRAPPERS["Seasonal"](GAME), 9), "vital_rates"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(jg.InputError, match=message):
        make()
