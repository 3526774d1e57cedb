"""Says which earlier runs a search had, and what it made of them."""

from dataclasses import replace

import numpy as np

from calib import catalog
from calib.engine.evaluator import Evaluator
from calib.errors import listed
from calib.problem.findings import Findings, Section, Table
from calib.problem.search import Outcome, Strategy
from calib.study.reuse.copying import Reused

_UNCOVERED = 1e-3


def with_known(
    outcome: Outcome, strategy: Strategy, search: Evaluator, reused: Reused | None, own: int
) -> Outcome:
    """The outcome with an account of the known runs. `own` are from before a replay diverged."""
    known = search.known
    if not known.count:
        return outcome
    use = (catalog.class_of("strategy", outcome.strategy) if outcome.strategy else strategy).reuses
    findings = _of_reused(search, reused, use) if reused else Findings()
    if own:
        findings += Findings(
            {"diverged_at": own},
            warnings=[
                "The strategy no longer asked for the stored runs, as happens on another processor "
                f"or release. All {own:,} were kept, and the search went on from what they taught, "
                "within the same budget. The result is valid, but not identical to an unbroken run."
            ],
        )
    outcome = outcome.with_findings(findings)
    weighted = outcome.posterior is not None and use != "training"
    if not weighted or search.used > own or not (fault := _unweighted(search)):
        return outcome
    return replace(outcome, converged=False, reason=f"{outcome.reason} {fault}")


def _unweighted(search: Evaluator) -> str | None:
    """Why known runs alone cannot give the posterior."""
    if not search.known.draws:
        return (
            "The earlier runs are no sample of the priors, and their density is unknown, so the "
            "weights rest on an estimate of it. Give a budget for new runs, which they will guide."
        )
    spaces = {each.space for each in search.known.draws}
    if None in spaces:
        return None
    points = search.problem.space.sample(np.random.default_rng(0), 20_000)
    covered = np.any([space.allowed(points) for space in spaces if space], axis=0)
    if (share := 1 - covered.mean()) < _UNCOVERED:
        return None
    return (
        f"The earlier runs were drawn from narrower priors, which leave out {share:.1%} of these. "
        "Give a budget for new runs, to look there."
    )


def _of_reused(search: Evaluator, reused: Reused, use: str) -> Findings:
    count, served = reused.ledger.stored, search.store.served if search.store else set()
    weighted = sum(
        each.count if each.log_corrections is None else int(np.isfinite(each.log_corrections).sum())
        for each in reused.ledger.drawn
    )
    resembling, answered = reused.resembling, sum(index < 0 for index in served)
    ways = {
        "count in the posterior, by the density that they were drawn from": weighted - resembling,
        "count as draws from the priors, since no test can tell them from such": resembling,
        "only guided the search, since their density is unknown": count - weighted,
    }
    if use != "weights":
        roles = {"start": "gave the search its start", "training": "taught the emulator"}
        rest = roles.get(use, "could only supply the best set")
        ways = {"answered a repeated point and seed": answered, rest: count - answered}
    ways = {way: number for way, number in ways.items() if number}
    headline = f"Reused {count:,} earlier runs: "
    headline += "; ".join(f"{number:,} {way}" for way, number in ways.items()) + "."
    reasons = [f"{number:,} {reason}" for reason, number in reused.left_out.items()]
    headline += f" Left out: {listed(reasons)}." if reasons else ""
    table = Table("Sources", {"Source": list(reused.counts), "Runs": list(reused.counts.values())})
    metrics = {"reused": count, "reused_with_weights": weighted * (use == "weights")}
    return Findings(metrics, [headline], sections=[Section("Reused runs", [headline, table])])
