"""Does ABC's `converged` track the truth?

`rejection` and `smc`, with each form of `adjust`, and `mcmc` and `imabc`, without and with the
linear one, are given only a budget: 1,000 or 10,000, and on sbibm also 100,000 (but for `mcmc`).
The problems are observation 3 of the six sbibm tasks, and one data set from each of 13 small models
with known likelihoods. The verdict was developed on observations 1 and 2 and on some of the small
models, so sbibm is the independent check here.

Each posterior is scored by C2ST, as under sbibm, so that a small sample also counts against it.
The five folds end early once their mean is two standard errors from 0.6 and, for a study that
converged, from 0.8. One that did not is not scored if a quadratic discriminant puts it above 0.65.

Six detectors can each find a posterior too wide. The last rows judge the same studies again with
one of them switched off, and count those that would then pass in error. The last two decide no
study here, but each alone stops a wrong adjustment in the tests.

A sample of little more than 100 effective draws scores about 0.8 even if it is in the right place.
For example, `imabc` with 1,000 simulations and the linear adjustment converges on `imperfect_test`
on 5 seeds of 20, and then scores from 0.77 to 0.81, with means within 0.4 standard deviations.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import calib
from benchmarks import sbibm
from benchmarks.abc_models import MODELS
from benchmarks.harness import Figure
from calib.arrays import Floats
from calib.strategies.abc.checks import verdict

_OBSERVATION = 3
_RIGHT, _WRONG, _PLAINLY_OFF = 0.6, 0.8, 0.65
_FOLD_ERROR = 0.0175
"""The standard error of an accuracy near 0.6 on 800 draws."""
_METHODS = [
    (strategy, adjust)
    for strategy in ("rejection", "smc", "mcmc", "imabc")
    for adjust in ("none", "linear", "nonlinear")
    if adjust != "nonlinear" or strategy in ("rejection", "smc")
]


_ABC = "calib.strategies.abc"
_DETECTORS = {
    "moments": f"{_ABC}.checks.dependence._by_moments",
    "nearest neighbours": f"{_ABC}.checks.dependence._by_neighbours",
    "single outputs": f"{_ABC}.checks.dependence._by_output",
    "off-centre targets": f"{_ABC}.checks.dependence._off_centre",
    "fresh scatter": f"{_ABC}.checks.verdict._wider_than_noise",
    "unexplained outputs": None,
}
"""The function that each detector is. The last one's value is a field of the adjustment."""


class Study(NamedTuple):
    name: str
    converged: bool
    score: float
    failed_only_by: list[str]
    """The detectors without any one of which it would have converged."""


def fit_and_ablate(fit: Callable[[], calib.Result]) -> tuple[calib.Result, list[str]]:
    """A study, and the detectors without any one of which it would have converged."""
    with (
        patch.object(verdict, "check_tolerance", wraps=verdict.check_tolerance) as tolerance,
        patch.object(verdict, "check_adjustment", wraps=verdict.check_adjustment) as adjustment,
    ):
        result = fit()
    failed = [each["code"] for each in result.summary["checks"] if not each["passed"]]
    decisive = []
    for name, function in _DETECTORS.items():
        code = "tolerance_width" if ".dependence." in (function or "") else "adjustment"
        if failed != [code]:
            continue
        with patch(function, return_value=0) if function else nullcontext():
            if code == "tolerance_width":
                call = tolerance.call_args
                checks = verdict.check_tolerance(*call.args, **call.kwargs)[0]
            else:
                problem, adjusted, fresh = adjustment.call_args.args
                adjusted = adjusted if function else replace(adjusted, unexplained=0)
                checks = [verdict.check_adjustment(problem, adjusted, fresh)]
        if all(each.passed for each in checks):
            decisive.append(name)
    return result, decisive


def _score(exact: Floats, draws: Floats, converged: bool) -> float:
    if not converged and (rough := _discriminant(exact, draws)) > _PLAINLY_OFF:
        return rough
    scores: list[float] = []
    for score in sbibm.c2st_folds(exact, draws):
        scores.append(score)
        gap = min(abs(np.mean(scores) - line) for line in (_RIGHT, _WRONG)[: 1 + converged])
        if gap > 2 * _FOLD_ERROR / np.sqrt(len(scores)):
            break
    return float(np.mean(scores))


def _discriminant(exact: Floats, draws: Floats) -> float:
    from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
    from sklearn.model_selection import cross_val_score

    both = (np.vstack([exact, draws]) - exact.mean(axis=0)) / exact.std(axis=0)
    labels = np.repeat([0, 1], [len(exact), len(draws)])
    classifier = QuadraticDiscriminantAnalysis(reg_param=1e-3)
    return float(cross_val_score(classifier, both, labels).mean())


def studies_of(name: str) -> list[Study]:
    budgets = [1000, 10_000]
    if name in MODELS:
        task, observed = MODELS[name].task, MODELS[name].observed(_OBSERVATION)
        exact = MODELS[name].exact_draws(observed, 2000)
    else:
        task, observed = sbibm.TASKS[name], sbibm.observed_data(name, _OBSERVATION)
        exact, budgets = sbibm.exact_draws(name, _OBSERVATION), [*budgets, 100_000]
    studies = []
    for budget in budgets:
        for strategy, adjust in _METHODS:
            if strategy == "mcmc" and budget > 10_000:
                continue
            settings = {"strategy": strategy, "adjust": adjust, "budget": budget, "seed": 3}
            result, decisive = fit_and_ablate(partial(task.fit, observed, **settings))
            converged = result.summary["converged"]
            score = _score(exact, sbibm.resampled(result), converged or bool(decisive))
            label = f"{name}, {strategy}, {adjust}, {budget:,}"
            studies.append(Study(label, converged, score, decisive))
            print(*studies[-1], file=sys.stderr)
    return studies


def measure() -> Iterator[Figure]:
    from joblib import Parallel, delayed

    every: list[Study] = []
    for title, names in (("sbibm", sbibm.TASKS), ("Small models", MODELS)):
        parts = Parallel(n_jobs=-1)(delayed(studies_of)(name) for name in names)
        studies = [study for part in parts for study in part]
        every += studies
        passed = [each for each in studies if each.converged]
        right = [not each.converged for each in studies if each.score < _RIGHT]
        worst = max(passed, key=lambda each: each.score)
        yield Figure(
            f"{title}: converged above a C2ST of {_WRONG}",
            sum(each.score > _WRONG for each in passed),
            "studies",
            at_most=0,
            beside=f"of {len(passed)} that converged; at worst {worst.score:.2f} ({worst.name})",
        )
        yield Figure(
            f"{title}: not converged below a C2ST of {_RIGHT}",
            100 * float(np.mean(right)),
            "%",
            at_most=10,
            beside=f"{sum(right)} of {len(right)}, in {len(studies)} studies",
        )
    for detector in _DETECTORS:
        scores = [each.score for each in every if detector in each.failed_only_by]
        yield Figure(
            f"Without the detector of {detector}: would pass above a C2ST of {_RIGHT}",
            sum(score > _RIGHT for score in scores),
            "studies",
            beside=f"of {len(scores)} that would pass; at worst {max(scores, default=0.5):.2f}",
        )
