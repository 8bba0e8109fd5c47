"""Who gets which chunks, on an imagined cluster with a clock of its own."""

import math
import types
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxgame as jg
from jaxgame.sweeps.runners import _cluster, _connecting, _worker
from jaxgame.sweeps.runners._dealer import Dealer
from jaxgame.sweeps.store._chunk_files import chunk_points

JOB = types.SimpleNamespace(width=80, plan=types.SimpleNamespace(engine="fused"))
CARD = 2**18


def worker(rate, joins=0.0, leaves=math.inf, pauses=math.inf):
    """It computes `rate` points a second, and finishes nothing once it has paused."""
    return types.SimpleNamespace(rate=rate, joins=joins, leaves=leaves, pauses=pauses, free=0.0)


def simulate(workers, count, size, job=JOB, losses=3):
    """The seconds that the sweep takes, and each finished task with its new chunks."""
    dealer, ends, finished, now = Dealer(count, size, {}, losses), {}, [], 0.0
    while dealer.unfinished:
        here = {name: now < w.pauses for name, w in workers.items() if w.joins <= now < w.leaves}
        for task in dealer.meet(here):
            del ends[task]
        for task in dealer.deal():
            w = workers[task.worker]
            w.free = max(w.free, now) + len(task.chunks) * size / w.rate
            ends[task] = w.free if w.free < min(w.pauses, w.leaves) else math.inf
        assert max(Counter(task.worker for task in ends).values(), default=0) <= 2
        news = [t for w in workers.values() for t in (w.joins, w.leaves, w.pauses) if t > now]
        now = min([*ends.values(), *news])
        assert now < math.inf, "The sweep would wait for ever."
        for task in [task for task, end in ends.items() if end == now]:
            del ends[task]
            points = len(task.chunks) * size
            pace = _worker._pace(job, points, points / workers[task.worker].rate)
            finished.append((task, dealer.finish(task, pace)))
    return now, finished


def shares(finished):
    counts = Counter(task.worker for task, fresh in finished for _ in fresh)
    return {name: count / counts.total() for name, count in counts.items()}


@pytest.mark.parametrize("rate", [1e2, 1e4, 1e6])
def test_equal_workers_do_equal_parts(rate):
    seconds, finished = simulate({name: worker(rate) for name in "abcd"}, 64, 1000)
    assert all(0.2 <= share <= 0.3 for share in shares(finished).values())
    assert seconds <= 1.07 * 64_000 / (4 * rate)


def test_unequal_workers_do_parts_in_proportion():
    _, finished = simulate({"slow": worker(1000), "fast": worker(3000)}, 256, 100)
    assert shares(finished) == pytest.approx({"slow": 0.25, "fast": 0.75}, abs=0.02)


def test_jobs_that_leave_the_queue_late_get_their_part():
    """Job i starts at 100 i s. With 16,000 s of work, all end at (16,000 + 4,500) / 10 s."""
    workers = {i: worker(10, joins=100 * i) for i in range(10)}
    queued = types.SimpleNamespace(nthreads=dict, cluster=types.SimpleNamespace(plan=set(workers)))
    size = chunk_points(160_000, JOB.width, _cluster.pieces(queued))
    seconds, finished = simulate(workers, 160_000 // size, size)
    assert seconds <= 1.05 * 2050
    due = {i: (2050 - 100 * i) / 16_000 for i in workers}
    assert shares(finished) == pytest.approx(due, abs=0.01)


def test_a_few_slow_points_reach_every_worker():
    client = types.SimpleNamespace(nthreads=lambda: range(100), cluster=None)
    assert chunk_points(1000, JOB.width, _cluster.pieces(client)) == 1


_TIME = st.floats(0, 30)
_WORKER = st.tuples(st.floats(1, 1e4), _TIME, _TIME | st.just(math.inf), _TIME | st.just(math.inf))


@settings(max_examples=150)
@given(st.lists(_WORKER, max_size=8), _TIME, st.integers(1, 200), st.integers(1, 100))
def test_each_chunk_counts_once_whoever_comes_goes_or_pauses(others, last, count, size):
    workers = {i: worker(*w) for i, w in enumerate(others)} | {"steady": worker(100, last)}
    _, finished = simulate(workers, count, size, losses=len(others))
    assert sorted(chunk for _, fresh in finished for chunk in fresh) == list(range(count))


def test_a_chunk_that_kills_its_workers_is_given_up_after_the_others_are_done():
    dealer, names = Dealer(20, 1, {}, 3), iter(range(100))
    name = next(names)
    with pytest.raises(jg.SolveError, match=r"4 workers were lost.*smaller `chunk_size`"):
        while name < 10:
            dealer.meet({name: True})
            (task,) = dealer.deal()
            if 5 in task.chunks:
                name = next(names)
            else:
                dealer.finish(task, _worker._pace(JOB, 1, 10.0))
    assert dealer.unfinished == {5}


@pytest.mark.parametrize("side", [256, 512, 4096])
def test_tasks_are_large_enough_for_a_card(monkeypatch, side):
    """A 256 x 256 grid has chunks of 1,024 points, and no call under 4,096 reaches a card."""
    monkeypatch.setattr(_worker, "points_for_cards", lambda: CARD)
    size = chunk_points(side**2, JOB.width)
    _, finished = simulate({name: worker(1e5) for name in "ab"}, side**2 // size, size)
    sizes = [len(task.chunks) * size for task, _ in finished]
    assert sum(s for s in sizes if s >= min(CARD, side**2 // 4)) >= 0.95 * side**2
    assert all(0.45 <= share <= 0.55 for share in shares(finished).values())


def test_a_card_does_not_swell_tasks_that_it_cannot_speed(monkeypatch):
    monkeypatch.setattr(_worker, "points_for_cards", lambda: CARD)
    each = types.SimpleNamespace(width=8, plan=types.SimpleNamespace(engine="python"))
    assert _worker._pace(each, 10, 10.0)[1:] == (5, 0)
    assert _worker._pace(JOB, 10, 10.0).for_cards == _worker.FEWEST


@pytest.mark.parametrize(
    ("visible", "cards", "expected"),
    [
        (None, [0, 1], ["0", "1"]),
        (None, [0], ["0", "0", "0"]),
        (None, [0, 1], ["0", "1", "0"]),
        (None, [0, 1, 2], ["0,2", "1"]),
        ("3, GPU-5e", [0, 1], ["3", "GPU-5e"]),
    ],
)
def test_local_workers_have_a_card_each_or_share(monkeypatch, visible, cards, expected):
    monkeypatch.setattr(_connecting, "cards", lambda: cards)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    if visible:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    environments = _connecting._environments(len(expected))
    assert [each["CUDA_VISIBLE_DEVICES"] for each in environments] == expected
    assert {each["XLA_PYTHON_CLIENT_PREALLOCATE"] for each in environments} == {"false"}
