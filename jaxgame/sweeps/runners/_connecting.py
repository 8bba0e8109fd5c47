"""Make or check a Dask client."""

import contextlib
import logging
import os
from collections.abc import Iterator
from typing import Any

from jaxgame.common._errors import InputError
from jaxgame.lanes._devices import cards

_CONNECT_SECONDS = 10
# Left to itself, each of Dask's servers would listen on every network that the machine has.
_LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}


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
            scheduler = stack.enter_context(_local_cluster(workers))
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
        stack.callback(client.close)
        yield client


def _local_cluster(count: int) -> Any:
    """Dask's `LocalCluster` cannot give each worker an environment of its own."""
    distributed = _distributed()
    # Dask's default is a core's share of the memory, which JAX and CUDA alone may pass.
    options = _LOOPBACK | {"nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
    return distributed.SpecCluster(
        scheduler={"cls": distributed.Scheduler, "options": _LOOPBACK | {"port": 0}},
        workers={
            number: {"cls": distributed.Nanny, "options": options | {"env": environment}}
            for number, environment in enumerate(_environments(count))
        },
        silence_logs=logging.CRITICAL,
    )


def _environments(count: int) -> list[dict[str, str]]:
    """Deal this process's GPUs to `count` workers, who share them only if there are too few."""
    if not (numbers := cards()):
        return [{}] * count
    # The driver numbers the cards that it is allowed to see from 0.
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = [visible.split(",")[n].strip() if visible else str(n) for n in numbers]
    shares = (names[worker % len(names) :: count] for worker in range(count))
    return [
        # Otherwise the first process to use a card would reserve most of its memory.
        {"CUDA_VISIBLE_DEVICES": ",".join(share), "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        for share in shares
    ]


def check_client(client: Any) -> None:
    """Raise `InputError` unless `client` is one that can be used."""
    if not isinstance(client, _distributed().Client) or client.asynchronous:
        raise InputError(
            f"`client` must be a `dask.distributed.Client` that blocks; got {client!r:.80}."
        )
    if client.status != "running":
        raise InputError(f"The Dask client is {client.status}. Start another.")
