"""What passes between the evaluator and its workers."""

from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from calib.arrays import Floats
from calib.priors.parameters import Parameter
from calib.problem.findings import Notice
from calib.problem.model import Batch, Model
from calib.problem.problem import Problem
from calib.targets.keyed.join import JoinFault
from calib.targets.keyed.timing import TimeCourse
from calib.targets.targets import Targets


@dataclass(frozen=True, eq=False)
class Job:
    """Sent to each worker once."""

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
    def of(cls, problem: Problem, **more: Any) -> "Job":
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
    """Why these rows have no outputs."""
    traceback: str = ""
    """That of the first error."""
    faults: dict[int, JoinFault] = field(default_factory=dict)
    """Why these rows' outputs do not serve the targets."""
    notices: dict[Notice, int] = field(default_factory=dict)
    """Each with the first row that gave cause for it."""
    first_rows: list[int] = field(default_factory=list)
    """For each output, the first row that has it; empty if every row has all."""
    rewritten: set[str] = field(default_factory=set)
    """Files that the model writes anew in each call."""
    courses: dict[int, tuple[TimeCourse, ...]] = field(default_factory=dict)
    """How these rows' targets can be read off again, at another timing."""
    drew: bool = False
    """Whether any of those may have used its seed."""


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
    """Lives as long as a study."""

    def open(self, job: Job) -> Workers: ...

    def close(self) -> None: ...
