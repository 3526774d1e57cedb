"""`emulator` and `history_matching` on a few hundred runs, with nothing set but the budget.

Each figure is the worst over seeds 1 to 5, and over the parameters; an emulator that does not
converge counts as infinitely wrong. `bayes` and `smc` have the same budgets and seeds, and are
scored whatever their verdict. The answers are sbibm's for sir (three observations), by quadrature
for Sick-Sicker and the boarding school, and otherwise by `bayes` with 40,000 runs. The
microsimulation follows 5,000 people through Sick-Sicker. The oscillating model is Lotka and
Volterra's, with four rates in wide uniform priors, 20 lognormal targets and ten data sets; there
the baselines have seed 1 alone. The smooth model's outputs are rates, shares and products. For the
cervical model, the emulator is given the original's 300 runs and no new ones, and its proposal is
scored on the cohort solver with the published curves. C2ST is as under sbibm.
"""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks import sbibm, slow_models
from benchmarks.bayes_exact import BOARDING_SCHOOL, SICK_SICKER
from benchmarks.harness import Figure, reference
from benchmarks.slow_models import Study, draws_of
from calib.arrays import Floats

_SEEDS = range(1, 6)
_DATA_SETS = range(11, 21)
_STRATEGIES = ("emulator", "bayes", "smc")


def _each(work: Callable[..., Any], *axes: Any) -> Floats:
    """The results over a grid of arguments, with an axis for each."""
    cases = pd.MultiIndex.from_product(axes)
    found = Parallel(n_jobs=-1)(delayed(work)(*case) for case in cases)
    return np.reshape(found, (*map(len, axes), -1))


def _answer(study: Study) -> Floats:
    result = study.fit("bayes", 40_000)
    assert result.summary["converged"]
    return draws_of(result)


def _moments(
    make: Callable[[], Study], budget: int, means: Any, sds: Any, strategy: str, seed: int
) -> tuple[float, float, int]:
    result = make().fit(strategy, budget, seed)
    if result.posterior is None or (strategy == "emulator" and not result.summary["converged"]):
        return np.inf, np.inf, budget
    draws = draws_of(result)
    errors = np.abs((draws.mean(axis=0) - means) / sds), 100 * np.abs(draws.std(axis=0) / sds - 1)
    return errors[0].max(), errors[1].max(), result.summary["evaluations"]


def _by_moments(name: str, aims: tuple[float, float], *case: Any) -> Iterator[Figure]:
    own, bayes, smc = _each(partial(_moments, *case), _STRATEGIES, _SEEDS).max(axis=1)
    name, used = f"{name}, {case[1]:,} runs", f"; at most {own[2]:,.0f} were used"
    beside = f"bayes {bayes[0]:.2f}; smc {smc[0]:.2f}" + used * int(own[2] < case[1])
    yield Figure(f"{name}: error of a mean", own[0], "sd", aims[0], beside=beside)
    beside = f"bayes {bayes[1]:,.0f}; smc {smc[1]:,.0f}"
    yield Figure(f"{name}: error of an sd", own[1], "%", aims[1], beside=beside)


def _scored(study: Study, budget: int, exact: Floats, strategy: str, seed: int) -> list[float]:
    result = study.fit(strategy, budget, seed)
    draws = draws_of(result)
    # A classifier is slow to learn a handful of points, and then cannot fail to tell them apart.
    few = len(np.unique(draws, axis=0)) < 10
    return [1.0 if few else sbibm.c2st(exact, draws), result.summary["converged"]]


def _sir() -> Iterator[Figure]:
    def score(strategy: str, observation: int, seed: int) -> list[float]:
        exact = sbibm.exact_draws("sir", observation)
        return _scored(slow_models.sir(observation), 60, exact, strategy, seed)

    found = _each(score, ["emulator"], (1, 2, 3), _SEEDS)
    bayes, smc = _each(score, _STRATEGIES[1:], [1], _SEEDS)[..., 0].max(axis=(1, 2))
    worst = found[..., 0].max() if found[..., 1].all() else np.inf
    beside = f"on the first observation: bayes {bayes:.2f}; smc {smc:.2f}"
    yield Figure("sbibm sir, 60 runs", worst, "C2ST", 0.55, beside=beside)


def _oscillating() -> Iterator[Figure]:
    answers = _each(lambda each: _answer(slow_models.predators(each)), _DATA_SETS)

    def score(strategy: str, seed: int, data_set: int) -> list[float]:
        exact = answers[_DATA_SETS.index(data_set)].reshape(-1, 4)
        return _scored(slow_models.predators(data_set), 400, exact, strategy, seed)

    def misled(data_set: int, seed: int) -> bool:
        study = slow_models.predators(data_set)
        start = np.random.default_rng(seed).uniform(*np.transpose(list(study.priors.values())))
        priors = {
            name: {"low": low, "high": high, "start": value}
            for (name, (low, high)), value in zip(study.priors.items(), start, strict=True)
        }
        return (
            replace(study, priors=priors).fit("least_squares", 2000).summary["best_distance"] > 100
        )

    scores, converged = np.moveaxis(_each(score, ["emulator"], _SEEDS, _DATA_SETS)[0], -1, 0)
    bayes, smc = (_each(score, _STRATEGIES[1:], [1], _DATA_SETS)[..., 0] <= 0.58).sum(axis=(1, 2))
    name, good = "Oscillating model, 400 runs", ((scores <= 0.58) & (converged == 1)).sum(axis=1)
    beside = f"bayes {bayes}; smc {smc}"
    yield Figure(f"{name}: data sets with C2ST ≤ 0.58", good.min(), "of 10", None, 9, beside)
    share = _each(misled, _DATA_SETS, _SEEDS).mean()
    beside = f"least_squares ends in a false mode from {share:.0%} of random starts"
    worst = scores[converged == 1].max()
    yield Figure(f"{name}: highest while converged", worst, "C2ST", 0.7, beside=beside)


def proposed_error(country: str, seed: int) -> tuple[float, float]:
    """The weighted error of the emulator's proposal, and that of the best of the runs."""
    curves = pd.read_csv(slow_models.EXPERIMENTS / "cervical" / country / "curves.csv")
    model = {"name": "cervical", "inputs": f"shipped:cervical/{country}"}
    values = {
        name: {"value": each} for name, each in zip(curves.name, curves.published, strict=True)
    }
    runs, free = reference("cervical") / f"{country}_runs.csv", {"config": {"free": "standard"}}
    study = Study(model | {"solver": "microsim"}, values, None, free)
    result = study.fit("emulator", 0, seed, reuse=runs)
    values |= {name: {"start": each} for name, each in result.best.items()}
    error = Study(model, values, None, free).fit("confirm", 1).summary["best_distance"]
    return error, result.summary["best_distance"]


def _cervical() -> Iterator[Figure]:
    reference("cervical")
    found = _each(proposed_error, ("zambia", "usa"), _SEEDS).max(axis=1)
    for name, aim, (error, best) in zip(("Zambia", "USA"), (0.06, 0.09), found, strict=True):
        beside = f"the best of those runs, with its noise: {best:.3f}"
        yield Figure(f"{name}, 300 reused runs: weighted error", error, at_most=aim, beside=beside)


def _matching() -> Iterator[Figure]:
    cohort, name = slow_models.sick_sicker(), "history_matching, microsimulation, 200 runs"

    def match(path: Path, seed: int) -> list[float]:
        study = slow_models.sick_sicker(5000)
        summary = study.fit("history_matching", 200, seed, candidates=path).summary
        targets = study.targets.copy()
        # Survival cannot rise from one year to the next.
        targets.loc[(targets.name == "survival") & (targets.year == 20), "value"] += 0.16
        reason = (
            replace(study, targets=targets).fit("history_matching", 200, seed).summary["reason"]
        )
        named = (
            "survival[20]"
            in reason.partition("No parameter set is left.")[2].partition("]. ")[0] + "]"
        )
        metrics = summary["metrics"]
        return [metrics["candidates_left"] * summary["converged"], metrics["share_of_prior"], named]

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "exact.csv")
        pd.DataFrame(_answer(cohort), columns=list(cohort.priors)).to_csv(path, index=False)
        kept, share, named = _each(partial(match, path), _SEEDS).T
    yield Figure(f"{name}: exact posterior kept", 100 * kept.min(), "%", at_least=99)
    beside = "a perfect emulator: 4.9"
    yield Figure(f"{name}: prior left", 100 * share.max(), "%", at_most=8, beside=beside)
    yield Figure(f"{name}: a contradictory target named", named.sum(), "of 5", at_least=5)


def measure() -> Iterator[Figure]:
    yield from _sir()
    exact = SICK_SICKER.means, SICK_SICKER.sds
    yield from _by_moments("Sick-Sicker", (0.15, 10), slow_models.sick_sicker, 60, *exact)
    people = partial(slow_models.sick_sicker, 5000)
    yield from _by_moments("Sick-Sicker microsimulation", (0.3, 25), people, 200, *exact)
    exact = BOARDING_SCHOOL.means, BOARDING_SCHOOL.sds
    yield from _by_moments("Boarding school", (0.25, 20), slow_models.boarding_school, 200, *exact)
    yield from _oscillating()
    draws = _answer((smooth := partial(slow_models.smooth, 20, 100))())
    name, exact = "20 parameters and 100 targets", (draws.mean(axis=0), draws.std(axis=0))
    yield from _by_moments(name, (0.3, 25), smooth, 1000, *exact)
    yield from _cervical()
    yield from _matching()
