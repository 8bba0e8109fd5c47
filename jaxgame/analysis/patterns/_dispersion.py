"""The dispersion relation of a uniform state."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxgame.analysis.continuation._request import require_diffusion
from jaxgame.analysis.continuation._seeds import nearest
from jaxgame.analysis.continuation._setting import Setting
from jaxgame.analysis.equilibria._equilibria import equilibria
from jaxgame.analysis.equilibria._jacobian import jacobian
from jaxgame.analysis.patterns._waves import Waves, held_by_cells, waves_on
from jaxgame.common._arrays import floats, is_transformed
from jaxgame.common._display import Block, Table, listed
from jaxgame.common._errors import InputError, SolveError
from jaxgame.common._labelled import SUMMARY, Labelled, labelled, names_field, names_or_numbers
from jaxgame.common._types import State, Vector
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._checks import checked, checked_state, require_autonomous
from jaxgame.models._model import Model, cells_of, space_of
from jaxgame.models._space import Kind, kinds
from jaxgame.models._traits import coupling_of
from jaxgame.models.wrappers._uniform import kept_uniform

if TYPE_CHECKING:
    import xarray as xr

_POINTS = 400
# The curve goes on to this many times the wavenumber of its last feature.
_BEYOND = 1.5
# A state that is given may be off its equilibrium by this share, as if it were typed to two digits.
_TYPED = 0.05
_PEAK = ("max_growth_rate", "fastest_wavenumber", "wavelength", "max_growth_rate_on_cells")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Dispersion(Labelled):
    """How fast small waves grow on a uniform state.

    Attributes:
        wavenumber: Values of k. A wave's length is 2π / k.
        growth_rate: For each, the leading real part of the eigenvalues of J - k² D.
        frequency: That eigenvalue's imaginary part: 0 for a wave that stands still.
        x: The uniform state.
        max_growth_rate: The greatest growth rate over all k, on an unbounded domain.
        fastest_wavenumber: The k that has it. It is 0 if no wave outdoes a uniform displacement,
            and infinite if ever shorter waves grow ever faster.
        wavelength: 2π / `fastest_wavenumber`.
        max_growth_rate_on_cells: The greatest among the waves that the model's own cells can hold.
            It falls short if the domain is too small, or the cells too coarse.

    Examples:
        With one species at rest, x' = x (1 - x), a wave decays at the rate 1 + D k².

        >>> line = jg.Spatial(jg.LotkaVolterra([1], [[1]]), diffusion=2, shape=50, spacing=1)
        >>> print(jg.dispersion(line, [1], wavenumbers=[0, 1, 2]).growth_rate)
        [-1. -3. -9.]
    """

    wavenumber: Float[np.ndarray, " wave"]
    growth_rate: Float[np.ndarray, " wave"]
    frequency: Float[np.ndarray, " wave"]
    x: Float[np.ndarray, " state"]
    max_growth_rate: float
    fastest_wavenumber: float
    wavelength: float
    max_growth_rate_on_cells: float
    _states: tuple[str, ...] = names_field()

    def to_xarray(self) -> "xr.Dataset":
        """`growth_rate` and `frequency` by `wavenumber`, with the other attributes."""
        variables = {
            "growth_rate": (["wavenumber"], self.growth_rate),
            "frequency": (["wavenumber"], self.frequency),
            "x": (["state"], self.x, SUMMARY),
            **{name: ([], getattr(self, name), SUMMARY) for name in _PEAK},
        }
        coords = {"wavenumber": self.wavenumber, "state": self._states}
        return labelled("dispersion", ["wavenumber"], variables, coords)

    def _blocks(self) -> Iterator[Block]:
        state = zip(names_or_numbers(self._states, len(self.x)), self.x, strict=True)
        yield f"Waves on the uniform state {listed([f'{name} = {x:.6g}' for name, x in state])}"
        yield Table([], [(name, getattr(self, name)) for name in _PEAK])


@fork_guard
def dispersion(
    spatial: Model, x: State | None = None, *, wavenumbers: Vector | None = None
) -> Dispersion:
    """The growth rate of small waves against their wavenumber, at a uniform equilibrium.

    It comes from the Jacobian of the model within a cell, so the number of cells costs nothing.

    Args:
        spatial: A `Spatial` model that does not depend on time.
        x: The equilibrium, with one number for each state. It is refined by Newton's method. The
            default is the one with most types present; of several, the one that is stable when
            well mixed.
        wavenumbers: Where to give the curve. The default covers its features, and holds its peak.

    Returns:
        A `Dispersion`, with the curve and its fastest wave.

    Examples:
        Cooperators gather in patches if defectors move ten times as fast.

        >>> goods = jg.Spatial(jg.PublicGoods(8, 2.4, 1, 1.2), [1, 10], (128, 128), spacing=3)
        >>> found = jg.dispersion(goods)
        >>> print(f"{found.wavelength:.2f} {found.max_growth_rate:.5f}")
        27.60 0.03702
    """
    uniform = checked(kept_uniform(spatial))
    require_diffusion("`dispersion`", uniform)
    require_autonomous(uniform)
    if is_transformed(spatial, x, wavenumbers):
        raise InputError(
            "`dispersion` cannot run under jit, vmap or grad. `jg.threshold` with kind='turing' "
            "can. In a sweep, call it from `jg.Each`."
        )
    cells, coupling = cells_of(spatial), coupling_of(spatial)
    assert cells is not None and coupling is not None
    within = checked(coupling.model)
    state = _only_candidate(within) if x is None else _refined(within, x)
    matrix = np.asarray(jacobian(within, state))
    waves = waves_on(space_of(within), matrix, np.asarray(coupling.coefficients))
    if not np.isfinite(waves.jacobian).all():
        raise SolveError(f"The model has no derivative at {state.tolist()}, so waves have no rate.")
    q, growth = map(float, waves.fastest())
    k = _own_wavenumbers(waves, q) if wavenumbers is None else _checked_wavenumbers(wavenumbers)
    curve = waves.leading(k**2)
    held = held_by_cells(cells.shape, float(np.asarray(coupling.spacing)), periodic=cells.periodic)
    return Dispersion(
        wavenumber=k,
        growth_rate=curve.real,
        frequency=curve.imag,
        x=state,
        max_growth_rate=growth,
        fastest_wavenumber=q**0.5,
        wavelength=2 * np.pi / q**0.5 if q else np.inf,
        max_growth_rate_on_cells=float(waves.fastest_among(held).score),
        _states=tuple(spatial.states),
    )


def _only_candidate(within: Model) -> np.ndarray:
    found = [point for point in equilibria(within) if point.kind not in ("line", "surface")]
    is_type = kinds(space_of(within)) != Kind.REAL
    present = [np.count_nonzero(point.x[is_type]) for point in found]
    fullest = [point for point, count in zip(found, present, strict=True) if count == max(present)]
    chosen = [point for point in fullest if point.stable] or fullest
    if len(chosen) != 1:
        listed = " or ".join(str([float(f"{v:.6g}") for v in point.x]) for point in chosen[:4])
        raise InputError(
            f"Give `x`, to say which uniform state is meant, such as {listed}."
            if chosen
            else "No isolated equilibrium was found. Give a uniform state as `x`."
        )
    return chosen[0].x


def _refined(within: Model, x: State) -> np.ndarray:
    guess = np.asarray(checked_state(within, x, "x"))
    setting = Setting(within, {}, guess)
    try:
        with np.errstate(all="ignore"):
            state = setting.tidy(nearest(setting, guess, np.zeros((1, 0)))[0])
    except SolveError:
        raise SolveError(
            f"No equilibrium was found near x = {guess.tolist()}. `jg.equilibria(spatial.model)` "
            "lists them."
        ) from None
    if (np.abs(state - guess) > _TYPED * setting.units).any():
        message = f"`x` is no equilibrium, so the waves are those on {state.tolist()}."
        warnings.warn(message, stacklevel=4)
    return state


def _own_wavenumbers(waves: Waves, fastest: float) -> np.ndarray:
    """From 0 to past the last peak and the last band, or else until diffusion rules."""
    q = waves.candidates()
    growth = waves.growth(q)
    rises = np.append(False, np.diff(growth) > waves.rounding(q[1:]))
    features = np.flatnonzero(rises | (growth > waves.rounding(q)))
    end = q[min(features[-1] + 1, len(q) - 1)] if len(features) else waves.unit
    end = min(end, _BEYOND**2 * waves.last)  # It may rise for ever, if a type does not diffuse.
    k = np.linspace(0, _BEYOND * end**0.5, _POINTS)
    return np.union1d(k, [fastest**0.5]) if np.isfinite(fastest) else k


def _checked_wavenumbers(given: Vector) -> np.ndarray:
    k = np.atleast_1d(np.asarray(floats("wavenumbers", given)))
    if k.ndim != 1 or not k.size or not (np.isfinite(k) & (k >= 0)).all():
        raise InputError(
            f"`wavenumbers` must be a list of finite numbers, at least 0; got {given!r:.80}."
        )
    return k
