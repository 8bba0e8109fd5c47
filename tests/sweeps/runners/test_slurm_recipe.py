"""The manual's recipe for SLURM, word for word, with dask-jobqueue's local jobs in SLURM's place.

The workers' points sleep, and wait for each other at gates, so a busy machine changes no share.
"""

import contextlib
import os
import re
import signal
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxgame as jg
from jaxgame.sweeps.runners._dealer import Dealer

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals"),
    pytest.mark.filterwarnings("ignore:.* points have no good result"),
]

PAGE = Path(__file__).parents[3] / "docs" / "large-sweeps.md"
LOOPBACK = {
    "scheduler-options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
    "worker-extra-args": ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"],
}
AXES = {"r2": np.linspace(0.5, 8, 48), "c": np.linspace(0.5, 2, 32)}


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    """The names that the recipe leaves behind."""
    jobqueue = pytest.importorskip("dask_jobqueue")
    import dask
    from dask_jobqueue.local import LocalCluster

    blocks = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    text = next(block for block in blocks if "SLURMCluster(" in block)
    folder = tmp_path_factory.mktemp("slurm")
    game = jg.DensityGame(payoff=[[0.8, 10], [1, 9]], growth=[1, 5])
    names = {"jg": jg, "game": game, "axes": AXES}
    options = LOOPBACK | {"local-directory": str(folder)}
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set({f"jobqueue.local.{k}": v for k, v in options.items()}))
        stack.callback(lambda: [names[n].close() for n in ("client", "cluster") if n in names])
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(jobqueue, "SLURMCluster", LocalCluster)
            patch.chdir(folder)
            exec(text, names)
        yield names


@pytest.fixture
def client(recipe):
    """With the recipe's four jobs running, whichever test came before."""
    recipe["cluster"].scale(jobs=4)
    while len(recipe["client"].nthreads()) != 4:
        time.sleep(0.1)
    assert set(recipe["client"].nthreads().values()) == {32}
    return recipe["client"]


@pytest.fixture(scope="module")
def unbroken(recipe):
    return jg.sweep(recipe["game"], AXES, x0=[1, 1])


def who_computes(client, gate, arrivals):
    """Each process's share of the tasks. None goes on until so many have come to the gate."""
    home = os.getpid()

    def process(model, x0):
        if os.getpid() != home:
            (gate / str(os.getpid())).touch()
            while len(os.listdir(gate)) < arrivals:
                time.sleep(0.02)
            time.sleep(0.2)
        return {"process": os.getpid()}

    model = jg.ODE(lambda t, x, p: -x, ["n"], {"a": 1})
    options = {"x0": [1], "measure": jg.Each(process), "chunk_size": 1}
    ds = jg.sweep(model, {"a": range(240)}, client=client, **options)
    tasks = Counter(ds["process"].values.tolist())
    del tasks[home]  # The trial points.
    return {process: count / tasks.total() for process, count in tasks.items()}


def same_bits(one, other):
    xr.testing.assert_equal(one, other)
    assert all(one[name].values.tobytes() == other[name].values.tobytes() for name in other)


def test_the_recipe_gives_what_one_process_does(recipe, unbroken):
    same_bits(recipe["ds"], unbroken)


def test_four_workers_of_32_threads_share_the_tasks_evenly(client, tmp_path):
    shares = who_computes(client, tmp_path, 4)
    assert len(shares) == 4 and all(0.2 <= share <= 0.3 for share in shares.values())


def test_a_job_that_starts_late_gets_its_part(recipe, client, tmp_path, monkeypatch):
    """It is asked for once the others are at work, and is due a fifth of the tasks."""
    early, deal = set(client.run(os.getpid).values()), Dealer.deal

    def dealing(self):
        if len(os.listdir(tmp_path)) == 4:
            recipe["cluster"].scale(jobs=5)
        return deal(self)

    monkeypatch.setattr(Dealer, "deal", dealing)
    shares = who_computes(client, tmp_path, 5)
    (late,) = shares.keys() - early
    assert 0.15 <= shares[late] <= 0.25


def test_workers_that_are_killed_and_replaced_change_no_bit(
    recipe, client, unbroken, tmp_path, monkeypatch
):
    """Two are killed with tasks in hand, and the sweep waits here until others have come."""
    deal, finish, killed, helped = Dealer.deal, Dealer.finish, {}, set()
    before = client.run(os.getpid)

    def finishing(self, task, pace):
        if not killed:
            killed.update([item for item in before.items() if item[0] != task.worker][:2])
            for process in killed.values():
                os.kill(process, signal.SIGKILL)
            while len(client.nthreads().keys() - before.keys()) < 2:
                time.sleep(0.1)
        return finish(self, task, pace)

    def dealing(self):
        for task in deal(self):
            helped.add(task.worker)
            yield task

    monkeypatch.setattr(Dealer, "finish", finishing)
    monkeypatch.setattr(Dealer, "deal", dealing)
    ds = jg.sweep(recipe["game"], AXES, x0=[1, 1], store=tmp_path / "a.zarr", client=client)
    same_bits(ds, unbroken)
    assert len(helped - before.keys()) == 2
