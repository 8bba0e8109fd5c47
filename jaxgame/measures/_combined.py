"""What the user gave as `measure`, as one plan."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, cast

import jax
import numpy as np

from jaxgame.common._errors import InputError
from jaxgame.common._status import Status, flag_attributes
from jaxgame.lanes._loop import Oversized, Unsupported
from jaxgame.measures._each import Each, Trial
from jaxgame.measures._engines import obstacles
from jaxgame.measures._function import Function
from jaxgame.measures._measure import Batch, Log, Measure, Plan, Results, Settings, Variable
from jaxgame.models._checks import leave_chance_out
from jaxgame.models._model import Model
from jaxgame.models._tracing import is_built_in

STATUS = Variable(dtype=np.int8, missing=int(Status.PENDING), attrs=flag_attributes(Status))


@dataclasses.dataclass(frozen=True)
class Part:
    """One measure among those of a sweep."""

    measure: Measure
    prefix: str
    """Goes before the names of its results."""
    status: str
    """The variable that holds its own status."""
    trial: Trial | None = None
    """For `Each`, what its function was seen to return."""

    def plan(self, model: Model, x0: Any, settings: Settings) -> Plan:
        if self.trial is not None:
            return self.trial.plan(cast(Each, self.measure), model, settings)
        return self.measure._plan(model, x0, settings)


def as_parts(measure: Any) -> list[Part]:
    """The parts of one measure, a list of them, or a dict whose keys prefix their results."""
    if measure is None:
        from jaxgame.measures._attractor import Attractor

        measure = Attractor()
    if isinstance(measure, Mapping):
        if not all(isinstance(key, str) and key for key in measure):
            raise InputError("The keys of `measure` must be names, such as 'early' and 'late'.")
        parts = [Part(_as_measure(m), f"{key}_", f"{key}_status") for key, m in measure.items()]
    else:
        given = measure if isinstance(measure, list | tuple) else [measure]
        measures = [_as_measure(m) for m in given]
        names = [re.sub(r"(?<=.)([A-Z])", r"_\1", type(m).__name__).lower() for m in measures]
        names = [
            f"{name}{names[: i + 1].count(name)}" if names.count(name) > 1 else name
            for i, name in enumerate(names)
        ]
        parts = [Part(m, "", f"{name}_status") for m, name in zip(measures, names, strict=True)]
    if not parts:
        raise InputError("`measure` is empty. Give at least one, such as `jg.Attractor()`.")
    return parts if len(parts) > 1 else [dataclasses.replace(parts[0], status="status")]


def _as_measure(measure: Any) -> Measure:
    if isinstance(measure, Measure):
        return measure
    if isinstance(measure, type) and issubclass(measure, Measure):
        name = f"jg.{measure.__name__}" if measure.__module__.startswith("jaxgame.") else None
        raise InputError(f"Call the measure: `{name or measure.__name__}(...)`, with parentheses.")
    if not callable(measure):
        raise InputError(
            "`measure` must be a measure such as `jg.Attractor()`, a function (model, x0) -> dict, "
            f"or a list of these; got {measure!r:.80}."
        )
    return Function(measure)


def status_names(parts: list[Part]) -> list[str]:
    """Every variable that holds a status."""
    return list(dict.fromkeys(["status", *(part.status for part in parts)]))


def combined_plan(parts: list[Part], model: Model, x0: Any, settings: Settings) -> Plan:
    """One plan for all parts. Its variables include `status`: the first failure among them."""
    for part in parts:
        if x0 is None and part.measure._needs_start(model):
            raise InputError(
                f"{type(part.measure).__name__} needs a start. Give `x0`: one number for each of "
                f"the states {tuple(model.states)}."
            )
    if not all(part.measure._takes_chance for part in parts):
        leave_chance_out(model)
    plans, met = [], []
    for part in parts:
        with obstacles() as own:
            plans.append(part.plan(model, x0, settings))
        met.append(own)
    engine = "+".join(dict.fromkeys(plan.engine for plan in plans))
    reason = "; ".join(dict.fromkeys(plan.reason for plan in plans if plan.reason))
    log = Log({(engine, reason): None})
    for plan, own in zip(plans, met, strict=True):
        _note(log, plan, model, own)
    variables, coords = _together(parts, plans, len(model.states))

    def run(batch: Batch) -> Results:
        results: Results = {}
        status = None
        for part, plan in zip(parts, plans, strict=True):
            with obstacles() as met:
                values = plan.run(batch)
            _note(log, plan, model, met)
            results |= {part.prefix + n: values[n] for n in plan.variables if n != "status"}
            results[part.status] = own = values["status"]
            status = own if status is None else np.where(status == Status.OK, own, status)
        return results | {"status": np.asarray(status)}

    return Plan(
        variables,
        run,
        engine=engine,
        reason=reason,
        code=",".join(plan.code for plan in plans if plan.code),
        coords=coords,
        random=any(plan.random for plan in plans),
        attrs={key: text for plan in plans for key, text in plan.attrs.items()},
        log=log,
    )


def _note(log: Log, plan: Plan, model: Model, met: list[Unsupported]) -> None:
    """Add to the sweep's log that of one part, and what the fused engine refused that part."""
    log.merge(plan.log)
    for obstacle in met:
        if plan.engine == "fused":
            reason = f"in a later pass, the fused engine cannot compile {obstacle}"
            log.engines["diffrax", reason] = None
        log.obstacles[str(obstacle)] = _remedy(obstacle, plan, model)


def _remedy(obstacle: Unsupported, plan: Plan, model: Model) -> str:
    if isinstance(obstacle, Oversized):
        return "Fewer states, smaller arrays or shorter loops would compile."
    if is_built_in(model) and not plan.code:
        return (
            f"This is built-in code, so JAX {jax.__version__} may be newer than this jaxgame "
            "knows. Upgrade jaxgame, or go back to an earlier JAX."
        )
    return (
        "To gain that speed, write it with the operations that the manual lists under "
        "'What the fused engine compiles', or compute it beforehand and pass it as a parameter."
    )


def _together(
    parts: list[Part], plans: list[Plan], states: int
) -> tuple[dict[str, Variable], dict[str, Any]]:
    """The variables and coordinates of all parts, under their prefixes."""
    variables = dict.fromkeys(status_names(parts), STATUS)
    sizes = {"state": states}
    coords: dict[str, Any] = {}
    for part, plan in zip(parts, plans, strict=True):
        for dim, labels in plan.coords.items():
            first = coords.setdefault(part.prefix + dim, labels)
            if first is not labels and len(first) == len(labels) and list(first) != list(labels):
                raise _clash(f"a dimension {part.prefix + dim!r}, with different labels")
        for name, variable in plan.variables.items():
            if name == "status":
                continue
            if part.prefix + name in variables:
                raise _clash(f"a result named {part.prefix + name!r}")
            dims = tuple(d if d == "state" else part.prefix + d for d in variable.dims)
            for dim, size in zip(dims, variable.shape, strict=True):
                if sizes.setdefault(dim, size) != size:
                    raise _clash(f"a dimension {dim!r}, of different lengths")
            variables[part.prefix + name] = dataclasses.replace(variable, dims=dims)
    return variables, coords


def _clash(what: str) -> InputError:
    return InputError(
        f"Two measures both give {what}. Pass them as a dict, such as "
        "`measure={'early': ..., 'late': ...}`, whose keys go before their results' names."
    )
