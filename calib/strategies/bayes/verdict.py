"""Whether the weights can be trusted, and if not, what to do."""

from calib.inference.noise import SMALLER_NOISE
from calib.inference.prior import beyond_reach
from calib.strategies.bayes.estimate import Estimate
from calib.strategies.bayes.sampler import Sampler

HEAVY_TAIL = 0.7
"""Above this Pareto k̂, estimates converge too slowly to use (Vehtari et al. 2024)."""
_FEWEST_DRAWS = 100
"""With these, a mean is known to 0.1 sd."""
_DRAWS_PER_PARAMETER = 5
_HEAVY_DRAW = 0.01
"""A share of the weight. If no draw has as much, the shape of the tail cannot matter."""
_MOST_SHORTFALL = 0.25
"""Between the two estimates of the log evidence."""


def faults_of(sampler: Sampler, found: Estimate, noisy: bool) -> list[str]:
    """Sentences on what is wrong, and last the next step. None if all is well."""
    if beyond := beyond_reach(sampler.search.problem.space, sampler.pool.scores, found.weights):
        return [beyond]
    if not (fault := _fault(sampler, found)):
        return []
    remedy = "Raise the budget: a resumed study goes on from here."
    if noisy:
        remedy = f"The model's noise makes the weights uneven: raise the budget, {SMALLER_NOISE}."
    return [fault, remedy]


def _fault(sampler: Sampler, found: Estimate) -> str | None:
    needed = max(_FEWEST_DRAWS, _DRAWS_PER_PARAMETER * sampler.dimension)
    if found.size < needed:
        worth = f"the draws are worth only {found.size:,.0f} of the {needed} that are needed"
        if 0 < sampler.guide.power < 1:
            return f"The search had not yet closed in on the posterior, and {worth}."
        return f"The posterior may be too narrow or miss a mode, as {worth}."
    if found.pareto_k > HEAVY_TAIL and found.heaviest[0] > _HEAVY_DRAW:
        return (
            f"A few draws carry too much weight (Pareto k̂ is {found.pareto_k:.2f}, above "
            f"{HEAVY_TAIL}), so a tail or a mode has not been explored."
        )
    if (gap := abs(found.shortfall)) > _MOST_SHORTFALL:
        return (
            f"The rounds disagree, as two ways of weighting them give log evidences {gap:.2g} "
            "apart, so a part of the posterior was found late or by luck."
        )
    return None
