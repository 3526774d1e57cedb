"""The loss that an optimiser descends, and the simulations that measure it.

A noisy model is run on common random numbers: every point gets the same seeds, and the outputs are
averaged over them. The loss is then a deterministic function of the point, which any optimiser can
descend. This is sample average approximation (Kleywegt, Shapiro and Homem-de-Mello 2002, SIAM
Journal on Optimization).
"""

import bisect
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.budget import BudgetSpent
from calib.inference.known import closest
from calib.problem.findings import Findings
from calib.problem.model import CallFailed, has_jacobian
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Search
from calib.strategies.optimisers.coordinates import Coordinates
from calib.targets.jacobians import Differentiable

LossName = Literal["linear", "soft_l1", "huber", "cauchy", "arctan"]
"""The losses that a user can choose, as `scipy.optimize.least_squares` defines them."""

_TINY = 1e-300
"""Keeps the slope of a square root finite at zero."""
_MOST_CACHED = 512
"""Trials kept by their point. Methods often ask again for a recent point, and seldom an old one."""
_MOST_FRESH_RUNS = 16
"""The most runs that a budget keeps back, to simulate a noisy model's best point afresh."""
_EXACT_FIT = 1e-14
"""Residuals below this share of their targets are at the limit of double precision."""
_SUMMATION_ERROR = 1e-13
"""Runs that differ by less than this share of the targets only add up their terms differently."""
_FEWEST_GRADIENTS = 8
"""A share of the budget always pays for this many gradients, or a descent would be pointless."""


@dataclass(frozen=True)
class Loss:
    """A sum of terms, one for each residual."""

    kind: LossName | Literal["absolute", "euclidean", "function"]
    """`function` is a user's own distance, which is no function of the residuals."""
    penalties: int = 0
    """How many of the last residuals are penalty terms, which always count as plain squares."""
    scale: float = 1.0
    """The residual beyond which a robust loss discounts a target."""
    chosen: bool = False
    """Whether the user chose this loss, so that its minimum may not be the distance's."""

    @classmethod
    def of(cls, problem: Problem, name: LossName | None = None, scale: float = 1.0) -> "Loss":
        """Build the named loss, or else one that has the same minimum as the study's distance."""
        penalties = problem.penalty_terms(problem.space.start[None]).shape[1]
        distance = problem.distance
        if name:
            return cls(name, penalties, scale, chosen=True)
        if distance.function:
            return cls("function", penalties)
        if distance.norm == "absolute":
            return cls("absolute", penalties)
        # Squaring removes the norm's kink at zero, but would shift its balance with a penalty.
        rooted = distance.norm == "euclidean" and penalties
        return cls("euclidean" if rooted else "linear", penalties)

    @property
    def kinked(self) -> bool:
        """Whether the loss has no derivative where residuals are zero."""
        return self.kind in ("absolute", "euclidean")

    def terms(self, squares: Floats, smoothing: float = 0.0) -> tuple[Floats, Floats]:
        """Return each residual's term of the loss, and the loss's derivative by its square.

        Args:
            squares: The squared residuals.
            smoothing: The size of residual within which a kink is rounded off.
        """
        values, slopes = squares.copy(), np.ones(len(squares))
        targets = slice(len(squares) - self.penalties)
        values[targets], slopes[targets] = self._target_terms(squares[targets], smoothing)
        return values, slopes

    def _target_terms(self, squares: Floats, smoothing: float) -> tuple[Floats, Floats]:
        if self.kinked:
            pooled = squares if self.kind == "absolute" else np.full_like(squares, squares.sum())
            root = np.sqrt(pooled + smoothing**2 + _TINY)
            # This equals root − smoothing, without the cancellation.
            return squares / (root + smoothing), 0.5 / root
        unit = self.scale**2
        scaled = squares / unit
        match self.kind:
            case "soft_l1":
                root = np.sqrt(1 + scaled)
                return 2 * squares / (root + 1), 1 / root
            case "huber":
                root = np.sqrt(np.maximum(scaled, 1))
                return np.where(scaled > 1, unit * (2 * root - 1), squares), 1 / root
            case "cauchy":
                return unit * np.log1p(scaled), 1 / (1 + scaled)
            case "arctan":
                return unit * np.arctan(scaled), 1 / (1 + scaled**2)
        return squares, np.ones(len(squares))


@dataclass(frozen=True, eq=False)
class Trial:
    """One point, scored by the mean of its replicates."""

    point: Floats
    residuals: Floats
    """The targets' scaled differences, and then any penalty terms."""
    loss: float
    """It is infinite if the point is not allowed, or if its simulations failed."""
    distance: float
    outputs: Floats
    run: Evaluations
    """One of the point's simulations."""

    @property
    def succeeded(self) -> bool:
        """Whether the point has a finite loss."""
        return math.isfinite(self.loss)


def lowest(*trials: Trial) -> Trial:
    """Return the trial of lowest loss, or the first of several equal ones."""
    return min(trials, key=lambda trial: trial.loss)


class BestTrials:
    """Keeps the `count` trials of lowest loss, with at most one for each point."""

    def __init__(self, count: int) -> None:
        self._count = count
        self.trials: list[Trial] = []
        """In order of rising loss."""

    def add(self, trial: Trial) -> None:
        """Keep this trial if it is among the best."""
        if len(self.trials) == self._count and trial.loss >= self.trials[-1].loss:
            return
        self.trials = [each for each in self.trials if (each.point != trial.point).any()]
        bisect.insort(self.trials, trial, key=lambda each: each.loss)
        del self.trials[self._count :]

    def runs(self) -> Evaluations | None:
        """Return one simulation of each trial, the closest first, or None if there is none."""
        if not self.trials:
            return None
        runs = Evaluations.join([each.run for each in self.trials])
        return runs[np.argsort(runs.distances, kind="stable")]


class ModelJacobian:
    """A model's own derivatives, which stand in for the simulations of finite differences.

    They are trusted until they fail, or disagree with simulations.
    """

    def __init__(self, search: Search) -> None:
        self._search = search
        self._offered = has_jacobian(search.problem.model) and isinstance(search, Differentiable)
        self.checked = False
        """Whether the derivatives have been compared with simulations yet."""
        self._calls = 0
        self._fault = ""
        self._cached_key, self._cached = b"", np.empty(0)

    @property
    def usable(self) -> bool:
        """Whether the model offers derivatives that can serve this problem."""
        # A user's distance may read outputs beyond the targets, whose derivatives are not kept.
        return self._offered and not (self._fault or self._search.problem.distance.further)

    def distrust(self, fault: str) -> None:
        """Stop using the derivatives. `fault` is a sentence for the warning."""
        self._fault = fault

    def changes(self, centre: Floats, streams: Ints, points: Floats) -> Floats:
        """Predict how the outputs change from `centre` to each point, or NaN where it cannot."""
        problem = self._search.problem
        moves = problem.space.complete(points) - problem.space.complete(centre[None])
        # Axes: parameter, target.
        jacobian = self._at(centre, streams) * problem.likelihood.scales_of_outputs
        known = np.isfinite(jacobian[:, problem.targets.weights > 0]).all(axis=1)
        changes = moves[:, known] @ np.nan_to_num(jacobian[known], posinf=0, neginf=0)
        return np.where(moves[:, ~known].any(axis=1, keepdims=True), np.nan, changes)

    def findings(self) -> Findings:
        """Report the number of calls, and any fault."""
        warning = f"{self._fault} The search went on by differences. `calib check` shows more."
        return Findings(
            metrics={"jacobians": self._calls} if self._calls else {},
            warnings=[warning] if self._fault else [],
        )

    def _at(self, point: Floats, streams: Ints) -> Floats:
        """Return the mean Jacobian over the random streams. The latest one is cached."""
        search = self._search
        assert isinstance(search, Differentiable)
        key = point.tobytes() + streams.tobytes()
        if key != self._cached_key:
            self._calls += len(streams)
            try:
                found = np.mean([search.jacobian(point, each) for each in streams.tolist()], axis=0)
            except CallFailed as error:
                self.distrust(f"The model's Jacobian failed: {str(error).rstrip('.')}.")
                shape = len(search.problem.space.parameters), len(search.problem.targets)
                found = np.full(shape, np.nan)
            self._cached_key, self._cached = key, found
        return self._cached


class RecordedJacobian(NamedTuple):
    """A Jacobian that a method took on its way, which the report can use at no cost."""

    point: Floats
    columns: Ints
    matrix: Floats
    """Axes: residual, one of `columns`."""


@dataclass
class BudgetShare:
    """What one of several competing descents achieved with its share of the budget."""

    trials: list[Trial] = field(default_factory=list)
    """Its best trial, or nothing if it has measured none."""


class _ShareSpent(Exception):
    """One of several descents has used its share of the budget."""


class Objective:
    """Turns points into trials, within the budget, and keeps the best trial.

    Its methods raise `BudgetSpent` when the search can go no further. For a noisy model it ends
    each budget by simulating the best point afresh, since the seeds that chose it flatter it.
    """

    def __init__(self, search: Search, loss: Loss) -> None:
        self.search = search
        self.problem = search.problem
        self.space = search.problem.space
        self.loss = loss
        self.coordinates = Coordinates(self.space, search.rng)
        self.model_jacobian = ModelJacobian(search)
        self.target_sizes = self.problem.distance.sizes
        """The targets' sizes, on the scale of the residuals."""
        self.best: Trial | None = None
        self.noise = 0.0
        """The root of the residuals' total variance over seeds. It is 0 for an exact model."""
        self.fresh_runs: Evaluations | None = None
        """Simulations of the best point with new seeds."""
        self.recorded_jacobian: RecordedJacobian | None = None
        """The Jacobian that was taken at the lowest loss."""
        self.describe: Callable[[], Findings] = Findings
        """Gives what the method itself has to report, however the search ends."""
        self.best_trials: BestTrials | None = None
        """If it is set, it is offered every trial that succeeds."""
        self._recorded_loss = math.inf
        self._held_column: int | None = None
        self._streams = np.zeros(1, dtype=np.int64)
        self._streams_used = 1
        self._open_budgets = list(search.budgets)
        self._shares: list[BudgetShare] = []
        self._share_ends = math.inf
        self._cache: dict[bytes, Trial] = {}
        self._cache_size = min(_MOST_CACHED, search.batch_limit)

    @property
    def replicates(self) -> int:
        """How many runs each trial averages."""
        return len(self._streams)

    @property
    def noise_of_mean(self) -> float:
        """The noise that is left in a mean of replicates."""
        return self.noise / math.sqrt(self.replicates)

    @property
    def remaining(self) -> int:
        """The simulations left to search with, in the first budget that is still open."""
        if not self._open_budgets:
            return 0
        return self._open_budgets[0] - self._reserve - self.search.used

    @property
    def limit_reached(self) -> str:
        """A sentence on the limit that ended the search."""
        return self.search.stopped or f"The budget of {self.search.budget:,} simulations was spent."

    def is_exact(self, trial: Trial) -> bool:
        """Whether the targets are met to the last digits, so that nothing can do better."""
        if self.loss.kind == "function":
            return False
        sizes = np.append(self.target_sizes, np.zeros(self.loss.penalties))
        return bool((np.abs(trial.residuals) <= _EXACT_FIT * sizes).all())

    def at(self, point: Floats) -> Trial:
        """Measure one point."""
        return self.measure(point[None])[0]

    def measure(self, points: Floats) -> list[Trial]:
        """Return a trial for each point. New points are simulated in as few batches as possible."""
        points = self._feasible(points)
        keys = [point.tobytes() for point in points]
        trials = {key: self._cache[key] for key in keys if key in self._cache}
        new_rows = list({key: row for row, key in enumerate(keys) if key not in trials}.values())
        at_once = max(1, self.search.batch_limit // self.replicates)
        for start in range(0, len(new_rows), at_once):
            rows = new_rows[start : start + at_once]
            runs = self._simulate(
                np.repeat(points[rows], self.replicates, axis=0), np.tile(self._streams, len(rows))
            )
            for row, trial in zip(rows, self._record(runs), strict=True):
                trials[keys[row]] = self._cache[keys[row]] = trial
            for oldest in list(self._cache)[: -self._cache_size]:
                del self._cache[oldest]
        for share in self._shares:
            share.trials = [lowest(*share.trials, *trials.values())]
        return [trials[key] for key in keys]

    def predict(self, centre: Trial, points: Floats) -> list[Trial]:
        """Extrapolate trials from `centre` by the model's Jacobian. Where it cannot, they fail."""
        points = self._feasible(points)
        changes = self.model_jacobian.changes(centre.point, self._streams, points)
        outputs, known = centre.outputs + changes, ~np.isnan(changes).all(axis=1)
        distances = np.where(known, self.problem.score(points, outputs), np.inf).tolist()
        residuals = self.problem.residuals(points, outputs)
        return [
            self._trial(points[row], residuals[row], distance, outputs[row], centre.run)
            for row, distance in enumerate(distances)
        ]

    def known_trials(self, count: int) -> list[Trial]:
        """Return the closest runs from before the search.

        They had other seeds, so they do not compete to be the best trial.
        """
        runs = closest(self.search, count)
        return self._trials_of(runs) if len(runs) else []

    def measure_noise(self, trial: Trial, count: int = 2) -> None:
        """Run a trial again on new seeds. A model that may be noisy often turns out not to be."""
        if self.problem.model.noisy:
            again = self._simulate(np.tile(trial.point, (count, 1)), self._new_streams(count))
            self._update_noise(Evaluations.join([trial.run, again]))

    def use_new_streams(self, replicates: int) -> None:
        """Average every later trial over this many new random streams."""
        self._streams = self._new_streams(replicates)
        self._cache.clear()

    def restart_on_new_streams(self, replicates: int, point: Floats) -> Trial:
        """Measure a point on new streams, and make it the best trial if it succeeds.

        The loss of the earlier best belongs to the old streams, so it cannot be compared.
        """
        self.use_new_streams(replicates)
        runs = self._simulate(np.tile(point, (replicates, 1)), self._streams)
        self._update_noise(runs)
        earlier, self.best, self._recorded_loss = self.best, None, math.inf
        trial = self._cache[point.tobytes()] = self._record(runs)[0]
        self.best = self.best or earlier
        return trial

    def record_jacobian(self, at: Trial, columns: Ints, matrix: Floats) -> None:
        """Keep this Jacobian, unless one was taken at a lower loss."""
        if at.loss <= self._recorded_loss:
            self.recorded_jacobian = RecordedJacobian(at.point, columns, matrix)
            self._recorded_loss = at.loss

    @contextmanager
    def holding(self, column: int) -> Iterator[None]:
        """Within the block, never move this parameter to meet a constraint."""
        self._held_column = column
        try:
            yield
        finally:
            self._held_column = None

    @contextmanager
    def share(self, parts: int) -> Iterator[BudgetShare]:
        """Leave the block quietly once it has used one of `parts` equal shares of what is left."""
        outer_end, used = self._share_ends, self.search.used
        left = min(outer_end, *self._open_budgets[:1], self.search.budget) - used
        least = _FEWEST_GRADIENTS * (len(self.space) + 1) * self.replicates
        self._share_ends = min(outer_end, used + max(left / parts, least))
        self._shares.append(BudgetShare())
        try:
            yield self._shares[-1]
        except _ShareSpent:
            if self.search.used >= outer_end:
                raise
        finally:
            self._share_ends = outer_end
            self._shares.pop()

    def close_budget(self) -> None:
        """End the current budget, by simulating a noisy model's best point afresh."""
        if self._open_budgets:
            count = min(self._reserve, self._open_budgets[0] - self.search.used)
            if self.best and count > 0:
                points = np.tile(self.best.point, (count, 1))
                self.fresh_runs = self.search.evaluate(points, noise=self._new_streams(count))
            del self._open_budgets[0]

    @property
    def _reserve(self) -> int:
        """The runs that `close_budget` needs, which are at most a twentieth of the budget."""
        if not self.noise:
            return 0
        return min(_MOST_FRESH_RUNS, max(1, self._open_budgets[0] // 20))

    def _feasible(self, points: Floats) -> Floats:
        return self.coordinates.projected(self.space.snap(points), self._held_column)

    def _simulate(self, points: Floats, streams: Ints) -> Evaluations:
        """Run every point on its stream, or raise an exception at a limit."""
        if self.search.used >= self._share_ends:
            raise _ShareSpent
        parts: list[Evaluations] = []
        done = 0
        while done < len(points):
            if not self._open_budgets:
                if parts and not self.noise and self.replicates == 1:
                    # The part of the batch that ran may hold the best point.
                    self._record(Evaluations.join(parts))
                raise BudgetSpent
            if self.remaining <= 0:
                # A raised budget goes on from here, so the same points come first.
                self.close_budget()
                continue
            asked = slice(done, done + min(self.remaining, self.search.batch_limit))
            parts.append(self.search.evaluate(points[asked], noise=streams[asked]))
            done += len(parts[-1])
            if len(parts[-1]) < len(points[asked]):
                self._open_budgets.clear()
        return parts[0] if len(parts) == 1 else Evaluations.join(parts)

    def _new_streams(self, count: int) -> Ints:
        self._streams_used += count
        return np.arange(self._streams_used - count, self._streams_used)

    def _update_noise(self, runs: Evaluations) -> None:
        """Measure the noise from runs of one point."""
        runs = runs[runs.succeeded]
        if len(runs) > 1:
            residuals = self.problem.residuals(runs.points, runs.outputs)
            # Taking off the first run leaves exact zeros where the runs are equal.
            noise = float(np.sqrt((residuals - residuals[0]).var(axis=0, ddof=1).sum()))
            if noise > _SUMMATION_ERROR * np.linalg.norm(self.target_sizes):
                self.noise = noise

    def _record(self, runs: Evaluations) -> list[Trial]:
        """Make trials of these runs, and let them compete to be the best."""
        trials = self._trials_of(runs)
        for trial in trials:
            if trial.succeeded:
                if self.best_trials:
                    self.best_trials.add(trial)
                if self.best is None or trial.loss < self.best.loss:
                    self.best = trial
        return trials

    def _trials_of(self, runs: Evaluations) -> list[Trial]:
        """Average each point's successive replicates, leaving out those that failed."""
        count, problem = self.replicates, self.problem
        points, outputs, distances = runs.points, runs.outputs, runs.distances
        # Axes: point, replicate.
        good = runs.succeeded.reshape(-1, count)
        if count > 1:
            points = points[::count]
            kept = np.where(runs.succeeded[:, None], outputs, 0).reshape(*good.shape, -1)
            with np.errstate(invalid="ignore"):
                outputs = kept.sum(axis=1) / good.sum(axis=1, keepdims=True)
                totals = np.where(good, distances.reshape(good.shape), 0).sum(axis=1)
                distances = np.where(good.any(axis=1), totals / good.sum(axis=1), np.inf)
            # The distance of the mean is better than the mean distance. But a user's distance may
            # read outputs beyond the targets, whose means are not here.
            if not problem.distance.further:
                distances = problem.score(points, outputs)
        residuals = problem.residuals(points, outputs)
        trials = []
        for row, distance in enumerate(distances.tolist()):
            run = runs[[row * count + int(good[row].argmax())]]
            # The copies let the batch's arrays be freed while one trial is cached.
            mean = outputs[row].copy() if count > 1 else run.outputs[0]
            trials.append(
                self._trial(points[row].copy(), residuals[row].copy(), distance, mean, run)
            )
        return trials

    def _trial(
        self, point: Floats, residuals: Floats, distance: float, outputs: Floats, run: Evaluations
    ) -> Trial:
        loss = distance
        if math.isfinite(distance) and self.loss.kind != "function":
            with np.errstate(over="ignore", invalid="ignore"):
                loss = float(self.loss.terms(residuals**2)[0].sum())
        loss = loss if math.isfinite(loss) else math.inf
        return Trial(point, residuals, loss, distance, outputs, run)
