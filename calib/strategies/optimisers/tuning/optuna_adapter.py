"""Translates between calib's parameters and Optuna's, and asks Optuna's sampler in batches."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import TrialState

from calib.arrays import Floats
from calib.priors.scores import unit_to_scores
from calib.priors.space import Space
from calib.priors.univariate import Prior, Rounded, Uniform
from calib.strategies.optimisers.objective import Trial


def distributions_of(space: Space) -> dict[str, BaseDistribution]:
    """Give each free parameter an Optuna distribution, under which uniform draws follow its prior.

    A uniform prior keeps its own scale, and a choice is its position. Any other prior may have no
    bounds, or depend on others, so it is searched by its quantile from 0 to 1.
    """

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
    """Convert values that were drawn from `distributions_of` into points."""
    values = np.array([[each[name] for name in space.names] for each in proposals], dtype=float)
    values = values.reshape(len(proposals), len(space))
    by_quantile = _by_quantile(space)
    unit = np.where(by_quantile, values, 0.5)
    points = np.where(by_quantile, space.roots_from_unit(unit), values)
    return space.with_children(points, unit_to_scores(unit))


def proposals_of(space: Space, points: Floats) -> list[dict[str, Any]]:
    """Convert points into values of `distributions_of`. This is the inverse of `points_of`."""
    by_quantile = _by_quantile(space)
    values = np.where(by_quantile, np.clip(space.to_unit(points), 0, 1), points)
    kinds = [int if whole else float for whole in space.discrete & ~np.array(by_quantile)]
    return [
        {name: kind(value) for name, kind, value in zip(space.names, kinds, row, strict=True)}
        for row in values.tolist()
    ]


def _by_quantile(space: Space) -> list[bool]:
    """Find the parameters that are searched by their quantile, and not by their value."""
    return [
        bool(dependent) or (not parameter.choices and _uniform(prior) is None)
        for parameter, prior, dependent in zip(
            space.free, space.priors, space.dependent, strict=True
        )
    ]


def _uniform(prior: Prior) -> Uniform | None:
    """Return the uniform distribution behind a prior of real or whole numbers, if there is one."""
    continuous = prior.continuous if isinstance(prior, Rounded) else prior
    return continuous if isinstance(continuous, Uniform) else None


_MOST_TRIALS = 150
_BEST_KEPT, _RECENT_KEPT = 25, 75
"""Beyond `_MOST_TRIALS`, the sampler keeps only this many of the best and the latest trials.
Optuna's good density never uses more than 25, and the time per trial then stays level.
"""
_CANDIDATES = 16
"""The draws from the good density among which the sampler chooses each proposal."""


class _NeverCopied(dict[str, Any]):
    """A dictionary that spares Optuna a deep copy of every distribution with every trial."""

    def __deepcopy__(self, memo: object) -> "_NeverCopied":
        return self


class BatchSampler:
    """Optuna's TPE sampler, asked and told in batches. A failure counts as the worst of trials."""

    def __init__(self, space: Space, seed: int) -> None:
        self._space = space
        self._distributions = _NeverCopied(distributions_of(space))
        self._varying = {
            name: each for name, each in self._distributions.items() if not each.single()
        }
        self._sampler = optuna.samplers.TPESampler(
            seed=seed, n_startup_trials=0, n_ei_candidates=_CANDIDATES, constant_liar=False
        )
        self._new_study([])

    def ask(self, count: int) -> Floats:
        """Propose this many points, independently of each other."""
        known = self._study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
        if len(known) > _MOST_TRIALS:
            best = sorted(known, key=lambda trial: trial.values[0])[:_BEST_KEPT]
            kept = {trial.number for trial in best + known[-_RECENT_KEPT:]}
            self._new_study([trial for trial in known if trial.number in kept])
        # One real ask for each batch makes the study show its sampler the latest trials.
        self._study.tell(self._study.ask(), state=TrialState.FAIL)
        last = known[-1]
        # Going to the sampler avoids the study's bookkeeping, which copies a trial per parameter.
        proposals = [
            last.params | self._sampler.sample_relative(self._study, last, self._varying)
            for _ in range(count)
        ]
        return points_of(self._space, proposals)

    def tell(self, trials: Sequence[Trial]) -> None:
        """Give the sampler the losses of these trials."""
        proposals = proposals_of(self._space, np.array([trial.point for trial in trials]))
        self._study.add_trials(
            optuna.trial.create_trial(
                params=values, distributions=self._distributions, value=trial.loss
            )
            for values, trial in zip(proposals, trials, strict=True)
        )

    def _new_study(self, trials: list[optuna.trial.FrozenTrial]) -> None:
        with _quiet():
            self._study = optuna.create_study(sampler=self._sampler)
        self._study.add_trials(trials)


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep Optuna from logging each new study, and then restore the user's own level."""
    level = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(level)
