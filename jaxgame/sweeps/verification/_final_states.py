"""Hold what `FinalState` claims at a point against the end of the reference run."""

import numpy as np

from jaxgame.common._status import Status
from jaxgame.sweeps.verification._equations import Equations
from jaxgame.sweeps.verification._findings import TOLERANCE, TWINS, Claim, Finding
from jaxgame.sweeps.verification._motion import nudged
from jaxgame.sweeps.verification._run import Run

# Some seconds' work for one point.
_STEPS = 2**19
# A run along a switch is compared to this part of its peak.
_ROUGH_TOLERANCE = 3e-2
# A state that is near zero at the end is measured against this part of the run's peak.
_LEAST_SIZE = 1e-3
# The end is sensitive if a twin's differs by this part of what is allowed. A sweep's error builds
# up over its steps, so it is larger than the twin's.
_SENSITIVE = 0.1


def check_final_state(equations: Equations, x0: np.ndarray, claim: Claim, t1: float) -> Finding:
    """Check `FinalState`'s variables at one point."""
    if claim["status"] not in (Status.OK, Status.DIVERGED):
        return Finding(doubt="the sweep gave no state")
    run = Run(equations, x0)
    arrived = run.run_to(t1, _STEPS)
    if claim["status"] == Status.DIVERGED and run.diverged:
        return Finding()
    if not arrived:
        return Finding(doubt="the reference run did not reach the end")
    if claim["status"] == Status.DIVERGED:
        return Finding(("status",), found=f"the state {run.x}")

    allowed = {"x": TOLERANCE * max(np.abs(run.x).max(), _LEAST_SIZE * run.peak.max())}
    if run.rough:
        allowed["x"] = _ROUGH_TOLERANCE * run.peak.max()
    if equations.events:
        part = _ROUGH_TOLERANCE if run.rough else TOLERANCE
        allowed |= {"event_time": part * np.nan_to_num(run.event_time).max(), "event_count": 0.0}
    errors = _differences(run, claim)
    wrong = tuple(name for name, limit in allowed.items() if errors[name] > limit)
    if wrong and (equations.bounded & run.seen & (run.x == 0)).any():
        return Finding(doubt="the reference run lost a type to underflow")  # It may have come back.
    for part in TWINS[:2] if wrong else ():
        twin = Run(equations, nudged(run, run.x0, part))
        twin.run_to(t1, _STEPS)
        apart = _differences(run, _ends(twin))
        if any(apart[name] > _SENSITIVE * limit for name, limit in allowed.items()):
            return Finding(doubt="the state turns on the last digits")
    return Finding(wrong, errors=errors, found=f"the state {run.x}")


def _ends(run: Run) -> dict[str, np.ndarray]:
    events = {"event_time": run.event_time, "event_count": run.event_count}
    return {"x": run.x} | (events if run.equations.events else {})


def _differences(run: Run, claim: Claim) -> dict[str, float]:
    """An event that happens on one side only shows in its count."""
    gaps = {name: np.abs(claim[name] - value) for name, value in _ends(run).items()}
    return {name: float(np.max(gap, initial=0, where=~np.isnan(gap))) for name, gap in gaps.items()}
