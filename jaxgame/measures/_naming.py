"""Give each attractor of a sweep over starts a name in words."""

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgame.analysis.attractors._matching import DESCRIPTION, group
from jaxgame.common._errors import InputError
from jaxgame.common._status import Outcome
from jaxgame.models._parameters import is_start

if TYPE_CHECKING:
    import xarray as xr

# More than this are a continuum, whose members need no names; and `basin` must fit in int8.
_MOST_NAMED = 64
# A place in more states than this is too long for a legend, and the survivors are named instead.
_MOST_STATES = 4
# A mean below this part of the state's range is the solver's error about zero.
_ZERO_MEAN = 1e-4
_WORDS = {
    Outcome.NEUTRAL: "neutral orbits",
    Outcome.HETEROCLINIC: "heteroclinic cycle",
    Outcome.EXTINCT: "all extinct",
}


def describe(run: Mapping[str, Any], states: Sequence[str]) -> str:
    """Such as "equilibrium at (0.8, 0)" or "cycle of period 11.1 about (1.9, 0.7)"."""
    outcome = Outcome(int(run["outcome"]))
    word = _WORDS.get(outcome, outcome.name.lower())
    living = [state for state, lives in zip(states, run["survives"], strict=True) if lives]
    if outcome >= Outcome.EXTINCT:
        return word
    if outcome in _WORDS or len(states) > _MOST_STATES:
        return word if len(living) == len(states) else f"{word} of {', '.join(living)}"
    extent = np.abs([run["x_min"], run["x_max"]]).max(0)
    mean = np.where(
        run["survives"] & (np.abs(run["x_mean"]) > _ZERO_MEAN * extent), run["x_mean"], 0
    )
    place = f"({', '.join(f'{x:.4g}' for x in mean)})"
    if outcome == Outcome.CYCLE:
        return f"cycle of period {run['period']:.4g} about {place}"
    return f"{word} {'at' if outcome == Outcome.EQUILIBRIUM else 'about'} {place}"


def name_attractors(ds: "xr.Dataset") -> "xr.Dataset":
    """Say which attractor each start reached, in a sweep over `x0` with `Attractor`.

    Runs share an attractor by the rule given for `Basins`. Every end gets a name, even a saddle
    that a start on an edge or on an axis of symmetry leads to. `Basins` leaves those out.

    Args:
        ds: A sweep in which only the start varies. Select one value of any other axis first.

    Returns:
        The sweep with two more variables. `basin` numbers each start's attractor, from 0 for
        the commonest; it is -1 where the run has no outcome, and -2 past 64 attractors, as on a
        line of equilibria. `share` is the part of the starts that reached each, along the
        dimension `attractor`, whose labels are descriptions in words.

    Examples:
        In this coordination game the first strategy wins from any share above 1/4.

        >>> starts = [[share, 1 - share] for share in (0.1, 0.3, 0.6, 0.9)]
        >>> ds = jg.name_attractors(jg.sweep(jg.Replicator([[3, 0], [0, 1]]), {"x0": starts}))
        >>> ds.share.to_series().to_dict()
        {'equilibrium at (1, 0)': 0.75, 'equilibrium at (0, 1)': 0.25}
    """
    if not all(name in getattr(ds, "data_vars", ()) for name in DESCRIPTION):
        raise InputError("Expected the result of `jg.sweep` with the measure `jg.Attractor()`.")
    dims, shape = ds["outcome"].dims, ds["outcome"].shape
    for name in json.loads(ds.attrs.get("axes", "[]")):
        if not is_start(name) and name in ds.coords and len(np.unique(ds[name])) > 1:
            raise InputError(
                f"Attractors move with `{name}`, so select one value first, as in "
                f"`ds.isel({{{ds[name].dims[0]!r}: 0}})`; or sweep with `jg.Basins(starts)`."
            )
    if "model" in json.loads(ds.attrs.get("random", "[]")) and ds.sizes.get("draw", 1) > 1:
        raise InputError(
            "Each draw is another model, with attractors of its own. Select one first, as in "
            "`ds.isel(draw=0)`; or sweep with `jg.Basins(starts)`."
        )
    runs = {}
    for name in DESCRIPTION:
        values = ds[name].transpose(*dims, ...).values
        runs[name] = values.reshape(1, -1, *values.shape[len(dims) :])
    runs["survives"] = runs["survives"] == 1
    number, firsts = (part[0] for part in group(runs, _MOST_NAMED))
    states = [str(state) for state in ds["state"].values]
    names = [describe({k: v[0, i] for k, v in runs.items()}, states) for i in firsts[firsts >= 0]]
    names = [f"{n} [{k}]" if names.count(n) > 1 else n for k, n in enumerate(names)]
    share = np.bincount(number[number >= 0], minlength=len(names)) / len(number)
    bare = ds.drop_vars(["basin", "share", "attractor"], errors="ignore")
    named = bare.assign(basin=(dims, number.reshape(shape).astype(np.int8)))
    return named.assign(share=("attractor", share)).assign_coords(attractor=np.array(names, object))
