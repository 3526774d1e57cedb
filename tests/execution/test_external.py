"""A model that the user runs gives the result of the same model run by calib."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calib
from calib.engine.seeds import Seeds

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

PARAMETERS, TARGETS = {"mu": (-5, 5), "scale": 0.5}, {"y": 1}


def simulate(params, seed):
    noise = np.random.default_rng(int(seed)).normal(0, params["scale"])
    return {"y": np.nan if params["mu"] < -4.5 else params["mu"] + noise, "z": noise}


def to_run(out):
    return (
        pd.read_csv(Path(out) / "to_run.csv", dtype=str)
        .map(float)
        .astype({"evaluation": int, "seed": int})
    )


def results(out, model=simulate):
    asked = to_run(out)
    outputs = [model(row, row["seed"]) for row in asked.to_dict("records")]
    return pd.concat([asked, pd.DataFrame(outputs)], axis=1)


def begin(out, strategy="lhs", budget=20, parameters=PARAMETERS, targets=TARGETS, **options):
    model = calib.External()
    return calib.calibrate(
        model, parameters, targets, strategy=strategy, budget=budget, out=out, **options
    )


def contents(out):
    return {each: each.read_bytes() for each in out.rglob("*.*") if each.name != ".lock"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "options"),
    [("smc", {}), ("smc", {"parallel": 20, "distance": "mad"}), ("imabc", {"parallel": 50})],
)
def test_results_in_any_order_and_parts_give_the_same_posterior(strategy, options, tmp_path):
    result = begin(tmp_path, strategy, 600, **options)
    while result.summary.get("waiting"):
        table = results(tmp_path).sample(frac=1, random_state=1)
        half = len(table) // 2
        if half:
            assert calib.tell(tmp_path, table[:half]).summary["waiting"] == len(table) - half
        result = calib.tell(tmp_path, table[half:], table[:1])
    direct = calib.calibrate(
        simulate, PARAMETERS, TARGETS, strategy=strategy, budget=600, workers=0, **options
    )

    assert not (tmp_path / "to_run.csv").exists() and result.summary["failed"] > 0
    pd.testing.assert_frame_equal(result.posterior, direct.posterior)
    assert result.evaluations["z"].equals(direct.evaluations["z"])


def test_the_command_line_from_start_to_finish_and_beyond(cli):
    Path("conf/experiment").mkdir(parents=True)
    config = {"model": {"external": True}, "parameters": PARAMETERS, "targets": TARGETS}
    Path("conf/experiment/mine.yaml").write_text(json.dumps({**config, "tracking": "off"}))
    assert cli("check", "experiment=mine").returncode == 0
    begun = cli("experiment=mine", "strategy=sobol", "budget=16", "out=o")
    table = results("o")[["evaluation", "y"]]
    table[:9].to_csv("a.csv", index=False, sep=";", decimal=",")
    table[9:].to_excel("b.xlsx", index=False)

    assert begun.returncode == 0 and "calib tell" in begun.stdout
    assert list(to_run("o")) == ["evaluation", "seed", "mu", "scale"]
    assert cli("tell", "o", "b.xlsx", "a.csv").returncode == 0 and not Path("o/to_run.csv").exists()
    assert "16 had been told before" in cli("tell", "o", "a.csv", "b.xlsx").stdout
    assert cli("resume", "o", "budget=20").returncode == 0
    assert to_run("o")["evaluation"].tolist() == [16, 17, 18, 19]


def test_failures_are_marked_and_a_job_may_be_run_again(tmp_path):
    begin(tmp_path, parameters={"mu": (0, 5), "scale": 1})
    table = results(tmp_path)
    calib.tell(tmp_path, pd.DataFrame({"evaluation": [0, 1], "error": "out of memory"}))
    marked = (
        table[1:].assign(failed=table["evaluation"] == 2).replace({"y": {table["y"][3]: np.inf}})
    )
    errors = calib.tell(tmp_path, marked).evaluations["error"]

    assert errors.dropna().index.tolist() == [0, 2, 3] and errors[0] == "out of memory"


def test_a_sheet_that_is_half_filled_is_not_taken_for_failures(tmp_path):
    begin(tmp_path, parameters={"mu": (0, 5), "scale": 1})
    table = results(tmp_path)
    table.loc[8:, ["y", "z"]] = np.nan

    assert calib.tell(tmp_path, table).summary["waiting"] == 12


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.assign(y=table["y"] + 1), "conflicts"),
        (lambda table: table.assign(evaluation=table["evaluation"] + 100), "not one that"),
        (lambda table: table[10:].assign(mu=0.123), "was to run at"),
        (lambda table: table.drop(columns="y"), "no output for the target 'y'"),
        (lambda table: table.drop(columns="evaluation"), "evaluation"),
    ],
)
def test_a_refusal_stores_nothing(tmp_path, change, message):
    begin(tmp_path, parameters={"mu": (0, 5), "scale": 1})
    table = results(tmp_path)
    calib.tell(tmp_path, table[:5])
    before = contents(tmp_path)

    with pytest.raises(calib.InputError, match=message):
        calib.tell(tmp_path, table[5:8], change(table))
    assert contents(tmp_path) == before


def test_a_conflict_with_an_earlier_batch_or_stage_is_refused(tmp_path):
    stages = [
        {"name": "one", "free": "mu", "strategy": "lhs", "budget": 10},
        {"name": "two", "free": "scale", "main": True},
    ]
    begin(tmp_path, parameters={"mu": (0, 5), "scale": (0.1, 1)}, config={"stages": stages})
    first = results(tmp_path)
    calib.tell(tmp_path, first)

    assert to_run(tmp_path)["evaluation"].tolist() == list(range(10, 30))
    with pytest.raises(calib.InputError, match="conflicts"):
        calib.tell(tmp_path, first.assign(y=7.0))
    assert calib.tell(tmp_path, first, results(tmp_path)).summary["evaluations"] == 20


@pytest.mark.parametrize("form", ["long", "wide"])
def test_a_series_is_joined_by_its_keys(tmp_path, form):
    weekly = pd.DataFrame({"day": [7, 14], "cases": [56, 154]})
    begin(tmp_path, "grid", 6, {"mu": (0, 5)}, weekly, align="sum")
    table = to_run(tmp_path).merge(pd.DataFrame({"day": range(14, 0, -1)}), how="cross")
    table["cases"] = table["mu"] * table["day"]
    if form == "wide":
        table = table.pivot(index="evaluation", columns="day", values="cases")
        table = table.rename(columns="cases[{}]".format).reset_index()
    result = calib.tell(tmp_path, table)

    assert result.best == {"mu": 2} and result.summary["best_distance"] == 0


def test_runs_that_are_handed_out_stand_on_another_processor(tmp_path, monkeypatch):
    begin(tmp_path, "random", parameters={"mu": (0, 5), "scale": 1})
    table = results(tmp_path)
    monkeypatch.setattr(Seeds, "strategy_rng", lambda self: np.random.default_rng(1))
    (tmp_path / "to_run.csv").unlink()

    assert calib.resume(tmp_path).summary["waiting"] == 20 and results(tmp_path).equals(table)
    ledger = calib.tell(tmp_path, table[["evaluation", "y"]]).evaluations
    assert ledger[["mu", "y"]].equals(table[["mu", "y"]])


def test_it_needs_a_folder():
    with pytest.raises(calib.InputError, match="needs a folder"):
        begin(None)


def test_a_table_may_round_its_parameters_and_the_outputs_that_it_repeats(tmp_path):
    begin(tmp_path, parameters={"mu": (1, 5), "scale": 0.5})
    table = results(tmp_path)
    calib.tell(tmp_path, table[:10])
    rounded = table.assign(mu=table["mu"].round(3), y=table["y"] * (1 + 1e-7))

    assert len(calib.tell(tmp_path, rounded).evaluations) == 20
