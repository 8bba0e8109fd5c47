"""The default explicit method, written out so that a fused sweep need not load diffrax.

A test holds it to diffrax's `Tsit5`, bit for bit. Every other tableau is read from diffrax.
"""

from collections.abc import Sequence
from typing import NamedTuple


class Tableau(NamedTuple):
    """The Butcher tableau of an explicit Runge-Kutta pair, from the second stage on."""

    times: Sequence[float]
    """c: when each stage is evaluated, as a fraction of the step."""
    weights: Sequence[Sequence[float]]
    """The rows of A. The last is also b, since the last stage is evaluated at the new point."""
    error_weights: Sequence[float]
    """b - b̂, for all stages."""


# Tsitouras (2011), Runge-Kutta pairs of order 5(4) satisfying only the first column simplifying
# assumption, Computers & Mathematics with Applications 62, 770-775, as diffrax rounds it.
# fmt: off
TSIT5 = Tableau(
    times=(0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0),
    weights=(
        (0.161,),
        (-0.008480655492356989, 0.335480655492357),
        (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
        (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
        (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401,
         -0.028269050394068383),
        (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081,
         2.324710524099774),
    ),
    error_weights=(
        0.0017800110522257773, 0.0008164344596567463, -0.007880878010261994, 0.1447110071732629,
        -0.5823571654525552, 0.45808210592918686, -0.015151515151515152,
    ),
)
# fmt: on
TSIT5_ERROR_ORDER = 5
