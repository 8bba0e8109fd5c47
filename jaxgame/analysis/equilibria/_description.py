"""An `Equilibrium` from a judged root, or from the points of a line or a surface.

No point of a continuum is asymptotically stable, since its neighbours stay where they are. What
matters is the part of it that runs end on: where nobody invades, and no other direction repels.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxgame.analysis.equilibria._all_faces import Survey
from jaxgame.analysis.equilibria._faces import Face
from jaxgame.analysis.equilibria._non_isolated import Sheet
from jaxgame.analysis.equilibria._on_switches import Rests
from jaxgame.analysis.equilibria._result import NEGLIGIBLE_RATE, Equilibrium, stretches
from jaxgame.analysis.equilibria._spectrum import (
    RootKind,
    Tally,
    invasion_rates,
    is_stable_kind,
    tally,
)
from jaxgame.analysis.equilibria._verdict import Verdicts

_VERDICTS = {RootKind.CENTRE: "neutral", RootKind.UNDECIDED: "undecided"}
# The place where a line begins to repel is found by so many halvings of a step along it.
_HALVINGS = 20
# The error of a point on a continuum, relative to its size, at the tolerance of its tracing.
_ERROR = 1e-12
# A traced state has moved if it has changed by this part of its scale.
_MOVED = 1e-8


def isolated(x: np.ndarray, face: Face, verdict: Verdicts, name: str) -> Equilibrium:
    """One root, whose kind is final, and is called `name`."""
    stable = bool(is_stable_kind(verdict.kind))
    word = "stable" if stable else _VERDICTS.get(RootKind(int(verdict.kind)), "unstable")
    return Equilibrium(
        x=x,
        eigenvalues=verdict.eigenvalues,
        stable=stable,
        kind=name,
        invasion_rates=invasion_rates(verdict.jacobian, face.free),
        points=x[None],
        verdict=word,
        repels=np.array([word == "unstable"]),
    )


def on_a_switch(survey: Survey, sheet: Sheet, rest: Rests) -> Equilibrium:
    """One equilibrium on a switch of `sheet`'s face. A continuum there is traced, not judged."""
    found = isolated(rest.x + 0.0, sheet.face, rest.verdicts, "non-smooth")
    if rest.verdicts.kind != RootKind.CONTINUUM:
        return found
    wide = survey.sheet(sheet.face, np.maximum(sheet.scale, np.abs(rest.x)), int(rest.tie))
    root, n = np.append(rest.x, rest.u), len(rest.x)
    lines = [wide.trace(root, way)[:, :n] for way in wide.tangents(root)]
    # Along some, only the weights change.
    lines = [line for line in lines if (np.ptp(line, axis=0) > _MOVED * sheet.scale).any()]
    points = np.concatenate(lines) if lines else found.points
    return dataclasses.replace(
        found,
        eigenvalues=np.full_like(found.eigenvalues, np.nan),
        kind=("non-smooth", "line", "surface")[min(len(lines), 2)],
        points=points,
        verdict="undecided",
        repels=np.zeros(len(points), bool),
    )


class _Samples(NamedTuple):
    verdicts: Verdicts
    sorts: Tally

    @property
    def repels(self) -> Bool[np.ndarray, " point"]:
        """On a kink the slopes are those of whichever side rounding takes, and show nothing."""
        return (self.sorts.growing > 0) & (self.verdicts.kind != RootKind.NON_SMOOTH)


def continuum(
    survey: Survey,
    sheet: Sheet,
    shape: str,
    points: Float[np.ndarray, "point state"],
    middle: Float[np.ndarray, " state"],
    scale: Float[np.ndarray, " state"],
) -> Equilibrium:
    """A "line" or a "surface", reported by `middle` unless another of its points is more stable."""
    face = sheet.face

    def examine(x: np.ndarray) -> _Samples:
        slopes, verdicts = survey.judge.by_eigenvalues(face, survey.stack(x, _ERROR * x, scale))
        return _Samples(verdicts, tally(sheet.coords, face.free, slopes))

    repels = examine(points).repels
    for k in np.flatnonzero(np.diff(repels))[::-1] if shape == "line" else ():
        holding, repelling = points[[k + 1, k] if repels[k] else [k, k + 1]]
        for _ in range(_HALVINGS):
            if (between := sheet.project((holding + repelling) / 2)) is None:
                break
            if examine(between[None]).repels[0]:
                repelling = between
            else:
                holding = between
        points = np.insert(points, k + 1, holding, axis=0)

    samples = examine(points)
    (verdicts, sorts), repels = samples, samples.repels
    rates = np.array([invasion_rates(jacobian, face.free) for jacobian in verdicts.jacobian])
    best = ~repels if not repels.all() else _uninvaded(rates)
    k = int(np.abs(points - middle).sum(1).argmin())
    if best.any() and not best.all():
        longest = max(stretches(best), key=lambda part: part.stop - part.start)
        # The middle of a line's stretch, or the sample of a surface nearest to the mean.
        spread = np.abs((points - points[best].mean(0)) / sheet.scale).sum(1)
        nearest = int(np.where(best, spread, np.inf).argmin())
        k = (longest.start + longest.stop - 1) // 2 if shape == "line" else nearest
    # Zero eigenvalues belong to the continuum's own directions. Any more leave it open.
    own = 1 if shape == "line" else len(sheet.tangents(points[k]))
    holds = sorts.zero[k] <= own and not sorts.imaginary[k]
    holds &= verdicts.kind[k] != RootKind.NON_SMOOTH
    return Equilibrium(
        x=points[k],
        eigenvalues=verdicts.eigenvalues[k],
        stable=False,
        kind=shape,
        invasion_rates=rates[k],
        points=points,
        verdict="unstable" if repels.all() else "neutral" if holds else "undecided",
        repels=repels,
    )


def _uninvaded(rates: Float[np.ndarray, "point state"]) -> Bool[np.ndarray, " point"]:
    return (rates <= NEGLIGIBLE_RATE * np.abs(rates).max()).all(1)
