"""What passes between the evaluator and its workers."""

from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Protocol

from calib.arrays import Floats
from calib.problem.model import Batch, Model
from calib.problem.parameters import Parameter


@dataclass(frozen=True, eq=False)
class Job:
    """Sent to each worker once."""

    model: Model
    parameters: tuple[Parameter, ...]
    targets: tuple[str, ...]
    cores: int = 1
    memory: float | None = None
    """Gigabytes that one simulation needs."""
    positions: tuple[str, ...] = ()
    """The names of a bare array's elements, if the stage fits only some of the targets."""


@dataclass(frozen=True, eq=False)
class Chunk:
    """Consecutive evaluations for one worker."""

    batch: Batch
    block: int = 1
    """Parameter sets per call of a vectorised model."""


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
    lacking: dict[int, tuple[str, ...]] = field(default_factory=dict)
    """For rows that lack a target: the outputs that they do have."""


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

    def submit(self, chunk: Chunk, brief: bool) -> Future[Simulated]:
        """Start a chunk. A `brief` one may be run at once, on the caller's thread."""

    def close(self) -> None:
        """Abandon what is running, and leave no process behind."""


class Backend(Protocol):
    """Lives as long as a study."""

    def open(self, job: Job) -> Workers: ...

    def close(self) -> None: ...
