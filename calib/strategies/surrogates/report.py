"""What the report shows of an emulator: its trials, the narrowing by wave, and its own error."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from calib.arrays import Floats, Ints
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table
from calib.strategies.surrogates.approach import Outlook
from calib.strategies.surrogates.runs import Runs
from calib.strategies.surrogates.tempering import Cloud
from calib.strategies.surrogates.waves import Trial, Waves

_MOST_OUTPUTS, _MOST_PARAMETERS, _MOST_CELLS = 6, 12, 200_000
_SLIGHT = 0.2
"""Noise of this many of the targets' errors is not worth a warning."""
NOT_RUN = (
    "The best set is the emulator's proposal, and has not yet been run. In fit.csv it has only "
    "`emulated` values, and the best distance is that of the closest earlier run."
)


def describe_posterior(
    waves: Waves, outlooks: Sequence[Outlook], cloud: Cloud, shifts: Floats, checks: int
) -> Findings:
    space, shares = waves.search.problem.space, shifts**2 / (1 + shifts**2)
    most = f"at most {shares.max():.0%}" if shares.max() >= 0.01 else "under 1%"
    headline = (
        f"The posterior's {len(cloud.points):,} draws come from an emulator of {len(waves.good):,} "
        f"runs, whose own share of any parameter's variance is {most}."
    )
    if checks:
        headline += f" The last {checks} runs were made at its draws, to check it."
    text = (
        "Other emulators would agree with the same runs. The table has how far the posterior mean "
        "varies among them, and what share of all the uncertainty that is. More runs reduce it."
    )
    columns: dict[str, Any] = {
        "Parameter": space.names,
        "Posterior sd": cloud.points.std(axis=0),
        "The emulator's error, in those sds": np.round(shifts, 3),
        "Its share of the variance (%)": np.round(100 * shares, 1),
    }
    table = Table("The emulator's own uncertainty", columns)
    clouds = [*(each.near.points for each in outlooks), cloud.points]
    caption = "Each wave is drawn wider than the posterior, which is the last bar."
    sections = [
        Section("How much of the uncertainty is the emulator's", [text, table]),
        Section("The narrowing by wave", [narrowing(waves, clouds, caption)]),
    ]
    return (
        Findings(headlines=[headline])
        + _proposal(waves)
        + describe_trials(waves)
        + Findings(sections=sections)
    )


def describe_best(
    waves: Waves, outlooks: Sequence[Outlook], metrics: Mapping[str, float]
) -> Findings:
    headline = (
        f"An emulator of {len(waves.good):,} runs expects a distance of "
        f"{metrics['emulated_distance']:.4g} at the best set{', without noise' * waves.noisy}. "
        "A distance gives no posterior, which needs an `se` or a likelihood for every target"
        + (
            "; if the data share the model's noise, strategy.noise=real gives one."
            if waves.noisy
            else "."
        )
    )
    chart = narrowing(waves, [each.near.points for each in outlooks], "They are no posterior.")
    sections = [Section("The narrowing by wave", [chart])]
    return (
        Findings(headlines=[headline])
        + _proposal(waves)
        + describe_trials(waves)
        + Findings(sections=sections)
    )


def describe_noise(waves: Waves) -> Findings:
    """Which meaning a posterior gave to the model's noise."""
    fine = waves.emulation()
    if not fine.noisy:
        return Findings()
    if fine.real_noise:
        text = (
            "The model's noise counts as real variation, which the data share. It is taken to be "
            "normal and alike over the posterior, which is then approximate, and often too wide."
        )
        return Findings(warnings=[text])
    errors = fine.misfit.typical_errors * fine.slopes
    ratio = float(np.sqrt(np.mean((fine.noise / errors**2)[fine.misfit.compared])))
    text = f"The model's noise, {ratio:.2g} of the targets' errors, was averaged away."
    if ratio < _SLIGHT:
        return Findings({"noise_to_error": ratio}, [text] * (ratio > _SLIGHT / 20))
    text += (
        " That is right if it comes from simulating few people. If the data have it too, as one "
        "outbreak does, the posterior is too narrow: give strategy.noise=real."
    )
    return Findings({"noise_to_error": ratio}, warnings=[text])


def describe_trials(waves: Waves) -> Findings:
    """Predicted against simulated, for runs that the emulator had not seen."""
    misfit, trials = waves.emulation().misfit, [each for each in waves.trials if len(each.runs)]
    if not trials:
        return Findings()
    for step, trial in enumerate(trials, 1):
        waves.search.trace(step, {"runs": len(trial.runs), "within_2_sd": _within(trial, waves)})
    what = "distance" if waves.kind == "distance" else "deviance"
    last, earlier = trials[-1], trials[:-1]
    text = (
        "Every wave was foretold before it was run, by an emulator that had not seen it."
        if waves.search.used and last.runs.index.min() >= 0
        else f"An emulator of the other runs foretold {len(last.runs):,} that were held out."
    )
    text += " A sound one has about 95% of the outputs within two of its standard deviations."
    least = min(each.min() for trial in trials for each in (trial.real, trial.foretold))
    shift = 0.0 if least > 0 else 1 - least if np.isfinite(least) else 0.0
    scores = [(each.real + shift, each.foretold + shift) for each in trials]
    panels = [_against(f"The {what}" + f" + {shift:.4g}" * bool(shift), scores, log=True)]
    # Where noise stands in for the targets' errors, a run alone has no deviance.
    scored = waves.kind != "noise"
    panels *= scored
    misses = np.sqrt(np.square(last.emulated - last.runs.outputs).mean(axis=0))
    misses = np.where(misfit.compared, misses / misfit.typical_errors, -1)
    for column in np.argsort(-misses, kind="stable")[
        : min(_MOST_OUTPUTS - 1, misfit.compared.sum())
    ]:
        pairs = [
            (each.runs.outputs[:, column], each.emulated[:, column]) for each in (*earlier, last)
        ]
        panels.append(_against(misfit.names[column], pairs, log=False))
    caption = "The outputs shown are those that the last wave missed by most, for their errors."
    if waves.noisy:
        caption += " The emulator foretells a run's mean, so the model's noise scatters the points."
    columns: dict[str, Any] = {
        "Wave": np.arange(1, len(trials) + 1),
        "Runs": [len(each.runs) for each in trials],
        f"Least {what}": [each.real.min() for each in trials],
        f"Median error of the {what}": [_median_error(each) for each in trials],
        "Outputs within two sds (%)": [round(100 * _within(each, waves)) for each in trials],
    }
    columns = {title: each for title, each in columns.items() if scored or what not in title}
    chart = Chart("emulator_validation", "Emulated against simulated", panels, caption, 3)
    section = Section("The emulator on unseen runs", [text, chart, Table("Waves", columns)])
    files = {"emulator_validation.csv": _validation(waves, trials)}
    return Findings({"waves": len(trials)}, sections=[section], files=files)


def narrowing(waves: Runs, clouds: Sequence[Floats], caption: str) -> Chart:
    """The range of each parameter in the prior, and then in each of these samples."""
    space = waves.search.problem.space
    prior = space.from_unit(np.random.default_rng(0).random((2000, len(space))))
    steps = [step for step, each in enumerate([prior, *clouds]) if len(each)]
    spans = np.array(
        [np.quantile(e, [0.05, 0.5, 0.95], axis=0) for e in (prior, *clouds) if len(e)]
    )
    left = np.diff(space.to_unit(space.snap(spans[-1, [0, 2]])), axis=0)[0]
    order = [column for column in np.argsort(left, kind="stable") if not space.categorical[column]]
    panels = [
        Panel(
            [
                Mark("ranges", steps, spans[:, 0, column], spans[:, 2, column], "90% of the sets"),
                Mark("points", steps, spans[:, 1, column], label="median", colour="observed"),
            ],
            space.names[column],
            "wave (0 is the prior)",
            y_log=bool(space.log[column]),
        )
        for column in sorted(order[:_MOST_PARAMETERS])
    ]
    if len(order) > _MOST_PARAMETERS:
        caption += f" These {_MOST_PARAMETERS} parameters narrowed most."
    return Chart("waves", "Where each wave looked", panels, caption, min(max(len(panels), 2), 4))


def own_evaluations(index: Ints) -> Any:
    """A column of rows in the ledger, empty for reused runs."""
    return pd.Series(index, dtype="Int64").mask(index < 0).array


def _proposal(waves: Waves) -> Findings:
    return Findings(warnings=[NOT_RUN] * (not waves.search.used))


def _within(trial: Trial, waves: Waves) -> float:
    scores = trial.scores[:, waves.emulation().misfit.compared]
    return float(np.mean(np.abs(scores) <= 2)) if scores.size else 1.0


def _median_error(trial: Trial) -> float:
    with np.errstate(invalid="ignore"):
        return float(np.median(np.nan_to_num(np.abs(trial.real - trial.foretold), posinf=np.inf)))


def _against(title: str, pairs: list[tuple[Floats, Floats]], log: bool) -> Panel:
    """Each wave's simulated and emulated values."""
    *earlier, last = (np.array(each)[:, np.isfinite(each).all(axis=0)] for each in pairs)
    before = np.hstack([np.empty((2, 0)), *earlier])
    both = np.hstack([before, last])
    reach = [both.min(), both.max()] if both.size else []
    marks = [
        Mark("line", reach, reach, label="perfect", colour="guide", dashed=True),
        *[Mark("cloud", before[0], before[1], label="earlier waves", colour="before")]
        * bool(earlier),
        Mark("points", last[0], last[1], label="last wave" if earlier else "unseen runs"),
    ]
    log = bool(log and reach and reach[0] > 0 and reach[1] > 10 * reach[0])
    return Panel(marks, title, "simulated", "emulated", log, log)


def _validation(waves: Waves, trials: list[Trial]) -> pd.DataFrame:
    """The latest waves first, for as long as the table stays of a size to open."""
    misfit, parts, cells = waves.emulation().misfit, list[pd.DataFrame](), 0
    names = np.array(misfit.names, dtype=object)[misfit.compared]
    for wave, trial in reversed(list(enumerate(trials, 1))):
        if parts and (cells := cells + trial.scores.size) > _MOST_CELLS:
            break
        index = np.repeat(trial.runs.index, len(names))
        columns = {
            "wave": wave,
            "evaluation": own_evaluations(index),
            "name": np.tile(names, len(trial.runs)),
            "simulated": trial.runs.outputs[:, misfit.compared].ravel(),
            "emulated": trial.emulated[:, misfit.compared].ravel(),
            "miss_in_sds": trial.scores[:, misfit.compared].ravel(),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts[::-1], ignore_index=True)
