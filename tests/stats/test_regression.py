import numpy as np
import pytest

from calib.stats.regression import ridge_k_fold, ridge_leave_one_out


def weighted_fit(features, responses, weights):
    design, root = np.column_stack([np.ones(len(features)), features]), np.sqrt(weights)
    return np.linalg.lstsq(design * root[:, None], responses * root)[0]


def test_left_out_predictions_match_refitting():
    rng = np.random.default_rng(0)
    features, responses, weights = rng.normal(size=(20, 3)), rng.normal(size=20), rng.random(20)
    new = rng.normal(size=3)
    found = ridge_leave_one_out(features, responses[:, None], weights / weights.sum(), new, 3)

    without_first = weighted_fit(features[1:], responses[1:], weights[1:])
    assert found.held_out[0, 0] == pytest.approx(np.append(1, features[0]) @ without_first)
    assert found.new[0] == pytest.approx(
        np.append(1, new) @ weighted_fit(features, responses, weights)
    )


@pytest.mark.parametrize("by_folds", [False, True])
def test_each_response_gets_the_penalty_that_suits_it(by_folds):
    rng = np.random.default_rng(0)
    features, new, weights = rng.normal(size=(60, 30)), np.ones(30), np.full(60, 1 / 60)
    responses = np.column_stack([features.sum(axis=1), rng.normal(size=60)])
    if by_folds:
        found = ridge_k_fold(features, responses, weights, new, np.arange(60) % 10, 10)
    else:
        found = ridge_leave_one_out(features, responses, weights, new, unpenalised=0)

    # Without a penalty, the predictions of pure noise would vary as much as the noise does.
    assert found.new[0] == pytest.approx(30, abs=1) and found.held_out[:, 1].std() < 0.4
