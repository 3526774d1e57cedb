"""Invariants over generated tables."""

import contextlib
import csv
import datetime
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calib.errors import InputError
from calib.tables import delimited, read_table, write_table
from calib.tables.grid import SPACES

quick = settings(max_examples=80, derandomize=True, deadline=None, database=None)
floats = st.floats(allow_nan=False, allow_infinity=False)
names = (
    st.text("=+-@'\",;|\t\r\n <>[]aé1", min_size=1, max_size=6)
    .map(lambda name: unicodedata.normalize("NFC", name.strip(SPACES)))
    .filter(bool)
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "t.csv"


def outcome(path, columns, **options):
    try:
        return read_table(path, columns, **options).to_csv()
    except InputError as error:
        return str(error)


@quick
@given(st.dictionaries(names, floats, min_size=1, max_size=4))
def test_written_names_are_no_formulas_and_all_reads_back(path, values):
    long = pd.DataFrame({"name": list(values), "value": list(values.values())})
    write_table(long, path)
    with path.open(newline="", encoding="utf-8") as file:
        assert not any(row[0].startswith(tuple("=+-@")) for row in csv.reader(file))
    table = read_table(path, {"name": "text", "value": "number"})
    assert table["name"].tolist() == list(values)
    assert table["value"].to_numpy().tobytes() == long["value"].to_numpy().tobytes()

    write_table(pd.DataFrame([values]), path)
    with path.open(newline="", encoding="utf-8") as file:
        assert not any(cell.startswith(tuple("=+-@")) for cell in next(csv.reader(file)))
    assert read_table(path, {}, others="number").loc[2].to_dict() == values


def test_what_is_written_for_each_type(path):
    frame = pd.DataFrame(
        {
            "-x": np.array([0.1, np.nan], dtype=np.float32),
            "n": [-1, 2],
            "mixed": [-1.5, "-1.5"],
            "day": pd.to_datetime(["2024-03-04", None]),
        }
    )
    write_table(frame, path)
    assert (
        path.read_text() == "'-x,n,mixed,day\n0.10000000149011612,-1,-1.5,2024-03-04\n,2,'-1.5,\n"
    )
    with pytest.raises(FileNotFoundError):
        write_table(frame, path.parent / "absent" / "t.csv")


@quick
@given(
    st.lists(
        st.tuples(st.floats(-1e7, 1e7), st.sampled_from([0, 1, 3, 17])), min_size=1, max_size=3
    ),
    st.sampled_from(
        [
            (",", ".", ","),
            ("\t", ".", ","),
            (";", ",", "."),
            (";", ",", " "),
            (";", ".", ""),
            (",", ",", ""),
        ]
    ),
)
def test_a_number_in_any_locale_is_exact_or_called_ambiguous(path, numbers, locale):
    delimiter, decimal, thousands = locale
    marks = str.maketrans({".": decimal, ",": thousands})
    cells = [f"{number:,.{digits}f}".translate(marks) for number, digits in numbers]
    path.write_text(f"k{delimiter}x\n" + "".join(f'k{delimiter}"{cell}"\n' for cell in cells))
    try:
        values = read_table(path, {"x": "number"})["x"].tolist()
    except InputError as error:
        assert "ambiguous" in str(error)
        assert all(digits in (0, 3) for _, digits in numbers)
    else:
        assert values == [float(f"{number:.{digits}f}") for number, digits in numbers]


@quick
@given(
    st.lists(
        st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1)), min_size=1, max_size=3
    ),
    st.sampled_from(
        ["%d/%m/%Y", "%m/%d/%Y", "%m-%d-%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %B %Y", "%b %d %Y"]
    ),
)
def test_a_date_in_any_spelling_is_right_or_called_ambiguous(path, days, spelling):
    path.write_text("x\n" + "\n".join(day.strftime(spelling) for day in days))
    try:
        values = read_table(path, {"x": "date"})["x"].dt.date.tolist()
    except InputError as error:
        assert "ambiguous" in str(error)
        assert all(day.day <= 12 for day in days)
    else:
        assert values == days


@quick
@given(
    st.lists(
        st.tuples(
            *[st.sampled_from(["", "1", "x", " ", '"', '"a,\n"', ' "y"', '""', "\r", "\n", ","])]
            * 2
        ),
        max_size=5,
    )
)
def test_both_parsers_agree(path, rows):
    path.write_bytes("\n".join(["a,b", *map(",".join, rows)]).encode())
    small = outcome(path, {"a": "text"}, others="text", blanks=["a"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "_LARGE_BYTES", 0)
        assert outcome(path, {"a": "text"}, others="text", blanks=["a"]) == small


@quick
@given(st.integers(0, 30), st.binary(max_size=4), st.integers(0, 4))
def test_a_damaged_file_gives_a_full_table_or_an_input_error(path, start, insert, length):
    clean = b'a,b,c\nx,"1,234.5",2024-03-04\ny,2,2024-03-05\n'
    path.write_bytes(clean[:start] + insert + clean[start + length :])
    with contextlib.suppress(InputError):
        table = read_table(path, {"a": "label", "b": "number", "c": "date"})
        assert len(table) and table.notna().all(axis=None)
