"""Lines a model's outputs up with the targets, and says which simulations failed and why."""

from collections import Counter

import numpy as np

from calib.arrays import Floats
from calib.engine.work import Simulated
from calib.errors import InputError, ModelError, listed, suggest


def missing_targets(targets: tuple[str, ...], outputs: tuple[str, ...]) -> InputError:
    returned = set(outputs)
    missing = [name for name in targets if name not in returned]
    return InputError(
        f"The model does not return the target {listed(map(repr, missing))}. "
        + suggest(missing[0], outputs)
    )


class Intake:
    def __init__(self, targets: tuple[str, ...], extras: tuple[str, ...] | None = None) -> None:
        self.targets = targets
        self.extras = extras
        """The outputs beyond the targets, as the first successful simulation gave them."""
        self.causes: Counter[str] = Counter()
        self._traceback = ""
        self._source: tuple[str, ...] = ()
        self._wanted: tuple[str, ...] = ()
        self._columns = np.empty(0, dtype=np.int64)

    def learn_extras(self, result: Simulated) -> bool:
        """Whether this result is the first to show what else the model returns."""
        if self.extras is not None or len(result.errors) + len(result.lacking) == len(
            result.values
        ):
            return False
        wanted = set(self.targets)
        self.extras = tuple(name for name in result.names if name not in wanted)
        return True

    def arrange(self, result: Simulated, start: int) -> tuple[Floats, dict[int, str]]:
        """The targets then the extras, and each failure's cause by evaluation index."""
        self._traceback = self._traceback or result.traceback
        outputs = self._in_order(result)
        errors = {start + row: cause for row, cause in result.errors.items()}
        for row, returned in result.lacking.items():
            errors[start + row] = str(missing_targets(self.targets, returned))
        finite = np.isfinite(outputs[:, : len(self.targets)])
        if not finite.all():
            for row in np.flatnonzero(~finite.all(axis=1)).tolist():
                column = int(finite[row].argmin())
                cause = f"Not finite: output {self.targets[column]!r} is {outputs[row, column]}"
                errors.setdefault(start + row, cause)
        return outputs, errors

    def count(self, errors: dict[int, str]) -> None:
        for cause in errors.values():
            # Messages that quote their parameters are all different, and must not fill memory.
            self.causes[cause if len(self.causes) < 100 or cause in self.causes else "Others"] += 1

    def gave_nothing(self) -> ModelError:
        shown = self._traceback.rstrip() or next(iter(self.causes))
        return ModelError(
            f"The model failed in all {self.causes.total():,} of its first evaluations:\n{shown}"
        )

    def _in_order(self, result: Simulated) -> Floats:
        wanted = self.targets + (self.extras or ())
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
