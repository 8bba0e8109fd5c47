import gc
import os
import signal

import pytest
from hypothesis import HealthCheck, settings

import jaxgame  # noqa: F401  (turns on float64 before any test imports JAX)

os.environ.setdefault("MPLBACKEND", "Agg")
# Tests compile much and run little, and this saves them a third of their time. CI runs the manual
# and the papers with XLA's defaults, and `XLA_FLAGS= pytest` the tests.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
gc.set_threshold(100_000)  # Tracing makes many objects that live long, and few cycles.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _ctrl_c_interrupts():
    """Some tests send it. A background job ignores it, and importing dask-jobqueue redirects it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
