"""Optuna's TPE sampler, asked and told in batches at a cost that does not grow with the study."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import optuna
from optuna.trial import TrialState
from scipy.stats import truncnorm

from calib.arrays import Floats
from calib.problem.space import Space
from calib.strategies.optimisers.objective import Trial
from calib.strategies.tuning.distributions import distributions_of, points_of, proposals_of

_GOOD, _RECENT, _MOST = 25, 75, 150
_CANDIDATES = 16


class _BatchSampler(optuna.samplers.TPESampler):
    """Draws and scores the candidates of a whole batch at once, where Optuna would fit its two
    densities again for every trial. These hooks are private: without them it is only slower."""

    wanted = 1
    ready: list[dict[str, Any]]

    def _sample(self, study: Any, trial: Any, search_space: Any) -> dict[str, Any]:
        if not self.ready:
            self._n_ei_candidates = _CANDIDATES * self.wanted
            self._scored: tuple[Any, Any] | None = None
            with _compiled_draws():
                only = super()._sample(study, trial, search_space)
            if self._scored is None:
                return only
            samples, scores = self._scored
            rows = scores.reshape(self.wanted, -1).argmax(axis=1)
            self.ready = [
                {
                    name: distribution.to_external_repr(samples[name][row].item())
                    for name, distribution in search_space.items()
                }
                for row in rows + _CANDIDATES * np.arange(self.wanted)
            ]
        return self.ready.pop()

    def _compute_acquisition_func(self, samples: Any, mpe_below: Any, mpe_above: Any) -> Any:
        self._scored = samples, super()._compute_acquisition_func(samples, mpe_below, mpe_above)
        return self._scored[1]


class _Shared(dict[str, Any]):
    """Spares Optuna a deep copy of every distribution with every trial."""

    def __deepcopy__(self, memo: object) -> "_Shared":
        return self


class Proposer:
    """Remembers the best trials and the latest ones. A failure counts as the worst of trials."""

    def __init__(self, space: Space, seed: int) -> None:
        self._space, self._distributions = space, _Shared(distributions_of(space))
        self._varying = {k: each for k, each in self._distributions.items() if not each.single()}
        self._sampler = _BatchSampler(seed=seed, constant_liar=False, n_startup_trials=0)
        self._begin([])

    def ask(self, count: int) -> Floats:
        known = self._study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
        if len(known) > _MOST:
            best = sorted(known, key=lambda trial: trial.values[0])[:_GOOD]
            kept = {trial.number for trial in best + known[-_RECENT:]}
            self._begin([trial for trial in known if trial.number in kept])
        self._sampler.wanted, self._sampler.ready = count, []
        # One real ask per batch makes the study show its sampler the latest trials.
        self._study.tell(self._study.ask(), state=TrialState.FAIL)
        last = known[-1]
        # Going to the sampler avoids the study's bookkeeping, which copies a trial per parameter.
        proposals = [
            last.params | self._sampler.sample_relative(self._study, last, self._varying)
            for _ in range(count)
        ]
        return points_of(self._space, proposals)

    def tell(self, trials: Sequence[Trial]) -> None:
        proposals = proposals_of(self._space, np.array([trial.point for trial in trials]))
        self._study.add_trials(
            optuna.trial.create_trial(
                params=values, distributions=self._distributions, value=trial.loss
            )
            for values, trial in zip(proposals, trials, strict=True)
        )

    def _begin(self, trials: list[optuna.trial.FrozenTrial]) -> None:
        with _quiet():
            self._study = optuna.create_study(sampler=self._sampler)
        self._study.add_trials(trials)


@contextmanager
def _compiled_draws() -> Iterator[None]:
    """Lend Optuna scipy's truncated normal. Its own copy loops in Python, for half of its time."""
    module: Any = sys.modules.get("optuna.samplers._tpe._truncnorm")
    if (own := getattr(module, "ppf", None)) is None:
        yield
        return
    module.ppf = truncnorm.ppf
    try:
        yield
    finally:
        module.ppf = own


@contextmanager
def _quiet() -> Iterator[None]:
    level = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(level)
