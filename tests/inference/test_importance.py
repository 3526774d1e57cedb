"""The pool's weights, against the formula and against integrals that are known."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import calib
from calib.inference.importance import ImportancePool, thinned
from calib.inference.known import KnownRuns
from calib.inference.particles import Particles
from calib.inference.proposals import ProposalQueue
from calib.problem.findings import Findings
from calib.problem.search import Evaluations, Outcome, Strategy
from calib.stats.mixture import Mixture

NOTHING_KNOWN = SimpleNamespace()


def normal(mean, sd):
    return Mixture.normal(np.array([mean]), np.array([[sd]]))


def particles_at(scores):
    return Particles.unweighted(scores, Evaluations.none(scores, 0))


def empty_pool(groups=1):
    return ImportancePool(particles_at(np.empty((0, 1))), NOTHING_KNOWN, groups)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 2))
def test_a_weight_is_the_prior_over_its_groups_proposals_whenever_they_came(seed, groups):
    rng = np.random.default_rng(seed)
    pool, rounds = empty_pool(groups), []
    for _ in range(4):
        mean, sd, drawn, group = (
            rng.normal(),
            rng.uniform(0.3, 2),
            rng.integers(5, 20),
            rng.integers(groups),
        )
        proposal = normal(mean, sd)
        pool.add(particles_at(proposal.sample(rng, drawn)[:4]), {proposal: drawn}, group)
        pool.keep(rng.permutation(len(pool))[1:])
        rounds.append((mean, sd, drawn, group))
    values = pool.particles.scores[:, 0]
    total = sum(
        np.where(pool.groups == group, drawn * stats.norm.pdf(values, mean, sd), 0)
        for mean, sd, drawn, group in rounds
    )

    assert np.exp(pool.particles.log_weights) == pytest.approx(stats.norm.pdf(values) / total)


def test_thinning_before_and_after_keeps_the_integrals():
    rng, pool = np.random.default_rng(0), empty_pool()
    for proposal in (Mixture.prior(1), normal(2, 0.5)):
        new = particles_at(proposal.sample(rng, 40_000))
        pool.add(thinned(rng, new, np.exp(new.scores[:, 0]), 20_000), {proposal: 40_000})
        pool.thin(rng, 1 + np.abs(pool.particles.scores[:, 0]), 15_000)
    weights = np.exp(pool.particles.log_weights)

    assert len(pool) == 15_000 and weights.sum() == pytest.approx(1, abs=0.05)
    assert weights @ (pool.particles.scores[:, 0] > 2) == pytest.approx(stats.norm.sf(2), rel=0.03)


class TwoProposals(Strategy):
    """Reports the pool's estimate of the prior's mass, and of a probability within it."""

    reuses = "weights"

    def run(self, search):
        known = KnownRuns(search)
        pool, queue = ImportancePool(Particles.empty(search), known), ProposalQueue(search)
        if len(known):
            pool.add_known(known.particles(Evaluations.join(list(search.known.scan()))))
        for proposal in (normal(0, 1.5), normal(1, 0.4)):
            for batch in queue.run(proposal, search.budget // 2):
                pool.add(batch.particles, {batch.proposal: batch.drawn})
        weights, values = np.exp(pool.particles.log_weights), pool.particles.runs.points[:, 0]
        metrics = {"mass": weights.sum(), "above": weights @ (values > 1.5), "runs": len(pool)}
        return Outcome(True, "The budget was spent.", findings=Findings(metrics))


@pytest.mark.parametrize("parallel", [1, 200])
def test_refused_draws_count_in_new_runs_and_in_reused_ones(parallel):
    def fit(budget, **settings):
        model = calib.Function(lambda params: {"y": params["a"]}, vectorized=True, noisy=False)
        settings |= {"constraints": ["a > 1"], "strategy": TwoProposals(), "parallel": parallel}
        return calib.calibrate(
            model, {"a": stats.norm()}, {"y": 1.5}, budget=budget, workers=0, **settings
        )

    first = fit(8000)
    for result, runs in ((first, 8000), (fit(400, reuse=first, seed=2), 8400)):
        metrics = result.summary["metrics"]
        assert metrics["runs"] == runs
        assert metrics["mass"] == pytest.approx(stats.norm.sf(1), rel=0.03)
        assert metrics["above"] == pytest.approx(stats.norm.sf(1.5), rel=0.05)
