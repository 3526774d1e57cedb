"""CMA-ES (Hansen and Ostermeier, 2001), from the `cmaes` package behind Optuna's sampler."""

import math
from collections import deque
from dataclasses import replace

import numpy as np
from pydantic import Field, PositiveInt

from calib.arrays import Floats, Ints
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search
from calib.strategies.optimisers.base import Optimiser, perturbed, working_start
from calib.strategies.optimisers.objective import Leaders, Objective, Trial, lowest

_FIRST_SIGMA, _CLOSE_SIGMA = 0.3, 0.05
_TOLERANCE = 1e-7
_MOST_GENERATIONS = 100_000


class Cmaes(Optimiser):
    """A Gaussian cloud of trials that learns its shape. Each further start doubles the population,
    which smooths over more local minima (Auger and Hansen, 2005)."""

    population: int | None = Field(None, ge=4)
    """Trials per generation, and so the most that run in parallel. By default 4 + 3 ln(n)."""
    keep: PositiveInt = 20
    """How many of the best trials to report."""

    def default_budget(self, problem: Problem) -> int:
        return max(10_000, 1000 * len(problem.space)) * self.starts

    def unsuited(self, problem: Problem) -> str | None:
        return None

    def run(self, search: Search) -> Outcome:
        objective = Objective(search, self.loss_for(search.problem))
        objective.watch = leaders = Leaders(self.keep)
        return replace(self._outcome(objective), trials=leaders.rows())

    def fit(self, objective: Objective, start: Trial, columns: Ints) -> tuple[Trial, bool]:
        best, settled = start, False
        left = self.starts * (1 + len(list(self._widths())))
        if left == 1:
            return self._settle(objective, start, _FIRST_SIGMA)
        for count, point in enumerate(self._spread(objective, start, columns)):
            for width in (None, *self._widths()):
                begin = perturbed(objective, best.point, columns, width) if width else point
                ended = None
                # Later starts have larger populations, and most runs end well within a share.
                with objective.share(min(left, 2) + 1) as seen:
                    trial = working_start(objective, begin, columns)
                    ended = self._settle(objective, trial, _FIRST_SIGMA, 2 ** min(count, 6))
                trial, at_rest = ended or (lowest(best, *seen), False)
                if trial.loss < best.loss:
                    best, settled = trial, at_rest
                left -= 1
        return (best, True) if settled else self.refine(objective, best, columns)

    def refine(self, objective: Objective, start: Trial, columns: Ints) -> tuple[Trial, bool]:
        return self._settle(objective, start, _CLOSE_SIGMA)

    def _settle(
        self, objective: Objective, start: Trial, sigma: float, growth: int = 1
    ) -> tuple[Trial, bool]:
        """Evolve, then go on for as long as another choice or the next integer does better."""
        while True:
            best, settled = self._evolve(objective, start, sigma, growth)
            start = lowest(best, *objective.measure(_neighbours(objective, best.point)))
            if start.loss >= best.loss - _TOLERANCE * abs(best.loss) or not start.succeeded:
                return start, settled
            sigma = _CLOSE_SIGMA

    def _evolve(
        self, objective: Objective, start: Trial, sigma: float, growth: int
    ) -> tuple[Trial, bool]:
        from cmaes import CMA

        genome = _Genome(objective, start.point)
        size = (self.population or 4 + int(3 * math.log(max(genome.length, 4)))) * growth
        seed = int(objective.search.rng.integers(2**31))
        cloud = CMA(np.zeros(genome.length), sigma, seed=seed, population_size=size)
        best, varied = start, False
        recent: deque[float] = deque(maxlen=10 + 30 * genome.length // size)
        for _ in range(_MOST_GENERATIONS):
            genes = np.array([cloud.ask() for _ in range(size)])
            trials = objective.measure(genome.points(genes))
            losses = np.array([trial.loss for trial in trials])
            # Among equals, such as failures, those nearer the start rank higher.
            order = np.lexsort((np.square(genes).sum(axis=1) * ~np.isfinite(losses), losses))
            cloud.tell([(genes[row], float(rank)) for rank, row in enumerate(order)])
            best, varied = lowest(best, *trials), varied or bool((losses != start.loss).any())
            recent.append(float(losses[order[size // 4]]))
            search = objective.search
            search.trace(search.used, {"generation_distance": trials[order[0]].distance})
            if objective.exact(best) or _collapsed(objective, [trials[row] for row in order]):
                return best, True
            if len(recent) == recent.maxlen:
                if not math.isfinite(min(recent)):
                    return best, False
                if max(recent) - min(recent) <= _TOLERANCE * abs(best.loss):
                    return best, varied
            if np.abs(genes).max() > 1e12:
                break
        return best, False


class _Genome:
    """Real genes for a point: a move from `origin` for each number, a score for each choice."""

    def __init__(self, objective: Objective, origin: Floats) -> None:
        self._coordinates, self._origin = objective.coordinates, origin
        space = objective.space
        self._numbers = np.flatnonzero(~space.categorical)
        self._choices = {
            int(column): len(space.free[column].choices)
            for column in np.flatnonzero(space.categorical)
        }
        # The package needs two genes or more; a spare one does no harm.
        self.length = max(2, len(self._numbers) + sum(self._choices.values()))
        here = self._coordinates.of(origin)
        margin = np.where(space.discrete & ~self._coordinates.log, 0.5 / self._coordinates.scale, 0)
        self._low = (self._coordinates.low - here - margin)[self._numbers]
        self._high = (self._coordinates.high - here + margin)[self._numbers]

    def points(self, genes: Floats) -> Floats:
        used = len(self._numbers)
        moves = np.zeros((len(genes), len(self._origin)))
        moves[:, self._numbers] = _reflected(genes[:, :used], self._low, self._high)
        points = self._coordinates.moved(self._origin, moves)
        for column, count in self._choices.items():
            scores = genes[:, used : used + count] + 0.1 * (
                np.arange(count) == self._origin[column]
            )
            points[:, column], used = scores.argmax(axis=1), used + count
        return points


def _reflected(moves: Floats, low: Floats, high: Floats) -> Floats:
    """Moves folded back at the bounds, which unlike clipping leaves no level ground to drift on."""
    with np.errstate(invalid="ignore"):
        width = high - low
        folded = high - np.abs(np.mod(moves - low, 2 * width) - width)
        once = np.where(moves < low, 2 * low - moves, 2 * high - moves)
    outside = (moves < low) | (moves > high)
    return np.where(outside, np.where(np.isfinite(folded), folded, once), moves)


def _collapsed(objective: Objective, ranked: list[Trial]) -> bool:
    """Whether the better half of a generation agrees, to within the noise or nine digits."""
    better = ranked[: max(3, len(ranked) // 2)]
    if not better[-1].succeeded:
        return False
    places = objective.coordinates.of(np.array([trial.point for trial in better]))
    spread = np.ptp(places, axis=0)
    if objective.noise:
        outputs = np.array([trial.residuals for trial in better])
        scatter = np.sqrt(outputs.var(axis=0, ddof=1).sum())
        return bool(scatter < 1.5 * objective.noise_of_mean and spread.max() < 0.02)
    real = ~objective.space.discrete
    sizes = np.where(objective.coordinates.log, 1, np.clip(np.abs(places[0]), 1e-2, 1))
    return bool(real.any() and (spread <= 1e-9 * sizes).all())


def _neighbours(objective: Objective, point: Floats) -> Floats:
    """The point, then those with one integer or choice changed."""
    space, found = objective.space, [point]
    for column in np.flatnonzero(space.discrete):
        count = len(space.free[column].choices)
        for value in range(count) if count else (point[column] - 1, point[column] + 1):
            found.append(point.copy())
            found[-1][column] = np.clip(value, space.low[column], space.high[column])
    return np.array(found)
