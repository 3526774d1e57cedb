"""Says which earlier runs a search had and what it made of them, and checks that they suffice."""

from collections.abc import Iterator

import numpy as np

from calib import catalog
from calib.engine.evaluator import Evaluator
from calib.errors import listed
from calib.problem.checks import Check
from calib.problem.findings import Findings, Section, Table
from calib.problem.search import Outcome, Strategy
from calib.study.reuse.copying import Reused

_MOST_UNCOVERED = 1e-3
"""The share of the present priors that may lie outside those which the runs were drawn from."""
_COVERAGE_DRAWS = 20_000
"""Draws by which that share is measured, of which 20 fall outside at the limit."""


def with_known_runs(
    outcome: Outcome, strategy: Strategy, search: Evaluator, reused: Reused | None, diverged_at: int
) -> Outcome:
    """Add an account of the reused runs, and of any from before a replay diverged."""
    if not search.known.count:
        return outcome
    # `auto` names the strategy that it chose.
    use = (catalog.class_of("strategy", outcome.strategy) if outcome.strategy else strategy).reuses
    findings = _describe_reused(search, reused, use) if reused else Findings()
    if diverged_at:
        warning = (
            "The strategy no longer asked for the stored runs, as happens on another processor or "
            f"release. All {diverged_at:,} were kept, and the search went on from what they "
            "taught, within the same budget. The result is valid, but not identical to an "
            "unbroken run."
        )
        findings += Findings({"diverged_at": diverged_at}, warnings=[warning])
    outcome = outcome.with_findings(findings)
    is_weighted = outcome.posterior is not None and use != "training"
    if is_weighted and search.used <= diverged_at:
        return outcome.with_checks(*_checks_without_new_runs(search))
    return outcome


def _checks_without_new_runs(search: Evaluator) -> Iterator[Check]:
    """Check that the known runs alone can be weighted into the posterior."""
    has_density = bool(search.known.draws)
    yield Check(
        "reuse_density",
        has_density,
        "The density that the earlier runs were drawn from is known."
        if has_density
        else "The earlier runs are no sample of the priors, and their density is unknown, so the "
        "weights rest on an estimate of it.",
        remedy="Give a budget for new runs, which they will guide.",
        more_runs_help=True,
    )
    spaces = {each.space for each in search.known.draws}
    # None stands for the present priors, which cover themselves.
    if not spaces or None in spaces:
        return
    points = search.problem.space.sample(np.random.default_rng(0), _COVERAGE_DRAWS)
    share = 1 - np.any([space.allowed(points) for space in spaces if space], axis=0).mean()
    kind = "other" if share < _MOST_UNCOVERED else "narrower"
    yield Check(
        "reuse_coverage",
        share < _MOST_UNCOVERED,
        f"The earlier runs were drawn from {kind} priors, which leave out {share:.1%} of these.",
        value=share,
        limit=_MOST_UNCOVERED,
        remedy="Give a budget for new runs, to look there.",
        more_runs_help=True,
    )


def _describe_reused(search: Evaluator, reused: Reused, use: str) -> Findings:
    """`use` is the strategy's `reuses`."""
    count = reused.ledger.stored
    weighted = sum(
        each.count if each.log_corrections is None else int(np.isfinite(each.log_corrections).sum())
        for each in reused.ledger.proposals
    )
    if use == "weights":
        tested = reused.resembling
        roles = {
            "count in the posterior, by the density that they were drawn from": weighted - tested,
            "count as draws from the priors, since no test can tell them from such": tested,
            "only guided the search, since their density is unknown": count - weighted,
        }
    else:
        answered = sum(index < 0 for index in search.cache.served) if search.cache else 0
        others = {"start": "gave the search its start", "training": "taught the emulator"}
        roles = {
            "answered a repeated point and seed": answered,
            others.get(use, "could only supply the best set"): count - answered,
        }
    clauses = "; ".join(f"{number:,} {role}" for role, number in roles.items() if number)
    headline = f"Reused {count:,} earlier runs: {clauses}."
    if reasons := [f"{number:,} {reason}" for reason, number in reused.left_out.items()]:
        headline += f" Left out: {listed(reasons)}."
    table = Table("Sources", {"Source": list(reused.counts), "Runs": list(reused.counts.values())})
    metrics = {"reused": count, "reused_with_weights": weighted if use == "weights" else 0}
    return Findings(metrics, [headline], sections=[Section("Reused runs", [headline, table])])
