"""The charts of a cervical study's report."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.models.cervical.country import AGES
from calib.models.cervical.model import CervicalModel
from calib.models.cervical.natural_history import (
    CANCER,
    CIN1,
    CIN23,
    CURVE_KINDS,
    HPV,
    NORMAL,
    PER_MONTH,
    STRAINS,
    YEARS,
    fill_transition_matrices,
    multiplier_products,
)
from calib.models.cervical.targets import AgeSeries, age_series, fitting_order
from calib.problem.findings import Chart, Colour, Mark, Panel
from calib.problem.search import Posterior
from calib.stats.weighted import weighted_quantile

_MEASURE_TITLES = {
    "hpv": "HPV",
    "cin23": "CIN2/3",
    "incidence": "Cancer incidence",
    "cancer": "Cancer",
}
_STRAIN_TITLES = {"lr": "low risk", "hr": "other high risk", "16": "strain 16", "18": "strain 18"}
_HIV_TITLES = {"negative": "HIV−", "positive": "HIV+"}
_CHARTED_TRANSITIONS = {
    "Infection": (NORMAL, HPV),
    "Clearance": (HPV, NORMAL),
    "CIN1 to CIN2/3": (CIN1, CIN23),
    "CIN2/3 to normal": (CIN23, NORMAL),
    "CIN2/3 to cancer": (CIN23, CANCER),
}
_BAND = "95% predictive band"


@dataclass(frozen=True, eq=False)
class BeforeAndAfter:
    """The targets beside the outputs before and after the fit, all in the order of `rows`."""

    rows: pd.DataFrame
    observed: Floats
    before: Floats
    after: Floats
    posterior: Posterior | None

    def positions(self, series: AgeSeries) -> list[int]:
        """Return the positions of a series' targets."""
        names = list(self.rows["name"])
        return [names.index(name) for name in series.names]

    def band(self, measure: Callable[[Floats], Floats]) -> Floats | None:
        """Return the posterior's 2.5% and 97.5% quantiles of a function of the outputs."""
        if self.posterior is None:
            return None
        runs = self.posterior.with_outputs
        draws, weights = measure(runs.outputs), runs.weights
        return weighted_quantile(draws, weights, [0.025, 0.975])

    def lines(self, measure: Callable[[Floats], Floats]) -> list[Mark]:
        """Return a panel's marks. `measure` turns outputs into one value for each age group."""
        x = np.arange(len(measure(self.observed)))
        band = self.band(measure)
        # A band replaces the starting line, which is often so far off that the band would be too
        # thin to see beside it.
        return [
            Mark("line", x, measure(self.before), label="Before", colour="before", dots=True)
            if band is None
            else Mark("band", x, band[0], band[1], label=_BAND),
            Mark("line", x, measure(self.after), label="After", dots=True),
            Mark("points", x, measure(self.observed), label="Target", colour="observed"),
        ]


def _title(what: str, strain: str, hiv: str) -> str:
    return ", ".join(
        filter(None, (_MEASURE_TITLES[what], _STRAIN_TITLES.get(strain), _HIV_TITLES.get(hiv)))
    )


def _pick(positions: list[int]) -> Callable[[Floats], Floats]:
    """Make a function that selects these outputs."""
    return lambda outputs: outputs[..., positions]


def _ratio(positions: list[int]) -> Callable[[Floats], Floats]:
    """Make a function that gives each of these outputs over the one before it."""

    def measure(outputs: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = outputs[..., positions[1:]] / outputs[..., positions[:-1]]
        return np.where(np.isfinite(ratio) & (ratio > 0), ratio, np.nan)

    return measure


def levels_chart(view: BeforeAndAfter) -> Chart:
    """Chart each series by age, against its targets."""
    panels = []
    for series in age_series(view.rows):
        at = view.positions(series)
        # A start far above the targets would flatten the fit against a linear axis.
        far = view.posterior is None and view.before[at].max() > 3 * view.observed[at].max()
        log = bool(far and view.after[at].all())
        unit = "Per 100,000" if series.measure == "incidence" else "Prevalence (%)"
        panels.append(
            Panel(
                view.lines(_pick(at)),
                _title(series.measure, series.strain, series.hiv),
                "Age",
                unit + (", log scale" if log else ""),
                y_log=log,
                x_ticks=series.ages,
                from_zero=not log,
            )
        )
    caption = "Before is the model at its starting multipliers, without noise."
    if view.posterior is not None:
        caption = "After is the ensemble's mean. A series of weight 0 does not narrow its band."
    return Chart("series_levels", "Each series as levels", panels, caption)


def changes_chart(view: BeforeAndAfter) -> Chart:
    """Chart each series as ratios from one age group to the next, which is what curves fit."""
    panels = [
        Panel(
            [
                Mark("hline", y=[1], colour="guide"),
                *view.lines(_ratio(view.positions(series))),
            ],
            _title(series.measure, series.strain, series.hiv),
            "Age",
            "Ratio to the group before",
            y_log=True,
            x_ticks=series.ages[1:],
        )
        for series in age_series(view.rows)
        if len(series.names) > 1
    ]
    caption = "Curve multipliers steer these ratios. A ratio of 0.5 is a fall of 50%."
    return Chart("series_changes", "Each series as changes", panels, caption)


def multipliers_chart(curves: pd.DataFrame, values: Mapping[str, float]) -> Chart:
    """Chart the fitted curve multipliers, beside the published ones."""
    groups = dict(iter(curves.sort_values("age_from").groupby(["kind", "strain", "hiv"])))
    panels = []
    for key in sorted(groups, key=lambda key: (CURVE_KINDS.index(key[0]), fitting_order(*key))):
        rows = groups[key]
        ages = np.column_stack([rows["age_from"], rows["age_to"] + 1]).ravel()
        marks = [Mark("hline", y=[1], colour="guide")]
        if "published" in rows and rows["published"].notna().any():
            published = np.repeat(rows["published"].to_numpy(), 2)
            marks.append(Mark("line", ages, published, label="Published", colour=2, dashed=True))
        fitted = np.repeat([values[name] for name in rows["name"]], 2)
        marks.append(Mark("line", ages, fitted, label="This study"))
        panels.append(Panel(marks, _title(*key), "Age", "Multiplier", y_log=True))
    caption = (
        "A multiplier above 1 makes its state more common. A saw-tooth arises when each age group "
        "must undo what the one before carries over, and should not be read as biology."
    )
    if "published" in curves:
        caption += " The published curves are shown for comparison, and play no part in the fit."
    return Chart("curve_multipliers", "The multiplier curves", panels, caption)


def _annual_rates(model: CervicalModel, values: Mapping[str, float]) -> Floats:
    """Return the rates per 1,000 woman-years of women who are not immune.

    Axes: year, HIV status, state, next state, strain.
    """
    given = np.array([values[name] for name in model.parameters], np.float64)
    standard, curves = multiplier_products(given, model.transitions)
    matrices = np.empty((YEARS, 2, 2, 4, 5, 4))
    for year in range(YEARS):
        fill_transition_matrices(model.transitions.base, standard, curves, year, matrices[year])
    return matrices[:, :, 0] * PER_MONTH


def rates_chart(
    model: CervicalModel, initial: Mapping[str, float], final: Mapping[str, float]
) -> Chart:
    """Chart the main transition rates by age, before and after the fit."""
    moments: dict[Colour, Floats] = {
        "before": _annual_rates(model, initial),
        "after": _annual_rates(model, final),
    }
    statuses = [", HIV−", ", HIV+"] if model.vital_rates.hiv.any() else [""]
    panels = []
    for name, (state, to) in _CHARTED_TRANSITIONS.items():
        for strain, label in enumerate(STRAINS):
            marks = [
                Mark(
                    "line",
                    AGES,
                    line,
                    label=str(moment).capitalize() + suffix,
                    colour=moment,
                    dashed=status == 1,
                )
                for moment, table in moments.items()
                for status, suffix in enumerate(statuses)
                if (line := table[:, status, state, to, strain]).any()
            ]
            title = f"{name}, {_STRAIN_TITLES[label]}"
            panels.append(Panel(marks, title, "Age", "Per 1,000 woman-years", y_log=True))
    caption = "The rates that the model runs on, with every multiplier, before any immunity."
    return Chart("rates", "Transition rates before and after", panels, caption)


def causes_and_hiv_chart(view: BeforeAndAfter) -> Chart:
    """Chart the targets that form no series: the causes of cancer, and the prevalence of HIV."""
    rows, panels = view.rows, []
    causes = rows[rows["measure"] == "cause"].sort_values(["hiv", "strain"])
    if len(causes):
        labels = [
            ", ".join(filter(None, (_STRAIN_TITLES[row.strain], _HIV_TITLES.get(row.hiv))))
            for row in causes.itertuples()
        ]
        marks = _bars(view, list(causes.index))
        panels.append(Panel(marks, "Cause of cancer", "", "Share of cancers", x_ticks=labels))
    hiv = rows[rows["measure"] == "hiv"].sort_values(["age_from", "age_to"])
    if len(hiv):
        labels = [f"{row.age_from}–{row.age_to}" for row in hiv.itertuples()]
        marks = _bars(view, list(hiv.index))
        panels.append(Panel(marks, "HIV", "Age", "Prevalence (%)", x_ticks=labels))
    title = " and ".join(
        name for name, shown in (("cause shares", causes), ("HIV prevalence", hiv)) if len(shown)
    )
    return Chart("cause_shares", title[:1].upper() + title[1:], panels, columns=2)


def _bars(view: BeforeAndAfter, positions: list[int]) -> list[Mark]:
    x = np.arange(len(positions))
    # The fit is the middle bar, so that its band is drawn over it.
    marks = [
        Mark("bars", x, view.before[positions], label="Before", colour="before"),
        Mark("bars", x, view.after[positions], label="After"),
        Mark("bars", x, view.observed[positions], label="Target", colour="observed"),
    ]
    if (band := view.band(_pick(positions))) is not None:
        marks.append(Mark("ranges", x, band[0], band[1], label=_BAND, colour="observed"))
    return marks
