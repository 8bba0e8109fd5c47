"""The result of a fit by condition."""

import os
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxgame.common._arguments import flag, whole
from jaxgame.common._display import Block, Shown
from jaxgame.common._errors import InputError, unknown
from jaxgame.data._values import as_text
from jaxgame.fitting._result import Fit, report
from jaxgame.fitting._saving import write_all
from jaxgame.fitting._selection import Key, title

# A report lists this many different notes.
_MOST_NOTES = 8
# It names this many of the conditions that a note or a failure concerns.
_MOST_NAMED = 4


class _NoFitError(InputError, KeyError):
    """A `KeyError`, so that `in` and `get` work, which prints as a sentence."""

    __str__ = InputError.__str__


class Fits(Shown, Mapping[Any, Fit]):
    """A `Fit` for each well or condition, as `fit` gives with `by=`. It prints as a report.

    It is a mapping from a label's value, such as `fits["A1"]`, or from a tuple of values if `by`
    names several labels. A condition whose fit failed is not among its keys.

    Attributes:
        by: The labels that tell the conditions apart.
        joint: With `shared=`, the one fit that all the conditions are parts of; else None. Its
            parameters have names such as "r in drug".

    Examples:
        One culture doubles each day, and the other trebles.

        >>> import pandas as pd
        >>> counts = {"well": [*"AAABBB"], "day": [0, 1, 2] * 2, "n": [1, 2, 4, 1, 3, 9]}
        >>> data = pd.DataFrame(counts)
        >>> model = jg.ODE(lambda t, x, p: p["r"] * x, "n", {"r": 1.0})
        >>> fits = jg.fit(model, data, by="well", starts=4)
        >>> np.exp(fits.table.estimate.unstack()).round(3)
        parameter    r
        well
        A          2.0
        B          3.0
    """

    def __init__(self, by: list[str], members: Mapping[Key, Fit | str], joint: Fit | None = None):
        self.by, self.joint = by, joint
        # A condition that failed has the reason in place of a fit.
        self._members = dict(members)
        self._by_text = {tuple(map(as_text, key)): key for key in members}

    def _public(self, key: Key) -> Any:
        return key[0] if len(self.by) == 1 else key

    def __getitem__(self, condition: Any) -> Fit:
        values: Any = condition if isinstance(condition, tuple) else (condition,)
        is_number = [isinstance(value, int | float | np.number) for value in values]
        texts = tuple(as_text(v) if n else str(v) for v, n in zip(values, is_number, strict=True))
        if texts not in self._by_text:
            known = [str(self._public(key)) for key in self._members]
            raise _NoFitError(str(unknown(" and ".join(self.by), condition, known)))
        if isinstance(member := self._members[self._by_text[texts]], str):
            raise _NoFitError(f"The fit of {condition!r} failed. {member}")
        return member

    def __iter__(self) -> Iterator[Any]:
        return (self._public(k) for k, member in self._members.items() if isinstance(member, Fit))

    def __len__(self) -> int:
        return len(self._members) - len(self.failed)

    @property
    def failed(self) -> dict[Hashable, str]:
        """Why each condition that has no fit has none."""
        return {self._public(k): why for k, why in self._members.items() if isinstance(why, str)}

    @property
    def converged(self) -> bool:
        """Whether every condition has a fit, and every search ended at a minimum."""
        return not self.failed and all(fit.converged for fit in self.values())

    @property
    def aic(self) -> float:
        """Akaike's criterion for all the conditions, or NaN if one failed.

        Compare it with that of a pooled fit, or of one that shares other parameters.
        """
        if self.joint is not None:
            return self.joint.aic
        return np.nan if self.failed else sum(fit.aic for fit in self.values())

    @property
    def table(self) -> pd.DataFrame:
        """Every fit's table, indexed by condition and parameter, with whether it `converged`.

        A condition that failed has the status "failed" and no numbers.
        """
        example = next(iter(self.values())).table
        lacking = example.assign(**dict.fromkeys(example.select_dtypes(float), np.nan))
        tables = [
            lacking.assign(status="failed", converged=False)
            if isinstance(member, str)
            else member.table.assign(converged=member.converged)
            for member in self._members.values()
        ]
        pairs = zip(self._members, tables, strict=True)
        rows = [(*key, name) for key, table in pairs for name in table.index]
        index = pd.MultiIndex.from_tuples(rows, names=[*self.by, "parameter"])
        return pd.concat(tables).set_axis(index)

    def bootstrap(
        self, runs: int = 200, *, seed: int = 0, resample: str = "residuals"
    ) -> pd.DataFrame:
        """`Fit.bootstrap` of each condition, indexed by condition and run."""
        seed = whole("seed", seed, 0)
        # Conditions that were fitted apart get draws of their own, lest their errors correlate.
        tables = [
            fit.bootstrap(runs, seed=seed + (k if self.joint is None else 0), resample=resample)
            for k, fit in enumerate(self.values())
        ]
        return pd.concat(tables, keys=list(self), names=self.by)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write all the fits, with their data, as one JSON file that `load_fit` opens.

        Args:
            path: The file.
            overwrite: Whether to replace one that exists.
        """
        write_all(self, path, flag("overwrite", overwrite))

    def to_pandas(self) -> pd.DataFrame:
        """The same as `table`."""
        return self.table

    def to_xarray(self) -> xr.Dataset:
        """The columns of `table`, over the labels in `by` and `parameter`."""
        table = self.table
        # pandas would sort the labels as text, and put well A10 before A2.
        order = {name: table.index.unique(name).to_numpy() for name in table.index.names}
        found = table.to_xarray().reindex(order)
        for name in self.by:
            if order[name].dtype.kind in "iuf":
                found = found.sortby(name)
        # A combination of labels that the experiment lacks has no fit.
        return found.assign(
            status=found["status"].fillna("").astype(str),
            converged=found["converged"].fillna(False).astype(bool),
        )

    def _blocks(self) -> Iterator[Block]:
        if self.joint is not None:
            return self.joint._blocks()
        concerned: dict[str, list[str]] = {}
        for key, member in sorted(self._members.items(), key=lambda item: _is_sound(item[1])):
            for note in [f"The fit failed. {member}"] if isinstance(member, str) else member.notes:
                concerned.setdefault(note, []).append(title(self.by, key))
        general = [note for note in concerned if all(note in fit.notes for fit in self.values())]
        notes = [
            f"{listed(titles)}: {note}" for note, titles in concerned.items() if note not in general
        ]
        if (more := len(notes) - _MOST_NOTES) > 0:
            notes = [*notes[:_MOST_NOTES], f"There are {more} more; see each fit's `notes`."]
        settings = next(iter(self.values()))._basis.settings
        failed = f", and {len(self.failed)} failed" if self.failed else ""
        head = [
            f"{len(self)} fits by {' and '.join(self.by)}{failed}; "
            f"{settings['level']:.0%} intervals",
            f"Loss ({settings['loss']}) {sum(fit.loss for fit in self.values()):.7g} in all, "
            f"AIC {self.aic:.6g}",
        ]
        return report(head, self.table.drop(columns="converged"), [*notes, *general])


def _is_sound(member: Fit | str) -> bool:
    return isinstance(member, Fit) and member.converged


def listed(titles: list[str]) -> str:
    """Some conditions, and how many more there are."""
    more = len(titles) - _MOST_NAMED
    return "; ".join(titles[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
