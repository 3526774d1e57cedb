"""Spares a simulation where only the parameters that move its outputs in time have changed."""

import itertools
from collections import OrderedDict
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from calib.arrays import Floats
from calib.engine.dispatch import Dispatcher
from calib.engine.repeats import Repeater
from calib.engine.work import Simulated, Workers
from calib.problem.model import Batch
from calib.targets.keyed.timing import TimeCourse, retime

_MOST_CELLS, _FEWEST_KEPT = 4_000_000, 16


class _Run(NamedTuple):
    names: tuple[str, ...]
    values: Floats
    courses: tuple[TimeCourse, ...]


class Retiming(Dispatcher):
    """An evaluation has the same result whether or not its simulation is spared."""

    def __init__(
        self, workers: Workers, repeater: Repeater | None, timed: Collection[str], noisy: bool
    ) -> None:
        super().__init__(workers, repeater)
        self._timed, self._may_draw = timed, noisy
        self._by_seed = False
        """Whether the model has been seen to draw random numbers."""
        self._runs: OrderedDict[bytes, _Run] = OrderedDict()
        self._leaders: dict[int, bytes] = {}
        """By index, the evaluations that are being simulated."""
        self._followers: dict[bytes, list[tuple[int, Batch]]] = {}
        self._ready: list[tuple[int, Simulated]] = []

    def add(self, start: int, batch: Batch) -> None:
        if self._may_draw and batch.block > 1:
            # A row's random numbers would depend on its block.
            return super().add(start, batch)
        own = batch.columns(tuple(name for name in batch.names if name not in self._timed)) + 0.0
        table = np.column_stack([own, batch.seeds * self._by_seed + (batch.size or 0) * 2.0**31])
        keys: list[bytes | None] = []
        for row, key in enumerate(map(np.ndarray.tobytes, table), start):
            if key in self._runs or key in self._followers:
                keys.append(key)
            else:
                keys.append(None)
                self._leaders[row], self._followers[key] = key, []
        done = 0
        for shared, alike in itertools.groupby(keys):
            part = batch[done : done + len(list(alike))]
            if shared is None:
                super().add(start + done, part)
            elif shared in self._runs:
                self._runs.move_to_end(shared)
                self._serve(self._runs[shared], start + done, part)
            else:
                self._followers[shared].append((start + done, part))
            done += len(part)
        return None

    def finished(self) -> Iterator[tuple[int, Simulated]]:
        for start, result in () if self._ready else super().finished():
            self._note(start, result)
            yield start, result
        while self._ready:
            yield self._ready.pop(0)

    def _note(self, start: int, result: Simulated) -> None:
        if result.drew and self._may_draw and not self._by_seed:
            waiting = sorted(itertools.chain(*self._followers.values()), key=lambda each: each[0])
            self._by_seed, self._leaders, self._followers = True, {}, {}
            self._runs.clear()
            for each in waiting:
                self.add(*each)
            return
        for row, values in enumerate(result.values):
            if (key := self._leaders.pop(start + row, None)) is None:
                continue
            followers = self._followers.pop(key)
            if row not in result.courses or row in result.errors or row in result.faults:
                for each in followers:
                    super().add(*each)
                continue
            self._runs[key] = run = _Run(result.names, values.copy(), result.courses[row])
            for each in followers:
                self._serve(run, *each)
            while len(self._runs) > max(_MOST_CELLS // len(values), _FEWEST_KEPT):
                self._runs.popitem(last=False)

    def _serve(self, run: _Run, start: int, part: Batch) -> None:
        values = np.tile(run.values, (len(part), 1))
        retime(run.courses, run.names, values, part)
        self._ready.append((start, Simulated(run.names, values)))
