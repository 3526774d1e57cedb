"""The contract between a strategy and the engine.

A `Strategy` is given a `Search`, asks it for `Evaluations`, and returns an `Outcome`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from calib.arrays import Bools, Floats, Ints
from calib.problem.checks import Check, explain, failed
from calib.problem.findings import Findings
from calib.problem.problem import Noise, Problem
from calib.problem.proposal_record import ProposalRecord
from calib.settings import Settings

Use = Literal["weights", "training", "start", "nothing"]
"""What a strategy makes of known runs: a part of its sample, data to learn from, or a start."""
NamedArrays = dict[str, NDArray[Any]]
_FEWEST_FOR_A_SCALE, _MOST_FOR_A_SCALE = 20, 1000
"""Limits on the number of known runs from which a distance learns its scale."""


@dataclass(frozen=True, eq=False)
class Evaluations:
    """Simulations, one per row. Index it with a slice, a mask or positions."""

    index: Ints
    """The row in the ledger, or -1 for a point that was not allowed, and so not simulated."""
    points: Floats
    outputs: Floats
    """There is a column for each target, on the scale of its observed value. NaN means no result.
    """
    distances: Floats
    """They include any penalty, and are infinite where there is no result."""

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: slice | Bools | Ints | list[int]) -> "Evaluations":
        return Evaluations(
            self.index[rows], self.points[rows], self.outputs[rows], self.distances[rows]
        )

    @property
    def succeeded(self) -> Bools:
        """Which rows have a result."""
        return np.isfinite(self.distances)

    def fill(self, rows: Ints, found: "Evaluations") -> None:
        """Put the results of `found` in these rows, in place. The points stay as they are."""
        self.index[rows], self.outputs[rows] = found.index, found.outputs
        self.distances[rows] = found.distances

    @staticmethod
    def none(points: Floats, targets: int) -> "Evaluations":
        """Rows for these points that have no result, and so many targets."""
        count = len(points)
        outputs = np.full((count, targets), np.nan)
        return Evaluations(np.full(count, -1), points, outputs, np.full(count, np.inf))

    @staticmethod
    def join(parts: Sequence["Evaluations"]) -> "Evaluations":
        """The rows of all these, in order."""
        return Evaluations(
            np.concatenate([part.index for part in parts]),
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.outputs for part in parts]),
            np.concatenate([part.distances for part in parts]),
        )


@dataclass(frozen=True, eq=False)
class Known:
    """Runs that a search did not ask for: reused ones, or its own from before a replay diverged.

    A reused run's index is below -1. They are no sample of the prior: weigh them by `draws`.
    """

    count: int = 0
    scan: Callable[[], Iterable[Evaluations]] = tuple
    """Yields the runs piece by piece, scored against the present targets."""
    draws: Sequence[ProposalRecord] = ()
    """The proposals that some of the runs were drawn from. The others can only guide a search."""
    reused: int = 0
    """How many of the runs came from other studies, and so do not count against the budget."""
    outside: "Evaluations | None" = None
    """Further reused runs, which lie just outside the priors. They can only teach an emulator."""

    def as_guides(self, more: Evaluations) -> "Known":
        """These runs and some more, none of which is to count in a sample."""
        return replace(
            self, count=self.count + len(more), scan=lambda: [*self.scan(), more], draws=()
        )

    @property
    def for_emulators(self) -> int:
        """How many runs an emulator can learn from."""
        return self.count + len(self.outside or ())


def pilot_from(known: Known, count: int) -> Floats | None:
    """Outputs of known runs for a distance to learn its scale from, in place of `count` new ones.

    They must be draws from the prior, unless there is no budget for a pilot. None if too few are.
    """
    spans = [(d.first, d.stop) for d in known.draws if d.is_prior and d.space is None]
    enough = sum(stop - first for first, stop in spans) >= max(count, _FEWEST_FOR_A_SCALE)
    if not known.count or (count and not enough):
        return None
    parts, left = [], max(count, _MOST_FOR_A_SCALE)
    for part in known.scan():
        if enough:
            part = part[np.any([(a <= part.index) & (part.index < b) for a, b in spans], axis=0)]
        parts.append(part.outputs[:left])
        if not (left := left - len(parts[-1])):
            break
    return np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class Posterior:
    """A weighted sample, with the outputs of the simulations that were accepted for it."""

    points: Floats
    weights: Floats
    """They sum to 1."""
    outputs: Floats
    distances: Floats
    chains: Ints | None = None
    """For Markov chains: each draw's chain. A chain's draws are in order."""
    effective_size: float | None = None
    """The effective sample size, if the draws are more alike than their weights and chains show."""
    simulations: "Posterior | None" = None
    """Real runs at some of the draws, if the outputs and distances are emulated or absent."""
    index: Ints | None = None
    """Each draw's row in the ledger, as in `Evaluations`."""

    @property
    def runs(self) -> "Posterior":
        """The part whose outputs were really simulated."""
        return self.simulations or self

    @property
    def with_outputs(self) -> "Posterior":
        """The posterior, or its real runs if its draws have no outputs, not even emulated ones."""
        return self if self.outputs.shape[1] else self.runs


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a strategy returns.

    A strategy with one stopping rule gives `converged` and `reason`, which become its only check.
    One that judges its result in several ways calls `Outcome.from_checks`.
    """

    converged: bool
    reason: str
    """A sentence on why the search ended."""
    best: Evaluations | None = None
    """The best run, as one row. By default it is the search's run of smallest distance. A set that
    was only proposed has `emulated` values, and no outputs.
    """
    posterior: Posterior | None = None
    findings: Findings = field(default_factory=Findings)
    derived: Mapping[str, str] = field(default_factory=dict)
    """Expressions from which later stages derive these parameters."""
    trials: Evaluations | None = None
    """Runs to show as child runs in MLflow."""
    strategy: str = ""
    """The strategy that ran, if this one only chose it. The summary then names that one."""
    emulated: Floats | None = None
    """What an emulator expects of each target, at the best set or over the posterior."""
    checks: Sequence[Check] = ()
    """What the result was held to. `converged` is true exactly if all of these passed."""
    noise: Noise | None = None
    """The meaning that the posterior gives to the model's noise, if it found any."""

    def __post_init__(self) -> None:
        if not self.checks or not (self.converged or failed(self.checks)):
            rule = Check("stopping_rule", self.converged, self.reason or "", more_runs_help=True)
            object.__setattr__(self, "checks", (*self.checks, rule))
        object.__setattr__(self, "converged", not failed(self.checks))

    @classmethod
    def from_checks(cls, ending: str, checks: Iterable[Check], **others: Any) -> "Outcome":
        """An outcome whose `converged` and `reason` follow from its checks.

        Args:
            ending: A sentence on why the search ended.
            checks: Every check that was made, whether it passed or failed.
            others: The other fields, such as `posterior`.
        """
        made = tuple(checks)
        return cls(not failed(made), explain(ending, made), checks=made, **others)

    def with_checks(self, *more: Check) -> "Outcome":
        """The same outcome, held to further checks."""
        return replace(self, reason=explain(self.reason, more), checks=(*self.checks, *more))

    @property
    def proposed(self) -> bool:
        """Whether the best set has yet to be run."""
        emulated = self.emulated is not None
        return emulated and self.best is not None and bool(self.best.index[0] == -1)

    def with_findings(self, more: Findings) -> "Outcome":
        """The same outcome, with more for the report."""
        return replace(self, findings=self.findings + more)


class Memo(Protocol):
    """A search's store of costly steps, as its `memo`. Use it through `inference/replay.py`."""

    def recall(self, step: str, compute: Callable[[], NamedArrays]) -> NamedArrays:
        """Give what this step gave before, after the same history; or else compute and store it."""

    def under(self, budget: int) -> AbstractContextManager[None]:
        """Declare that the steps within depend on this budget and on no later one."""


class Search(Protocol):
    """A strategy's whole view of a study.

    A strategy's choices may depend only on its settings, the problem, `rng`, the budgets and the
    evaluations that it gets back: never on time or workers. A resumed study runs the strategy
    again, and answers from the ledger.
    """

    @property
    def problem(self) -> Problem:
        """The parameters, the targets and the model."""

    @property
    def rng(self) -> np.random.Generator:
        """The strategy's only source of random numbers."""

    @property
    def budget(self) -> int:
        """The most simulations allowed, any pilot for the distance included."""

    @property
    def budgets(self) -> tuple[int, ...]:
        """The budget that the study began with, then each one that it was raised to.

        An `extendable` strategy sizes itself by the first, so that it retraces its steps.
        """

    @property
    def used(self) -> int:
        """The simulations asked for so far, with those still queued."""

    @property
    def remaining(self) -> int:
        """Simulations left; 0 once the time limit has passed."""

    @property
    def stopped(self) -> str | None:
        """A sentence on which limit was reached, or None while simulations remain."""

    @property
    def out_of_time(self) -> bool:
        """Whether the study's time limit has passed."""

    @property
    def replaying(self) -> bool:
        """Whether the next evaluation comes from the ledger. Use it only to report times."""

    @property
    def batch_limit(self) -> int:
        """Ask for at most this many points at once to keep memory level."""

    @property
    def parallel(self) -> int:
        """How many workers the study wants kept busy, whatever number there is."""

    @property
    def known(self) -> "Known":
        """The runs from before this search began."""

    @property
    def best(self) -> Evaluations:
        """The full-size simulation of smallest distance so far; no row if none succeeded."""

    def evaluate(
        self, points: Floats, *, noise: Ints | None = None, size: int | None = None
    ) -> Evaluations:
        """Simulate points, in parallel. At a limit, only the first ones come back, or none.

        Integers and choices are rounded first. A point outside the bounds or constraints costs
        nothing and has an infinite distance. Rows with equal `noise`, in any call, share their
        random numbers; without it, each has its own. `size` replaces the model's size.
        """

    def submit(
        self,
        points: Floats,
        *,
        noise: Ints | None = None,
        size: int | None = None,
        draws: ProposalRecord | None = None,
    ) -> Callable[[], Evaluations]:
        """As `evaluate`, but only queue the points. Call the result to wait for them.

        They count as `used` at once. Workers go on with later ones while you deal with earlier.
        `draws` says how they were drawn, so that a later search can weigh them.
        """

    def enter(self, points: Floats, outputs: Floats) -> Evaluations:
        """Count and store evaluations that the strategy computed itself, within the limits."""

    def further(self, index: Ints) -> tuple[tuple[str, ...], Floats]:
        """The names of the model's outputs that are no targets, and their values in these rows."""

    def trace(self, step: int, values: Mapping[str, float]) -> None:
        """Record figures by generation or iteration, for trace.csv and MLflow's charts.

        The progress bar shows the latest `effective_draws`, which are those of all steps so far.
        """


class Strategy(Settings):
    """A method and its settings, which are its fields.

    conf/strategy/<name>.yaml names the subclass.
    """

    extendable: ClassVar[bool] = False
    """Whether a larger budget repeats the same points first, so that a study can go on."""
    advises: ClassVar[bool] = False
    """Whether it studies the problem and fits nothing, so that its best set means little."""
    uses_errors: ClassVar[bool] = False
    """Whether it reads the targets' standard errors or intervals itself, whatever the distance."""
    simulates_data: ClassVar[bool] = False
    """Whether it draws data from a stated likelihood, and compares them by a distance."""
    reuses: ClassVar[Use] = "nothing"
    """What it makes of `search.known`: part of its sample, data to learn from, or a start."""
    emulates: ClassVar[bool] = False
    """Whether it may fit an emulator, which also learns from reused runs outside the priors."""

    def default_budget(self, problem: Problem) -> int:
        """The budget when the study names none."""
        return 1000

    def ignores_distance(self, problem: Problem) -> bool:
        """Whether it fits by the targets' errors, even where no likelihood is stated."""
        return False

    def fits_shapes(self, problem: Problem) -> bool:
        """Whether it matches only the shapes of series, so that a far target is no fault."""
        return False

    def ignores_outliers(self, problem: Problem) -> bool:
        """Whether the user chose a robust loss, which may leave some targets far behind."""
        return False

    def unsuited(self, problem: Problem) -> str | None:
        """Why the strategy cannot run on this problem, as a clause; None if it can."""
        return None

    def run(self, search: Search) -> Outcome:
        """Carry out the search, and say what came of it."""
        raise NotImplementedError
