"""The verdict on a finished study in plain words, and what to do next."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from calib.problem.blueprint import Fit
from calib.problem.search import Strategy


def verdict_of(fit: Fit, summary: Mapping[str, Any]) -> str:
    metrics, has_posterior = summary["metrics"], fit.main.outcome.posterior is not None
    if summary["advice"]:
        whole = "" if summary["converged"] else " It had too few simulations for a full answer."
        return f"This study is a diagnostic, and fits nothing.{whole}"
    subject = "posterior" if has_posterior else "fit"
    if not summary["converged"]:
        far = "The model is far from some targets" if _far(metrics) else "It did not converge"
        return f"Do not rely on this {subject} yet. {far}."
    count = len(summary["warnings"])
    heed = f", but read the warning{'s' * (count > 1)} below" if count else ""
    return f"The {subject} passed its checks{heed}."


def next_step(fit: Fit, strategy: Strategy, summary: Mapping[str, Any], out: Path | None) -> str:
    folder = shlex.quote(str(out))
    if summary["advice"]:
        return "Run the calibration itself, with the advice below."
    if _far(summary["metrics"]):
        return (
            "Check the units of the targets that are named below, and the ranges of the "
            "parameters. If those are right, try other starts or a larger budget, and then "
            "another model."
        )
    if not summary["converged"]:
        spent = summary["evaluations"] >= 0.9 * summary["budget"]
        if fit.main.outcome.converged or not (spent or "time limit" in summary["reason"]):
            return "See the reason below: a larger budget alone would not help."
        more = max(2 * summary["budget"], 100) if spent else summary["budget"]
        if not (out and strategy.extendable):
            return f"Run it again with {f'budget={more}' if spent else 'more time'}."
        return f"Go on from these runs: python -m calib resume {folder} budget={more}"
    if fit.main.outcome.posterior is None:
        if "region.csv" in fit.main.outcome.findings.files:
            return "The region is no posterior. For one, run emulator, and reuse these runs."
        return (
            "One best set has no uncertainty. For a posterior, give the targets errors or a "
            "likelihood, and use strategy=auto."
        )
    how = f": python -m calib predict {folder}" if out else ", with calib.predict."
    return f"Look at the posterior predictive check, and then run your scenarios{how}"


def _far(metrics: Mapping[str, float]) -> bool:
    return any(name.rpartition("/")[2] == "search_converged" for name in metrics)
