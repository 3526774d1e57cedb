"""A prediction loads of a stored study only its model, parameters and targets."""

import pandas as pd
import pytest
from scipy import stats

import calib
from calib.problem.search import Outcome, Strategy

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]


class Slope(stats.rv_continuous):
    """A prior that config.yaml cannot hold."""

    def _cdf(self, x):
        return x**2

    def _ppf(self, q):
        return q**0.5


def simulate(params):
    return {"y": params["x"] - params["shift"]}


@pytest.mark.parametrize("posterior", [True, False])
def test_the_folder_predicts_as_the_result_does_without_its_prior_or_strategy(tmp_path, posterior):
    class InScript(Strategy):
        def run(self, search):
            search.evaluate(search.problem.space.sample(search.rng, search.remaining))
            return Outcome(True, "It ended.")

    prior = Slope(a=0, b=1)
    result = calib.calibrate(
        calib.Function(simulate, noisy=False),
        {"x": prior(), "shift": prior(loc=-1)},
        {"y": {"value": 1, "se": 0.2}},
        strategy="bayes" if posterior else InScript(),
        budget=200,
        out=tmp_path,
        workers=0,
    )
    assert "<python " in (tmp_path / "config.yaml").read_text()
    options = {"scenarios": {"usual": {}, "more": {"x": "3 * x"}}, "draws": 30, "workers": 0}

    from_folder = calib.predict(tmp_path, simulate, **options).draws
    pd.testing.assert_frame_equal(from_folder, calib.predict(result, **options).draws)
