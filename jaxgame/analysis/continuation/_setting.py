"""What one continuation works in: the model, the parameters that vary, and its faces."""

import copy
import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxgame.analysis.continuation._arclength import RANGE_END, Wall
from jaxgame.analysis.continuation._compiled_field import Field
from jaxgame.analysis.equilibria._independent_coordinates import coordinates
from jaxgame.models._flat import position
from jaxgame.models._model import Model
from jaxgame.models._space import blocks, bounded_above, kinds

Pins = frozenset[tuple[int, float]]
"""The states held on an invariant edge, each with its value there: 0, or 1 in [0, 1]."""


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """Independent coordinates on one face: x = base + basis @ y, with y = x[free]."""

    pins: Pins
    pinned: np.ndarray
    free: np.ndarray
    basis: np.ndarray
    base: np.ndarray

    def state(self, y: np.ndarray) -> np.ndarray:
        return self.base + y @ self.basis.T

    def reduced(self, jacobian: np.ndarray) -> np.ndarray:
        return jacobian[self.free] @ self.basis

    def weights(self, w: np.ndarray) -> np.ndarray:
        """Weights on the independent equations as weights on all of them."""
        full = np.zeros(len(self.base), w.dtype)
        full[self.free] = w
        return full


class Setting:
    """A checked model with one or two parameters, each free within a range."""

    def __init__(
        self, model: Model, spans: Mapping[str, tuple[float, float]], x0: np.ndarray | None
    ):
        self.model, self.spans = model, dict(spans)
        self.field = Field(model)
        self.varied = [position(model, name) for name in spans]
        self.low, self.high = np.sort(np.reshape(list(spans.values()), (-1, 2)), axis=1).T
        self.width = self.high - self.low
        self.coords = coordinates(model)
        self.totals = self.coords.totals(x0)
        self.kinds = kinds(self.coords.space)
        self.units = np.ones(self.field.size)
        self._floor = 0.02 * self.width * (self.low * self.high <= 0)
        self._frames: dict[Pins, Frame] = {}
        self._invariant: dict[tuple[int, float], bool] = {}

    def along(self, axis: int, level: float) -> "Setting":
        """Of two parameters, vary only number `axis`, and hold the other at `level`."""
        line, keep = copy.copy(self), slice(axis, axis + 1)
        line.field = copy.copy(self.field)
        line.field.theta = self.theta(np.full(2, level))
        line.spans, line.varied = dict([*self.spans.items()][keep]), self.varied[keep]
        line.low, line.high = self.low[keep], self.high[keep]
        line.width, line._floor = self.width[keep], self._floor[keep]
        line.invariant = self.invariant  # type: ignore[method-assign]
        return line

    def learn_units(self, states: np.ndarray) -> None:
        """Take each state's typical size from some equilibria."""
        sizes = np.abs(states).reshape(-1, self.field.size)
        noise = 1e-13 * sizes.max(initial=0) * (self.kinds == "real")
        seen = [column[column > least] for column, least in zip(sizes.T, noise, strict=True)]
        units = np.array([np.median(column) if len(column) else 0 for column in seen])
        bounded = bounded_above(self.coords.space)
        units = np.where(units > 0, units, units.max() or 1)
        self.units = np.where(bounded, np.clip(units, 0.01, 0.5), units)

    def state_scale(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(2 * self.units, 5 * np.abs(x))

    def parameter_scale(self, values: np.ndarray) -> np.ndarray:
        """The range's width, or less near zero, so that each decade of a range gets its steps."""
        return np.minimum(self.width, 5 * np.abs(values) + self._floor)

    def rounded(self, values: np.ndarray) -> np.ndarray:
        """Parameter values for users, with 0 in place of a rounding error."""
        return np.where(np.abs(values) < 1e-13 * self._floor, 0.0, values)

    def rounded_state(self, x: np.ndarray) -> np.ndarray:
        return self.tidy(np.where((np.abs(x) < 1e-14 * self.units) & (self.kinds == "real"), 0, x))

    def place(self, values: np.ndarray) -> str:
        """Parameter values in words."""
        return ", ".join(
            f"{k} = {v:.9g}" for k, v in zip(self.spans, self.rounded(values), strict=True)
        )

    def theta(self, values: np.ndarray) -> np.ndarray:
        theta = self.field.theta.copy()
        theta[self.varied] = values
        return theta

    def linear(self, x: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """f, and its derivatives in the state and in the parameters that vary."""
        return self.field.linear(x, self.theta(values), self.varied)

    def invariant(self, state: int, edge: float) -> bool:
        """Whether a state that is exactly at `edge` stays there, whatever the others are."""
        if (state, edge) not in self._invariant:
            rng, rates = np.random.default_rng(0), []
            for _ in range(6):
                x = self.units * rng.uniform(0.1, 1.5, self.field.size)
                for kind, part in blocks(self.coords.space):
                    x[part] /= max(1, 1.2 * x[part].sum()) if kind == "shares" else 1
                x[state] = edge
                values = self.low + self.width * rng.random(len(self.low))
                rates.append(self.linear(x, values)[0][state])
            finite = np.array(rates)[np.isfinite(rates)]
            self._invariant[state, edge] = len(finite) > 0 and not finite.any()
        return self._invariant[state, edge]

    def pins(self, x: np.ndarray, within: float = 1e-12) -> Pins:
        """The invariant edges that `x` lies on."""
        edges = [(int(i), 0.0) for i in np.flatnonzero(np.abs(x) <= within * self.units)]
        full = (self.kinds == "unit") & (np.abs(x - 1) <= within)
        edges += [(int(i), 1.0) for i in np.flatnonzero(full)]
        return frozenset(edge for edge in edges if self.invariant(*edge))

    def frame(self, pins: Pins) -> Frame:
        if pins not in self._frames:
            held, present = np.zeros(self.field.size), np.ones(self.field.size, bool)
            for state, edge in pins:
                held[state], present[state] = edge, False
            kept, basis, from_sums = self.coords.split(present)
            sums = np.concatenate([np.ones(from_sums.shape[1] - len(self.totals)), self.totals])
            base = np.where(present, from_sums @ sums + basis @ held[kept], held)
            pinned, moving = kept[~present[kept]], present[kept]
            basis = basis[:, moving] * present[:, None]
            self._frames[pins] = Frame(pins, pinned, kept[moving], basis, base)
        return self._frames[pins]

    def range_walls(self) -> list[Wall]:
        """The ends of the ranges, for unknowns that end with the parameters."""
        return [
            Wall(sign * normal, sign * level, RANGE_END, regular=True)
            for normal, low, high in zip(np.eye(len(self.low)), self.low, self.high, strict=True)
            for sign, level in ((1, low), (-1, high))
        ]

    def edges(self) -> list[tuple[np.ndarray, float, str]]:
        """Each edge of the space as `normal @ x >= level`, and in words."""
        eye, names = np.eye(self.field.size), self.model.states
        edges = []
        for kind, part in blocks(self.coords.space):
            if kind != "real":
                edges += [(eye[i], 0.0, f"{names[i]} = 0") for i in range(part.start, part.stop)]
            if kind in ("unit", "shares"):
                edges.append((-eye[part].sum(0), -1.0, " + ".join(names[part]) + " = 1"))
        return edges

    def inside(self, x: np.ndarray) -> bool:
        return all(n @ x - level >= -1e-12 * (abs(n) @ self.units) for n, level, _ in self.edges())

    def walls(self, frame: Frame) -> list[Wall]:
        """The ranges' ends and the face's edges, for unknowns that end with (y, parameters)."""
        return self.range_walls() + [
            Wall(np.r_[slope, 0 * self.low], level - normal @ frame.base, f"reached {words}")
            for normal, level, words in self.edges()
            if (slope := normal @ frame.basis).any()
        ]

    def tidy(self, x: np.ndarray) -> np.ndarray:
        """States for users, which rounding has not taken out of the space."""
        x = np.where(self.kinds == "real", x, np.maximum(x, 0))
        return np.where(self.kinds == "unit", np.minimum(x, 1), x) + 0.0
