import numpy as np
import pandas as pd
import pytest
from pytest import approx

from calib.errors import InputError

SIZED = {"mu": (-5, 5), "people": 100}


def survey(params, rng):
    """The mean of `people` values whose standard deviation is 1."""
    return {"y": rng.normal(params["mu"], params.get("people", 1) ** -0.5)}


def test_spread_noise_and_divergence_are_the_closed_form_ones(diagnose):
    settings = {"sizes": [25, 400], "repeats": [1, 4], "at": {"mu": 2}, "budget": 20_000}
    result = diagnose("simulation_size", survey, SIZED, {"y": 1.0}, size="people", **settings)
    table, by_target = (result.files[f"simulation_size{end}.csv"] for end in ("", "_targets"))
    work = (table["size"] * table["repeats"]).to_numpy()
    assert work.tolist() == [25, 100, 400, 1600]
    assert by_target["mean"].tolist() == approx([2] * 4, abs=0.01)
    assert by_target["sd"].tolist() == approx(work**-0.5, rel=0.03)
    assert table["noise"].tolist() == approx(np.sqrt(2 / np.pi / work), rel=0.05)
    ratio = 1600 / work
    assert table["divergence"].tolist() == approx((ratio - 1 - np.log(ratio)) / 2, rel=0.1)
    assert (table["seconds"] > 0).all()


def test_it_advises_the_least_work_that_is_quiet_beside_the_standard_errors(diagnose):
    # A third of 0.15 is the mean noise of 255 people.
    targets = pd.DataFrame({"name": ["y"], "value": [1.0], "se": [0.15]})
    result = diagnose("simulation_size", survey, SIZED, targets, size="people", repeats=[1, 2])
    assert (result.metrics["size"], result.metrics["repeats"]) == (400, 1)
    assert result.headlines[0].startswith("Use a single run of size 400.")


def test_a_bias_of_small_sizes_is_not_averaged_away(diagnose):
    def biased(params, rng):
        return {"y": survey(params, rng)["y"] + (params["people"] < 100)}

    settings = {"sizes": [50, 1000], "epsilon": 0.1}
    result = diagnose("simulation_size", biased, SIZED, {"y": 1.0}, size="people", **settings)
    assert result.metrics["size"] == 1000


def test_without_a_size_it_varies_repeats_and_says_when_none_is_enough(diagnose):
    result = diagnose(
        "simulation_size", survey, {"mu": (-5, 5)}, {"y": 1.0}, epsilon=0.08, budget=9000
    )
    assert result.files["simulation_size.csv"]["repeats"].tolist() == [1, 2, 5, 10]
    assert "size" not in result.metrics
    assert not result.metrics["sufficient"]
    factor = float(result.headlines[0].split("about ")[1].split()[0])
    assert factor == approx(2 / np.pi / 10 / 0.08**2, rel=0.15)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"noisy": False}, "not noisy"),
        ({"sizes": [10]}, "needs a model with a size"),
        ({"at": {"muu": 1}}, "Did you mean 'mu'"),
        ({"at": {"mu": 9}}, "outside"),
        ({"at": {"mu": "x"}}, "outside"),
        ({"budget": 3}, "at least 5"),
    ],
)
def test_refusals(diagnose, settings, message):
    with pytest.raises(InputError, match=message):
        diagnose("simulation_size", survey, {"mu": (-5, 5)}, {"y": 1.0}, **settings)
