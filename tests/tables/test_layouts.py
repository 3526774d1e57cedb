"""The pieces that tables of targets and the shipped models' data share."""

import pytest

from calib.errors import InputError
from calib.tables import read_table
from calib.tables.layouts import UntypedTable


def written(tmp_path, text):
    path = tmp_path / "table.csv"
    path.write_text(text)
    return path


def test_a_count_settles_a_thousands_separator_that_a_number_cannot(tmp_path):
    path = written(tmp_path, 'day,n\n1,"1,234"\n2,7\n')

    assert read_table(path, {"n": "count"})["n"].tolist() == [1234, 7]
    with pytest.raises(InputError, match="row 2, column 'n'"):
        read_table(path, {"n": "number"})


def test_a_count_may_be_a_fraction(tmp_path):
    path = written(tmp_path, "day,n\n1,2.5\n2,7\n")

    assert read_table(path, {"n": "count"})["n"].tolist() == [2.5, 7]


def test_roles_are_found_by_priority_and_aliases_serve_both_readings(tmp_path):
    path = written(tmp_path, "A title\n\nCount,Week End,Value\n1,2024-11-09,\n2,2024-11-16,5\n")
    table = UntypedTable.open(path, known=["date", "value"], aliases={"date": ["week_end"]})

    assert table.first_of(["value", "count"]) == "value"
    assert table.first_of(["region"]) is None
    assert table.typed({"date": "date", "value": "count"})["date"].dt.day.tolist() == [9, 16]
    with pytest.raises(InputError, match="row 4, column 'Value'"):
        table.typed({"date": "date", "value": "count"}, filled=["value"])
