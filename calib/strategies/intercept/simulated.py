"""The totals of any model, as its runs show them."""

import numpy as np

from calib.arrays import Floats, Ints
from calib.problem.search import Evaluations, Search

_REPLICATES = 4
"""Runs of a noisy model at one point. They share their seeds with those at the next."""
_FIRST_STEP, _FIRST_NOISY_STEP, _LARGEST_STEP = 1e-3, 0.05, 0.25
"""Shares of the middle 80% of a prior: for differences, and at most for an update."""
_CLEAR_NOISE, _CLEAR_COUNT, _CLEAR_ROUNDING = 8.0, 20.0, 1e-6
"""A difference shows a slope once it is so many sds, whole units, or shares of a total."""


class Spent(Exception):
    """The study's budget or time is used up."""


class Runs:
    """Simulates at shifts, which are logarithms for a parameter that is searched in them."""

    def __init__(self, search: Search) -> None:
        self.search, space = search, search.problem.space
        self._log = space.log & (space.low >= 0)
        self.low, self.high = self.shifts(space.low), self.shifts(space.high)
        ends = np.array([prior.quantile(np.array([0.1, 0.9])) for prior in space.priors]).T
        self.largest_step: Floats = _LARGEST_STEP * np.ptp(self.shifts(ends), axis=0)
        self.noisy, self.reserve = False, 0
        """`reserve` runs are kept back from `at` and `afresh`."""
        self._known: dict[bytes, Evaluations] = {}

    def shifts(self, points: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self._log, np.log(points), points)

    def points(self, shifts: Floats) -> Floats:
        space = self.search.problem.space
        with np.errstate(over="ignore"):
            return np.asarray(
                np.clip(np.where(self._log, np.exp(shifts), shifts), space.low, space.high)
            )

    def find_noise(self, shifts: Floats) -> bool:
        """Whether other seeds give other totals here, though none had so far."""
        if self.noisy or not self.search.problem.model.noisy:
            return False
        first, streams = self.at(shifts[None])[0], np.arange(1, _REPLICATES)
        others = self._evaluate(np.tile(shifts, (len(streams), 1)), streams)
        runs = Evaluations.join([first, others[others.succeeded]])
        same = np.isclose(runs.outputs, runs.outputs[:1], rtol=1e-9, atol=0, equal_nan=True)
        if not same.all():
            self.noisy, self._known = True, {shifts.tobytes(): runs}
        return self.noisy

    def at(self, shifts: Floats) -> list[Evaluations]:
        """For each row, the runs that succeeded."""
        count = _REPLICATES if self.noisy else 1
        new = [each for each in shifts if each.tobytes() not in self._known]
        if new:
            streams = np.tile(np.arange(count), len(new))
            found = self._evaluate(np.repeat(new, count, axis=0), streams)
            for place, each in enumerate(new):
                own = found[place * count : (place + 1) * count]
                self._known[each.tobytes()] = own[own.succeeded]
        return [self._known[each.tobytes()] for each in shifts]

    def afresh(self, shifts: Floats, count: int) -> Evaluations:
        """With new seeds."""
        found = self._evaluate(np.tile(shifts, (count, 1)), None)
        return found[found.succeeded]

    def are_counts(self, places: Ints) -> Floats:
        """1 for a total that has been a whole number at several points, and else 0."""
        seen = [each.outputs[0, places] for each in self._known.values() if len(each)][-20:]
        return np.asarray((np.array(seen) % 1 == 0).all(axis=0) * float(len(seen) > 1))

    def _evaluate(self, shifts: Floats, streams: Ints | None) -> Evaluations:
        if len(shifts) > self.search.remaining - self.reserve:
            raise Spent
        found = self.search.evaluate(self.points(shifts), noise=streams)
        if len(found) < len(shifts):
            raise Spent
        return found


def mean_of(runs: Evaluations) -> Floats:
    return np.asarray(runs.outputs.mean(axis=0) if len(runs) else runs.outputs.sum(axis=0) * np.nan)


def noise_of(runs: Evaluations) -> Floats:
    """Each total's sd from one run to another."""
    return np.asarray(runs.outputs.std(axis=0, ddof=1) if len(runs) > 1 else 0 * mean_of(runs))


class SimulatedTotals:
    """Implements `Totals` for some parameters and targets, with the others held at `shifts`."""

    denominator, empty = 1.0, False

    def __init__(self, runs: Runs, shifts: Floats, columns: Ints, places: Ints) -> None:
        self._runs, self._shifts, self._columns, self.places = runs, shifts.copy(), columns, places
        self.direction: Floats = np.ones(len(columns))
        self.held: Floats | None = None
        """Slopes to give in place of measuring them again."""
        first = _FIRST_NOISY_STEP if runs.noisy else _FIRST_STEP
        self._steps = runs.largest_step[columns] * first / _LARGEST_STEP

    def whole(self, shifts: Floats) -> Floats:
        """With the parameters that are held. The last axis is the parameter."""
        whole = np.tile(self._shifts, (*shifts.shape[:-1], 1))
        whole[..., self._columns] = shifts
        return whole

    def runs_at(self, shifts: Floats) -> Evaluations:
        return self._runs.at(self.whole(shifts[None]))[0]

    def expected(self, shifts: Floats) -> Floats:
        return np.asarray(mean_of(self.runs_at(shifts))[self.places])

    def obstacle(self, targets: Floats) -> None:
        return None

    def pair_up(self, shifts: Floats) -> None:
        """Put the totals in the order of the parameters that move them most."""
        from scipy.optimize import linear_sum_assignment

        sizes = np.maximum(np.abs(self.expected(shifts)), 1e-300)
        effects = np.log(np.abs(self.slopes(shifts)).T / sizes + 1e-300)
        self.places = self.places[linear_sum_assignment(effects, maximize=True)[1]]
        self.slopes(shifts)

    def slopes(self, shifts: Floats) -> Floats:
        """By differences, over steps that widen until noise or rounding no longer hides them."""
        if self.held is not None:
            return self.held
        runs, columns, here = self._runs, self._columns, self.expected(shifts)
        above, below = runs.high[columns] - shifts, shifts - runs.low[columns]
        sides = np.where((above >= self._steps) | (above >= below), 1.0, -1.0)
        slopes, waiting = np.zeros((len(here), len(shifts))), np.arange(len(shifts))
        turned = np.zeros(len(shifts), dtype=bool)
        while len(waiting):
            widest = np.minimum(runs.largest_step[columns], np.where(sides > 0, above, below))
            steps, again = sides * np.minimum(self._steps, widest), []
            found = runs.at(self.whole(shifts + np.diag(steps)[waiting]))
            for axis, there in zip(waiting.tolist(), found, strict=True):
                if not (len(there) and steps[axis]):
                    again += [axis] * (not turned[axis])
                    sides[axis], turned[axis] = -sides[axis], True
                    continue
                change = mean_of(there)[self.places] - here
                slopes[:, axis] = change / steps[axis]
                clarity = float(np.max(np.abs(change) / self._clear(shifts, there)))
                if clarity < 1 and abs(steps[axis]) < widest[axis]:
                    self._steps[axis] *= min(max(1.5 / max(clarity, 1e-9), 2), 10)
                    again.append(axis)
            waiting = np.array(again, dtype=np.int64)
        self.direction = np.where(slopes.diagonal() < 0, -1.0, 1.0)
        return slopes

    def _clear(self, shifts: Floats, there: Evaluations) -> Floats:
        """The least change in each total that shows a slope."""
        noise = np.hypot(noise_of(self.runs_at(shifts)), noise_of(there))[self.places] / np.sqrt(2)
        counts = _CLEAR_COUNT * self._runs.are_counts(self.places) * (not self._runs.noisy)
        rounding = _CLEAR_ROUNDING * np.abs(self.expected(shifts)) + 1e-300
        return np.asarray(np.maximum(np.maximum(_CLEAR_NOISE * noise, counts), rounding))
