"""The influenza model as the engine sees it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import Bools, Floats
from calib.models.metapop.layout import Layout
from calib.models.metapop.series import Series
from calib.problem.model import Batch
from calib.targets.distances import TargetGroups


@dataclass(frozen=True, eq=False)
class FluModel:
    """Gives one output for each value of `series` that is to be fitted."""

    layout: Layout
    series: Series
    by_age: bool = False
    hold_out: int = 0
    """The number of periods at the end that are not fitted."""
    rescaled: bool = False
    """Whether each region's outputs are scaled to its observed sum, so that only shapes count."""
    noisy: bool = False
    size: int | None = None
    ahead: int = 0
    """The number of periods at the end that are forecast, whether or not they have data."""

    @cached_property
    def observed(self) -> Floats:
        """Axes: region, age (one, for totals), fitted period."""
        series = self.series
        values = series.by_age if self.by_age else series.totals[..., None]
        return np.moveaxis(values[: max(0, len(values) - self.hold_out)], 0, -1)

    @cached_property
    def present(self) -> Bools:
        present = np.isfinite(self.observed)
        present[..., present.shape[2] - self.ahead :] = True
        return present

    @cached_property
    def groups(self) -> TargetGroups:
        """The regions, in which each age is a series."""
        regions, ages, _ = np.nonzero(self.present)
        series = regions * self.present.shape[1] + ages
        return TargetGroups("region", tuple(self.layout.area.regions), regions, series)

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        area, labels = self.layout.area, self.series.labels
        ages = [f":{age}" for age in area.ages] if self.by_age else [""]
        return tuple(
            f"{area.regions[region]}{ages[age]}[{labels[period]}]"
            for region, age, period in np.argwhere(self.present).tolist()
        )

    def simulate(self, batch: Batch) -> Floats:
        layout, days = self.layout, self.series.days[: self.observed.shape[2]]
        sets = batch.columns(layout.names)
        out = np.full((len(batch), len(self.outputs)), np.nan)
        for row in np.flatnonzero(self._meaningful(sets)):
            admissions = layout.admissions(sets[row], days)
            if not self.by_age:
                admissions = admissions.sum(axis=2, keepdims=True)
            expected = admissions.transpose(1, 2, 0)[self.present]
            if self.rescaled:
                expected = self._rescale(expected)
            out[row] = expected
            if self.noisy and np.isfinite(expected).all():
                out[row] = np.random.default_rng(batch.seeds[row]).poisson(expected.clip(0))
        return out

    def _rescale(self, expected: Floats) -> Floats:
        wanted = np.nansum(self.observed, axis=(1, 2))
        factors = wanted / np.maximum(self.groups.total(expected), 1e-200)
        return np.asarray(expected * factors[self.groups.members])

    def _meaningful(self, sets: Floats) -> Bools:
        """A config may widen a range to values that the equations cannot take."""
        places = self.layout.places
        fine = sets >= 0
        fine[:, places["offset"]] = np.abs(sets[:, places["offset"]]) <= 36_600
        fine[:, places["stretch"]] = sets[:, places["stretch"]] > 0
        fine[:, places.get("drift", [])] = True
        fine[:, places["ihr"]] &= sets[:, places["ihr"]] <= 1
        return np.asarray(fine.all(axis=1))
