"""The surrogate's parts, against finite differences and slow, obvious forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from calib.config.planner import make_plan
from calib.priors.scores import to_points
from calib.problem.search import Evaluations
from calib.stats.derivatives import jacobian
from calib.stats.mixture import log_prior
from calib.strategies.bayes.large.dependence import groups_of
from calib.strategies.bayes.large.inputs import ModelInputs
from calib.strategies.bayes.large.quadratic import fit_log_odds, fit_quadratic
from calib.strategies.bayes.large.regression import Regressions
from calib.strategies.bayes.large.responses import Responses

PARENTS = {"mu": {"low": -1, "high": 2}, "tau": {"prior": "halfnorm(scale=0.5)"}}
HIERARCHIES = {
    "normal": {"x": {"prior": "norm(mu, tau)", "size": 4}},
    "lognormal": {"x": {"prior": "lognorm(tau, scale=exp(mu))", "size": 3}},
    "heavy tails": {"x": {"prior": "t(4, mu, 2 * tau)", "size": 3}},
    "walk": {"x": {"prior": "norm(mu, 1)", "size": 5, "walk": "tau"}},
    "two levels": {
        "middle": {"prior": "norm(mu, tau)", "size": 3},
        "spread": {"prior": "halfnorm(scale=tau)", "size": 3},
        "x": {"prior": "norm(middle, spread)", "size": 3},
    },
}


def problem_of(parameters, targets=None, **others):
    config = {"model": {"command": ["true"]}, "targets": targets or {"y": 0}, "strategy": "random"}
    return make_plan(config | {"parameters": parameters} | others).main.problem()


@pytest.mark.parametrize("name", HIERARCHIES)
@pytest.mark.parametrize("is_centred", [False, True])
def test_the_chains_coordinates_are_an_exact_change_of_variables(name, is_centred):
    space, rng = problem_of(PARENTS | HIERARCHIES[name]).space, np.random.default_rng(0)
    inputs, scores = (
        ModelInputs(space, np.zeros(len(space), bool)),
        rng.normal(size=(200, len(space))),
    )
    centrings = (
        inputs.centrings_for(scores, 3 * rng.normal(size=scores.shape)) if is_centred else []
    )
    here, pulls = inputs.positions(scores[:1], centrings), rng.normal(size=len(space))
    mapped = inputs.at(here, centrings)

    def log_density(positions):
        own = inputs.at(positions, centrings)
        return (own.inputs @ pulls + log_prior(own.scores) + own.log_jacobians)[:, None]

    stretch = jacobian(lambda at: inputs.at(at, centrings).scores, here[0], 1e-6, central=True)

    assert any(centrings) == is_centred and inputs.has_value.all()
    assert mapped.scores == pytest.approx(scores[:1])
    assert mapped.values == pytest.approx(to_points(space, scores[:1]), rel=1e-4, abs=1e-5)
    assert mapped.log_jacobians[0] == pytest.approx(np.linalg.slogdet(stretch)[1], abs=1e-5)
    slopes = jacobian(log_density, here[0], 1e-6, central=True)
    assert mapped.pullback(pulls[None]) == pytest.approx(slopes, rel=1e-3, abs=1e-4)


COUNTS = {"value": [0, 7, 30]}
LIKELIHOODS = {
    "normal": {"value": [1.5, -2, 0], "se": "a", "weight": [1, 2, 0.5]},
    "with a discrepancy": {"value": [1.5, -2, 0], "se": "a", "discrepancy": "b"},
    "correlated": {
        "value": [1.5, -2, 0],
        "covariance": [[1, 0.6, 0], [0.6, 2, -0.5], [0, -0.5, 0.5]],
    },
    "lognormal": {"value": [1.5, 0.2, 30], "likelihood": "lognormal", "log_sd": "a"},
    "student": {"value": [1.5, -2, 0], "likelihood": "student_t", "se": "b"},
    "poisson": {**COUNTS, "likelihood": "poisson"},
    "negative binomial": {**COUNTS, "likelihood": "negative_binomial", "dispersion": "a"},
    "binomial": {**COUNTS, "likelihood": "binomial", "n": 40},
    "beta-binomial": {**COUNTS, "likelihood": "beta_binomial", "n": 40, "dispersion": "b"},
    "multinomial": {**COUNTS, "likelihood": "multinomial"},
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_responses_have_the_problems_likelihood_and_its_slopes(name):
    problem = problem_of({"a": (0.1, 9), "b": (0.1, 9)}, {"y": LIKELIHOODS[name]})
    runs = Evaluations(np.zeros(1), np.array([[1.3, 2.1]]), np.array([[2.0, 11, 24]]), np.zeros(1))
    responses = Responses(problem)
    own, is_log = responses.of(runs), responses.need_log
    slopes = jacobian(lambda at: responses.log_likelihood(at)[:, None], own[0], 1e-5, central=True)

    assert responses.log_likelihood(own) == pytest.approx(problem.log_likelihood(runs))
    assert responses.slopes(own) == pytest.approx(slopes, rel=1e-4, abs=1e-6)
    assert responses.unlinked(responses.linked(own, is_log), is_log)[0] == pytest.approx(own)


@settings(max_examples=40, derandomize=True)
@given(arrays(bool, st.tuples(st.integers(1, 12), st.integers(1, 8))))
def test_each_response_is_in_one_group_that_has_all_its_inputs(reads):
    groups = groups_of(reads)

    assert sorted(np.concatenate([responses for _, responses in groups])) == list(range(len(reads)))
    for inputs, responses in groups:
        assert not np.delete(reads[responses], inputs, axis=1).any()


def test_a_total_does_not_draw_its_parts_into_one_group():
    assert len(groups_of(np.vstack([np.eye(6, dtype=bool), np.ones(6, bool)]))) == 7


def test_regressions_learn_each_group_from_its_own_inputs_and_give_their_slopes():
    def truth(inputs):
        return np.column_stack(
            [inputs[:, 0] * inputs[:, 1], np.sin(inputs[:, 2]), inputs[:, 1] ** 2]
        )

    rng = np.random.default_rng(0)
    inputs, new = rng.normal(size=(600, 3)), rng.normal(0, 0.7, size=(50, 3))
    groups = [(np.array([0, 1]), np.array([0, 2])), (np.array([2]), np.array([1]))]
    fit = Regressions.fit(rng, groups, inputs, truth(inputs), np.ones(600), np.ones(3))
    predicted, pullback = fit.with_pullback(new)

    assert np.hstack(predicted)[:, [0, 2, 1]] == pytest.approx(truth(new), abs=0.05)
    exact = np.column_stack([new[:, 1], new[:, 0] + 2 * new[:, 1], np.cos(new[:, 2])])
    assert pullback(np.ones(predicted.shape)) == pytest.approx(exact, abs=0.2)


@pytest.mark.parametrize(("runs", "error"), [(400, 1e-3), (60, 0.5)])
def test_a_quadratic_is_found_from_many_runs_and_roughly_from_fewer_than_its_terms(runs, error):
    rng = np.random.default_rng(0)
    exact = stats.multivariate_normal(np.arange(12), np.cov(rng.normal(size=(12, 20))))
    inputs, new = exact.rvs(runs, rng), exact.rvs(200, rng)
    fit = fit_quadratic(np.arange(12), inputs, exact.logpdf(inputs), np.ones(runs), trust=2)

    assert np.std(fit.with_gradient(new)[0] - exact.logpdf(new)) < error * 6**0.5 * 2


def test_a_quadratic_that_rises_is_believed_only_near_its_runs():
    inputs = np.random.default_rng(0).normal(size=(200, 2))
    fit = fit_quadratic(np.arange(2), inputs, inputs[:, 0] ** 2, np.ones(200), trust=1)

    near, far = fit.with_gradient(np.array([[2.0, 0], [100, 0]]))[0]
    assert near == pytest.approx(4) and far < 0


def test_failures_are_classified_only_if_they_follow_a_pattern():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(600, 12))
    odds = fit_log_odds(inputs, np.abs(inputs[:, 0]) < 1).with_gradient(
        np.outer([0, 2, -2], np.eye(12)[0])
    )[0]

    assert np.sign(odds).tolist() == [1, -1, -1]
    assert fit_log_odds(inputs, rng.random(600) < 0.7) is None
