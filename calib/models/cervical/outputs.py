"""From either solver's counts to the targets' measures."""

from calib.arrays import Floats
from calib.compiled import kernel
from calib.models.cervical.layout import (
    CAUSE,
    HIV_PERCENT,
    HPV_PERCENT,
    INCIDENCE,
    LIVING,
    NEW_CANCER,
    WITH_CIN23,
    WITH_HPV,
    Readout,
    inlined,
)


@kernel
def read_outputs(census: Floats, causes: Floats, women: float, how: Readout, out: Floats) -> None:
    """Fill `out` from `census` (year, HIV status, column) and `causes` (HIV status, strain).

    A small microsimulation may have nobody to count in some years. Those are left out of the
    mean, and an output with no year left is NaN.
    """
    for output in range(len(out)):
        if how.measure[output] == CAUSE:
            out[output] = _share(causes, how, output)
            continue
        total, years = 0.0, 0
        for year in range(how.years[output, 0], how.years[output, 1] + 1):
            cases, at_risk = _fraction(census, women, how, output, year)
            if at_risk > 0:
                total += cases / at_risk
                years += 1
        out[output] = (1e5 if how.measure[output] == INCIDENCE else 100.0) * total / years


@inlined
def _share(causes: Floats, how: Readout, output: int) -> float:
    caused = every = 0.0
    for status in range(2):
        if how.statuses[output, status]:
            for strain in range(4):
                every += causes[status, strain]
                caused += causes[status, strain] * how.strains[output, strain]
    return caused / every


@inlined
def _fraction(
    census: Floats, women: float, how: Readout, output: int, year: int
) -> tuple[float, float]:
    measure = how.measure[output]
    if measure == HIV_PERCENT:
        return census[year, 1, LIVING], census[year, 0, LIVING] + census[year, 1, LIVING]
    first = WITH_HPV if measure == HPV_PERCENT else WITH_CIN23
    if measure == INCIDENCE:
        first = NEW_CANCER
    cases = living = before = 0.0
    for status in range(2):
        if how.statuses[output, status]:
            living += census[year, status, LIVING]
            before += census[year - 1, status, LIVING] if year else women * (status == 0)
            for strain in range(4):
                cases += census[year, status, first + strain] * how.strains[output, strain]
    return cases, (living + before) / 2 if measure == INCIDENCE else living
