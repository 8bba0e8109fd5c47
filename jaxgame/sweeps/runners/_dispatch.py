"""Carry a dealer's tasks to Dask's workers, and their results and news of the workers back."""

import contextlib
import math
import time
from collections.abc import Iterator
from concurrent import futures
from typing import Any

import distributed

from jaxgame.common._errors import SolveError
from jaxgame.sweeps.runners._dealer import Dealer, Task
from jaxgame.sweeps.runners._worker import Order, sweep_chunks

# The seconds between looks at the workers, and so the longest that a new one waits for work.
_LOOK = 0.25
# A sweep that has run for so many seconds shows the scheduler up to so many of its waiting chunks.
_SHOW_AFTER, _MOST_SHOWN = 2, 512


class Dispatch:
    """Each task is bound to its worker. Else Dask would heap a lost worker's onto a busy one."""

    def __init__(self, client: Any, dealer: Dealer):
        self._client, self._dealer = client, dealer
        self.threads: dict[str, int] = {}
        """For each worker, by its address."""
        # Unlike Dask's own futures, an executor's are done only once the result is here, so that
        # nothing waits for a result that was lost with its worker.
        self._executors: dict[str, Any] = {}
        self._sent: dict[Task, futures.Future[Any]] = {}
        self._shown: list[Any] | None = None
        self._began, self._looked = time.monotonic(), -math.inf

    def look(self) -> None:
        """Tell the dealer who has come and gone, unless it has just been told."""
        if time.monotonic() - self._looked < _LOOK:
            return
        with self._connection():
            self.threads = self._client.nthreads()
            known = self._client.scheduler_info(n_workers=-1).get("workers", {})
            resting = {name for name, worker in known.items() if worker["status"] != "running"}
            for task in self._dealer.meet({name: name not in resting for name in self.threads}):
                del self._sent[task]
            for gone in self._executors.keys() - self.threads.keys():
                self._executors.pop(gone).shutdown(wait=False)  # This cancels its tasks.
            self._show_waiting()
        self._looked = time.monotonic()

    def send(self, task: Task, order: Order, recipe: Any) -> None:
        with self._connection():
            if task.worker not in self._executors:
                executor = self._client.get_executor(workers=[task.worker], pure=False)
                self._executors[task.worker] = executor
            self._sent[task] = self._executors[task.worker].submit(sweep_chunks, order, recipe)

    def ended(self) -> list[tuple[Task, Any]]:
        """The tasks that have ended, with their results. It waits at most until the next look."""
        if not self._sent:
            time.sleep(_LOOK)
        done, _ = futures.wait(self._sent.values(), _LOOK, futures.FIRST_COMPLETED)
        tasks = [task for task, future in self._sent.items() if future in done]
        try:
            return [(task, self._sent.pop(task).result()) for task in tasks]
        except (distributed.KilledWorker, futures.CancelledError) as error:
            raise _gave_up(str(error) or "Its tasks were cancelled.") from error

    def close(self) -> None:
        """Cancel what is left."""
        self._shown = []
        if self._client.status == "running":
            with contextlib.suppress(OSError):
                for worker in {task.worker for task in self._sent}:
                    self._executors[worker].shutdown(wait=False)

    def _show_waiting(self) -> None:
        """Stand in for the waiting chunks with tasks that need what no worker has.

        An adaptive cluster grows by the tasks that its scheduler holds, and the dashboard counts
        them. Each is forgotten with its future.
        """
        count = min(len(self._dealer.waiting), _MOST_SHOWN)
        if self._shown is not None:
            del self._shown[count:]
        elif count and time.monotonic() - self._began > _SHOW_AFTER:
            options = {"pure": False, "resources": {"jaxgame: waiting to be dealt": 1}}
            self._shown = self._client.map(sweep_chunks, [None] * count, **options)

    @contextlib.contextmanager
    def _connection(self) -> Iterator[None]:
        """Dask raises errors of many kinds once its scheduler or its client has gone."""
        try:
            yield
        except Exception as error:
            if self._client.status != "running" or isinstance(error, OSError):
                raise _gave_up("The client has lost its scheduler, or was closed.") from error
            raise


def _gave_up(cause: str) -> SolveError:
    return SolveError(f"The cluster gave up on the sweep. {cause} A store keeps what was finished.")
