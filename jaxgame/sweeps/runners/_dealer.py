"""Which worker of a cluster gets which chunks, and when. It knows nothing of Dask.

Dask's scheduler would give a worker a task for each of its threads. But one task of ours uses them
all, so the others would wait there, and Dask moves no task that it takes to be running. The chunks
therefore stay with the client, and a worker gets its next task when it is about to need one.
"""

import dataclasses
import math
from collections import Counter, OrderedDict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from jaxgame.common._errors import SolveError

# After a task shorter than this many seconds, the trip to the client is worth hiding behind a
# second task. After a longer one it is not, and an idle worker might have done that task sooner.
_SHORT = 0.5
# A task takes at most 1 / (2 * workers) of what is left, so that tasks shrink and all workers end
# together (guided self-scheduling). A few workers count as this many, since more may join.
_FEWEST_SHARES = 4


class Pace(NamedTuple):
    """What a worker says of itself after a task."""

    seconds: float
    """How long the task took."""
    points: int
    """How many it would like in the next."""
    for_cards: int = 0
    """How many it needs to make use of its GPUs."""


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    worker: str
    chunks: list[int]


class Dealer:
    """Deals `count` chunks of `size` points. `paces` may be kept from one dealer to the next.

    It gives up once more than `losses` workers have been lost with the same chunk in hand.
    """

    def __init__(self, count: int, size: int, paces: dict[str, Pace], losses: int):
        self._count, self._size, self._paces, self._most_losses = count, size, paces, losses
        self.waiting = OrderedDict.fromkeys(range(count))
        """The chunks to be dealt, in order."""
        self.unfinished = set(self.waiting)
        self._hands: dict[str, list[Task]] = {}
        self._running: list[str] = []
        self._losses: Counter[int] = Counter()

    def meet(self, workers: Mapping[str, bool]) -> list[Task]:
        """Learn the workers, and whether each is running or paused. Returns the tasks now lost."""
        self._running = [worker for worker, is_running in workers.items() if is_running]
        lost = [task for gone in self._hands if gone not in workers for task in self._hands[gone]]
        self._hands = {worker: self._hands.get(worker, []) for worker in workers}
        for chunk in (c for task in lost for c in task.chunks if c in self.unfinished):
            self._losses[chunk] += 1
            if self._losses[chunk] > self._most_losses:
                raise SolveError(
                    f"The cluster gave up on a chunk: {self._losses[chunk]} workers were lost "
                    "while they had it. See in their logs whether they ran out of memory or of "
                    "time; a smaller `chunk_size` needs less of both. "
                    "A store keeps what was finished."
                )
            # Last, so that a chunk that kills its workers lets all the others be finished.
            self.waiting[chunk] = None
        # Dask pauses a worker that is short of memory, perhaps for good. It keeps its tasks, but
        # once nothing else is left, others may do them too.
        if not self.waiting:
            held = {c for w in self._running for task in self._hands[w] for c in task.chunks}
            self.waiting = OrderedDict.fromkeys(sorted(self.unfinished - held))
        return lost

    def deal(self) -> Iterator[Task]:
        """A task for each idle worker, and then a second for those whose tasks are short."""
        for worker in self._running:
            if self.waiting and not self._hands[worker]:
                yield self._task(worker)
        for worker in self._running:
            is_quick = worker in self._paces and self._paces[worker].seconds < _SHORT
            if is_quick and len(self._hands[worker]) == 1 and len(self.waiting) > len(self._hands):
                yield self._task(worker)

    def finish(self, task: Task, pace: Pace) -> list[int]:
        """Note that a task is done. Returns those of its chunks that no other had finished."""
        self._hands[task.worker].remove(task)
        self._paces[task.worker] = pace
        fresh = [chunk for chunk in task.chunks if chunk in self.unfinished]
        self.unfinished.difference_update(fresh)
        for chunk in fresh:
            self.waiting.pop(chunk, None)
        return fresh

    def _task(self, worker: str) -> Task:
        count = 1  # Until the worker has compiled, and has shown its pace.
        if pace := self._paces.get(worker):
            workers = len(self._running)
            share = len(self.waiting) // (2 * max(workers, _FEWEST_SHARES))
            # A card's need outweighs the shrinking, but leaves each worker its part of the whole.
            for_cards = min(math.ceil(pace.for_cards / self._size), self._count // workers)
            count = max(count, min(pace.points // self._size, share), for_cards)
        chunks = [self.waiting.popitem(last=False)[0] for _ in range(min(count, len(self.waiting)))]
        self._hands[worker].append(task := Task(worker, chunks))
        return task
