"""How a search went: the best distance against simulations and time, and a strategy's figures."""

import csv
import io
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calib.arrays import Floats
from calib.files import write_text

PROGRESS, TRACE = "progress.csv", "trace.csv"
_MOST_IMPROVEMENTS = 500


def read_rows(path: Path) -> list[dict[str, str]]:
    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


class History:
    """The clock goes on from where an earlier run of the same stage left it."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self.improvements: list[tuple[int, float, float]] = []
        """Evaluations, seconds and best distance."""
        self.traced: list[tuple[str, int, float]] = []
        earlier = read_rows(folder / PROGRESS) if folder else []
        self._earlier_counts = [0, *(int(row["evaluations"]) for row in earlier)]
        self._earlier_seconds = [0.0, *(float(row["seconds"]) for row in earlier)]
        self._origin = time.perf_counter()
        self._replaying = bool(earlier)

    @property
    def seconds(self) -> float:
        return self._earlier_seconds[-1] + (
            0.0 if self._replaying else time.perf_counter() - self._origin
        )

    def go_live(self, waited: float = 0.0) -> None:
        """New simulations begin, after `waited` seconds of starting a cluster that do not count."""
        self._origin = time.perf_counter() if self._replaying else self._origin + waited
        self._replaying = False

    def improve(self, start: int, distances: Floats, best: float) -> None:
        """Note the improvements on `best` among evaluations from index `start`."""
        running = np.minimum.accumulate(np.concatenate([[best], distances]))
        for row in np.flatnonzero(running[1:] < running[:-1]).tolist():
            # A reused run is there before any simulation is spent.
            count, seconds = max(start + row + 1, 0), self.seconds
            if self._replaying:
                seconds = float(np.interp(count, self._earlier_counts, self._earlier_seconds))
            if not count:
                self.improvements.clear()
            self.improvements.append((count, seconds, float(distances[row])))
        if len(self.improvements) > _MOST_IMPROVEMENTS:
            self.improvements[1:-1] = self.improvements[1:-1:2]

    def trace(self, step: int, values: Mapping[str, float]) -> None:
        self.traced += [(name, int(step), float(value)) for name, value in values.items()]

    def progress(self, used: int) -> list[tuple[int, float, float]]:
        best = self.improvements[-1][2] if self.improvements else math.nan
        return [*(row for row in self.improvements if row[0] < used), (used, self.seconds, best)]

    def save(self, used: int) -> None:
        if self._folder is None or (self._replaying and used < self._earlier_counts[-1]):
            return
        write_progress(self._folder / PROGRESS, self.progress(used))
        if self.traced:
            _write_rows(self._folder / TRACE, ("name", "step", "value"), self.traced)


def write_progress(path: Path, progress: list[tuple[int, float, float]]) -> None:
    _write_rows(path, ("evaluations", "seconds", "best_distance"), progress)


def _write_rows(path: Path, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([headings, *rows])
    write_text(path, text.getvalue())
