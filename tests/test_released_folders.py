"""Output folders that release 2 wrote must open, resume and serve `reuse`."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import calib

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

FINISHED = ("bayes", "smc", "emulator")
PRIORS = {"a": (0, 2), "b": "norm(0, 1)"}
TARGETS = {"p": {"value": 1.0, "se": 0.1}, "q": {"value": 1.5, "se": 0.1}}


@pytest.fixture
def project(tmp_path):
    return shutil.copytree(Path(__file__).parent / "fixtures" / "release_2", tmp_path / "moved")


def posterior_mean(result):
    return result.posterior[["a", "b"]].T @ result.posterior["weight"]


@pytest.mark.parametrize("name", FINISHED)
def test_a_study_opens_whole(project, name):
    stored = json.loads((project / name / "summary.json").read_text())
    result = calib.load(project / name)

    assert {key: result.summary[key] for key in stored} == stored
    assert len(result.evaluations) == stored["evaluations"] and result.best == stored["best"]
    assert posterior_mean(result)["b"] == pytest.approx(stored["metrics"]["posterior_mean/b"])


@pytest.mark.parametrize("name", FINISHED)
def test_resuming_a_finished_study_runs_nothing(project, name):
    before = calib.load(project / name)
    ledger = before.evaluations
    after = calib.resume(project / name)

    pd.testing.assert_frame_equal(after.evaluations, ledger)
    assert posterior_mean(after).tolist() == pytest.approx(posterior_mean(before), abs=0.02)


@pytest.mark.parametrize(
    ("name", "budget"), [("bayes", 600), ("smc", 900), ("emulator", 40), ("interrupted", None)]
)
def test_a_study_goes_on_from_its_stored_runs(project, name, budget):
    stored = pd.read_parquet(project / name / "evaluations")
    result = calib.resume(project / name, budget=budget)

    pd.testing.assert_frame_equal(result.evaluations[: len(stored)], stored)
    # The emulator had stopped by itself, and may do so again.
    assert len(stored) + (name != "emulator") <= len(result.evaluations) <= (budget or 600)
    assert posterior_mean(result)["a"] == pytest.approx(1, abs=0.1)


def test_a_study_of_many_parameters_goes_on_by_the_chains(project):
    stored = pd.read_parquet(project / "twelve" / "evaluations")
    result = calib.resume(project / "twelve", budget=1600, workers=0)
    means = result.posterior.filter(like="x[").T @ result.posterior["weight"]

    pd.testing.assert_frame_equal(result.evaluations[: len(stored)], stored)
    assert result.summary["converged"] and "r_hat" in result.summary["metrics"]
    assert means.to_numpy() == pytest.approx(0.8, abs=0.06)


@pytest.mark.parametrize("name", [*FINISHED, "interrupted"])
def test_a_study_serves_reuse(project, name):
    if name in ("bayes", "emulator"):
        model, strategy = {"function": f"{project}/model.py:exact", "noisy": False}, "bayes"
    else:
        model, strategy = f"{project}/model.py:simulate", "rejection"
    stored = pd.read_parquet(project / name / "evaluations")
    result = calib.calibrate(
        model, PRIORS, TARGETS, strategy=strategy, budget=300, reuse=project / name, workers=0
    )

    assert result.summary["reused"] == len(stored.drop_duplicates(["a", "b", "p", "q"]))
    assert result.summary["metrics"]["reused_with_weights"] > 0
    assert posterior_mean(result)["a"] == pytest.approx(1, abs=0.15)


def test_a_prediction_opens_and_resumes(project):
    stored = calib.load(project / "prediction")
    draws, resumed = stored.draws, calib.resume(project / "prediction")

    assert len(draws) == 60 and stored.differences["mean"][0] == pytest.approx(0.508295, abs=1e-6)
    pd.testing.assert_frame_equal(resumed.draws, draws)
    pd.testing.assert_frame_equal(resumed.summary, stored.summary)


@pytest.mark.parametrize("name", FINISHED)
def test_a_study_serves_a_new_prediction(project, name):
    draws = calib.predict(project / name, draws=20, workers=0).draws
    posterior = calib.load(project / name).posterior

    assert len(draws) == 20 and draws["a"].isin(posterior["a"]).all()
