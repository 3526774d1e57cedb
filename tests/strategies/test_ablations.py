"""Cases from docs/benchmarks.md in which switching a heuristic off makes the result worse."""

import pytest

from benchmarks.abc_models import MODELS
from benchmarks.abc_verdicts import fit_and_ablate
from benchmarks.ablations import ABLATIONS


@pytest.mark.slow
def test_networks_raise_the_effective_draws_in_a_funnel():
    assert ABLATIONS["networks"].mean() > 1800


@pytest.mark.slow
def test_outputs_of_different_parameters_get_kernels_of_their_own():
    assert ABLATIONS["output groups"].measure(1) < 0.1


@pytest.mark.parametrize(
    ("detector", "name", "strategy", "adjust"),
    [
        ("moments", "bystanders", "rejection", "linear"),
        ("nearest neighbours", "ceiling", "rejection", "linear"),
        ("single outputs", "bystanders", "mcmc", "linear"),
        ("off-centre targets", "overdispersed", "smc", "none"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_each_detector_stops_a_poor_posterior_that_would_pass_without_it(
    detector, name, strategy, adjust
):
    model, settings = MODELS[name], {"strategy": strategy, "adjust": adjust, "budget": 1000}
    result, decisive = fit_and_ablate(lambda: model.task.fit(model.observed(3), seed=3, **settings))

    assert not result.summary["converged"] and detector in decisive
