"""Predicts the targets that `fit` leaves out, from the runs that a search has made anyway."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from calib.arrays import Bools, Floats
from calib.config.plan import Stage
from calib.config.targets.likelihood import LikelihoodSettings
from calib.diagnostics.validation import REPLICATES, validation_table
from calib.engine.evaluator import Evaluator
from calib.errors import InputError
from calib.priors.parameters import Parameter
from calib.problem.blueprint import StageResult
from calib.problem.findings import Findings
from calib.problem.search import Evaluations, Posterior
from calib.report.validation import ONE_SET, describe_validation
from calib.stats.resampling import systematic_resample
from calib.targets.keyed.series import series_of
from calib.targets.likelihood.building import build_likelihood
from calib.targets.likelihood.observations import Observations
from calib.targets.likelihood.whole import Likelihood
from calib.targets.targets import Targets

_MOST_CELLS = 4_000_000


def sampling_of(
    targets: Targets, said: LikelihoodSettings, parameters: Sequence[Parameter]
) -> Likelihood:
    """How new observations of these targets would scatter, for those of which that is known.

    A weight tempers a fit, and says nothing of that.
    """

    def built(weights: Floats | Bools) -> Likelihood:
        own = replace(targets, weights=weights.astype(float))
        return build_likelihood(own, parameters) if said.function else said.build(own, parameters)

    with suppress(InputError):
        return built(np.ones(len(targets)))
    known = np.zeros(len(targets), dtype=bool)
    for series in series_of(targets.every_row):
        members = np.isin(targets.names, [row.name for row in series.rows])
        with suppress(InputError):
            built(members)
            known |= members
    with suppress(InputError):
        return built(known)
    return built(np.zeros(len(targets)))


def validate(
    stage: Stage, evaluator: Evaluator, best: Evaluations, posterior: Posterior | None
) -> pd.DataFrame | None:
    declared, space = stage.declared_targets, evaluator.problem.space
    if len(declared) == len(stage.targets):
        return None
    alone = Posterior(best.points, np.ones(1), best.outputs, best.distances, index=best.index)
    runs = posterior.runs if posterior else alone
    if runs.index is None or (runs.index == -1).any():
        return None
    targets = declared.where(~np.isin(declared.names, stage.targets.names))
    observations = Observations(sampling_of(declared, stage.likelihood, space.parameters))
    # Counts that are observed together need their fitted fellows too.
    fellows = (
        name for each in observations.together if {*each} & {*targets.names} for name in each
    )
    names, rng = tuple(dict.fromkeys([*targets.names, *fellows])), np.random.default_rng(0)
    rows = systematic_resample(
        runs.weights, min(REPLICATES, max(_MOST_CELLS // len(names), 200)), rng
    )
    outputs = evaluator.further(runs.index[rows], names)[1]
    drawn, noisy = observations.draw(rng, names, outputs, space.complete(runs.points[rows]))
    own = slice(len(targets))
    return validation_table(targets.names, targets.values, drawn[:, own], noisy[own])


def validation_of(ran: Mapping[StageResult, Stage]) -> Findings:
    """By the last stage that could predict the targets which no stage fitted."""
    fitted = {name for result in ran for name in result.problem.targets.names}
    for result in reversed(list(ran)):
        if (table := result.validation) is None or ran[result].strategy.advises:
            continue
        if (table := table[~table["name"].isin(fitted)]).empty:
            continue
        posterior = result.outcome.posterior
        basis = ONE_SET if posterior is None else "They rest on the posterior's own runs."
        if posterior and posterior.simulations:
            basis = (
                f"They rest on the {len(posterior.runs.weights)} real runs at posterior draws, and "
                "are too narrow if those are few; `calib predict` makes more."
            )
        return describe_validation(table, ran[result].declared_targets, basis)
    return Findings()
