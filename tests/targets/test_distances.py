import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import mahalanobis

import calib
from calib.targets.distances import NAMES, make_distance
from calib.targets.targets import Targets

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TARGETS = Targets.of(
    ["a", "b"],
    [2.0, -4.0],
    [1, 3],
    se=[0.5, np.nan],
    low=[np.nan, -7.919928],
    high=[np.nan, -0.080072],
)
COVARIANCE = np.array([[2.0, 0.6], [0.6, 1.0]])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("euclidean", np.sqrt(1 + 3 * 4)),
        ("sum_of_squares", 13),
        ("rmse", np.sqrt(5 / 2)),
        ("weighted_rmse", np.sqrt(13 / 4)),
        ("relative", (1 / 2 + 3 * 2 / 4) / 4),
        ("standard_error", np.sqrt(2**2 + 3 * 1**2)),
    ],
)
def test_distances_by_hand(name, expected):
    assert make_distance(name, TARGETS)(np.array([[3.0, -6.0]]))[0] == pytest.approx(expected)


def test_mahalanobis_and_mad_agree_with_scipy():
    targets = Targets.of(["a", "b"], [0.0, 0.0])
    pilot = np.random.default_rng(0).multivariate_normal([5, 1], COVARIANCE, 500)
    point = np.array([[1.0, -2.0]])

    given_one = make_distance("mahalanobis", targets, COVARIANCE)(point)
    estimated = make_distance("mahalanobis", targets).fitted(pilot)(point)
    scaled = make_distance("mad", targets).fitted(pilot)(point)

    assert given_one[0] == pytest.approx(mahalanobis(point[0], [0, 0], np.linalg.inv(COVARIANCE)))
    assert estimated[0] == pytest.approx(
        mahalanobis(point[0], [0, 0], np.linalg.inv(np.cov(pilot.T)))
    )
    assert scaled[0] == pytest.approx(np.linalg.norm(point / stats.median_abs_deviation(pilot)))


@given(st.sampled_from(NAMES), st.integers(1, 40), st.integers(0, 99))
def test_a_distance_does_not_depend_on_its_batch(name, count, seed):
    rng = np.random.default_rng(seed)
    targets = Targets.of([f"t{each}" for each in range(count)], rng.random(count) + 1, se=0.3)
    outputs = rng.normal(size=(100, count))
    distance = make_distance(name, targets).fitted(outputs)

    assert distance(np.asfortranarray(outputs)).tolist() == [
        distance(row[None])[0] for row in outputs
    ]
    assert distance(targets.values[None])[0] == 0


def run(targets, distance=None, **options):
    def model(params):
        return {"a": params["x"], "b": 1000 * params["x"] ** 2, "flat": -0.087}

    options = {"strategy": "grid", "budget": 101, "workers": 0, **options}
    return calib.calibrate(model, {"x": (0, 1)}, targets, distance=distance, **options)


def test_a_users_distance_gets_dicts():
    result = run({"a": 0.2}, lambda simulated, observed: abs(simulated["a"] - 2 * observed["a"]))

    assert result.best["x"] == pytest.approx(0.4)


@pytest.mark.parametrize("name", ["mad", "mahalanobis"])
def test_a_pilot_is_counted_scored_and_leaves_out_constant_outputs(name, tmp_path):
    result = run({"a": 0.5, "b": 250, "flat": 3}, name, out=tmp_path)

    assert len(result.evaluations) == 101 and result.evaluations["distance"].notna().all()
    assert result.best["x"] == pytest.approx(0.5)
    assert any("never varied" in text and "flat" in text for text in result.summary["warnings"])


def test_targets_from_a_dict_a_frame_and_a_spreadsheets_file_agree(tmp_path):
    frame = pd.DataFrame(
        {"name": ["a", "b"], "value": [0.25, 300.5], "weight": [2, 1], "se": [0.1, 40]}
    )
    (tmp_path / "t.csv").write_text(
        "My targets;;;\n\n Name ;VALUE;Weight;SE\na;0,25;2;0,1\nb;300,5;;40\n", "utf-16"
    )
    inline = {"a": {"value": 0.25, "weight": 2, "se": 0.1}, "b": {"value": 300.5, "se": 40}}
    results = [run(each, "standard_error") for each in (frame, tmp_path / "t.csv", inline)]

    assert len({each.summary["best_distance"] for each in results}) == 1


def test_a_covariance_table_is_matched_by_name(tmp_path):
    (tmp_path / "c.csv").write_text("name,b,a\nb,1,0.6\na,0.6,2\n")
    results = [
        run({"a": 0.3, "b": 9}, {"name": "mahalanobis", "covariance": each})
        for each in (tmp_path / "c.csv", COVARIANCE)
    ]

    assert results[0].summary["best_distance"] == results[1].summary["best_distance"]


@pytest.mark.parametrize(
    ("targets", "distance", "message"),
    [
        (pd.DataFrame({"name": ["a", "a"], "value": [1, 2]}), None, "duplicate target name 'a'"),
        ({"a": {"value": 1, "low": 2, "high": 2}}, None, "'a' needs low below high"),
        ({"a": {"value": 1, "low": 2, "high": 3}}, None, "outside its own low and high"),
        ({"a": {"value": 1, "wieght": 2}}, None, "Did you mean 'weight'"),
        ({"a": np.nan}, None, "finite value"),
        ({"a": "many"}, None, "expected numbers"),
        ({"a": 0.0}, "relative", "'a' is 0"),
        ({"a": 1.0}, "standard_error", "has no se"),
        ({"a": 1.0}, "euclidian", "Did you mean 'euclidean'"),
        (
            {"a": 1, "b": 1},
            {"name": "mahalanobis", "covariance": [[1, 2], [2, 1]]},
            "positive definite",
        ),
        ("no/such.csv", None, "such.csv"),
    ],
)
def test_bad_targets_are_refused_before_any_work(targets, distance, message):
    calls = []

    with pytest.raises(calib.InputError, match=message):
        calib.calibrate(
            calls.append, {"x": (0, 1)}, targets, distance=distance, strategy="lhs", workers=0
        )
    assert not calls
