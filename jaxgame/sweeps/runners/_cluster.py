"""Run a job on the workers of a Dask distributed client."""

import contextlib
import copy
import dataclasses
import itertools
import logging
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax

from jaxgame._version import __version__
from jaxgame.common._errors import InputError, SolveError
from jaxgame.common._progress import compiling
from jaxgame.measures._measure import Log, Results
from jaxgame.sweeps._job import Job
from jaxgame.sweeps.runners._local import Index, LocalRunner, Report
from jaxgame.sweeps.store._chunk_files import PIECES, ChunkFiles, chunk_points

# The most tasks given to the scheduler at once, which keeps a record of each.
_IN_FLIGHT = 4096
_CONNECT_SECONDS = 10

# On a worker: the sweep that it ran last, ready to go on. A task uses all of the worker's
# threads, so tasks take turns.
_ready: dict[str, LocalRunner] = {}
_turn = threading.Lock()


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError("Clusters need Dask: install `jaxgame[cluster]`.") from None
    return distributed


@contextlib.contextmanager
def connect(scheduler: str | None = None, workers: int | None = None) -> Iterator[Any]:
    """A client of a running scheduler, or of new one-thread workers on this machine's loopback."""
    distributed = _distributed()
    if (scheduler is None) == (workers is None):
        raise InputError("Give a scheduler's address or a number of workers, and not both.")
    with contextlib.ExitStack() as stack:
        if workers is not None:
            if workers < 1:
                raise InputError(f"The number of workers must be at least 1; got {workers}.")
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            )
            scheduler = stack.enter_context(cluster)
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
        stack.callback(client.close)
        yield client


def check_client(client: Any) -> None:
    """Raise `InputError` unless `client` is one that can be used."""
    if not isinstance(client, _distributed().Client) or client.asynchronous:
        raise InputError(
            f"`client` must be a `dask.distributed.Client` that blocks; got {client!r:.80}."
        )
    if client.status != "running":
        raise InputError(f"The Dask client is {client.status}. Start another.")


def pieces(client: Any) -> int:
    """How many tasks keep the workers evenly busy."""
    return max(PIECES, 8 * len(client.nthreads()))


class Cluster:
    """A runner whose chunks are Dask tasks. The scheduler reruns those of a lost worker."""

    def __init__(self, job: Job, client: Any, size: int | None):
        from jaxgame.sweeps.runners._shipping import pickled

        self._job, self._client, self._size = job, client, size
        self.log = Log()
        self._token = uuid.uuid4().hex
        arguments = (job.model, job.grid, job.x0, job.parts, job.settings, job.strides)
        # A task and not scattered data, which would be lost with the workers that hold it.
        self._recipe = client.submit(bytes, pickled(arguments), key=f"recipe-{self._token}")

    def compute(self, index: Index, report: Report) -> Results:
        results = self._job.empty(len(index))
        size = self._size or chunk_points(len(index), self._job.width, pieces(self._client))
        tasks = ((start, (index[start : start + size],)) for start in range(0, len(index), size))
        for start, values in self._map(LocalRunner.compute, tasks):
            count = len(values["status"])
            for name in results:
                results[name][start : start + count] = values[name]
            report(count)
        return results

    def write(self, files: ChunkFiles, numbers: Sequence[int], report: Report) -> None:
        files = ChunkFiles(files.path, {k: v for k, v in files.contents.items() if k != "sweep"})
        for number, _ in self._map(LocalRunner.write, ((n, (files, [n])) for n in numbers)):
            report(len(files.span(number)))

    def _map(
        self, method: Callable[..., Any], tasks: Iterable[tuple[int, tuple[Any, ...]]]
    ) -> Iterator[tuple[int, Any]]:
        """Each task's tag and result, as they finish."""
        distributed = _distributed()
        tasks, tags, finished = iter(tasks), {}, distributed.as_completed(loop=self._client.loop)

        def submit(count: int) -> None:
            for tag, arguments in itertools.islice(tasks, count):
                task = _Task(self._token, _setup(), self._size, method, arguments)
                future = self._client.submit(task, self._recipe, key=f"sweep-{uuid.uuid4().hex}")
                tags[future] = tag
                finished.add(future)

        try:
            submit(_IN_FLIGHT)
            with compiling():
                first = list(itertools.islice(finished, 1))
            for future in itertools.chain(first, finished):
                log, value = future.result()
                self.log.merge(log)
                submit(1)
                yield tags.pop(future), value
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise SolveError(
                f"The cluster gave up on a chunk: {error} A store keeps what was finished."
            ) from error
        finally:
            if tags and self._client.status == "running":
                self._client.cancel(list(tags))


def _setup() -> str:
    return f"jaxgame {__version__} with JAX_ENABLE_X64={int(jax.config.read('jax_enable_x64'))}"


class _Task:
    """One call of a `LocalRunner`'s method on a worker."""

    def __init__(
        self, token: str, setup: str, size: int | None, method: Any, arguments: tuple[Any, ...]
    ):
        self._token, self._setup, self._size = token, setup, size
        self._method, self._arguments = method, arguments

    def __call__(self, recipe: bytes) -> tuple[Log, Any]:
        with _turn:
            if self._token not in _ready:
                _ready.clear()
                _ready[self._token] = LocalRunner(self._job(recipe), self._size)
            runner = _ready[self._token]
            value = self._method(runner, *self._arguments, lambda count: None)
            return copy.deepcopy(runner.log), value  # The next task may write while this is sent.

    def _job(self, recipe: bytes) -> Job:
        import cloudpickle

        if self._setup != _setup():
            raise InputError(f"A worker has {_setup()}, and the client {self._setup}. Match them.")
        try:
            model, grid, x0, parts, settings, strides = cloudpickle.loads(recipe)
        except (ImportError, AttributeError) as error:
            raise InputError(f"A worker lacks what the sweep's code needs: {error}.") from None
        threads = settings.threads or _distributed().get_worker().state.nthreads
        return Job(model, grid, x0, parts, dataclasses.replace(settings, threads=threads), strides)
