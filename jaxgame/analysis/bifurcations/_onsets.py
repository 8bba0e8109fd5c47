"""Where a branch of uniform states becomes unstable to waves: the Turing and wave points.

The branch is walked as for a well-mixed model, and its own bifurcations become nodes. Then
`Waves.onset_test` is read along the stretches that are stable when well mixed. Each change of sign
is solved for exactly, by whichever condition fits the peak of the growth rate g(q) of `_waves`:

    a finite wavelength     `AtWavenumber`: Re λ = 0 and Re dλ/dq = 0
    ever shorter waves      `AtShortWaves`: the types that do not diffuse are unstable on their own
    ever longer waves       `AtLongWaves`: a conserved total gathers, and no longer spreads out
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from jaxgame.analysis.bifurcations._conditions import Condition, Equations
from jaxgame.analysis.bifurcations._criteria import is_complex, waves_decay, waves_grow
from jaxgame.analysis.bifurcations._test_functions import census
from jaxgame.analysis.continuation._arclength import Curve, CurvePoint, norm
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._setting import Frame, Setting
from jaxgame.analysis.continuation._steps import LONGEST_STEP
from jaxgame.analysis.continuation._zeros import find_zeros
from jaxgame.analysis.patterns._waves import Waves, wave_coordinates

# A step along a curve may change log q by this times `LONGEST_STEP`, which is a fifth.
_LOG_SCALE = 5


class _Mode(NamedTuple):
    """A simple eigenvalue, and its vectors with left·right = 1."""

    value: complex
    left: np.ndarray
    right: np.ndarray


def _leading_mode(matrix: np.ndarray) -> _Mode:
    values, left, right = scipy.linalg.eig(matrix, left=True)
    first = np.lexsort((values.imag, values.real))[-1]
    w, v = left[:, first].conj(), right[:, first]
    return _Mode(values[first], w / (w @ v), v)


def _coordinates(setting: Setting, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """A face's `free` and `basis`, for when conserved totals may change."""
    pinned = {state for state, _ in frame.pins}
    present = tuple(state not in pinned for state in range(setting.field.size))
    return wave_coordinates(setting.coords.space, present)


def waves_at(local: LocalDerivatives) -> Waves:
    """The waves among the types that are present. Diffusion only slows an absent type's growth."""
    free, basis = _coordinates(local.setting, local.frame)
    return Waves(local.full[free] @ basis, local.setting.field.diffusion(local.theta)[free])


def resists_waves(local: LocalDerivatives) -> bool:
    """Whether every wave decays, on a state that is stable when well mixed."""
    waves = waves_at(local)
    return not len(waves.diffusion) or bool(waves_decay(waves.onset_test().score, waves.rate))


def is_onset(local: LocalDerivatives) -> bool:
    """Whether the state is stable but for the waves that neither grow nor decay there."""
    waves = waves_at(local)
    if not _stable_if_mixed(local):
        return False
    return not len(waves.diffusion) or not waves_grow(waves.onset_test().score, waves.rate)


def _stable_if_mixed(local: LocalDerivatives) -> bool:
    """A bifurcation that ends a stable stretch belongs to it."""
    if not np.isfinite(local.jacobian).all() or local.is_invaded:
        return False
    size = max(np.abs(local.balanced).max(initial=0), local.parameter_rate)
    return not census(local.eigenvalues, size).unstable


class Onset(Condition):
    """Some wave neither grows nor decays. Its slopes follow from the perturbation of a `_Mode`."""

    why_ended = "the wave that grows first is no longer of this kind"
    oscillates = False
    """Whether that wave's eigenvalue is complex, as it must stay along a curve."""

    @abc.abstractmethod
    def wavenumber(self, u: np.ndarray) -> float: ...

    @abc.abstractmethod
    def eigenvalue(self, waves: Waves, extra: np.ndarray) -> complex: ...

    def frequency(self, u: np.ndarray) -> float:
        """ω, or 0 for a wave that stands still."""
        waves = waves_at(LocalDerivatives.at(self.setting, self.frame, u))
        value = self.eigenvalue(waves, self.extra(u))
        return abs(value.imag) if is_complex(value, waves.rate) else 0.0

    def holds(self, u: np.ndarray) -> bool:
        return bool(self.frequency(u)) == self.oscillates

    def _of_jacobian(self, local: LocalDerivatives, w: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The gradient of Re w·Jv in (x, theta), for fixed complex vectors."""
        free, basis = _coordinates(self.setting, self.frame)
        weights = np.eye(len(local.x))[:, free]
        real, imaginary = (
            self.setting.field.pullback(local.x, local.theta, weights @ part(w), basis @ part(v))
            for part in (np.real, np.imag)
        )
        return real - imaginary

    def _of_diffusion(self, local: LocalDerivatives, w: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The same of Re w·Dv."""
        free, _ = _coordinates(self.setting, self.frame)
        weights = np.eye(len(local.x))[:, free] @ (w * v).real
        return self.setting.field.diffusion_slope(local.theta, weights)


class AtWavenumber(Onset):
    """g(q) has a peak of height zero. The extra unknown is log q."""

    def wavenumber(self, u: np.ndarray) -> float:
        return float(np.exp(self.extra(u)[0] / 2))

    def eigenvalue(self, waves: Waves, extra: np.ndarray) -> complex:
        return waves.leading(np.exp(extra[0]))

    def extra_scale(self, extra: np.ndarray) -> np.ndarray:
        return np.full(1, _LOG_SCALE)

    def holds(self, u: np.ndarray) -> bool:
        """A curve ends where its wave grows endlessly long, as on a fold, or endlessly short."""
        grid = waves_at(LocalDerivatives.at(self.setting, self.frame, u)).grid
        return super().holds(u) and grid[0] < self.wavenumber(u) ** 2 < grid[-1]

    def equations(self, local: LocalDerivatives, extra: np.ndarray) -> Equations:
        waves, q = waves_at(local), np.exp(extra[0])
        if not np.isfinite(matrix := waves.matrix(q)).all():
            raise np.linalg.LinAlgError
        value, w, v = _leading_mode(matrix)
        # With A = J - q D, dλ = w·dA v and dλ/dq = -w·Dv. The vectors move by dv = -S dA v and
        # dw = -w dA S, where S inverts A - λ on the other eigenvectors.
        own = np.outer(v, w)
        shifted = matrix - value * np.eye(len(v)) + waves.rate * own
        others = np.linalg.inv(shifted) - own / waves.rate
        d_v, d_w = others @ (waves.diffusion * v), (w * waves.diffusion) @ others

        def of_matrix(w: np.ndarray, v: np.ndarray) -> np.ndarray:
            return self._of_jacobian(local, w, v) - q * self._of_diffusion(local, w, v)

        slope, bend = -(w @ (waves.diffusion * v)).real, -2 * (w @ (waves.diffusion * d_v)).real
        of_slope = of_matrix(w, d_v) + of_matrix(d_w, v) - self._of_diffusion(local, w, v)
        return Equations(
            residual=np.array([value.real, slope]),
            slopes=np.array([of_matrix(w, v), of_slope]),
            extra=q * np.array([[slope], [bend]]),
        )


class AtShortWaves(Onset):
    """As q grows, g tends to the leading real part of J among the types that do not diffuse."""

    def __init__(self, setting: Setting, frame: Frame, still: np.ndarray):
        super().__init__(setting, frame)
        self.still = still

    def wavenumber(self, u: np.ndarray) -> float:
        return np.inf

    def _mode(self, waves: Waves) -> _Mode:
        among = np.eye(len(self.still))[self.still]
        value, w, v = _leading_mode(among @ waves.jacobian @ among.T)
        return _Mode(value, w @ among, v @ among)

    def eigenvalue(self, waves: Waves, extra: np.ndarray) -> complex:
        return self._mode(waves).value

    def holds(self, u: np.ndarray) -> bool:
        waves = waves_at(LocalDerivatives.at(self.setting, self.frame, u))
        return super().holds(u) and not waves.diffusion[self.still].any()

    def equations(self, local: LocalDerivatives, extra: np.ndarray) -> Equations:
        value, w, v = self._mode(waves_at(local))
        slopes = self._of_jacobian(local, w, v)[None]
        return Equations(np.array([value.real]), slopes, extra=np.zeros((1, 0)))

    def gradient(self, u: np.ndarray) -> np.ndarray:
        """NaN for a parameter that sets these types moving: the onset moves as its square root."""
        local = LocalDerivatives.at(self.setting, self.frame, u)
        _, w, v = self._mode(waves_at(local))
        frees = self._of_diffusion(local, w, v)[len(local.x) :] != 0
        return np.where(frees, np.nan, super().gradient(u))


class AtLongWaves(Onset):
    """As q falls, g / q tends to the leading real part of -W D V.

    The rows of W weigh the conserved totals, and the columns of V are the null vectors of J, with
    W V = I. So W D V says how the totals diffuse.
    """

    def wavenumber(self, u: np.ndarray) -> float:
        return 0.0

    def _mode(self, waves: Waves) -> tuple[_Mode, np.ndarray]:
        """The mode among all the states, and what inverts J off its null space."""
        totals = len(waves.diffusion) - len(self.frame.free)
        left, _, right = np.linalg.svd(waves.jacobian)
        nulls, weights = right[-totals:].T, left[:, -totals:].T
        weights = np.linalg.solve(weights @ nulls, weights)
        value, w, v = _leading_mode(-weights * waves.diffusion @ nulls)
        own = nulls @ weights
        others = np.linalg.inv(waves.jacobian + waves.rate * own) - own / waves.rate
        return _Mode(value, w @ weights, nulls @ v), others

    def eigenvalue(self, waves: Waves, extra: np.ndarray) -> complex:
        return self._mode(waves)[0].value * waves.unit

    def frequency(self, u: np.ndarray) -> float:
        return 0.0

    def equations(self, local: LocalDerivatives, extra: np.ndarray) -> Equations:
        waves = waves_at(local)
        (value, w, v), others = self._mode(waves)
        # The totals' weights are the same for all parameters, so only V moves.
        moved = self._of_jacobian(local, (w * waves.diffusion) @ others, v)
        slopes = (moved - self._of_diffusion(local, w, v))[None]
        return Equations(np.array([value.real]), slopes, extra=np.zeros((1, 0)))


class _OnsetTest(Curve):
    """A branch with `Waves.onset_test` as its one test, which is NaN unless `_stable_if_mixed`."""

    def __init__(self, branch: Curve):
        self._branch, self.walls = branch, branch.walls

    def solve(self, guess: np.ndarray, normal: np.ndarray, like: CurvePoint) -> CurvePoint | None:
        return self._branch.solve(guess, normal, like)

    def scale(self, node: CurvePoint) -> np.ndarray:
        return self._branch.scale(node)

    def tests(self, node: CurvePoint) -> tuple[np.ndarray, np.ndarray]:
        value = waves_at(node.data).onset_test().score if _stable_if_mixed(node.data) else np.nan
        return np.array([value]), np.zeros(1)  # It has allowed for rounding already.


class Found(NamedTuple):
    """A change of sign, and the condition that its exact place `u` solves, if one does."""

    local: LocalDerivatives
    condition: Onset | None
    u: np.ndarray


def find_onsets(branch: Any, nodes: list[CurvePoint]) -> tuple[list[CurvePoint], list[Found]]:
    """The nodes of an `EquilibriumCurve` with its onsets put in, and those onsets."""
    if not len(branch.frame.free) or not any(node.data for node in nodes):
        return nodes, []

    def untested(nodes: list[CurvePoint]) -> list[CurvePoint]:
        return [dataclasses.replace(node, tests=None) for node in nodes]

    nodes, zeros = find_zeros(_OnsetTest(branch), untested(nodes))
    return untested(nodes), [_solved(zero.node.data) for zero in zeros]


def _solved(near: LocalDerivatives) -> Found:
    setting, frame, waves = near.setting, near.frame, waves_at(near)
    still = waves.diffusion == 0
    start = np.append(np.log(waves.onset_test().q), near.u)
    attempts: list[tuple[Onset, np.ndarray]] = [(AtWavenumber(setting, frame), start)]
    if len(waves.diffusion) > len(frame.free):
        attempts.append((AtLongWaves(setting, frame), near.u))
    if still.any():
        attempts.append((AtShortWaves(setting, frame, still), near.u))
    for condition, start in attempts:
        if (u := condition.solve(start)) is None:
            continue
        local = LocalDerivatives.at(setting, frame, u)
        if norm((local.u - near.u) / near.u_scale) < LONGEST_STEP and is_onset(local):
            condition.oscillates = bool(condition.frequency(u))
            return Found(local, condition, u)
    return Found(near, None, near.u)
