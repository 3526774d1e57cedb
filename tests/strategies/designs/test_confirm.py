import calib


def test_it_keeps_the_values_and_reports_the_middle_simulation():
    result = calib.calibrate(
        lambda params, rng: {"y": params["x"] + rng.normal()},
        {"x": {"low": 0, "high": 10, "start": 2}},
        {"y": 7.0},
        strategy="confirm",
        repeats=9,
        workers=0,
    )
    assert result.best == {"x": 2}
    assert list(result.evaluations["x"]) == [2] * 9
    assert result.summary["best_distance"] == result.evaluations["distance"].median()
