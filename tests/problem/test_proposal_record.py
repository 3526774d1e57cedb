"""Records are merged only if one density describes all their runs."""

from dataclasses import replace

import numpy as np
import pytest

from calib.problem.proposal_record import ProposalRecord

EARLIER = ProposalRecord(np.array([0.9]), np.zeros((1, 2)), np.eye(2)[None], 5, count=10)
LATER = replace(EARLIER, first=10, count=30, per_run=3.0)


def test_successive_runs_of_one_proposal_become_one_record():
    joined = EARLIER.joined(LATER)

    assert (joined.first, joined.count, joined.per_run) == (0, 40, 2.5)


@pytest.mark.parametrize(
    "change",
    [
        {"first": 11},
        {"shares": np.array([0.8])},
        {"means": np.ones((1, 2))},
        {"roots": 2 * np.eye(2)[None]},
        {"freedom": 7},
        {"log_corrections": np.zeros(30)},
    ],
)
def test_any_difference_keeps_records_apart(change):
    assert EARLIER.joined(replace(LATER, **change)) is None
