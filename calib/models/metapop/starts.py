"""Default priors and starting values, in closed form from the data and the disease's course.

Nothing here reads the inputs' beta, stretch or seeds, nor their IHR when the data have ages. So a
fit to synthetic data cannot start from the truth.
"""

from collections.abc import Mapping

import numpy as np

from calib.arrays import Floats
from calib.models.metapop.area import Area, by_region
from calib.models.metapop.model import ParameterLayout
from calib.models.metapop.series import CountSeries
from calib.models.metapop.solver import MV, M, R, S
from calib.priors.parameters import Parameter
from calib.priors.univariate import Distribution, Prior, Uniform, integers
from calib.targets.spacing import WEEK

_REPRODUCTION_RANGE = (0.1, 100.0)
"""The prior of beta spans these basic reproduction numbers."""
_IHR_PRIOR = Uniform(1e-4, 0.5, log=True)
_LARGEST_SEED = 0.02
"""The upper bound of a seed, as a share of its cell's susceptible people."""
# A logistic epidemic's incidence takes 3.64 e-folding times to rise from a tenth of its peak.
_E_FOLDS_TO_PEAK = 3.64


def default_parameters(
    layout: ParameterLayout,
    series: CountSeries,
    given: Mapping[str, Floats],
    trusted: bool,
    synthetic: bool,
) -> list[Parameter]:
    """Return every parameter with its prior and its starting value.

    Args:
        layout: The parameters' names.
        series: The data that the fit may see.
        given: The inputs' values by group. A parameter that no stage frees is held at these.
        trusted: Whether the search starts from those values too.
        synthetic: Whether the data are synthetic.
    """
    area = layout.area
    regions, ages = len(area.regions), len(area.ages)
    repeats = ages if layout.beta_by_age else 1
    threshold = np.repeat(_threshold_beta(area), repeats)
    reproduction = float(np.clip(_reproduction_number(area, _growth_rate(series)), 1.1, 30))
    largest = np.maximum(_LARGEST_SEED * area.initial[S].ravel(), 2.0)
    low, high = _REPRODUCTION_RANGE
    # The multipliers' truth in synthetic data is 1, so they must start elsewhere.
    neutral = 0.5 if synthetic else 1.0
    choices: dict[str, tuple[list[Prior], Floats | float]] = {
        "beta": (
            [Uniform(low * each, high * each, log=True) for each in threshold],
            reproduction * threshold,
        ),
        "stretch": ([Uniform(0.5, 2.0, log=True)], 1.0),
        "offset": ([integers(-30, 15)], 0.0),
        "ihr": ([_IHR_PRIOR] * (regions * ages), _starting_ihr(area, series, reproduction).ravel()),
        "severity": ([Uniform(0.02, 50.0, log=True)] * regions, neutral),
        "seed_scale": ([Uniform(1e-3, 1e3, log=True)] * regions, neutral),
    }
    if steps := len(layout.groups.get("drift", ())):
        from scipy.stats import norm

        choices["drift"] = [Distribution(norm())] * steps, 0.0
    parameters = []
    for group, names in layout.groups.items():
        priors, guess = choices.get(group) or ([Uniform(0.0, each) for each in largest], 1.0)
        known = given.get(group)
        starts = np.broadcast_to(known if trusted and known is not None else guess, len(names))
        for place, (name, prior) in enumerate(zip(names, priors, strict=True)):
            start = float(np.clip(starts[place], prior.low, prior.high))
            held = None if known is None else float(known[place])
            parameters.append(Parameter(name, prior, start, log=prior.low > 0, known=held))
    return parameters


def _infectiousness(area: Area, growth: float) -> Floats:
    """Return a case's infectious days, discounted at a growth rate. Axes: region, age."""
    rates = area.rates

    def days(rate: str) -> Floats:
        return 1 / np.maximum(rates[rate] + growth, 1 / area.days)

    symptomatic = days("sigma_P") * (rates["r_P"] + rates["sigma_P"] * days("gamma_S"))
    silent = rates["r_A"] * days("gamma_A")
    onset = rates["sigma"] * days("sigma")
    return np.asarray(onset * (rates["p_A"] * silent + (1 - rates["p_A"]) * symptomatic))


def _immune_protection(area: Area, outcome: int) -> Floats:
    """Return the factor by which the initial immunity divides the risk of an outcome."""
    protection = by_region(area.constants.protection[outcome], len(area.regions))
    return np.asarray(1 + area.initial[M] * protection[0] + area.initial[MV] * protection[1])


def _threshold_beta(area: Area) -> Floats:
    """Return the beta at which each region alone, on an average day, has an R₀ of 1.

    R₀ is the largest eigenvalue of the next-generation matrix (Diekmann, Heesterbeek and Metz 1990,
    Journal of Mathematical Biology).
    """
    constants = area.constants
    closed = np.einsum("kr,kab->rab", constants.closed.mean(axis=0), constants.contacts[1:])
    susceptible = by_region(constants.susceptibility.mean(axis=0), len(area.regions))
    next_generation = (susceptible / _immune_protection(area, 0))[..., None] * (
        constants.contacts[0] - closed
    )
    next_generation *= _infectiousness(area, 0.0)[:, None]
    return np.asarray(1 / np.maximum(np.abs(np.linalg.eigvals(next_generation)).max(axis=1), 1e-6))


def _reproduction_number(area: Area, growth: float) -> float:
    """Return the reproduction number that gives a growth rate, by the Euler–Lotka equation.

    See Wallinga and Lipsitch (2007, Proceedings of the Royal Society B).
    """
    return float(_infectiousness(area, 0.0).sum() / max(_infectiousness(area, growth).sum(), 1e-12))


def _daily_counts(series: CountSeries, values: Floats) -> Floats:
    """Return a count for each day of the data's span, with gaps interpolated linearly."""
    days, known = np.arange(series.days[0, 0], series.ends[-1] + 1), np.isfinite(values)
    if not known.any():
        return np.zeros(len(days))
    middles = series.ends - (series.length - 1) / 2
    return np.asarray(np.interp(days, middles[known], values[known]) / series.length)


def _growth_rate(series: CountSeries) -> float:
    """The daily growth rate that the rise to the peak implies, as the median over regions."""
    rates = []
    for totals in series.totals.T:
        curve = np.convolve(_daily_counts(series, totals), np.ones(WEEK // 2), "same")
        if curve.any():
            peak = int(curve.argmax())
            low = np.flatnonzero(curve[:peak] < curve[peak] / 10)
            rates.append(_E_FOLDS_TO_PEAK / max(peak - (low[-1] if len(low) else -WEEK), 1))
    return float(np.median(rates)) if rates else 0.1


def _starting_ihr(area: Area, series: CountSeries, reproduction: float) -> Floats:
    """Return admissions over the symptomatic cases of an epidemic with this reproduction number."""
    if not series.has_ages:
        return area.rates["ihr"]
    admitted = np.array(
        [
            [_daily_counts(series, cell).sum() for cell in region]
            for region in np.moveaxis(series.by_age, 0, -1)
        ]
    )
    # This approximates the attack rate that solves the final size equation.
    attack = 1 - reproduction**-2
    cases = attack * (area.initial[S] + area.initial[R]) * (1 - area.rates["p_A"])
    ihr = admitted * _immune_protection(area, 1) / np.maximum(cases, 1)
    usual = np.median(ihr[ihr > 0]) if ihr.any() else _IHR_PRIOR.low
    return np.asarray(np.where(np.isnan(series.by_age).all(axis=0), usual, ihr))
