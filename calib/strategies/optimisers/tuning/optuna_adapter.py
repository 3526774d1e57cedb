"""A space as Optuna's distributions, and Optuna's values as points."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import optuna
from optuna.trial import TrialState

from calib.arrays import Floats
from calib.priors.space import Space
from calib.priors.univariate import Prior, Rounded, Uniform
from calib.strategies.optimisers.objective import Trial

if TYPE_CHECKING:
    from optuna.distributions import BaseDistribution


def distributions_of(space: Space) -> dict[str, "BaseDistribution"]:
    """One distribution per free parameter, under which uniform draws follow its prior.

    A uniform prior keeps its own scale, and a choice is its position. Any other prior, which may
    have no bounds or depend on others, is searched by its quantile from 0 to 1.
    """
    from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

    found: dict[str, BaseDistribution] = {}
    for parameter, prior, by_quantile in zip(
        space.free, space.priors, _by_quantile(space), strict=True
    ):
        uniform = None if by_quantile else _uniform(prior)
        if parameter.choices and not by_quantile:
            found[parameter.name] = CategoricalDistribution(range(len(parameter.choices)))
        elif uniform is None:
            found[parameter.name] = FloatDistribution(0.0, 1.0)
        elif prior.discrete:
            found[parameter.name] = IntDistribution(int(prior.low), int(prior.high), uniform.log)
        else:
            found[parameter.name] = FloatDistribution(prior.low, prior.high, uniform.log)
    return found


def points_of(space: Space, proposals: Sequence[Mapping[str, Any]]) -> Floats:
    """The points that values drawn from `distributions_of` stand for."""
    values = np.array([[each[name] for name in space.names] for each in proposals], dtype=float)
    values = values.reshape(len(proposals), len(space))
    by_quantile = _by_quantile(space)
    return np.where(by_quantile, space.from_unit(np.where(by_quantile, values, 0.5)), values)


def proposals_of(space: Space, points: Floats) -> list[dict[str, Any]]:
    """The inverse of `points_of`."""
    by_quantile = _by_quantile(space)
    values = np.where(by_quantile, np.clip(space.to_unit(points), 0, 1), points)
    kinds = [int if whole else float for whole in space.discrete & ~np.array(by_quantile)]
    return [
        {name: kind(value) for name, kind, value in zip(space.names, kinds, row, strict=True)}
        for row in values.tolist()
    ]


def _by_quantile(space: Space) -> list[bool]:
    return [
        bool(dependent) or (not parameter.choices and _uniform(prior) is None)
        for parameter, prior, dependent in zip(
            space.free, space.priors, space.dependent, strict=True
        )
    ]


def _uniform(prior: Prior) -> Uniform | None:
    whole = prior.continuous if isinstance(prior, Rounded) else prior
    return whole if isinstance(whole, Uniform) else None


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
