"""The report's sections on an emulator: its validation, its waves and its own error."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from calib.arrays import Floats, Ints
from calib.errors import listed
from calib.inference.noise import NoiseMeaning, describe_meaning, meaning_matters
from calib.inference.surrogate.report import narrowing
from calib.inference.tempering import TemperedSample
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table
from calib.strategies.surrogates.emulators.fitted import FittedEmulator
from calib.strategies.surrogates.emulators.waves import ValidationRuns, Waves

_MOST_OUTPUTS, _MOST_CELLS = 6, 200_000
NOT_RUN = (
    "The best set is the emulator's proposal, and has not yet been run. In fit.csv it has only "
    "`emulated` values, and the best distance is that of the closest earlier run."
)


def describe_posterior(
    waves: Waves,
    near: Sequence[Floats],
    sample: TemperedSample,
    shifts: Floats,
    confirming: int,
) -> Findings:
    """The findings on a posterior.

    Args:
        waves: The runs and their emulator.
        near: The points that each wave was chosen from.
        sample: The posterior's draws.
        shifts: The emulator's own error for each parameter, in posterior standard deviations.
        confirming: The number of confirming runs.
    """
    space, shares = waves.search.problem.space, shifts**2 / (1 + shifts**2)
    most = f"at most {shares.max():.0%}" if shares.max() >= 0.01 else "under 1%"
    headline = (
        f"The posterior's {len(sample.points):,} draws come from an emulator of "
        f"{len(waves.good):,} "
        f"runs, whose own share of any parameter's variance is {most}."
    )
    if confirming:
        headline += f" The last {confirming} runs were made at its draws, to check it."
    text = (
        "Other emulators would agree with the same runs. The table has how far the posterior mean "
        "varies among them, and what share of all the uncertainty that is. More runs reduce it."
    )
    columns: dict[str, Any] = {
        "Parameter": space.names,
        "Posterior sd": sample.points.std(axis=0),
        "The emulator's error, in those sds": np.round(shifts, 3),
        "Its share of the variance (%)": np.round(100 * shares, 1),
    }
    table = Table("The emulator's own uncertainty", columns)
    samples = [*near, sample.points]
    caption = "Each wave is drawn wider than the posterior, which is the last bar."
    sections = [
        Section("How much of the uncertainty is the emulator's", [text, table]),
        Section("The narrowing by wave", [narrowing(space, samples, caption)]),
    ]
    return (
        Findings(headlines=[headline])
        + _proposal(waves)
        + describe_validation(waves)
        + Findings(sections=sections)
    )


def describe_best(waves: Waves, near: Sequence[Floats], distance: float) -> Findings:
    """The findings on a best fit, at which the emulator expects this distance."""
    headline = (
        f"An emulator of {len(waves.good):,} runs expects a distance of {distance:.4g} at the best "
        f"set{', without noise' if waves.noisy else ''}. A distance gives no posterior, which "
        "needs an `se` or a likelihood for every target"
    )
    if waves.noisy:
        headline += "; if the data share the model's noise, noise=real gives one"
    chart = narrowing(waves.search.problem.space, near, "They are no posterior.")
    sections = Findings(sections=[Section("The narrowing by wave", [chart])])
    findings = Findings(headlines=[f"{headline}."]) + _proposal(waves)
    return findings + describe_validation(waves) + sections


def describe_noise(emulator: FittedEmulator, meaning: NoiseMeaning, widening: float) -> Findings:
    """Say which meaning a posterior gave to the model's noise. See `describe_meaning`."""
    if not emulator.noisy:
        return Findings()
    findings = Findings()
    if math.isfinite(widening):
        ratio = float(np.sqrt(np.square(emulator.noise_to_errors).mean()))
        findings = Findings({"noise_to_error": ratio}) + describe_meaning(meaning, widening)
    if not (emulator.real_noise and meaning_matters(widening)):
        return findings
    text = (
        "The emulator takes the model's real noise to be normal and alike over the posterior, "
        "which is then approximate: often too wide, and blind to outcomes that are rare."
    )
    return findings + Findings(warnings=[text])


def describe_validation(waves: Waves) -> Findings:
    """Set predictions beside simulations, for the runs that the emulator had not seen."""
    misfit, validations = (
        waves.emulator().misfit,
        [each for each in waves.validations if len(each.runs)],
    )
    if not validations:
        return Findings()
    for step, validation in enumerate(validations, 1):
        waves.search.trace(
            step, {"runs": len(validation.runs), "within_2_sd": _within(validation, waves)}
        )
    what = "distance" if waves.kind == "distance" else "deviance"
    last, earlier = validations[-1], validations[:-1]
    text = (
        "Every wave was predicted before it was run, by an emulator that had not seen it."
        if waves.search.used and last.runs.index.min() >= 0
        else f"An emulator of the other runs predicted {len(last.runs):,} that were held out."
    )
    text += " A sound one has about 95% of the outputs within two of its standard deviations."
    least = min(
        each.min() for validation in validations for each in (validation.real, validation.predicted)
    )
    shift = 0.0 if least > 0 else 1 - least if np.isfinite(least) else 0.0
    scores = [(each.real + shift, each.predicted + shift) for each in validations]
    title = f"The {what} + {shift:.4g}" if shift else f"The {what}"
    # Where noise stands in for the targets' errors, a run alone has no deviance.
    scored = waves.kind != "noise"
    panels = [_against(title, scores, log=True)] if scored else []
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
        caption += " The emulator predicts a run's mean, so the model's noise scatters the points."
    columns: dict[str, Any] = {
        "Wave": np.arange(1, len(validations) + 1),
        "Runs": [len(each.runs) for each in validations],
        f"Least {what}": [each.real.min() for each in validations],
        f"Median error of the {what}": [_median_error(each) for each in validations],
        "Outputs within two sds (%)": [round(100 * _within(each, waves)) for each in validations],
    }
    columns = {title: each for title, each in columns.items() if scored or what not in title}
    chart = Chart("emulator_validation", "Emulated against simulated", panels, caption, 3)
    section = Section("The emulator on unseen runs", [text, chart, Table("Waves", columns)])
    files = {"emulator_validation.csv": _validation(waves, validations)}
    return Findings({"waves": len(validations)}, sections=[section], files=files) + _unread(waves)


def own_evaluations(index: Ints) -> Any:
    """A column of rows in the ledger, empty for reused runs."""
    return pd.Series(index, dtype="Int64").mask(index < 0).array


def _unread(waves: Waves) -> Findings:
    names = [waves.search.problem.space.names[at] for at in np.flatnonzero(waves.screening.unread)]
    if not names:
        return Findings()
    headline = f"No output changed with {listed(names)}, so the emulator leaves "
    headline += f"{'it' if len(names) == 1 else 'them'} out. Priors and likelihood are exact."
    return Findings({"unread_parameters": len(names)}, [headline])


def _proposal(waves: Waves) -> Findings:
    return Findings(warnings=[] if waves.search.used else [NOT_RUN])


def _within(validation: ValidationRuns, waves: Waves) -> float:
    """The share of a wave's outputs that lie within two predicted standard deviations."""
    scores = validation.standardised_residuals[:, waves.emulator().misfit.compared]
    return float(np.mean(np.abs(scores) <= 2)) if scores.size else 1.0


def _median_error(validation: ValidationRuns) -> float:
    with np.errstate(invalid="ignore"):
        return float(
            np.median(np.nan_to_num(np.abs(validation.real - validation.predicted), posinf=np.inf))
        )


def _against(title: str, pairs: list[tuple[Floats, Floats]], log: bool) -> Panel:
    """Plot each wave's emulated values against its simulated ones."""
    *earlier, last = (np.array(each)[:, np.isfinite(each).all(axis=0)] for each in pairs)
    before = np.hstack([np.empty((2, 0)), *earlier])
    both = np.hstack([before, last])
    reach = [both.min(), both.max()] if both.size else []
    marks = [Mark("line", reach, reach, label="perfect", colour="guide", dashed=True)]
    if earlier:
        marks.append(Mark("cloud", before[0], before[1], label="earlier waves", colour="before"))
    marks.append(Mark("points", last[0], last[1], label="last wave" if earlier else "unseen runs"))
    log = bool(log and reach and reach[0] > 0 and reach[1] > 10 * reach[0])
    return Panel(marks, title, "simulated", "emulated", x_log=log, y_log=log)


def _validation(waves: Waves, validations: list[ValidationRuns]) -> pd.DataFrame:
    """The table of the latest waves, as many as leave it of a size to open."""
    misfit, parts, cells = waves.emulator().misfit, list[pd.DataFrame](), 0
    names = np.array(misfit.names, dtype=object)[misfit.compared]
    for wave, validation in reversed(list(enumerate(validations, 1))):
        if parts and (cells := cells + validation.standardised_residuals.size) > _MOST_CELLS:
            break
        index = np.repeat(validation.runs.index, len(names))
        columns = {
            "wave": wave,
            "evaluation": own_evaluations(index),
            "name": np.tile(names, len(validation.runs)),
            "simulated": validation.runs.outputs[:, misfit.compared].ravel(),
            "emulated": validation.emulated[:, misfit.compared].ravel(),
            "miss_in_sds": validation.standardised_residuals[:, misfit.compared].ravel(),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts[::-1], ignore_index=True)
