import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from calib.stats.chains import chain_effective_sizes, r_hat
from calib.stats.mixture import fit_proposal, log_prior
from calib.stats.weighted import normalised, running_effective_size
from calib.strategies.abc.regression import regress
from calib.strategies.abc.weights import rows_to_keep


@settings(max_examples=12)
@given(st.integers(1, 6), st.integers(1, 200), st.integers(0, 10**6))
def test_a_proposal_draws_from_the_density_that_it_reports(dimension, count, seed):
    rng = np.random.default_rng(seed)
    scores = rng.normal(rng.choice([-1, 1], (count, 1)), 0.7, (count, dimension))
    proposal = fit_proposal(rng, scores, normalised(rng.normal(size=count)))
    draws = proposal.sample(rng, 100_000)
    weights = np.exp(log_prior(draws) - proposal.log_density(draws))
    assert abs(weights.mean() - 1) <= 5 * weights.std() / np.sqrt(len(draws))


@given(st.lists(st.integers(0, 5), min_size=1, max_size=40), st.integers(1, 50))
def test_a_tolerance_never_splits_a_tie(distances, wanted):
    distances = np.sort(distances).astype(float)
    rows = rows_to_keep(distances, np.arange(1.0, len(distances) + 1), wanted)
    assert rows == len(distances) or (distances[rows] > distances[rows - 1] and rows >= wanted / 2)


@given(st.lists(st.floats(-30, 30), min_size=1, max_size=30))
def test_running_effective_size_is_kishs(logs):
    weights = np.exp(logs)
    expected = np.cumsum(weights) ** 2 / np.cumsum(weights**2)
    assert running_effective_size(np.array(logs)) == pytest.approx(expected)


def test_left_out_predictions_match_refitting():
    rng = np.random.default_rng(0)
    features, responses, weights = rng.normal(size=(21, 3)), rng.normal(size=20), rng.random(20)
    fitted = regress(responses[:, None], weights / weights.sum(), features)
    design, root = np.column_stack([np.ones(20), features[1:]]), np.sqrt(weights[1:])
    coefficients = np.linalg.lstsq(design[1:] * root[:, None], responses[1:] * root)[0]
    assert fitted.left_out[0, 0] == pytest.approx(design[0] @ coefficients)


@pytest.mark.parametrize(("shift", "stretch"), [(0, 1), (2, 1), (0, 3)])
def test_r_hat_matches_arviz(shift, stretch):
    import arviz

    draws = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 500)))
    draws[0] = shift + stretch * draws[0]
    assert r_hat(draws) == pytest.approx(float(arviz.rhat(draws)), rel=1e-4)
    (size,) = chain_effective_sizes(draws.reshape(-1, 1), np.indices(draws.shape)[0].ravel())
    assert size == pytest.approx(min(float(arviz.ess(draws)), draws.size), rel=0.05)
