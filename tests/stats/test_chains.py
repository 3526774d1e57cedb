import numpy as np
import pytest
from scipy import signal

from calib.stats.chains import chain_effective_sizes, r_hat


@pytest.mark.parametrize(("shift", "stretch"), [(0, 1), (2, 1), (0, 3)])
def test_r_hat_matches_arviz(shift, stretch):
    import arviz

    draws = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 500)))
    draws[0] = shift + stretch * draws[0]
    assert r_hat(draws) == pytest.approx(float(arviz.rhat(draws)), rel=1e-4)
    (size,) = chain_effective_sizes(draws.reshape(-1, 1), np.indices(draws.shape)[0].ravel())
    assert size == pytest.approx(min(float(arviz.ess(draws)), draws.size), rel=0.05)
