"""Posteriors are compared as posteriors. Faults are planted in copies of sound runs' folders."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import calib
from calib.engine.backends.local import LocalBackend
from calib.report.page import stored

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]


def squared(params):
    return {"y": params["a"] ** 2}


def run(out, **options):
    options = {"strategy": "bayes", "budget": 600, "workers": 0} | options
    model, targets = calib.Function(squared, noisy=False), {"y": {"value": 1, "se": 0.3}}
    return calib.calibrate(
        model, {"a": (-2, 2)}, targets, out=out, config={"report": False}, **options
    )


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("seeds")
    for seed in (1, 2):
        assert run(folder / str(seed), seed=seed).summary["converged"]
    return folder


@pytest.fixture
def runs(originals, tmp_path, monkeypatch):
    """Two converged seeds of a posterior that has equal modes at -1 and 1."""
    # Starting a worker for the best sets would take most of each test's time.
    monkeypatch.setattr("calib.study.comparison.make_backend", lambda *_: LocalBackend(0))
    return shutil.copytree(originals, tmp_path / "runs")


def compared(folder, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = calib.compare(folder, **options)
    return table, " ".join(str(each.message) for each in caught)


def lose_a_mode(folder):
    draws = pd.read_parquet(folder / "posterior.parquet")
    draws[draws["a"] > 0].to_parquet(folder / "posterior.parquet")


def lower_evidence(folder, nats):
    metrics = calib.load(folder).summary["metrics"]
    amend(folder, metrics=metrics | {"log_evidence": metrics["log_evidence"] - nats})


def amend(folder, **entries):
    file = folder / "summary.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | entries))


def test_seeds_that_agree_are_pooled(runs):
    table, said = compared(runs)

    assert table[["runs", "converged", "agrees"]].to_numpy().tolist() == [[2, 2, True]]
    assert table["posterior_mean/a"][0] == pytest.approx(0, abs=0.12) and "disagree" not in said


def test_a_seed_that_missed_a_mode_is_not_pooled_and_is_trusted_less(runs, tmp_path):
    lose_a_mode(runs / "1")
    lower_evidence(runs / "1", np.log(2))
    table, said = compared(runs, out=tmp_path / "page")

    assert table["strategy"].tolist() == ["bayes seed=2", "bayes seed=1"]
    assert table["agrees"].tolist() == [True, False] and said.count("disagree") == 1
    assert table["posterior_distance"].tolist() == pytest.approx([0, 0.5], abs=0.06)
    assert table["posterior_mean/a"].tolist() == pytest.approx([0, 0.96], abs=0.12)
    assert "disagree" in stored(tmp_path / "page", "comparison").warnings[0]


@pytest.mark.parametrize("fault", [lose_a_mode, lambda folder: lower_evidence(folder, 2)])
def test_the_draws_alone_or_the_evidence_alone_can_disagree(runs, fault):
    fault(runs / "2")
    table, said = compared(runs)

    assert table["runs"].tolist() == [1, 1] and "disagree" in said


def test_a_run_that_did_not_converge_is_neither_accused_nor_pooled(runs):
    lose_a_mode(runs / "2")
    amend(runs / "2", converged=False)
    table, said = compared(runs)

    assert table["converged"].tolist() == [1] and "disagree" not in said
    assert table["posterior_mean/a"][0] == pytest.approx(0, abs=0.15)


@pytest.mark.parametrize("nats", [2, -2])
def test_a_higher_evidence_counts_even_from_a_run_that_did_not_converge(runs, nats):
    amend(runs / "2", converged=False)
    lower_evidence(runs / "2", nats)

    assert ("missed" in compared(runs)[1]) == (nats < 0)


def test_only_an_independent_search_confirms_a_posterior(runs, tmp_path):
    def verdict(*names):
        compared([runs / name for name in names], out=(page := tmp_path / "_".join(names)))
        return stored(page, "comparison").headlines[0]

    assert run(runs / "reusing", reuse=runs / "1", budget=0, seed=3).summary["converged"]
    shutil.copytree(runs / "1", runs / "twin")

    assert "No independent run" in verdict("1", "reusing", "twin")
    assert "No independent run" not in verdict("1", "2")


def test_converged_posteriors_come_before_a_better_single_point(runs):
    assert run(runs / "point", strategy="least_squares", budget=100).summary["converged"]
    assert not run(runs / "short", strategy="rejection", budget=30).summary["converged"]
    table, _ = compared(runs)

    assert table["strategy"].tolist() == ["bayes", "least_squares", "rejection"]
    assert table["distance"].idxmin() == 1 and abs(table["best/a"][1]) == pytest.approx(1, abs=0.01)
    assert table["posterior_distance"].notna().tolist() == [True, False, True]
    assert table["simulations"][[0, 2]].tolist() == [600, 30]


@pytest.mark.parametrize(("first", "differ"), [("real", True), ("real", False), (None, True)])
def test_runs_that_read_an_unstated_noise_differently_are_told_so(runs, first, differ):
    amend(runs / "1", noise=first)
    amend(runs / "2", noise="sampling")
    if differ:
        lose_a_mode(runs / "2")
    table, said = compared(runs)

    assert "different questions" in said and ("disagree" in said) == differ
    assert table["runs"].tolist() == [1, 1]


def test_runs_that_state_different_noise_are_different_studies(runs):
    for name, noise in (("1", "real"), ("2", "sampling")):
        amend(runs / name, noise=noise)
        file = runs / name / "config.yaml"
        file.write_text(yaml.safe_dump(yaml.safe_load(file.read_text()) | {"noise": noise}))
    lose_a_mode(runs / "2")
    table, said = compared(runs)

    assert table["question"].tolist() == [1, 2] and "disagree" not in said


def test_a_sweep_over_targets_ends_with_their_verdicts_and_estimates(cli):
    Path("m.py").write_text("def f(p):\n    return {'y': p['a']}\n")
    study = {
        "model": {"function": "m.py:f", "noisy": False},
        "parameters": {"a": [0, 1]},
        "targets": {"y": {"value": 0.5, "se": 0.05}},
        "backend": {"workers": 0},
    }
    Path("study.yaml").write_text(json.dumps(study))
    words = ["strategy=bayes", "budget=400", "tracking=off", "out=sweep"]
    done = cli("-m", "--config", "study.yaml", "targets.y.value=9,0.3,0.7", *words)
    table = pd.read_csv("sweep/comparison/comparison.csv")

    assert done.returncode == 0 and table["converged"].tolist() == [1, 1, 0]
    assert table["posterior_mean/a"][:2].tolist() == pytest.approx([0.3, 0.7], abs=0.02)
    assert table["warnings"].sum() == done.stdout.count("Warning: ")
    assert "far_targets" in table["failed_checks"][2] and "far_targets" in done.stdout
