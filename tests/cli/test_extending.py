"""A spec can name a user's measure of each kind, and ask for draws."""

from pathlib import Path

import numpy as np
import pytest

MINE = """
import dataclasses

import jax
import jaxgame as jg

def growth(rate=1.0):
    return jg.ODE(lambda t, x, p: p["r"] * x, "n", {"r": rate})

def random_growth(key, rate=1.0):
    return growth(rate * jax.random.uniform(key))

def slope(model, x0):
    return {"slope": model.vector_field(0.0, x0)[0]}

@dataclasses.dataclass(frozen=True)
class Slope(jg.Measure):
    factor: float = 1.0

    def compute(self, model, x0):
        return {"slope": self.factor * slope(model, x0)["slope"]}
"""
RATES = "[axes]\nrate = [1, 2]\n"


@pytest.fixture
def slopes(cli):
    """The slopes that a sweep finds for x' = rate x at x = 3."""
    Path("mine.py").write_text(MINE)

    def run(model, rest, measure='"mine.py:slope"'):
        spec = f'[model]\nname = "mine.py:{model}"\n[run]\nx0 = [3]\nmeasure = {measure}\n{rest}'
        return np.array(cli("sweep spec.toml --json", spec).data["results"]["slope"])

    return run


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        ('"mine.py:Slope"', [3, 6]),
        ('{ name = "mine.py:Slope", factor = 10 }', [30, 60]),
        ('{ name = "Each", function = "mine.py:slope" }', [3, 6]),
    ],
)
def test_a_users_measure(slopes, measure, expected):
    assert slopes("growth", RATES, measure).tolist() == expected


def test_a_draw_is_the_same_game_with_or_without_axes(slopes):
    alone = slopes("random_growth", "draws = 4\n")
    assert len(set(alone)) == 4
    swept = slopes("random_growth", "draws = 4\n" + RATES)
    np.testing.assert_allclose(swept, [*alone, *(2 * alone)])


@pytest.mark.filterwarnings("ignore:Nothing in this sweep takes a key")
def test_a_builder_need_not_take_a_key(slopes):
    assert slopes("growth", "draws = 2\n" + RATES).tolist() == [3, 3, 6, 6]
