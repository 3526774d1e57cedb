"""Follows a search as it goes: its best run, its history, and notices about its model."""

import csv
import io
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calib.arrays import Floats
from calib.engine.ledger.rows import LedgerRows
from calib.engine.scoring import FailureLog
from calib.files import read_json, write_json, write_text
from calib.problem.findings import Notice
from calib.problem.problem import Problem
from calib.problem.search import Evaluations

PROGRESS, TRACE = "progress.csv", "trace.csv"
_MOST_IMPROVEMENTS = 500
"""A longer history of improvements is thinned by half, to keep progress.csv small."""
_NOTICES = "notices.json"


_EVALUATIONS_PER_CALL = 6
"""To give up on a vectorised model, one call must have failed for each this many evaluations that
the limit names. One bad parameter set fails its whole block, so a few calls prove little.
"""


def read_rows(path: Path) -> list[dict[str, str]]:
    """Read progress.csv or trace.csv as text. A file that is absent has no rows."""
    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


class SearchHistory:
    """The best distance against evaluations and time, and the figures that a strategy traces.

    On resuming, the clock goes on from where the earlier run of the same stage left it.
    """

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self.improvements: list[tuple[int, float, float]] = []
        """The number of evaluations, the seconds and the distance at each new best."""
        self.traced: list[tuple[str, int, float]] = []
        """The name, step and value of each figure that the strategy traced."""
        self.effective_draws = math.nan
        """The latest figure that was traced under that name."""
        earlier = read_rows(folder / PROGRESS) if folder else []
        self._earlier_counts = [0, *(int(row["evaluations"]) for row in earlier)]
        self._earlier_seconds = [0.0, *(float(row["seconds"]) for row in earlier)]
        self._origin = time.perf_counter()
        self._replaying = bool(earlier)

    @property
    def seconds(self) -> float:
        """The time spent searching, in this run and in earlier ones. A replay adds none."""
        return self._earlier_seconds[-1] + (
            0.0 if self._replaying else time.perf_counter() - self._origin
        )

    def go_live(self, waited: float = 0.0) -> None:
        """Start the clock for new simulations. The `waited` seconds went on starting a cluster."""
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
        """Record a strategy's own figures at one of its steps."""
        self.traced += [(name, int(step), float(value)) for name, value in values.items()]
        self.effective_draws = float(values.get("effective_draws", self.effective_draws))

    def progress(self, used: int) -> list[tuple[int, float, float]]:
        """The rows of progress.csv: each improvement, and then the state after `used` runs."""
        best = self.improvements[-1][2] if self.improvements else math.nan
        return [*(row for row in self.improvements if row[0] < used), (used, self.seconds, best)]

    def save(self, used: int) -> None:
        """Write both files, unless a replay has yet to reach the end of those that are there."""
        if self._folder is None or (self._replaying and used < self._earlier_counts[-1]):
            return
        write_progress(self._folder / PROGRESS, self.progress(used))
        if self.traced:
            _write_rows(self._folder / TRACE, ("name", "step", "value"), self.traced)


def write_progress(path: Path, progress: list[tuple[int, float, float]]) -> None:
    """Write the rows that `SearchHistory.progress` gives."""
    _write_rows(path, ("evaluations", "seconds", "best_distance"), progress)


def _write_rows(path: Path, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([headings, *rows])
    write_text(path, text.getvalue())


class SearchStatus:
    """The best of a search's evaluations so far, and whether its model has ever worked.

    The study ends if `give_up_after` evaluations fail before any succeeds.
    """

    def __init__(
        self, problem: Problem, failures: FailureLog, history: SearchHistory, give_up_after: int
    ) -> None:
        self._failures, self._history, self._give_up_after = failures, history, give_up_after
        self.best = Evaluations.none(np.empty((0, len(problem.space))), len(problem.targets))
        self.count = 0
        self.varied = False
        """Whether any two simulations have had different distances."""
        self._failed_calls = 0

    @property
    def failed(self) -> int:
        """The number of failed evaluations."""
        return self._failures.total

    @property
    def never_succeeded(self) -> bool:
        """Whether every evaluation so far has failed."""
        return self.failed == self.count

    def add(self, problem: Problem, rows: LedgerRows, block: int) -> None:
        """Count the next evaluations, and give up on a model that has only ever failed."""
        self.count += len(rows)
        self._failures.count(rows.errors)
        self.update_best(problem, rows)
        if self.never_succeeded:
            self._failed_calls += math.ceil(len(rows) / block)
            enough_calls = self._failed_calls >= self._give_up_after // _EVALUATIONS_PER_CALL
            if self.count >= self._give_up_after and enough_calls:
                raise self._failures.no_success_error()

    def update_best(self, problem: Problem, rows: LedgerRows) -> None:
        """Keep the closest of these runs if it is the closest so far, and of the full size."""
        best = self.best.distances[0] if len(self.best) else np.inf
        if not self.varied:
            seen = np.append(rows.distances, best)
            self.varied = len(set(seen[np.isfinite(seen)].tolist())) > 1
        distances = rows.distances
        if full := problem.model.size:
            distances = np.where(rows.sizes >= full, distances, np.inf)
        if distances[row := int(distances.argmin())] < best:
            self._history.improve(rows.start, distances, best)
            self.best = rows.evaluations(problem)[[row]]

    def require_a_success(self) -> None:
        """Raise an error if there were runs, and neither they nor a reused one succeeded."""
        if self.count and self.never_succeeded and not len(self.best):
            raise self._failures.no_success_error()


class NoticeLog:
    """Warnings that arose from running the model. They are stored, since a replay runs nothing.

    Each subject keeps one notice: that of the earliest evaluation, whichever worker finished first.
    """

    def __init__(self, folder: Path | None, tell: Callable[[str], None]) -> None:
        self._path, self._tell = folder and folder / _NOTICES, tell
        self._held: dict[str, tuple[int, str]] = {}
        if self._path and self._path.exists():
            self._held = {key: (at, text) for key, (at, text) in read_json(self._path).items()}
        self._unsaved = False

    def __iter__(self) -> Iterator[str]:
        return iter([text for _, text in sorted(self._held.values())])

    def add(self, notice: Notice, index: int) -> None:
        """Keep a notice from the evaluation at `index`, and tell the user if its subject is new."""
        subject = f"{notice.kind} {notice.output}"
        if subject not in self._held:
            self._tell(notice.text)
        if subject not in self._held or (index, notice.text) < self._held[subject]:
            self._held[subject], self._unsaved = (index, notice.text), True

    def save(self) -> None:
        """Write the notices, if they have changed."""
        if self._path and self._unsaved:
            write_json(self._path, self._held)
            self._unsaved = False
