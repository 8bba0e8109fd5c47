"""Where XLA's work goes, and in what blocks. Without a GPU, a CPU device plays its part."""

import functools
import os
import re
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxgame as jg
from jaxgame.common import _placement
from jaxgame.common._jaxpr import equations, trace
from jaxgame.lanes import _devices, _portable, _vmapped
from jaxgame.lanes._forks import fork_guard
from jaxgame.lanes._kernel import compile_loop, remembered
from jaxgame.lanes._loop import Direct
from jaxgame.lanes._points import split
from jaxgame.measures import _vectorised
from jaxgame.measures._ways import ways_for

LOGISTIC = jg.LotkaVolterra([1], [[1]])


def pretend(monkeypatch, *accelerators):
    hardware = _placement.Hardware(_placement.hardware().hosts, accelerators, ())
    monkeypatch.setattr(_placement, "_found", functools.partial(lambda: hardware))


@pytest.fixture
def gpu(monkeypatch):
    """JAX's accelerator. Sweeps of 100 points count as large."""
    if not _placement.hardware().accelerators:
        pretend(monkeypatch, jax.devices()[0])
    monkeypatch.setattr(_devices, "FEWEST_FOR_XLA", 100)
    remembered.cache_clear()
    yield _placement.hardware().accelerators[0]
    remembered.cache_clear()


def looping(model, x0):
    return {"x": jax.lax.fori_loop(0, 3, lambda _, x: x * model.growth, x0)}


def flat(model, x0):
    return {"x": x0 * model.growth**3}


def with_eigenvalues(model, x0):
    return {"x": jnp.linalg.eigvals(jnp.diag(looping(model, x0)["x"])).real}


def same(x):
    return x


def with_a_callback(model, x0):
    x = looping(model, x0)["x"]
    return {"x": jax.pure_callback(same, x, x, vmap_method="sequential")}


def cubes(measure, count, **options):
    r = np.linspace(1, 2, count)
    ds = jg.sweep(LOGISTIC, {"growth[0]": r}, x0=[1], measure=measure, **options)
    np.testing.assert_allclose(ds["x"][:, 0], r**3, rtol=1e-14)
    return ds.attrs["device"]


def test_only_large_sweeps_of_what_suits_a_gpu_go_there(gpu):
    there = "+".join(dict.fromkeys(["cpu", gpu.device_kind]))
    with pytest.MonkeyPatch.context() as patch:
        used = []
        patch.setattr(_devices, "note_use", used.append)
        for measure, count in [(looping, 99), (flat, 100), (with_eigenvalues, 100)]:
            cubes(measure, count)
        cubes(with_a_callback, 100)
        with jax.default_device("cpu"):
            cubes(looping, 100)
        assert not used
        cubes(looping, 100, chunk_size=30)  # The short last chunk too, so that all round alike.
        assert len(used) >= 4
        used.clear()
        with jax.default_device(gpu):
            cubes(flat, 3)
        assert used == [gpu.device_kind]
    assert cubes(looping, 100) == there


def test_a_call_within_a_large_sweep_counts_as_small(gpu):
    seen = []
    peek = fork_guard(lambda: seen.append(_placement.workload()))
    measure = jg.Each(lambda model, x0: peek() or {"x": np.asarray(model.growth) ** 3})
    assert cubes(measure, 100) == "cpu" and set(map(id, seen)) == {id(None)}


def test_no_block_is_far_larger_than_its_points(gpu):
    placement = _devices.Placement(512, lambda: trace(jnp.sin, np.zeros(())))

    @given(st.integers(1, 10**6) | st.integers(1, 2000))
    def holds(count):
        with jax.default_device(gpu):
            size = placement.blocks(count).size
        assert size <= max(16, 4 * count) and (count < 4 * size or size == 2**16)

    holds()


def test_blocks_are_sized_by_the_fullest_device(monkeypatch):
    class Device(types.SimpleNamespace):
        __hash__ = object.__hash__

        def memory_stats(self):
            return {"bytes_limit": 2**30, "bytes_in_use": self.used}

    sizes = []
    for used in (0, 3 * 2**28, 2**30):
        pretend(monkeypatch, Device(used=0), Device(used=used))
        placement = _devices.Placement(512, lambda: trace(jnp.sin, np.zeros(1000)))
        with _placement.on_host(_placement.Workload(10**6)):
            sizes.append(placement.blocks(10**6).size)
    assert sizes[0] == 4 * sizes[1] > sizes[2] == 1


def community(t, x, p):
    harm = np.eye(12) + 0.01 * np.arange(144).reshape(12, 12) / 144
    return x * (p["r"] - harm.astype(x.dtype) @ x)


WIDE = jg.ODE(community, [f"x{i}" for i in range(12)], {"r": 1}, population=True)


def stepped(model, x0):
    return {"x": jax.lax.fori_loop(0, 3, lambda _, x: x + 0.1 * model.vector_field(0, x), x0)}


class Stepped(jg.Measure):
    def start(self, model, x0):
        return x0, 0

    def step(self, model, state):
        return state[0] + 0.1 * model.vector_field(0, state[0]), state[1] + 1

    def done(self, model, state):
        return state[1] == 3

    def finish(self, model, state):
        return {"x": state[0]}


@pytest.mark.parametrize("measure", [stepped, Stepped(), jg.FinalState(1)], ids=range(3))
def test_a_wide_model_lowers_for_cuda_with_no_callback_and_no_tf32(measure, gpu, monkeypatch):
    def run():
        options = {"measure": measure, "dtype": "float32", "engine": "diffrax"}
        return jg.sweep(WIDE, {"r": [0.5, 1]}, x0=[0.1] * 12, **options)["x"]

    def keep(function, *arguments):
        with _devices.running_on(gpu):
            traces.append(jax.make_jaxpr(function)(*arguments))
            exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
        assert "stablehlo.while" in exported.mlir_module()
        assert not re.search(r"@\w*callback", exported.mlir_module())

    def chunked(kernel, points):
        leaves, rebuild = split(points)
        keep(lambda block: kernel.function(rebuild(block)), leaves)
        return call(kernel, points)

    def compiled(code, closed, size):
        function = made(code, closed, size)
        keep(function, *(np.zeros((size, *a.shape), a.dtype) for a in closed.in_avals))
        return function

    def bursts(loop, example, lanes):
        function, arguments = burst(loop, example, lanes)
        keep(function, *arguments)
        return function, arguments

    with jax.default_device("cpu"):
        expected, traces = run(), []
    call, made = _vmapped.ChunkedKernel.__call__, _vectorised._compiled
    burst = _portable.burst_function
    monkeypatch.setattr(_vmapped.ChunkedKernel, "__call__", chunked)
    monkeypatch.setattr(_vectorised, "_compiled", compiled)
    monkeypatch.setattr(_portable, "burst_function", bursts)
    with jax.default_device(gpu):
        np.testing.assert_allclose(run(), expected, rtol=1e-5)
    products = [e for e in equations(traces[-1]) if e.primitive.name == "dot_general"]
    highest = (jax.lax.Precision.HIGHEST,) * 2
    assert products and all(e.params["precision"] == highest for e in products)


def test_a_gpu_does_not_change_the_way_that_a_wide_model_is_fused(gpu):
    assert set(ways_for(WIDE, 10**6)) == {"fused", "wide"}


def in_a_process(code, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "XLA_PYTHON_CLIENT_PREALLOCATE"}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", **variables}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)


@pytest.mark.parametrize("given", [{}, {"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}])
def test_jax_reserves_no_card_unless_the_user_says_so(given):
    wanted = "true" if given else "false"
    code = f"import os, jaxgame; assert os.environ['XLA_PYTHON_CLIENT_PREALLOCATE'] == '{wanted}'"
    in_a_process(code, **given)


# JAX's default device plays the GPU, and the other the CPU.
SMALL_WORK = """
import inspect, jaxgame as jg, jax, numpy as np, pandas as pd
from jax._src import compiler
from jaxgame.common import _placement

gpu, cpu = jax.devices()
_placement._found = lambda: _placement.Hardware((cpu,), (gpu,), ())
compiled, places = compiler.compile_or_get_cached, []

def spy(*arguments, **options):
    bound = inspect.signature(compiled).bind(*arguments, **options)
    places.extend(bound.arguments["executable_devices"])
    return compiled(*arguments, **options)

compiler.compile_or_get_cached = spy
game = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])
assert {d for a in jax.tree.leaves(game) if isinstance(a, jax.Array) for d in a.devices()} == {cpu}
model = jg.ODE(lambda t, x, p: x * (p["r"] - x), "n", {"r": 1.0}, population=True)
data = pd.DataFrame({"day": [0, 1, 2, 3], "n": [0.1, 0.23, 0.45, 0.7]})
for name, work in {
    "models": lambda: (jg.Moran([[1, 4], [2, 3]], 20, 0.1), jg.Noisy(game, sigma=0.1)),
    "simulate": lambda: jg.simulate(model, [0.1], 1),
    "equilibria": lambda: jg.equilibria(model),
    "threshold": lambda: jg.threshold(model, "r", (-1, 1), kind="transcritical"),
    "fit": lambda: jg.fit(model, data, starts=2),
    "sweep": lambda: jg.sweep(model, {"r": [1, 2]}, x0=[1], measure=lambda m, x: {"y": 2 * x}),
}.items():
    work()
    assert gpu not in places, name
assert cpu in places
with jax.default_device(gpu):
    assert jg.jacobian(model, [0.5]).devices() == {gpu}
assert jax.vmap(lambda x: jg.jacobian(model, x))(np.ones((2, 1))).devices() == {gpu}
"""


@pytest.mark.slow
def test_small_work_stays_on_the_cpu_unless_the_user_asks():
    in_a_process(SMALL_WORK)


def test_the_lanes_of_a_loop_shrink_when_memory_runs_out():
    def limited(x):
        if len(x) > 32:
            raise MemoryError("out of memory")
        return x

    loop = Direct(lambda x: jax.pure_callback(limited, x, x, vmap_method="expand_dims") + 1)
    x = np.arange(100.0)
    np.testing.assert_array_equal(compile_loop(loop, x[0], "jax")(x), x + 1)


SEVERAL = """
import threading
import jaxgame as jg, jax, numpy as np
from jaxgame.lanes import _devices
from jaxgame.lanes._kernel import compile_loop, remembered
from jaxgame.lanes._loop import Direct

take, met, used = _devices.Queue.take, threading.Barrier(2), set()

def in_step(queue, most):  # No device may take all the points before the others wake.
    taken, seen = take(queue, most), vars(queue).setdefault("seen", set())
    if threading.get_ident() not in seen:
        seen.add(threading.get_ident())
        met.wait(100)
    return taken

_devices.Queue.take = in_step
r = np.linspace(1, 2, 5000)
model, get = jg.LotkaVolterra([1], [[1]]), jax.device_get
jax.device_get = lambda x: used.update(jax.tree.leaves(x)[0].devices()) or get(x)
exact = r / (1 + (r - 1) * np.exp(-r))
for measure, x in [(jg.FinalState(1), exact), (lambda m, x0: {"x": m.growth * x0}, r)]:
    used.clear()
    ds = jg.sweep(
        model, {"growth[0]": r}, x0=[1], measure=measure, engine="diffrax", chunk_size=len(r)
    )
    np.testing.assert_allclose(ds["x"][:, 0], x, rtol=1e-7)
    assert len(used) == 2

kernel = compile_loop(Direct(lambda x: 2 * x), r[0], "jax")
np.testing.assert_array_equal(kernel(r), 2 * r)
(burst,) = kernel._bursts.values()
placed = [c.output_shardings[2].device_set for c in burst._compiled.values()]
assert set().union(*placed) == used
"""


def test_the_diffrax_engine_uses_every_device():
    in_a_process(SEVERAL)
