"""The covariance matrix adaptation evolution strategy, from the `cmaes` package.

See Hansen and Ostermeier (2001, Evolutionary Computation). calib adds what a study's parameters
need: it reflects moves at the bounds, gives each choice a score, and ends with a search of the
neighbouring integers and choices, which a shrunken population can no longer reach.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np
from pydantic import Field, PositiveInt

from calib.arrays import Floats, Ints
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search
from calib.strategies.optimisers.base import Minimum, Optimiser, perturbed, working_start
from calib.strategies.optimisers.objective import BestTrials, Objective, Trial, lowest

_FIRST_SIGMA, _CLOSE_SIGMA = 0.3, 0.05
"""The first step size in a prior's spread: from any start, and from one that is close."""
_TOLERANCE = 1e-7
"""A change below this share of the loss counts as none."""
_MOST_GENERATIONS = 100_000
_MOST_DOUBLINGS = 6
_DIVERGED = 1e12
"""A move of this many prior spreads shows that the loss falls without end."""
_CURRENT_CHOICE_BONUS = 0.1
"""It is added to the score of the start's own choice, so that zero genes give the start."""


class Cmaes(Optimiser):
    """CMA-ES: a Gaussian population of trials, whose covariance adapts to the loss.

    Each further start doubles the population, which smooths over more local minima (Auger and
    Hansen 2005, IEEE Congress on Evolutionary Computation).
    """

    population: int | None = Field(default=None, ge=4)
    """Trials per generation, and so the most that run in parallel. The default is 4 + 3 ln(n)."""
    keep: PositiveInt = 20
    """How many of the best trials to report."""

    def default_budget(self, problem: Problem) -> int:
        return max(10_000, 1000 * len(problem.space)) * self.starts

    def unsuited(self, problem: Problem) -> str | None:
        return None

    def run(self, search: Search) -> Outcome:
        objective = Objective(search, self.loss_for(search.problem))
        objective.best_trials = best_trials = BestTrials(self.keep)
        return replace(self._optimise(objective), trials=best_trials.runs())

    def fit(self, objective: Objective, start: Trial, columns: Ints) -> Minimum:
        left = self._descents
        if left == 1:
            return self._descend(objective, start, _FIRST_SIGMA)
        best = Minimum(start, False)
        for count, point in enumerate(self._start_points(objective, start, columns)):
            growth = 2 ** min(count, _MOST_DOUBLINGS)
            for width in (None, *self._each_restart_width()):
                begin = perturbed(objective, best.trial.point, columns, width) if width else point
                finished = None
                # The shares are large, since later starts need more, and most end well within one.
                with objective.share(min(left, 2) + 1) as share:
                    trial = working_start(objective, begin, columns)
                    finished = self._descend(objective, trial, _FIRST_SIGMA, growth)
                found = finished or Minimum(lowest(best.trial, *share.trials), False)
                if found.trial.loss < best.trial.loss:
                    best = found
                left -= 1
        return best if best.converged else self.refine(objective, best.trial, columns)

    def refine(self, objective: Objective, start: Trial, columns: Ints) -> Minimum:
        return self._descend(objective, start, _CLOSE_SIGMA)

    def _descend(
        self, objective: Objective, start: Trial, sigma: float, growth: int = 1
    ) -> Minimum:
        """Evolve, and go on for as long as another choice or the next integer does better."""
        while True:
            best, converged = self._evolve(objective, start, sigma, growth)
            start = lowest(best, *objective.measure(_discrete_neighbours(objective, best.point)))
            if start.loss >= best.loss - _TOLERANCE * abs(best.loss) or not start.succeeded:
                return Minimum(start, converged)
            sigma = _CLOSE_SIGMA

    def _evolve(self, objective: Objective, start: Trial, sigma: float, growth: int) -> Minimum:
        """Run one population until it collapses or its loss stops changing."""
        from cmaes import CMA

        search, encoding = objective.search, _Encoding(objective, start.point)
        size = (self.population or 4 + int(3 * math.log(max(encoding.length, 4)))) * growth
        seed = int(search.rng.integers(2**31))
        sampler = CMA(np.zeros(encoding.length), sigma, seed=seed, population_size=size)
        best, loss_varied = start, False
        # The lower quartile of each recent generation's losses, over Hansen's usual window.
        recent: deque[float] = deque(maxlen=10 + 30 * encoding.length // size)
        for _ in range(_MOST_GENERATIONS):
            genes = np.array([sampler.ask() for _ in range(size)])
            trials = objective.measure(encoding.points(genes))
            losses = np.array([trial.loss for trial in trials])
            # Among failures, those nearer the start rank higher.
            tie_break = np.where(np.isfinite(losses), 0.0, np.square(genes).sum(axis=1))
            order = np.lexsort((tie_break, losses))
            sampler.tell([(genes[row], float(rank)) for rank, row in enumerate(order)])
            best = lowest(best, *trials)
            loss_varied = loss_varied or bool((losses != start.loss).any())
            recent.append(float(losses[order[size // 4]]))
            search.trace(search.used, {"generation_distance": trials[order[0]].distance})

            if objective.is_exact(best) or _collapsed(objective, [trials[row] for row in order]):
                return Minimum(best, True)
            if len(recent) == recent.maxlen:
                if not math.isfinite(min(recent)):
                    return Minimum(best, False)
                if max(recent) - min(recent) <= _TOLERANCE * abs(best.loss):
                    return Minimum(best, loss_varied)
            if np.abs(genes).max() > _DIVERGED:
                break
        return Minimum(best, False)


class _Encoding:
    """Maps real genes to points: a move from `origin` for each number, a score for each choice."""

    def __init__(self, objective: Objective, origin: Floats) -> None:
        space, coordinates = objective.space, objective.coordinates
        self._coordinates, self._origin = coordinates, origin
        self._numbers = np.flatnonzero(~space.categorical)
        self._choice_counts = {
            int(column): len(space.free[column].choices)
            for column in np.flatnonzero(space.categorical)
        }
        # The package needs two genes or more, and a spare one does no harm.
        self.length = max(2, len(self._numbers) + sum(self._choice_counts.values()))
        here = coordinates.of(origin)
        # Half a unit beyond each bound gives the end values of an integer their full share.
        margin = np.where(space.discrete & ~coordinates.log, 0.5 / coordinates.scale, 0)
        self._low = (coordinates.low - here - margin)[self._numbers]
        self._high = (coordinates.high - here + margin)[self._numbers]

    def points(self, genes: Floats) -> Floats:
        """Decode a generation (axes: trial, gene). The choice with the highest score wins."""
        used = len(self._numbers)
        moves = np.zeros((len(genes), len(self._origin)))
        moves[:, self._numbers] = _reflected(genes[:, :used], self._low, self._high)
        points = self._coordinates.moved(self._origin, moves)
        for column, count in self._choice_counts.items():
            bonus = np.where(np.arange(count) == self._origin[column], _CURRENT_CHOICE_BONUS, 0.0)
            points[:, column] = (genes[:, used : used + count] + bonus).argmax(axis=1)
            used += count
        return points


def _reflected(moves: Floats, low: Floats, high: Floats) -> Floats:
    """Fold moves back at the bounds. Clipping would leave level ground for the mean to drift on."""
    with np.errstate(invalid="ignore"):
        width = high - low
        between_bounds = high - np.abs(np.mod(moves - low, 2 * width) - width)
        at_one_bound = np.where(moves < low, 2 * low - moves, 2 * high - moves)
    folded = np.where(np.isfinite(between_bounds), between_bounds, at_one_bound)
    return np.where((moves < low) | (moves > high), folded, moves)


def _collapsed(objective: Objective, ranked: list[Trial]) -> bool:
    """Whether the better half of a generation agrees, to within the noise or to nine digits."""
    better = ranked[: max(3, len(ranked) // 2)]
    if not better[-1].succeeded:
        return False
    places = objective.coordinates.of(np.array([trial.point for trial in better]))
    spread = np.ptp(places, axis=0)
    if objective.noise:
        residuals = np.array([trial.residuals for trial in better])
        scatter = np.sqrt(residuals.var(axis=0, ddof=1).sum())
        return bool(scatter < 1.5 * objective.noise_of_mean and spread.max() < 0.02)
    # Integers alone may agree by chance.
    any_real = not objective.space.discrete.all()
    sizes = np.where(objective.coordinates.log, 1, np.clip(np.abs(places[0]), 1e-2, 1))
    return bool(any_real and (spread <= 1e-9 * sizes).all())


def _discrete_neighbours(objective: Objective, point: Floats) -> Floats:
    """Return the point, and then each one that differs from it in one integer or choice."""
    space, found = objective.space, [point]
    for column in np.flatnonzero(space.discrete):
        count = len(space.free[column].choices)
        for value in range(count) if count else (point[column] - 1, point[column] + 1):
            neighbour = point.copy()
            neighbour[column] = np.clip(value, space.low[column], space.high[column])
            found.append(neighbour)
    return np.array(found)
