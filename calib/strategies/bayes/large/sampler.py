"""Importance sampling from Hamiltonian chains that run on a surrogate of the model.

Each *wave* fits the surrogate to the runs so far, moves the chains on its posterior, and runs the
model at their states. The likelihood's power rises from wave to wave, until it is 1. From then on,
each run is weighted by its real likelihood over the surrogate's, which makes the sample exact
(Vihola, Helske and Franks 2020, Scandinavian Journal of Statistics). The surrogate's errors cost
precision, and the chains' own steps cost no runs.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from calib.arrays import Bools, Floats
from calib.inference.averaging import AveragingSearch
from calib.inference.budget import remaining_budget, until_stopped
from calib.inference.climbs import Summit
from calib.inference.known import FRESH_DRAWS, KnownRuns, closest
from calib.inference.particles import Particles
from calib.inference.proposals import queue_length
from calib.inference.replay import remember
from calib.inference.surrogate.loop import one_thread
from calib.priors.scores import to_points
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Search
from calib.stats.hamiltonian import Chains
from calib.stats.mixture import Mixture, log_prior
from calib.stats.mixture_fitting import fit_normal
from calib.strategies.bayes.large.density import SurrogatePosterior
from calib.strategies.bayes.large.dependence import Dependence
from calib.strategies.bayes.large.draws import (
    CHAINS,
    USUAL_TRANSITIONS,
    Draws,
    WarmChains,
    are_joined,
    posterior_draws,
    training_draws,
    warmed_up,
)
from calib.strategies.bayes.large.inputs import ModelInputs
from calib.strategies.bayes.large.responses import Responses
from calib.strategies.bayes.large.surrogate import Surrogate
from calib.strategies.bayes.large.training import TrainingSet
from calib.strategies.bayes.large.waves import Wave, Waves
from calib.strategies.bayes.mode_search import Coverage, ModeSearch, separate
from calib.strategies.bayes.outlook import Outlook
from calib.strategies.bayes.particles import LikelihoodParticles
from calib.strategies.bayes.scoring import Scorer
from calib.strategies.bayes.verdict import draws_needed

_RUNS_PER_INPUT = 4
"""A wave has at least this many runs for each input that one response reads."""
_LEAST_LEAP, _USUAL_LEAP, _LONGEST_LEAP = 1.5, 8.0, 1000.0
"""Factors by which a wave raises the power: after poor, fair and all but exact predictions."""
_SPARE_SUCCESSES = 8
"""Where most runs fail, the chains start once so many more have succeeded than there are
parameters.
"""
_LEARNING_WAVES, _HOPED_EFFICIENCY = 4, 0.4
"""The first few untempered waves yield little, so the forecast assumes that later ones yield this.
"""
_TEMPERING_SHARE = 0.5
"""The power rises fast enough to reach 1 within this share of the budget."""
_FIRST_CLIMB_SHARE = 0.4
"""The most of a budget that the climb takes with which a user's own likelihood begins."""
_GROWTH, _LAST_WAVE = 0.4, 1.5
"""A wave at the full likelihood has this share of the runs before it. It takes all that is left if
that is less than so many times its size.
"""
_LARGEST_WAVE = 4096
"""A time limit cannot interrupt the chains, and so many draws take them at most about 30 s."""
_SETTLED = 0.93
"""With this many effective draws for each run, refitting is not worth its time."""
_GAIN = 0.9
"""A fit is a gain if it leaves less than this share of the error."""
_POOR, _MOST_PROBES = 0.3, 4
"""With fewer effective draws for each run, a dependence may have been missed, so it is sought
again, up to so many times in all.
"""
_DAMPING, _NOISY_DAMPING = 0.85, 0.5
"""The least power of the surrogate's likelihood at the end, for a model without noise and with it.
"""
_UNKNOWN = 3.0
"""The surrogate does not know a summit if it underrates its log-likelihood by this much."""
_MOST_SUMMITS = 8
_NEGLIGIBLE = 6.0
"""A summit need not be reached if its log mass is this much below the posterior's."""
_VAGUEST_RECORD = 0.05
"""The ledger records the draws' density only if its log normalising constant is known this well."""
_OUTWEIGHED = 12.0
"""The chains move to a summit that they have missed if its log mass is this much above theirs."""


T = TypeVar("T")


class ChainSampler:
    """Runs the waves, and holds their particles. It may take over another's search for `modes`."""

    def __init__(self, search: Search, modes: ModeSearch | None = None) -> None:
        self.search, self._space, self._first = search, search.problem.space, search.used
        self.scorer, self.outlook, self._known = Scorer(search), Outlook(search), KnownRuns(search)
        self.modes = modes or ModeSearch(search, self.scorer.submit_probes)
        self._responses = Responses(search.problem)
        self.inputs = ModelInputs(self._space, self._responses.are_scales)
        self._dependence = Dependence(search, self.inputs, self._responses)
        self._training = TrainingSet(search, self.scorer, self.inputs, self._responses)
        self.waves = Waves(search, self.scorer)
        self.power = 0.0
        """The power of the likelihood that the chains aim at, before any damping."""
        self.unreached: list[Summit] = []
        """The summits with some mass that the chains do not visit."""
        self._density: SurrogatePosterior | None = None
        self._chains: Chains | None = None
        self._draws: Draws | None = None
        self._has_known_to_take = search.known.count > 0
        self._drawn_from: SurrogatePosterior | None = None
        """The density of the last draws."""
        self._outline: Mixture | None = None
        """What the ledger records for the untempered waves, with each run's correction."""
        self._last_fit = 0, 0
        """The number of waves, and of this sampler's runs, when the surrogate was last fitted."""

    @property
    def particles(self) -> LikelihoodParticles:
        """The runs that count, or else the last wave's. The scorer may hold their outputs."""
        return self.waves.particles

    @property
    def has_draws(self) -> bool:
        """Whether any particle has a likelihood above 0."""
        return bool(self.particles.possible.any())

    @property
    def inputs_read(self) -> int:
        """How many parameters the model has been seen to read."""
        return self._dependence.parameters_read

    @property
    def coverage(self) -> Coverage:
        """How densely the chains draw, if they mix. Some untempered wave must count."""
        density, draws, pool = self._drawn_from, self._draws, self.particles
        assert density
        assert draws

        def log_intensity(scores: Floats) -> Floats:
            positions = density.positions(scores)
            with np.errstate(all="ignore"):
                logs = density.in_scores(positions, density.log_density(positions))[1]
            # The chains have shown no sign of reaching anything so far above their highest draw.
            logs[logs > draws.log_densities.max() + len(self._space) + _UNKNOWN] = -np.inf
            return logs - draws.log_normaliser + math.log(len(pool))

        return Coverage(log_intensity, pool)

    def own_runs(self) -> Evaluations:
        """The runs that this search made and still learns from, with their outputs."""
        runs = self._training.runs
        return runs[runs.index >= self._first]

    def locate(self, limit: int) -> None:
        """Sample until a wave has been drawn at the full likelihood, within `limit`."""
        self.outlook.keep_quiet()
        self._sample(limit, lambda: self._draws is not None and self.power == 1)

    def seek_modes(self, limit: int, noise: float) -> None:
        """Make the climbs that a budget allows, and see whether the chains visit their summits."""
        budget = limit - self._first
        if not noise:
            self.outlook.speak()
        if self.power == 1 and self.modes.can_afford(budget):
            self.modes.climb(self._training.particles, budget, limit, noise, lambda reserved: None)
        elif self.power == 1:
            self.modes.climb_briefly(self._training.particles, budget, limit, noise)
        self.visit_summits(limit)

    def visit_summits(self, limit: int) -> None:
        """Teach the surrogate the summits that have been found, and note any `unreached` ones."""
        if unknown := [each for each in self._summits if self._is_unknown(each)]:
            new = self._run_around(unknown, limit)
            self._training.add(new, np.full(len(new), np.inf))
            self._refit()
        self.unreached = self.unreached_summits()
        is_alone = len(separate(self.unreached)) == 1
        if is_alone and self.unreached[0].log_mass > self.waves.log_integral + _OUTWEIGHED:
            self._move_to(self.unreached[0], limit)

    def unreached_summits(self) -> list[Summit]:
        """The summits with some mass that the chains do not visit at present. It takes no runs."""
        if not (summits := self._summits):
            return []
        assert self._density
        assert self._chains
        starts = np.array([each.scores for each in summits])
        test = partial(are_joined, self.search.rng, self._density, self._chains, starts)
        pairs = zip(summits, self._remembered(Bools, test), strict=True)
        return [each for each, joined in pairs if not joined or self._is_unknown(each)]

    @property
    def _summits(self) -> list[Summit]:
        """Those that the chains must visit, once they have drawn from the posterior."""
        if not (self._draws and self.waves.shares):
            return []
        summits = self.modes.weighty(self.waves.log_integral)
        if not self._responses.is_scalar:
            # With residuals, a summit's Laplace approximation tells its mass well enough.
            summits = [e for e in summits if e.log_mass > self.waves.log_integral - _NEGLIGIBLE]
        return summits[:_MOST_SUMMITS]

    @property
    def training_runs(self) -> LikelihoodParticles:
        """The runs that the surrogate may learn from, without their outputs."""
        return self._training.particles

    def advance(self, limit: int, pause: float = math.inf) -> None:
        """Sample until `search.used` reaches `limit`, or passes `pause`."""
        if pause == math.inf:
            self.outlook.speak()
        self._sample(limit, lambda: self.search.used >= pause)

    def _sample(self, limit: int, is_done: Callable[[], bool]) -> None:
        while remaining_budget(self.search, limit) and not is_done():
            used = self.search.used
            if self._chains is None:
                self._start(limit)
            else:
                self._next_wave(limit)
            if self.search.used == used and self._chains is None:
                return

    def _start(self, limit: int) -> None:
        """Run the prior until there is enough to learn from, and put the chains at good runs."""
        search, size, training = self.search, self._smallest_wave(limit), self._training
        # Runs from much narrower priors would hold the chains where those were, so they wait.
        if not self._known.too_narrow:
            self._take_known()
        if training.successes < size / 2:
            fresh = FRESH_DRAWS * (len(self._space) + 1) if search.known.reused else 0
            self._run_prior(max(size, fresh, (search.used - self._first) // 2), limit)
            if training.successes < min(size / 2, len(self._space) + _SPARE_SUCCESSES):
                return
        elif any(each.space for each in search.known.draws):
            self._run_prior(FRESH_DRAWS * (len(self._space) + 1), limit)
        self._probe(limit)
        pool = training.particles[training.particles.possible]
        if self._responses.is_scalar and not self.waves.shares:
            most = min(_FIRST_CLIMB_SHARE * (limit - self._first), remaining_budget(search, limit))
            if summit := self.modes.first_summit(pool, int(most)):
                self._move_to(summit, limit)
        if self._chains is None:
            pool = pool[np.argsort(-pool.log_likelihoods, kind="stable")[: 4 * size]]
            high, middle = np.quantile(pool.log_likelihoods, [0.9, 0.5])
            self.power = min(self._tolerated / max(high - middle, 1e-9), 1)
            rows = np.linspace(0, len(pool) // 2, CHAINS).astype(int)
            self._chains = Chains.at(pool.scores[rows], self.inputs.stepped)
            self._refit()

    def _run_prior(self, count: int, limit: int) -> None:
        search, count = self.search, min(count, remaining_budget(self.search, limit))
        points = self._space.sample(search.rng, count, until=until_stopped(search))
        runs = search.submit(points, draws=ProposalRecord())()
        scores = self._known.scores(runs)
        self._end_wave(self._scored(scores, runs, log_prior(scores)), None, limit)

    def _take_known(self) -> None:
        """Learn from the runs from before the search, and weigh those that can be, once."""
        if self._has_known_to_take:
            self._has_known_to_take = False
            self._training.add_known(self._known, closest(self.search, self._training.most))
            self.waves.add_known(self._known, self.scorer)

    def _next_wave(self, limit: int) -> None:
        search, size = self.search, (smallest := self._smallest_wave(limit))
        if len(self.waves.all) > self._last_fit[0]:
            self._adapt(size, limit)
        assert self._density
        assert self._chains
        if not (left := remaining_budget(search, limit)):
            return
        if self.power == 1 and self._draws:
            # The less the last wave yielded, the more there is to learn before a large one.
            spent = sum(wave.simulated for wave in self.waves.all)
            size = max(size, round(_GROWTH * spent * max(self.waves.all[-1].efficiency, 0.4)))
        size = CHAINS * math.ceil(
            min(size, search.batch_limit * 8, max(smallest, _LARGEST_WAVE)) / CHAINS
        )
        size = left if left < _LAST_WAVE * size else size
        draw = partial(training_draws, search.rng, self._density, self._chains, size)
        if self.power == 1:
            transitions = self._draws.transitions if self._draws else USUAL_TRANSITIONS
            draw = partial(
                posterior_draws, search.rng, self._density, self._chains, size, transitions
            )
        self._draws = draws = self._remembered(Draws, draw)
        self._chains, self._drawn_from = draws.chains, self._density
        scores = draws.scores.reshape(-1, len(self._space))[:size]
        logs = draws.log_densities.ravel()[:size] - draws.log_normaliser
        is_known = draws.are_independent and draws.normaliser_error <= _VAGUEST_RECORD
        self._end_wave(self._run(scores, logs, self._outline if is_known else None), draws, limit)
        # An outline that was fitted to the very runs that it stands for would bias their weights.
        if self.power == 1 and not self._outline and (normal := fit_normal(scores)):
            self._outline = normal.heavy_tailed(0.0)

    def _adapt(self, size: int, limit: int) -> None:
        """Set the power from the last wave's errors, and refit the surrogate if that may help."""
        assert self._density
        last, search = self.waves.all[-1], self.search
        if self.power < 1:
            leap = _USUAL_LEAP * self._tolerated / 2 / max(last.error, 1e-9)
            longest = _LONGEST_LEAP if last.error < 0.05 else _USUAL_LEAP
            runs = _TEMPERING_SHARE * (limit - self._first) - (search.used - self._first)
            needed = self.power ** (-1 / max(runs / size, 1))
            self.power = min(self.power * max(min(leap, longest), _LEAST_LEAP, needed), 1)
            if self.power == 1:
                self._probe(limit)
        elif last.efficiency >= _SETTLED or self._has_stalled():
            self._take_known()
            return
        elif last.efficiency < _POOR and self._dependence.probes < _MOST_PROBES:
            self._probe(limit)
        if last.is_untempered:
            self._take_known()
        self._refit(last.error if last.is_untempered else 0.0)

    def _has_stalled(self) -> bool:
        """Whether the last fit was no gain, as under noise, and the runs have not doubled since."""
        waves, (count, used) = self.waves.all, self._last_fit
        if count < 1 or not waves[count - 1].is_untempered or waves[-1].efficiency < _POOR:
            return False
        is_no_gain = waves[-1].error > _GAIN * waves[count - 1].error
        return is_no_gain and self.search.used - self._first < 2 * used

    def _refit(self, error: float = 0.0) -> None:
        """Fit the surrogate, and warm the chains up on it.

        After an `error` at the full likelihood, its power is damped. The draws are then a little
        too wide, as is the real posterior of a model whose noise makes that error.
        """
        search, last = self.search, self._density
        least = _NOISY_DAMPING if self.modes.noise else _DAMPING
        power = self.power * max(1 / (1 + error**2 / len(self._space)), least)

        def fit() -> Surrogate:
            data, reads = self._training.data(power), self._dependence.reads
            return Surrogate.fit(search.rng, self._responses, reads, data, power)

        parts = self._space, self.inputs, self._responses, self._remembered(Surrogate, fit)
        density = SurrogatePosterior(*parts, power, last.centrings if last else [])
        assert self._chains
        before, is_final = last.power if last else power, self.power == 1
        warm_up = partial(warmed_up, search.rng, density, self._chains, before, is_final)
        warm = self._remembered(WarmChains, warm_up)
        self._density, self._chains = replace(density, centrings=warm.centrings), warm.chains
        self._last_fit = len(self.waves.all), search.used - self._first
        self.waves.replace_chains(warm.sources)

    def _remembered(self, kind: type[T], compute: Callable[[], T]) -> T:
        with one_thread():
            return remember(self.search, kind, compute)

    def _probe(self, limit: int) -> None:
        """Seek the responses' dependence, around one of the best runs, if that can be afforded."""
        pool = self._training.latest
        pool = pool[pool.possible]
        if len(pool) and remaining_budget(self.search, limit) > 4 * (len(self._space) + 1):
            ranked = np.argsort(-pool.log_likelihoods, kind="stable")
            self._dependence.probe(pool.scores[ranked[0]], pool.scores, self.power)

    def _is_unknown(self, summit: Summit) -> bool:
        assert self._density
        predicted = self._density.log_likelihood(summit.scores[None]) + log_prior(
            summit.scores[None]
        )
        return bool(
            summit.height - predicted[0]
            > _UNKNOWN + 3 * max(self.waves.all[-1].error, self.modes.noise)
        )

    def _move_to(self, summit: Summit, limit: int) -> None:
        """Start the chains anew from the Laplace approximation at a summit, if that can be run."""
        new = self._run_around([summit], limit)
        if np.count_nonzero(new.possible) < CHAINS / 2:
            return
        self._training.forget()
        self._training.add(new, new.log_likelihoods)
        self.waves.discard()
        best, smooth = np.argsort(-new.log_posteriors)[: CHAINS // 2], ~self.inputs.stepped
        chains = Chains.at(new.scores[np.tile(best, 2)], self.inputs.stepped)
        root = np.asarray(np.linalg.qr(summit.normal.roots[0][smooth].T, mode="r")).T
        self._chains, self.power = replace(chains, root=chains.root @ root), 1.0
        self._draws, self._density, self._outline, self.unreached = None, None, None, []
        self._refit()

    def _run_around(self, summits: list[Summit], limit: int) -> LikelihoodParticles:
        """Run a wave from the summits' Laplace approximations, only to be learned from."""
        mixture = Mixture.blend([(1.0, each.normal) for each in summits])
        count = min(self._smallest_wave(limit), remaining_budget(self.search, limit) // 2)
        scores = mixture.sample(self.search.rng, 4 * count)
        scores = scores[self._space.allowed(to_points(self._space, scores))][:count]
        return self._run(scores, mixture.log_density(scores))

    def _run(
        self, scores: Floats, log_densities: Floats, outline: Mixture | None = None
    ) -> LikelihoodParticles:
        """Run the model at draws of this density. An `outline` lets later studies weigh them."""
        search, pending = self.search, []
        for start in range(0, max(len(scores), 1), search.batch_limit):
            rows, record = slice(start, start + search.batch_limit), None
            points = to_points(self._space, scores[rows])
            if outline and self._space.allowed(points).all():
                corrections = outline.log_density(scores[rows]) - log_densities[rows]
                record = replace(ProposalRecord.of(outline), log_corrections=corrections)
            pending.append((rows, search.submit(points, draws=record)))
        return LikelihoodParticles.join(
            [self._scored(scores[rows], wait(), log_densities[rows]) for rows, wait in pending]
        )

    def _scored(
        self, scores: Floats, runs: Evaluations, log_densities: Floats
    ) -> LikelihoodParticles:
        """Particles whose weights make them a sample of the prior. A limit may leave few `runs`."""
        scores, log_densities = scores[: len(runs)], log_densities[: len(runs)]
        particles = Particles.unweighted(scores, runs).reweighted(log_prior(scores) - log_densities)
        return self.scorer.scored(particles, log_densities, len(self.waves.all))

    def _end_wave(self, new: LikelihoodParticles, draws: Draws | None, limit: int) -> None:
        if not len(new):
            return
        predictions = new.log_likelihoods
        if self._density and draws:
            predictions = (
                new.log_proposals + draws.log_normaliser - new.log_priors
            ) / self._density.power
        wave = Wave.of(new, draws, self.power, self.search.used)
        self._training.add(new, predictions, wave.log_ratios(new))
        self.waves.add(wave, new)
        size, needed = self.waves.effective_size, draws_needed(len(self._space), by_chains=True)
        efficiency, used = wave.efficiency / self.waves.autocorrelation_time, self.search.used
        is_learning = sum(each.is_untempered for each in self.waves.all) <= _LEARNING_WAVES
        if self.power < 1 or (is_learning and used < _TEMPERING_SHARE * limit):
            efficiency = max(efficiency, _HOPED_EFFICIENCY)
        if isinstance(self.search, AveragingSearch):
            used, limit = self.search.runs_for(used), self.search.runs_for(limit)
        self.outlook.record(used, limit, size, needed, self.power, efficiency)

    @property
    def _tolerated(self) -> float:
        """The log-likelihood itself varies by about this much over a posterior."""
        return 1 + math.sqrt(len(self._space) / 2)

    def _smallest_wave(self, limit: int) -> int:
        """Enough runs to fit the surrogate from, and to keep the workers busy."""
        most = int(self._dependence.reads.sum(axis=1).max())
        size: float = _RUNS_PER_INPUT * most if self._dependence.probes else 2 * most
        if self._responses.is_scalar and self._dependence.probes:
            size = max(size, min(0.6 * most * (most + 3), (limit - self._first) / 8))
        size = max(
            size, 2 * CHAINS, min((limit - self._first) / 40, 1000), 2 * queue_length(self.search)
        )
        return CHAINS * round(size / CHAINS)
