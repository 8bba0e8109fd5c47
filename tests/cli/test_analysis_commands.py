"""`equilibria` and `bifurcations`, on two competitors whose closed forms are plain.

They coexist at x = (4 r1 - 2 r2, 4 r2 - 2 r1) / 3, which is positive for r2 / 2 < r1 < 2 r2.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

SPEC = """
[model]
name = "LotkaVolterra"
growth = [1, 1]
interaction = [[1, 0.5], [0.5, 1]]

[axes]
r1 = [0.2, 3]
r2 = [0.5, 2]

[run]
x0 = [0.1, 0.2]
"""


def test_equilibria(cli):
    command = "equilibria spec.toml --json --plot portrait.png --out a.xlsx"
    found = cli(command, SPEC).data["equilibria"]
    np.testing.assert_allclose(pd.read_excel("a.xlsx")["x[x1]"], [0, 1, 0, 2 / 3])
    assert [point["stable"] for point in found] == [False, False, False, True]
    np.testing.assert_allclose(found[-1]["x"], [2 / 3, 2 / 3])
    np.testing.assert_allclose(found[-1]["eigenvalues"], [[-1 / 3, 0], [-1, 0]])
    np.testing.assert_allclose(found[1]["invasion_rates"], [0, 0.5])
    assert Path("portrait.png").stat().st_size


def test_equilibria_of_a_game_have_its_marks(cli):
    # In a stag hunt each pure state is strict, and the mixed one is an equilibrium but no ESS.
    spec = '[model]\nname = "Replicator"\npayoff = [[3, 0], [2, 2]]\n'
    found = cli("equilibria spec.toml --json", spec).data["equilibria"]
    marks = [(point["nash"], point["strict"], point["ess"]) for point in found]
    assert marks == [(True, True, True), (True, True, True), (True, False, False)]


def test_bifurcations_in_one_parameter(cli):
    found = cli("bifurcations spec.toml --vary r1 --json --plot diagram.png --out a.csv", SPEC).data
    both = pd.read_csv("a.csv").query("`x[x1]` > 0 and `x[x2]` > 0")
    assert len(both) and np.allclose(both["x[x1]"], (4 * both["r1"] - 2) / 3)
    points = [(p["kind"], p["value"], p["invader"], p["gradient"]["r2"]) for p in found["points"]]
    half, two = pytest.approx(0.5), pytest.approx(2)
    assert points == [("transcritical", half, "x1", half), ("transcritical", two, "x2", two)]
    assert Path("diagram.png").stat().st_size


def test_bifurcations_in_two_parameters(cli):
    curves = cli("bifurcations spec.toml --json --plot curves.svg", SPEC).data["curves"]
    ratios = sorted((np.divide(c["values"]["r1"], c["values"]["r2"]) for c in curves), key=max)
    for ratio, expected in zip(ratios, (0.5, 2), strict=True):
        np.testing.assert_allclose(ratio, expected)
    assert cli("bifurcations spec.toml").out.count("transcritical") == 2


def test_an_axis_that_is_not_there_is_named(cli):
    assert "Unknown axis 'r3'" in cli("bifurcations spec.toml --vary r3", SPEC, status=2).err
