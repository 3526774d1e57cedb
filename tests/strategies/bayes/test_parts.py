"""The parts on which exactness and the verdict rest."""

import numpy as np
import pytest
from scipy import stats

import calib
from calib.problem.checks import failed
from calib.stats.mixture import Mixture
from calib.strategies.bayes.estimate import Estimate
from calib.strategies.bayes.proposal import RoundProposal, make_screen
from calib.strategies.bayes.verdict import check_weights


def test_a_wrong_surrogate_does_not_bias_the_weights():
    rng, mixture = np.random.default_rng(0), Mixture.normal(np.zeros(1), np.eye(1))
    screen = make_screen(rng, mixture, lambda scores: -2 * (scores[:, 0] - 1) ** 2, 0.1)
    proposal, exact = RoundProposal.of(mixture, screen, 0.1), stats.norm(-0.5, 0.7)
    scores = proposal.sample(rng, 400_000)
    values = scores[~np.isnan(scores)]
    weights = exact.pdf(values) / np.exp(proposal.log_density(values[:, None]))

    assert values.mean() > 0.7
    assert weights.sum() / len(scores) == pytest.approx(1, abs=0.02)
    assert np.average(values, weights=weights) == pytest.approx(-0.5, abs=0.02)


@pytest.mark.parametrize(
    ("changes", "codes"),
    [
        ({"effective_size": 80}, ["effective_size"]),
        ({"pareto_k": 0.9}, ["pareto_k"]),
        ({"shortfall": -0.5}, ["rounds_agree"]),
        ({"pareto_k": 0.9, "heaviest": np.array([0.002])}, []),
    ],
)
def test_each_fault_alone_decides_the_verdict(changes, codes):
    sound = {
        "shortfall": 0.01,
        "effective_size": 500,
        "pareto_k": 0.3,
        "heaviest": np.array([0.02]),
    }
    found = Estimate(np.ones(1), np.ones(1), 0.0, 0.01, **sound | changes)
    checks = check_weights(found, dimension=2, power=1, noisy=False)
    assert [each.code for each in failed(checks)] == codes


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
