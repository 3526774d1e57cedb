"""The dementia model as the engine sees it."""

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
ADMISSION, DISCHARGE = range(2)
INTERCEPT, SHAPE, FIRST_COVARIATE = range(3)
MONTHS_IN_HOME, DIED_IN_HOME = range(2)
_BLOCK = 512  # trajectories that advance together


@dataclass(frozen=True)
class DementiaModel:
    """`size` people in each stratum, or in the whole population, each followed `repeats` times."""

    strata: tuple[DeathStratum, ...]
    size: int
    repeats: int
    cohort_seed: int
    noisy = True

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        return tuple(trajectory.name for trajectory in self.strata) or (
            "months_in_home",
            "died_in_home",
        )

    def simulate(self, batch: Batch) -> Floats:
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
    """Means over each stratum's trajectories. Axes: set, stratum, outcome.

    `coefficients` has the axes set, move and term. The others are those of a `Cohort`.
    """
    strata, people = death.shape
    means = np.zeros((len(seeds), strata, 2))
    last_month = death.max()
    # Axes: move, month. The padding lets a binary search do without a bounds check.
    baseline = np.full((2, 2 * last_month + 2), np.inf)
    shapes = np.full(2, np.nan)
    streams = np.empty(_BLOCK, np.uint64)
    scales, last = np.empty((2, _BLOCK)), np.empty(_BLOCK, np.uint64)
    for row in range(len(seeds)):
        terms = coefficients[row]
        # A cumulative hazard must rise from 0.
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
    """The growth of tᵃ that adds 1 to a person's cumulative hazard."""
    score = terms[move, INTERCEPT]
    for column in range(4):
        score += terms[move, FIRST_COVARIATE + column] * covariates[stratum, person, column]
    return math.exp(-score)


@kernel
def _simulate_block(
    baseline: Floats, streams: _Unsigned, scales: Floats, last: _Unsigned, count: int, sums: Floats
) -> None:
    """Take a block of trajectories to their `last` months, and add their outcomes to `sums`.

    They all make their first move, then those that are left their second, and so on. Unlike a
    loop over one trajectory's moves, this has no branch that the processor cannot foresee.
    """
    # Unsigned indices spare numba the check for negative ones.
    active, now = np.arange(count).astype(np.uint64), np.zeros(count, np.uint64)
    month, thresholds = np.empty(count, np.uint64), np.empty(count)
    horizon = int(last[:count].max()) if count else 0
    months, died, draws = np.int64(0), 0, 0
    while count:
        _draw_waits(streams, draws, scales[ADMISSION], active, count, thresholds)
        remaining = 0
        for place in range(count):
            trajectory, kept = active[place], np.uint64(remaining)
            reached = baseline[ADMISSION, now[trajectory]] + thresholds[place]
            active[kept], thresholds[kept] = trajectory, reached
            remaining += reached < baseline[ADMISSION, last[trajectory]]
        count = remaining
        _first_month_beyond(baseline[ADMISSION], horizon, thresholds, count, month)

        _draw_waits(streams, draws + 1, scales[DISCHARGE], active, count, thresholds)
        remaining = 0
        for place in range(count):
            trajectory, kept, wait = active[place], np.uint64(remaining), thresholds[place]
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
    """Gathering first leaves a loop over neighbours, which can be vectorised."""
    gathered = np.empty(count, np.uint64)
    for place in range(count):
        gathered[place], waits[place] = streams[active[place]], scales[active[place]]
    for place in range(count):
        waits[place] *= exponential_at(gathered[place], draw)


@kernel
def _first_month_beyond(
    cumulative: Floats, horizon: int, thresholds: Floats, count: int, month: _Unsigned
) -> None:
    """For each of `thresholds`, the first month in which `cumulative` exceeds it: at most `horizon`."""
    step = 1
    while 2 * step < horizon:
        step *= 2
    month[:count] = 1
    while step:
        jump, ahead = np.uint64(step), np.uint64(step - 1)
        for place in range(count):
            month[place] += jump * np.uint64(cumulative[month[place] + ahead] <= thresholds[place])
        step //= 2
