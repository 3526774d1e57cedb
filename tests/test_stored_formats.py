"""Output folders of every released format must open for ever. Never regenerate these fixtures."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calib
from calib.engine.seeds import Seeds
from calib.records import FORMAT_VERSION

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def project(request, tmp_path):
    """A model, a finished study with stages and a posterior, and an interrupted one."""
    return shutil.copytree(FIXTURES / f"format_{request.param}", tmp_path / "moved")


def test_load_and_report(project, cli):
    result = calib.load(project / "finished")

    assert len(result.evaluations) == result.summary["evaluations"] and list(result.best) == [
        "a",
        "b",
    ]
    assert result.posterior["weight"].sum() == pytest.approx(1)
    assert cli("report", project / "finished", "tracking=off").returncode == 0
    assert (project / "finished" / "report.html").read_text().count("<img") >= 3


@pytest.mark.usefixtures("undrawn")
@pytest.mark.slow
def test_resume_and_compare(project, cli):
    stored = pd.read_parquet(project / "interrupted" / "second" / "evaluations")
    best = calib.load(project / "finished").best

    assert cli("resume", project / "interrupted").returncode == 0
    assert cli("resume", project / "finished").returncode == 0
    ledger = calib.load(project / "interrupted").evaluations
    pd.testing.assert_frame_equal(ledger[: len(stored)], stored)
    assert len(stored) < len(ledger) and calib.load(project / "finished").best == pytest.approx(
        best
    )
    done = cli("compare", project / "finished", project / "interrupted", "tracking=off")
    assert done.returncode == 0 and "on fresh simulations" in done.stdout


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("undrawn")
def test_a_replay_that_diverges_goes_on(project, monkeypatch):
    stored = pd.read_parquet(project / "interrupted" / "second" / "evaluations")
    finished = calib.load(project / "finished")
    monkeypatch.setattr(Seeds, "strategy_rng", lambda self: np.random.default_rng(1))

    assert calib.resume(project / "finished").posterior.equals(finished.posterior)
    resumed = calib.resume(project / "interrupted")
    pd.testing.assert_frame_equal(resumed.evaluations[: len(stored)], stored)
    assert len(stored) < len(resumed.evaluations) <= resumed.summary["budget"]
    assert resumed.summary["metrics"]["diverged_at"] == len(stored)


def test_a_newer_format_is_refused_by_name(project, cli):
    record = project / "finished" / "study.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 99}))

    assert "newer calib" in cli("report", project / "finished").stderr


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_predict(project):
    stored = calib.load(project / "finished")
    draws = calib.predict(project / "finished", draws=20, workers=0).draws

    assert len(draws) == 20 and len(draws.merge(stored.posterior.drop_duplicates())) >= 20
