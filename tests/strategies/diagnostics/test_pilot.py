import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

from calib.strategies.diagnostics.pilot import _chain_acceptance, _tolerance_for, _width_for

PRIOR, OBSERVED = {"mu": (-5, 5)}, {"y": 1.0}


def toy(params, rng):
    return {"y": rng.normal(params["mu"], 0.5)}


def test_rates_and_costs_are_the_closed_form_ones(diagnose):
    result = diagnose(
        "pilot", toy, PRIOR, OBSERVED, budget=40_000, epsilon=[0.25, 1], h=0.5, samples=50
    )
    # Near 1, y has a density of 1/10.
    table = result.files["pilot.csv"].set_index("epsilon").loc[[0.25, 1]]
    assert table["acceptance"].tolist() == approx([0.05, 0.2], rel=0.07)
    assert table["simulations"].tolist() == approx([1000, 250], rel=0.07)
    # E[min(K, K')] / E[K], for distances that are uniform with a density of 1/5.
    chain = result.files["pilot_h.csv"].set_index("h").loc[0.5]
    assert chain["acceptance"] == approx(2 * 0.5 / 5 / np.sqrt(np.pi / 2), rel=0.07)
    assert result.metrics["epsilon"] == approx(0.05, rel=0.2)
    assert f"epsilon={result.metrics['epsilon']:g}" in result.headlines[0]


def test_the_advised_tolerance_costs_what_it_says(diagnose):
    advice = diagnose("pilot", toy, PRIOR, OBSERVED, budget=30_000, samples=300).metrics
    spent = diagnose(
        "rejection", toy, PRIOR, OBSERVED, epsilon=advice["epsilon"], samples=300, seed=1
    )
    assert spent.evaluations == approx(advice["simulations_needed"], rel=0.25)


def test_repeats_of_the_closest_set_measure_the_noise(diagnose):
    result = diagnose("pilot", toy, {"mu": (0.99, 1.01)}, OBSERVED)
    assert result.metrics["repeat_distance"] == approx(0.5 * stats.norm.ppf(0.75), rel=0.15)


def test_failures_count_as_refusals_and_a_hopeless_tolerance_is_said(diagnose):
    def half(params, rng):
        return {"y": np.where(params["mu"] < 0, np.nan, 2 + params["mu"] ** 2)}

    result = diagnose("pilot", half, PRIOR, OBSERVED, noisy=False, epsilon=[0.5, 100])
    table = result.files["pilot.csv"].set_index("epsilon")
    assert table.loc[100, "acceptance"] == approx(0.5, abs=0.03)
    assert np.isnan(table.loc[0.5, "simulations"])
    assert result.metrics["smallest_distance"] == approx(1, abs=0.01)
    assert any("Only 0 of 5,000 draws came within epsilon=0.5" in each for each in result.warnings)


@given(
    st.lists(st.just(0.0) | st.floats(1e-100, 1e100) | st.integers(0, 3), min_size=1, max_size=30),
    st.floats(0.01, 0.5),
)
def test_picked_tolerances_are_usable_whatever_the_ties_and_scale(values, share):
    distances = np.sort(np.array(values, dtype=float))
    assert np.mean(distances < _tolerance_for(distances, share)) >= share - 1e-12
    width = _width_for(distances, share)
    assert 0 < width < np.inf
    assert len(values) == 1 or 0 <= _chain_acceptance(distances, width) <= 1
