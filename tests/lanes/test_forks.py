"""A forked worker gets its answer, or an error that names the fix. It never hangs."""

import inspect
import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

import jaxgame as jg
from jaxgame import simulate
from jaxgame.lanes import _forks
from jaxgame.lanes._forks import fork_guard
from jaxgame.measures._python_code import contents

needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks safely.")

JOBS = """
import json, multiprocessing, threading, time
import numpy as np

def logistic():
    import jaxgame as jg
    return jg, jg.ODE(lambda t, x, p: x * (p["r"] - x), ["n"], {"r": 2}, population=True)

def run(count=50):
    jg, model = logistic()
    return round(float(jg.simulate(model, [0.1], 30, ts=np.linspace(0, 30, count)).x[-1, 0]), 5)

def another_run():
    return run(51)

def slope():
    jg, model = logistic()
    return float(jg.jacobian(model, [2.0])[0, 0])

def wait_in_a_sweep():
    jg, model = logistic()
    def measure(model, x0):
        time.sleep(seconds.pop() if seconds else 0)
        return {"done": True}
    seconds = [6]
    return jg.sweep(model, {"r": [1]}, measure=jg.Each(measure), progress=False).status.item()

def thread():
    from jaxgame.lanes._forks import fork_guard
    return fork_guard(lambda: threading.current_thread() is threading.main_thread())()

def in_a_fork(*jobs):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        for job in jobs:
            try:
                print(json.dumps(pool.apply_async(job).get(120)))
            except ValueError as error:
                print(json.dumps(str(error)))
"""


def printed(script):
    done = subprocess.run(
        [sys.executable, "-c", JOBS + script],
        capture_output=True,
        text=True,
        # With a warm cache the parent would compile nothing, and have fewer threads to lose.
        env=os.environ | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "0"},
    )
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def is_refusal(result):
    return isinstance(result, str) and 'get_context("spawn")' in result


@needs_fork
@pytest.mark.slow
def test_what_works_in_a_fork_still_does_and_the_rest_is_refused():
    """Logistic growth ends at r = 2, where its slope is -r."""
    before, after, slope, status, first, second, _, third = printed(
        "import jax, jaxgame; jaxgame.simulate; in_a_fork(thread); logistic()\n"
        "in_a_fork(thread, slope, wait_in_a_sweep, run, run)\n"
        "run(); in_a_fork(thread, another_run)"  # Having compiled, it has more to lose.
    )
    assert before and not after  # Until JAX has started, a fork loses nothing and is left alone.
    assert (slope, status) == (-2, jg.Status.OK)
    # Whether a run needs the lost threads is up to XLA.
    assert all(is_refusal(run) or run == 2 for run in (first, second, third))


@needs_fork
def test_a_worker_that_is_the_first_to_import_the_package_is_watched():
    script = "import jax; in_a_fork(thread); jax.devices(); in_a_fork(thread)"
    assert printed(script) == [True, False]


def test_every_function_of_a_model_is_guarded():
    guard = fork_guard(abs).__code__
    for module in (jg, jg.plot):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(value) and "model" in inspect.signature(value).parameters:
                assert value.__code__ is guard, name


def test_a_store_knows_a_guarded_function_by_its_name_as_released_ones_do():
    assert contents(lambda: simulate)["/simulate"] == "simulate"


def test_a_traced_call_in_a_fork_stays_in_its_thread_and_warns(monkeypatch):
    monkeypatch.setattr(_forks, "_lost_threads", True)
    double = fork_guard(lambda x: 2.0 * x)
    for traced in (jax.grad(double), jax.jit(lambda _: double(jnp.ones(()))), jax.jit(double)):
        with pytest.warns(UserWarning, match="spawn"):
            assert traced(1.0) == 2
    assert jax.jit(lambda: _forks._is_traced())() and not _forks._is_traced(1.0)
