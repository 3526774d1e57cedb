"""Checks that a user's likelihood function gives a logarithm.

The likelihood itself, or the negative logarithm that an optimiser takes, gives a wrong posterior
and no error. Neither is often below 0, whereas a log-likelihood is so at most of the poor fits.
"""

import math
from collections.abc import Iterable

from calib.problem.checks import Check
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Outcome

_FEWEST_RUNS = 20
_AT_ZERO = 0.01
"""Values that fall to this share of their largest, and never below 0, have 0 for a bound."""
_REMEDY = "Return the log-likelihood: not the likelihood itself, and not its negative logarithm."


def with_logarithm_check(
    outcome: Outcome, problem: Problem, runs: Iterable[Evaluations]
) -> Outcome:
    """Fail a result whose likelihood is bounded by 0, and warn if it was merely never negative."""
    if not problem.likelihood.function:
        return outcome
    count, least, most, any_impossible = 0, math.inf, -math.inf, False
    for part in runs:
        logs = problem.log_likelihood(part[part.succeeded])
        count, any_impossible = count + len(logs), any_impossible or len(logs) < len(part)
        least, most = logs.min(initial=least), logs.max(initial=most)
        if least < 0:
            return outcome
    # A function may rightly give 0 for the sets that it allows, and minus infinity for the rest.
    if count < _FEWEST_RUNS or (most == 0 and any_impossible):
        return outcome
    message = (
        f"Your likelihood function gave only values from {least:.3g} to {most:.3g}, and a "
        "logarithm would probably be negative at the poorer fits."
    )
    if most > 0 and least <= _AT_ZERO * most:
        return outcome.with_checks(Check("log_likelihood", False, message, remedy=_REMEDY))
    if outcome.posterior is None and most > 0:
        # An optimiser need never have left the good fits.
        return outcome
    return outcome.with_findings(Findings(warnings=[f"{message} {_REMEDY}"]))
