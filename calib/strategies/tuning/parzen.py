"""Optuna's TPE sampler, asked and told in batches at a cost that does not grow with the study."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import optuna

from calib.arrays import Floats
from calib.problem.space import Space
from calib.strategies.optimisers.objective import Trial
from calib.strategies.tuning.distributions import distributions_of, points_of, proposals_of

_GOOD, _RECENT, _MOST = 25, 100, 250


class _BatchSampler(optuna.samplers.TPESampler):
    """Fits its two densities once for a batch, where Optuna would for every trial."""

    densities: dict[bool, Any]

    def _build_parzen_estimator(
        self, study: Any, search_space: Any, trials: Any, handle_below: bool
    ) -> Any:
        if handle_below not in self.densities:
            build = super()._build_parzen_estimator
            self.densities[handle_below] = build(study, search_space, trials, handle_below)
        return self.densities[handle_below]


class Proposer:
    """Remembers the best trials and the latest ones. A failure counts as the worst of trials."""

    def __init__(self, space: Space, seed: int, start: Trial) -> None:
        self._space, self._distributions = space, distributions_of(space)
        self._seed = seed
        self._asked: list[optuna.Trial] = []
        self._begin([])
        self.add([start])

    def add(self, trials: Sequence[Trial]) -> None:
        """Tell of trials that were not asked for."""
        for trial in trials:
            values = proposals_of(self._space, trial.point[None])[0]
            self._study.add_trial(
                optuna.trial.create_trial(
                    params=values, distributions=self._distributions, value=trial.loss
                )
            )

    def ask(self, count: int) -> Floats:
        known = self._study.get_trials(deepcopy=False)
        if len(known) > _MOST:
            best = sorted(known, key=lambda trial: trial.values[0])[:_GOOD]
            kept = {trial.number for trial in best + known[-_RECENT:]}
            self._begin([trial for trial in known if trial.number in kept])
        self._sampler.densities = {}
        self._asked = [self._study.ask(self._distributions) for _ in range(count)]
        return points_of(self._space, [trial.params for trial in self._asked])

    def tell(self, trials: Sequence[Trial]) -> None:
        with _quiet():
            for asked, trial in zip(self._asked, trials, strict=True):
                self._study.tell(asked, trial.loss)

    def _begin(self, trials: list[optuna.trial.FrozenTrial]) -> None:
        self._seed += 1
        self._sampler = _BatchSampler(seed=self._seed, constant_liar=False)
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
