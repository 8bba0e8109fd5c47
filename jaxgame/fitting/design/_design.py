"""`design`: the parameters nearest to the given ones at which a model does what is wanted."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.optimize

from jaxgame.analysis.cycles._cycle import Cycle
from jaxgame.analysis.equilibria._result import Equilibrium
from jaxgame.common._arguments import by_name, inside, names
from jaxgame.common._display import Block, Shown, Table
from jaxgame.common._errors import InputError, SolveError
from jaxgame.common._types import State
from jaxgame.fitting.design._goals import AtRest, Goal, Period, Threshold
from jaxgame.fitting.problem._family import Family
from jaxgame.fitting.problem._unknowns import slot_bounds
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._checks import require_autonomous
from jaxgame.models._model import Model

# SLSQP's limits: its iterations, and the change in half the squared distance at which it stops.
_ITERATIONS, _CONVERGED = 60, 1e-10
# A bound that a parameter may not reach is moved inward by this share of its scale.
_OPEN_BOUND = 1e-9
# A goal's own unknowns are mostly logarithms, which this keeps far from overflow.
_OWN_BOUND = 30
# An equation whose gradient is below this share of the largest does not depend on what is free.
_NO_GRADIENT = 1e-12
# With each gradient scaled to 1, a singular value below this marks an equation that others imply.
_DEPENDENT = 1e-8
# What the equations give where the cycle or the bifurcation is gone, so that the search backs off.
_LOST = 1e3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Design(Shown):
    """A model changed as little as possible to meet a goal.

    Attributes:
        model: The model with its new parameters.
        table: Each free parameter's value `before` and `after`.
        distance: The root of the sum of the squared changes, each over its scale.
        equilibrium: If one was asked for, as `jg.equilibria` finds it. It need not be stable.
        cycle: If a period was asked for, the cycle as `jg.cycle` finds it.
        threshold: If one was asked for, its value as `jg.threshold` finds it.

    Examples:
        Logistic growth comes to rest at r / a, so moving that from 2 to 3 takes half as much r
        again.

        >>> found = jg.design(jg.LotkaVolterra([1], [[0.5]]), "growth", equilibrium=[3])
        >>> found.table.round(4)
                   before  after
        parameter
        growth[0]     1.0    1.5
        >>> round(found.distance, 4), bool(found.equilibrium.stable)
        (0.5, True)
    """

    model: Model
    table: pd.DataFrame
    distance: float
    equilibrium: Equilibrium | None = None
    cycle: Cycle | None = None
    threshold: float | None = None

    def to_pandas(self) -> pd.DataFrame:
        """A copy of `table`."""
        return self.table.copy()

    def _blocks(self) -> Iterator[Block]:
        yield f"Design at a distance of {self.distance:.6g}"
        yield Table.of(self.table).abridged()
        for what, found in (("equilibrium", self.equilibrium), ("cycle", self.cycle)):
            if found is not None:
                yield f"The {what} is {'stable' if found.stable else 'not stable'}."


@fork_guard
def design(
    model: Model | Callable[..., Model],
    free: str | Sequence[str] | None = None,
    *,
    equilibrium: State | Mapping[str, float] | None = None,
    period: float | None = None,
    threshold: Mapping[str, float] | None = None,
    kind: str = "hopf",
    span: tuple[float, float] | None = None,
    which: int = 0,
    x0: State | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    scale: Mapping[str, float] | None = None,
) -> Design:
    """Find the nearest parameters that put an equilibrium, a period or a threshold at a value.

    Several goals may be given together. The search is local: it follows the gradients from the
    model as it is, and its answer is then checked by finding each goal afresh.

    Args:
        model: A model, or a function that builds one from arguments that have defaults.
        free: The parameters that may change. The default is all.
        equilibrium: The wanted state, or values for some states by name.
        period: The wanted period of the limit cycle that `x0` leads to.
        threshold: Where a bifurcation should lie, such as `{"r2": 3}`. The name is the model's.
        kind: That bifurcation's kind, as for `jg.threshold`.
        span: The range in which to look for it. The default is a wide one.
        which: Which one in that range, as for `jg.threshold`.
        x0: A state that picks the cycle, or is a guess at the equilibrium.
        bounds: `(low, high)` by name, with None for no limit. The model's ranges hold too.
        scale: The change in a parameter that counts as 1 in the distance. The default is its
            own size, so changes are relative; for a zero, the largest entry of its array, or 1.

    Returns:
        The changed model, with a table of the changes and each goal as it was found there.

    Raises:
        SolveError: If the goal cannot be reached from here. The message says how near it came.

    Examples:
        Hawks make up (b - d) / (b - d + c - a) of this game, which is 3/4 if b is 5.

        >>> game = jg.Replicator([[0, 3], [1, 2]])
        >>> found = jg.design(game, "payoff[0,1]", equilibrium=[0.75, 0.25])
        >>> print(f"{found.model.parameter('payoff[0,1]'):.4f}")
        5.0000
    """
    bounds = by_name("bounds", bounds)
    family = Family(model, {}, bounds)
    require_autonomous(family.example)
    movable = [family.slots(name) for name in names("free", () if free is None else free)]
    slots = np.arange(family.size) if free is None else np.unique(np.concatenate([[], *movable]))
    if not len(slots) or slots.max() >= family.size:
        raise InputError("`free` must name parameters of the model, and at least one.")
    slots = slots.astype(int)
    unit = _scales(family, by_name("scale", scale))[slots]
    before = family.values[slots]
    low, high, excluded = (end[slots] for end in slot_bounds(family, bounds))
    box = np.column_stack([(low - before) / unit + _OPEN_BOUND * excluded, (high - before) / unit])

    goals: dict[str, Goal] = {}
    if equilibrium is not None:
        goals["equilibrium"] = AtRest(family, equilibrium, x0)
    if period is not None:
        goals["cycle"] = Period(family, period, x0)
    if threshold is not None:
        guess = x0 if period is None else None
        goals["threshold"] = Threshold(family, threshold, span, kind=kind, which=which, x0=guess)
    if not goals:
        raise InputError("Say what is wanted, with `equilibrium=`, `period=` or `threshold=`.")

    def vector(change: np.ndarray) -> np.ndarray:
        values = family.values.copy()
        values[slots] = np.clip(before + unit * change, low, high)
        return values

    # SLSQP's point holds the changes, and then each goal's own unknowns.
    cuts = np.cumsum([len(slots), *(goal.extra for goal in goals.values())])

    def equations(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        change, *own = np.split(point, cuts[:-1])
        parts = [g.equations(vector(change), o) for g, o in zip(goals.values(), own, strict=True)]
        by_change = np.vstack([slope[:, slots] * unit for _, slope in parts])
        by_own = scipy.linalg.block_diag(*(slope[:, family.size :] for _, slope in parts))
        return np.concatenate([value for value, _ in parts]), np.hstack([by_change, by_own])

    found = _nearest(equations, box, cuts[-1])
    change, *own = np.split(found.x, cuts[:-1])
    try:
        changed = family.model(vector(change))
        seen = {
            k: goal.confirm(changed, o) for (k, goal), o in zip(goals.items(), own, strict=True)
        }
    except (SolveError, InputError) as error:
        raise SolveError(
            f"The goal was not reached: {str(error).rstrip('.')}. Free more parameters, widen "
            "`bounds`, or go there in several smaller steps."
        ) from None
    if not found.success:
        warnings.warn("The goal is met, but nearer parameters may meet it too.", stacklevel=3)
    index = pd.Index([family.names[slot] for slot in slots], name="parameter")
    table = pd.DataFrame({"before": before, "after": vector(change)[slots]}, index)
    return Design(model=changed, table=table, distance=float(np.linalg.norm(change)), **seen)


def _scales(family: Family, given: dict[str, Any]) -> np.ndarray:
    sizes = abs(family.values)
    for name, whole in family.split(sizes.copy()).items():
        sizes[family.slots(name)] = np.ravel(np.where(whole > 0, whole, whole.max() or 1))
    # Whole arrays first, so that a scale for one entry overrules them.
    for name in sorted(given, key=lambda name: -len(family.slots(name))):
        slots = family.slots(name)
        sizes[slots[slots < family.size]] = inside(f"scale[{name!r}]", given[name], 0)
    return sizes


def _nearest(equations: Callable[[np.ndarray], Any], box: np.ndarray, size: int) -> Any:
    """Minimise the length of the first entries, which lie in `box`, subject to the equations."""
    start = np.zeros(size)
    start[: len(box)] = np.clip(0, *box.T)
    counted = np.arange(size) < len(box)

    # SLSQP asks for the values and for the Jacobian apart, and one solve gives both.
    @functools.lru_cache(maxsize=4)
    def remembered(point: tuple[float, ...]) -> Any:
        try:
            parts = equations(np.array(point))
        except (SolveError, InputError):
            return None
        return parts if all(np.isfinite(part).all() for part in parts) else None

    if (first := remembered(tuple(start))) is None:
        raise SolveError("The goal has no derivative at the given parameters. Move them a little.")
    # Equations that follow from the others, as one does on a simplex, would make SLSQP singular.
    norms = np.linalg.norm(first[1], axis=1)
    norms[norms <= _NO_GRADIENT * norms.max()] = np.inf
    axes, singular, _ = np.linalg.svd(first[1] / norms[:, None], full_matrices=False)
    mix = axes[:, singular > _DEPENDENT].T / norms

    def values(point: np.ndarray) -> np.ndarray:
        parts = remembered(tuple(point))
        return mix @ first[0] + _LOST if parts is None else mix @ parts[0]

    def jacobian(point: np.ndarray) -> np.ndarray:
        return mix @ (remembered(tuple(point)) or first)[1]

    equal = {"type": "eq", "fun": values, "jac": jacobian}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        return scipy.optimize.minimize(
            lambda point: (point**2 @ counted / 2, point * counted),
            start,
            jac=True,
            method="SLSQP",
            bounds=[*box, *[(-_OWN_BOUND, _OWN_BOUND)] * (size - len(box))],
            constraints=[equal] if len(mix) else [],
            options={"maxiter": _ITERATIONS, "ftol": _CONVERGED},
        )
