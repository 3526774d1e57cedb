"""Turns the scenarios' runs into tables, sentences and the report's content."""

from collections.abc import Mapping, Sequence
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
from calib.study.validation import sampling_of
from calib.targets.likelihood.observations import Observations

_MOST_CAUSES = 20


def conclude(
    calibration: Calibration,
    settings: PredictSettings,
    sets: ParameterDraws,
    usual: Scenario,
    runs: list[ScenarioRuns],
) -> tuple[Findings, PairedRuns]:
    main, scenarios = calibration.plan.main, [each.scenario for each in runs]
    names = [each.name for each in scenarios]
    observers = [
        Observations(sampling_of(main.declared_targets, main.likelihood, each.declared))
        for each in scenarios
    ]
    paired = PairedRuns(runs, settings.draws, settings.repeats, observers[0].together)
    if not len(paired.kept):
        cause = paired.failures["error"].iloc[0]
        raise ModelError(f"No draw succeeded in every scenario. The first failure: {cause}")
    drivers = Drivers({name: each[paired.kept] for name, each in sets.columns.items()})
    valued = economic_outputs(settings, runs)
    rng, unfitted = np.random.default_rng([settings.seed, 2]), _unfitted(calibration)
    validated = next((each.name for each in scenarios if _is_as_fitted(each, usual)), None)
    found = summarise(paired, observers, drivers, unfitted, validated, valued, rng)
    basis = sets.describe(calibration.result, paired.kept)
    notices = [*calibration.notices, *(text for each in runs for text in each.notices)]
    findings = basis + Findings(warnings=notices)
    if valued:
        columns = parameter_columns(usual, paired.kept)
        varying = pd.DataFrame(
            {name: each for name, each in columns.items() if (each != each[0]).any()}
        )
        costs, effects = (found.kept[name] for name in valued)
        findings += describe_economics(names, costs, effects, varying, settings.thresholds, drivers)
    findings += describe_outputs(found.tables, main.declared_targets, names, observers[0])
    if (table := found.tables.get("validation")) is not None:
        text = " ".join([f"They are of the scenario {validated}.", *basis.warnings[:1]])
        findings += describe_validation(table, main.declared_targets, text)
    findings += (
        _noise(settings, scenarios, found) + _failures(paired, found) + _changes(paired, found)
    )
    tables = found.tables | {"failures": paired.failures}
    return findings + Findings(files={f"{name}.csv": each for name, each in tables.items()}), paired


def economic_outputs(settings: PredictSettings, runs: Sequence[ScenarioRuns]) -> list[str]:
    """The cost and the effect, or nothing."""
    wanted = {"cost": settings.cost or "cost", "effect": settings.effect or "effect"}
    asked = settings.cost or settings.effect or settings.thresholds
    for each in runs:
        for key, name in wanted.items():
            if name not in each.names and asked:
                raise InputError(
                    f"predict.{key}: the scenario {each.scenario.name} has no output {name!r}. "
                    + suggest(name, each.names)
                )
    given = all(name in each.names for each in runs for name in wanted.values())
    return list(wanted.values()) if given and len(settings.scenarios) > 1 else []


def _is_as_fitted(scenario: Scenario, usual: Scenario) -> bool:
    """Only that is the world in which the targets were observed."""
    own, others = (parameter_columns(each, np.arange(1)) for each in (scenario, usual))
    return all(
        name in own.keys() & others.keys() and np.array_equal(own[name], others[name])
        for name in scenario.changed
    )


def _unfitted(calibration: Calibration) -> dict[str, float]:
    """Of a study with stages, only its own validation knows which targets none of them fitted."""
    main, result = calibration.plan.main, calibration.result
    declared = dict(zip(main.declared_targets.names, main.declared_targets.values, strict=True))
    if result.validation is not None:
        return {name: declared[name] for name in result.validation["name"] if name in declared}
    fitted = declared.keys() if result.summary["stages"] else set(main.targets.names)
    return {name: value for name, value in declared.items() if name not in fitted}


def _noise(settings: PredictSettings, scenarios: Sequence[Scenario], found: Summaries) -> Findings:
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
    left = (1 - (varying["parameter_sd"] / varying["sd"]) ** 2).median()
    text = (
        f"Each draw is the mean of {settings.repeats:,} runs. Their noise is {left:.0%} of a "
        "typical output's variance between draws; `parameter_sd` leaves it out, and `noise_sd` is "
        "one run's."
    )
    return Findings({"noise_share": float(left)}, [text])


def _failures(paired: PairedRuns, found: Summaries) -> Findings:
    names, failures = [each.scenario.name for each in paired.runs], paired.failures
    counts = failures["scenario"].value_counts().reindex(names, fill_value=0)
    metrics = {"failed": len(failures)} | {f"failed/{name}": int(k) for name, k in counts.items()}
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
            "Scenario": [key[0] for key in causes.index],
            "Cause": [key[1] for key in causes.index],
            "Count": causes.to_numpy(),
        }
        sections.append(Section("Failures", [warnings[0], Table("Causes", columns)]))
    if lacking := found.lacking:
        warnings.append(
            f"Up to {max(lacking.values()):,} runs gave no finite value for {listed(lacking, 4)}. "
            "For that output they are left out of every scenario; `draws` counts what remains."
        )
    summary = found.tables["summary"]
    for each in paired.runs:
        given = {*summary["output"][summary["scenario"] == each.scenario.name]}
        if never := [name for name in each.names if name not in given]:
            warnings.append(
                f"No run of {each.scenario.name} gave a finite value for {listed(never, 4)}."
            )
    return Findings(metrics, warnings=warnings, sections=sections)


def _changes(paired: PairedRuns, found: Summaries) -> Findings:
    scenarios, whole = (
        [e.scenario for e in paired.runs],
        paired.failures.empty and not found.lacking,
    )
    differences, counts = (
        found.tables["differences"],
        found.tables["summary"]["scenario"].value_counts(),
    )
    sizes: Mapping[str, float] = (
        differences[["mean", "sd"]]
        .abs()
        .max(axis=1)
        .groupby(differences["scenario"])
        .max()
        .to_dict()
    )
    warnings = [
        f"The scenario {each.name} gives exactly what {scenarios[0].name} does. Check that the "
        f"model reads {listed(each.changed)}."
        for each in scenarios[1:]
        if whole
        and each.changed
        and sizes.get(each.name) == 0
        and counts[each.name] == counts[scenarios[0].name]
    ]
    columns = {
        "Scenario": [each.name for each in scenarios],
        "Changes": [listed(each.changed, 12) or "nothing" for each in scenarios],
    }
    return Findings(
        warnings=warnings,
        sections=[Section("Scenarios", [Table("What each one changes", columns)])],
    )
