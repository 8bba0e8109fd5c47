"""A diagram of labels from a coarse grid, subdivided only where neighbours differ."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxgame.common._errors import InputError
from jaxgame.common._progress import Progress
from jaxgame.measures._combined import status_names
from jaxgame.measures._measure import Results, joined
from jaxgame.sweeps._grid import Grid
from jaxgame.sweeps._job import Job
from jaxgame.sweeps.runners._local import Index, Report, Runner
from jaxgame.sweeps.store._chunk_files import ChunkFiles

# With `refine=True`. A coarser start saves more, and misses larger islands.
_COARSE_CELLS = 64
_LONGEST_STRIDE = 16
WIDTH = 20
"""The bytes for each point of the grid that refining needs."""


def as_strides(refine: Any, grid: Grid) -> tuple[int, ...] | None:
    """The coarse grid's stride along each axis: 1 where neighbours need not be alike."""
    if refine is None or (isinstance(refine, bool | np.bool_) and not refine):
        return None
    automatic = isinstance(refine, bool | np.bool_)
    whole = isinstance(refine, int | np.integer)
    if not automatic and not (whole and 2 <= refine <= 2**30 and int(refine).bit_count() == 1):
        raise InputError(
            "`refine` must be True, or the coarse grid's stride: 2, 4, 8, 16, ...; "
            f"got {refine!r:.80}."
        )
    ordered = [_is_ordered(column.values) for column in grid.columns.values()]
    if grid.labels is not None or not any(ordered):
        raise InputError(
            "`refine` needs an axis of numbers that ascend or descend. "
            "The rows of a table and a stack of arrays have no neighbours."
        )
    if grid.draws is not None:
        ordered.append(False)  # One draw says nothing of the next.
    fitting = [1 << max(0, (length // _COARSE_CELLS).bit_length() - 1) for length in grid.shape]
    strides = [min(stride, _LONGEST_STRIDE) if automatic else int(refine) for stride in fitting]
    return tuple(stride if yes else 1 for stride, yes in zip(strides, ordered, strict=True))


def _is_ordered(values: np.ndarray) -> bool:
    return values.ndim == 1 and bool((np.diff(values) >= 0).all() or (np.diff(values) <= 0).all())


def label_names(job: Job) -> list[str]:
    """The integer and boolean results, which are what is filled in."""
    return [n for n, v in job.plan.variables.items() if np.dtype(v.dtype).kind in "biu"]


class Refined:
    """A runner that computes few points, and gives the others their neighbours' labels."""

    def __init__(self, job: Job, runner: Runner, progress: bool | None):
        self._job, self._runner, self._progress = job, runner, progress
        self.log = runner.log
        self._names = label_names(job)
        if set(self._names) <= set(status_names(job.parts)):
            raise InputError(
                "`refine` needs labels to compare: a measure with an integer or boolean result, "
                "such as `jg.Attractor()`."
            )
        self._codes: dict[bytes, int] = {}
        self._examples: list[Results] = []  # The first point to have each code.
        # The computed points, with their indices under the name "/index".
        self._pieces: list[Results] = []
        self._labels: np.ndarray | None = None

    def compute(self, index: Index, report: Report) -> Results:
        assert isinstance(index, range)
        if self._labels is None:
            with Progress(None, self._progress) as bar:
                self._labels = self._subdivide(bar.advance).ravel()
            self._table, self._found = joined(self._examples), joined(self._pieces)
            order = np.argsort(self._found["/index"])
            self._found = {name: values[order] for name, values in self._found.items()}
            self._pieces = []
        labels = self._labels[index.start : index.stop]
        rows = slice(*np.searchsorted(self._found["/index"], [index.start, index.stop]))
        results = {}
        for name, v in self._job.variables.items():
            if name in self._names:
                results[name] = self._table[name].take(labels, axis=0)
            else:
                results[name] = np.full((len(index), *v.shape), v.missing, v.dtype)
                results[name][self._found["/index"][rows] - index.start] = self._found[name][rows]
        report(len(index))
        return results

    def write(self, files: ChunkFiles, numbers: Sequence[int], report: Report) -> None:
        for number in numbers:
            files.write([number], self.compute(files.span(number), report))

    def _subdivide(self, report: Report) -> np.ndarray:
        """The code of every point's labels, found on lattices each twice as fine as the last."""
        strides = self._job.strides or ()
        steps = [(-1, 0, 1) if stride > 1 else (0,) for stride in strides]
        offsets = [offset for offset in itertools.product(*steps) if any(offset)]
        lattice = self._lattice(strides)
        labels = np.zeros([len(places) for places in lattice], np.int32)
        known = np.zeros(labels.shape, bool)
        doubtful = np.arange(labels.size)
        while True:
            while len(doubtful):
                at = np.unravel_index(doubtful, labels.shape)
                places = [places[i] for places, i in zip(lattice, at, strict=True)]
                labels[at] = self._label(np.ravel_multi_index(places, self._job.grid.shape), report)
                known[at] = True
                doubtful = _contradicted(labels, known, at, offsets)
            if max(strides) == 1:
                return labels
            strides = tuple(max(stride // 2, 1) for stride in strides)
            coarse, lattice = lattice, self._lattice(strides)
            labels, known, doubtful = _finer(labels, known, coarse, lattice)

    def _lattice(self, strides: Sequence[int]) -> list[np.ndarray]:
        pairs = zip(self._job.grid.shape, strides, strict=True)
        return [np.append(np.arange(0, length - 1, stride), length - 1) for length, stride in pairs]

    def _label(self, index: np.ndarray, report: Report) -> np.ndarray:
        """Compute points, keep their results, and give a code for each one's labels."""
        results = self._runner.compute(index, report)
        self._pieces.append(results | {"/index": index})
        # A point's labels as one string of bytes, so that `unique` can compare whole points.
        parts = [results[name].reshape(len(index), -1).view(np.uint8) for name in self._names]
        rows = np.hstack(parts)
        kinds, first, kind = np.unique(
            rows.view(f"V{rows.shape[1]}").ravel(), return_index=True, return_inverse=True
        )
        keys = [row.tobytes() for row in kinds]
        new = first[[key not in self._codes for key in keys]]
        self._examples.append({name: results[name][new] for name in self._names})
        return np.array([self._codes.setdefault(key, len(self._codes)) for key in keys])[kind]


def _finer(
    labels: np.ndarray, known: np.ndarray, coarse: list[np.ndarray], fine: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Labels on a finer lattice, which are known, and the points between unlike neighbours."""
    mixed = np.zeros(labels.shape, bool)
    for axis in reversed(range(labels.ndim)):  # The last axis is the slowest to index.
        below = np.searchsorted(coarse[axis], fine[axis], "right") - 1
        above = np.searchsorted(coarse[axis], fine[axis], "left")
        other, labels = labels.take(above, axis), labels.take(below, axis)
        mixed = mixed.take(below, axis) | mixed.take(above, axis) | (labels != other)
        kept = (below == above).reshape(-1, *[1] * (labels.ndim - axis - 1))
        known = known.take(below, axis) & kept
    return labels, known, np.flatnonzero(mixed)


def _contradicted(
    labels: np.ndarray, known: np.ndarray, at: tuple[np.ndarray, ...], offsets: list[Any]
) -> np.ndarray:
    """The filled points beside `at` whose labels differ. Computing them follows a thin region."""
    found, own = [np.zeros(0, np.intp)], labels[at]
    for offset in offsets:
        moved = [i + step for i, step in zip(at, offset, strict=True)]
        beside = np.ravel_multi_index(moved, labels.shape, mode="clip")
        found.append(beside[~known.take(beside) & (labels.take(beside) != own)])
    return np.unique(np.concatenate(found))
