"""Tempered sequential Monte Carlo, for a likelihood that is cheap, as a surrogate's is.

The sampler is that of Del Moral, Doucet and Jasra (2006, JRSS B). Particles go from a starting
density to the posterior, along the path start^(1 - t) × (prior × likelihood)^t. Each step:

1. raises the temperature t as far as the effective sample size allows (Jasra et al. 2011);
2. reweighs and resamples the particles;
3. spreads the copies apart, by any `Move` that leaves the density at t unchanged.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.inference.centring import CentredCoordinates, can_centre
from calib.inference.metropolis import metropolis_step
from calib.inference.particles import Particles
from calib.priors.scores import to_points
from calib.priors.space import Space
from calib.problem.search import Evaluations
from calib.stats.mixture import Mixture, log_prior
from calib.stats.mixture_fitting import fit_mixture
from calib.stats.resampling import resample
from calib.stats.weighted import effective_sample_size, normalised

LogLikelihood = Callable[[Floats], Floats]
"""Takes allowed points, on the parameters' own scales, and gives a value for each."""

_SURVIVING_SHARE = 0.4
"""Each rise of the temperature leaves an effective sample size of this share of the particles."""
_MOST_TEMPERATURES = 60
_MOST_FIRST_DRAWS = 200
"""The number of batches to draw from the start in search of possible points."""
_USUAL_EFFORT, _THOROUGH_EFFORT = 0.7, 3.5
"""How far particles move after resampling, in autocorrelation times."""
_FEW_PARAMETERS = 8
"""With fewer, and no hierarchy, resampling alone is enough to place thousands of particles."""
_SETTLED, _MOST_TURNS = 0.15, 10
"""Other thorough samples are moved until their `drift` is this small, in at most so many turns."""
_SWEEPS, _SWEEP_STEP, _SWEEP_FREEDOM = (4, 8, 16), 2.0, 4
"""They first get sweeps of one parameter at a time, by Student steps of twice its spread. Each of
these numbers of sweeps is made only if the one before still changed the sample.
"""
_CHANCE_DRIFT = 4.0
"""Between two sound samples, a mean may differ by this over the root of their size, in sds."""
_FORGOTTEN = 0.5
"""Particles that correlate less than this with earlier ones give a fair test of those."""
_MOST_FITTED = 600
"""A mixture is fitted to at most this many particles, or to 100 for each parameter."""
_FAR = 2.5
"""A point is outside a sample if it is this many times as far out as the remotest draw."""
_JUMP_SHARE, _DIFFERENTIAL_SHARE = 0.3, 0.2
"""The shares of `MixtureMove`'s proposals that are independent draws, and differential steps."""
_ACCEPTANCE_WANTED = 0.35
"""The rate towards which the step of the Crank-Nicolson proposals is tuned."""
_WIDENING = 1.05
"""A mixture is a little too narrow for new particles, having been fitted to the present ones."""


class Infeasible(Exception):
    """No draw was found at which the constraints hold and the likelihood is above 0."""


@dataclass(frozen=True, eq=False)
class TemperedTarget:
    """The density start^(1 - t) × (prior × likelihood)^t, over normal scores."""

    space: Space
    log_likelihood: LogLikelihood
    start: Mixture
    temperature: float

    def log_base(self, scores: Floats) -> Floats:
        """The log density without the likelihood's factor."""
        rest = 1 - self.temperature
        return self.temperature * log_prior(scores) + rest * self.start.log_density(scores)

    def evaluate(self, scores: Floats) -> Particles:
        """Particles at these scores. The likelihood is 0 where a constraint is broken."""
        points, logs = to_points(self.space, scores), np.full(len(scores), -np.inf)
        if (allowed := self.space.allowed(points)).any():
            logs[allowed] = self.log_likelihood(points[allowed])
        logs[~np.isfinite(logs)] = -np.inf
        return Particles.unweighted(scores, Evaluations.none(points, 0), logs)

    def metropolis(
        self, rng: np.random.Generator, particles: Particles, scores: Floats, log_hastings: Floats
    ) -> Bools:
        """Move each particle to its candidate in `scores`, or not, and say which moved.

        `log_hastings` is the log density of proposing the way back, less that of the way there.
        """

        def evaluate(rows: Ints) -> Particles:
            return self.evaluate(scores[rows])

        log_ratios = self.log_base(scores) - self.log_base(particles.scores) + log_hastings
        return metropolis_step(rng, particles, log_ratios, evaluate, power=self.temperature)


class Move(Protocol):
    """A Markov kernel. It may keep what it learns from one temperature for the next."""

    def __call__(
        self, rng: np.random.Generator, particles: Particles, target: TemperedTarget, effort: float
    ) -> None:
        """Move the particles in place for about `effort` autocorrelation times."""


@dataclass(frozen=True, eq=False)
class TemperedSample:
    """Equally weighted draws from the prior times a likelihood."""

    space: Space
    scores: Floats
    log_likelihoods: Floats
    log_evidence: float
    """The log of the likelihood's mean over the prior, with 0 where a constraint is broken."""
    drift: float | None = None
    """About how many standard deviations the draws' distribution might still move with more steps.

    It is measured only for a thorough sample of a hierarchy, or of many parameters.
    """

    @cached_property
    def points(self) -> Floats:
        """The draws on the parameters' own scales."""
        return to_points(self.space, self.scores)

    @cached_property
    def mixture(self) -> Mixture:
        """A normal mixture fitted to the draws."""
        return mixture_of(self.scores)

    def share_outside(self, other: "TemperedSample") -> float:
        """The share of the other's draws that lie far from every draw of this one."""
        reach = _FAR**2 * self.mixture.squared_distances(self.scores).min(axis=0).max()
        return float(np.mean(self.mixture.squared_distances(other.scores).min(axis=0) > reach))


def tempered_smc(
    rng: np.random.Generator,
    space: Space,
    log_likelihood: LogLikelihood,
    count: int,
    *,
    start: Mixture | None = None,
    move: Move | None = None,
    thorough: bool = False,
) -> TemperedSample:
    """Draw `count` particles from the prior times the likelihood.

    Args:
        rng: The source of all random numbers.
        space: The prior and its constraints.
        log_likelihood: It is called some tens of times, each on about `count` points.
        count: The number of particles.
        start: The density to start from, which is the prior by default. See `starting_density`.
        move: The Markov kernel, by default a `MixtureMove`, or for a hierarchy an `InterwovenMove`.
        thorough: Whether to move the final particles until they are all but independent.

    Raises:
        Infeasible: If hardly any draw from the start is possible.
    """
    start = Mixture.prior(len(space)) if start is None else start
    move = move or (InterwovenMove(space) if can_centre(space) else MixtureMove())
    drift = None
    target = TemperedTarget(space, log_likelihood, start, temperature=0.0)
    particles, log_evidence = _first_particles(rng, target, count)
    for step in range(1, _MOST_TEMPERATURES + 1):
        scores, rest = particles.scores, 1 - target.temperature
        gains = particles.log_likelihoods + log_prior(scores) - start.log_density(scores)
        rise = rest
        if step < _MOST_TEMPERATURES:
            rise = next_temperature(partial(surviving_share, gains), _SURVIVING_SHARE, high=rest)
        last = rise == rest
        target = replace(target, temperature=1.0 if last else target.temperature + rise)
        log_evidence += float(np.logaddexp.reduce(rise * gains)) - math.log(len(gains))
        particles = particles[resample(rng, normalised(rise * gains), count)]
        if thorough and last and (len(space) >= _FEW_PARAMETERS or space.conditional.any()):
            drift = _move_until_settled(rng, particles, target, move)
        else:
            move(rng, particles, target, _THOROUGH_EFFORT if thorough and last else _USUAL_EFFORT)
        if last:
            break
    return TemperedSample(space, particles.scores, particles.log_likelihoods, log_evidence, drift)


def _move_until_settled(
    rng: np.random.Generator, particles: Particles, target: TemperedTarget, move: Move
) -> float:
    """Move the particles until their distribution stays as it is, and give the `drift` left.

    In many dimensions the particles lag behind the temperature, and all of them alike. Each may
    then move freely while the whole sample is still far off, so the sample is compared with an
    earlier state. A shift is divided by one less the correlation, as an autoregression would
    complete it. The `move` seldom reaches a skewed tail, and so would not show that one is lacking.
    Sweeps therefore come first, and go on for as long as they change the sample.
    """

    def features() -> Floats:
        places = np.hstack([particles.scores, to_points(target.space, particles.scores)])
        spreads = np.abs(places - np.median(places, axis=0))
        return np.column_stack([places, spreads, particles.log_likelihoods])

    sweep = partial(move.in_centred, _sweep) if isinstance(move, InterwovenMove) else _sweep
    earlier, chance, drift = features(), _CHANCE_DRIFT / math.sqrt(len(particles)), math.inf
    for sweeps in _SWEEPS:
        sweep(rng, particles, target, sweeps)
        before, earlier = earlier, features()
        if (swept := _rank_change(before, earlier)[0]) <= chance:
            break
    for _ in range(_MOST_TURNS):
        move(rng, particles, target, _THOROUGH_EFFORT)
        shift, correlation = _rank_change(earlier, now := features())
        drift = max(shift, chance) / max(1 - correlation, 1e-3)
        if drift <= max(_SETTLED, 2 * chance):
            break
        if correlation < _FORGOTTEN:
            earlier = now
    return max(drift, swept)


def _sweep(
    rng: np.random.Generator, particles: Particles, target: TemperedTarget, effort: float
) -> None:
    """Make `effort` sweeps of long steps in one coordinate at a time.

    They fill a skewed parameter's tail, which steps that are shaped like a normal fit seldom reach.
    """
    count, dimension = particles.scores.shape
    steps = _SWEEP_STEP * particles.scores.std(axis=0)
    for column in np.tile(np.arange(dimension), math.ceil(effort)):
        scores = particles.scores.copy()
        scores[:, column] += steps[column] * rng.standard_t(_SWEEP_FREEDOM, count)
        target.metropolis(rng, particles, scores, np.zeros(count))


def _rank_change(before: Floats, after: Floats) -> tuple[float, float]:
    """The largest shift of a column's mean rank, in sds, and the largest rank correlation."""
    from scipy.stats import rankdata

    ranks = rankdata(np.vstack([before, after]), axis=0).reshape(2, *before.shape)
    means = ranks.mean(axis=1, keepdims=True)
    ranks -= means
    variances = np.square(ranks).mean(axis=(0, 1)) + 1e-300
    shifts = np.abs(means[1, 0] - means[0, 0]) / np.sqrt(variances)
    return float(shifts.max()), float(((ranks[0] * ranks[1]).mean(axis=0) / variances).max())


def next_temperature(
    size_at: Callable[[float], float],
    wanted: float,
    *,
    high: float = 1.0,
    log_low: float = -200.0,
    bisections: int = 14,
) -> float:
    """The highest power at which an effective sample size is still `wanted`.

    It is `high` if that will do, and is otherwise found by bisecting its logarithm.

    >>> round(next_temperature(lambda power: 1 / power, 1000, bisections=30), 6)
    0.001
    """
    if size_at(high) >= wanted:
        return high
    log_high = math.log(high)
    for _ in range(bisections):
        middle = (log_low + log_high) / 2
        if size_at(math.exp(middle)) >= wanted:
            log_low = middle
        else:
            log_high = middle
    return math.exp(log_low)


def surviving_share(log_weights: Floats, power: float) -> float:
    """The effective sample size of the weights to this power, as a share of their number."""
    return effective_sample_size(normalised(power * log_weights)) / len(log_weights)


def starting_density(mixtures: Sequence[Mixture], prior_share: float) -> Mixture:
    """Equal parts of these normal mixtures, with heavy tails and a share of the prior.

    A start that covers the modes of earlier samples keeps them, where the prior might lose one.
    """
    return Mixture.blend([(1.0, each) for each in mixtures]).heavy_tailed(prior_share)


def mixture_of(scores: Floats) -> Mixture:
    """A normal mixture for equally weighted particles, some of which may be copies."""
    step = math.ceil(len(scores) / max(_MOST_FITTED, 100 * scores.shape[1]))
    distinct, counts = np.unique(scores[::step], axis=0, return_counts=True)
    return fit_mixture(np.random.default_rng(0), distinct, counts / counts.sum())


def _first_particles(
    rng: np.random.Generator, target: TemperedTarget, count: int
) -> tuple[Particles, float]:
    """Possible draws from the start, and the log of their share of all the draws."""
    parts, drawn = [], 0
    for turn in range(1, _MOST_FIRST_DRAWS + 1):
        tried = target.evaluate(target.start.sample(rng, count * min(turn, 10)))
        parts.append(tried[np.isfinite(tried.log_likelihoods)])
        drawn += len(tried)
        if sum(map(len, parts)) >= count / 2:
            break
    particles = Particles.join(parts)
    if len(particles) <= len(target.space) + 2:
        raise Infeasible
    return particles, math.log(len(particles) / drawn)


class MixtureMove:
    """Metropolis steps of three kinds, shaped by a normal mixture that is fitted to the particles.

    - A preconditioned Crank-Nicolson step (Cotter et al. 2013, Statistical Science) stays within
      one component. Its acceptance does not fall with the dimension where that component fits.
    - An independent draw from the mixture carries particles between modes.
    - A differential evolution step (ter Braak 2006, Statistics and Computing) goes along the
      difference of two particles, and so follows shapes that the mixture misses.
    """

    def __init__(self) -> None:
        self._step_size = 0.7
        """The Crank-Nicolson β: 0 stays in place, and 1 is a new draw from the component."""

    def __call__(
        self, rng: np.random.Generator, particles: Particles, target: TemperedTarget, effort: float
    ) -> None:
        fitted = mixture_of(particles.scores)
        mixture = Mixture(fitted.shares, fitted.means, _WIDENING * fitted.roots)
        decorrelation = 0.0
        for _ in range(math.ceil(effort * (8 + mixture.dimension / 2))):
            scores, log_hastings, step_sizes, local = self._propose(rng, particles.scores, mixture)
            moved = target.metropolis(rng, particles, scores, log_hastings)
            if local.any():
                change = math.exp(1.5 * (moved[local].mean() - _ACCEPTANCE_WANTED))
                self._step_size = min(max(self._step_size * change, 1e-3), 1)
            # An accepted step of size β keeps a correlation of sqrt(1 - β²) with where it began.
            decorrelation += float(np.mean(np.where(moved, 1 - np.sqrt(1 - step_sizes**2), 0)))
            if decorrelation >= effort:
                break

    def _propose(
        self, rng: np.random.Generator, old: Floats, mixture: Mixture
    ) -> tuple[Floats, Floats, Floats, Bools]:
        """Candidates, their log Hastings ratios, their step sizes, and which are Crank-Nicolson."""
        count, dimension = old.shape
        kinds: Floats = rng.random(size=(count,))
        jumps, differential = kinds < _JUMP_SHARE, kinds > 1 - _DIFFERENTIAL_SHARE
        chances, log_before = mixture.responsibilities(mixture.standardised(old))
        chances[:, jumps] = mixture.shares[:, None]
        chosen = (chances.cumsum(axis=0) < rng.random(count)).sum(axis=0)
        step_sizes = np.where(jumps, 1, self._step_size)
        new, noise = old.copy(), step_sizes[:, None] * rng.standard_normal(old.shape)
        for component, (mean, root) in enumerate(zip(mixture.means, mixture.roots, strict=True)):
            rows = chosen == component
            kept = np.sqrt(1 - step_sizes[rows, None] ** 2)
            new[rows] = mean + kept * (old[rows] - mean) + noise[rows] @ root.T
        # Both those kinds are reversible with respect to the mixture.
        log_hastings = log_before - mixture.responsibilities(mixture.standardised(new))[1]
        one, other = rng.integers(count, size=(2, int(differential.sum())))
        # The lengths span a factor of 20, up to about the best one for a normal target.
        lengths = np.power(10, rng.uniform(-1.3, 0, len(one))) * min(1, 2 / math.sqrt(dimension))
        new[differential] = old[differential] + lengths[:, None] * (old[one] - old[other])
        log_hastings[differential], step_sizes[differential] = 0, lengths
        return new, log_hastings, step_sizes, ~jumps & ~differential


@dataclass(frozen=True, eq=False)
class _CentredTarget(TemperedTarget):
    """The same density, over centred coordinates in place of scores."""

    centring: CentredCoordinates

    def metropolis(
        self, rng: np.random.Generator, particles: Particles, scores: Floats, log_hastings: Floats
    ) -> Bools:
        (old, log_old), (new, log_new) = map(self.centring.scores, (particles.scores, scores))

        def evaluate(rows: Ints) -> Particles:
            return replace(self.evaluate(new[rows]), scores=scores[rows])

        possible = np.isfinite(log_old) & np.isfinite(log_new)
        log_ratios = self.log_base(new) - self.log_base(old) + log_hastings
        log_ratios[possible] += log_new[possible] - log_old[possible]
        log_ratios[~possible] = -np.inf
        return metropolis_step(rng, particles, log_ratios, evaluate, power=self.temperature)


class InterwovenMove:
    """A `MixtureMove` in the scores, and then one in a hierarchy's centred coordinates."""

    def __init__(self, space: Space) -> None:
        self._centring = CentredCoordinates(space)
        self._in_scores, self._in_centred = MixtureMove(), MixtureMove()

    def __call__(
        self, rng: np.random.Generator, particles: Particles, target: TemperedTarget, effort: float
    ) -> None:
        self._in_scores(rng, particles, target, effort / 2)
        self.in_centred(self._in_centred, rng, particles, target, effort / 2)

    def in_centred(
        self,
        move: Move,
        rng: np.random.Generator,
        particles: Particles,
        target: TemperedTarget,
        effort: float,
    ) -> None:
        """Make any move in the centred coordinates."""
        before = self._centring.coordinates(particles.scores)
        # The copy shares all its other arrays, which the move changes in place.
        centred = replace(particles, scores=before.copy())
        same = target.space, target.log_likelihood, target.start, target.temperature
        move(rng, centred, _CentredTarget(*same, self._centring), effort)
        moved = (centred.scores != before).any(axis=1)
        particles.scores[moved] = self._centring.scores(centred.scores[moved])[0]
