"""Run a job on the workers of a Dask distributed client."""

import contextlib
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxgame.common._progress import compiling
from jaxgame.measures._measure import Log, Results
from jaxgame.sweeps._job import Job
from jaxgame.sweeps.runners._dealer import Dealer, Pace
from jaxgame.sweeps.runners._local import Index, LocalRunner, Report, places
from jaxgame.sweeps.store._chunk_files import ChunkFiles, chunk_points

# With so many, the wait for the last chunk is a small part of the whole.
_CHUNKS_A_WORKER = 16
# The workers assumed of a cluster that was started elsewhere, whose plans cannot be seen.
_UNSEEN_WORKERS = 16


def pieces(client: Any) -> int:
    """How many chunks keep the workers evenly busy, with those whose jobs are still queued."""
    planned = getattr(client.cluster, "plan", None)
    expected = _UNSEEN_WORKERS if planned is None else len(planned)
    return _CHUNKS_A_WORKER * max(len(client.nthreads()), expected, 1)


class Cluster:
    """A runner whose chunks are computed by Dask's workers, who may come and go."""

    def __init__(self, job: Job, client: Any, size: int | None):
        from jaxgame.sweeps.runners._shipping import pickled

        self._job, self._client, self._size = job, client, size
        self.log = Log()
        self._name = uuid.uuid4().hex
        self._paces: dict[str, Pace] = {}
        arguments = (job.model, job.grid, job.x0, job.parts, job.settings, job.strides)
        # A task and not scattered data, which would be lost with the workers that hold it.
        self._recipe = client.submit(bytes, pickled(arguments), key=f"recipe-{self._name}")

    def compute(self, index: Index, report: Report) -> Results:
        results = self._job.empty(len(index))
        size = self._size or chunk_points(len(index), self._job.width, pieces(self._client))

        def within(whole: Index, chunks: list[int]) -> np.ndarray:
            return np.concatenate([places(whole[c * size : (c + 1) * size]) for c in chunks])

        count, rows = -(-len(index) // size), range(len(index))
        with self._done(LocalRunner.compute, count, size, lambda c: (within(index, c),)) as done:
            for chunks, fresh, values in done:
                at = within(rows, chunks)
                for name in results:
                    results[name][at] = values[name]
                report(sum(min(size, len(index) - chunk * size) for chunk in fresh))
        return results

    def write(self, files: ChunkFiles, numbers: Sequence[int], report: Report) -> None:
        files = ChunkFiles(files.path, {k: v for k, v in files.contents.items() if k != "sweep"})

        def arguments(chunks: list[int]) -> tuple[ChunkFiles, list[int]]:
            return files, [numbers[chunk] for chunk in chunks]

        with self._done(LocalRunner.write, len(numbers), len(files.span(0)), arguments) as done:
            for _, fresh, _ in done:
                report(sum(len(files.span(numbers[chunk])) for chunk in fresh))

    @contextlib.contextmanager
    def _done(
        self,
        method: Callable[..., Any],
        count: int,
        size: int,
        arguments: Callable[[list[int]], tuple[Any, ...]],
    ) -> Iterator[Iterator[tuple[list[int], list[int], Any]]]:
        """Have workers call `method(runner, *arguments(chunks))` for `count` chunks of `size`.

        As each task ends, this gives its chunks, those of them that are newly done, and its value.
        """
        import dask

        from jaxgame.sweeps.runners._dispatch import Dispatch
        from jaxgame.sweeps.runners._worker import Order

        losses = dask.config.get("distributed.scheduler.allowed-failures")
        dealer = Dealer(count, size, self._paces, losses)

        def tasks(dispatch: Dispatch) -> Iterator[tuple[list[int], list[int], Any]]:
            while dealer.unfinished:
                dispatch.look()
                for task in dealer.deal():
                    threads = dispatch.threads[task.worker]
                    order = Order(self._name, self._size, threads, method, arguments(task.chunks))
                    dispatch.send(task, order, self._recipe)
                with contextlib.nullcontext() if self._paces else compiling():
                    ended = dispatch.ended()
                for task, (value, log, pace) in ended:
                    self.log.merge(log)
                    yield task.chunks, dealer.finish(task, pace), value

        with contextlib.closing(Dispatch(self._client, dealer)) as dispatch:
            yield tasks(dispatch)
