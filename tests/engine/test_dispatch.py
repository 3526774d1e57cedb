"""How a batch is cut into chunks, on workers that only pretend to take time."""

from concurrent.futures import Future

import numpy as np
import pytest

from calib.engine import dispatch
from calib.engine.backends.contract import Simulated
from calib.engine.dispatch import Dispatcher, RetimingDispatcher
from calib.problem.model import Batch


class PretendWorkers:
    count, slots, overhead = 2, 2, 1e-4

    def __init__(self, seconds, outputs=1):
        self.seconds, self.names, self.chunks = seconds, tuple(map(str, range(outputs))), []
        self.brief = []

    def submit(self, chunk, brief):
        self.chunks.append(len(chunk))
        self.brief.append(brief)
        values = np.zeros((len(chunk), len(self.names)))
        future = Future()
        future.set_result(Simulated(self.names, values, self.seconds * len(chunk)))
        return future


def batch_of(count):
    return Batch(("x",), np.zeros((count, 1)), np.arange(count))


def run_batch(dispatcher, count):
    """Give the lengths of the chunks that a further batch is cut into."""
    earlier = len(dispatcher.workers.chunks)
    dispatcher.add(0, batch_of(count))
    done = 0
    while done < count:
        done += sum(len(result.values) for _, result in dispatcher.finished())
    chunks = dispatcher.workers.chunks[earlier:]
    assert sum(chunks) == count
    return chunks


def dispatcher_of(workers, cautious=False):
    dispatcher = Dispatcher(workers)
    dispatcher.cautious = cautious
    return dispatcher


def chunks_of(count, workers, cautious=False):
    return run_batch(dispatcher_of(workers, cautious), count)


def knowing_the_cost(workers):
    dispatcher = dispatcher_of(workers)
    run_batch(dispatcher, 10_000)
    return dispatcher


def test_a_cheap_model_gets_few_chunks_that_grow_by_steps():
    chunks = chunks_of(100_000, PretendWorkers(1e-6))

    assert len(chunks) < 25 and chunks[:3] == [1, 1, 8]


def test_a_chunk_lasts_about_a_tenth_of_a_second():
    assert max(chunks_of(1000, PretendWorkers(0.01))) in (10, 11)


def test_chunks_stay_small_until_the_model_has_succeeded():
    assert max(chunks_of(100, PretendWorkers(1e-6), cautious=True)) == 2


def test_many_outputs_make_for_shorter_chunks(monkeypatch):
    monkeypatch.setattr(dispatch, "_CHUNK_CELLS", 1000)

    assert max(chunks_of(1000, PretendWorkers(1e-6, outputs=50))) == 20


@pytest.mark.parametrize(
    ("count", "chunks"),
    [(70, [70]), (1000, [500] * 2), (8000, [1000] * 8)],
    ids=["not worth sharing", "one for each worker", "several for each worker"],
)
def test_a_batch_is_shared_as_finely_as_its_work_repays(count, chunks):
    assert run_batch(knowing_the_cost(PretendWorkers(1e-5)), count) == chunks


def test_chunks_last_longer_where_they_are_costly_to_hand_out():
    distant, many = PretendWorkers(0.01), PretendWorkers(0.01)
    distant.overhead = 0.005
    many.count, many.overhead = 100, 0.001

    assert max(chunks_of(10_000, distant)) in (50, 51)
    assert max(chunks_of(100_000, many)) in (40, 41)


@pytest.mark.parametrize(
    ("workers", "count", "brief"), [(2, 50, True), (2, 5000, False), (1, 5000, True)]
)
def test_work_that_is_quicker_done_than_handed_out_is_called_brief(workers, count, brief):
    pretend = PretendWorkers(1e-5)
    pretend.count = workers
    run_batch(knowing_the_cost(pretend), count)

    assert pretend.brief[-1] == brief


def test_the_time_that_a_first_call_spent_compiling_is_soon_forgotten():
    workers = PretendWorkers(10.0)
    dispatcher = dispatcher_of(workers)
    run_batch(dispatcher, 1)
    workers.seconds = 1e-6

    assert len(run_batch(dispatcher, 100_000)) < 25


def test_results_do_not_pile_up_without_limit_behind_a_slow_chunk(monkeypatch):
    class FirstHangs(PretendWorkers):
        def submit(self, chunk, brief):
            finished = super().submit(chunk, brief)
            return finished if chunk.seeds[0] else Future()

    monkeypatch.setattr(dispatch, "_AHEAD_CELLS", 100)
    monkeypatch.setattr(dispatch, "_POLL_SECONDS", 0)
    dispatcher = Dispatcher(FirstHangs(1.0, outputs=10))
    dispatcher.add(0, batch_of(100))

    assert len([each for _ in range(100) for each in dispatcher.finished()]) == 10


def test_the_workers_that_a_strategy_can_use_count_the_wait_at_each_batchs_end():
    workers = PretendWorkers(1.0)
    workers.count = 100
    singly, in_tens = Dispatcher(workers), Dispatcher(workers)
    for _ in range(3):
        run_batch(singly, 1)
        run_batch(in_tens, 10)

    assert (singly.usable, in_tens.usable) == (1, 5)


@pytest.mark.parametrize(("cells", "kept"), [(1, 16), (20, 20)])
def test_only_the_runs_that_were_last_used_are_kept_for_retiming(monkeypatch, cells, kept):
    class WithCourses(PretendWorkers):
        def submit(self, chunk, brief):
            future = super().submit(chunk, brief)
            future.result().courses = dict.fromkeys(range(len(chunk)), ())
            return future

    def is_simulated(x):
        before = len(dispatcher.workers.chunks)
        dispatcher.add(0, Batch.of([{"x": x, "shift": 0}]))
        assert len(list(dispatcher.finished())) == 1
        return len(dispatcher.workers.chunks) > before

    monkeypatch.setattr(dispatch, "_MOST_CACHED_CELLS", cells)
    dispatcher = RetimingDispatcher(WithCourses(1.0), None, timed={"shift"}, noisy=False)

    assert all(is_simulated(x) for x in range(kept))
    assert [is_simulated(x) for x in (0, kept, 0, 1)] == [False, True, False, True]
