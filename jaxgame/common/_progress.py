"""A progress bar on standard error or under a notebook's cell, for runs long enough to want one."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Any

from jaxgame.common._jaxpr import when_jax_compiles

# A run that ends sooner than this, compiling aside, leaves no bar in a notebook or a log.
_QUIET_SECONDS = 2.0
# The seconds spent compiling. Nested work may count twice, which only delays a bar.
_compiled = 0.0


def _note_compiling(seconds: float) -> None:
    global _compiled
    _compiled += seconds


when_jax_compiles(_note_compiling)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Time that does not make a run long."""
    global _compiled
    began, before = time.monotonic(), _compiled
    yield
    _compiled = before + time.monotonic() - began


def in_notebook() -> bool:
    """Whether what is printed goes to Jupyter."""
    return type(sys.stderr).__module__.startswith("ipykernel.")


def _working_time() -> float:
    return time.monotonic() - _compiled


class Progress:
    """Counts points. `show` is True for a bar at once, False for none, None for a long run's."""

    def __init__(self, total: int | None, show: bool | None, done: int = 0, unit: str = "points"):
        self._total, self._done, self._show, self._unit = total, done, show, unit
        self._began = _working_time()
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        if self._show:
            self._open()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, count: int) -> None:
        """Count more points as done."""
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
            return
        long = _working_time() - self._began > _QUIET_SECONDS
        if self._show is None and long and self._done != self._total:
            self._open()

    def _open(self) -> None:
        if sys.stderr is None:
            return
        from tqdm import tqdm

        watched = sys.stderr.isatty() or in_notebook()
        self._bar = tqdm(
            total=self._total,
            initial=self._done,
            unit=f" {self._unit}",
            unit_scale=(self._total or 0) >= 1000,  # Else 60 would be "60.0".
            file=sys.stdout if in_notebook() else sys.stderr,  # Jupyter shows errors in red.
            miniters=1,
            mininterval=0.2 if watched else 10,  # A log file gets few lines.
            smoothing=0.05,
        )
