"""Real processes: a killed sweep, and a Dask cluster on loopback that loses a worker."""

import contextlib
import importlib.util
import inspect
import io
import os
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
import stand_in_gpu
import xarray as xr

import jaxgame as jg
from jaxgame.sweeps.runners import _connecting
from jaxgame.sweeps.runners._cluster import Cluster
from jaxgame.sweeps.runners._connecting import connect
from jaxgame.sweeps.runners._dealer import Dealer
from jaxgame.sweeps.store._opening import store_progress

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

USER = """
import math
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import jaxgame as jg

def damping(x):
    return jnp.tanh(x)

class Own(jg.Model):
    k: float
    sign: int = eqx.field(static=True, default=-1)
    states = ("x",)

    def vector_field(self, t, x):
        return self.sign * self.k * damping(x)

def slope(model, x0):
    value = model.vector_field(0.0, x0)[0]
    return {"slope": value, "steep": value < -1}

class Doublings(jg.Measure):
    def start(self, model, x0):
        return 0, x0[0]

    def step(self, model, state):
        return state[0] + 1, 2 * state[1]

    def done(self, model, state):
        return state[1] >= model.k

    def finish(self, model, state):
        return {"doublings": state[0]}

def root(model, x0):
    return {"root": math.sqrt(model.k - 1.5)}

AXES = {"k": np.linspace(1, 2, 60), "x0[0]": np.linspace(0, 3, 50)}

def run(**options):
    return jg.sweep(Own(1.0), AXES, measure=slope, progress=False, **options)

if __name__ == "__main__":
    run(store="a.zarr", chunk_size=10)
"""


@pytest.fixture(scope="module")
def user(tmp_path_factory):
    """A user's module, in a folder where no worker looks."""
    file = tmp_path_factory.mktemp("user") / "users_models.py"
    file.write_text(USER)
    spec = importlib.util.spec_from_file_location(file.stem, file)
    sys.modules[file.stem] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    yield module
    del sys.modules[file.stem]


@pytest.fixture(scope="module")
def whole(user):
    ds = user.run()
    np.testing.assert_allclose(ds["slope"], -ds["k"] * np.tanh(ds["x0[0]"]), rtol=1e-14)
    return ds


@pytest.fixture(scope="module")
def client():
    pytest.importorskip("distributed")
    with contextlib.ExitStack() as stack:
        with pytest.MonkeyPatch.context() as patch:  # In place of the variable that names a card.
            patch.setattr(_connecting, "_environments", lambda _: [{"CARD": "a"}, {"CARD": "b"}])
            client = stack.enter_context(connect(workers=2))
        yield client


def test_a_killed_sweep_resumes_bit_for_bit(user, whole, tmp_path):
    path = tmp_path / "a.zarr"
    for chunks in (3, 60):
        with subprocess.Popen([sys.executable, user.__file__], cwd=tmp_path) as child:
            try:
                while len(list(path.glob("status/c.*"))) < chunks:
                    assert child.poll() is None
                    time.sleep(0.002)
                child.send_signal(signal.SIGSTOP)
                with pytest.raises(jg.InputError, match="Another sweep"):
                    user.run(store=path)
            finally:
                child.kill()
        part = xr.open_zarr(path).load()
        done = part["status"].values == 0
        assert 0 < done.sum() == store_progress(path).done < done.size
        assert (part["status"].values[~done] == jg.Status.PENDING).all()
        np.testing.assert_array_equal(part["slope"].values[done], whole["slope"].values[done])
    xr.testing.assert_equal(user.run(store=path), whole)
    assert not list(path.rglob("*.partial*"))


def test_a_users_own_model_reaches_the_workers(user, whole, client):
    xr.testing.assert_identical(user.run(client=client), whole)
    built = jg.sweep(user.Own, user.AXES, measure=user.slope, client=client, chunk_size=1000)
    xr.testing.assert_equal(built, whole)
    refined = user.run(client=client, refine=4, chunk_size=1000)
    xr.testing.assert_identical(refined, user.run(refine=4))


def test_a_users_measures_and_draws_reach_the_workers(user, client, tmp_path):
    def start(model, key):
        return jax.random.uniform(key, (1,))

    measures = [user.Doublings(), jg.Each(user.root), lambda m, x: {"start": x[0]}]
    options = {"x0": start, "measure": measures, "draws": 20, "chunk_size": 30}
    with pytest.warns(UserWarning, match="(?s)20 ERROR.*At k = 1, draw = 0: ValueError"):
        ds = jg.sweep(user.Own, {"k": [2, 1, 4]}, client=client, store=tmp_path / "a", **options)
    np.testing.assert_array_equal(ds["doublings"], np.ceil(np.log2(ds["k"] / ds["start"])))
    np.testing.assert_allclose(ds["root"][:, -1], np.sqrt([0.5, np.nan, 2.5]))
    assert ds.attrs["engine"] == "fused+python+diffrax"
    with pytest.warns(UserWarning, match="20 ERROR"):
        xr.testing.assert_equal(ds, jg.sweep(user.Own, {"k": [2, 1, 4]}, **options))


def test_an_adaptive_cluster_sees_the_chunks_that_wait(client, monkeypatch):
    from jaxgame.sweeps.runners import _dispatch

    def wait_for(is_enough):
        while not is_enough(
            client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.adaptive_target("1ms"))
        ):
            time.sleep(0.01)

    monkeypatch.setattr(_dispatch, "_SHOW_AFTER", -1)
    dispatch = _dispatch.Dispatch(client, Dealer(100, 1, {}, 3))
    dispatch.look()
    wait_for(lambda workers: workers == 100)
    dispatch.close()
    wait_for(lambda workers: workers <= 2)


def test_a_lost_client_ends_the_sweep_and_its_store_resumes(
    user, whole, client, tmp_path, monkeypatch
):
    write = Cluster.write
    with monkeypatch.context() as patch, connect(client.scheduler.address) as other:
        patch.setattr(Cluster, "write", lambda *given: write(*given[:3], lambda _: other.close()))
        with pytest.raises(jg.SolveError, match=r"gave up.*A store keeps"):
            user.run(client=other, store=tmp_path / "a.zarr", chunk_size=100)
    xr.testing.assert_equal(user.run(client=client, store=tmp_path / "a.zarr"), whole)


def test_each_local_worker_has_its_own_environment_and_no_limit_from_dask(client):
    assert sorted(client.run(os.getenv, "CARD").values()) == ["a", "b"]
    assert not any(worker["memory_limit"] for worker in client.scheduler_info()["workers"].values())


def test_a_grid_of_small_chunks_reaches_the_workers_cards(client):
    """Its chunks have 256 points, and no call under 4,096 goes to a card."""
    if reason := stand_in_gpu.obstacle():
        pytest.skip(reason)

    def plug_in(dask_worker):
        dask_worker.patch = pytest.MonkeyPatch()
        stand_in_gpu.install(dask_worker.patch.setattr)
        jax.config.update("jax_default_device", jax.devices()[0])  # However fast the CPU is.

    def unplug(dask_worker):
        jax.config.update("jax_default_device", None)
        dask_worker.patch.undo()

    model = jg.ODE(lambda t, x, p: p["r"] * x, ["n"], {"r": 1})
    axes = {"r": np.linspace(-1, 1, 128), "x0[0]": np.linspace(1, 2, 128)}
    client.run(plug_in)
    try:
        ds = jg.sweep(model, axes, measure=jg.FinalState(1), client=client)
    finally:
        client.run(unplug)
    assert ds.attrs["device"] == f"cpu+{stand_in_gpu.NAME}"
    np.testing.assert_allclose(ds["x"][..., 0], np.exp(ds["r"]) * ds["x0[0]"], rtol=1e-6)


def test_local_workers_listen_on_loopback_alone(client):
    def addresses():
        import psutil

        process = psutil.Process()
        links = process.net_connections() + process.parent().net_connections()
        return {link.laddr.ip for link in links if link.status == psutil.CONN_LISTEN}

    assert list(client.run(addresses).values()) == [{"127.0.0.1"}] * 2


def test_cloudpickle_still_makes_an_empty_class_as_shipping_expects():
    cloudpickle = pytest.importorskip("cloudpickle")

    class Local(jg.Model):
        k: float
        states = ("x",)

        def vector_field(self, t, x):
            return x

    make, arguments, *_ = cloudpickle.Pickler(io.BytesIO()).reducer_override(Local)
    assert arguments[:3] == (type(Local), "Local", (jg.Model,))
    assert isinstance(arguments[3], dict) and "vector_field" not in arguments[3]
    assert list(inspect.signature(make).parameters)[:4] == [
        *("type_constructor", "name", "bases", "type_kwargs")
    ]


def test_a_worker_that_cannot_see_the_store_says_so(user, client, tmp_path, monkeypatch):
    write = Cluster.write

    def elsewhere(self, files, numbers, report):
        write(self, type(files)(tmp_path / "unseen", files.contents), numbers, report)

    monkeypatch.setattr(Cluster, "write", elsewhere)
    with pytest.raises(jg.InputError, match="every worker must see it"):
        user.run(client=client, store=tmp_path / "a.zarr")


def test_a_sweep_outlives_all_of_its_workers(user, whole, client, tmp_path, monkeypatch):
    """Dask starts others in their place. The store's files are those of an unbroken sweep."""
    victims, write = list(client.run(os.getpid).values()), Cluster.write

    def killing(self, files, numbers, report):
        def kill(count):
            while victims:
                assert len(files.listed()) < len(files)
                os.kill(victims.pop(), signal.SIGKILL)
                (files.path / "slope" / f"{'0' * 32}.partial.0").touch()  # As if cut short.
            report(count)

        write(self, files, numbers, kill)

    def chunks(store):
        files = [file for file in store.glob("*/*") if file.parent.name != "_jaxgame"]
        return {file.relative_to(store): file.read_bytes() for file in files if file.is_file()}

    monkeypatch.setattr(Cluster, "write", killing)
    ds = user.run(client=client, store=tmp_path / "a.zarr", chunk_size=50)
    xr.testing.assert_equal(ds, whole)
    assert not victims and ds.attrs["engine"] == "diffrax"
    user.run(store=tmp_path / "b.zarr", chunk_size=50)
    assert chunks(tmp_path / "a.zarr") == chunks(tmp_path / "b.zarr")
    client.wait_for_workers(2)


def test_a_client_must_be_one(user):
    pytest.importorskip("distributed")
    with pytest.raises(jg.InputError, match="must be a `dask"):
        user.run(client=4)
