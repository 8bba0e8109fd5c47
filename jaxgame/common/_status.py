"""The integer codes in results. They are stored on disk, so a value never changes."""

import enum


class Status(enum.IntEnum):
    """Whether a point's result is good (0), and if not, why.

    Examples:
        >>> jg.Status(4).name
        'MAX_STEPS'
    """

    OK = 0
    PENDING = 1
    """Not computed yet."""
    INVALID = 2
    """A parameter or the start lies outside the model's range."""
    DIVERGED = 3
    """The state grew without bound."""
    MAX_STEPS = 4
    """The limit on steps or events came first."""
    NOT_FINITE = 5
    """The model or the measure gave NaN or infinity."""
    STEP_TOO_SMALL = 6
    """The solver's step shrank to nothing, as it does at a singularity."""
    LEFT_SPACE = 7
    """The model's equations push the state out of its space, for example below zero."""
    NOT_CONVERGED = 8
    """An iteration did not reach its tolerance."""
    INVALID_RATE = 9
    """A reaction's rate is negative or NaN, or would take a count below zero."""
    TOO_LARGE = 10
    """The state space of an exact method is past its limit."""
    ERROR = 11
    """The function given to `jg.Each` raised an exception, or gave a result that does not fit."""
    UNDECIDED = 12
    """An equilibrium or a strategy could not be judged, or may be missing. The rest is kept."""


class Outcome(enum.IntEnum):
    """Where a trajectory ends up. The manual's page on attractors gives the test behind each.

    Examples:
        >>> codes = np.array([1, 2, 2])  # As in `ds.outcome`.
        >>> print(jg.Outcome(codes[0]).name, codes == jg.Outcome.CYCLE)
        EQUILIBRIUM [False  True  True]
    """

    EQUILIBRIUM = 1
    """A point that the run tends to, or started on."""
    CYCLE = 2
    """A closed orbit that attracts the runs beside it."""
    NEUTRAL = 3
    """A closed orbit that attracts nothing."""
    HETEROCLINIC = 4
    """Ever slower rounds of the same saddles."""
    IRREGULAR = 5
    """Chaos or a torus."""
    EXTINCT = 6
    """Every type tends to zero."""
    DIVERGED = 7
    """The state grows without bound."""
    UNRESOLVED = 8
    """Not decided; the status says why."""


class PatternKind(enum.IntEnum):
    """What the cells of a `Spatial` model come to. A code that `Outcome` has too means the like.

    Examples:
        >>> jg.PatternKind(9).name, jg.PatternKind.EXTINCT == jg.Outcome.EXTINCT
        ('FIXED', True)
    """

    UNIFORM = 1
    """All cells rest in one state, on which no wave that they can hold grows."""
    OSCILLATING = 2
    """The cells repeat themselves in time: all together, or as standing or travelling waves."""
    IRREGULAR = 5
    """They keep moving, and never repeat."""
    EXTINCT = 6
    """Every type tends to zero in every cell."""
    UNRESOLVED = 8
    """Not decided. With the status `NOT_CONVERGED`, the run was too short to tell."""
    FIXED = 9
    """A pattern that stands still."""
    TOO_COARSE = 10
    """There is a pattern, but its waves or fronts are too fine for the cells."""


def flag_attributes(codes: type[enum.IntEnum]) -> dict[str, object]:
    """The CF attributes that name each code."""
    return {
        "flag_values": [int(code) for code in codes],
        "flag_meanings": " ".join(code.name for code in codes),
    }
