"""A program's CSV and JSON, whatever values they hold."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calib.config.targets.declarations import load_targets
from calib.targets.keyed.join import Joiner
from calib.user_models.program_output import from_csv, from_json


def read(text, targets):
    loaded = load_targets([targets], None).targets
    heading, values = Joiner(loaded)((from_json if text[0] in "[{" else from_csv)(text))
    assert heading.fault is None
    return [values[0][heading.names.index(name)] for name in loaded.names]


@pytest.mark.parametrize(
    "text", ['{"y": "12.5"}', '[{"day": 1, "y": "12.5"}, {"day": 2, "y": "3"}]']
)
def test_numbers_in_quotes_are_shown_as_the_fault(text):
    heading, _ = Joiner(load_targets([{"y": 1}], None).targets)(from_json(text))
    assert "'12.5'" in heading.fault.message


AWKWARD = st.sampled_from([np.nan, np.inf, -np.inf, 1.234, 1234.0, 0.0, 1e-20, 20240314.0, 3.0])


@settings(max_examples=40)
@given(
    st.lists(AWKWARD | st.floats(width=32), min_size=1, max_size=4),
    st.integers(1, 2),
    st.booleans(),
)
def test_no_value_changes_how_a_csv_is_read(values, width, index):
    frame = pd.DataFrame({"y": values, "z": np.nan}).iloc[:, :width]
    for options in ({}, {"sep": ";", "decimal": ",", "na_rep": "NA"}, {"sep": "\t"}):
        text = frame.to_csv(index=index, **options)
        np.testing.assert_equal(read(text, {"y": [0] * len(values)}), values)


@pytest.mark.parametrize("orient", ["columns", "records", "index", "split", "table", "csv"])
@pytest.mark.parametrize("rows", [slice(None), slice(1, None), slice(2, 3)])
def test_pandas_writes_keys_in_many_ways(orient, rows):
    days = pd.date_range("2024-03-12", periods=3)
    frame = pd.DataFrame({"date": days, "y": [1, np.nan, 3.5]})[rows]
    tables = [frame, frame.set_index("date").rename_axis(None)]
    for table in tables[: 2 if orient in ("columns", "split", "csv") else 1]:
        if orient == "index" and rows.start:
            continue
        text = (
            table.to_csv() if orient == "csv" else table.to_json(orient=orient, date_format="iso")
        )
        assert read(text, pd.DataFrame({"date": ["2024-03-14"], "y": [0]})) == [3.5], text


@pytest.mark.parametrize(
    ("text", "targets", "expected"),
    [
        ('"y"\n1,5\n\n2,25\n', {"y": [0, None, 0]}, [1.5, 2.25]),
        (",0\npeak,3\ntotal,4\n", {"total": 0}, [4]),
        ('"","x"\n"peak",3\n', {"peak": 0}, [3]),
        ('"","y"\n"beta",3\n', {"y": 0}, [3]),
        ("age,y\nyoung,1\nold,2\ntotal,3\n", {"y": {"total": 0}}, [3]),
        ("name,value\ny[1],4\nnote,fine\n", {"y[1]": 0}, [4]),
        ("starting\nstep 1, of 3, done\ny,z\n1,2\n", {"z": 0}, [2]),
        ('y,z\n"1,234.5",1\n', {"y": 0}, [1234.5]),
        ("sep=;\ny;z\n1,5;2\n# done\n", {"y": 0}, [1.5]),
        ("y\nTRUE\nFALSE\n", {"y": [0, 0]}, [1, 0]),
        ('{"y":["NA",2,"Inf"]}', {"y": [0, 0, 0]}, [np.nan, 2, np.inf]),
        ('[{"day":1},{"day":2,"y":5}]', {"y[1]": 0}, [5]),
        ('{"y":{"1710374400000":7}}', {"y": {"2024-03-14": 0}}, [7]),
    ],
)
def test_other_forms(text, targets, expected):
    np.testing.assert_equal(read(text, targets), expected)


def test_a_formatted_number_is_not_guessed():
    with pytest.raises(ValueError, match="'1,234' is ambiguous"):
        from_csv('y,z\n"1,234",1\n')
