"""Lines a model's outputs up with the targets, and says which simulations failed and why."""

import re
from collections import Counter

import numpy as np

from calib.arrays import Floats
from calib.engine.work import Simulated
from calib.errors import CalibError, InputError, ModelError
from calib.targets.distances import FUNCTION_FAILED, LIKELIHOOD_FAILED
from calib.targets.keyed.join import JoinFault
from calib.targets.targets import Targets

# Outputs that only later simulations have are kept too, up to this many.
_MOST_LATE_EXTRAS = 20_000
# A label such as the time of an event never comes again, and is not worth a column.
_CHANCE_LABEL = re.compile(r"\.\d{7}")
# An output with none of its targets' keys is a mistake, unless it ended early this often in a row.
_ABSENT_IN_A_ROW = 10


class Intake:
    def __init__(self, targets: Targets, extras: tuple[str, ...], keeps_all: bool) -> None:
        self.targets, self._needed = targets.names, targets.weights > 0
        self.extras = extras
        """The outputs beyond the targets, in the order in which they arrived."""
        self.causes: Counter[str] = Counter()
        self.overflowed = False
        """Whether outputs were left out that the distance may need."""
        self._keeps_all = keeps_all
        self._first_seen = {name: (-1, place) for place, name in enumerate(extras)}
        self._room: int | None = len(extras) + _MOST_LATE_EXTRAS if extras else None
        self._learnt: tuple[tuple[str, ...], int] = ((), 0)
        self._faults: dict[int, JoinFault] = {}
        self._early: list[JoinFault | None] = []
        self._traceback = ""
        self._source: tuple[str, ...] = ()
        self._wanted: tuple[str, ...] = ()
        self._columns = np.empty(0, dtype=np.int64)

    @property
    def extras_in_order(self) -> tuple[str, ...]:
        """As one worker would have met them."""
        return tuple(sorted(self.extras, key=self._first_seen.__getitem__))

    def learn_extras(self, result: Simulated, start: int) -> bool:
        """Whether this result shows outputs that no earlier one had."""
        if not result.names or (result.names == self._learnt[0] and start > self._learnt[1]):
            return False
        self._learnt, targets, new = (result.names, start), set(self.targets), []
        rows = result.first_rows or [0] * len(result.names)
        for place, (name, row) in enumerate(zip(result.names, rows, strict=True)):
            if name in self._first_seen:
                self._first_seen[name] = min(self._first_seen[name], (start + row, place))
            elif name not in targets and self._has_room(name, len(self._first_seen)):
                self._first_seen[name] = (start + row, place)
                new.append(name)
        self.extras += tuple(new)
        self._room = self._room or len(self.extras) + _MOST_LATE_EXTRAS
        return bool(new)

    def _has_room(self, name: str, count: int) -> bool:
        if self._room is None:
            return True
        self.overflowed |= self._keeps_all and count >= self._room
        return count < self._room and (self._keeps_all or not _CHANCE_LABEL.search(name))

    def arrange(self, result: Simulated, start: int) -> tuple[Floats, dict[int, str], list[int]]:
        """The targets then the extras; each failure's cause by evaluation index; and the rows
        that only lack some values, which a distance between whole outputs may yet accept."""
        self._traceback = self._traceback or result.traceback
        outputs = self._in_order(result)
        errors = {start + row: cause for row, cause in result.errors.items()}
        errors |= {start + row: fault.message for row, fault in result.faults.items()}
        if len(self._early) == self.causes.total():
            self._faults |= {start + row: fault for row, fault in result.faults.items()}
        short = [row for row, fault in result.faults.items() if fault.kind == "short"]
        lacking = ~np.isfinite(outputs[:, : len(self.targets)]) & self._needed
        for row in np.flatnonzero(lacking.any(axis=1)).tolist() if lacking.any() else ():
            if start + row not in errors:
                column = int(lacking[row].argmax())
                value = outputs[row, column]
                errors[start + row] = f"Not finite: output {self.targets[column]!r} is {value}"
                short.append(row)
        return outputs, errors, short

    def refuse_misfit(self, indices: range, errors: dict[int, str]) -> None:
        """Until a simulation succeeds, stop for outputs that can never serve the targets."""
        for index in indices:
            if index not in errors:
                self._faults.clear()
                return
            self._early.append(fault := self._faults.pop(index, None))
            absent = sum(bool(each and each.kind == "absent") for each in self._early[:100])
            if fault and (fault.kind == "wrong" or absent == len(self._early) >= _ABSENT_IN_A_ROW):
                raise InputError(fault.message)

    def count(self, errors: dict[int, str]) -> None:
        for cause in errors.values():
            # Messages that quote their parameters are all different, and must not fill memory.
            self.causes[cause if len(self.causes) < 100 or cause in self.causes else "Others"] += 1

    def gave_nothing(self) -> CalibError:
        count = f"all {self.causes.total():,} of its first evaluations"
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
        if fault := next(filter(None, self._early), None):
            return InputError(f"{fault.message} The model failed in {count}.")
        shown = self._traceback.rstrip() or next(iter(self.causes))
        return ModelError(f"The model failed in {count}:\n{shown}")

    def _in_order(self, result: Simulated) -> Floats:
        wanted = self.targets + self.extras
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
