"""What a check finds at one point."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from jaxgame.lanes._points import point_at
from jaxgame.measures._measure import Batch, Results
from jaxgame.sweeps.verification._equations import Equations

# A number differs when it is off by this part of its size.
TOLERANCE = 1e-3
# A twin's start is off by these parts: about the error of a sweep at its default tolerance.
TWINS = (1e-7, -1e-7, 3e-7)

Claim = Mapping[str, np.ndarray]
"""A measure's variables at one point."""


@dataclasses.dataclass(frozen=True)
class Finding:
    """A claim is confirmed unless it has `wrong` variables or there is a `doubt`."""

    wrong: tuple[str, ...] = ()
    doubt: str = ""
    """Why the reference run could not tell."""
    errors: Mapping[str, float] = dataclasses.field(default_factory=dict)
    """The largest absolute difference in each number that was compared."""
    found: str = ""
    """What the reference run shows, in words."""


def at_each_point(
    check: Callable[[Equations, np.ndarray, Claim], Finding], batch: Batch, results: Results
) -> Iterator[Finding]:
    """Check one point after another, with code that is compiled once."""
    assert batch.x0 is not None
    compiled = None
    for row in range(len(batch)):
        equations = Equations(point_at(batch.model, row), compiled)
        compiled = equations.compiled
        claim = {name: values[row] for name, values in results.items()}
        with np.errstate(all="ignore"):  # Underflow and NaN are among the things to be found.
            finding = check(equations, np.asarray(batch.x0[row], float), claim)
        yield finding
