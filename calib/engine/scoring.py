"""Turns what a model returned into a distance for each run, or into the cause of its failure.

`OutputAligner` puts the outputs in the ledger's order, `score` compares them with the targets, and
`FailureLog` explains a model that never succeeds.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib.arrays import Floats
from calib.engine.backends.contract import Simulated
from calib.engine.ledger.rows import LedgerRows
from calib.errors import CalibError, InputError, ModelError
from calib.problem.problem import Problem
from calib.targets.distances import FUNCTION_FAILED, IMPOSSIBLE, LIKELIHOOD_FAILED
from calib.targets.keyed.join import JoinFault
from calib.targets.targets import Targets

_MOST_LATE_AUXILIARY = 20_000
"""The most auxiliary outputs that may be added after the first result, each as a ledger column."""
_CHANCE_LABEL = re.compile(r"\.\d{7}")
"""A label with many decimals, such as an event's time, will not recur, so it gets no column."""
_ABSENT_IN_A_ROW = 10
"""An output that has none of its targets' keys may come from a run that ended early. If that
happens in this many first runs, it is taken for a mistake in the model.
"""
_MOST_CAUSES = 100
"""Error messages that quote their parameters are all different, and must not fill the memory."""


class OutputAligner:
    """Puts a model's outputs in a fixed order: the targets, and then the auxiliary outputs.

    Args:
        targets: The targets.
        auxiliary: The names of the auxiliary outputs that are known already.
        keeps_all: Whether a user's distance may read any output, so that none may be dropped.
    """

    def __init__(self, targets: Targets, auxiliary: tuple[str, ...], keeps_all: bool) -> None:
        self.targets, self._needed = targets.names, targets.weights > 0
        self.auxiliary = auxiliary
        """The names of the auxiliary outputs, in the order in which they arrived."""
        self.overflowed = False
        """Whether outputs were left out that the distance may need."""
        self._keeps_all = keeps_all
        self._first_seen = {name: (-1, place) for place, name in enumerate(auxiliary)}
        """For each auxiliary output, the earliest evaluation that had it, and its place there."""
        self._capacity = len(auxiliary) + _MOST_LATE_AUXILIARY if auxiliary else None
        self._last_learnt: tuple[tuple[str, ...], int] = ((), 0)
        # The last mapping of a result's columns to the wanted ones, which most results share.
        self._source: tuple[str, ...] = ()
        self._wanted: tuple[str, ...] = ()
        self._columns = np.empty(0, dtype=np.int64)

    @property
    def auxiliary_in_order(self) -> tuple[str, ...]:
        """The auxiliary outputs in the order in which a single worker would have met them."""
        return tuple(sorted(self.auxiliary, key=self._first_seen.__getitem__))

    def learn_auxiliary(self, result: Simulated, start: int) -> bool:
        """Note the outputs of evaluations from index `start`, and say whether any is new."""
        last_names, last_start = self._last_learnt
        if not result.names or (result.names == last_names and start > last_start):
            return False
        self._last_learnt = (result.names, start)
        targets, new = set(self.targets), []
        rows = result.first_rows or [0] * len(result.names)
        for place, (name, row) in enumerate(zip(result.names, rows, strict=True)):
            if name in self._first_seen:
                self._first_seen[name] = min(self._first_seen[name], (start + row, place))
            elif name not in targets and self._admits(name):
                self._first_seen[name] = (start + row, place)
                new.append(name)
        self.auxiliary += tuple(new)
        self._capacity = self._capacity or len(self.auxiliary) + _MOST_LATE_AUXILIARY
        return bool(new)

    def align(self, result: Simulated, start: int) -> tuple[Floats, dict[int, str], list[int]]:
        """Order the outputs of evaluations from index `start`, and find those that failed.

        Returns:
            The outputs (axes: row, output); the cause of each failure, by evaluation index; and the
            failed rows that only lack some values, which a user's distance may still accept.
        """
        outputs = self._in_order(result)
        errors = {start + row: cause for row, cause in result.errors.items()}
        errors |= {start + row: fault.message for row, fault in result.faults.items()}
        incomplete = [row for row, fault in result.faults.items() if fault.kind == "short"]
        lacking = ~np.isfinite(outputs[:, : len(self.targets)]) & self._needed
        for row in np.flatnonzero(lacking.any(axis=1)).tolist() if lacking.any() else ():
            if start + row not in errors:
                column = int(lacking[row].argmax())
                value = outputs[row, column]
                errors[start + row] = f"Not finite: output {self.targets[column]!r} is {value}"
                incomplete.append(row)
        return outputs, errors, incomplete

    def _admits(self, name: str) -> bool:
        """Whether a new output gets a column. All those of the first result do."""
        if self._capacity is None:
            return True
        if len(self._first_seen) >= self._capacity:
            self.overflowed |= self._keeps_all
            return False
        return self._keeps_all or not _CHANCE_LABEL.search(name)

    def _in_order(self, result: Simulated) -> Floats:
        wanted = self.targets + self.auxiliary
        if result.names == wanted:
            return result.values
        if (result.names, wanted) != (self._source, self._wanted):
            position = {name: column for column, name in enumerate(result.names)}
            self._columns = np.array([position.get(name, -1) for name in wanted], dtype=np.int64)
            self._source, self._wanted = result.names, wanted
        if not result.names:
            return np.full((len(result.values), len(wanted)), np.nan)
        outputs = result.values[:, self._columns]
        outputs[:, self._columns < 0] = np.nan
        return outputs


class FailureLog:
    """Counts failed evaluations by cause, and explains a model that has never succeeded."""

    def __init__(self) -> None:
        self.causes: Counter[str] = Counter()
        self._traceback = ""
        self._faults: dict[int, JoinFault] = {}
        """Mismatches with the targets, by index, of evaluations whose turn has not yet come."""
        self._first_faults: list[JoinFault | None] = []
        """The mismatch, if any, of each evaluation before the first success."""

    @property
    def total(self) -> int:
        """The number of failed evaluations."""
        return self.causes.total()

    def note(self, result: Simulated, start: int) -> None:
        """Keep the details of a chunk that has just finished, in or out of turn."""
        self._traceback = self._traceback or result.traceback
        if len(self._first_faults) == self.total:
            self._faults |= {start + row: fault for row, fault in result.faults.items()}

    def refuse_mismatch(self, rows: LedgerRows) -> None:
        """Stop the study if, before any success, the outputs show that they can never fit."""
        for index in range(rows.start, rows.stop):
            if index not in rows.errors:
                self._faults.clear()
                return
            self._first_faults.append(fault := self._faults.pop(index, None))
            if fault and (fault.kind == "wrong" or self._always_absent()):
                raise InputError(fault.message)

    def count(self, errors: dict[int, str]) -> None:
        """Count the failures among the next evaluations."""
        for cause in errors.values():
            fits = len(self.causes) < _MOST_CAUSES or cause in self.causes
            self.causes[cause if fits else "Others"] += 1

    def no_success_error(self) -> CalibError:
        """Make the error for a study whose evaluations have all failed."""
        count = f"all {self.total:,} of its first evaluations"
        for cause in self.causes:
            if cause.startswith(FUNCTION_FAILED):
                return InputError(
                    f"{cause}. It gets two dicts, simulated and observed, and must return one "
                    f"number. No distance came of {count}."
                )
            if cause.startswith(LIKELIHOOD_FAILED):
                return InputError(
                    f"{cause}. It gets three dicts, simulated, observed and params, and must "
                    f"return one number, the log-likelihood. None came of {count}."
                )
            if cause.startswith("Not a possible"):
                return InputError(f"{cause}. The model failed in {count}.")
        if fault := next(filter(None, self._first_faults), None):
            return InputError(f"{fault.message} The model failed in {count}.")
        shown = self._traceback.rstrip() or next(iter(self.causes))
        return ModelError(f"The model failed in {count}:\n{shown}")

    def _always_absent(self) -> bool:
        return len(self._first_faults) >= _ABSENT_IN_A_ROW and all(
            each and each.kind == "absent" for each in self._first_faults
        )


def score(
    problem: Problem, rows: LedgerRows, auxiliary: tuple[str, ...], incomplete: Sequence[int] = ()
) -> LedgerRows:
    """Give the rows their distances, and a cause for each failure.

    `incomplete` lists the failed rows that only lack some values. A user's distance function is
    tried on those too.
    """
    failed = {index - rows.start: cause for index, cause in rows.errors.items()}
    distances, causes = _distances(problem, rows, auxiliary, failed, incomplete)
    errors = {rows.start + row: causes[row] for row in sorted(causes)}
    return replace(rows, distances=distances, errors=errors)


def _distances(
    problem: Problem,
    rows: LedgerRows,
    auxiliary: tuple[str, ...],
    errors: dict[int, str],
    incomplete: Sequence[int],
) -> tuple[Floats, dict[int, str]]:
    """Compute the distances, and bring `errors` (by row) up to date with them."""
    points, outputs, distance = rows.points, rows.outputs, problem.distance
    distances = np.full(len(points), np.inf)
    expected = problem.expected(outputs[:, : len(problem.targets)])
    if not distance.ready:
        # These runs are the pilot from which the distance will learn its scale.
        return distances, errors
    if distance.function:
        tried = [row for row in range(len(points)) if row not in errors] + [*incomplete]
        values = problem.space.complete(points[tried]) if distance.likelihood else None
        distances[tried], causes = distance.by_function(outputs[tried], auxiliary, values)
        errors |= {tried[place]: cause for place, cause in causes.items()}
        for row in incomplete:
            if np.isfinite(distances[row]):
                del errors[row]
        distances = problem.penalised(points, distances)
    else:
        distances = problem.score(points, expected)
    for row in np.flatnonzero(np.isinf(distances)).tolist():
        if row not in errors and distance.likelihood:
            parameters = problem.space.complete(points[[row]])[0]
            fault = distance.likelihood.fault(expected[row], parameters)
            errors[row] = fault or "Not finite: the likelihood"
        errors.setdefault(row, "Not finite: the distance")
    # A likelihood of zero is a result, and no failure of the model.
    return distances, {row: cause for row, cause in errors.items() if cause != IMPOSSIBLE}
