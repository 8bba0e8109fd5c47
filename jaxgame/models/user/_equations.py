"""Users' own models, given as text."""

from collections.abc import Mapping, Sequence
from typing import Any, final

from jaxgame.common._errors import InputError
from jaxgame.common._types import Numbers
from jaxgame.models._space import Space
from jaxgame.models.text._functions import TextFunction, is_text, text_function
from jaxgame.models.text._program import program
from jaxgame.models.user._ode import ODE
from jaxgame.models.user._user_arguments import (
    ConstraintsFunction,
    Limits,
    VitalRatesFunction,
    user_params,
)


@final
class Equations(ODE):
    """A differential equation written as text. It runs as fast as the same `ODE` in Python.

    A line `x' = ...` gives a state and its rate, and a line `name = ...` is a definition, which may
    stand anywhere. `t` is the time, `^` and `**` are powers, and `#` starts a comment. The text is
    parsed and never run, so a store or a saved fit holds it and gives the model back.

    Args:
        text: The equations. The states are in the order of their lines.
        params: The parameters' names and values. An array's entries are written `A[0, 1]`.
        space: As for `ODE`.
        population: As for `ODE`.
        per_capita: If true, a line `x' = g` gives the growth rate, and so means x' = x g.
        ranges: As for `ODE`.
        forcing_period: As for `ODE`.
        max_step: As for `ODE`.
        settle_after: As for `ODE`.
        constraints: As for `ODE`, or conditions as text, such as `["b > c"]`.
        vital_rates: As for `ODE`, or as text: a list of birth rates, and one of death rates.
        one_root_per_face: As for `ODE`.
        lingers_when_full: As for `ODE`.

    Raises:
        InputError: For a mistake in the text, with its line and column.

    Examples:
        >>> text = '''
        ... prey' = prey*(1 - prey/K) - eaten
        ... predators' = eaten - d*predators
        ... eaten = prey*predators / (1 + prey)  # Holling's type II
        ... '''
        >>> model = jg.Equations(text, {"K": 4, "d": 0.25}, population=True)
        >>> print(model.states, model.vector_field(0, [1, 1]))
        ('prey', 'predators') [0.25 0.25]
    """

    def __init__(
        self,
        text: str,
        params: Mapping[str, Numbers] | None = None,
        *,
        space: Space | str | Sequence[str] | None = None,
        population: bool = False,
        per_capita: bool = False,
        ranges: Limits | None = None,
        forcing_period: str | float | None = None,
        max_step: float | None = None,
        settle_after: float | None = None,
        constraints: ConstraintsFunction | str | Sequence[str] | None = None,
        vital_rates: VitalRatesFunction | str | Sequence[str | Sequence[str]] | None = None,
        one_root_per_face: bool = False,
        lingers_when_full: bool = True,
    ):
        f, values = read_equations(text), user_params(params)
        f.check(values)

        def function(key: str, value: Any) -> Any:
            return text_function(key, value, f.states) if is_text(value) else value

        super().__init__(
            f,
            f.states,
            values,
            space=space,
            population=population,
            per_capita=per_capita,
            ranges=ranges,
            forcing_period=forcing_period,
            max_step=max_step,
            settle_after=settle_after,
            constraints=function("constraints", constraints),
            vital_rates=function("vital_rates", vital_rates),
            one_root_per_face=one_root_per_face,
            lingers_when_full=lingers_when_full,
        )

    @property
    def text(self) -> str:
        """The equations, as they were given."""
        assert isinstance(self.f, TextFunction)
        return str(self.f.text)


def read_equations(text: Any) -> TextFunction:
    """The text as a function of (t, x, p), whose states are those that it gives a rate."""
    if not isinstance(text, str):
        raise InputError(
            f'`text` must be one string, such as "x\' = r*x"; got {text!r:.80}. '
            "Give a function to `jg.ODE`."
        )
    parsed = program(text, "`text`")
    if not parsed.rates:
        message = "There is no state. Give each one's rate on a line such as x' = r*x."
        raise parsed.source.mistake(len(text) - len(text.lstrip()), message)
    return TextFunction(text, tuple(parsed.rates), "`text`")
