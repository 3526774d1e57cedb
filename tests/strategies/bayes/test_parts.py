"""The parts on which exactness and the verdict rest."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import calib
from calib.stats.weighted import pareto_shape
from calib.strategies.bayes.estimate import Estimate
from calib.strategies.bayes.normals import Normals
from calib.strategies.bayes.proposal import Proposal, screened
from calib.strategies.bayes.verdict import _fault


def test_a_wrong_guess_does_not_bias_the_weights():
    rng, mixture = np.random.default_rng(0), Normals.one(np.zeros(1), np.eye(1))
    screen = screened(rng, mixture, lambda scores: -2 * (scores[:, 0] - 1) ** 2, 0.1)
    proposal, exact = Proposal.of(mixture, screen, 0.1), stats.norm(-0.5, 0.7)
    scores, passed = proposal.sample(rng, 400_000)
    values = scores[passed, 0]
    weights = exact.pdf(values) / np.exp(proposal.log_density(scores[passed]))

    assert values.mean() > 0.7
    assert weights.sum() / len(scores) == pytest.approx(1, abs=0.02)
    assert np.average(values, weights=weights) == pytest.approx(-0.5, abs=0.02)


@pytest.mark.parametrize("shape", [0.0, 0.5, 1.0])
def test_the_shape_of_a_pareto_tail(shape):
    weights = stats.genpareto(shape).rvs(20_000, random_state=0)
    assert pareto_shape(np.sort(weights)[::-1][:2000]) == pytest.approx(shape, abs=0.1)


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"size": 80}, "worth only 80"),
        ({"pareto_k": 0.9}, "Pareto"),
        ({"shortfall": -0.5}, "disagree"),
        ({"pareto_k": 0.9, "heaviest": np.array([0.002])}, None),
    ],
)
def test_each_fault_alone_decides_the_verdict(changes, fault):
    sound = {"shortfall": 0.01, "size": 500, "pareto_k": 0.3, "heaviest": np.array([0.02])}
    found = Estimate(np.ones(1), np.ones(1), 0.0, 0.01, **sound | changes)
    said = _fault(SimpleNamespace(dimension=2, guide=SimpleNamespace(power=1)), found)
    assert fault in said if fault else said is None


def test_a_thinned_pool_with_outputs_on_disk_gives_the_same_answer(monkeypatch):
    monkeypatch.setattr("calib.strategies.bayes.sampler._MOST_KEPT", 600)
    model = calib.Function(lambda points: np.tile(points, 250), matrix=True, noisy=False)
    targets = {"y": {"value": [1.0] * 250, "se": np.sqrt(250)}}
    result = calib.calibrate(
        model, {"a": stats.norm()}, targets, strategy="bayes", budget=5000, workers=0
    )
    mean = np.average(result.posterior["a"], weights=result.posterior["weight"])
    exact = stats.multivariate_normal(cov=250 * np.eye(250) + 1).logpdf(np.ones(250))

    assert result.summary["converged"] and len(result.posterior) < 1000
    assert mean == pytest.approx(0.5, abs=0.08)
    assert result.fit["simulated"].to_numpy() == pytest.approx(mean)
    assert result.summary["metrics"]["log_evidence"] == pytest.approx(exact, abs=0.03)
