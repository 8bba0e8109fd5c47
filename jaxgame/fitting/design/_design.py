"""`design`: the parameters nearest to the given ones at which a model does what is wanted."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.optimize

from jaxgame.common._arguments import by_name, inside, names
from jaxgame.common._errors import InputError, SolveError
from jaxgame.fitting.design._goals import AtRest, Goal, Period, Threshold
from jaxgame.fitting.problem._family import Family
from jaxgame.fitting.problem._unknowns import slot_bounds
from jaxgame.models._checks import require_autonomous
from jaxgame.models._model import Model

_ITERATIONS = 60
# What the equations give where the cycle or the bifurcation is gone, so that the search backs off.
_LOST = 1e3


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """A model changed as little as possible to meet a goal.

    Attributes:
        model: The model with its new parameters.
        table: Each free parameter's value `before` and `after`.
        distance: The root of the sum of the squared changes, each over its scale.
        equilibrium: If one was asked for, as `jg.equilibria` finds it. It need not be stable.
        cycle: If a period was asked for, the cycle as `jg.cycle` finds it.
        threshold: If one was asked for, its value as `jg.threshold` finds it.
    """

    model: Model
    table: pd.DataFrame
    distance: float
    equilibrium: Any = None
    cycle: Any = None
    threshold: float | None = None

    def __repr__(self) -> str:
        lines = [f"Design at a distance of {self.distance:.6g}", self.table.to_string()]
        for what, found in (("equilibrium", self.equilibrium), ("cycle", self.cycle)):
            if found is not None:
                lines.append(f"The {what} is {'stable' if found.stable else 'not stable'}.")
        return "\n".join(lines)


def design(
    model: Model | Callable[..., Model],
    free: str | Sequence[str] | None = None,
    *,
    equilibrium: Any = None,
    period: float | None = None,
    threshold: Mapping[str, float] | None = None,
    kind: str = "hopf",
    span: tuple[float, float] | None = None,
    which: int = 0,
    x0: Any = None,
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

    Raises:
        SolveError: If the goal cannot be reached from here. The message says how near it came.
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
    box = np.column_stack([(low - before) / unit + 1e-9 * excluded, (high - before) / unit])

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
        warnings.warn("The goal is met, but nearer parameters may meet it too.", stacklevel=2)
    index = pd.Index([family.names[slot] for slot in slots], name="parameter")
    table = pd.DataFrame({"before": before, "after": vector(change)[slots]}, index)
    return Design(changed, table, float(np.linalg.norm(change)), **seen)


def _scales(family: Family, given: dict[str, Any]) -> np.ndarray:
    sizes = abs(family.values)
    for name, whole in family.split(sizes.copy()).items():
        sizes[family.slots(name)] = np.ravel(np.where(whole > 0, whole, whole.max() or 1))
    for name in sorted(given, key=lambda name: -len(family.slots(name))):
        slots = family.slots(name)
        sizes[slots[slots < family.size]] = inside(f"scale[{name!r}]", given[name], 0)
    return sizes


def _nearest(equations: Callable[[np.ndarray], Any], box: np.ndarray, size: int) -> Any:
    """Minimise the length of the first entries, which lie in `box`, subject to the equations."""
    start = np.zeros(size)
    start[: len(box)] = np.clip(0, *box.T)
    counted = np.arange(size) < len(box)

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
    norms[norms <= 1e-12 * norms.max()] = np.inf
    axes, singular, _ = np.linalg.svd(first[1] / norms[:, None], full_matrices=False)
    mix = axes[:, singular > 1e-8].T / norms

    def part(which: int, point: np.ndarray) -> np.ndarray:
        parts = remembered(tuple(point))
        return mix @ (parts or first)[which] + (_LOST if parts is None and not which else 0)

    equal = {"type": "eq", "fun": functools.partial(part, 0), "jac": functools.partial(part, 1)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        return scipy.optimize.minimize(
            lambda point: (point**2 @ counted / 2, point * counted),
            start,
            jac=True,
            method="SLSQP",
            bounds=[*box, *[(-30, 30)] * (size - len(box))],
            constraints=[equal] if len(mix) else [],
            options={"maxiter": _ITERATIONS, "ftol": 1e-10},
        )
