"""What the reader has to tell: every fault at once, and each guess that it made."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator

from jaxgame.common._errors import InputError

# A file that is wrong throughout would otherwise fill the screen.
_MOST_FAULTS = 20
_MOST_EXAMPLES = 5


def some(items: Iterable[object]) -> str:
    """The first few of the items, and how many more there are."""
    every = list(items)
    more = len(every) - _MOST_EXAMPLES
    shown = ", ".join(f"{item!r:.60}" for item in every[:_MOST_EXAMPLES])
    return f"{shown} and {more:,} more" if more > 0 else shown


def rows_named(numbers: Iterable[int]) -> str:
    """Such as "row 3" or "rows 3, 8"."""
    every = [int(number) for number in numbers]
    return f"row{'s' * (len(every) > 1)} {some(every)}"


@dataclasses.dataclass
class Findings:
    """Sentences for the user. A step that finds a fault adds it here and goes on if it can."""

    faults: list[str] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)

    @contextlib.contextmanager
    def going_on(self) -> Iterator[None]:
        """Take an `InputError` in the block as one more fault."""
        try:
            yield
        except _Faults:
            pass
        except InputError as error:
            self.faults.append(str(error))

    def check(self) -> None:
        """Leave the block of `going_on`, if there is a fault that the next steps cannot pass."""
        if self.faults:
            raise _Faults

    def raise_any(self) -> None:
        """Raise one error that lists the faults, if there are any."""
        faults = list(dict.fromkeys(self.faults))
        if len(faults) == 1:
            raise InputError(faults[0])
        if faults:
            lines = faults[:_MOST_FAULTS] + ["..."] * (len(faults) > _MOST_FAULTS)
            raise InputError("\n- ".join([f"The table has {len(faults)} faults.", *lines]))


class _Faults(Exception):
    """The faults are already among the findings."""
