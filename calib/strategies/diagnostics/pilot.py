"""Estimates the acceptance rate and the cost of each ABC tolerance, from draws of the prior."""

import math
from typing import Any, ClassVar

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from calib.arrays import Floats
from calib.inference.budget import until_stopped
from calib.inference.observing import cannot_observe, may_be_noisy, observed
from calib.problem.checks import Check
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy
from calib.strategies.diagnostics.measuring import (
    Stopwatch,
    concluded,
    enough,
    require_budget,
    share_interval,
)

_SHARES = (0.0001, 0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
"""The acceptance rates for which the pilot finds a tolerance."""
_ADVISED_SHARE = 0.01
_FEWEST_ACCEPTED = 10
"""This many accepted draws give a rate that is good to about a third."""
_MOST_REPEATS = 500

_Columns = dict[str, Any]


class Pilot(Strategy):
    """Simulates draws from the prior and then, for a noisy model, repeats of the closest one."""

    advises: ClassVar[bool] = True
    simulates_data: ClassVar[bool] = True

    epsilon: PositiveFloat | list[PositiveFloat] | None = None
    """Tolerances to cost, besides those that the pilot picks."""
    h: PositiveFloat | list[PositiveFloat] | None = None
    """Widths of MCMC's Gaussian kernel to cost, besides those that the pilot picks."""
    samples: PositiveInt = 1000
    """The number of posterior draws that the costs are for."""

    def default_budget(self, problem: Problem) -> int:
        return 5000

    def unsuited(self, problem: Problem) -> str | None:
        return cannot_observe(problem)

    def run(self, search: Search) -> Outcome:
        search = observed(search)
        require_budget(search, 2, "pilot")
        planned = search.budget - search.used
        repeats = min(planned // 10, _MOST_REPEATS) if may_be_noisy(search) else 0
        watch = Stopwatch()
        distances, closest = _draw(search, planned - repeats, watch)
        if closest is None:
            message = "No draw from the prior succeeded."
            return concluded(search, Check("successful_runs", False, message, value=0, limit=1))
        repeated = [np.empty(0)]
        for start in range(0, repeats, search.batch_limit):
            points = np.tile(closest, (min(search.batch_limit, repeats - start), 1))
            repeated.append(search.evaluate(points).distances)
        findings = self._describe(np.sort(distances), np.sort(np.concatenate(repeated)), watch.each)
        good = int(np.isfinite(distances).sum())
        message = f"The pilot drew {len(distances):,} sets from the prior, and {good:,} succeeded."
        check = enough("successful_runs", message, good, 2 * _FEWEST_ACCEPTED)
        return concluded(search, check, findings)

    def _describe(self, distances: Floats, repeated: Floats, seconds: float) -> Findings:
        """Advise on a tolerance. Both sets of distances are sorted, with infinity for a failure."""
        import pandas as pd

        finite = distances[np.isfinite(distances)]
        shares = [each for each in _SHARES if each * len(finite) >= _FEWEST_ACCEPTED] or [0.5]
        advised = next(place for place, each in enumerate(shares) if each >= _ADVISED_SHARE)
        epsilons = [_tolerance_for(finite, share) for share in shares]
        widths = [_width_for(finite, share) for share in shares]
        by_epsilon = self._by_epsilon(_joined(epsilons, self.epsilon), distances, repeated, seconds)
        by_h = self._by_h(_joined(widths, self.h), distances, repeated, seconds)
        rate = float(np.mean(distances < epsilons[advised]))
        metrics = {
            "smallest_distance": float(finite[0]),
            "epsilon": epsilons[advised],
            "acceptance": rate,
            "simulations_needed": math.ceil(self.samples / rate),
            "h": widths[advised],
        }
        headlines = [
            f"The smallest distance in {len(distances):,} draws from the prior is {finite[0]:.4g}. "
            f"Start with epsilon={metrics['epsilon']:.10g}: rejection accepts {rate:.2%}, so "
            f"{self.samples:,} draws cost about {metrics['simulations_needed']:,} simulations. "
            f"For mcmc, start with h={metrics['h']:g}. For a smaller tolerance, use smc."
        ]
        if len(repeated) and 0 < (typical := float(np.median(repeated))) < np.inf:
            metrics["repeat_distance"] = typical
            headlines.append(
                f"Simulated again, the closest set has a median distance of {typical:.4g}. A "
                "tolerance far below that is costly for any method, as noise alone exceeds it."
            )
        warnings = [
            f"Only {count} of {len(distances):,} draws came within epsilon={value:g}, so its cost "
            "is uncertain. Raise the pilot's budget."
            for value, count in zip(by_epsilon["epsilon"], by_epsilon["accepted"], strict=True)
            if count < _FEWEST_ACCEPTED and value not in epsilons
        ]
        files = {"pilot.csv": pd.DataFrame(by_epsilon), "pilot_h.csv": pd.DataFrame(by_h)}
        section = _section(by_epsilon, by_h, distances, repeated, self.samples)
        return Findings(metrics, headlines, warnings, sections=[section], files=files)

    def _by_epsilon(
        self, epsilons: Floats, distances: Floats, repeated: Floats, seconds: float
    ) -> _Columns:
        """Tabulate rejection's acceptance rate and cost at each tolerance."""
        accepted = np.searchsorted(distances, epsilons)
        low, high = share_interval(accepted, len(distances))
        cost = self._cost(accepted / len(distances))
        return {
            "epsilon": epsilons,
            "accepted": accepted,
            "acceptance": accepted / len(distances),
            "acceptance_low": low,
            "acceptance_high": high,
            "acceptance_at_best": np.searchsorted(repeated, epsilons) / (len(repeated) or np.nan),
            "simulations": cost,
            "seconds": cost * seconds,
        }

    def _by_h(
        self, widths: Floats, distances: Floats, repeated: Floats, seconds: float
    ) -> _Columns:
        """Tabulate a Markov chain's acceptance rate and cost at each width of its kernel."""
        rates = np.array([_chain_acceptance(distances, width) for width in widths])
        effective = np.array([_effective(distances, width) for width in widths])
        cost = self._cost(rates)
        return {
            "h": widths,
            "effective_draws": effective.round(1),
            "acceptance": rates,
            "acceptance_at_best": np.array(
                [_chain_acceptance(repeated, width) for width in widths]
            ),
            "simulations": cost,
            "seconds": cost * seconds,
        }

    def _cost(self, rates: Floats) -> Floats:
        """Return the simulations that the draws would cost, or NaN where nothing was accepted."""
        return np.ceil(self.samples / np.where(rates > 1e-12, rates, np.nan))


def _draw(search: Search, count: int, watch: Stopwatch) -> tuple[Floats, Floats | None]:
    """Simulate `count` draws from the prior. Return their distances, and the closest draw."""
    found, least, closest = [np.empty(0)], np.inf, None
    # The first batch starts the workers, so it is small and is not timed.
    timer, step = Stopwatch(), min(max(1, count // 10), 64)
    while count > 0 and not search.stopped:
        points = search.problem.space.sample(
            search.rng, min(step, count), until=until_stopped(search)
        )
        batch = timer.evaluate(search, points)
        found.append(batch.distances)
        if len(batch) and batch.distances.min() < least:
            least, closest = batch.distances.min(), batch.points[batch.distances.argmin()]
        count, timer, step = count - len(points), watch, search.batch_limit
    return np.concatenate(found), closest


def _joined(picked: list[float], given: float | list[float] | None) -> Floats:
    """Merge the values that the pilot picked with those that the user gave, in order."""
    return np.unique([*picked, *np.atleast_1d(given or [])])


def _tolerance_for(finite: Floats, share: float) -> float:
    """Find a round number that at least this share of the sorted distances lie strictly below."""
    reached = float(finite[math.ceil(share * len(finite)) - 1])
    beyond = finite[finite > reached]
    # Two digits of the gap to the smallest distance are kept, or of the next gap if that is 0.
    gap = reached - finite[0]
    if not gap:
        gap = beyond[0] - reached if len(beyond) else abs(reached) or 1.0
    digits = 1 - math.floor(math.log10(gap))
    rounded = round(round(reached, digits) + 10.0**-digits, digits)
    shorter = round(reached, digits)
    return shorter if shorter > reached else max(rounded, math.nextafter(reached, math.inf))


def _kernel(distances: Floats, width: float) -> Floats:
    """Return the Gaussian kernel of sorted distances, as a share of its largest value."""
    with np.errstate(over="ignore", invalid="ignore"):
        excess = (distances - distances[0]) / width * ((distances + distances[0]) / width)
    return np.asarray(np.exp(-np.abs(np.nan_to_num(excess, nan=0.0, posinf=np.inf)) / 2))


def _effective(distances: Floats, width: float) -> float:
    """Return the effective sample size of draws that are weighted by the kernel."""
    weights = _kernel(distances, width)
    return float(weights.sum() ** 2 / (weights @ weights))


def _width_for(finite: Floats, share: float) -> float:
    """Find the kernel width, to two digits, at which this share of the draws is effective."""
    distinct = np.unique(np.abs(finite))
    if len(distinct) == 1:
        return float(f"{distinct[0] or 1:.2g}")
    # Below this width, only the draws of the very smallest distance count.
    low = math.sqrt(distinct[1] - distinct[0]) * math.sqrt(distinct[1] + distinct[0]) / 4
    high = 4 * float(distinct[-1])
    while high > 1.01 * low:
        middle = math.sqrt(low) * math.sqrt(high)
        too_few = _effective(finite, middle) < share * len(finite)
        low, high = (middle, high) if too_few else (low, middle)
    return float(f"{high:.2g}")


def _chain_acceptance(distances: Floats, width: float) -> float:
    """Return a stationary chain's acceptance rate, if its proposals had these sorted distances.

    It is E[min(K, K′)] / E[K] over pairs of draws. A draw is the lesser of a pair with each one
    that comes before it.
    """
    if len(distances) < 2 or np.isinf(distances[0]):
        return np.nan
    weights = _kernel(distances, width)
    return float(2 * (np.arange(len(weights)) @ weights) / (len(weights) - 1) / weights.sum())


def _section(
    by_epsilon: _Columns, by_h: _Columns, distances: Floats, repeated: Floats, samples: int
) -> Section:
    """Chart and tabulate the rates and costs."""
    panels = []
    for key, method, columns in (("epsilon", "Rejection", by_epsilon), ("h", "MCMC", by_h)):
        x, rates = columns[key], np.where(columns["acceptance"] > 0, columns["acceptance"], np.nan)
        marks = [Mark("line", x, 100 * rates, label="proposals from the prior", dots=True)]
        if len(repeated):
            near = 100 * np.where(
                columns["acceptance_at_best"] > 0, columns["acceptance_at_best"], np.nan
            )
            marks.append(Mark("line", x, near, label="at the closest set", colour=2, dots=True))
        log = bool(x[0] > 0)
        cost = [Mark("line", x, columns["simulations"], dots=True)]
        panels += [
            Panel(marks, f"{method}: acceptance", key, "accepted, %", x_log=log, y_log=True),
            Panel(
                cost,
                f"{method}: cost of {samples:,} acceptances",
                key,
                "simulations",
                x_log=log,
                y_log=True,
            ),
        ]
    headings = {
        "accepted": "Draws accepted",
        "effective_draws": "Effective draws",
        "acceptance": "Acceptance rate",
        "acceptance_low": "95% from",
        "acceptance_high": "to",
        "acceptance_at_best": "Rate at the closest set",
        "simulations": "Simulations",
        "seconds": "Seconds",
    }
    tables = [
        Table(title, {headings.get(key, key): values for key, values in columns.items()})
        for title, columns in (("Rejection", by_epsilon), ("MCMC, Gaussian kernel", by_h))
    ]
    text = (
        f"The rates come from {len(distances):,} draws from the prior, failures included, and the "
        f"costs are for {samples:,} acceptances. A tuned chain proposes near good sets, so "
        "expect its rate to lie between that for the prior and that at the closest set, where only "
        "the model's noise causes refusals. Seconds are for this run's workers."
    )
    chart = Chart("pilot", "Acceptance and cost by tolerance", panels, columns=2)
    return Section("Choosing a tolerance", [text, chart, *tables])
