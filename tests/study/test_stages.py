import json

import pandas as pd
import pytest

import calib

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

FIRST = {"name": "first", "free": "a", "fit": "p", "strategy": "least_squares"}
SECOND = {"name": "second", "free": "b", "fit": "q", "main": True}
LAST = {"name": "last", "free": "a", "fit": "p", "strategy": "least_squares"}


def model(params):
    return {"p": params["a"] + 0.5 * params["b"], "q": params["b"] + 0.25 * params["a"]}


def run(stages, strategy="least_squares", **options):
    parameters = {"a": (-10, 10), "b": (-10, 10)}
    config = {"stages": stages}
    return calib.calibrate(
        model,
        parameters,
        {"p": 4, "q": 2.75},
        strategy=strategy,
        config=config,
        workers=0,
        **options,
    )


def test_each_stage_starts_from_the_earlier_ones(tmp_path):
    result = run([FIRST, SECOND], out=tmp_path)

    assert result.best == pytest.approx({"a": 4, "b": 1.75})
    assert result.fit["name"].tolist() == ["q"]
    assert pd.read_csv(tmp_path / "first" / "best.csv")["name"].tolist() == ["a"]
    pd.testing.assert_frame_equal(
        result.evaluations, pd.read_parquet(tmp_path / "second" / "evaluations")
    )
    assert result.summary["evaluations"] == len(result.evaluations)


@pytest.mark.slow
def test_a_group_repeats_until_it_settles_within_one_budget(tmp_path):
    def group(repeat):
        return [
            {
                "name": "turns",
                "repeat": repeat,
                "tolerance": 1e-4,
                "stages": [FIRST, SECOND | {"fit": "*"}],
            }
        ]

    settled, cut = run(group(30), out=tmp_path), run(group(2))

    assert (
        settled.best == pytest.approx({"a": 3, "b": 2}, abs=1e-4) and settled.summary["converged"]
    )
    assert settled.evaluations["evaluation"].tolist() == list(range(settled.summary["evaluations"]))
    assert not cut.summary["converged"] and "had not settled" in cut.summary["warnings"][0]
    assert run(group(30), budget=25).summary["evaluations"] <= 25


def test_a_stage_can_come_from_an_earlier_folder(tmp_path):
    run([FIRST, SECOND], out=tmp_path)
    (tmp_path / "first" / "best.csv").write_text("name;value\na;1,5\n")
    result = run([FIRST | {"from": tmp_path}, SECOND])

    assert result.best == pytest.approx({"a": 1.5, "b": 2.375})
    assert result.summary["stages"][0]["evaluations"] == 1
    with pytest.raises(calib.InputError, match="lacks b"):
        run([FIRST | {"from": tmp_path, "free": "b"}, SECOND])


def test_a_larger_budget_runs_later_stages_anew_and_keeps_the_old(tmp_path):
    short = run([SECOND, LAST], "sobol", budget=4, out=tmp_path)
    longer = calib.resume(tmp_path, model, budget=512)

    assert longer.best["b"] != short.best["b"]
    assert longer.best["a"] == pytest.approx(4 - 0.5 * longer.best["b"])
    assert json.loads((tmp_path / "superseded" / "last-1" / "stage.json").read_text())["converged"]


def test_a_stage_can_be_skipped_for_a_strategy():
    summary = run([FIRST | {"skip_for": "sobol"}, SECOND], "sobol", budget=8).summary

    assert [stage["name"] for stage in summary["stages"]] == ["second"]


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ([FIRST], "exactly one stage"),
        ([FIRST, SECOND | {"name": "first"}], "used twice"),
        ([FIRST, SECOND | {"budget": 5}], "top level"),
        ([FIRST | {"name": "../up"}, SECOND], "stages.0.name"),
        ([FIRST | {"free": "aa"}, SECOND], "nothing matches 'aa'"),
        ([SECOND, LAST | {"strategy": "least_square"}], "Did you mean 'least_squares'"),
    ],
)
def test_bad_stages_are_refused_before_any_work(stages, message, tmp_path):
    with pytest.raises(calib.InputError, match=message):
        run(stages, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("top", [(-10, 10), 9])
def test_a_value_is_handed_on_whatever_its_kind_in_each_stage(top):
    first = FIRST | {"parameters": {"a": {"choices": [1.5, 4.5, 8.5]}}, "strategy": "grid"}
    options = {"strategy": "least_squares", "config": {"stages": [first, SECOND]}, "workers": 0}
    result = calib.calibrate(model, {"a": top, "b": (-10, 10)}, {"p": 4, "q": 2.75}, **options)

    assert result.best == pytest.approx({"a": 4.5, "b": 2.75 - 4.5 / 4})
