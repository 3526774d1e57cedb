"""A few studies from end to end. .ci/oldest runs them on the oldest versions allowed too."""

import json
import os
import sqlite3
import tomllib
from contextlib import closing
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from packaging.requirements import Requirement
from packaging.version import Version
from scipy import stats

import calib

OLDEST = bool(os.environ.get("CALIB_TEST_OLDEST"))
pytestmark = [
    pytest.mark.skipif(not OLDEST, reason="the other tests cover this on current versions"),
    pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning"),
]


def noisy(params, rng):
    return {"y": params["mu"] + rng.standard_normal()}


def growth(params):
    years = np.arange(2019, 2023)
    return pd.DataFrame({"year": years, "cases": params["rate"] * (years - 2018)})


def test_every_lower_bound_is_what_is_installed():
    """A bound below what the other packages allow would never be tested."""
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())[
        "project"
    ]
    for each in map(
        Requirement, project["dependencies"] + project["optional-dependencies"]["hdf5"]
    ):
        (bound,) = (Version(rule.version) for rule in each.specifier if rule.operator == ">=")
        assert Version(metadata.version(each.name)) == bound, each


@pytest.mark.parametrize("strategy", ["smc", "mcmc"])
def test_a_posterior_is_written_resumed_loaded_and_exported(tmp_path, strategy):
    parameters = {"mu": stats.Normal(), "arm": {"choices": ["a", 1]}}
    options = {"strategy": strategy, "budget": 3000, "adjust": "linear", "workers": 1}
    options["config"] = {"report": strategy == "smc"}
    calib.calibrate(noisy, parameters, {"y": 2.0}, out=tmp_path, **options)
    calib.resume(tmp_path, noisy, parameters=parameters, budget=6000)
    result = calib.load(tmp_path)

    assert len(result.evaluations) == 6000
    # The conjugate posterior has mean 1.
    assert float(result.to_arviz()["posterior"]["mu"].mean()) == pytest.approx(1, abs=0.25)
    assert strategy != "smc" or (tmp_path / "report.html").read_text().count("<img") >= 3


@pytest.mark.parametrize(
    ("strategy", "file"), [("least_squares", "t.csv"), ("cmaes", "t.xlsx"), ("tpe", "t.csv")]
)
def test_an_optimiser_fits_a_table(tmp_path, strategy, file):
    table = growth({"rate": 4})
    (table.to_csv if file.endswith("csv") else table.to_excel)(tmp_path / file, index=False)
    options = {"strategy": strategy, "budget": 200, "workers": 0}
    result = calib.calibrate(growth, {"rate": (0, 9)}, tmp_path / file, **options)

    assert result.best["rate"] == pytest.approx(4, abs=0.05)


def test_a_ledger_that_is_too_large_for_memory(monkeypatch):
    monkeypatch.setattr("calib.engine.ledger.temporary._MOST_BYTES_IN_MEMORY", 0)
    runs = calib.calibrate(growth, {"rate": (0, 9)}, growth({"rate": 4}), budget=200).evaluations

    assert runs["cases[2020]"].equals(2 * runs["rate"])


def test_a_shipped_numba_model_is_logged_to_mlflow(cli, tmp_path):
    store = tmp_path / "mlflow.db"
    done = cli("experiment=dementia_place_of_death", "out=a", f"tracking.uri=sqlite:///{store}")
    summary = json.loads((tmp_path / "a" / "summary.json").read_text())

    assert done.returncode == 0 and summary["converged"], done.stderr
    with closing(sqlite3.connect(store)) as database:
        statuses = dict(database.execute("select run_uuid, status from runs"))
    assert statuses[summary["mlflow_run_id"]] == "FINISHED"
