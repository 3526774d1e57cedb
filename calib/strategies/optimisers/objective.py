"""Simulations as an optimiser sees them: averaged over common random numbers, and rationed."""

import bisect
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.known import closest
from calib.problem.findings import Findings
from calib.problem.model import CallFailed, has_jacobian
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Search
from calib.strategies.optimisers.coordinates import Coordinates
from calib.targets.jacobians import Differentiable

LossName = Literal["linear", "soft_l1", "huber", "cauchy", "arctan"]

_TINY = 1e-300


@dataclass(frozen=True)
class Loss:
    """A sum over the residuals, whose last `penalties` entries always count as plain squares."""

    kind: LossName | Literal["absolute", "euclidean", "function"]
    penalties: int = 0
    scale: float = 1.0
    chosen: bool = False
    """Whether the user chose this loss, so that its minimum may not be the distance's."""

    @classmethod
    def of(cls, problem: Problem, name: LossName | None = None, scale: float = 1.0) -> "Loss":
        """The named loss, or else one that has the same minimum as the study's distance."""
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
        return self.kind in ("absolute", "euclidean")

    def terms(self, squares: Floats, rounding: float = 0.0) -> tuple[Floats, Floats]:
        """Each residual's part of the loss, and the loss's derivative by its square.

        `rounding` is the size of residual within which a kink is rounded off.
        """
        values, slopes = squares.copy(), np.ones(len(squares))
        fitted = slice(len(squares) - self.penalties)
        values[fitted], slopes[fitted] = self._shape(squares[fitted], rounding)
        return values, slopes

    def _shape(self, squares: Floats, rounding: float) -> tuple[Floats, Floats]:
        if self.kinked:
            pooled = squares if self.kind == "absolute" else np.full_like(squares, squares.sum())
            root = np.sqrt(pooled + rounding**2 + _TINY)
            return squares / (root + rounding), 0.5 / root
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


class Tangents:
    """It is trusted until it fails, or disagrees with simulations."""

    def __init__(self, search: Search) -> None:
        self._search, problem = search, search.problem
        self._offered = has_jacobian(problem.model) and isinstance(search, Differentiable)
        self.count, self.checked, self._fault = 0, False, ""
        self._last: tuple[bytes, Floats] = b"", np.empty(0)

    @property
    def usable(self) -> bool:
        # A user's distance may read outputs beyond the targets, whose derivatives are not kept.
        return self._offered and not (self._fault or self._search.problem.distance.further)

    def distrust(self, fault: str) -> None:
        self._fault = fault

    def changes(self, centre: Floats, streams: Ints, points: Floats) -> Floats:
        """Of the outputs, from `centre` to each point nearby. NaN where they are not known."""
        problem = self._search.problem
        moves = problem.space.complete(points) - problem.space.complete(centre[None])
        jacobian = self._at(centre, streams) * problem.likelihood.scales_of_outputs
        known = np.isfinite(jacobian[:, problem.targets.weights > 0]).all(axis=1)
        changes = moves[:, known] @ np.nan_to_num(jacobian[known], posinf=0, neginf=0)
        return np.where(moves[:, ~known].any(axis=1, keepdims=True), np.nan, changes)

    def findings(self) -> Findings:
        text = f"{self._fault} The search went on by differences. `calib check` shows more."
        return Findings(
            {"jacobians": self.count} if self.count else {}, [], [text] * bool(self._fault)
        )

    def _at(self, point: Floats, streams: Ints) -> Floats:
        search = self._search
        assert isinstance(search, Differentiable)
        if (key := point.tobytes() + streams.tobytes()) != self._last[0]:
            self.count += len(streams)
            try:
                found = np.mean([search.jacobian(point, each) for each in streams.tolist()], axis=0)
            except CallFailed as error:
                self.distrust(f"The model's Jacobian failed: {str(error).rstrip('.')}.")
                shape = len(search.problem.space.parameters), len(search.problem.targets)
                found = np.full(shape, np.nan)
            self._last = key, found
        return self._last[1]


_MOST_REMEMBERED = 512
_MOST_REPEATS = 16


class Spent(Exception):
    """The study's budget or time is used up."""


class ShareSpent(Exception):
    """One of several descents has used its share of the budget."""


@dataclass(frozen=True, eq=False)
class Trial:
    """One point, with the mean of its replicates."""

    point: Floats
    residuals: Floats
    """The targets' scaled differences, then any penalty terms."""
    loss: float
    """Infinity if the point is not allowed or failed."""
    distance: float
    outputs: Floats
    row: Evaluations
    """One of its simulations."""

    @property
    def succeeded(self) -> bool:
        return math.isfinite(self.loss)


def lowest(*trials: Trial) -> Trial:
    return min(trials, key=lambda trial: trial.loss)


class Objective:
    """Measures points, and keeps the best. For a noisy model it ends each budget by simulating
    that best afresh, since the draws that chose it flatter it."""

    def __init__(self, search: Search, loss: Loss) -> None:
        self.search, self.problem, self.loss = search, search.problem, loss
        self.space = search.problem.space
        self.coordinates = Coordinates(self.space, search.rng)
        self.sizes = self.problem.distance.sizes
        """The targets' sizes, on the scale of the residuals."""
        self.best: Trial | None = None
        self.noise = 0.0
        """The typical length of the change in the residuals from one seed to another."""
        self.repeats: Evaluations | None = None
        """Fresh simulations of the best point."""
        self.slopes: tuple[Floats, Ints, Floats] | None = None
        """The Jacobian taken at the lowest loss: its point, its parameters and itself."""
        self.describe: Callable[[], Findings] = Findings
        """Gives what the method itself has to report, however the search ends."""
        self.watch: Callable[[Trial], None] = lambda trial: None
        """Is shown every trial that succeeds."""
        self.tangents = Tangents(search)
        self._slopes_loss = math.inf
        self._held: int | None = None
        self._shares: list[list[Trial]] = []
        self._streams = np.zeros(1, dtype=np.int64)
        self._streams_used = 1
        self._budgets = list(search.budgets)
        self._share_ends = math.inf
        self._remembered: dict[bytes, Trial] = {}
        self._capacity = min(_MOST_REMEMBERED, search.batch_limit)

    @property
    def replicates(self) -> int:
        return len(self._streams)

    @property
    def noise_of_mean(self) -> float:
        """The noise that is left in a mean of replicates."""
        return self.noise / math.sqrt(self.replicates)

    def exact(self, trial: Trial) -> bool:
        """Whether the targets are met to the last digits, so that nothing can do better."""
        if self.loss.kind == "function":
            return False
        sizes = np.append(self.sizes, np.zeros(self.loss.penalties))
        return bool((np.abs(trial.residuals) <= 1e-14 * sizes).all())

    def at(self, point: Floats) -> Trial:
        return self.measure(point[None])[0]

    def measure(self, points: Floats) -> list[Trial]:
        """One trial for each point, simulated in as few batches as memory allows."""
        points = self.coordinates.permitted(self.space.snap(points), self._held)
        keys = [point.tobytes() for point in points]
        known = {key: self._remembered[key] for key in keys if key in self._remembered}
        rows = list({key: row for row, key in enumerate(keys) if key not in known}.values())
        count, at_once = self.replicates, max(1, self.search.batch_limit // self.replicates)
        for start in range(0, len(rows), at_once):
            chosen = rows[start : start + at_once]
            simulated = self._simulate(
                np.repeat(points[chosen], count, axis=0), np.tile(self._streams, len(chosen))
            )
            for row, trial in zip(chosen, self._note(simulated), strict=True):
                known[keys[row]] = self._remembered[keys[row]] = trial
            for key in list(self._remembered)[: -self._capacity]:
                del self._remembered[key]
        for seen in self._shares:
            seen[:] = [lowest(*seen, *known.values())]
        return [known[key] for key in keys]

    def foretell(self, centre: Trial, points: Floats) -> list[Trial]:
        """Trials near `centre`, by the model's own Jacobian. Those that it cannot tell fail."""
        points = self.coordinates.permitted(self.space.snap(points), self._held)
        changes = self.tangents.changes(centre.point, self._streams, points)
        outputs, known = centre.outputs + changes, ~np.isnan(changes).all(axis=1)
        distances = np.where(known, self.problem.score(points, outputs), np.inf).tolist()
        rows = zip(points, self.problem.residuals(points, outputs), distances, outputs, strict=True)
        return [
            Trial(point, residuals, self._loss(residuals, distance), distance, mean, centre.row)
            for point, residuals, distance, mean in rows
        ]

    def known_trials(self, count: int) -> list[Trial]:
        """The closest runs from before the search. Their noise is not the present one."""
        best, watch, self.watch = self.best, self.watch, lambda trial: None
        found = closest(self.search, count)
        trials = self._note(found) if len(found) else []
        self.best, self.watch = best, watch
        return trials

    def measure_noise(self, trial: Trial, count: int = 2) -> None:
        """Measure the noise at a point. A model that may be noisy often is not."""
        if self.problem.model.noisy:
            again = self._simulate(np.tile(trial.point, (count, 1)), self._new_streams(count))
            self._note_noise(Evaluations.join([trial.row, again]))

    def redraw(self, replicates: int) -> None:
        """From now on, average this many new random streams."""
        self._streams = self._new_streams(replicates)
        self._remembered.clear()

    def reseed(self, replicates: int, point: Floats) -> Trial:
        """As `redraw`, and forget the best so far, whose loss belongs to the old streams."""
        self.redraw(replicates)
        simulated = self._simulate(np.tile(point, (replicates, 1)), self._streams)
        self._note_noise(simulated)
        earlier, self.best, self._slopes_loss = self.best, None, math.inf
        trial = self._remembered[point.tobytes()] = self._note(simulated)[0]
        self.best = self.best or earlier
        return trial

    def note_slopes(self, at: Trial, columns: Ints, jacobian: Floats) -> None:
        if at.loss <= self._slopes_loss:
            self.slopes, self._slopes_loss = (at.point, columns, jacobian), at.loss

    @contextmanager
    def holding(self, column: int) -> Iterator[None]:
        """Within the block, a constraint never moves this parameter."""
        self._held = column
        try:
            yield
        finally:
            self._held = None

    @contextmanager
    def share(self, parts: int) -> Iterator[list[Trial]]:
        """Leave the block quietly once it has used one of `parts` equal shares of what is left.

        The list holds the block's best trial, once it has one.
        """
        outer, used = self._share_ends, self.search.used
        left = min(outer, *self._budgets[:1], self.search.budget) - used
        least = 8 * (len(self.space) + 1) * self.replicates
        self._share_ends = min(outer, used + max(left / parts, least))
        self._shares.append([])
        try:
            yield self._shares[-1]
        except ShareSpent:
            if self.search.used >= outer:
                raise
        finally:
            self._share_ends = outer
            self._shares.pop()

    @property
    def limit(self) -> str:
        """A sentence on the limit that ended the search."""
        return self.search.stopped or f"The budget of {self.search.budget:,} simulations was spent."

    @property
    def room(self) -> int:
        """Simulations left to search with, within the first budget that is not yet spent."""
        return self._budgets[0] - self._reserve - self.search.used if self._budgets else 0

    def finish(self) -> None:
        """Close the current budget: simulate a noisy model's best point afresh."""
        if self._budgets:
            count = min(self._reserve, self._budgets[0] - self.search.used)
            if self.best and count > 0:
                points = np.tile(self.best.point, (count, 1))
                self.repeats = self.search.evaluate(points, noise=self._new_streams(count))
            del self._budgets[0]

    @property
    def _reserve(self) -> int:
        if not self.noise:
            return 0
        return min(_MOST_REPEATS, max(1, self._budgets[0] // 20))

    def _simulate(self, points: Floats, streams: Ints) -> Evaluations:
        if self.search.used >= self._share_ends:
            raise ShareSpent
        parts: list[Evaluations] = []
        done = 0
        while done < len(points):
            if not self._budgets:
                self._salvage(parts)
                raise Spent
            if self.room <= 0:
                # A raised budget goes on from here, so the same points come first.
                self.finish()
                continue
            asked = slice(done, done + min(self.room, self.search.batch_limit))
            parts.append(self.search.evaluate(points[asked], noise=streams[asked]))
            done += len(parts[-1])
            if len(parts[-1]) < len(points[asked]):
                self._budgets.clear()
        return parts[0] if len(parts) == 1 else Evaluations.join(parts)

    def _salvage(self, parts: list[Evaluations]) -> None:
        if parts and not self.noise and self.replicates == 1:
            self._note(Evaluations.join(parts))

    def _new_streams(self, count: int) -> Ints:
        self._streams_used += count
        return np.arange(self._streams_used - count, self._streams_used)

    def _note_noise(self, rows: Evaluations) -> None:
        rows = rows[rows.succeeded]
        residuals = self.problem.residuals(rows.points, rows.outputs)
        if len(residuals) > 1:
            spread = float(np.sqrt((residuals - residuals[0]).var(axis=0, ddof=1).sum()))
            # Sums in a varying order differ in their last digits, which is not noise.
            if spread > 1e-13 * np.linalg.norm(self.sizes):
                self.noise = spread

    def _loss(self, residuals: Floats, distance: float) -> float:
        loss = distance
        if math.isfinite(distance) and self.loss.kind != "function":
            with np.errstate(over="ignore", invalid="ignore"):
                loss = float(self.loss.terms(residuals**2)[0].sum())
        return loss if math.isfinite(loss) else math.inf

    def _note(self, simulated: Evaluations) -> list[Trial]:
        count, problem = self.replicates, self.problem
        points, outputs, distances = simulated.points, simulated.outputs, simulated.distances
        good = simulated.succeeded.reshape(-1, count)
        if count > 1:
            points = points[::count]
            kept = np.where(simulated.succeeded[:, None], outputs, 0).reshape(*good.shape, -1)
            with np.errstate(invalid="ignore"):
                outputs = kept.sum(axis=1) / good.sum(axis=1, keepdims=True)
                # A user's distance may read outputs beyond the targets, whose means are not here.
                totals = np.where(good, distances.reshape(good.shape), 0).sum(axis=1)
                distances = np.where(good.any(axis=1), totals / good.sum(axis=1), np.inf)
            if not problem.distance.further:
                distances = problem.score(points, outputs)
        residuals = problem.residuals(points, outputs)
        trials = []
        for row, distance in enumerate(distances.tolist()):
            loss = self._loss(residuals[row], distance)
            one = simulated[[row * count + int(good[row].argmax())]]
            mean = outputs[row].copy() if count > 1 else one.outputs[0]
            trials.append(
                Trial(points[row].copy(), residuals[row].copy(), loss, distance, mean, one)
            )
            if loss < math.inf:
                self.watch(trials[-1])
            if loss < (self.best.loss if self.best else math.inf):
                self.best = trials[-1]
        return trials


class Leaders:
    """Call it with each trial. It keeps the `count` of lowest loss, one for each point."""

    def __init__(self, count: int) -> None:
        self._count = count
        self.trials: list[Trial] = []

    def __call__(self, trial: Trial) -> None:
        if len(self.trials) == self._count and trial.loss >= self.trials[-1].loss:
            return
        self.trials = [each for each in self.trials if (each.point != trial.point).any()]
        bisect.insort(self.trials, trial, key=lambda each: each.loss)
        del self.trials[self._count :]

    def rows(self) -> Evaluations | None:
        if not self.trials:
            return None
        rows = Evaluations.join([each.row for each in self.trials])
        return rows[np.argsort(rows.distances, kind="stable")]
