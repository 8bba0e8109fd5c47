"""One model's points, and what jaxgame and the referee say about them.

Each answer is computed when a check first asks for it, and then kept.
"""

import dataclasses
import functools
import hashlib
import inspect
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace as Answer
from typing import Any

import jax
import numpy as np

import jaxgame as jg
from experiments.collection import maths, referee
from experiments.collection.entry import Published, evaluate
from experiments.collection.forms import Form

# Users sweep round values, which fall exactly on bifurcations, from even starts. So every fourth of
# the first points lies on such a grid, and starts in the middle of the ranges.
_GRID = np.random.default_rng(0).permutation(np.linspace(0, 1, 41))
# Lengths of runs, in the entry's `time`. The first is too short for chaos to amplify errors.
SHORT, LONG, LYAPUNOV = 2, 100, 200
# The referee samples the second half of a long run this often. A prime, to be out of step with it.
_SAMPLES = 4999
_GENERATIONS, _LAST_GENERATIONS = 20_000, 2048


@dataclasses.dataclass
class Study:
    """The points and answers of one entry.

    Attributes:
        scale: The part of the full numbers of points to take. Fewer are the first of more.
        folder: Where the referee's answers are kept between runs, if anywhere.
    """

    entry: Any
    scale: float = 1.0
    folder: Path | None = None

    def count(self, full: int) -> int:
        return max(min(full, 4), round(full * self.scale))

    @functools.cached_property
    def _uniform(self) -> np.ndarray:
        entry = self.entry
        costly = entry.kind == "reactions" or entry.chaotic or entry.costly
        shape = (max(self.count(3_000 if costly else 25_000), 64), 1 + len(entry.states))
        uniform = np.random.default_rng(zlib.crc32(entry.name.encode())).random(shape)
        even = uniform[3::4][: len(_GRID)]
        even[:, 0], even[:, 1:] = _GRID[: len(even)], 0.5
        return uniform

    @functools.cached_property
    def values(self) -> np.ndarray:
        return self.entry.vary[1] + self.entry.width * self._uniform[:, 0]

    @functools.cached_property
    def starts(self) -> np.ndarray:
        low, high = np.transpose(list(self.entry.starts.values()))
        x = low + (high - low) * self._uniform[:, 1:]
        return x / x.sum(1, keepdims=True) if self.entry.space == "simplex" else x

    def first(self, full: int) -> np.ndarray:
        """The indices of the points that a costlier check takes."""
        return np.arange(min(self.count(full), len(self.values)))

    def theory(self, formula: Callable[..., Any], at: np.ndarray, shift: float = 0.0) -> Any:
        values = self.values[at] + shift * self.entry.width
        return evaluate(formula, self.entry.named(values, self.starts[at].T))

    # What jaxgame says. Every answer is in the entry's own states and units.

    @functools.cached_property
    def printed(self) -> Form:
        return Form.printed(self.entry)

    @functools.cached_property
    def twin(self) -> Form:
        return Form.twin(self.entry)

    @functools.cached_property
    def model(self) -> jg.Model:
        return self.printed.model()

    def model_at(self, value: Any) -> jg.Model:
        return self.model.with_parameters({self.entry.parameter: value})

    def sweep(self, measure: Any, values: np.ndarray, starts: np.ndarray, twin: bool = False):
        form = self.twin if twin else self.printed
        model = form.model() if twin else self.model
        ds = jg.sweep(model, form.table(values, starts), measure=measure, progress=False)
        found = Answer(**{name: array.values for name, array in ds.data_vars.items()})
        found.decided = np.isin(found.status, [jg.Status.OK, jg.Status.DIVERGED])
        if isinstance(measure, jg.Attractor):
            for name in ("x_min", "x_max", "x_mean"):
                setattr(found, name, form.outward(getattr(found, name)))
            found.survives = found.survives[:, np.argsort(form.order)]
            found.invasion_rate = found.invasion_rate[:, np.argsort(form.order)] * form.time_unit
            found.period = found.period / form.time_unit
            # Extinction is a rest at zero, so that it needs no rules of its own.
            extinct = found.outcome == jg.Outcome.EXTINCT
            found.outcome = np.where(extinct, jg.Outcome.EQUILIBRIUM, found.outcome)
        if isinstance(measure, jg.Stability):
            found.equilibrium_x = form.outward(found.equilibrium_x)
            found.leading_eigenvalue = found.leading_eigenvalue * form.time_unit
            kinds = ds.equilibrium_kind.attrs
            names = dict(zip(kinds["flag_values"], kinds["flag_meanings"].split(), strict=True))
            found.kind = np.vectorize(names.get)(found.equilibrium_kind)
        return found

    @functools.cached_property
    def attractor(self) -> Answer:
        return self.sweep(jg.Attractor(), self.values, self.starts)

    @functools.cached_property
    def twin_attractor(self) -> Answer:
        return self.sweep(jg.Attractor(), self.values, self.starts, twin=True)

    @functools.cached_property
    def stability(self) -> Answer:
        at = self.first(2_000)
        return self.sweep(jg.Stability(), self.values[at], self.starts[at])

    @functools.cached_property
    def twin_stability(self) -> Answer:
        at = self.first(2_000)
        return self.sweep(jg.Stability(), self.values[at], self.starts[at], twin=True)

    @functools.cached_property
    def equilibria(self) -> list[jg.Equilibria | None]:
        return [
            attempt(jg.equilibria, self.model_at(self.values[i]), x0=self.starts[i])
            for i in self.first(4)
        ]

    def exponents(self, values: np.ndarray, starts: np.ndarray, longer: int = 1) -> Answer:
        t1 = longer * LYAPUNOV * self.entry.time
        measure = jg.Lyapunov(t1, transient=0.5, max_steps=longer * 200_000)
        return self.sweep(measure, values, starts)

    @functools.cached_property
    def lyapunov(self) -> Answer:
        at = self.first(3_000 if self.entry.kind == "map" else 500)
        return self.exponents(self.values[at], self.starts[at])

    @functools.cached_property
    def diagram(self) -> jg.Diagram | None:
        entry = self.entry
        start = {"cycles": len(entry.states) == 2 and "hopf" in dict(entry.bifurcations)}
        return attempt(jg.bifurcations, self.model, entry.parameter, entry.vary[1:], **start)

    @functools.cached_property
    def cycles(self) -> dict[int, jg.Cycle | None]:
        """From the first few starts that `Attractor` takes to a cycle."""
        at = np.flatnonzero(self.attractor.outcome == jg.Outcome.CYCLE)[: self.count(4)]
        return {i: attempt(jg.cycle, self.model_at(self.values[i]), self.starts[i]) for i in at}

    @property
    def _together(self) -> bool:
        return self.entry.kind == "map" or referee.is_solved_together(self.entry)

    @property
    def _short(self) -> float:
        return min(SHORT * self.entry.time, 12 if self.entry.kind == "map" else np.inf)

    @functools.cached_property
    def final_state(self) -> Answer:
        at = self.first(1_000 if self._together else 48)
        return self.sweep(jg.FinalState(self._short), self.values[at], self.starts[at])

    @functools.cached_property
    def slopes(self) -> Answer:
        """`simulate`'s last state, and its derivative with respect to the parameter."""

        def end(value: Any, start: Any) -> Any:
            run = jg.simulate(self.model_at(value), start, self._short, ts=np.array([self._short]))
            return run.x[-1], (run.x[-1], run.status)

        at = self.first(64 if self._together else 12)
        differentiate = jax.jit(jax.vmap(jax.jacfwd(end, has_aux=True)))
        slope, (x, status) = jax.tree.map(np.array, differentiate(self.values[at], self.starts[at]))
        return Answer(slope=slope, x=x, decided=status == jg.Status.OK)

    # What the referee says.

    def _paths(self, at: np.ndarray, ts: np.ndarray, rtol: float, shifts=(0.0,)) -> np.ndarray:
        """The runs from the points `at`, with the parameter moved by each of `shifts`."""
        values = np.concatenate([self.values[at] + shift for shift in shifts])
        inputs = values, np.tile(self.starts[at], (len(shifts), 1)), ts, rtol
        if self.folder is None:
            return referee.paths(self.entry, *inputs)
        key = hashlib.sha256(_code(self.entry).encode())
        for array in inputs:
            key.update(np.asarray(array).tobytes())
        file = self.folder / f"{self.entry.name}-{key.hexdigest()[:16]}.npy"
        if not file.exists():
            np.save(part := file.with_suffix(".part.npy"), referee.paths(self.entry, *inputs))
            part.replace(file)
        return np.load(file)

    def short_runs(self, at: np.ndarray, shifts=(0.0,)) -> np.ndarray:
        """The last states, as (shift, point, state)."""
        ends = self._paths(at, np.array([self._short]), 1e-11, shifts)
        return ends.reshape(len(shifts), len(at), -1)

    @functools.cached_property
    def long_runs(self) -> tuple[np.ndarray, np.ndarray]:
        """Even times late in the runs from the first points, and (point, time, state) at them."""
        if self.entry.kind == "map":
            at, ts = self.first(512), np.arange(_GENERATIONS - _LAST_GENERATIONS, _GENERATIONS)
        else:
            at = self.first(96 if self._together else 4)
            ts = np.linspace(LONG / 2, LONG, _SAMPLES) * self.entry.time
        return ts, self._paths(at, ts, 1e-7 if self._together else 1e-8)


def attempt(tool: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """The tool's answer, or None if it says that it has none."""
    try:
        return tool(*args, **options)
    except (jg.SolveError, jg.InputError) as error:
        print(f"{tool.__name__}: {error}", file=sys.stderr)
        return None


def _code(entry: Published) -> str:
    """The text that the referee's answers depend on."""
    parts = [entry.equations, getattr(entry, "rewritten", None) or entry.equations, referee, maths]
    return "".join(map(inspect.getsource, parts))
