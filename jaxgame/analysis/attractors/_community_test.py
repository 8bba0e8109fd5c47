"""A proof that a run of a large Lotka-Volterra community ends at rest, long before it gets there.

Among many species some are always marginal, with an abundance or an invasion rate of order 1 / n.
`_equilibrium_test` must wait until the slowest has settled or fallen. This test need not.

With each density in units of its own self-limitation the model is y' = y (r - B y), and B has a
diagonal of ones. Let y* be an equilibrium at which each missing type, a *loser*, has an invasion
rate -d < 0. For any positive weights w, Volterra's function

    V = Σ w (y - y* - y* log(y / y*))    has    V' = -(y - y*)ᵀ W B (y - y*) - Σ w d y.

If W B + Bᵀ W is positive definite, V falls to zero from anywhere (Goh's theorem). That asks too
much, since it counts the losers as if they were common. But while V is below its present value V₀,
a loser has w y <= V₀, and so w d y >= (w² d / V₀) y². Hence the run tends to y* if

    (W B + Bᵀ W) / 2 + diag(w² d / V₀)    is positive definite.

A Cholesky factorisation shows that. The searches for y* and for w are heuristics, and can only fail
to find a proof, in which case the run goes on. As V₀ falls, the condition tends to Goh's on the
survivors alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgame.analysis.attractors._affine_rates import VAST, coefficients, has_affine_rates
from jaxgame.analysis.attractors._equilibrium_test import (
    CONVERGED,
    FEW_COORDINATES,
    MARGINAL,
    EquilibriumTest,
    Matrix,
    RestPhase,
    newton_solver,
)
from jaxgame.analysis.attractors._position import DROP, TINY, Flag, Mask, Number, Vector
from jaxgame.dynamics._chart import Chart, pick
from jaxgame.dynamics._integrator import SolverState
from jaxgame.models._model import space_of
from jaxgame.models._space import Kind, kinds
from jaxgame.models._traits import is_discrete

# The first try comes after this many steps times √n. In a random community V₀ falls as n / t², and
# by then it is small enough. A try costs about as much as those steps did.
FIRST_TRY = 8
# The next comes once the steps have grown by this factor, so all are a small part of a long run.
RETRY_FACTOR = 2
# The most sets of survivors that one try looks at. Near y* the first or second is right.
MOST_GUESSES = 6
# Solves with each set's factors. The second undoes the shift of Newton's step, the third checks.
_SOLVES = 3
# A type whose abundance or invasion rate is below this part of the terms of its growth rate may be
# exactly neutral. That is left to the equilibrium test.
CLEAR = 1e-7
# The most changes of the weights in one try.
MOST_ROUNDS = 12
# Each aims to raise the form to this along one direction, where its diagonal is 1, and changes no
# weight by more than so many e-folds.
_AIM, _LARGEST_CHANGE = 0.03, 1.0
# The search for that direction ends after so many products, or at this relative residual.
_MOST_PRODUCTS, _RESIDUAL = 30, 0.01
# A loser's w d / V₀ counts for no more than this, which keeps it finite.
_MOST_DAMPING = 1e6
# The parts of Osborne's balancing step that give the first weights. The whole step is exact for a
# dense matrix, and half of it for a predator and its prey.
_BALANCING = (1.0, 0.5, 0.5)
# Added to the sums of squares that it balances, for a type that none affects.
_LEAST_COUPLING = 0.01


class Community(NamedTuple):
    """y' = y (growth - harm y). An absent type is left with no tie to any other."""

    growth: Vector
    harm: Matrix
    present: Mask


class Rest(NamedTuple):
    """An equilibrium y*, and the rates d at which its losers decline there."""

    y: Vector
    decline: Vector
    survives: Mask


def applies(chart: Chart) -> bool:
    """Whether an autonomous model without events or switches is a large enough community."""
    if chart.size <= FEW_COORDINATES or is_discrete(chart.model):
        return False
    densities = bool((kinds(space_of(chart.model)) == Kind.NONNEGATIVE).all())
    return densities and has_affine_rates(chart.model)


def first_try(chart: Chart) -> float:
    """A count of steps."""
    return FIRST_TRY * chart.size**0.5


def attempt(chart: Chart, path: SolverState, test: EquilibriumTest) -> EquilibriumTest:
    """The equilibrium test as PASSED, at the run's limit, if that can be proved; or else IDLE."""
    growth, slopes = coefficients(chart.model)
    present, itself = jnp.asarray(chart.curved), jnp.eye(chart.size, dtype=bool)
    limitation = jnp.where(present, jnp.sum(jnp.where(itself, slopes, 0), 0), 1)
    coupled = present & present[:, None] & ~itself
    harm = jnp.where(coupled, slopes * (1 / limitation), itself)
    community = Community(jnp.where(present, growth, 0), harm, present)
    log_y = path.u + jnp.log(limitation)
    y = jnp.where(present, jnp.exp(log_y), 0)

    possible = ((limitation > 0) & (present | (path.u == 0))).all()
    rest, found = saturated_rest(community, y, possible)
    # Self-limitation that `coefficients` has made out of rounding would hold a type near VAST.
    found &= (rest.y < VAST**0.5 * limitation).all()
    log_rest = jnp.log(jnp.where(rest.survives, rest.y, 1))
    # The last term is more than the errors in y* and of rounding can take from the others.
    distances = y - rest.y - rest.y * (log_y - log_rest) + CONVERGED * rest.y
    proved = lax.cond(found, lambda: has_weights(harm, rest.decline, distances), lambda: found)

    u = jnp.where(rest.survives, log_rest - jnp.log(limitation), path.u - DROP)
    return test._replace(
        phase=jnp.where(proved, RestPhase.PASSED, RestPhase.IDLE),
        iteration=jnp.ones(()),
        u=pick(chart.curved, u, path.u),
        dying=present & ~rest.survives,
    )


def saturated_rest(community: Community, y: Vector, possible: Flag) -> tuple[Rest, Flag]:
    """An equilibrium that no present type can invade, and whether it was found from `y`.

    This is Newton's method on min(y, -g) = 0, for the growth rates g. Each iteration takes as the
    survivors those with y + g > 0, which is where each would settle if the others stood still.
    """
    growth, harm, present = community

    def guess(state: tuple) -> tuple:
        count, _, y, g, _ = state
        survives = present & (y + g > 0)
        solve = newton_solver(-harm, held=~survives)

        def refine(_: Array, state: tuple) -> tuple:
            change = jnp.where(survives, solve(growth - harm @ state[0]), 0)
            return state[0] + change, change

        y, change = lax.fori_loop(0, _SOLVES, refine, (jnp.where(survives, y, 0), y))
        converged = (jnp.abs(change) <= CONVERGED * jnp.abs(y)).all()
        return count + 1, survives, y, growth - harm @ y, converged

    def goes_on(state: tuple) -> Flag:
        count, survives, y, g, _ = state
        changes = (count == 0) | (survives != (present & (y + g > 0))).any()
        return possible & changes & (count < MOST_GUESSES)

    start = (0, present, y, growth - harm @ y, jnp.array(False))
    _, survives, y, g, converged = lax.while_loop(goes_on, guess, start)
    terms = jnp.abs(growth) + jnp.sum(jnp.abs(harm * y), 1)
    balanced = jnp.abs(g) <= MARGINAL * terms
    clear = jnp.where(survives, balanced & (y > CLEAR * terms), ~present | (-g > CLEAR * terms))
    return Rest(y, jnp.where(survives, 0, -g), survives), converged & clear.all()


def has_weights(harm: Matrix, decline: Vector, distances: Vector) -> Flag:
    """Whether weights are found that make the form positive definite. V₀ is w · `distances`.

    Few directions violate it, so they are mended one at a time, each by the least change of log w
    that would do so to first order (Polyak's step).
    """
    itself, places = jnp.eye(len(harm), dtype=bool), np.arange(len(harm))

    def scalings(log_w: Vector) -> tuple[Vector, Vector]:
        """√w, and the losers' terms. The form is scaled by 1 / √w on both sides."""
        root = jnp.exp(0.5 * log_w)
        now = jnp.sum(root**2 * distances) + TINY
        return root, jnp.minimum(root**2 * decline / now, _MOST_DAMPING)

    def form_along(log_w: Vector, z: Vector) -> Number:
        root, damping = scalings(log_w)
        return jnp.sum((z * root) @ harm * (z / root) + damping * z**2)

    def mend(state: tuple) -> tuple:
        count, log_w, direction, _ = state
        root, damping = scalings(log_w)
        scale = (1 + damping) ** -0.5  # This makes the diagonal 1.
        half = harm * (0.5 * scale * root)[:, None] * (scale / root)
        form = jnp.where(itself, 1, half + half.T)
        # The last direction is a good start, with a little of any that it may lack.
        noise = np.cos(places**2) * jnp.where(places % (count + 2) == 0, -0.1, 0.1)
        direction, negative = least_direction(form, direction + noise * len(harm) ** -0.5)
        proved = lax.cond(negative, lambda: ~negative, lambda: is_definite(form, half))
        value, slope = jax.value_and_grad(form_along)(log_w, scale * direction)
        change = jnp.maximum(_AIM - value, 0.5 * _AIM) / jnp.sum(slope**2) * slope
        change /= jnp.maximum(jnp.max(jnp.abs(change)) / _LARGEST_CHANGE, 1)
        return count + 1, log_w + change, direction, proved

    start = (0, _balanced(harm), jnp.zeros(len(harm)), jnp.array(False))
    return lax.while_loop(lambda state: ~state[3] & (state[0] <= MOST_ROUNDS), mend, start)[3]


def _balanced(harm: Matrix) -> Vector:
    """log w for which √W B / √W has rows as large as its columns, and so the least symmetric part.

    This undoes the units in which the types are counted, and their different speeds.
    """
    squares = jnp.where(jnp.eye(len(harm), dtype=bool), 0, harm**2)

    def balance(log_w: Vector, part: Number) -> tuple[Vector, None]:
        w = jnp.exp(log_w)
        rows, columns = w * (squares @ (1 / w)), (w @ squares) / w
        ratio = (columns + _LEAST_COUPLING) / (rows + _LEAST_COUPLING)
        return log_w + 0.5 * part * jnp.log(ratio), None

    return lax.scan(balance, jnp.zeros(len(harm)), jnp.array(_BALANCING))[0]


def least_direction(form: Matrix, start: Vector) -> tuple[Vector, Flag]:
    """A unit vector along which a symmetric form is small, and whether it is negative there.

    Conjugate gradients for form⁻¹ start either meet such a direction, or end in one of inverse
    iteration. They cost n² a product, where a factorisation that fails costs n³ and shows nothing.
    """
    first = jnp.sum(start**2)

    def iterate(state: tuple) -> tuple:
        count, solution, residual, size, direction, _ = state
        image = direction @ form
        curvature = jnp.sum(direction * image)
        negative, length = ~(curvature > 0), size / curvature
        solution = jnp.where(negative, direction, solution + length * direction)
        residual -= length * image
        left = jnp.sum(residual**2)
        return count + 1, solution, residual, left, residual + left / size * direction, negative

    def goes_on(state: tuple) -> Flag:
        count, _, _, size, _, negative = state
        return ~negative & (count < _MOST_PRODUCTS) & (size > _RESIDUAL**2 * first)

    state = (0, jnp.zeros_like(start), start, first, start, jnp.array(False))
    _, solution, *_, negative = lax.while_loop(goes_on, iterate, state)
    return solution * jnp.sum(solution**2) ** -0.5, negative


def is_definite(form: Matrix, half: Matrix) -> Flag:
    """Whether `form` is positive definite, and stays so if its terms change by the part MARGINAL.

    Off its diagonal it is half + halfᵀ, whose terms may all but cancel, as for predators and prey.
    """
    itself, sizes = jnp.eye(len(form), dtype=bool), jnp.abs(half)
    margin = MARGINAL * (1 + jnp.sum(sizes, 0) + jnp.sum(sizes, 1))
    factor = lax.linalg.cholesky(form - jnp.where(itself, margin, 0), symmetrize_input=False)
    return (jnp.sum(jnp.where(itself, factor, 0), 0) > 0).all()
