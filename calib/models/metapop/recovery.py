"""For synthetic data: the fitted values beside the ones that made the data."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from calib.models.metapop.layout import INFECTED, Layout
from calib.problem.blueprint import StageResult
from calib.problem.findings import Findings, Section, Table
from calib.stats.weighted import weighted_mean, weighted_quantile

_SEEDS = (
    "Seeds are compared in people, as most are truly 0. Admissions say far more about the size of "
    "the seeding than about its age group or compartment: with noise, do not read single cells."
)


def recovery(
    layout: Layout,
    truth: Mapping[str, float],
    values: Mapping[str, float],
    main: StageResult,
    freed: Collection[str],
) -> Findings:
    """A posterior is represented by its mean, since its best set is only the luckiest draw."""
    posterior = main.outcome.posterior
    if posterior is not None:
        means = weighted_mean(posterior.points, posterior.weights).tolist()
        values = {**values, **dict(zip(main.problem.space.names, means, strict=True))}
    names = [name for name in layout.names if name in freed]
    table = pd.DataFrame(
        {"true": [truth[name] for name in names], "recovered": [values[n] for n in names]},
        names,
    )
    table["relative_error"] = table["recovered"] / table["true"].where(table["true"] > 0) - 1
    metrics, phrases = {}, []
    for group in ("beta", "stretch", "ihr", "severity", "seed_scale"):
        errors = table["relative_error"].reindex(layout.groups[group]).dropna().abs()
        if len(errors):
            metrics[f"{group}_error"] = errors.max()
            phrases.append(f"{group} within {_percent(errors.max())}")
        if len(errors) and group == "ihr":
            metrics["ihr_error_median"] = errors.median()
            phrases[-1] += f" (median {_percent(errors.median())})"
    if "offset" in names:
        found, true = round(values["offset"]), round(truth["offset"])
        table.loc["offset", "relative_error"] = np.nan
        metrics["offset_error"] = abs(found - true)
        phrases.append(f"offset {found} for a true {true}")
    seeds = [n for each in layout.seeded for n in layout.groups[f"seed_{each}"] if n in names]
    if seeds:
        fitted, made = (layout.initial(layout.vector(each))[INFECTED] for each in (values, truth))
        metrics["seed_error"] = float(np.abs(fitted - made).max())
        metrics["seed_total_error"] = abs(fitted.sum() / made.sum() - 1)
        phrases.append(
            f"{fitted.sum():.3g} people seeded for a true {made.sum():.3g}, with no cell more than "
            f"{metrics['seed_error']:.2g} out"
        )
    columns: dict[str, Any] = {
        "Parameter": names,
        "True": table["true"].tolist(),
        "Recovered": table["recovered"].tolist(),
        "Error, %": (100 * table["relative_error"]).round(3).tolist(),
    }
    if posterior is not None:
        ends = weighted_quantile(posterior.points, posterior.weights, [0.025, 0.975])
        for heading, end in zip(("2.5%", "97.5%"), ends, strict=True):
            by_name = dict(zip(main.problem.space.names, end.tolist(), strict=True))
            columns[f"Posterior {heading}"] = [by_name.get(name, np.nan) for name in names]
    text = "The data are synthetic. Default starts, ranges and penalties do not use the truth."
    content: list[str | Table] = [text, Table("Recovered against true values", columns)]
    return Findings(
        metrics,
        [f"Recovered from synthetic data: {'; '.join(phrases)}."] if phrases else [],
        sections=[Section("Recovery of the true values", [*content, *[_SEEDS] * bool(seeds)])],
        files={"recovery.csv": table.reset_index(names="name")},
    )


def _percent(share: float) -> str:
    return "0.001%" if share < 1e-5 else f"{float(f'{100 * share:.2g}'):g}%"
