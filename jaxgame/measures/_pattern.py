"""The measure `Pattern`.

perturb a uniform start -> run the cells -> have they evened out?
    yes: `Attractor` on one cell's model says where they rest, and `Waves` whether that lasts
    no:  `Quarters.motion` says how they move -> do the cells resolve that?
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, final

import numpy as np

from jaxgame.analysis.attractors._equilibrium_test import MARGINAL, NEAR
from jaxgame.analysis.equilibria._jacobian import jacobian
from jaxgame.analysis.patterns._motion import Quarters
from jaxgame.analysis.patterns._recording import RecordingLoop, history_of, table_bytes
from jaxgame.analysis.patterns._wavelength import FEWEST_CELLS, has_sharp_front, leading_wavelength
from jaxgame.analysis.patterns._waves import Waves, held_by_cells, waves_on
from jaxgame.common._arguments import between, check_setting, step_limit
from jaxgame.common._errors import InputError
from jaxgame.common._status import Outcome, PatternKind, Status, flag_attributes
from jaxgame.dynamics import _settings as checks
from jaxgame.lanes._points import cast, point_at, repeated
from jaxgame.measures._attractor import Attractor
from jaxgame.measures._measure import (
    Batch,
    Log,
    Measure,
    Plan,
    Results,
    Settings,
    Variable,
    blank,
    in_pieces,
    state_variable,
)
from jaxgame.measures._passes import Solvers
from jaxgame.measures._ways import ways_for
from jaxgame.models._cells import Cells, Coupling
from jaxgame.models._model import Model, cells_of, in_shape, space_of
from jaxgame.models._ranges import POSITIVE, Range
from jaxgame.models._space import SUMMED, Kind, Space, blocks, kinds
from jaxgame.models._tracing import depends_on_time
from jaxgame.models._traits import coupling_of
from jaxgame.models.wrappers._uniform import diffuses

# With more noise a start could leave its space, and with a looser tolerance the solver's jitter
# would hide a pattern of 1%.
_MOST_NOISE, _LOOSEST_RTOL = 0.2, 1e-4
# A type that is lost in the well-mixed model must be below this share of its highest value in every
# cell. Until then, space may yet rescue it.
_FADED = 1e-3
# The records of a batch are held for this many bytes at a time.
_MOST_BYTES = 2**27

_TOO_SHORT = "the run had not settled. Raise `t1`."
_UNSTABLE = (
    "the cells are at a uniform state on which some wave grows, but no pattern has formed yet. "
    "Raise `t1` or `noise`."
)
_TOO_COARSE = "the cells are too coarse for the pattern. Make `spacing` smaller."


@final
@dataclasses.dataclass(frozen=True)
class Pattern(Measure):
    """What the cells of a `Spatial` model have come to by the time `t1`.

    Variables:

    - `outcome`: a `jg.PatternKind`. Where it is `UNRESOLVED` because the run was too short to
      tell, or `TOO_COARSE`, the status is `NOT_CONVERGED` and the numbers describe the last state.
    - `x_mean` (state): each type's mean over the cells, and over time if they keep moving.
    - `survives` (state): false for a type that is absent, or is dying out in every cell.
    - `wavelength`: that of the waves with the most variance at `t1`, in the units of `spacing`.
      It is NaN if the cells are all alike, as in a uniform oscillation.
    - `period`: of an `OSCILLATING` run, and NaN otherwise.
    - `x`: the state at `t1`, or sooner if by then every type had fallen a trillionfold.

    The verdict rests on the second half of the run. The manual's page on patterns gives the tests.

    Args:
        t1: The end time.
        noise: A start that is the same in every cell would stay so. It is therefore changed in each
            cell by up to this share, at random from the sweep's `seed`. Means are kept, and an
            absent type stays absent. Any other start is used as it is.
        rtol: The solver's tolerance. A contrast below 100 times this is not seen.
        max_steps: The most steps for one point.

    Examples:
        Cooperators gather in patches once defectors diffuse about six times as fast as they do.

        >>> line = jg.Spatial(jg.PublicGoods(8, 2.4, 1, 1.2), [1, 1], shape=32, spacing=3)
        >>> axes = {"diffusion[1]": [2, 10]}
        >>> ds = jg.sweep(line, axes, x0=[0.09, 0.05], measure=jg.Pattern(2000))
        >>> [jg.PatternKind(code).name for code in ds.outcome.values]
        ['UNIFORM', 'FIXED']
    """

    t1: float
    _: dataclasses.KW_ONLY
    noise: float = 0.01
    rtol: float = 1e-5
    max_steps: int = checks.MAX_STEPS

    def __post_init__(self) -> None:
        check_setting("t1", self.t1, POSITIVE)
        between("noise", self.noise, 0, _MOST_NOISE)
        check_setting("rtol", self.rtol, Range(1e-13, _LOOSEST_RTOL))
        step_limit("max_steps", self.max_steps)

    def _plan(self, model: Model, x0: Any, settings: Settings) -> Plan:
        cells, coupling = cells_of(model), coupling_of(model)
        if not diffuses(model) or cells is None or coupling is None:
            raise InputError(
                "`Pattern` needs `jg.Spatial(model, diffusion, shape, spacing)`, with no events "
                "round it. `jg.Attractor` takes well-mixed models and `Patches`."
            )
        if depends_on_time(model):
            raise InputError(
                "`Pattern` does not take a model that depends on time, in which nothing comes to "
                "rest. `jg.FinalState` gives its state, and `jg.plot.snapshots` draws a run."
            )
        rtol, atol = checks.check_tolerances(self.rtol, None, settings.dtype)
        values = {"t1": self.t1, "rtol": rtol, "atol": atol, "max_steps": self.max_steps}
        solvers = _Recording(model, x0, settings, **values)
        passes = solvers.passes(RecordingLoop, linear=True)
        types, space, log = len(model.states), space_of(coupling.model), Log()
        each = Variable(("state",), (types,), checked=False)
        variables = {
            "outcome": Variable(
                dtype=np.int8, missing=PatternKind.UNRESOLVED, attrs=flag_attributes(PatternKind)
            ),
            "survives": Variable(("state",), (types,), bool, missing=False),
            "x_mean": each,
            **dict.fromkeys(("wavelength", "period"), Variable(checked=False)),
            "x": dataclasses.replace(state_variable(model, solvers.dtype), checked=False),
        }

        @functools.cache
        def well_mixed() -> Plan:
            own = dataclasses.replace(settings, ways=ways_for(coupling.model, 1))
            return Attractor()._plan(coupling.model, np.array(x0[:types]), own)

        def run_piece(batch: Batch) -> Results:
            assert batch.x0 is not None
            pairs = zip(batch.x0, batch.seeds(settings.seed), strict=True)
            starts = np.array([_perturbed(x, space, self.noise, seed) for x, seed in pairs])
            ran = passes.run(solvers.problems(dataclasses.replace(batch, x0=starts)))
            results = blank(variables, len(batch)) | {"x": in_shape(model, ran["x"])}
            results["status"][:] = ran["status"]
            for row in np.flatnonzero(ran["status"] == Status.OK).tolist():
                own = coupling_of(cast(point_at(batch.model, row)))
                assert own is not None
                history = history_of(ran["records"][row], types)
                quarters = Quarters(history, kinds(space) == Kind.REAL, float(rtol))
                verdict = _Point(own, cells, quarters, results["x"][row], well_mixed).verdict()
                for name in variables.keys() - {"x"}:
                    results[name][row] = getattr(verdict, name)
                if verdict.doubt:
                    results["status"][row] = Status.NOT_CONVERGED
                    log.fault(verdict.doubt, int(batch.index[row]), verdict.doubt)
            return results

        size = max(1, _MOST_BYTES // table_bytes(types))
        run = functools.partial(in_pieces, run_piece, size=size)
        return Plan(variables, run, passes.engine, passes.reason, random=self.noise > 0, log=log)


class _Recording(Solvers):
    """Solvers whose results hold their loop's table."""

    def runner(self, loop: Any, example: Any = None) -> Callable[[Any], Results]:
        run: Any = super().runner(loop, example)

        def with_records(points: Any) -> Results:
            results, table = run(points)
            return {name: np.array(v) for name, v in (results | {"records": table}).items()}

        return with_records


def _perturbed(x0: np.ndarray, space: Space, noise: float, seed: np.uint64) -> np.ndarray:
    """A flat start, with noise if it is uniform. Each type keeps its mean, and stays in `space`."""
    x = x0.reshape(-1, len(space))
    if (x != x[0]).any():
        return x0
    shares = np.random.default_rng(seed).uniform(-noise, noise, x.shape)
    shares -= shares.mean(0)
    # A real state at zero may be a type that is absent, unless there is nothing else to perturb.
    room = np.abs(x[0]) if x.any() else 1.0 * (kinds(space) == Kind.REAL)
    for kind, part in blocks(space):
        if kind == Kind.SIMPLEX:
            shares[:, part] -= shares[:, part] @ x[0, part, None]
        elif kind in (Kind.UNIT, *SUMMED) and (total := x[0, part].sum()) > 0.5:
            room[part] *= max(1 - total, 0) / total
    return (x + room * shares).ravel()


class _Verdict(NamedTuple):
    outcome: PatternKind
    survives: np.ndarray
    x_mean: np.ndarray
    wavelength: float = np.nan
    period: float = np.nan
    doubt: str = ""
    """If the outcome is no answer, why, and what to do."""


@dataclasses.dataclass(frozen=True)
class _Point:
    """One run that has reached `t1` in the state `x`."""

    coupling: Coupling
    cells: Cells
    quarters: Quarters
    x: np.ndarray
    well_mixed: Callable[[], Plan]
    """That of `Attractor` for one cell's model. It is compiled only if some point needs it."""

    @property
    def _spacing(self) -> float:
        return float(np.asarray(self.coupling.spacing))

    @property
    def _mean(self) -> np.ndarray:
        return self.quarters.history.mean[-1]

    def verdict(self) -> _Verdict:
        quarters = self.quarters
        faded = quarters.has_fallen(_FADED)
        is_even = quarters.evens_out(~faded)
        if not is_even and quarters.has_contrast:
            return self._by_its_motion()
        start = Batch(repeated(self.coupling.model, 1), self._mean[None], np.zeros(1, int))
        fate = {name: value[0] for name, value in self.well_mixed().run(start).items()}
        if fate["outcome"] in (Outcome.CYCLE, Outcome.NEUTRAL, Outcome.IRREGULAR):
            return self._by_its_motion(in_step=is_even)
        if fate["outcome"] not in (Outcome.EQUILIBRIUM, Outcome.EXTINCT):
            return self._unresolved()
        waves = self._waves(fate["x_mean"])
        if waves is None or not self._some_wave_grows(waves):
            return self._at_uniform_rest(fate, waves, faded)
        # Just past its onset, a pattern is faint.
        return self._by_its_motion() if quarters.has_contrast else self._unresolved(_UNSTABLE)

    def _by_its_motion(self, *, in_step: bool = False) -> _Verdict:
        """`in_step` says that the cells are coming to move as one."""
        quarters, waves = self.quarters, self._waves(self._mean)
        kind, mean, period = quarters.motion(np.inf if waves is None else waves.rate)
        if kind == PatternKind.UNRESOLVED:
            return self._unresolved()
        if in_step and kind != PatternKind.FIXED:
            return _Verdict(kind, ~quarters.dying, mean, period=period)
        found = _Verdict(kind, ~quarters.dying, mean, self._wavelength(), period)
        # A type that does not diffuse may truly jump from one place to the next.
        varies = np.ptp(self.x.reshape(self.cells.count, -1), axis=0) > NEAR * quarters.sizes
        smooth = self.x[..., varies & (np.asarray(self.coupling.coefficients) > 0)]
        if found.wavelength <= FEWEST_CELLS * self._spacing or has_sharp_front(smooth):
            return found._replace(outcome=PatternKind.TOO_COARSE, doubt=_TOO_COARSE)
        return found

    def _unresolved(self, doubt: str = _TOO_SHORT) -> _Verdict:
        alive = ~self.quarters.dying
        return _Verdict(PatternKind.UNRESOLVED, alive, self._mean, self._wavelength(), doubt=doubt)

    def _wavelength(self) -> float:
        if not self.quarters.has_contrast:
            return np.nan
        cells = leading_wavelength(self.x / self.quarters.sizes, periodic=self.cells.periodic)
        return cells * self._spacing

    def _waves(self, state: np.ndarray) -> Waves | None:
        """Those on a uniform state, among the types that the run has, unless it has no Jacobian."""
        model, history = self.coupling.model, self.quarters.history
        try:
            matrix = np.asarray(jacobian(model, state))
        except InputError:
            return None
        # A type that stayed on an edge in every cell cannot invade. A real state at zero is known
        # to be such a type only if it stayed there while the others differed from cell to cell.
        kind = kinds(space_of(model))
        at_zero = ~(history.low.any(0) | history.high.any(0))
        absent = at_zero & ((kind != Kind.REAL) | (history.high > history.low).any())
        absent |= (kind == Kind.UNIT) & (history.low == 1).all(0)
        waves = waves_on(space_of(model), matrix, np.asarray(self.coupling.coefficients), ~absent)
        return waves if len(waves.diffusion) and np.isfinite(waves.jacobian).all() else None

    def _some_wave_grows(self, waves: Waves) -> bool:
        held = held_by_cells(self.cells.shape, self._spacing, periodic=self.cells.periodic)
        q, growth = waves.fastest_among(held)
        return bool(growth > MARGINAL * waves.rate + waves.rounding(q))

    def _at_uniform_rest(self, fate: Results, waves: Waves | None, faded: np.ndarray) -> _Verdict:
        """The well-mixed model rests in a state on which none of these cells' waves grows."""
        quarters, rest, survives = self.quarters, fate["x_mean"], fate["survives"]
        near = (np.abs(self.x - rest) <= NEAR * quarters.sizes).reshape(-1, len(rest)).all(0)
        settled = np.where(survives, near & ~quarters.dying, faded | (near & quarters.real))
        if not (settled.all() and quarters.evens_out(survives)):
            return self._unresolved()
        if fate["outcome"] == Outcome.EXTINCT:
            return _Verdict(PatternKind.EXTINCT, survives, rest)
        if waves is not None:  # A wave may fail to grow only because the cells cannot hold it.
            q, growth = waves.fastest()
            if (
                growth > MARGINAL * waves.rate
                and q**0.5 * FEWEST_CELLS * self._spacing >= 2 * np.pi
            ):
                return _Verdict(PatternKind.TOO_COARSE, survives, rest, doubt=_TOO_COARSE)
        return _Verdict(PatternKind.UNIFORM, survives, rest)
