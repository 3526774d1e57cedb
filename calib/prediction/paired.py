"""The runs of all scenarios side by side, a few outputs at a time, so that memory stays level."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calib.arrays import Bools, Floats, Ints
from calib.prediction.runs import Runs
from calib.spool import Spool

_CELLS_AT_ONCE, _MOST_OUTPUTS_AT_ONCE = 1_000_000, 250


@dataclass(frozen=True, eq=False)
class Chunk:
    names: list[str]
    present: Bools
    """Axes: scenario, output."""
    values: Floats
    """Axes: scenario, draw, repeat, output. What one scenario lacks is NaN in all."""
    lacking: Ints
    """For each output, the runs that were dropped for want of it alone."""


class Paired:
    def __init__(
        self, runs: Sequence[Runs], draws: int, repeats: int, together: Sequence[Sequence[str]]
    ) -> None:
        """Outputs that are `together` come in one chunk."""
        self.runs, self._shape = runs, (draws, repeats)
        self.names = list(dict.fromkeys(name for each in runs for name in each.names))
        width = min(max(_CELLS_AT_ONCE // (draws * repeats * len(runs)), 1), _MOST_OUTPUTS_AT_ONCE)
        self._chunks = [list(each) for each in together if set(each) <= set(self.names)]
        grouped = {name for each in self._chunks for name in each}
        rest = [name for name in self.names if name not in grouped]
        self._chunks += [rest[start : start + width] for start in range(0, len(rest), width)]
        self._spool = Spool()
        self._places = [[list[slice]() for _ in runs] for _ in self._chunks]
        failures = [
            (each.scenario.name, *divmod(row, repeats), cause)
            for number, each in enumerate(runs)
            for row, cause in self._transpose(number, each)
        ]
        self.failures = pd.DataFrame(failures, columns=["scenario", "draw", "repeat", "error"])
        self.failed: Bools = np.zeros(self._shape, dtype=bool)
        """The draws and repeats that failed in any scenario, and so count in none."""
        self.failed[self.failures["draw"].tolist(), self.failures["repeat"].tolist()] = True
        self.kept: Ints = np.flatnonzero(~self.failed.all(axis=1))

    def chunks(self) -> Iterator[Chunk]:
        """With the draws that are `kept`."""
        for names, places in zip(self._chunks, self._places, strict=True):
            stored = (b"".join(map(self._spool.read, each)) for each in places)
            values = np.array(
                [np.frombuffer(e).reshape(*self._shape, -1)[self.kept] for e in stored]
            )
            failed = self.failed[self.kept]
            values[:, failed] = np.nan
            missing = np.isnan(values)
            present = ~missing.all(axis=(1, 2))
            dropped = (missing & present[:, None, None]).any(axis=0)
            values[:, dropped] = np.nan
            yield Chunk(names, present, values, dropped[~failed].sum(axis=0))

    def _transpose(self, number: int, runs: Runs) -> Iterator[tuple[int, str]]:
        places = {name: place for place, name in enumerate(runs.names)}
        columns = [[places.get(name, -1) for name in each] for each in self._chunks]
        for _, outputs, errors in runs.parts():
            outputs = np.column_stack([outputs, np.full(len(outputs), np.nan)])
            for own, stored in zip(columns, self._places, strict=True):
                stored[number].append(self._spool.write(outputs[:, own].tobytes()))
            yield from sorted(errors.items())


def mean_of_repeats(values: Floats) -> Floats:
    """Over the last axis but one; NaN where there is none."""
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.asarray(values.sum(axis=-2, where=known) / known.sum(axis=-2))
