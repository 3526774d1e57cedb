"""How a batch is cut into chunks, on workers that only pretend to take time."""

from concurrent.futures import Future

import numpy as np

from calib.engine import dispatch
from calib.engine.backends.contract import Simulated
from calib.engine.dispatch import Dispatcher
from calib.problem.model import Batch


class PretendWorkers:
    count, slots, overhead = 2, 2, 1e-4

    def __init__(self, seconds, outputs=1):
        self.seconds, self.names, self.chunks = seconds, tuple(map(str, range(outputs))), []

    def submit(self, chunk, brief):
        self.chunks.append(len(chunk))
        values = np.zeros((len(chunk), len(self.names)))
        future = Future()
        future.set_result(Simulated(self.names, values, self.seconds * len(chunk)))
        return future


def chunks_of(count, workers, cautious=False):
    dispatcher = Dispatcher(workers)
    dispatcher.cautious = cautious
    dispatcher.add(0, Batch(("x",), np.zeros((count, 1)), np.arange(count)))
    done = 0
    while done < count:
        done += sum(len(result.values) for _, result in dispatcher.finished())
    assert sum(workers.chunks) == count
    return workers.chunks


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
