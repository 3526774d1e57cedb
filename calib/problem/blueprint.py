"""What a model brings to a study, and what it gets back to describe."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from calib.arrays import Floats
from calib.priors.parameters import Parameter
from calib.problem.findings import Findings
from calib.problem.model import Model, Penalty
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Outcome
from calib.problem.structure import Structure
from calib.settings import Settings
from calib.targets.targets import Targets

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class StageResult:
    """One finished stage."""

    name: str
    strategy: str
    problem: Problem
    outcome: Outcome
    values: Mapping[str, float]
    """The value of every parameter after the stage."""
    simulated: Floats
    """Each target's value in the best simulation, or its weighted mean over a posterior."""
    distance: float
    evaluations: int
    failed: int
    seconds: float
    scan: Callable[[], Iterable[Evaluations]] = tuple
    """A function that gives all of the stage's evaluations, piece by piece."""
    progress: Sequence[tuple[int, float, float]] = ()
    """The course of the search, as rows of evaluations, seconds and the best distance."""
    causes: Mapping[str, int] = field(default_factory=dict)
    """The number of failed simulations, by their cause."""
    validation: "pd.DataFrame | None" = None
    """The predictions of the targets that the stage did not fit."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A finished study."""

    initial: Mapping[str, float]
    """The value of every parameter before the first stage."""
    stages: Sequence[StageResult]
    main: StageResult
    seed: int
    out: Path | None = None

    @property
    def values(self) -> Mapping[str, float]:
        """The value of every parameter after the last stage."""
        return self.stages[-1].values


@dataclass(frozen=True, eq=False)
class Blueprint:
    """A loaded model, with defaults that a config may override."""

    model: Model
    parameters: Sequence[Parameter] = ()
    targets: Targets | None = None
    distance: str = "euclidean"
    groups: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """Names for sets of parameters, which a stage's `free` may use."""
    penalty: Penalty | None = None
    structure: Structure | None = None
    inputs: Sequence[Path] = ()
    """The files that were read. Their hashes guard a resume, and go to MLflow."""
    fingerprint: str = ""
    """A hash of code that is in no file."""
    unavailable: str | None = None
    """Why the data cannot support a stage with these settings, which is then left out."""
    notices: Sequence[str] = ()
    """Warnings about the inputs."""
    describe: Callable[[Fit], Findings] | None = None
    """Gives the model's own metrics and report sections. Only the main stage's is called."""
    unfitted: Targets | None = None
    """Further targets, which are never fitted and only validate the fit."""


class ModelSettings(Settings):
    """The `model` key of a config. conf/model/<name>.yaml points to the subclass."""

    def load(self, seed: int) -> Blueprint:
        """Read and check the inputs. `seed` is the study's, for synthetic data and cohorts."""
        raise NotImplementedError
