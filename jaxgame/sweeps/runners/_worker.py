"""A task, as a worker of a cluster runs it."""

import copy
import dataclasses
import threading
import time
from collections.abc import Callable
from typing import Any

import cachetools
import jax

from jaxgame._version import __version__
from jaxgame.common._errors import InputError
from jaxgame.lanes._checked import FEWEST
from jaxgame.lanes._cpu import cores
from jaxgame.lanes._devices import points_for_cards
from jaxgame.measures._measure import Log
from jaxgame.sweeps._job import Job
from jaxgame.sweeps.runners._dealer import Pace
from jaxgame.sweeps.runners._local import LocalRunner, suits_cards
from jaxgame.sweeps.store._chunk_files import most_points

# The seconds that a task should take: long beside its trip and the wait for its slowest point, and
# short enough to lose. One may be longer to fill a card, which is likely to end it far sooner.
_SECONDS, _SECONDS_FOR_CARDS = 5, 60
# A task may grow by this factor at one go, since the points so far may have been the easy ones.
_MOST_GROWTH = 16

# The latest sweeps, ready to go on. There are several, since clients may share a cluster.
_ready: cachetools.LRUCache[str, tuple[Job, LocalRunner]] = cachetools.LRUCache(4)
# A task uses all of the worker's threads, so tasks take turns.
_turn = threading.Lock()


def _setup() -> str:
    """What a client and its workers must have in common."""
    return f"jaxgame {__version__} with JAX_ENABLE_X64={int(jax.config.read('jax_enable_x64'))}"


class Order:
    """A call of a `LocalRunner`'s method, for the sweep of a given name.

    It is no tuple or dataclass, since Dask would search those for tasks of its own.
    """

    def __init__(
        self,
        sweep: str,
        chunk_size: int | None,
        threads: int,
        method: Callable[..., Any],
        arguments: tuple[Any, ...],
    ):
        self.sweep, self.chunk_size, self.threads = sweep, chunk_size, threads
        self.method, self.arguments = method, arguments
        self.setup = _setup()


def sweep_chunks(order: Order, recipe: bytes) -> tuple[Any, Log, Pace]:
    """Carry out an order. Dask's dashboard shows tasks under this function's name."""
    with _turn:
        began = time.perf_counter()
        if order.sweep not in _ready:
            job = _job(order, recipe)
            _ready[order.sweep] = job, LocalRunner(job, order.chunk_size)
        job, runner = _ready[order.sweep]
        counts: list[int] = []
        value = order.method(runner, *order.arguments, counts.append)
        seconds = time.perf_counter() - began
        size = order.chunk_size
        pace = Pace(seconds, size) if size else _pace(job, sum(counts), seconds)
        return value, copy.deepcopy(runner.log), pace  # The next task may write while this is sent.


def _job(order: Order, recipe: bytes) -> Job:
    import cloudpickle

    if order.setup != _setup():
        raise InputError(f"A worker has {_setup()}, and the client {order.setup}. Match them.")
    try:
        model, grid, x0, parts, settings, strides = cloudpickle.loads(recipe)
    except (ImportError, AttributeError) as error:
        raise InputError(f"A worker lacks what the sweep's code needs: {error}.") from None
    threads = settings.threads or min(order.threads, cores())
    return Job(model, grid, x0, parts, dataclasses.replace(settings, threads=threads), strides)


def _pace(job: Job, points: int, seconds: float) -> Pace:
    rate = points / max(seconds, _SECONDS / _MOST_GROWTH)
    most = most_points(job.width)  # The results are held, and sent, whole.
    for_cards = 0
    if suits_cards(job):
        for_cards = min(points_for_cards(), max(FEWEST, int(rate * _SECONDS_FOR_CARDS)))
    return Pace(seconds, min(int(rate * _SECONDS), most), for_cards)
