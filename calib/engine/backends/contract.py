"""What passes between the evaluator and its workers, whichever backend runs them.

A `Backend` opens `Workers` for a `Job`. They take chunks of a batch, and give back `Simulated`.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from calib.arrays import Floats
from calib.engine.seeds import seeds_of_repeat
from calib.priors.parameters import Parameter
from calib.problem.findings import Notice
from calib.problem.model import Batch, Model
from calib.targets.keyed.join import JoinFault
from calib.targets.keyed.timing import TimeCourse
from calib.targets.targets import Targets

if TYPE_CHECKING:
    # Every worker process imports this module, and has no other need of pydantic.
    from calib.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs to run a model. It is sent to each worker once."""

    model: Model
    parameters: tuple[Parameter, ...]
    targets: Targets
    cores: int = 1
    memory: float | None = None
    """Gigabytes that one simulation needs."""
    gpus: float = 0
    modules: Mapping[str, Path] = field(default_factory=dict)
    """The user's files that must be there before this can be unpickled, by import path."""
    whole_outputs: bool = False
    """Whether the distance is a user's function, which may look at more than the targets."""

    @classmethod
    def of(cls, problem: "Problem", **more: Any) -> "Job":
        """Make the job for a problem. `more` sets the other fields."""
        whole = problem.distance.function is not None
        return cls(
            problem.model, problem.space.parameters, problem.targets, whole_outputs=whole, **more
        )


@dataclass(eq=False)
class Simulated:
    """The results of a chunk, or of its first rows."""

    names: tuple[str, ...]
    values: Floats
    """Axes: simulation, output."""
    seconds: float = 0.0
    errors: dict[int, str] = field(default_factory=dict)
    """The cause of failure of each row that has no outputs."""
    traceback: str = ""
    """The traceback of the first error."""
    faults: dict[int, JoinFault] = field(default_factory=dict)
    """For each row whose outputs do not match the targets, what is wrong with them."""
    notices: dict[Notice, int] = field(default_factory=dict)
    """Warnings for the user, each with the first row that gave cause for it."""
    first_rows: list[int] = field(default_factory=list)
    """For each output, the first row that has it. This is empty if every row has all outputs."""
    rewritten: set[str] = field(default_factory=set)
    """Files that the model writes anew in each call."""
    courses: dict[int, tuple[TimeCourse, ...]] = field(default_factory=dict)
    """For each row, the time courses from which its targets can be read at another timing."""
    drew: bool = False
    """Whether any of the rows with `courses` may have drawn random numbers."""


class Workers(Protocol):
    """Runs one job's chunks."""

    @property
    def count(self) -> int:
        """How many chunks can run at once, at this moment."""

    @property
    def slots(self) -> int:
        """How many chunks may be running or waiting."""

    @property
    def overhead(self) -> float:
        """Roughly the seconds that handing out one chunk costs."""

    def submit(self, chunk: Batch, brief: bool) -> Future[Simulated]:
        """Start a chunk. A `brief` one may be run at once, on the caller's thread."""

    def close(self) -> None:
        """Abandon what is running, and leave no process behind."""


class Backend(Protocol):
    """A place to run simulations, which lives as long as a study."""

    def open(self, job: Job) -> Workers:
        """Provide workers for one job."""

    def close(self) -> None:
        """Release what the backend holds, such as a Ray cluster that it started."""


def run_averaged(run: Callable[[Batch], Simulated], chunk: Batch) -> Simulated:
    """Run a chunk `chunk.repeats` times with different seeds, and give each row's mean.

    `run` may return only the first rows of what it is given. One failed run fails its evaluation,
    since a mean over the surviving runs would be that of another model.
    """
    total = run(chunk)
    if chunk.repeats == 1:
        return total
    count, total.values = len(total.values), total.values.copy()
    for repeat in range(1, chunk.repeats):
        again, done = replace(chunk, seeds=seeds_of_repeat(chunk.seeds, repeat))[:count], 0
        while done < count and len(total.errors) < count:
            part = run(again[done:])
            _add(total, part, done)
            done += len(part.values)
    total.values /= chunk.repeats
    total.values[list(total.errors)] = np.nan
    return total


def _add(total: Simulated, part: Simulated, start: int) -> None:
    """Add another run of the rows from `start` to the running total. The earliest error stands."""
    rows, values = range(start, start + len(part.values)), part.values
    if part.names != total.names:
        places = {name: place for place, name in enumerate(part.names)}
        # An output that this part lacks is read from a last column of NaN.
        padded = np.column_stack([values, np.full(len(values), np.nan)])
        values = padded[:, [places.get(name, -1) for name in total.names]]
    total.values[rows.start : rows.stop] += values
    total.seconds += part.seconds
    total.traceback = total.traceback or part.traceback
    total.errors = {start + row: each for row, each in part.errors.items()} | total.errors
    total.faults = {start + row: each for row, each in part.faults.items()} | total.faults
    total.faults = {row: each for row, each in total.faults.items() if row not in total.errors}
    total.notices = {each: start + row for each, row in part.notices.items()} | total.notices
    total.rewritten |= part.rewritten
    total.drew |= part.drew
    for row in rows if total.courses else ():
        if total.courses.get(row) != part.courses.get(row - start):
            total.courses.pop(row, None)
