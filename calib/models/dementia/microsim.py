"""The microsimulation of moves between the community and a nursing home.

Admission and discharge each have a Weibull cumulative hazard, H(t) = exp(xβ)·tᵃ, and the paper
draws a Bernoulli variable in every month. calib goes from one move straight to the next, which is
faster: a move happens in the first month by whose end H has grown by a unit exponential draw. That
gives each month exactly the same probability, 1 − exp(−(H(t) − H(t−1))).

Each trajectory has its own random stream, fixed by the seed and the numbers of the stratum, person
and repeat. Parameter sets that share a seed therefore have common random numbers.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from calib.arrays import Floats, Ints
from calib.compiled import kernel, kernel_with
from calib.models.dementia.cohort import DeathStratum, draw_cohort
from calib.models.streams import bits_at, exponential_at
from calib.problem.model import Batch

_TERMS = ("intercept", "shape", "age", "female", "black", "other")
PARAMETERS = (*_TERMS, *(f"discharge_{term}" for term in _TERMS))
UNCALIBRATED = (
    *(-9.337, 1.362, 0.02, 0.101, -0.712, -0.556),
    *(-3.0, 0.7, 0.0, 0.0, 0.0, 0.0),
)
"""The starting value of each of `PARAMETERS`: first those of admission, then those of discharge."""
# Positions on the axes of moves, of a move's terms, and of outcomes.
ADMISSION, DISCHARGE = range(2)
INTERCEPT, SHAPE, FIRST_COVARIATE = range(3)
MONTHS_IN_HOME, DIED_IN_HOME = range(2)
_BLOCK = 512
"""The number of trajectories that advance together, in loops that can be vectorised."""


@dataclass(frozen=True)
class DementiaModel:
    """The kernel. It follows `size` people in each stratum, `repeats` times each.

    Without strata, it follows `size` people from the whole population.
    """

    strata: tuple[DeathStratum, ...]
    size: int
    repeats: int
    cohort_seed: int
    noisy = True

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """The mean months in the home for each stratum, or two outcomes of the whole population."""
        return tuple(stratum.name for stratum in self.strata) or ("months_in_home", "died_in_home")

    def simulate(self, batch: Batch) -> Floats:
        """Run every parameter set of a batch. Axes: simulation, output."""
        cohort = draw_cohort(self.strata, int(batch.size or self.size), self.cohort_seed)
        coefficients = np.array(batch.columns(PARAMETERS), np.float64).reshape(-1, 2, len(_TERMS))
        means = simulate_cohort(
            coefficients, np.array(batch.seeds, np.int64), *cohort, self.repeats
        )
        return means[:, :, MONTHS_IN_HOME] if self.strata else means[:, 0]


_Unsigned = NDArray[np.uint64]


@kernel
def simulate_cohort(
    coefficients: Floats, seeds: Ints, covariates: Floats, death: Ints, repeats: int
) -> Floats:
    """Return the mean outcomes of each stratum's trajectories. Axes: set, stratum, outcome.

    `coefficients` has the axes set, move and term. `covariates` and `death` are those of a
    `Cohort`.
    """
    strata, people = death.shape
    means = np.zeros((len(seeds), strata, 2))
    last_month = death.max()
    # The baseline cumulative hazard tᵃ. Axes: move, month. It is padded with infinity, so that the
    # binary search needs no bounds check.
    baseline = np.full((2, 2 * last_month + 2), np.inf)
    shapes = np.full(2, np.nan)
    streams = np.empty(_BLOCK, np.uint64)
    scales, last = np.empty((2, _BLOCK)), np.empty(_BLOCK, np.uint64)
    for row in range(len(seeds)):
        terms = coefficients[row]
        # A cumulative hazard must rise from 0, so a shape of 0 or less fails the simulation.
        if not (terms[:, SHAPE].min() > 0 and np.isfinite(terms.sum())):
            means[row] = np.nan
            continue
        for move in range(2):
            if terms[move, SHAPE] != shapes[move]:
                shapes[move] = terms[move, SHAPE]
                for month in range(last_month):
                    baseline[move, month] = float(month) ** shapes[move]
        for stratum in range(strata):
            stratum_stream = bits_at(bits_at(np.uint64(seeds[row]), 1), stratum)
            sums, count = means[row, stratum], 0
            for person in range(people):
                person_stream = bits_at(stratum_stream, person)
                admission = _hazard_scale(terms, ADMISSION, covariates, stratum, person)
                discharge = _hazard_scale(terms, DISCHARGE, covariates, stratum, person)
                for repeat in range(repeats):
                    streams[count] = bits_at(person_stream, repeat)
                    scales[ADMISSION, count], scales[DISCHARGE, count] = admission, discharge
                    last[count] = death[stratum, person] - 1
                    count += 1
                    if count == _BLOCK:
                        _simulate_block(baseline, streams, scales, last, count, sums)
                        count = 0
            _simulate_block(baseline, streams, scales, last, count, sums)
    means /= people * repeats
    return means


@kernel_with(inline="always")
def _hazard_scale(terms: Floats, move: int, covariates: Floats, stratum: int, person: int) -> float:
    """Return exp(−xβ), which is the growth in tᵃ that adds 1 to a person's cumulative hazard."""
    score = terms[move, INTERCEPT]
    for column in range(4):
        score += terms[move, FIRST_COVARIATE + column] * covariates[stratum, person, column]
    return math.exp(-score)


@kernel
def _simulate_block(
    baseline: Floats, streams: _Unsigned, scales: Floats, last: _Unsigned, count: int, sums: Floats
) -> None:
    """Take a block of trajectories to their `last` months, and add their outcomes to `sums`.

    All make their first move, then those that remain make their second, and so on. Unlike a loop
    over one trajectory's moves, this has no branch that the processor cannot predict. For the same
    reason, the loops below add a comparison's 0 or 1 where an `if` would be usual.
    """
    # Unsigned indices spare numba the check for negative ones.
    active, now = np.arange(count).astype(np.uint64), np.zeros(count, np.uint64)
    month, thresholds = np.empty(count, np.uint64), np.empty(count)
    horizon = int(last[:count].max()) if count else 0
    months, died, draws = np.int64(0), 0, 0
    while count:
        # Admission: keep the trajectories that reach their threshold before death.
        _draw_waits(streams, draws, scales[ADMISSION], active, count, thresholds)
        remaining = 0
        for place in range(count):
            trajectory, kept = active[place], np.uint64(remaining)
            reached = baseline[ADMISSION, now[trajectory]] + thresholds[place]
            active[kept], thresholds[kept] = trajectory, reached
            remaining += reached < baseline[ADMISSION, last[trajectory]]
        count = remaining
        _first_month_beyond(baseline[ADMISSION], horizon, thresholds, count, month)

        # Discharge: those who never leave die in the home, and the others go round again.
        _draw_waits(streams, draws + 1, scales[DISCHARGE], active, count, thresholds)
        remaining = 0
        for place in range(count):
            trajectory, kept = active[place], np.uint64(remaining)
            wait = thresholds[place]
            now[trajectory], to_live = month[place], last[trajectory] - month[place]
            active[kept], thresholds[kept] = trajectory, wait
            leaves = wait < baseline[DISCHARGE, to_live]
            months += (1 - leaves) * (np.int64(to_live) + 1)
            remaining += leaves
        died += count - remaining
        count = remaining
        _first_month_beyond(baseline[DISCHARGE], horizon, thresholds, count, month)
        for place in range(count):
            months += np.int64(month[place])
            now[active[place]] += month[place]
        draws += 2
    sums[MONTHS_IN_HOME] += months
    sums[DIED_IN_HOME] += died


@kernel
def _draw_waits(
    streams: _Unsigned, draw: int, scales: Floats, active: _Unsigned, count: int, waits: Floats
) -> None:
    """Fill `waits` with the growth in tᵃ until each active trajectory's next move.

    The streams are gathered first, so that the loop that draws runs over contiguous memory and can
    be vectorised.
    """
    gathered = np.empty(count, np.uint64)
    for place in range(count):
        gathered[place], waits[place] = streams[active[place]], scales[active[place]]
    for place in range(count):
        waits[place] *= exponential_at(gathered[place], draw)


@kernel
def _first_month_beyond(
    cumulative: Floats, horizon: int, thresholds: Floats, count: int, month: _Unsigned
) -> None:
    """Fill `month` with the first month in which `cumulative` exceeds each threshold.

    This is a binary search without branches. No answer is later than `horizon`.
    """
    step = 1
    while 2 * step < horizon:
        step *= 2
    month[:count] = 1
    while step:
        jump, ahead = np.uint64(step), np.uint64(step - 1)
        for place in range(count):
            month[place] += jump * np.uint64(cumulative[month[place] + ahead] <= thresholds[place])
        step //= 2
