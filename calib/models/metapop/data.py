"""The data that a study fits: the user's tables, or synthetic counts that the model makes."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from calib.arrays import Floats
from calib.errors import InputError
from calib.models.metapop.area import Area
from calib.models.metapop.model import ParameterLayout
from calib.models.metapop.series import CountSeries, read_series, scaled_visits


@dataclass(frozen=True, eq=False)
class FluData:
    """Hospital admissions and, if there are any, emergency visits."""

    admissions: CountSeries
    visits: CountSeries | None = None
    truth: dict[str, float] | None = None
    """For synthetic data, the parameters that made them."""
    notices: list[str] = field(default_factory=list)
    derived: CountSeries | None = None
    """The visits times rho, if they are fitted in place of admissions."""
    rho: Floats | None = None
    """The ratio of admissions to visits. Axes: region, age, with a last entry for all ages."""

    @property
    def fitted(self) -> CountSeries:
        """The series that gives the targets."""
        return self.derived or self.admissions

    def until(self, day: int) -> "FluData":
        """Keep only the periods that have ended by this day."""
        known = self.fitted.where(self.fitted.ends <= day)
        return replace(self, derived=known) if self.derived else replace(self, admissions=known)

    def from_visits(self, hold_out: int, source: str) -> "FluData":
        """Fit the scaled visits in place of admissions.

        Rho is estimated without the held-out periods.
        """
        assert self.visits
        until = int(self.visits.ends[max(0, len(self.visits.ends) - hold_out - 1)])
        derived, rho = scaled_visits(self.visits, self.admissions, until, source)
        notices = list(self.notices)
        if not self.visits.has_ages:
            notices.append(
                "The emergency visits are not by age. Every age group gets its region's one curve, "
                "scaled by rho, so differences in timing between ages are lost. If they are shares "
                "of all visits, as NSSP's are, they follow a count only if all visits are steady."
            )
        elif not self.admissions.has_ages:
            notices.append(
                "The admissions are not by age, so one rho serves all ages of a region. IHR by age "
                "then assumes that a visit is as likely to end in admission at every age."
            )
        return replace(self, notices=notices, derived=derived, rho=rho)


def observed_data(area: Area, admissions: Path, visits: Path | None) -> FluData:
    """Read the admissions and any visits, which may be in one file."""
    series, notices = read_series(admissions, area, "admissions")
    if visits is None:
        return FluData(series, notices=notices)
    other, more = read_series(visits, area, "ed")
    if visits == admissions and np.array_equal(other.totals, series.totals, equal_nan=True):
        raise InputError(
            f"{visits} holds admissions, but no column ed_visits or ed_share. "
            "Give the emergency visits as model.ed=FILE."
        )
    return FluData(series, other, notices=notices + more)


def synthetic_data(
    layout: ParameterLayout, offset: int, visits_per_admission: float | None, noise_seed: int | None
) -> FluData:
    """Simulate daily counts at the inputs' own values, with Poisson noise if there is a seed."""
    area, given = layout.area, layout.given(offset)
    if "beta" not in given:
        raise InputError("model.inputs has no beta to make data with. Add it, or model.observed.")
    values = np.concatenate([given[group] for group in layout.groups])
    days = np.arange(area.lead_in, area.days)
    expected = layout.admissions(values, days[:, None])
    # The extra number keeps this stream apart from those of the study's simulations.
    rng = None if noise_seed is None else np.random.default_rng([noise_seed, 0x666C75])

    def counts(means: Floats) -> CountSeries:
        drawn = rng.poisson(means.clip(0)).astype(float) if rng else means
        return CountSeries(days, 1, drawn, drawn.sum(axis=2))

    if not np.isfinite(expected).all() or not (admissions := counts(expected)).totals.any():
        raise InputError(
            "model.inputs gives no admissions, so there is nothing to fit. Put some people in "
            "initial.E or initial.IP, and check beta and ihr."
        )
    visits = counts(expected * visits_per_admission) if visits_per_admission else None
    return FluData(admissions, visits, dict(zip(layout.names, values.tolist(), strict=True)))
