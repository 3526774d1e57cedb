import numpy as np
from scipy import stats

from calib.stats.mixture import log_prior
from calib.stats.mixture_fitting import fit_mixture
from calib.strategies.abc.proposal import fit_proposal


def test_tuning_evens_the_weights_in_the_tails_of_a_posterior():
    rng, posterior = (
        np.random.default_rng(0),
        stats.multivariate_t(np.zeros(3), 0.01 * np.eye(3), 6),
    )
    particles, unseen = (
        posterior.rvs(100, random_state=rng),
        posterior.rvs(20_000, random_state=rng),
    )
    tails = unseen[np.argsort(np.square(unseen).sum(axis=1))[-1000:]]
    tuned, plain = (
        np.exp(log_prior(tails) - proposal.log_density(tails)).mean()
        for proposal in (fit_proposal(rng, particles), fit_mixture(rng, particles).heavy_tailed())
    )

    assert tuned < plain / 2


def test_a_mode_that_has_few_particles_gets_more_than_its_share():
    rng = np.random.default_rng(0)
    particles = rng.normal(np.repeat([0.0, 2.0], [985, 15]), 0.01)[:, None]
    draws = fit_proposal(rng, particles).sample(rng, 10_000)

    assert (np.abs(draws - 2) < 0.2).mean() > 0.1
