"""Four-week forecasts of weekly influenza admissions in the 2024–25 season, by `flu_forecast`.

Each of four states is forecast from five cut-off dates, four weeks apart from 2024-12-07, with only
the data up to that date. That makes 80 targets. The data are the final counts, without the delays
and revisions that a forecaster faces. The score is the weighted interval score (WIS), summed over a
state's targets and divided by the baseline's, so below 1 the model wins. The baseline repeats the
last week, and spreads by the season's past changes. Without drift, transmission changes only with
the school calendar.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.harness import Figure, run_words

_STATES = ("Texas", "Oklahoma", "Louisiana", "New_Mexico")
_CUT_OFFS = [str(each.date()) for each in pd.date_range("2024-12-07", periods=5, freq="28D")]
_FIXED = "model.drift=0", "free=[beta,seed_scale,severity,dispersion]"


def forecast(state: str, cut_off: str, *words: str) -> dict[str, Any]:
    given = f"model.regions={state}", f"model.cut_off={cut_off}", "backend.workers=0", *words
    summary = run_words("experiment=flu_forecast", *given).summary
    return {"state": state, "cut_off": cut_off, "converged": summary["converged"]} | summary[
        "metrics"
    ]


def forecasts(*words: str, states: tuple[str, ...] = _STATES) -> pd.DataFrame:
    cases = (delayed(forecast)(state, day, *words) for state in states for day in _CUT_OFFS)
    return pd.DataFrame(Parallel(n_jobs=-1)(cases))


def relative_scores(table: pd.DataFrame, by: str) -> pd.Series:
    sums = table.groupby(by, sort=False)[
        ["validation_interval_score", "baseline_interval_score"]
    ].sum()
    return sums.iloc[:, 0] / sums.iloc[:, 1]


def measure() -> Iterator[Figure]:
    own, fixed = forecasts(), forecasts(*_FIXED)
    scores, others = (relative_scores(each, "state") for each in (own, fixed))
    for state, score in scores.items():
        name, beside = str(state).replace("_", " "), f"without drift {others[state]:.2f}"
        yield Figure(f"{name}: WIS over the baseline's", score, beside=beside)
    overall, other = (float(np.exp(np.log(each).mean())) for each in (scores, others))
    yield Figure("Geometric mean of the states", overall, beside=f"without drift {other:.2f}")
    for day in _CUT_OFFS:
        both = (relative_scores(each[each["cut_off"] == day], "state") for each in (own, fixed))
        score, other = (float(np.exp(np.log(each).mean())) for each in both)
        yield Figure(f"The same, from {day} alone", score, beside=f"without drift {other:.2f}")
    wins = [
        (e["validation_interval_score"] < e["baseline_interval_score"]).sum() for e in (own, fixed)
    ]
    yield Figure(
        "Forecasts that beat the baseline", wins[0], "of 20", beside=f"without drift {wins[1]}"
    )
    for level, suffix in ((95, ""), (50, "_50")):
        shares = [100 * each[f"validation_coverage{suffix}"].mean() for each in (own, fixed)]
        plain = 100 * own[f"baseline_coverage{suffix}"].mean()
        beside = f"baseline {plain:.0f}; without drift {shares[1]:.0f}"
        yield Figure(f"Coverage of {level}% intervals", shares[0], "%", beside=beside)
    yield Figure(
        "Fits that converged",
        own["converged"].sum(),
        "of 20",
        beside=f"without drift {fixed['converged'].sum()}",
    )
