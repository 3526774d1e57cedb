"""`curves` and `smooth` on a user's vectors: infection by age, and the disease that follows it."""

import numpy as np
import pandas as pd
import pytest

import calib

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
AGES = ["<5", "5-9", "10-14", "15-19", "20+"]
FORCE, ONSET = [0.6, 1.8, 3.0, 1.2, 0.4], [2.0, 0.5, 1.0, 1.5, 0.8]
VECTOR = {"low": 0.05, "high": 20, "log": True, "index": AGES}


def model(params):
    force = pd.Series(params["force"]).reindex(AGES)
    infected = 1 - np.exp(-0.1 * force.cumsum())
    ill = 0.01 * infected * pd.Series(params.get("onset", 1.0), AGES)
    return pd.DataFrame({"infected": infected, "ill": ill}).rename_axis("age")


TRUTH = model({"force": dict(zip(AGES, FORCE, strict=True)), "onset": ONSET}).reset_index()


def fit(parameters, targets, model=model, **settings):
    return calib.calibrate(model, parameters, targets, strategy="curves", workers=0, **settings)


def values(result, name):
    return [result.best[f"{name}[{age}]"] for age in AGES]


@pytest.mark.parametrize("index", [AGES, sorted(AGES)])
def test_a_vector_finds_its_series_and_its_order(index):
    result = fit({"force": VECTOR | {"index": index}}, TRUTH[["age", "infected"]][::-1])

    assert result.summary["converged"] and result.summary["metrics"]["sweeps"] <= 2
    assert values(result, "force") == pytest.approx(FORCE, rel=0.01)


def test_several_curves_need_only_their_pairs():
    parameters = {"onset": VECTOR, "force": VECTOR}
    with pytest.raises(calib.InputError, match=r"onset could steer infected.* ill.*pairs"):
        fit(parameters, TRUTH)
    with pytest.raises(calib.InputError, match=r"no series 'sick'.*infected"):
        fit(parameters, TRUTH, pairs={"force": "sick"})
    result = fit(parameters, TRUTH, pairs={"force": "infected", "onset": "ill"})

    assert result.summary["converged"] and result.summary["metrics"]["sweeps"] <= 2
    assert values(result, "force") + values(result, "onset") == pytest.approx(
        FORCE + ONSET, rel=0.01
    )


def test_rates_steer_one_group_of_a_series():
    def by_sex(params):
        parts = {sex: params[sex].cumsum() for sex in ("women", "men")}
        return {"risk": pd.concat(parts, names=["sex", "age"])}

    rates = {"women": pd.Series([2e-3, 0.05], [40, 50]), "men": pd.Series([0.3, 4e-3], [40, 50])}
    vector = {"low": 0, "high": 0.5, "index": [40, 50]}
    pairs = [("women", "risk[women]"), ("men", "risk[men]")]
    result = fit(dict.fromkeys(rates, vector), by_sex(rates), by_sex, pairs=pairs, tolerance=1e-5)

    assert list(result.best.values()) == pytest.approx([2e-3, 0.05, 0.3, 4e-3], rel=0.01)


def test_shapes_leave_the_level_alone():
    reported = TRUTH[["age"]].assign(ill=TRUTH["ill"] / 4)
    known = {"force": {"index": AGES, "value": FORCE}}
    result = fit(known | {"onset": VECTOR}, reported, match="shape")

    assert result.summary["converged"]
    assert values(result, "onset") == pytest.approx(np.array(ONSET) / ONSET[0], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("log", [False, True])
def test_smoothness_is_a_random_walk_prior(log):
    observed, se, sd = np.array([1.0, 2.2, 1.4, 2.6]), 0.4, 0.3
    steps = np.diff(np.eye(4), axis=0) / sd
    covariance = np.linalg.inv(np.eye(4) / se**2 + steps.T @ steps)
    scale = np.log if log else np.asarray
    problem = (
        lambda params: {"y": scale(params["x"])},
        {
            "x": {
                "low": 0.1 if log else -2,
                "high": 300 if log else 6,
                "size": 4,
                "log": log,
                "smooth": sd,
            }
        },
        {f"y[{place}]": {"value": each, "se": se} for place, each in enumerate(observed)},
    )
    options = {"likelihood": "normal", "workers": 0}
    posterior = calib.calibrate(*problem, strategy="bayes", budget=3000, **options).posterior
    best = calib.calibrate(*problem, strategy="least_squares", **options).best
    draws, weights = scale(posterior.filter(like="x[").to_numpy()), posterior["weight"].to_numpy()

    assert weights @ draws == pytest.approx(covariance @ observed / se**2, abs=0.03)
    assert np.cov(draws.T, aweights=weights) == pytest.approx(covariance, abs=0.01)
    assert scale(list(best.values())) == pytest.approx(covariance @ observed / se**2, abs=1e-4)


def test_only_a_vector_can_be_smooth():
    with pytest.raises(calib.InputError, match="needs a size or an index"):
        fit({"force": {"low": 0, "high": 1, "smooth": 1}}, TRUTH)


def test_acceleration_settles_multipliers_that_pull_against_each_other():
    def model(params):
        return {"a": params["u"] * params["v"] ** 0.9, "b": params["v"] * params["u"] ** 0.9}

    truth = {"u": 2, "v": 0.7}
    steps = [{"parameter": "u", "target": "a"}, {"parameter": "v", "target": "b"}]
    ranges = dict.fromkeys(truth, (0.01, 10))
    result = calib.calibrate(
        model, ranges, model(truth), strategy="curves", steps=steps, match="level", workers=0
    )

    # Plain sweeps take 21.
    assert result.best == pytest.approx(truth) and result.summary["metrics"]["sweeps"] <= 6
