"""Run a measure that treats each state on its own on a model with cells."""

import dataclasses
from typing import Any

import jax

from jaxgame.measures._measure import Batch, Measure, Plan, Results, Settings, state_variable
from jaxgame.models._model import Model, in_shape
from jaxgame.models.wrappers._entries import by_entry


def plan_by_entry(measure: Measure, model: Model, x0: Any, settings: Settings) -> Plan:
    """The measure's plan for the model's `Entries`, with each state in its results unflattened."""
    entries, state = by_entry(model), state_variable(model)
    plan, structure = measure._plan(entries, x0, settings), jax.tree.structure(entries)
    shaped = {
        name: dataclasses.replace(
            v, dims=v.dims[:-1] + state.dims, shape=v.shape[:-1] + state.shape
        )
        for name, v in plan.variables.items()
        if v.dims[-1:] == ("state",)
    }

    def run(batch: Batch) -> Results:
        models = jax.tree.unflatten(structure, jax.tree.leaves(batch.model))
        results = plan.run(dataclasses.replace(batch, model=models))
        return results | {name: in_shape(model, results[name]) for name in shaped}

    return dataclasses.replace(plan, variables={**plan.variables, **shaped}, run=run)
