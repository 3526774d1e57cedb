"""Says which earlier runs a search had and what it made of them, and checks that they suffice."""

import numpy as np

from calib import catalog
from calib.engine.evaluator import Evaluator
from calib.errors import listed
from calib.inference.known import FRESH_DRAWS, KnownRuns
from calib.problem.checks import Check
from calib.problem.findings import Findings, Section, Table
from calib.problem.search import Outcome, Strategy
from calib.study.reuse.copying import OUTSIDE, Reused

_MOST_UNCOVERED = 1e-3
"""The share of the present priors that may lie outside those which the runs were drawn from."""
_COVERAGE_DRAWS = 20_000
"""Draws by which that share is measured, of which 20 fall outside at the limit."""


def with_known_runs(
    outcome: Outcome, strategy: Strategy, search: Evaluator, reused: Reused | None, diverged_at: int
) -> Outcome:
    """Add an account of the reused runs, and of any from before a replay diverged."""
    if not search.known.for_emulators:
        return outcome
    # `auto` names the strategy that it chose.
    chosen = catalog.class_of("strategy", outcome.strategy) if outcome.strategy else type(strategy)
    is_set_aside = outcome.findings.metrics.get("reused_with_weights") == 0
    findings = _describe_reused(search, reused, chosen, is_set_aside) if reused else Findings()
    if diverged_at:
        warning = (
            "The strategy no longer asked for the stored runs, as happens on another processor or "
            f"release. All {diverged_at:,} were kept, and the search went on from what they "
            "taught, within the same budget. The result is valid, but not identical to an "
            "unbroken run."
        )
        findings += Findings({"diverged_at": diverged_at}, warnings=[warning])
    outcome = outcome.with_findings(findings)
    if outcome.posterior is None or is_set_aside or chosen.advises:
        return outcome
    if chosen.reuses != "training" and search.used <= diverged_at:
        outcome = outcome.with_checks(_check_density(search))
    return outcome.with_checks(*_check_coverage(search)) if reused else outcome


def _check_density(search: Evaluator) -> Check:
    """Check that the known runs alone can be weighted into the posterior."""
    return Check.either(
        "reuse_density",
        bool(search.known.draws),
        if_passed="The density that the earlier runs were drawn from is known.",
        if_failed="The earlier runs are no sample of the priors, and their density is unknown, so "
        "the weights rest on an estimate of it.",
        remedy="Give a budget for new runs, which they will guide.",
        more_runs_help=True,
    )


def _check_coverage(search: Evaluator) -> list[Check]:
    """Check that new runs have looked wherever the reused ones have not been."""
    space, known = search.problem.space, KnownRuns(search)
    # None stands for the present priors, which cover themselves.
    spaces, outside = {each.space for each in search.known.draws}, 0.0
    if spaces and None not in spaces:
        points = space.sample(np.random.default_rng(0), _COVERAGE_DRAWS)
        outside = 1 - np.any([each.allowed(points) for each in spaces if each], axis=0).mean()
    share, covered = (
        max(outside, known.unvisited),
        outside < _MOST_UNCOVERED and not known.too_narrow,
    )
    if covered and spaces <= {None}:
        return []
    records = search.ledger.proposal_log.before(search.used, search.used)
    fresh = sum(each.draws_from_prior for each in records)
    message = f"The earlier runs have not been to {share:.1%} of these priors"
    check = Check.either(
        "reuse_coverage",
        covered or fresh >= FRESH_DRAWS * (len(space) + 1),
        if_passed=f"{message}{'' if covered else ', which new runs have explored'}.",
        if_failed=f"{message}, where {'too few' if search.used else 'no'} new runs have looked.",
        value=share,
        remedy=f"Give a {'larger ' if search.used else ''}budget for new runs, to look there.",
        more_runs_help=True,
    )
    return [check]


def _describe_reused(
    search: Evaluator, reused: Reused, strategy: type[Strategy], is_set_aside: bool
) -> Findings:
    """`is_set_aside` says that a strategy which can weight the runs has chosen not to."""
    count, use, left_out = reused.ledger.stored, strategy.reuses, dict(reused.left_out)
    if strategy.emulates and (outside := len(search.known.outside or ())):
        count, left_out[OUTSIDE] = count + outside, left_out[OUTSIDE] - outside
    weighted = sum(
        each.count if each.log_corrections is None else int(np.isfinite(each.log_corrections).sum())
        for each in reused.ledger.proposals
    )
    if is_set_aside:
        roles, weighted = {"have no weight in the posterior, which rests on new runs": count}, 0
    elif use == "weights":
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
    if reasons := [f"{number:,} {reason}" for reason, number in left_out.items() if number]:
        headline += f" Left out: {listed(reasons)}."
    table = Table("Sources", {"Source": list(reused.counts), "Runs": list(reused.counts.values())})
    metrics = {"reused": count, "reused_with_weights": weighted if use == "weights" else 0}
    return Findings(metrics, [headline], sections=[Section("Reused runs", [headline, table])])
