"""All that can be checked of the GPU code without a GPU."""

import importlib.metadata
import json
import os
import re
import signal
import subprocess
import sys
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from simulated_gpu import Machine

import jaxgame as jg
from jaxgame.cli import _diagnosis
from jaxgame.cli._main import main
from jaxgame.lanes import _checked, _devices, _gpu, _portable, _vmapped
from jaxgame.lanes._kernel import compile_loop, remembered
from jaxgame.lanes._loop import Direct
from jaxgame.lanes._points import split
from jaxgame.lanes._program import translate
from jaxgame.lanes._ptx import ptx, source

pytestmark = pytest.mark.filterwarnings("error::jaxgame.lanes._checked.GpuFallback")

GAME = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])
AXES = {"r2": np.linspace(0.5, 8, 24), "c": np.linspace(0.5, 2, 16)}
MORAN = jg.Moran([[1, 4], [2, 3]], 20, 0.1)


def diagram(measure, axes=AXES, **options):
    return jg.sweep(GAME, axes, x0=[1, 1], measure=measure, **options)


# The last growth rate makes stiff points, which need the kernels of the later passes.
STIFF = {"r2": [*np.linspace(0.5, 4, 40), 1e6], "c": np.linspace(0.5, 2, 8)}
SWEEPS = {
    "FinalState": lambda **options: diagram(jg.FinalState(20), STIFF, **options),
    "float32": lambda **options: diagram(jg.FinalState(20), dtype="float32", **options),
    "Gillespie": lambda **options: jg.sweep(
        MORAN, {"selection": [0, 0.2]}, measure=jg.Fixation(runs=500), **options
    ),
}


@pytest.fixture
def install(monkeypatch):
    """Gives the test simulated cards, which take calls of any size."""

    def install(count=1):
        remembered.cache_clear()
        monkeypatch.setattr(_checked, "FEWEST", 1)
        return Machine(monkeypatch, count)

    yield install
    remembered.cache_clear()


@pytest.fixture
def assemble(tmp_path):
    """Gives the bytes that `ptxas` spills, summed over an old and a new card."""
    try:
        files = importlib.metadata.files("nvidia-cuda-nvcc")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("needs ptxas, from the package nvidia-cuda-nvcc")
    (ptxas,) = (file.locate() for file in files if file.stem == "ptxas")

    def assemble(text):
        (tmp_path / "kernel.ptx").write_text(code := ptx(text))
        # No call, no approximation, and no product that `ptxas` may fuse as it likes.
        assert not re.search(r"\bcall\b|\.approx|\.full|\.ftz|\b(mul|add|sub)\.f(32|64)", code)
        spilled = 0
        for card in ("sm_75", "sm_90"):
            command = [ptxas, "-v", "-arch", card, "kernel.ptx"]
            done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
            spilled += int(re.search(r"(\d+) bytes spill stores", done.stderr)[1])
        return spilled

    return assemble


@pytest.mark.parametrize("name", SWEEPS)
def test_two_cards_give_the_cpus_bits_from_kernels_that_do_not_spill(
    name, install, assemble, monkeypatch
):
    on_cpu, machine = SWEEPS[name](), install(2)
    monkeypatch.setattr(_checked.CheckedKernel, "_check", lambda *_: None)
    xr.testing.assert_identical(SWEEPS[name](), on_cpu)
    assert on_cpu.attrs["engine"] == "fused" and any(card.launches for card in machine.cards)
    assert [assemble(text) for text in machine.kernels] == [0] * len(machine.kernels)
    assert len(machine.kernels) > 1 or name != "FinalState"


@pytest.mark.parametrize(("name", "variable"), [("float32", "x"), ("Gillespie", "probability")])
def test_a_card_passes_its_check_and_matches_diffrax_which_lowers_for_cuda(
    name, variable, install, monkeypatch
):
    machine, traced = install(), []
    fused = SWEEPS[name]()
    call, burst = _vmapped.ChunkedKernel.__call__, _portable.burst_function

    def spy(kernel, points):
        leaves, rebuild = split(points)
        traced.append((lambda block: kernel.function(rebuild(block)), ([a[:4] for a in leaves],)))
        return call(kernel, points)

    monkeypatch.setattr(_vmapped.ChunkedKernel, "__call__", spy)
    monkeypatch.setattr(
        _portable, "burst_function", lambda *a: traced.append(burst(*a)) or traced[-1]
    )
    plain = SWEEPS[name](engine="diffrax")
    assert machine.cards[0].launches and plain.attrs["engine"] == "diffrax"
    np.testing.assert_allclose(fused[variable], plain[variable], rtol=5e-3)
    function, arguments = traced[0]
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in module and "callback" not in module


def test_float32_has_its_own_tolerance():
    single, double = SWEEPS["float32"](), diagram(jg.FinalState(20))
    assert single["x"].dtype == np.float32 and not single["status"].any()
    assert np.quantile(abs(single["x"] / double["x"] - 1), 0.99) < 2e-3
    with pytest.raises(jg.InputError, match="rtol"):
        diagram(jg.FinalState(20, rtol=1e-9), dtype="float32")


def test_every_operation_assembles(assemble):
    names = ["exp", "log1p", "sin", "tanh", "arctan", "sqrt", "floor", "ceil", "round", "cbrt"]

    def everything(x):
        whole = [x.astype(kind) for kind in ("i1", "u1", "i2", "i4", "u4", "i8", "u8")]
        floats = [getattr(jnp, name)(y) for name in names for y in (x, x.astype("f4"))]
        return floats, x**x % x, [(i // (i + 3) % (i + 5) << i >> 2) + x for i in whole]

    assemble(source(translate(Direct(everything), np.float64(0))).text)


class Countdown:
    """Counts down from n, adds `weight` in a review at each multiple of 7, and records 2, 1, 0."""

    records = 4
    reviews = (
        (
            lambda p, s: (s["n"] % 7 == 0) & ~s["seen"],
            lambda p, s: s | {"seen": True, "sum": s["sum"] + p["weight"][1]},
        ),
    )

    def start(self, p):
        return {"n": p["n"], "seen": False, "sum": jnp.float32(0)}

    def step(self, p, s):
        return s | {"n": s["n"] - 1, "seen": False}

    def record(self, p, s):
        return jnp.where(s["n"] < 3, s["n"], -1), jnp.array([s["n"], p["n"]])

    def done(self, p, s):
        return s["n"] == 0

    def finish(self, p, s):
        return s["sum"], p["n"] % 2 == 0


def countdown():
    return compile_loop(Countdown(), {"n": np.int32(0), "weight": np.zeros(2, "f4")}, "fused")


def check(kernel, n):
    n = np.asarray(n, np.int32)
    weight = np.broadcast_to(np.float32([9, 0.5]), (len(n), 2))
    (total, even), table = kernel({"n": n, "weight": weight})
    np.testing.assert_array_equal(total, (n // 7 + 1) * np.float32(0.5), strict=False)
    np.testing.assert_array_equal(even, n % 2 == 0, strict=True)
    rows = np.stack(np.broadcast_arrays(np.arange(4.0), n[:, None]), -1)
    written = np.arange(4)[:, None] <= np.minimum(n, 2)[:, None, None]
    np.testing.assert_array_equal(table, np.where(written, rows, np.nan))


@pytest.mark.parametrize("turns", [1, 7, 10**6])
def test_a_launch_may_end_anywhere(install, monkeypatch, turns):
    monkeypatch.setattr(_gpu, "_FIRST_TURNS", turns)
    monkeypatch.setattr(_gpu, "_next_turns", lambda *_: turns)
    (card,), kernel = install().cards, countdown()
    for count in (1, 127, 129, 1000):
        check(kernel, np.arange(count)[::-1] % 40)
    assert card.used == 0 and (len(card.launches) == 4) == (turns == 10**6)


def test_every_card_gets_points(install, monkeypatch):
    machine, kernel, met = install(3), countdown(), threading.Barrier(3)
    launch = machine.launch

    def together(stream, *arguments):
        if not stream.card.launches:
            met.wait(60)
        launch(stream, *arguments)

    monkeypatch.setattr(sys.modules["cuda.core"], "launch", together)
    check(kernel, np.arange(1000) % 40)
    assert all(card.launches for card in machine.cards)


@pytest.mark.parametrize("limit", ["free", "room"])
def test_pieces_fit_the_cards_memory_or_shrink_until_they_do(install, limit):
    machine = install()
    setattr(machine, limit, 50_000)
    check(countdown(), np.arange(2000) % 40)
    (card,) = machine.cards
    assert 10 < max(card.launches) < 500 and card.used == 0


def test_few_points_stay_on_the_cpu(monkeypatch):
    machine = Machine(monkeypatch)
    check(countdown(), np.arange(100))
    assert not machine.kernels


def wrong(machine, monkeypatch):
    def miscompiled(text):
        return text.replace("fadd float", "fsub float")

    monkeypatch.setattr(_gpu, "ptx", miscompiled)


def absent(machine, monkeypatch):
    monkeypatch.setitem(sys.modules, "cuda.core", None)


def full(machine, monkeypatch):
    machine.room = 0


@pytest.mark.parametrize(
    ("damage", "words"),
    [(wrong, "disagrees with the diffrax"), (absent, r"jaxgame\[cuda\]"), (full, "OUT_OF_MEMORY")],
)
def test_a_failing_card_gives_one_warning_and_the_right_answers(
    install, monkeypatch, damage, words
):
    damage(install(), monkeypatch)
    kernel = countdown()
    with pytest.warns(_checked.GpuFallback, match=words):
        check(kernel, np.arange(300))
    check(kernel, np.arange(300))


def test_chaos_is_no_fault_of_the_card(install):
    def chaos(x):
        return jax.lax.fori_loop(0, 70, lambda _, x: 4 * jnp.sin(x), x)

    machine, x = install(), np.linspace(1, 2, 8)
    found = compile_loop(Direct(chaos), x[0], "fused")(x)
    assert machine.cards[0].launches and not np.allclose(found, chaos(x), rtol=1e-4)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_ends_the_launches(install, monkeypatch):
    machine, kernel = install(), countdown()
    launch, workers = machine.launch, []

    def interrupting(*arguments):
        if not workers:
            workers.append(threading.current_thread())
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        launch(*arguments)

    monkeypatch.setattr(sys.modules["cuda.core"], "launch", interrupting)
    with pytest.raises(KeyboardInterrupt):
        check(kernel, np.full(10**4, 2**30))
    workers[0].join(60)
    assert not workers[0].is_alive() and machine.cards[0].used == 0


def test_blocks_are_sized_by_the_fullest_device(monkeypatch):
    def device(used):
        return types.SimpleNamespace(
            memory_stats=lambda: {"bytes_limit": 2**30, "bytes_in_use": used}
        )

    monkeypatch.setattr(_devices, "accelerated", lambda: True)
    sizes = []
    for used in (0, 3 * 2**28, 2**30):
        monkeypatch.setattr(jax, "local_devices", lambda used=used: [device(0), device(used)])
        sizes.append(_devices.block_size([np.zeros(1000)], 512))
    assert sizes[0] == 4 * sizes[1] > sizes[2] == 1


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
placed = [c.output_shardings[2].device_set for c in kernel._trace()._compiled.values()]
assert set().union(*placed) == used
"""


def test_the_diffrax_engine_uses_every_device():
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", SEVERAL], env=environment, check=True)


def test_the_doctor_names_a_failing_card(install, monkeypatch, capsys):
    assert main(["doctor"]) == 0
    assert re.search(
        r"\(\d+ float64 a vector\).*Gillespie +fused +CPU +ok", capsys.readouterr().out, re.S
    )
    kept = {k: v for k, v in remembered.cache.items() if isinstance(v, _vmapped.ChunkedKernel)}
    absent(install(), monkeypatch)
    remembered.cache.update(kept)
    monkeypatch.setattr(_diagnosis, "cards", lambda: [0])
    assert main(["doctor", "--json"]) == 1
    found = json.loads(capsys.readouterr().out)["checks"]
    assert [(c["device"], c["good"]) for c in found] == [
        ("GPU", False),
        ("CPU", True),
        ("GPU", False),
    ]
    assert "jaxgame[cuda]" in found[0]["result"]
