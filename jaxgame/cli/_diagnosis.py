"""Check and time the engines on this machine, through `sweep` itself."""

import contextlib
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgame.common._placement import hardware
from jaxgame.lanes._checked import FEWEST, GpuFallback
from jaxgame.lanes._devices import is_asked_for
from jaxgame.measures._final_state import FinalState
from jaxgame.measures._fixation import Fixation
from jaxgame.models.games._density import DensityGame
from jaxgame.models.games._lotka_volterra import LotkaVolterra
from jaxgame.models.games._moran import Moran
from jaxgame.sweeps._sweep import sweep

# A timing doubles the side of its grid until it lasts this long, so that overheads count for
# little, or until the results would strain the memory.
_SECONDS = 1.0
_LONGEST_SIDE = 4096
# Well above what the default tolerance leaves, and far below what a wrong kernel gives.
_MAX_RELATIVE_ERROR = 1e-5
# A sound generator is farther off than this about once in 16,000 seeds.
_MAX_STANDARD_ERRORS = 4


class Finding(NamedTuple):
    """One row of what `jaxgame doctor` prints."""

    task: str
    engine: str
    device: str
    good: bool
    result: str


def checks() -> list[Finding]:
    """Each engine against a closed form, on the CPU and on every GPU."""
    tasks = [("ODE", "fused", _ode), ("ODE", "diffrax", _ode), ("Gillespie", "fused", _runs)]
    return [_finding(*task, place) for task in tasks for place in _places(task[1])]


def speeds() -> list[Finding]:
    """The time for a point of the density game, and for a run of a Moran process."""
    tasks: list[tuple[str, str, Any]] = [
        (f"FinalState(100), {dtype}", engine, functools.partial(_ode_speed, dtype=dtype))
        for engine in ("fused", "diffrax")
        for dtype in ("float64", "float32")
    ]
    tasks.append(("Fixation, 100 individuals", "fused", _run_speed))
    return [_finding(*task, place) for task in tasks for place in _places(task[1])]


def _places(engine: str) -> list[tuple[str, Any]]:
    """Where the engine can run: a name, and the default device that sends work there."""
    found = hardware()
    if not found.accelerators:
        return [("CPU", None)]
    gpus = [card.device for card in found.cards] if engine == "fused" else found.accelerators
    names = [f"GPU {i}" for i in range(len(gpus))] if len(gpus) > 1 else ["GPU"]
    on_cpu = [("CPU", "cpu")] if found.hosts[0].platform == "cpu" else []
    return [*on_cpu, *zip(names, gpus, strict=False)]


def _finding(
    task: str, engine: str, run: Callable[[str], tuple[bool, str]], place: tuple[str, Any]
) -> Finding:
    device, default = place
    asked = contextlib.nullcontext() if default is None else jax.default_device(default)
    with warnings.catch_warnings(), asked:
        warnings.simplefilter("error", GpuFallback)
        try:
            return Finding(task, engine, device, *run(engine))
        except Exception as error:  # Whatever went wrong is the finding, and the others go on.
            reason = error.args[0] if isinstance(error, GpuFallback) else str(error)
            return Finding(task, engine, device, False, reason.partition("\n")[0])


def _sweep(*arguments: Any, **options: Any) -> Any:
    """A kernel that has once left the GPU warns no more, and must not pass for it."""
    ds = sweep(*arguments, **options)
    if is_asked_for() and ds.attrs["device"] == "cpu":
        raise RuntimeError("it ran on the CPU")
    return ds


def _ode(engine: str) -> tuple[bool, str]:
    """Logistic growth at the rate r, from 1 towards r."""
    r = np.linspace(0.5, 3, FEWEST)
    options: dict[str, Any] = {"engine": engine, "chunk_size": FEWEST, "progress": False}
    model = LotkaVolterra([1], [[1]])
    ds = _sweep(model, {"growth[0]": r}, x0=[1], measure=FinalState(2), **options)
    error = np.abs(ds["x"].values[:, 0] * (1 + (r - 1) * np.exp(-2 * r)) / r - 1).max()
    return bool(error < _MAX_RELATIVE_ERROR), f"relative error {error:.0e}"


def _fixation(size: int, runs: int, engine: str) -> float:
    model, measure = Moran([[1, 4], [2, 3]], size, 0), Fixation(runs=runs)
    ds = _sweep(model, {"selection": [0]}, measure=measure, engine=engine, progress=False)
    return float(ds["probability"].values[0, 0])


def _runs(engine: str) -> tuple[bool, str]:
    """A neutral mutant among ten takes over one time in ten."""
    runs = 10 * FEWEST
    chance = 1 / 10
    errors = abs(_fixation(10, runs, engine) - chance) / np.sqrt(chance * (1 - chance) / runs)
    return bool(errors < _MAX_STANDARD_ERRORS), f"{errors:.1f} standard errors off"


def _ode_speed(engine: str, dtype: str) -> tuple[bool, str]:
    def run(side: int) -> None:
        game = DensityGame([[0.8, 10], [1, 9]], [1, 5])
        axes = {"r2": np.linspace(0.5, 8, side), "c": np.linspace(0.5, 2, side)}
        options: dict[str, Any] = {"engine": engine, "dtype": dtype, "progress": False}
        _sweep(game, axes, x0=[1, 1], measure=FinalState(100), **options)

    return True, _timed(run, "point")


def _run_speed(engine: str) -> tuple[bool, str]:
    return True, _timed(lambda side: _fixation(100, side**2, engine), "run")


def _timed(run: Callable[[int], Any], unit: str) -> str:
    """Compile, and then enlarge the work until it takes long enough to time."""
    run(side := 128)
    while True:
        began = time.perf_counter()
        run(side)
        seconds = time.perf_counter() - began
        if seconds > _SECONDS or side >= _LONGEST_SIDE:
            return f"{seconds / side**2 * 1e6:.3g} µs a {unit}, over {side**2:,} {unit}s"
        side *= 2
