"""The parts on which exactness and the verdict rest, and those that make the proposals good."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import calib
from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.priors.univariate import Uniform
from calib.problem.checks import failed
from calib.problem.search import Evaluations
from calib.stats.mixture import Mixture, log_prior
from calib.strategies.bayes.estimate import Estimate, Round, _shares
from calib.strategies.bayes.guide import Guide, Validation, validate
from calib.strategies.bayes.networks import Networks, _frame
from calib.strategies.bayes.particles import LikelihoodParticles
from calib.strategies.bayes.polynomials import LocalPolynomials
from calib.strategies.bayes.proposal import (
    RoundProposal,
    Screen,
    _covering,
    adapted,
    fit_envelope,
    with_wide_copies,
)
from calib.strategies.bayes.round_verdict import check_agreement
from calib.strategies.bayes.verdict import WeightedSample, check_weights


def make_screen(rng, mixture, surrogate, defensive_share):
    return Screen(fit_envelope(rng, mixture, surrogate, defensive_share), surrogate)


def new_guide():
    problem = SimpleNamespace(space=Space([Parameter("x", Uniform(0, 1))]))
    return Guide(SimpleNamespace(problem=problem, rng=np.random.default_rng(0)))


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
    given = {
        "shortfall": 0.01,
        "effective_size": 500,
        "pareto_k": 0.3,
        "heaviest": [0.02],
    } | changes
    found = Estimate(np.ones(1), 0.0, 0.01, given.pop("shortfall"))
    checks = check_weights(WeightedSample(np.ones(5000), **given), needed=100, power=1, remedy="")
    assert [each.code for each in failed([*checks, check_agreement(found, "")])] == codes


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


def pool_of(scores, log_likelihoods, rounds=0, residuals=None):
    """Draws that came from the prior."""
    count = len(scores)
    return LikelihoodParticles(
        scores=scores,
        runs=replace(Evaluations.none(scores, 0), index=np.arange(count)),
        log_likelihoods=log_likelihoods,
        log_weights=np.full(count, -np.log(count)),
        cells=scores,
        residuals=np.empty((count, 0)) if residuals is None else residuals,
        rounds=np.broadcast_to(rounds, count),
        log_proposals=log_prior(scores),
    )


def normal(mean, sd):
    return Mixture.normal(np.atleast_1d(mean).astype(float), sd * np.eye(np.size(mean)))


def draws(count, dimension=1):
    return np.random.default_rng(0).normal(size=(count, dimension))


def bowl(scores, centre=0.0, sd=0.3):
    return -0.5 * np.square((scores - centre) / sd).sum(axis=1)


def test_a_poor_round_counts_for_nothing_in_the_evidence_unless_it_is_the_last():
    good, poor = (Round(normal(0, sd).log_density, 1.0, drawn=300) for sd in (1, 0.4))
    pool = pool_of(draws(900), np.zeros(900), np.arange(900) % 3)

    assert _shares([good, poor, good], pool, pool.weights).tolist() == [0.5, 0, 0.5]
    assert _shares([good, good, poor], pool, pool.weights) == pytest.approx(np.full(3, 1 / 3))


def test_the_power_rises_though_few_draws_are_possible_at_all():
    scores = draws(1000)
    pool = pool_of(scores, np.where(np.arange(1000) < 20, bowl(scores), -np.inf))

    assert pool.tempered_size(pool.highest_power(100)) == pytest.approx(14, rel=0.05)


def test_no_region_is_shut_out_by_a_surrogate_that_is_sure_and_wrong():
    rng, mixture = np.random.default_rng(0), normal(0, 0.01)
    screen = make_screen(rng, mixture, lambda scores: bowl(scores, sd=0.005), 0.2)
    refused, remote = np.array([[0.03]]), np.array([[2.0]])
    proposal = RoundProposal.of(mixture, screen, 0.2)

    assert screen.log_density(refused) - screen.envelope.mixture.log_density(refused) > np.log(0.02)
    assert proposal.log_density(remote) - log_prior(remote) > np.log(0.003)


@pytest.mark.parametrize("seed", range(4))
def test_a_screen_lets_some_draws_through_however_narrow_the_surrogate(seed):
    trials = []

    def surrogate(scores):
        trials.append(scores)
        return bowl(scores, sd=1e-3)

    envelope = fit_envelope(np.random.default_rng(seed), normal(0, 1), surrogate, 0.01)

    assert envelope.acceptance_rate >= 0.03
    # The envelope goes from one trial draw to the next, however wide the gap between them.
    assert envelope.log_height in bowl(trials[0], sd=1e-3) - envelope.mixture.log_density(trials[0])


def test_proposals_favour_a_small_mode_and_reach_beyond_the_fit():
    fitted = Mixture.blend([(0.99, normal(-1, 0.01)), (0.01, normal(1, 0.01))])
    for proposal in (with_wide_copies(fitted), _covering(fitted)):
        scores = proposal.sample(np.random.default_rng(0), 10_000)[:, 0]
        gaps = np.abs(np.abs(scores) - 1)
        assert (scores > 0.9).mean() > 0.07 and ((gaps > 0.05) & (gaps < 0.1)).mean() > 0.02


def test_a_mixture_is_carried_to_a_distant_posterior_and_stays_wider_than_it():
    def posterior(scores):
        return bowl(scores, centre=2.0, sd=0.01)

    mixture = adapted(np.random.default_rng(0), normal([0, 0], 1), posterior).moment_matched()

    assert mixture.means[0] == pytest.approx([2, 2], abs=0.003)
    assert np.linalg.svd(mixture.roots[0])[1] == pytest.approx([0.0136] * 2, rel=0.15)


def test_a_surrogate_is_trusted_by_its_errors_where_the_likelihood_matters():
    scores = draws(1000)
    pool = pool_of(scores, bowl(scores, sd=0.1))
    sloppy = validate(lambda cells, power: bowl(cells, sd=0.1) + 3, 1.0, pool)
    wrong_far_out = validate(lambda cells, power: np.maximum(bowl(cells, sd=0.1), -20), 1.0, pool)

    assert (sloppy.damping, sloppy.defensive_share) == (0.5, 0.4)
    assert (wrong_far_out.damping, wrong_far_out.defensive_share) == pytest.approx((1, 0.06))


def test_polynomials_follow_residuals_whose_squares_they_could_not():
    scores = draws(300, 2)
    residuals = scores[:, :1] - scores[:, 1:] ** 2
    pool = pool_of(scores, -0.5 * residuals[:, 0] ** 2, residuals=residuals)

    assert LocalPolynomials.fit(normal([0, 0], 1), pool, 1.0).error < 1e-6


def test_polynomials_are_not_believed_far_above_the_runs_or_far_beyond_them():
    scores = draws(150)
    rough = 10 * scores[:, 0] + np.random.default_rng(1).normal(size=150)
    rising, flat = (
        LocalPolynomials.fit(normal(0, 1), pool_of(scores, logs), 1.0)
        for logs in (rough, np.zeros(150))
    )

    assert rising(np.array([[3.3]]), 1.0) <= rough.max() + 1
    near, remote = flat(np.array([[1.0], [10.0]]), 1.0)
    assert near == 0 and remote < -10


def test_polynomials_steer_away_from_runs_that_failed():
    scores = draws(300)
    pool = pool_of(scores, np.where(scores[:, 0] > 0, -np.inf, 0.0))
    fine, failing = LocalPolynomials.fit(normal(0, 1), pool, 1.0)(np.array([[-1.0], [1.0]]), 1.0)

    assert failing < fine - 2


def test_networks_keep_their_fit_on_restandardised_inputs_and_do_not_extrapolate():
    rng, scores = np.random.default_rng(0), draws(400)
    pool, cells = pool_of(scores, 3 * scores[:, 0]), np.linspace(-1, 1, 5)[:, None]
    networks = Networks.fit(rng, normal(0, 1), pool, 1.0, None)
    frame = _frame(rng, normal(0.5, 0.6))
    moved = replace(networks, frame=frame, layers=networks.layers_in(frame))
    beyond, remote = networks(np.array([[8.0], [30.0]]), 1.0)

    assert networks(cells, 1.0) == pytest.approx(3 * cells[:, 0], abs=0.5)
    assert moved(cells, 1.0) == pytest.approx(networks(cells, 1.0), abs=1e-3)
    assert beyond < 1.2 * pool.log_likelihoods.max() and remote < -100


def test_a_surrogate_that_erred_lowers_the_power_and_is_anchored_by_real_runs(monkeypatch):
    def next_round(error):
        guide = new_guide()
        guide.power, guide._mixture = 1.0, normal(2, 0.01)
        guide._validations = [Validation(error=error, efficiency=0.6)]
        guide.propose(pool, spent=100, budget=100)
        return guide

    # The mixture then stays as the guide made it.
    monkeypatch.setattr("calib.strategies.bayes.guide.adapted", lambda rng, mixture, _: mixture)
    scores = draws(100)
    pool = pool_of(scores, bowl(scores, sd=1e-3) + 1e3 * np.sin(50 * scores[:, 0]))
    erred, exact = next_round(20.0), next_round(0.1)

    assert erred.power < 0.1 < exact.power
    assert np.abs(erred._mixture.means).min() < 0.5 and len(exact._mixture) == 1


def test_the_last_rounds_are_small_so_that_a_surprise_can_be_followed_up():
    scores = draws(1000)
    pool = pool_of(scores, bowl(scores, sd=1))

    def size(left):
        guide = new_guide()
        guide._validations = [Validation(error=0.01, efficiency=1.0)]
        return guide.propose(pool, spent=10_000 - left, budget=10_000)[1]

    assert size(5000) == 2000 and size(1000) == 400
