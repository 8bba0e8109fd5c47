"""What one continuation works in: the model, the parameters that vary, and its faces."""

import copy
import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxgame.analysis.continuation import _scales
from jaxgame.analysis.continuation._arclength import RANGE_END, Wall
from jaxgame.analysis.continuation._compiled_field import Field
from jaxgame.analysis.continuation._unknowns import Parts, split
from jaxgame.analysis.equilibria._independent_coordinates import coordinates
from jaxgame.dynamics._edges import vanishes_on_edge
from jaxgame.models._flat import position
from jaxgame.models._model import Model
from jaxgame.models._space import Kind, blocks, from_unit_cube, kinds

Pins = frozenset[tuple[int, float]]
"""The states held on an invariant edge, each with its value there: 0, or 1 in [0, 1]."""

# The error of a computed state, as a share of its units. Within it, the state is on an edge.
_ON_EDGE = 1e-12
# Users are shown 0 for a parameter below this share of its scale at zero, and for a state of
# either sign below this share of its units.
_ZERO_PARAMETER, _ZERO_STATE = 1e-13, 1e-14
# An edge is probed at random states and parameter values. The tails are left out, since a rate
# may underflow to zero there.
_PROBES, _PROBED_QUANTILES = 6, (0.1, 0.9)


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """Independent coordinates on one face: x = base + basis @ y, with y = x[free]."""

    pins: Pins
    pinned: np.ndarray
    """The numbers of the pinned states, less those that a conserved sum determines."""
    free: np.ndarray
    """The numbers of the states that serve as coordinates."""
    basis: np.ndarray
    base: np.ndarray

    def state(self, y: np.ndarray) -> np.ndarray:
        return self.base + y @ self.basis.T

    def reduced(self, jacobian: np.ndarray) -> np.ndarray:
        """The Jacobian in y, from that in x."""
        return jacobian[self.free] @ self.basis

    def weights(self, w: np.ndarray) -> np.ndarray:
        """Weights on the independent equations as weights on all of them."""
        full = np.zeros(len(self.base), w.dtype)
        full[self.free] = w
        return full


class Setting:
    """A checked model with up to two parameters, each free within a range.

    `theta` is all the model's parameters as one vector, and `values` are those that vary.
    """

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
        self._floor = _scales.parameter_floor(self.low, self.high)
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
        # An edge counts as invariant only if it is so all over the box, not on this line alone.
        line.invariant = self.invariant  # type: ignore[method-assign]
        return line

    def learn_units(self, states: np.ndarray) -> None:
        """Take each state's typical size from some equilibria."""
        rows = np.reshape(states, (-1, self.field.size)) if len(states) else np.zeros((1, 1))
        self.units = _scales.typical_sizes(self.coords.space, rows)

    def state_scale(self, x: np.ndarray) -> np.ndarray:
        return _scales.state_scale(self.units, x)

    def parameter_scale(self, values: np.ndarray) -> np.ndarray:
        return _scales.parameter_scale(self.width, self._floor, values)

    def parts(self, frame: Frame, u: np.ndarray) -> Parts:
        """The parts of unknowns that end with (y, parameters)."""
        return split(u, coordinates=len(frame.free), parameters=len(self.varied))

    def runs_away(self, frame: Frame, u: np.ndarray) -> bool:
        """Whether the state among the unknowns `u` is on its way to infinity."""
        return bool(_scales.runs_away(self.units[frame.free], self.parts(frame, u).y))

    def rounded(self, values: np.ndarray) -> np.ndarray:
        """Parameter values for users, with 0 in place of a rounding error."""
        return np.where(np.abs(values) < _ZERO_PARAMETER * self._floor, 0.0, values)

    def rounded_state(self, x: np.ndarray) -> np.ndarray:
        """A state for users, with 0 in place of a rounding error."""
        is_zero = (np.abs(x) < _ZERO_STATE * self.units) & (self.kinds == Kind.REAL)
        return self.tidy(np.where(is_zero, 0, x))

    def place(self, values: np.ndarray) -> str:
        """Parameter values in words."""
        return ", ".join(
            f"{k} = {v:.9g}" for k, v in zip(self.spans, self.rounded(values), strict=True)
        )

    def theta(self, values: np.ndarray) -> np.ndarray:
        if np.ndim(values) == 2:
            return np.array([self.theta(row) for row in values])
        theta = self.field.theta.copy()
        theta[self.varied] = values
        return theta

    def linear(self, x: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """f, and its derivatives in the state and in the parameters that vary."""
        return self.field.linear(x, self.theta(values), self.varied)

    def invariant(self, state: int, edge: float) -> bool:
        """Whether a state that is exactly at `edge` stays there, whatever the others are."""
        if (state, edge) not in self._invariant:
            rng = np.random.default_rng(0)
            places = rng.uniform(*_PROBED_QUANTILES, (_PROBES, self.field.size))
            states = from_unit_cube(self.coords.space, places, scale=self.units)
            states[:, state] = edge
            values = self.low + self.width * rng.random((_PROBES, len(self.low)))
            probes = zip(states, self.theta(values), strict=True)
            rates = [self.field.value(*probe)[state] for probe in probes]
            self._invariant[state, edge] = bool(vanishes_on_edge(np.array(rates)))
        return self._invariant[state, edge]

    def pins(self, x: np.ndarray, within: float = _ON_EDGE) -> Pins:
        """The invariant edges that `x` lies on, to within a share of its units."""
        edges = [(int(i), 0.0) for i in np.flatnonzero(np.abs(x) <= within * self.units)]
        full = (self.kinds == Kind.UNIT) & (np.abs(x - 1) <= within)
        edges += [(int(i), 1.0) for i in np.flatnonzero(full)]
        return frozenset(edge for edge in edges if self.invariant(*edge))

    def frame(self, pins: Pins) -> Frame:
        """The coordinates of a face. There is one object for each face, so `is` compares them."""
        if pins not in self._frames:
            held, present = np.zeros(self.field.size), np.ones(self.field.size, bool)
            for state, edge in pins:
                held[state], present[state] = edge, False
            kept, basis, from_sums = self.coords.split(present)
            # Each simplex sums to 1, and each conserved total has its given value.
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
            if kind != Kind.REAL:
                edges += [(eye[i], 0.0, f"{names[i]} = 0") for i in range(part.start, part.stop)]
            if kind in (Kind.UNIT, Kind.SHARES):
                edges.append((-eye[part].sum(0), -1.0, " + ".join(names[part]) + " = 1"))
        return edges

    def inside(self, x: np.ndarray) -> bool:
        return bool(_scales.is_inside(self.coords.space, self.units, x, _ON_EDGE))

    def walls(self, frame: Frame) -> list[Wall]:
        """The ranges' ends and the face's edges, for unknowns that end with (y, parameters)."""
        return self.range_walls() + [
            Wall(np.r_[slope, 0 * self.low], level - normal @ frame.base, f"reached {words}")
            for normal, level, words in self.edges()
            if (slope := normal @ frame.basis).any()
        ]

    def tidy(self, x: np.ndarray) -> np.ndarray:
        """States for users, which rounding has not taken out of the space."""
        x = np.where(self.kinds == Kind.REAL, x, np.maximum(x, 0))
        return np.where(self.kinds == Kind.UNIT, np.minimum(x, 1), x) + 0.0  # -0.0 becomes 0.0.
