"""`bayes` on posteriors with a mode that is easy to miss, with 10,000 runs and 20 seeds.

A seed counts if the study converged and gave that mode its mass within 0.03. It found the mode if
it gave it a tenth of that mass. The COVID-19 model is the PEtab problem Zhao_QuantBiol2020 for
Wuhan, whose thin mode holds 0.89 by quadrature. In the others the mode holds about a tenth. The
folded model has 20 curved targets, which it meets again beyond a fold. The pairs are a user's own
log-likelihood, with normal or Student components along oblique axes. The exponentials are a user's
own too, on which a climb takes about 200 runs. Beside each is the share of 200 draws from the prior
from which SciPy's L-BFGS-B ends in that mode.

The cost is measured on problems with one mode, by the effective draws from 10,000 runs over those
of the same study without climbs (seeds 1 to 3).
"""

from collections.abc import Callable, Iterator
from unittest.mock import patch

import numpy as np
from scipy import optimize, special

import calib
from benchmarks import multimodal
from benchmarks.bayes_exact import BOARDING_SCHOOL, SICK_SICKER, Case, linear
from benchmarks.harness import Figure
from calib.arrays import Floats
from calib.config.planner import make_plan
from calib.problem.search import Evaluations
from calib.strategies.bayes.mode_search import ModeSearch

_SEEDS, _BUDGET, _STARTS = range(1, 21), 10_000, 200
_TOLERANCE = 0.03

PROBLEMS: dict[str, Callable[[], multimodal.Multimodal]] = {
    "COVID-19, 4 parameters": multimodal.covid,
    "Folded model, 10 parameters": lambda: multimodal.folded(10),
    "Normal pair, 10 parameters": lambda: multimodal.normal_pair(10, 0.75),
    "Student pair, one 10 times thinner, 5 parameters": lambda: multimodal.spike(5, 0.1),
    "Exponentials, 10 parameters": lambda: multimodal.exponentials(10),
}


def basin(case: multimodal.Multimodal) -> float:
    """The share of starts from which an independent optimiser reaches the mode."""
    function = calib.Function(case.model, matrix=True, noisy=False)
    given = {"model": function, "parameters": case.priors, "targets": case.targets}
    problem = make_plan(given | {"likelihood": case.likelihood}).main.problem()
    space, rng = problem.space, np.random.default_rng(0)

    def cost(scores: Floats) -> float:
        point = space.from_unit(special.ndtr(scores)[None])
        outputs = case.model(point)
        run = Evaluations(np.zeros(1, int), point, outputs, problem.score(point, outputs))
        return float(min(scores @ scores / 2 - problem.log_likelihood(run)[0], 1e100))

    starts = rng.standard_normal((_STARTS, len(space)))
    ends = np.array([optimize.minimize(cost, each, method="L-BFGS-B").x for each in starts])
    return float(case.in_mode(space.from_unit(special.ndtr(ends))).mean())


def _effective_draws(case: Case) -> float:
    results = [case.fit(seed=seed, budget=_BUDGET) for seed in _SEEDS[:3]]
    return float(np.mean([each.summary["metrics"]["effective_draws"] for each in results]))


def measure() -> Iterator[Figure]:
    for name, make in PROBLEMS.items():
        case = make()
        results = [case.fit(seed=seed, budget=_BUDGET) for seed in _SEEDS]
        right = np.array([abs(case.mass_in(each) - case.mass) < _TOLERANCE for each in results])
        found = sum(case.mass_in(each) > case.mass / 10 for each in results)
        converged = np.array([each.summary["converged"] for each in results])
        climbs = np.median([each.summary["metrics"]["climbs"] for each in results])
        beside = (
            f"found on {found}; {np.sum(converged & ~right)} wrong while converged; "
            f"{climbs:.0f} climbs; "
            f"L-BFGS-B reaches it from {basin(case):.0%} of starts"
        )
        yield Figure(name, int(np.sum(right & converged)), "of 20", at_least=19, beside=beside)
    easy = {
        "Sick-Sicker": SICK_SICKER,
        "Boarding school": BOARDING_SCHOOL,
        "10 linear parameters": linear(10),
    }
    for name, known in easy.items():
        draws = _effective_draws(known)
        with patch.object(ModeSearch, "climb"):
            without = _effective_draws(known)
        beside = f"{draws:,.0f} against {without:,.0f}"
        yield Figure(f"{name}: effective draws kept", 100 * draws / without, "%", beside=beside)
