import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from calib.problem.proposal_record import ProposalRecord
from calib.stats.mixture import Mixture, log_prior
from calib.stats.mixture_fitting import (
    fit_mixture,
    fitting_sample,
    prune_components,
    split_components,
    update_mixture,
)
from calib.stats.weighted import normalised
from calib.strategies.abc.proposal import fit_proposal

SEEDS = st.integers(0, 10**6)


def some_mixture(rng, freedom=np.inf, prior_share=0.0):
    roots = rng.normal(size=(3, 2, 2)) * 0.3 + np.eye(2)
    return Mixture(rng.dirichlet(np.ones(3)), rng.normal(size=(3, 2)), roots, freedom, prior_share)


def two_modes(rng, count):
    return np.where(rng.random((count, 1)) < 0.2, 2.0, -1.0) + rng.normal(0, 0.1, (count, 2))


@settings(max_examples=15)
@given(SEEDS, st.sampled_from([np.inf, 5]), st.sampled_from([0, 0.2]))
def test_the_density_is_scipys_and_survives_the_ledgers_record(seed, freedom, prior_share):
    rng = np.random.default_rng(seed)
    mixture, points = some_mixture(rng, freedom, prior_share), rng.normal(size=(7, 2))
    parts = [
        stats.multivariate_t(mean, root @ root.T, df=freedom).pdf(points)
        for mean, root in zip(mixture.means, mixture.roots, strict=True)
    ]
    prior = stats.norm.pdf(points).prod(axis=1)
    expected = (1 - prior_share) * mixture.shares @ parts + prior_share * prior

    assert np.exp(mixture.log_density(points)) == pytest.approx(expected)
    assert np.exp(ProposalRecord.of(mixture).log_ratio(points)) == pytest.approx(expected / prior)


@settings(max_examples=15)
@given(SEEDS)
def test_a_blend_has_the_weighted_density_of_its_parts(seed):
    rng = np.random.default_rng(seed)
    parts = [(1.0, some_mixture(rng, 6, 0.1)), (2.0, Mixture.prior(2)), (3.0, some_mixture(rng, 6))]
    points = rng.normal(size=(7, 2))
    expected = sum(weight * np.exp(part.log_density(points)) for weight, part in parts) / 6

    assert np.exp(Mixture.blend(parts).log_density(points)) == pytest.approx(expected)


@settings(max_examples=12)
@given(st.integers(1, 6), st.integers(1, 200), SEEDS)
def test_a_proposal_draws_from_the_density_that_it_reports(dimension, count, seed):
    rng = np.random.default_rng(seed)
    scores = rng.normal(rng.choice([-1, 1], (count, 1)), 0.7, (count, dimension))
    proposal = fit_proposal(rng, scores, normalised(rng.normal(size=count)))
    draws = proposal.sample(rng, 100_000)
    weights = np.exp(log_prior(draws) - proposal.log_density(draws))
    assert abs(weights.mean() - 1) <= 5 * weights.std() / np.sqrt(len(draws))


def test_one_normal_has_the_mixtures_moments():
    rng = np.random.default_rng(0)
    mixture = some_mixture(rng)
    draws, matched = mixture.sample(rng, 200_000), mixture.moment_matched()

    assert matched.means[0] == pytest.approx(draws.mean(axis=0), abs=0.02)
    assert matched.roots[0] @ matched.roots[0].T == pytest.approx(np.cov(draws.T), abs=0.03)


def test_a_fit_follows_the_weights():
    rng = np.random.default_rng(0)
    scores = two_modes(rng, 1500)
    weights = np.where(scores[:, 0] > 0, 4.0, 1.0)
    fitted = fit_mixture(rng, scores, weights / weights.sum())

    assert np.sort(fitted.means[:, 0]) == pytest.approx([-1, 2], abs=0.02)
    assert fitted.shares == pytest.approx([0.5, 0.5], abs=0.04)


def test_a_carried_mixture_splits_for_a_second_mode_and_drops_a_twin():
    rng = np.random.default_rng(0)
    scores, weights = two_modes(rng, 2000), np.full(2000, 1 / 2000)
    one = update_mixture(Mixture.normal(np.zeros(2), np.eye(2)), scores, weights, steps=3)
    two = split_components(rng, one, scores, weights)
    with_twin = Mixture.blend([(1.0, two), (1.0, two[[int(two.shares.argmax())]])])

    assert one.means[0] == pytest.approx(scores.mean(axis=0), abs=1e-3)
    assert np.sort(two.shares) == pytest.approx([0.2, 0.8], abs=0.02)
    pruned = prune_components(with_twin, scores, weights)
    assert np.sort(pruned.means[:, 0]) == pytest.approx([-1, 2], abs=0.02)


def test_few_points_in_many_dimensions_leave_no_direction_thin():
    rng = np.random.default_rng(0)
    root = fit_mixture(rng, rng.normal(size=(11, 10))).roots[0]

    assert np.linalg.svd(root)[1].min() > 0.4


def test_one_normal_sample_gets_one_component_and_one_weight_cannot_take_it_over():
    rng = np.random.default_rng(0)
    weights = np.append(0.99, np.full(999, 0.01 / 999))
    scores = rng.normal(size=(1000, 2))

    assert len(fit_mixture(rng, scores)) == 1
    assert fitting_sample(rng, scores, weights)[1].max() < 0.8


def test_a_component_of_few_points_borrows_the_shape_of_the_others():
    rng = np.random.default_rng(0)
    scores = np.vstack([rng.normal(0, 0.1, (300, 2)), np.full((2, 2), 3.0)])

    assert np.linalg.svd(fit_mixture(rng, scores).roots)[1].min() > 0.03


def test_an_update_from_one_effective_point_does_not_collapse_a_component():
    start = Mixture.normal(np.zeros(2), np.eye(2))
    updated = update_mixture(start, np.eye(2), np.array([1 - 1e-9, 1e-9]), steps=1)

    assert np.linalg.svd(updated.roots[0])[1].min() > 0.8


def test_widening_spares_a_direction_that_is_as_wide_as_the_prior():
    widened = Mixture.normal(np.zeros(4), np.diag([1, 0.1, 0.1, 0.1])).widened()

    assert np.linalg.svd(widened.roots[0])[1] == pytest.approx([2**0.25, 0.2, 0.2, 0.2])
