"""A distance and a likelihood read a covariance in the same forms."""

import numpy as np
import pytest

from calib.config.targets.covariance import covariance_matrix, covariance_rows
from calib.errors import InputError

ROWS = {"a": {"a": 2.0, "b": 0.6}, "b": {"a": 0.6, "b": 1.0}}
MATRIX = [[2.0, 0.6], [0.6, 1.0]]


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "covariance.csv").write_text("name,b,a\nb,1,0.6\na,0.6,2\n")
    return path


def test_every_form_gives_the_same_matrix(file):
    for given in (file, ROWS, MATRIX):
        assert covariance_rows(given, ["a", "b"]) == ROWS
        assert np.array_equal(covariance_matrix(given, ["a", "b"]), MATRIX)


def test_a_distance_needs_every_target_and_a_likelihood_only_targets(file):
    for given in (file, ROWS):
        assert covariance_matrix(given, ["b"]).tolist() == [[1.0]]
        assert covariance_rows(given, ["a", "b", "c"]) == ROWS
        with pytest.raises(InputError, match="'c'"):
            covariance_matrix(given, ["a", "b", "c"])
        with pytest.raises(InputError, match="'a'"):
            covariance_rows(given, ["b"])


@pytest.mark.parametrize("read", [covariance_matrix, covariance_rows])
def test_a_repeated_row_or_a_wrong_shape_is_refused(read, file):
    file.write_text(file.read_text() + "a,0.6,3\n")
    with pytest.raises(InputError, match="more than one row for a"):
        read(file, ["a", "b"])
    with pytest.raises(InputError, match="shape"):
        read([[1.0]], ["a", "b"])
