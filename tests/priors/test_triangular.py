import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from calib.priors.univariate import Triangular


@given(st.floats(-100, 100), st.floats(0.01, 100), st.sampled_from([0, 0.1, 0.5, 0.93, 1]))
def test_it_agrees_with_scipy(low, width, peak):
    ours, theirs = Triangular(low, low + peak * width, low + width), stats.triang(peak, low, width)
    shares = np.linspace(0, 1, 21)
    values = low + width * np.array([-1, 0.001, 0.1, 0.4, 0.5, 0.95, 0.999, 2])

    np.testing.assert_allclose(ours.quantile(shares), theirs.ppf(shares), atol=1e-6 * width)
    np.testing.assert_allclose(ours.cumulative(values), theirs.cdf(values), atol=1e-8)
    np.testing.assert_allclose(ours.log_density(values), theirs.logpdf(values), atol=1e-6)
