"""A study without `out` whose ledger outgrows memory."""

import copy
import gc
import pickle
import tempfile

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pytest

import calib
from calib.engine.ledger.temporary import TemporaryLedger

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]


def model(params, rng):
    if params["a"] > 0.9:
        raise ValueError("too large")
    return {"y": params["a"] + 0.1 * rng.standard_normal(250), "k": params["k"]}


def study(**options):
    parameters = {"a": (0, 1), "k": range(3), "arm": {"choices": ["x", "y"]}}
    options = {"strategy": "lhs", "distance": "mad", "budget": 400, "workers": 0} | options
    return calib.calibrate(model, parameters, {"y": [0.5] * 250}, **options)


@pytest.fixture
def scratch(monkeypatch, tmp_path):
    """The folder for temporary files, to which all but the first few evaluations go."""
    monkeypatch.setattr("calib.engine.ledger.temporary._MOST_BYTES_IN_MEMORY", 150_000)
    monkeypatch.setattr("calib.engine.ledger.storage._LARGE_CELLS", 10_000)
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.chdir(folder)
    return folder


@pytest.mark.slow
def test_the_evaluations_are_those_of_a_folder_in_every_copy(scratch, tmp_path):
    expected, result = study(out=tmp_path / "out").evaluations, study()
    copies = [copy.copy(result), copy.deepcopy(result), pickle.loads(pickle.dumps(result))]
    assert not list(scratch.iterdir())
    result.evaluations.loc[0, "y[0]"] = 99
    del result
    gc.collect()

    assert expected["error"].notna().any()
    for each in copies:
        pd.testing.assert_frame_equal(each.evaluations, expected)


@pytest.mark.slow
def test_the_file_goes_with_the_result(scratch):
    gc.collect()
    before = psutil.Process().num_fds()
    result = study()
    assert psutil.Process().num_fds() > before and len(result.evaluations) == 400
    del result
    gc.collect()

    assert psutil.Process().num_fds() == before


def test_a_temporary_ledger_holds_no_more_than_its_share_of_memory(scratch):
    before = pa.total_allocated_bytes()
    ledger = TemporaryLedger(
        pa.table({"x": pa.array([float(part)] * 10_000)}) for part in range(50)
    )

    assert pa.total_allocated_bytes() - before <= 150_000
    assert np.array_equal(ledger.frame()["x"], np.repeat(np.arange(50.0), 10_000))


def test_only_a_large_study_needs_room_on_disk(monkeypatch, tmp_path):
    def full(**options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("calib.spool.tempfile", type("Full", (), {"TemporaryFile": full}))
    assert len(study().evaluations) == 400
    monkeypatch.setattr("calib.engine.ledger.temporary._MOST_BYTES_IN_MEMORY", 0)
    with pytest.raises(calib.CalibError, match=r"No space left.*TMPDIR"):
        study()


@pytest.mark.parametrize("method", ["importance", "moves"])
def test_smc_gives_the_same_draws_with_its_outputs_on_disk(monkeypatch, method):
    stored = study(strategy="smc", method=method, distance=None)
    monkeypatch.setattr("calib.inference.importance._FEWEST_TARGETS", np.inf)
    held = study(strategy="smc", method=method, distance=None)

    pd.testing.assert_frame_equal(stored.posterior, held.posterior)
    pd.testing.assert_frame_equal(stored.fit, held.fit)
