"""An entry as a jaxgame model: as printed, or as its twin.

The twin has its states in another order, other units for each state and for time, and the entry's
rewritten equations if it has any. All three changes go into one model because each further model
costs a compilation.
"""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

import jaxgame as jg
from experiments.collection.entry import Entry, Formula, Network, Published, evaluate

# The twin's numbers for one unit of each state, and of time. No power of 2, so rounding differs.
STATE_UNITS = (1e6, 1e-5, 3e2)
TIME_UNIT = 365.0


@dataclasses.dataclass(frozen=True)
class Form:
    """One way to write an entry. Its state `k` is `units[order[k]]` times the state `order[k]`."""

    entry: Published
    equations: Formula
    order: np.ndarray
    units: np.ndarray
    time_unit: float

    @classmethod
    def printed(cls, entry: Published) -> "Form":
        n = len(entry.states)
        return cls(entry, entry.equations, np.arange(n), np.ones(n), 1.0)

    @classmethod
    def twin(cls, entry: Published) -> "Form":
        n = len(entry.states)
        order = np.arange(n)[::-1]
        if isinstance(entry, Network):  # Individuals have no units.
            return cls(entry, entry.equations, order, np.ones(n), TIME_UNIT)
        units = np.where(np.isin(entry.spaces, ["real", "nonnegative"]), STATE_UNITS[:n], 1)
        time_unit = 1.0 if entry.kind == "map" else TIME_UNIT
        return cls(entry, entry.rewritten or entry.equations, order, units, time_unit)

    def inward(self, x: np.ndarray) -> np.ndarray:
        """The entry's states, along the last axis, as this form's."""
        return (x * self.units)[..., self.order]

    def outward(self, x: np.ndarray) -> np.ndarray:
        return x[..., np.argsort(self.order)] / self.units

    def table(self, values: np.ndarray, starts: np.ndarray) -> pd.DataFrame:
        columns = {f"x0[{k}]": column for k, column in enumerate(self.inward(starts).T)}
        return pd.DataFrame({self.entry.parameter: values} | columns)

    def model(self) -> jg.Model:
        entry = self.entry
        states = [entry.states[i] for i in self.order]
        params = entry.parameters(np.mean(entry.vary[1:]))
        if isinstance(entry, Network):

            def rates(t: Any, x: Any, p: Any) -> list[Any]:
                rates = self._evaluate(self.equations, t, x, p)
                return [_times(rate, 1 / self.time_unit) for rate in rates]

            return jg.Reactions(rates, np.array(entry.changes)[:, self.order], states, params)
        assert isinstance(entry, Entry)
        field = self._in_units(self.equations, self.time_unit)
        if entry.kind == "map":
            return jg.Map(field, states, params, space=entry.space)
        period = entry.forcing_period and entry.forcing_period * self.time_unit
        flow = jg.ODE(field, states, params, space=entry.space, forcing_period=period)
        events = [self._event(f"jump {k}", jump) for k, jump in enumerate(entry.jumps)]
        return jg.Hybrid(flow, events) if events else flow

    def _evaluate(self, formula: Formula, t: Any, x: Any, p: Any) -> Any:
        entry = self.entry
        values = {name: p[name] for name in entry.parameters(None)}
        values |= {
            entry.states[i]: _times(x[k], 1 / self.units[i]) for k, i in enumerate(self.order)
        }
        return evaluate(formula, values | {"t": _times(t, 1 / self.time_unit)})

    def _in_units(self, formula: Formula, per: float) -> Formula:
        def function(t: Any, x: Any, p: Any) -> list[Any]:
            result = self._evaluate(formula, t, x, p)
            return [_times(result[i], self.units[i] / per) for i in self.order]

        return function

    def _event(self, name: str, jump: Any) -> jg.Event:
        do = self._in_units(jump.to, 1)
        if jump.every:
            return jg.Event(name, every=jump.every * self.time_unit, do=do)
        return jg.Event(
            name, when=lambda t, x, p: self._evaluate(jump.rises, t, x, p), direction=1, do=do
        )


def _times(value: Any, factor: float) -> Any:
    """Leaves no trace of a factor of 1, so that jaxgame sees the printed form and nothing else."""
    return value if factor == 1 else value * float(factor)
