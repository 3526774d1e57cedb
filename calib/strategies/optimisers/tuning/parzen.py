"""Optuna's TPE sampler, asked and told in batches at a cost that does not grow with the study."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import optuna
from optuna.trial import TrialState

from calib.arrays import Floats
from calib.priors.space import Space
from calib.strategies.optimisers.objective import Trial
from calib.strategies.optimisers.tuning.distributions import (
    distributions_of,
    points_of,
    proposals_of,
)

_GOOD, _RECENT, _MOST = 25, 75, 150
_CANDIDATES = 16


class _Shared(dict[str, Any]):
    """Spares Optuna a deep copy of every distribution with every trial."""

    def __deepcopy__(self, memo: object) -> "_Shared":
        return self


class Proposer:
    """Remembers the best trials and the latest ones. A failure counts as the worst of trials."""

    def __init__(self, space: Space, seed: int) -> None:
        self._space, self._distributions = space, _Shared(distributions_of(space))
        self._varying = {k: each for k, each in self._distributions.items() if not each.single()}
        self._sampler = optuna.samplers.TPESampler(
            seed=seed, n_startup_trials=0, n_ei_candidates=_CANDIDATES, constant_liar=False
        )
        self._begin([])

    def ask(self, count: int) -> Floats:
        known = self._study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
        if len(known) > _MOST:
            best = sorted(known, key=lambda trial: trial.values[0])[:_GOOD]
            kept = {trial.number for trial in best + known[-_RECENT:]}
            self._begin([trial for trial in known if trial.number in kept])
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
def _quiet() -> Iterator[None]:
    level = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(level)
