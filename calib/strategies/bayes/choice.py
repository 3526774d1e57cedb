"""Which of the two samplers runs, and when one hands over to the other.

Adaptive importance sampling needs no derivatives, follows any shape in a few dimensions, and weighs
separate modes. The chains on a surrogate cope with many parameters and with thin curved ridges, and
cannot pass from one mode to another.
"""

from calib.inference.budget import remaining_budget
from calib.inference.view import ContinuedSearch
from calib.problem.problem import Problem
from calib.problem.search import Search
from calib.strategies.bayes.large.sampler import ChainSampler
from calib.strategies.bayes.sampler import Sampler

AnySampler = Sampler | ChainSampler

_FEWEST_FOR_CHAINS, _FEWEST_WITH_OWN_LIKELIHOOD = 12, 20
"""From so many parameters on, the chains begin. A likelihood of the user's own gives them no
outputs to learn, so they then need more, unless the priors are a hierarchy.
"""
_MOST_FOR_ROUNDS = 40
"""With more parameters, adaptive importance sampling has no chance."""
_MOST_FOR_CHAINS = 1000
"""With more parameters, the chains' dense metric would take too much time and memory."""
FEWEST_RUNS, _FEWEST_NEW_RUNS = 1200, 500
"""The chains need so many runs to learn from and to weigh, and so many of them new."""

_FEWEST_ON_A_RIDGE = 6
_TRIAL_SHARE, _POOR_YIELD = 0.25, 0.3
"""The chains take over if, after this share of what the climbs have left, the rounds still yield
fewer than so many effective draws for each run.
"""
_CHAINS_YIELD = 0.5
"""They begin with no draws and yield about so many, so the rounds go on if they would end with
more.
"""


def suits_chains(problem: Problem) -> bool:
    """Whether the chains are the better sampler, given `FEWEST_RUNS`."""
    is_blind = problem.likelihood.function and not problem.space.conditional.any()
    fewest = _FEWEST_WITH_OWN_LIKELIHOOD if is_blind else _FEWEST_FOR_CHAINS
    return fewest <= len(problem.space) <= _MOST_FOR_CHAINS


def runs_for_chains(search: Search) -> int:
    """The runs that the chains could learn from, or 0 if too few of them would be new."""
    new = search.budgets[0] - search.used
    return new + search.known.count if new >= _FEWEST_NEW_RUNS else 0


def first_sampler(search: Search) -> AnySampler:
    """The sampler that suits a search's size and its first budget."""
    has_runs = runs_for_chains(search) >= FEWEST_RUNS
    is_only_hope = search.budgets[0] > search.used and len(search.problem.space) > _MOST_FOR_ROUNDS
    return (
        ChainSampler(search)
        if suits_chains(search.problem) and (has_runs or is_only_hope)
        else Sampler(search)
    )


def after_the_climbs(sampler: AnySampler, limit: int, is_noisy: bool) -> AnySampler:
    """The sampler that is to go on until `limit`, which has located the posterior if it is new."""
    search, size = sampler.search, len(sampler.search.problem.space)
    successor: AnySampler
    if isinstance(sampler, ChainSampler):
        has_modes = sampler.waves.are_split or any(
            map(sampler.modes.has_ended_at, sampler.unreached)
        )
        if not has_modes or size > _MOST_FOR_ROUNDS or not remaining_budget(search, limit):
            return sampler
        successor = Sampler(continued(sampler), sampler.modes)
        successor.locate(limit)
        return successor
    has_residuals = not (is_noisy or search.problem.likelihood.function)
    may_be_a_ridge = has_residuals and _FEWEST_ON_A_RIDGE <= size <= _MOST_FOR_CHAINS
    if sampler.has_taken_over or not (may_be_a_ridge or suits_chains(search.problem)):
        return sampler
    pause = search.used + _TRIAL_SHARE * (limit - search.used)
    if limit - pause < FEWEST_RUNS or not _has_one_mode(sampler):
        return sampler
    sampler.advance(limit, pause)
    left = limit - search.used
    expected = sampler.particles.tempered_size() + sampler.recent_yield * left
    if (
        sampler.recent_yield >= _POOR_YIELD
        or expected >= _CHAINS_YIELD * left
        or left < FEWEST_RUNS
    ):
        return sampler
    sampler.finish_rounds()
    successor = ChainSampler(continued(sampler), sampler.modes)
    successor.locate(limit)
    successor.visit_summits(limit)
    return successor


def continued(sampler: AnySampler) -> Search:
    """The search for a method that takes over, and that the sampler's runs can only guide."""
    return ContinuedSearch(sampler.search, sampler.search.known.as_guides(sampler.own_runs()))


def _has_one_mode(sampler: Sampler) -> bool:
    return sampler.has_draws and sampler.modes.has_one_mode(sampler.particles.log_integral)
