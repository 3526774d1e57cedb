"""Puts a posterior beside its prior, in the form that each part of the report reads."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats, Ints
from calib.priors.parameters import Parameter
from calib.priors.scores import unit_to_scores
from calib.priors.space import Space
from calib.problem.search import Posterior
from calib.stats.chains import chain_effective_sizes
from calib.stats.resampling import systematic_resample
from calib.stats.weighted import effective_sample_size

LEVELS = (0.05, 0.5, 0.95)
"""The median, and the ends of a 90% equal-tailed interval."""

_MOST_DRAWS = 5000
_PRIOR_DRAWS = 2000
_PRIOR_ROUNDS = 25
"""The most hypercubes to draw under constraints that refuse most points."""
_FEWEST_PRIOR_DRAWS = 100
"""If constraints allow fewer draws than this, the prior is shown without them."""


@dataclass(frozen=True, eq=False)
class PriorAndPosterior:
    """Draws of both. Arrays have a column for each free parameter, then for each derived one."""

    space: Space
    parameters: tuple[Parameter, ...]
    values: Floats
    weights: Floats
    effective_size: float
    thinned: Floats
    """A few thousand draws of equal weight, in random order, for scatter plots and ranks."""
    prior: Floats
    """Draws from the prior, given the constraints."""

    @property
    def calibrated(self) -> int:
        """How many columns have a prior: the free ones, and then any last shares."""
        return sum(each.expression is None for each in self.parameters)

    @property
    def as_declared(self) -> list[int]:
        """The columns in the order of their declaration, with each last share in its vector."""
        position = {name: place for place, name in enumerate(self.space.all_names)}
        first = sorted(range(self.calibrated), key=lambda at: position[self.parameters[at].name])
        return [*first, *range(self.calibrated, len(self.parameters))]

    def names(self, columns: Ints | list[int]) -> list[str]:
        """Return the names of these columns' parameters."""
        return [self.parameters[column].name for column in columns]


def prior_and_posterior(space: Space, posterior: Posterior) -> PriorAndPosterior:
    """Add derived parameters and prior draws to a posterior. The draws are always the same."""
    rng = np.random.default_rng(0)
    values = _with_derived(space, posterior.points)
    rows = rng.permutation(systematic_resample(posterior.weights, _MOST_DRAWS, rng))
    return PriorAndPosterior(
        space=space,
        parameters=space.free + space.derived,
        values=values,
        weights=posterior.weights,
        effective_size=_effective_size(space, posterior),
        thinned=values[rows],
        prior=_with_derived(space, _prior_draws(space, rng)),
    )


def _effective_size(space: Space, posterior: Posterior) -> float:
    """Return the method's own effective sample size, or else that of the weights or the chains."""
    if posterior.effective_size is not None:
        return posterior.effective_size
    if posterior.chains is None:
        # Independent draws of integers coincide by chance, so there a repeat proves nothing.
        points = None if space.discrete.all() else posterior.points
        return effective_sample_size(posterior.weights, points)
    sizes = chain_effective_sizes(posterior.points, posterior.chains)
    still = np.isnan(sizes)
    # The data may pin an integer to one value, but a real number that never moved is stuck.
    if (still & ~space.discrete).any():
        return 1.0
    return float(len(posterior.points) if still.all() else sizes[~still].min())


def _with_derived(space: Space, points: Floats) -> Floats:
    if not space.derived:
        return points
    columns = [space.all_names.index(each.name) for each in space.free + space.derived]
    return space.complete(points)[:, columns]


def _prior_draws(space: Space, rng: np.random.Generator) -> Floats:
    """Draw Latin hypercubes, whose margins are exact, at a cost that constraints cannot raise."""
    cells = np.tile((np.arange(_PRIOR_DRAWS)[:, None] + 0.5) / _PRIOR_DRAWS, len(space))
    whole = space.roots_from_unit(cells)
    order = np.tile(np.arange(_PRIOR_DRAWS)[:, None], len(space))
    kept = []
    for _ in range(_PRIOR_ROUNDS):
        rows = rng.permuted(order, axis=0)
        points = np.take_along_axis(whole, rows, axis=0)
        for columns, block in space.blocks:
            points[:, columns] = block.from_unit(cells[rows[:, columns], 0])
        if space.conditional.any():
            points = space.with_children(points, unit_to_scores(cells[rows, 0]))
        kept.append(points[space.allowed(points)])
        if sum(map(len, kept)) >= _PRIOR_DRAWS:
            break
    allowed = np.concatenate(kept)
    return allowed if len(allowed) >= _FEWEST_PRIOR_DRAWS else points
