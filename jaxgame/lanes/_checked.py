"""The fused engine where there is a GPU, which must first show that it gives the right answers."""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxgame.lanes._cpu import CpuKernel
from jaxgame.lanes._gpu import GpuKernel
from jaxgame.lanes._loop import Loop
from jaxgame.lanes._points import rows_of, split
from jaxgame.lanes._portable import PortableKernel
from jaxgame.lanes._program import Program

FEWEST = 4096
"""Fewer points than this cannot fill a card, and stay on the CPU."""
# The points compared at first use. The engines round differently and may then take other steps, so
# the tolerance is far above a solver's; a wrong kernel is off by much more.
_SAMPLE = 8
_TOLERANCE = 1e-4


class GpuFallback(UserWarning):
    """A kernel has left the GPU for the CPU. The one argument says why."""

    def __str__(self) -> str:
        return (
            f"The fused engine runs on the CPU, since its GPU kernel failed: {self.args[0]}. "
            "`jaxgame doctor` checks the installation."
        )


class CheckedKernel:
    """A `Kernel` that gives large calls to the GPUs, unless they have failed or disagreed."""

    def __init__(self, loop: Loop, example: Any, program: Program, cards: Sequence[int]):
        self._loop, self._example, self._program, self._cards = loop, example, program, cards
        self._cpu = CpuKernel(program)
        self._gpu: GpuKernel | None = None
        self.fault: str | None = None
        """Why the GPUs are not used."""

    def __call__(self, points: Any, *, threads: int | None = None) -> Any:
        leaves, _ = split(points)
        if self.fault is None and (count := len(leaves[0])) >= FEWEST:
            try:
                gpu = self._gpu or GpuKernel(self._program, self._cards)
                results = gpu(points)
                if self._gpu is None:
                    rows = np.linspace(0, count - 1, _SAMPLE).astype(int)
                    found = rows_of(results, rows)
                    self._check(rows_of(points, rows), found)
                self._gpu = gpu
                return results
            except Exception as error:
                self.fault = str(error).rstrip(".") or type(error).__name__
                warnings.warn(GpuFallback(self.fault), stacklevel=2)
        return self._cpu(points, threads=threads)

    def _check(self, sample: Any, found: Any) -> None:
        """Chaos magnifies the engines' rounding, so a result that the CPU also gives may stand."""
        reference = PortableKernel(self._loop, self._example, _SAMPLE, _host_device())
        good = _alike(found, reference(sample), _TOLERANCE)
        if not good.all():
            good |= _alike(found, self._cpu(sample), 1e-12)
        if not good.all():
            raise RuntimeError(
                f"it disagrees with the diffrax engine at {(~good).sum()} of {len(good)} points"
            )


def _host_device() -> Any:
    """The CPU if JAX has it: a few points in a long loop run far faster there."""
    with contextlib.suppress(RuntimeError):
        return jax.local_devices(backend="cpu")[:1]
    return jax.local_devices()[:1]


def _alike(one: Any, other: Any, tolerance: float) -> np.ndarray:
    """Whether each point's results agree."""
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    same = [
        np.isclose(a, b, tolerance, 0, equal_nan=True) if a.dtype.kind == "f" else a == b
        for a, b in pairs
    ]
    return np.all([s.reshape(len(s), -1).all(1) for s in same], 0)
