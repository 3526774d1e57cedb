"""Turns the scenarios' runs into a prediction's findings: tables, headlines and warnings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from calib.config.prediction import PredictSettings
from calib.errors import InputError, ModelError, listed, suggest
from calib.prediction.calibration import Calibration
from calib.prediction.economics import describe_economics
from calib.prediction.parameter_draws import ParameterDraws
from calib.prediction.report import describe_outputs
from calib.prediction.runs import PairedRuns, ScenarioRuns, parameter_columns
from calib.prediction.scenarios import Scenario
from calib.prediction.summaries import Drivers, Summaries, summarise
from calib.problem.findings import Findings, Section, Table
from calib.report.validation import describe_validation
from calib.study.validation import observation_model
from calib.targets.likelihood.observations import ObservationModel

_MOST_CAUSES = 20
"""How many causes of failure the report lists."""


def conclude(
    calibration: Calibration,
    settings: PredictSettings,
    draws: ParameterDraws,
    unchanged: Scenario,
    runs: list[ScenarioRuns],
) -> tuple[Findings, PairedRuns]:
    """Summarise the runs. `unchanged` has the parameters from before any scenario's changes."""
    targets, likelihood = calibration.main.declared_targets, calibration.main.likelihood
    scenarios = [each.scenario for each in runs]
    names = [each.name for each in scenarios]
    observations = [
        ObservationModel(observation_model(targets, likelihood, each.declared))
        for each in scenarios
    ]
    paired = PairedRuns(runs, settings.draws, settings.repeats, observations[0].together)
    if not len(paired.kept):
        cause = paired.failures["error"].iloc[0]
        raise ModelError(f"No draw succeeded in every scenario. The first failure: {cause}")
    drivers = Drivers({name: values[paired.kept] for name, values in draws.columns.items()})
    economic = economic_outputs(settings, runs)
    validated = next((each.name for each in scenarios if _is_as_fitted(each, unchanged)), None)
    found = summarise(
        paired,
        observations=observations,
        drivers=drivers,
        unfitted=_unfitted_targets(calibration),
        validated=validated,
        keep=economic,
        rng=np.random.default_rng([settings.seed, 2]),
    )

    basis = draws.describe(calibration.result, paired.kept)
    notices = [*calibration.notices, *(text for each in runs for text in each.notices)]
    findings = basis + Findings(warnings=notices)
    if economic:
        columns = parameter_columns(unchanged, paired.kept)
        varying = {name: each for name, each in columns.items() if (each != each[0]).any()}
        findings += describe_economics(
            names,
            costs=found.kept[economic[0]],
            effects=found.kept[economic[1]],
            parameters=pd.DataFrame(varying),
            thresholds=settings.thresholds,
            drivers=drivers,
        )
    findings += describe_outputs(found.tables, targets, names, observations[0])
    if (table := found.tables.get("validation")) is not None:
        text = " ".join([f"They are of the scenario {validated}.", *basis.warnings[:1]])
        findings += describe_validation(table, targets, text)
    findings += _describe_noise(settings, scenarios, found)
    findings += _describe_failures(paired, found)
    findings += _describe_changes(paired, found)
    tables = found.tables | {"failures": paired.failures}
    return findings + Findings(files={f"{name}.csv": each for name, each in tables.items()}), paired


def economic_outputs(settings: PredictSettings, runs: Sequence[ScenarioRuns]) -> list[str]:
    """Name the cost and the effect, or nothing if there is no analysis of cost-effectiveness.

    One is made if it was asked for, or if the outputs include `cost` and `effect`.
    """
    wanted = {"cost": settings.cost or "cost", "effect": settings.effect or "effect"}
    was_asked_for = settings.cost or settings.effect or settings.thresholds
    for each in runs:
        for key, name in wanted.items():
            if name in each.names:
                continue
            if not was_asked_for:
                return []
            raise InputError(
                f"predict.{key}: the scenario {each.scenario.name} has no output {name!r}. "
                + suggest(name, each.names)
            )
    return list(wanted.values()) if len(settings.scenarios) > 1 else []


def _is_as_fitted(scenario: Scenario, unchanged: Scenario) -> bool:
    """Whether a scenario in effect changes nothing, and so is the world of the observed targets."""
    own, before = (parameter_columns(each, np.arange(1)) for each in (scenario, unchanged))
    return all(
        name in own and name in before and np.array_equal(own[name], before[name])
        for name in scenario.changed
    )


def _unfitted_targets(calibration: Calibration) -> dict[str, float]:
    """The observed values of the targets that the study did not fit."""
    main, result = calibration.main, calibration.result
    declared = dict(zip(main.declared_targets.names, main.declared_targets.values, strict=True))
    if result.validation is not None:
        return {name: declared[name] for name in result.validation["name"] if name in declared}
    if result.summary["stages"]:
        # Only its own validation could tell which targets none of its stages fitted.
        return {}
    fitted = set(main.targets.names)
    return {name: value for name, value in declared.items() if name not in fitted}


def _describe_noise(
    settings: PredictSettings, scenarios: Sequence[Scenario], found: Summaries
) -> Findings:
    """Say how much of the intervals' width is the model's own noise."""
    summary = found.tables["summary"]
    if settings.repeats == 1:
        if not any(each.model.noisy for each in scenarios):
            return Findings()
        text = (
            "Each draw is one run, so the intervals hold any noise of the model too. `repeats` "
            "tells the two apart."
        )
        return Findings(headlines=[text])
    if not (summary["noise_sd"] > 0).any():
        return Findings(headlines=["The repeats were all alike: the model has no noise."])
    varying = summary[summary["sd"] > 0]
    share = (1 - (varying["parameter_sd"] / varying["sd"]) ** 2).median()
    text = (
        f"Each draw is the mean of {settings.repeats:,} runs. Their noise is {share:.0%} of a "
        "typical output's variance between draws; `parameter_sd` leaves it out, and `noise_sd` is "
        "one run's."
    )
    return Findings({"noise_share": float(share)}, [text])


def _describe_failures(paired: PairedRuns, found: Summaries) -> Findings:
    """Count the runs that failed, and warn of those and of outputs that were not finite."""
    names, failures = [each.scenario.name for each in paired.runs], paired.failures
    counts = failures["scenario"].value_counts().reindex(names, fill_value=0)
    metrics = {"failed": len(failures)}
    metrics |= {f"failed/{name}": int(count) for name, count in counts.items()}
    warnings, sections = [], []
    if len(failures):
        warnings.append(
            f"Runs failed: {listed(f'{count:,} in {name}' for name, count in counts.items())}. "
            f"Those {paired.failed.sum():,} of {paired.failed.size:,} are left out of every "
            "scenario, which biases the result if they are not typical. For example: "
            f"{failures['error'][0]:.200}"
        )
        causes = failures.groupby(["scenario", "error"], sort=False).size().nlargest(_MOST_CAUSES)
        columns: dict[str, Any] = {
            "Scenario": [scenario for scenario, _ in causes.index],
            "Cause": [error for _, error in causes.index],
            "Count": causes.to_numpy(),
        }
        sections.append(Section("Failures", [warnings[0], Table("Causes", columns)]))
    if lacking := found.lacking:
        warnings.append(
            f"Up to {max(lacking.values()):,} runs gave no finite value for {listed(lacking, 4)}. "
            "For that output they are left out of every scenario; `draws` counts what remains."
        )
    summary = found.tables["summary"]
    summarised = set(zip(summary["scenario"].tolist(), summary["output"].tolist(), strict=True))
    for each in paired.runs:
        if never := [name for name in each.names if (each.scenario.name, name) not in summarised]:
            warnings.append(
                f"No run of {each.scenario.name} gave a finite value for {listed(never, 4)}."
            )
    return Findings(metrics, warnings=warnings, sections=sections)


def _describe_changes(paired: PairedRuns, found: Summaries) -> Findings:
    """List what each scenario changes, and warn of one whose changes had no effect at all."""
    first, *others = scenarios = [each.scenario for each in paired.runs]
    differences = found.tables["differences"]
    sizes = differences[["mean", "sd"]].abs().max(axis=1)
    largest = sizes.groupby(differences["scenario"]).max()
    outputs = found.tables["summary"]["scenario"].value_counts()
    # A change may also show in which runs fail, or in which outputs there are.
    all_complete = paired.failures.empty and not found.lacking
    warnings = [
        f"The scenario {each.name} gives exactly what {first.name} does. Check that the model "
        f"reads {listed(each.changed)}."
        for each in others
        if all_complete and each.changed and largest.get(each.name) == 0
        if outputs[each.name] == outputs[first.name]
    ]
    columns = {
        "Scenario": [each.name for each in scenarios],
        "Changes": [listed(each.changed, 12) or "nothing" for each in scenarios],
    }
    section = Section("Scenarios", [Table("What each one changes", columns)])
    return Findings(warnings=warnings, sections=[section])
