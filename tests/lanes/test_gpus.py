"""The fused engine on a card: a real one if JAX has any, and otherwise the stand-in."""

import functools
import gc
import importlib.metadata
import json
import os
import re
import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import stand_in_gpu
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxgame as jg
from jaxgame.cli import _doctor
from jaxgame.cli._main import main
from jaxgame.common import _placement
from jaxgame.lanes import _checked, _cpu, _cuda, _devices, _gpu, _kernel, _portable, _saved
from jaxgame.lanes._kernel import compile_loop, remembered
from jaxgame.lanes._loop import Direct
from jaxgame.lanes._program import translate
from jaxgame.lanes._ptx import BLOCK, ptx, source
from jaxgame.measures._combined import as_parts
from jaxgame.measures._measure import Settings
from jaxgame.stochastic.runs import _fixation_by_runs
from jaxgame.sweeps._grid import as_grid
from jaxgame.sweeps._job import Job
from jaxgame.sweeps.runners._local import LocalRunner
from jaxgame.sweeps.store import _folder
from jaxgame.sweeps.store._chunk_files import ChunkFiles

pytestmark = pytest.mark.filterwarnings("error::jaxgame.lanes._checked.GpuFallback")

GAME = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])
AXES = {"r2": np.linspace(0.5, 8, 24), "c": np.linspace(0.5, 2, 16)}
# The last growth rate makes stiff points, which need the kernels of the later passes.
STIFF = {"r2": [*np.linspace(0.5, 4, 40), 1e6], "c": np.linspace(0.5, 2, 8)}
MORAN = jg.Moran([[1, 4], [2, 3]], 20, 0.1)


def diagram(measure, axes=AXES, **options):
    return jg.sweep(GAME, axes, x0=[1, 1], measure=measure, **options)


def fishery(t, x, p):
    return x * (1 - x) - jnp.where(x > 0.5, p["effort"] * x, 0)


def switches():
    model = jg.ODE(fishery, "stock", {"effort": 0.8}, population=True)
    return jg.sweep(model, {"effort": np.linspace(0, 1, 200)}, x0=[0.1], measure=jg.FinalState(20))


def noise():
    model = jg.Noisy(jg.LotkaVolterra([1], [[1]]), sigma=0.3)
    measure = jg.Ensemble(2, runs=200, dt=0.05, ts=np.linspace(0, 2, 9))
    return jg.sweep(model, {"sigma": [0.1, 0.3]}, x0=[0.1], measure=measure)


SWEEPS = {
    "Attractor": lambda: diagram(jg.Attractor()),
    "FinalState": lambda: diagram(jg.FinalState(20), STIFF),
    "float32": lambda: diagram(jg.FinalState(20), dtype="float32"),
    "Gillespie": lambda: jg.sweep(MORAN, {"selection": [0, 0.2]}, measure=jg.Fixation(runs=500)),
    "switches": switches,
    "noise": noise,
    "gradient": lambda: diagram(jg.FinalState(5, gradient="r1")),
}


@pytest.fixture
def install(monkeypatch):
    """Gives the test cards of the stand-in, which take calls of any size, and their `Machine`."""
    if reason := stand_in_gpu.obstacle():
        pytest.skip(reason)

    def install(count=1):
        remembered.cache_clear()
        monkeypatch.setattr(_checked, "FEWEST", 1)
        monkeypatch.setattr(_checked, "_LAST_POINTS", 0)
        return stand_in_gpu.install(monkeypatch.setattr, count)

    yield install
    remembered.cache_clear()


@pytest.fixture
def any_cards(request, monkeypatch):
    """This machine's cards, or else two of the stand-in. Gives the LLVM text of their kernels."""
    if not _placement.hardware().cards:
        request.getfixturevalue("install")(2)
    texts, made = [], _gpu.ptx
    monkeypatch.setattr(_checked, "FEWEST", 1)
    monkeypatch.setattr(_checked, "_LAST_POINTS", 0)
    monkeypatch.setattr(_gpu, "ptx", lambda text: texts.append(text) or made(text))
    remembered.cache_clear()
    return texts


def on_cards():
    return jax.default_device(_placement.hardware().accelerators[0])


def on_cpu():
    return jax.default_device("cpu")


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
def test_cards_give_the_cpus_bits_from_kernels_that_do_not_spill(name, any_cards, assemble):
    with on_cpu():
        expected = SWEEPS[name]()
    assert (expected.attrs["engine"], expected.attrs["device"], any_cards) == ("fused", "cpu", [])
    with on_cards():
        found = SWEEPS[name]()
    card = _placement.hardware().cards[0].name
    xr.testing.assert_identical(found, expected.assign_attrs(device=f"cpu+{card}"))
    assert [assemble(text) for text in any_cards] == [0] * len(any_cards)
    assert len(any_cards) > 1 or name not in ("Attractor", "FinalState")


@pytest.mark.slow
def test_the_sensitivities_of_a_fit_are_the_cpus_bits_too(any_cards):
    def fitted():
        t = np.arange(1.0, 7)
        data = pd.DataFrame({"t": t, "n": 1 / (1 + 9 * np.exp(-t)) + 0.01 * np.cos(9 * t)})
        model = jg.ODE(lambda t, x, p: p["r"] * x * (1 - x), "n", {"r": 0.8}, population=True)
        return float(jg.fit(model, data, ["r"], x0=[0.2], starts=2).model.parameter("r"))

    with on_cpu():
        expected = fitted()
    with on_cards():
        assert fitted() == expected and any_cards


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
def test_a_launch_may_end_anywhere(any_cards, monkeypatch, turns):
    monkeypatch.setattr(_gpu, "_FIRST_TURNS", turns)
    monkeypatch.setattr(_gpu, "_next_turns", lambda *_: turns)
    kernel = countdown()
    with on_cards():
        for count in (1, 127, 129, 1000):
            check(kernel, np.arange(count)[::-1] % 40)
    assert any_cards


def test_any_division_of_the_points_gives_the_same_results(any_cards, monkeypatch):
    monkeypatch.setattr(_checked, "_WORTH_JOINING", 0)
    monkeypatch.setattr(_checked, "_FIRST_RACE", 32)
    monkeypatch.setattr(_gpu, "_PIECE", 100)
    kernel = countdown()
    with on_cards():
        check(kernel, [3])

    @given(st.integers(0, 2**32), st.integers(1, 20_000), st.integers(1, 5), st.integers(1, 3))
    def holds(seed, count, digits, threads):
        steps = 10**digits * np.random.default_rng(seed).random(count) ** 200
        check(functools.partial(kernel, threads=threads), steps)

    holds()


def test_a_warps_slots_lie_side_by_side(install, monkeypatch):
    install()
    launch, seen = _cuda.Driver.launch, []

    def spy(driver, blocks, buffers, *numbers):
        launch(driver, blocks, buffers, *numbers)
        driver.wait()
        seen.append(driver.download(buffers[-1], np.empty(BLOCK, np.int64)))

    monkeypatch.setattr(_cuda.Driver, "launch", spy)
    with on_cards():
        check(countdown(), np.full(BLOCK, 100))
    assert sorted(seen[0]) == list(range(1, BLOCK + 1))  # Each thread's point, plus one.


def test_copies_overlap_launches_and_nothing_leaks(install):
    machine = install()
    with on_cards():
        check(countdown(), np.arange(5000) % 40)
    gc.collect()
    assert machine.copies_beside_a_launch >= machine.launches[0] - 1 > 1
    assert machine.used == machine.streams == 0


def test_every_card_gets_points(install, monkeypatch):
    machine, met, launch = install(3), threading.Barrier(3), _cuda.Driver.launch

    def together(driver, *arguments):
        if not vars(driver).get("has_met"):
            driver.has_met = True
            met.wait(60)
        launch(driver, *arguments)

    monkeypatch.setattr(_cuda.Driver, "launch", together)
    with on_cards():
        check(countdown(), np.arange(1000) % 40)
    assert all(machine.launches[:3])


@pytest.mark.parametrize("limit", ["free", "room"])
def test_the_points_fit_the_cards_memory_or_shrink_until_they_do(install, monkeypatch, limit):
    machine, launch, counts = install(), _cuda.Driver.launch, []
    setattr(machine, limit, 50_000)
    monkeypatch.setattr(_cuda.Driver, "launch", lambda *a: counts.append(a[3]) or launch(*a))
    with on_cards():
        check(countdown(), np.arange(2000) % 40)
    assert 10 < max(counts) < 500 and machine.used == 0


def test_short_work_and_few_points_never_start_a_card(install, monkeypatch):
    install()
    monkeypatch.setattr(_checked, "FEWEST", 4096)
    monkeypatch.setattr(_checked, "source", None)  # To call it would fail, with a warning.
    with monkeypatch.context() as patch:
        patch.setattr(_checked, "_WORTH_COMPILING", 1e6)
        check(countdown(), np.arange(10_000) % 40)
    with on_cards():
        check(countdown(), np.arange(4095) % 40)


def test_a_card_starts_when_the_rest_of_the_sweep_is_long(install, monkeypatch):
    """The CPU takes one point and no more, which gives its pace."""
    install()
    monkeypatch.setattr(_checked, "_WORTH_COMPILING", 1e5)
    monkeypatch.setattr(_checked, "_SAMPLE_OF_TIME", 0)
    monkeypatch.setattr(_cpu.Call, "start", lambda call: call.take(1))
    monkeypatch.setattr(_checked.CheckedKernel, "_check", lambda *_: None)
    with _placement.on_host(work := _placement.Workload(10**18, in_hand=100)):
        (total, _), _ = countdown()({"n": np.full(100, 7, "i4"), "weight": np.ones((100, 2), "f4")})
    assert list(work.used) == [stand_in_gpu.NAME] and (total[1:] == 2).all()


def test_the_cpu_finishes_what_a_stalled_card_holds(install, monkeypatch):
    machine, kernel, holding = install(), countdown(), threading.Event()
    with on_cards():
        check(kernel, [3])
    launch, start = _cuda.Driver.launch, _cpu.Call.start

    def stalled(driver, blocks, buffers, count, turns):
        holding.set()
        launch(driver, blocks, buffers, count, 1)

    def late(call):  # The CPU's threads wait until the card has taken its points.
        run = call._run
        call._run = lambda *arguments: holding.wait(60) and run(*arguments)
        start(call)

    monkeypatch.setattr(_checked, "_WORTH_JOINING", 0)
    monkeypatch.setattr(_cuda.Driver, "launch", stalled)
    monkeypatch.setattr(_cpu.Call, "start", late)
    before = machine.launches[0]
    check(kernel, np.where(np.arange(1000) % 100, 5, 10**6))
    assert 0 < machine.launches[0] - before < 10**6  # It takes one step in each.


def test_the_check_and_the_work_compile_nothing_in_xla(install, monkeypatch):
    machine = install()
    monkeypatch.setattr(_portable._Burst, "__init__", None)
    with on_cards():
        check(countdown(), np.arange(300))
    assert machine.launches[0]


def wrong(machine, monkeypatch):
    made = _gpu.ptx
    monkeypatch.setattr(_gpu, "ptx", lambda text: made(text.replace("fadd float", "fsub float")))


def absent(machine, monkeypatch):
    monkeypatch.setitem(sys.modules, "cuda.core", None)


def full(machine, monkeypatch):
    machine.room = 0


def crashing(machine, monkeypatch):
    machine.launch_error = 700


FAULTS = {
    wrong: "differs from the CPU's",
    absent: r"jaxgame\[cuda\]",
    full: "OUT_OF_MEMORY",
    crashing: "CUDA_ERROR",
}


@pytest.mark.parametrize("damage", FAULTS)
def test_a_failing_card_gives_one_warning_and_the_right_answers(install, monkeypatch, damage):
    damage(machine := install(), monkeypatch)
    kernel = countdown()
    with on_cards():
        with pytest.warns(_checked.GpuFallback, match=FAULTS[damage]):
            check(kernel, np.arange(300))
        check(kernel, np.arange(300))
    assert machine.used == 0


def test_a_card_that_is_off_in_the_last_bit_is_refused(install, monkeypatch):
    install()
    made, x = _gpu.ptx, np.linspace(1, 2, 100)
    three, next_above = "0x4008000000000000", "0x4008000000000001"
    monkeypatch.setattr(_gpu, "ptx", lambda text: made(text.replace(three, next_above)))
    with on_cards(), pytest.warns(_checked.GpuFallback, match="differs"):
        assert (compile_loop(Direct(lambda x: 3 * x), x[0], "fused")(x) == 3 * x).all()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_ends_the_launches(install, monkeypatch):
    machine, kernel, launch, workers = install(), countdown(), _cuda.Driver.launch, []

    def interrupting(*arguments):
        if not workers:
            workers.append(threading.current_thread())
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        launch(*arguments)

    monkeypatch.setattr(_cuda.Driver, "launch", interrupting)
    with on_cards(), pytest.raises(KeyboardInterrupt):
        check(kernel, np.full(10**4, 2**30))
    workers[0].join(60)
    assert not workers[0].is_alive() and machine.used == 0


def test_a_store_that_a_card_resumes_is_the_cpus_own_and_names_the_card(any_cards, tmp_path):
    def run():
        return diagram(jg.FinalState(20), dtype="float32", store=store, chunk_size=96).load()

    store = tmp_path / "store"
    with on_cpu():
        whole = run()
    ChunkFiles(store, _folder.manifest(store)).discard(1)
    with on_cards():
        resumed = run()
    card = _placement.hardware().cards[0].name
    assert whole.attrs["device"] == "cpu"
    xr.testing.assert_identical(resumed, whole.assign_attrs(device=f"cpu+{card}"))


def test_the_cards_kernel_is_kept_on_disk_too(install, monkeypatch, tmp_path):
    install()
    monkeypatch.setenv("JAXGAME_CACHE", str(tmp_path))
    traces, translated = [], _kernel.translate
    monkeypatch.setattr(_saved.Entry, "_package", lambda entry: bytes(32))
    monkeypatch.setattr(_kernel, "translate", lambda *a: traces.append(1) or translated(*a))
    for place, so_far in [(on_cpu, 1), (on_cpu, 1), (on_cards, 2), (on_cards, 2)]:
        remembered.cache_clear()
        with place():
            ds = SWEEPS["Gillespie"]()
        assert len(traces) == so_far and (ds.attrs["device"] == "cpu") == (place is on_cpu)


def test_code_that_changed_after_it_was_saved_never_reaches_a_card():
    factor = [2.0]
    loop, example = Direct(lambda x: factor[0] * x), np.zeros(())
    saved = _cpu.blueprint_of(translate(loop, example), _kernel.host())
    _kernel._translated_again(loop, example, saved)
    factor[0] = 3.0
    with pytest.raises(RuntimeError, match="has changed"):
        _kernel._translated_again(loop, example, saved)


def test_larger_batches_of_runs_for_a_card_change_no_bit(monkeypatch):
    def with_batches(together):
        monkeypatch.setattr(_fixation_by_runs, "points_for_cards", lambda: together)
        return jg.sweep(MORAN, {"selection": [0, 0.2]}, measure=jg.Fixation(runs=1030))

    follow, sizes = _fixation_by_runs._follow, []
    monkeypatch.setattr(_fixation_by_runs, "_BATCH", 100)
    monkeypatch.setattr(
        _fixation_by_runs, "_follow", lambda *a: sizes.append(len(a[1].t)) or follow(*a)
    )
    xr.testing.assert_identical(with_batches(0), with_batches(800))
    assert sizes[-4:] == [800, 800, 400, 60] and max(sizes[:-4]) == 100


@pytest.mark.parametrize(("seconds", "size"), [(0.001, 2**14), (1, 32)])
def test_chunks_grow_to_fill_a_card_unless_a_store_would_wait_long(install, seconds, size):
    install()
    job = Job(GAME, as_grid(AXES, None), [1, 1], as_parts(jg.FinalState(20)), Settings())
    runner = LocalRunner(job)
    assert runner._size == 16
    runner._grow(16 * seconds, 16)
    assert runner._size == size


def test_a_task_is_sized_for_the_cards_that_may_be_used(install):
    install(2)
    assert _devices.points_for_cards() == 2**19
    with on_cpu():
        assert _devices.points_for_cards() == 0


@pytest.mark.slow
def test_the_doctor_checks_a_card_and_names_one_that_fails(install, monkeypatch, capsys):
    machine = install()
    assert main(["doctor"]) == 0
    rows = r"\(\d+ float64 a vector\).*for CUDA 13\.0.*Gillespie +fused +GPU +ok"
    assert re.search(rows, capsys.readouterr().out, re.S) and machine.launches[0]
    crashing(machine, monkeypatch)
    for reason in ("CUDA_ERROR", "it ran on the CPU"):
        assert main(["doctor", "--json"]) == 1
        bad = [row for row in json.loads(capsys.readouterr().out)["checks"] if not row["good"]]
        assert [(row["engine"], row["device"]) for row in bad] == [("fused", "GPU")] * 2
        assert reason in bad[0]["result"]


@pytest.mark.parametrize(
    ("driver", "words"),
    [
        ((11, 8), "update the driver"),
        ((12, 4), "[cuda12]"),
        ((13, 0), "[cuda]"),
        ((14, 1), "[cuda]"),
    ],
)
def test_the_doctor_names_the_extra_that_suits_the_driver(driver, words, monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    monkeypatch.setattr(_doctor, "_version", lambda name: None)
    assert words in _doctor._why_no_gpu(driver)
