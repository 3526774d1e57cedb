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
from calib.targets.likelihood.likelihood import Likelihood
from calib.targets.likelihood.observations import ObservationModel
from calib.targets.targets import Targets

_MOST_CELLS = 4_000_000
"""The most replicates times targets that are drawn, which is 32 MB of floats."""
_FEWEST_REPLICATES = 200
"""The fewest replicates, however many targets there are, so that an interval's ends are known."""


def observation_model(
    targets: Targets, settings: LikelihoodSettings, parameters: Sequence[Parameter]
) -> Likelihood:
    """The distribution of new observations, for each series whose errors are known.

    The targets' weights are ignored: a weight tempers a fit, and says nothing of the scatter. A
    user's own likelihood function cannot be drawn from, so any standard errors stand in for it.
    """

    def built_for(included: Floats | Bools) -> Likelihood:
        own = replace(targets, weights=included.astype(float))
        if settings.function:
            return build_likelihood(own, parameters)
        return settings.build(own, parameters)

    with suppress(InputError):
        return built_for(np.ones(len(targets)))
    # A series that was never fitted may lack what its family needs, such as the number of trials.
    usable = np.zeros(len(targets), dtype=bool)
    for series in series_of(targets.every_row):
        members = np.isin(targets.names, [row.name for row in series.rows])
        with suppress(InputError):
            built_for(members)
            usable |= members
    with suppress(InputError):
        return built_for(usable)
    return built_for(np.zeros(len(targets)))


def predict_unfitted(
    stage: Stage, evaluator: Evaluator, best: Evaluations, posterior: Posterior | None
) -> pd.DataFrame | None:
    """Tabulate predictive intervals for the targets that a stage did not fit.

    The result is None if it fitted them all, or if its draws have no runs in the ledger.
    """
    declared, space = stage.declared_targets, evaluator.problem.space
    if len(declared) == len(stage.targets):
        return None
    if posterior:
        runs = posterior.runs
    else:
        runs = Posterior(best.points, np.ones(1), best.outputs, best.distances, index=best.index)
    if runs.index is None or (runs.index == -1).any():
        return None
    unfitted = declared.where(~np.isin(declared.names, stage.targets.names))
    observations = ObservationModel(observation_model(declared, stage.likelihood, space.parameters))
    # Targets that are observed jointly, as a multinomial's counts are, must be drawn together.
    groups = [group for group in observations.together if set(group) & set(unfitted.names)]
    names = tuple(dict.fromkeys([*unfitted.names, *(name for group in groups for name in group)]))
    rng = np.random.default_rng(0)
    count = min(REPLICATES, max(_MOST_CELLS // len(names), _FEWEST_REPLICATES))
    rows = systematic_resample(runs.weights, count, rng)
    outputs = evaluator.further(runs.index[rows], names)[1]
    drawn, noisy = observations.draw(rng, names, outputs, space.complete(runs.points[rows]))
    own = slice(len(unfitted))
    return validation_table(unfitted.names, unfitted.values, drawn[:, own], noisy[own])


def describe_unfitted(ran: Mapping[StageResult, Stage]) -> Findings:
    """Report on the targets that no stage fitted, by the last stage that could predict them."""
    fitted = {name for result in ran for name in result.problem.targets.names}
    for result, stage in reversed(list(ran.items())):
        if result.validation is None or stage.strategy.advises:
            continue
        table = result.validation[~result.validation["name"].isin(fitted)]
        if table.empty:
            continue
        posterior = result.outcome.posterior
        basis = ONE_SET if posterior is None else "They rest on the posterior's own runs."
        if posterior and posterior.simulations:
            basis = (
                f"They rest on the {len(posterior.runs.weights)} real runs at posterior draws, and "
                "are too narrow if those are few; `calib predict` makes more."
            )
        return describe_validation(table, stage.declared_targets, basis)
    return Findings()
