"""Turns finished stages into the summary, the report's content and the result."""

import hashlib
import shutil
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calib.engine.ledger import Ledger
from calib.engine.shelf import Shelf
from calib.errors import listed
from calib.files import read_json, write_json
from calib.problem.blueprint import Fit, StageResult
from calib.problem.findings import Findings, Section
from calib.problem.problem import Problem
from calib.records import FORMAT_VERSION, finite_or_none, for_parquet, write_files
from calib.report import overview
from calib.report.appendix import describe_appendix
from calib.report.notebook import main_charts
from calib.report.page import Page, publish, store
from calib.report.posterior.description import describe_posterior
from calib.study import outputs
from calib.study.far_targets import judged
from calib.study.result import TABLES, Result
from calib.study.stages import Runner
from calib.study.validation import validation_of
from calib.study.verdict import next_step, verdict_of
from calib.user_models.fingerprints import fingerprint


def conclude(runner: Runner, fit: Fit, out: Path | None) -> Result:
    """The result; with `out`, also every file of the output folder that is still missing."""
    fit = _with_verdicts(runner, fit)
    rounds = runner.main_rounds
    progress = outputs.join_progress(each.progress for each in rounds)
    best = outputs.best_values(fit.stages)
    findings = _findings(runner, fit, best, progress)
    summary = _summary(runner, fit, findings, best)
    if not summary["advice"]:
        metrics = {**findings.metrics, "reused": summary["reused"]}
        findings += describe_appendix(fit, best, summary["converged"], metrics)
    summary["verdict"] = verdict_of(fit, summary)
    own_step = summary["converged"] and findings.next_step
    summary["next_step"] = own_step or next_step(fit, runner.plan.main.strategy, summary, out)
    posterior = outputs.posterior_table(fit.main, sum(each.evaluations for each in rounds[:-1]))
    chains = fit.main.outcome.posterior and fit.main.outcome.posterior.chains
    chain_list = chains.tolist() if isinstance(chains, np.ndarray) else None
    found = {**fit.main.outcome.findings.files, **findings.files}
    tables = {name: found[f"{name}.csv"] for name in TABLES if f"{name}.csv" in found}
    if out is None:
        evaluations: Callable[[], pd.DataFrame] = _shelf(runner.ledgers, rounds).frame
    else:
        files = {**findings.files, "best.csv": outputs.best_table(best)}
        if fit.main.name:
            counts = [(out / each.name, each.evaluations) for each in rounds]
            outputs.lift_main_stage(out, counts, progress)
            files = outputs.stage_tables(fit.main) | {"posterior.csv": posterior} | files
        if posterior is not None:
            # The CSV is for people; this copy keeps the types and the chains.
            files["posterior.parquet"] = copy = for_parquet(posterior)
            copy.attrs["chains"] = chain_list
        files |= {f"{name}.parquet": for_parquet(table) for name, table in tables.items()}
        write_files(out, files)
        # A page from before a resume must not stand beside newer tables.
        (out / "report.html").unlink(missing_ok=True)
        shutil.rmtree(out / "plots", ignore_errors=True)
        (publish if runner.plan.config.report else store)(_page(runner, summary, findings), out)
        write_json(out / "summary.json", summary)
        evaluations = partial(pd.read_parquet, out / "evaluations")
    table, origin = outputs.fit_table(fit.main), None if out else runner.origin()
    study = runner.plan, [outputs.found_by(each) for each in fit.stages]
    charts = None if out else main_charts(findings.sections)
    return Result(
        best,
        summary,
        table,
        posterior,
        out,
        evaluations,
        chain_list,
        origin,
        study,
        _charts=charts,
        **tables,
    )


def _with_verdicts(runner: Runner, fit: Fit) -> Fit:
    """Only now is it known which stage has the last word on each target."""
    results = judged(runner.ran)
    for before, result in zip(runner.ran, results, strict=True):
        if runner.out and result is not before:
            file = runner.out / result.name / "stage.json"
            record = read_json(file) | outputs.stage_record(result)
            record["metrics"]["far_targets"] = result.outcome.findings.metrics["far_targets"]
            write_json(file, record)
    runner.ran = dict(zip(results, runner.ran.values(), strict=True))
    return replace(fit, stages=results, main=runner.main_rounds[-1])


def _shelf(ledgers: list[Ledger], rounds: list[StageResult]) -> Shelf:
    if len(ledgers) == 1:
        return ledgers[0].shelf
    offsets = np.cumsum([0, *(each.evaluations for each in rounds)])
    return Shelf(
        outputs.renumbered(table, offset)
        for ledger, offset in zip(ledgers, offsets, strict=False)
        for table in ledger.tables()
    )


def _findings(
    runner: Runner, fit: Fit, best: dict[str, Any], progress: list[tuple[int, float, float]]
) -> Findings:
    describe = runner.plan.main.blueprint.describe
    # A model's own report would take a proposal for a fit.
    fitted = not (runner.plan.main.strategy.advises or fit.main.outcome.proposed)
    own = describe(fit) if describe and fitted else Findings()
    findings = Findings(warnings=[*runner.plan.notices, *runner.warnings]) + own
    if fit.main.outcome.posterior is not None:
        findings += describe_posterior(fit.main.problem, fit.main.outcome.posterior)
    findings += validation_of(runner.ran)
    for result, stage in runner.ran.items():
        found = result.outcome.findings
        findings += overview.failures(result)
        if result not in runner.last_rounds:
            continue
        if not result.outcome.converged:
            subject = f"Stage {result.name}" if result.name else "The search"
            findings += Findings(warnings=[f"{subject} did not converge. {result.outcome.reason}"])
        if stage.main:
            findings += Findings(found.metrics, found.headlines, found.warnings, found.sections)
        else:
            findings += Findings(
                {f"{stage.name}/{key}": value for key, value in found.metrics.items()},
                warnings=[f"Stage {result.name}: {text}" for text in found.warnings],
                sections=[
                    Section(f"Stage {result.name}: {s.title}", s.content) for s in found.sections
                ],
            )
    # The model knows best what its own figures mean.
    return findings + overview.describe(fit, best, progress) + Findings(own.metrics)


def _summary(runner: Runner, fit: Fit, findings: Findings, best: dict[str, Any]) -> dict[str, Any]:
    config = runner.plan.config
    rounds = runner.main_rounds
    failing = [each.name for each in runner.last_rounds if not each.outcome.converged]
    reason = fit.main.outcome.reason
    if fit.main.outcome.converged and failing:
        reason += f" Not converged: stage {listed(failing)}."
    return {
        "format_version": FORMAT_VERSION,
        "experiment": config.experiment,
        "strategy": fit.main.strategy,
        "advice": runner.plan.main.strategy.advises,
        "seed": config.seed,
        "budget": runner.budgets[-1],
        "evaluations": sum(each.evaluations for each in rounds),
        "reused": runner.reused.ledger.stored if runner.reused else 0,
        "failed": sum(each.failed for each in rounds),
        "distance": fit.main.problem.distance.name,
        "best_distance": finite_or_none(fit.main.distance),
        "best_was_run": not fit.main.outcome.proposed,
        "converged": runner.settled and not failing,
        "reason": reason,
        "search_seconds": round(sum(each.seconds for each in fit.stages), 4),
        "mlflow_run_id": None,
        "metrics": {name: finite_or_none(value) for name, value in findings.metrics.items()},
        "headlines": list(findings.headlines),
        "warnings": list(dict.fromkeys(findings.warnings)),
        "stages": [outputs.stage_record(each) for each in fit.stages if each.name],
        "objective": _objective(fit.main.problem),
        "best": {
            name: value if isinstance(value, int | float) else str(value)
            for name, value in best.items()
        },
    }


def _objective(problem: Problem) -> dict[str, str]:
    """Hashes that are equal for runs whose distances, or evidences, may be ranked together."""
    targets, distance = problem.targets, problem.distance
    order = np.argsort(targets.names)

    def digest(*parts: Any) -> str:
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]

    def rounded(values: Any) -> list[str]:
        return [f"{value:.10g}" for value in np.ravel(values)]

    scale = targets.weights if distance.learns else distance.factors
    matrix = [] if distance.learns or distance.whitening is None else rounded(distance.whitening)
    name = fingerprint(distance.function) if distance.function else distance.name
    hashes = {
        "targets": digest(sorted(targets.names), rounded(targets.values[order])),
        "distance": digest(name, rounded(scale[order]), matrix, bool(problem.penalty)),
    }
    if not (likelihood := problem.likelihood).lacking:
        own = likelihood.function
        hashes["likelihood"] = digest(fingerprint(own) if own else likelihood.fingerprint())
    if likelihood.stated:
        hashes["distance"] = digest(hashes["likelihood"], bool(problem.penalty))
    return hashes


def _page(runner: Runner, summary: dict[str, Any], findings: Findings) -> Page:
    failed = f" ({summary['failed']:,} failed)" if summary["failed"] else ""
    facts = {
        "Strategy": summary["strategy"],
        "Simulations": f"{summary['evaluations']:,}{failed}",
        f"Best distance ({summary['distance']})": f"{summary['best_distance']:.4g}",
        "Converged": "yes" if summary["converged"] else "no",
        "Search time": f"{summary['search_seconds']:,.1f} s",
        "Seed": str(summary["seed"]),
    }
    headlines = [*findings.headlines, summary["reason"]]
    config = runner.plan.config
    return Page(
        *(
            config.experiment,
            config.about,
            facts,
            headlines,
            summary["warnings"],
            findings.sections,
        ),
        *(summary["verdict"], summary["converged"], summary["next_step"]),
    )
