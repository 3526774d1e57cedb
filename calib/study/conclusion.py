"""Turns finished stages into the summary, the report's content and the result."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calib.config.plan import Stage
from calib.config.study import StudyConfig
from calib.engine.ledger.storage import Ledger
from calib.engine.ledger.temporary import TemporaryLedger
from calib.files import read_json, short_hash, write_json
from calib.problem.blueprint import Fit, StageResult
from calib.problem.findings import Findings, Section
from calib.problem.problem import Problem
from calib.records import FORMAT_VERSION, Summary, check_records, finite_or_none
from calib.report import overview
from calib.report.appendix import describe_appendix
from calib.report.notebook import main_charts
from calib.report.page import Page, publish, store
from calib.report.posterior.description import describe_posterior
from calib.report.summary_text import warnings_once
from calib.study import outputs
from calib.study.far_targets import FAR_TARGETS, with_target_checks
from calib.study.result import TABLES, Internals, Result, with_internals
from calib.study.stages import Runner
from calib.study.validation import describe_unfitted
from calib.study.verdict import Verdict
from calib.user_models.sources import fingerprint


def conclude(runner: Runner, fit: Fit, out: Path | None, out_will_stay: bool = True) -> Result:
    """Judge and describe a study, and write whatever its output folder still lacks.

    Advice names the folder only if it `out_will_stay`, which one made just for MLflow does not.
    """
    fit = _with_target_checks(runner, fit)
    verdict, rounds = Verdict(runner), runner.main_rounds
    progress = outputs.join_progress(each.progress for each in rounds)
    best = outputs.best_values(fit.stages)
    findings = _findings(runner, fit, best, progress) + Findings(sections=[verdict.section()])
    summary = _summary(runner, fit, verdict, findings, best)
    warnings, lasting = len(summary["warnings"]), out if out_will_stay else None
    summary["verdict"] = verdict.in_words(warnings)
    summary["next_step"] = verdict.next_step(findings.next_step, lasting, warnings)
    if not summary["advice"]:
        metrics = {**findings.metrics, "reused": summary["reused"]}
        findings += describe_appendix(
            fit, best, verdict.checks, metrics, len(warnings_once(summary))
        )
    if out and runner.plan.config.report:
        from calib.report.fonts import font_warnings

        summary["warnings"] += font_warnings(findings.sections)

    files = {**fit.main.outcome.findings.files, **findings.files}
    earlier_evaluations = sum(each.evaluations for each in rounds[:-1])
    result = Result(
        best=best,
        summary=summary,
        fit=outputs.fit_table(fit.main),
        posterior=outputs.posterior_table(fit.main, earlier_evaluations),
        out=out,
        **{name: files[f"{name}.csv"] for name in TABLES if f"{name}.csv" in files},
    )
    posterior = fit.main.outcome.posterior
    internals = Internals(
        chains=None if posterior is None or posterior.chains is None else posterior.chains.tolist(),
        plan=runner.plan,
        stages=[outputs.handed_on(each) for each in fit.stages],
    )
    if out is None:
        internals = replace(
            internals,
            read_evaluations=_joined_ledgers(runner.ledgers, rounds).frame,
            runs=runner.run_sources(),
            charts=main_charts(findings.sections),
        )
    else:
        outputs.write_study(out, result, rounds, internals.chains, findings.files)
        _write_report(out, runner.plan.config, summary, findings)
        # A folder counts as finished once it has a summary, so that comes last.
        write_json(out / "summary.json", summary)
    return with_internals(result, internals)


def _with_target_checks(runner: Runner, fit: Fit) -> Fit:
    """Check each stage against its targets, and bring the runner and stage.json up to date.

    This has to wait for the last stage, since a target counts only in the last that fits it.
    """
    results = with_target_checks(runner.ran)
    for unchecked, result in zip(runner.ran, results, strict=True):
        if runner.out and result is not unchecked:
            file = runner.out / result.name / "stage.json"
            record = read_json(file) | outputs.stage_summary(result)
            record["metrics"][FAR_TARGETS] = result.outcome.findings.metrics[FAR_TARGETS]
            write_json(file, record)
    runner.ran = dict(zip(results, runner.ran.values(), strict=True))
    return replace(fit, stages=results, main=runner.main_rounds[-1])


def _joined_ledgers(ledgers: list[Ledger], rounds: list[StageResult]) -> TemporaryLedger:
    """The ledgers of the main stage's rounds as one, numbered in sequence."""
    if len(ledgers) == 1:
        return ledgers[0].temporary
    offsets = np.cumsum([0, *(each.evaluations for each in rounds[:-1])])
    return TemporaryLedger(
        outputs.renumbered(table, offset)
        for ledger, offset in zip(ledgers, offsets, strict=True)
        for table in ledger.tables()
    )


def _findings(
    runner: Runner, fit: Fit, best: dict[str, Any], progress: outputs.Progress
) -> Findings:
    """Gather what the model, the strategies and calib itself have to say, in the report's order."""
    main = runner.plan.main
    of_model = Findings()
    # A model's own report would take the best set of a diagnostic, or one never run, for a fit.
    if main.blueprint.describe and not (main.strategy.advises or fit.main.outcome.proposed):
        of_model = main.blueprint.describe(fit)
    findings = Findings(warnings=[*runner.plan.notices, *runner.warnings]) + of_model
    if (posterior := fit.main.outcome.posterior) is not None:
        findings += describe_posterior(fit.main.problem, posterior, fit.main.outcome.checks)
    findings += describe_unfitted(runner.ran)
    for result, stage in runner.ran.items():
        findings += overview.failures(result)
        if result in runner.last_rounds:
            findings += _stage_findings(result, stage)
    findings += overview.describe(fit, best, progress)
    # Where the model gives a figure or a next step too, its own prevails.
    return findings + Findings(of_model.metrics, next_step=of_model.next_step)


def _stage_findings(result: StageResult, stage: Stage) -> Findings:
    """A strategy's findings, without its files. Any stage but the main one is named in them."""
    found, failure = result.outcome.findings, Findings()
    if not result.outcome.converged:
        subject = f"Stage {result.name}" if result.name else "The search"
        failure = Findings(warnings=[f"{subject} did not converge. {result.outcome.reason}"])
    if stage.main:
        return failure + replace(found, files={})
    label = f"Stage {result.name}"
    return failure + Findings(
        metrics={f"{stage.name}/{name}": value for name, value in found.metrics.items()},
        warnings=[f"{label}: {text}" for text in found.warnings],
        sections=[Section(f"{label}: {each.title}", each.content) for each in found.sections],
    )


def _summary(
    runner: Runner, fit: Fit, verdict: Verdict, findings: Findings, best: dict[str, Any]
) -> Summary:
    config, rounds = runner.plan.config, runner.main_rounds
    return Summary(
        format_version=FORMAT_VERSION,
        experiment=config.experiment,
        strategy=fit.main.strategy,
        advice=runner.plan.main.strategy.advises,
        seed=config.seed,
        budget=runner.budgets[-1],
        evaluations=sum(each.evaluations for each in rounds),
        reused=runner.reused.ledger.stored if runner.reused else 0,
        failed=sum(each.failed for each in rounds),
        distance=fit.main.problem.distance.name,
        best_distance=finite_or_none(fit.main.distance),
        best_was_run=not fit.main.outcome.proposed,
        converged=verdict.converged,
        reason=verdict.reason,
        checks=check_records(verdict.checks),
        search_seconds=round(sum(each.seconds for each in fit.stages), 4),
        mlflow_run_id=None,
        metrics={name: finite_or_none(value) for name, value in findings.metrics.items()},
        headlines=list(findings.headlines),
        warnings=list(dict.fromkeys(findings.warnings)),
        stages=[outputs.stage_summary(each) for each in fit.stages if each.name],
        objective=_objective_hashes(fit.main.problem),
        noise=fit.main.outcome.noise,
        best={
            name: value if isinstance(value, int | float) else str(value)
            for name, value in best.items()
        },
    )


def _objective_hashes(problem: Problem) -> dict[str, str]:
    """Hashes that are equal for runs whose distances, or evidences, may be ranked together.

    Runs of different releases are compared by them, so what goes into them cannot change.
    """
    targets, distance, likelihood = problem.targets, problem.distance, problem.likelihood
    order, penalised = np.argsort(targets.names), bool(problem.penalty)

    def hashed(*parts: Any) -> str:
        return short_hash(repr(parts))

    def rounded(values: Any) -> list[str]:
        return [f"{value:.10g}" for value in np.ravel(values)]

    # A scale that the distance learns differs from run to run, and `compare` replaces it.
    scale = targets.weights if distance.learns else distance.factors
    matrix = [] if distance.learns or distance.whitening is None else rounded(distance.whitening)
    name = fingerprint(distance.function) if distance.function else distance.name
    hashes = {
        "targets": hashed(sorted(targets.names), rounded(targets.values[order])),
        "distance": hashed(name, rounded(scale[order]), matrix, penalised),
    }
    if not likelihood.lacking:
        own = likelihood.function
        hashes["likelihood"] = hashed(fingerprint(own) if own else likelihood.fingerprint())
    if likelihood.stated:
        hashes["distance"] = hashed(hashes["likelihood"], penalised)
    return hashes


def _write_report(out: Path, config: StudyConfig, summary: Summary, findings: Findings) -> None:
    """Store the report's content, and draw it unless the config says not to."""
    failed = f" ({summary['failed']:,} failed)" if summary["failed"] else ""
    page = Page(
        title=config.experiment,
        about=config.about,
        facts={
            "Strategy": summary["strategy"],
            "Simulations": f"{summary['evaluations']:,}{failed}",
            f"Best distance ({summary['distance']})": f"{summary['best_distance']:.4g}",
            "Converged": "yes" if summary["converged"] else "no",
            "Search time": f"{summary['search_seconds']:,.1f} s",
            "Seed": str(summary["seed"]),
        },
        headlines=[*findings.headlines, *([summary["reason"]] if summary["converged"] else [])],
        warnings=warnings_once(summary),
        sections=findings.sections,
        verdict=summary["verdict"],
        passed=summary["converged"],
        next_step=summary["next_step"],
    )
    # A page from before a resume must not stand beside newer tables.
    (out / "report.html").unlink(missing_ok=True)
    shutil.rmtree(out / "plots", ignore_errors=True)
    if config.report:
        publish(page, out)
    else:
        store(page, out)
