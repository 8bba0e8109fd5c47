"""Branches that lie along a kink of the field, as the Nash equilibria of many game dynamics do.

There the Jacobian is that of whichever side rounding picks, so its eigenvalues say nothing. Such
nodes are judged by runs, as in `jg.equilibria`, and the zeros of their tests are no bifurcations.
"""

import dataclasses

import jax
import numpy as np

from jaxgame.analysis.bifurcations._diagram import Branch
from jaxgame.analysis.continuation._setting import Setting
from jaxgame.analysis.equilibria._all_faces import Survey
from jaxgame.analysis.equilibria._faces import Face, as_box
from jaxgame.analysis.equilibria._spectrum import RootKind, is_stable_kind
from jaxgame.analysis.equilibria._verdict import Stack
from jaxgame.lanes._points import rows_of
from jaxgame.models._flat import with_vector

# A node's error, as a share of its scale.
_ERROR = 1e-13
# A stretch shorter than this share of the range is only a corner that the branch passes.
_CORNER = 1e-6
# Runs are dear, so only one node is kept in each of so many parts of the range.
_PARTS = 200


def judged_by_runs(setting: Setting, branch: Branch) -> tuple[Branch, tuple[float, float] | None]:
    """The branch with the stability that runs show, and the ends of its part along a kink."""
    model, count = setting.model, len(branch.values)
    survey = Survey(model, setting.coords, setting.totals, as_box(model.states, None))
    if not survey.judge.kinked or count < 2:
        return branch, None
    models = [with_vector(model, theta) for theta in setting.theta(branch.values[:, None])]
    scale = np.array([setting.state_scale(x) for x in branch.x])
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    roots = Stack(stacked, branch.x, _ERROR * scale, scale)
    pinned = [state for state, _ in setting.pins(branch.x[count // 2])]
    face = Face(~np.isin(np.arange(len(model.states)), pinned), np.zeros(len(model.states), bool))

    slopes, verdicts = survey.judge.by_eigenvalues(face, roots)
    bent = verdicts.kind == RootKind.NON_SMOOTH
    if abs(np.diff(branch.values))[bent[:-1] & bent[1:]].sum() < _CORNER * setting.width[0]:
        return branch, None
    part = np.floor(_PARTS * (branch.values - setting.low) / setting.width)
    kept = ~bent | np.r_[True, part[1:-1] != part[:-2], True]
    judged, stable = bent & kept, branch.stable.copy()
    kinds = survey.judge.by_runs(face, *rows_of((roots, slopes, verdicts.kind), judged))
    stable[judged] = is_stable_kind(kinds)
    x = branch.x[kept]
    thinned = dataclasses.replace(
        branch,
        values=branch.values[kept],
        x=x,
        x_min=x,
        x_max=x,
        stable=stable[kept],
        eigenvalues=np.where(bent[:, None], np.nan, branch.eigenvalues)[kept],  # type: ignore[arg-type]
    )
    return thinned, (branch.values[bent].min(), branch.values[bent].max())
