"""What the user has said about a table."""

import dataclasses
import os
from collections.abc import Sequence
from typing import TypeAlias

import pandas as pd

from jaxgame.common._arguments import flag
from jaxgame.common._errors import InputError

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


@dataclasses.dataclass(kw_only=True)
class Reading:
    """The options of `read_series`, which describes them, and one that a fit adds."""

    time: str | None = None
    series: str | Sequence[str] | None = None
    names: str | None = None
    values: str | None = None
    ignore: str | Sequence[str] = ()
    alone: str | Sequence[str] | None = None
    replicates: bool = False
    plate: Source | None = None
    across: bool | None = None
    sep: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    header: int | None = None
    sheet: str | None = None
    encoding: str | None = None
    needed: Sequence[str] = ()
    """The columns that will be used. If the table has them all, text in another is no fault."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"`decimal` must be '.' or ','; got {self.decimal!r:.40}.")
        self.replicates = flag("replicates", self.replicates)
        self.dayfirst = None if self.dayfirst is None else flag("dayfirst", self.dayfirst)
        self.across = None if self.across is None else flag("across", self.across)
