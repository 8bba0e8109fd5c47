"""Back ends on loops whose answers plain Python gives."""

import dataclasses
import re

import jax.numpy as jnp
import numpy as np
import pytest

from jaxgame.lanes import _machine
from jaxgame.lanes._cpu import CpuKernel
from jaxgame.lanes._kernel import compile_loop
from jaxgame.lanes._linalg import lu, lu_solve
from jaxgame.lanes._loop import Direct
from jaxgame.lanes._program import translate
from jaxgame.lanes._vectorise import vectorise


class Collatz:
    """Counts steps to 1, counts multiples of 5 in reviews, and records the first four values."""

    records = 4

    def start(self, point):
        return {
            "n": point["n"],
            "steps": jnp.int32(0),
            "fives": 0.0,
            "odd": False,
            "seen": 0,
            "owed": 0,
        }

    def step(self, point, s):
        odd = s["n"] % 2 == 1
        n = jnp.where(odd, 3 * s["n"] + 1, s["n"] // 2)
        return {**s, "n": n, "steps": s["steps"] + 1, "odd": s["odd"] ^ odd}

    reviews = (
        (
            lambda point, s: (s["n"] % 5 == 0) & (s["seen"] != s["n"]),
            lambda point, s: {**s, "seen": s["n"], "owed": 2},
        ),
        (
            lambda point, s: s["owed"] > 0,
            lambda point, s: {**s, "fives": s["fives"] + point["weight"], "owed": s["owed"] - 1},
        ),
    )

    def record(self, point, s):
        return s["steps"], jnp.array([s["n"], s["fives"]])

    def done(self, point, s):
        return s["n"] == 1

    def finish(self, point, s):
        return s


def collatz(n):
    path = [n]
    while path[-1] != 1:
        path.append(3 * path[-1] + 1 if path[-1] % 2 else path[-1] // 2)
    return path


EXAMPLE = {"n": np.int64(1), "weight": np.float32(0)}


def check(kernel, count, threads=None):
    starts = np.arange(count, 0, -1)
    points = {"n": starts, "weight": np.broadcast_to(np.float32(0.5), count)}
    result, table = kernel(points, threads=threads)
    paths = [collatz(int(n)) for n in starts]
    assert result["steps"].tolist() == [len(p) - 1 for p in paths]
    assert result["fives"].tolist() == [sum(n % 5 == 0 for n in p) for p in paths]
    assert result["odd"].tolist() == [sum(n % 2 for n in p[:-1]) % 2 == 1 for p in paths]
    expected = np.reshape([(p + [np.nan] * 4)[:4] for p in paths], (count, 4))
    np.testing.assert_array_equal(table[..., 0], expected)


@pytest.mark.parametrize("engine", ["fused", "wide", "jax"])
def test_every_point_gets_its_own_answer(engine):
    kernel = compile_loop(Collatz(), EXAMPLE, engine)
    for count, threads in [(0, None), (1, None), (7, 1), (1000, 1), (5000, 3)]:
        check(kernel, count, threads)


@pytest.mark.parametrize(("width", "copies"), [(2, 3), (4, 1), (8, 4)])
def test_any_width(width, copies):
    target = _machine.host()._replace(width=width)
    check(CpuKernel(translate(Collatz(), EXAMPLE), target, copies), 300)


@pytest.mark.skipif(not _machine.host().triple.startswith("x86_64"), reason="needs an x86 CPU")
def test_an_old_cpu_calls_the_system_for_what_it_lacks():
    target = _machine.host()._replace(cpu="x86-64", features="", width=2)
    program = translate(Direct(lambda x: jnp.floor(x) + jnp.exp(x)), np.float64(0))
    x = np.linspace(-3, 3, 50)
    np.testing.assert_allclose(CpuKernel(program, target)(x), np.floor(x) + np.exp(x), atol=1e-14)


@pytest.mark.parametrize(
    ("target", "instruction"),
    [
        (("x86_64-unknown-linux-gnu", "haswell", "", 4), r"vfmadd\w+pd.*ymm"),
        (("x86_64-unknown-linux-gnu", "skylake-avx512", "", 8), r"vfmadd\w+pd.*zmm"),
        (("aarch64-unknown-linux-gnu", "neoverse-n1", "", 2), r"fmla\s+v\d+\.2d"),
    ],
)
def test_each_cpu_gets_vector_instructions_and_no_scalar_maths(target, instruction):
    target = _machine.Target(*target, "")
    loop = Direct(lambda x: jnp.exp(x) * jnp.sin(x) + jnp.log(x) ** x + jnp.tanh(x) % x)
    module = vectorise(translate(loop, np.float64(0)), target.width, 1)
    machine = _machine.target_machine(target)
    assembly = machine.emit_assembly(_machine.linked(module, machine))
    assert re.search(instruction, assembly)
    assert not re.search(r"\b(exp|sin|log|pow|tanh|fmod|fma|floor|roundeven)\b", assembly)


def test_avx2_code_has_no_masked_store():
    target = _machine.Target("x86_64-unknown-linux-gnu", "znver3", "", 4, "")
    module = vectorise(translate(Collatz(), EXAMPLE), target.width, 1)
    machine = _machine.target_machine(target)
    assert "maskmov" not in machine.emit_assembly(_machine.linked(module, machine))


def test_a_damaged_cache_file_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXGAME_CACHE", str(tmp_path))
    for _ in range(2):
        _machine._loaded.cache_clear()
        kernel = compile_loop(Direct(lambda x: x + 41), np.float64(0), "fused")
        assert kernel(np.ones(1)) == 42
        (file,) = tmp_path.iterdir()
        file.write_bytes(file.read_bytes()[:-100] + bytes(100))


@pytest.mark.parametrize("n", [1, 2, 4])
def test_linear_systems(n):
    rng = np.random.default_rng(n)
    a, b = rng.normal(size=(50, n, n)), rng.normal(size=(50, n))
    a[:20] = np.eye(n)[::-1] + np.roll(np.eye(n), 1, 1) * (n == 4) * 0.5
    kernel = compile_loop(Direct(lambda p: lu_solve(lu(p[0]), p[1])), (a[0], b[0]), "fused")
    np.testing.assert_allclose(kernel((a, b)), np.linalg.solve(a, b[..., None])[..., 0], rtol=1e-9)


def test_a_thread_that_fails_does_not_leave_results_unset():
    kernel = compile_loop(Direct(lambda x: x + 1), np.float64(0), "fused")
    # More memory than any machine can address.
    module = dataclasses.replace(kernel._plan.module, memory_words=2**56)
    kernel._plan = kernel._plan._replace(module=module)
    with pytest.raises(MemoryError):
        kernel(np.zeros(4))
