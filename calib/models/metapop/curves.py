"""A finished stage's admissions beside the data, and how well the two agree."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats
from calib.models.metapop.model import FluModel
from calib.models.metapop.series import Series
from calib.problem.blueprint import StageResult
from calib.stats.resampling import systematic_resample
from calib.stats.weighted import weighted_quantile

BANDS = (0.025, 0.25, 0.75, 0.975)
_DRAWS = 1000
_MOST_NUMBERS = 10_000_000


@dataclass(frozen=True, eq=False)
class Curves:
    """Arrays end in the axes period, region and, unless they are totals, age."""

    by_age: Floats
    bands: Floats | None = None
    """For a posterior, the quantiles `BANDS` of new counts."""
    total_bands: Floats | None = None
    overall_bands: Floats | None = None

    @property
    def totals(self) -> Floats:
        return np.asarray(self.by_age.sum(axis=2))


def curves_at(model: FluModel, values: Mapping[str, float], series: Series) -> Curves:
    return Curves(model.layout.admissions(model.layout.vector(values), series.days))


def curves_of(stage: StageResult, series: Series, seed: int) -> Curves:
    """At the stage's best set, or over its posterior."""
    model, space, posterior = stage.problem.model, stage.problem.space, stage.outcome.posterior
    assert isinstance(model, FluModel)
    if posterior is None:
        return curves_at(model, stage.values, series)
    # The accepted simulations were chosen for being near the data, so their noise is too small.
    rng = np.random.default_rng(seed)
    count = int(np.clip(_MOST_NUMBERS // series.by_age.size, 200, _DRAWS))
    rows, copies = np.unique(systematic_resample(posterior.weights, count, rng), return_counts=True)
    columns = [space.all_names.index(name) for name in model.layout.names]
    sets = space.complete(posterior.points[rows])[:, columns]
    expected = np.repeat([model.layout.admissions(each, series.days) for each in sets], copies, 0)
    counts, even = rng.poisson(expected.clip(0)).astype(float), np.ones(count)
    sums = (counts, counts.sum(axis=3), counts.sum(axis=(2, 3)))
    return Curves(expected.mean(axis=0), *(weighted_quantile(each, even, BANDS) for each in sums))


def r_squared(observed: Floats, simulated: Floats) -> float:
    """Over the values that are not missing. NaN if they do not vary.

    >>> r_squared(np.array([1.0, 3.0, np.nan]), np.array([1.0, 2.0, 9.0]))
    0.5
    """
    known = np.isfinite(observed)
    if known.sum() < 2 or not np.ptp(observed[known]):
        return np.nan
    observed, simulated = observed[known], simulated[known]
    return float(1 - np.square(observed - simulated).sum() / (observed.var() * len(observed)))


def overall(observed: Floats, simulated: Floats) -> tuple[Floats, Floats]:
    """The sums over the regions that have any data, from totals by period and region."""
    reporting = np.isfinite(observed).any(axis=0)
    return observed[:, reporting].sum(axis=1), simulated[:, reporting].sum(axis=1)
