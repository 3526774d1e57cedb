"""The limits that keep a ledger's columns and a count of failures small, and early refusals."""

import numpy as np
import pytest

from calib.config.targets.declarations import load_targets
from calib.engine import scoring
from calib.engine.backends.contract import Simulated
from calib.engine.ledger.rows import LedgerRows
from calib.engine.scoring import FailureLog, OutputAligner
from calib.errors import InputError
from calib.targets.keyed.join import JoinFault


def aligner_after(*results, keeps_all=False):
    aligner = OutputAligner(load_targets([{"y": 1.0}], None).targets, (), keeps_all)
    for index, names in enumerate(results):
        aligner.learn_auxiliary(Simulated(names, np.zeros((1, len(names)))), index)
    return aligner


def test_a_late_label_that_will_not_recur_gets_no_column_unless_a_distance_may_read_it():
    results = ("y", "at[0.12345678]"), ("y", "at[0.87654321]", "at[0.5]")

    assert aligner_after(*results).auxiliary == ("at[0.12345678]", "at[0.5]")
    assert len(aligner_after(*results, keeps_all=True).auxiliary) == 3


@pytest.mark.parametrize("keeps_all", [False, True])
def test_late_outputs_are_limited_in_number(monkeypatch, keeps_all):
    monkeypatch.setattr(scoring, "_MOST_LATE_AUXILIARY", 2)
    aligner = aligner_after(("y", "a"), ("y", "b", "c", "d"), keeps_all=keeps_all)

    assert aligner.auxiliary == ("a", "b", "c") and aligner.overflowed == keeps_all


def test_messages_that_all_differ_are_counted_together():
    failures = FailureLog()
    failures.count({index: f"x is {index}" for index in range(1000)})

    assert failures.total == 1000 and len(failures.causes) == 101


def fail_in_turn(kinds):
    failures = FailureLog()
    for index, kind in enumerate(kinds):
        fault = JoinFault(kind=kind, message=f"run {index}")
        failures.note(Simulated((), np.empty((1, 0)), faults={0: fault}), index)
        rows = LedgerRows.asked(index, np.zeros((1, 1)), np.zeros(1, dtype=int), None)
        rows.errors[index] = fault.message
        failures.refuse_mismatch(rows)
        failures.count(rows.errors)


def test_an_absent_output_is_a_mistake_only_if_it_is_absent_from_the_first_ten_runs():
    fail_in_turn(["absent"] * 9)
    fail_in_turn(["short"] + ["absent"] * 20)
    with pytest.raises(InputError, match="run 9"):
        fail_in_turn(["absent"] * 10)
    with pytest.raises(InputError, match="run 1"):
        fail_in_turn(["short", "wrong"])
