"""Each rule by which the reader infers what a file means, from both sides of its edge."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from calib.errors import InputError
from calib.tables import read_table
from calib.tables.headers import MissingColumnError

TARGETS = {"name": "text", "value": "number"}


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, columns=TARGETS, **options):
        """Read text as a CSV file, or a list of rows as a workbook."""
        path = tmp_path / "table"
        if isinstance(content, str):
            path.write_text(content, encoding="utf-8")
        else:
            book = openpyxl.Workbook()
            for row in content:
                book.active.append(row)
            book.save(path)
        return read_table(path, columns, **options)

    return save_and_read


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("1-Jan-49", "2049-01-01"),
        ("1-Jan-70", "1970-01-01"),
        ("3 Sept 2024", "2024-09-03"),
        ("2024年3月4日", "2024-03-04"),
    ],
)
def test_rarer_spellings_of_a_date(read, cell, expected):
    assert read(f"a\n{cell}", {"a": "date"})["a"].item() == pd.Timestamp(expected)


def test_only_columns_of_dates_that_agree_settle_the_order_of_another(read):
    beside_text = read("a,b,c\n03/04/2024,25/04/2024,words", {"a": "date"})

    assert beside_text["a"].item() == pd.Timestamp("2024-04-03")
    with pytest.raises(InputError, match="2024-03-04 or 2024-04-03"):
        read("a,b,c\n03/04/2024,25/04/2024,04/25/2024", {"a": "date"})


def test_a_number_beyond_any_likely_serial_is_no_date(read):
    assert read([["a"], [80_000]], {"a": "date"})["a"].item().year == 2119
    with pytest.raises(InputError, match="'80001'"):
        read([["a"], [80_001]], {"a": "date"})


def test_a_column_of_nothing_but_dates_may_be_read_as_text(read):
    rows = [["a"], [datetime.date(2024, 5, 17)], [datetime.date(2024, 5, 24)]]

    assert read(rows, {"a": "text"})["a"].tolist() == ["2024-05-17", "2024-05-24"]


def test_a_column_with_any_words_is_no_evidence_of_the_decimal_mark(read):
    assert read("a;b\n1,234;0,5\n2;7", {"a": "number"})["a"].tolist() == [1.234, 2]
    with pytest.raises(InputError, match="row 2, column 'a'"):
        read("a;b\n1,234;0,5\n2;seven", {"a": "number"})


def test_truth_values_are_numbers_only_on_request(read):
    assert read("a\nTRUE\nFALSE", {"a": "number"})["a"].tolist() == [1, 0]
    assert read("a\nTRUE\nFALSE", {}, others="auto")["a"].tolist() == ["TRUE", "FALSE"]


def test_a_missing_value_is_no_name_of_a_parameter(read):
    name, missing = read("a\nsigma\nNA", {}, optional={"a": "number or name"})["a"]

    assert name == "sigma" and np.isnan(missing)


@pytest.mark.parametrize(
    "content",
    [
        "Draws, by chain, thinned, sorted\na;b;c\n1;2;3\n4;5;6",
        "Country;Zambia\n\na;b;c\n1;2;3\n4;5;6",
        "sep=~\na~b~c\n1~2~3\n4~5~6",
    ],
    ids=["a title with commas", "a title of two cells", "a declared delimiter"],
)
def test_the_delimiter_and_the_header_are_found_without_names(read, content):
    table = read(content, {}, others="number")

    assert table.to_dict("list") == {"a": [1, 4], "b": [2, 5], "c": [3, 6]}


def test_data_after_a_gap_are_not_taken_for_the_header(read):
    with pytest.raises(InputError, match="row 2"):
        read("a;b\n1;2;3\n\n4;5;6\n7;8;9", {}, others="number")


@pytest.mark.parametrize("title", ["Year:,2024", "Season,2024,final"])
def test_a_title_may_hold_a_number_unless_it_is_just_like_the_data(read, title):
    assert read(f"{title}\nname,value\na,1")["value"].tolist() == [1]
    with pytest.raises(InputError, match="row 1"):
        read([["Year", 2024], ["name", "value"], ["a", 1]])


@pytest.mark.parametrize(
    ("content", "nearest"),
    [
        ("Cases, by week, region, age\nname;valeu\na;1", "valeu"),
        ("name,valeu\na,1,234", "valeu"),
        ("name,observed_value_per_100000\na,1", "observed_value_per_100000"),
    ],
)
def test_a_missing_column_is_the_first_fault_and_names_the_nearest(read, content, nearest):
    with pytest.raises(MissingColumnError, match=f"nearest header is '{nearest}'"):
        read(content)


def test_a_column_unlike_any_optional_one_draws_no_warning(read, caplog):
    read("name,value,height_cm\na,1,2", optional={"weight": "number"})

    assert not caplog.records


@pytest.mark.parametrize(
    ("rows", "values"), [("a,1,5,\nb,2,6,", [1, 2]), ("a,1.5,,\nb,2.5,", [1.5, 2.5])]
)
def test_a_trailing_comma_is_refused_only_where_it_may_hide_a_split_number(read, rows, values):
    assert read(f"name,value,se\n{rows}", optional={"se": "number"})["value"].tolist() == values
    with pytest.raises(InputError, match="row 3, column 'value'"):
        read("name,value,se\na,1,\nb,2,6,", optional={"se": "number"})


def test_a_lone_last_cell_is_a_note_only_if_it_stands_out(read):
    def names(rows):
        return read(f"name,value\n{rows}", blanks=["value"])["name"].tolist()

    assert names("a,1\nb,") == ["a", "b"]
    assert names("deaths at home,\ndeaths in care,") == ["deaths at home", "deaths in care"]
    with pytest.raises(InputError, match="row 4"):
        names("a,1\n\nProvisional,")


def test_a_total_of_rounded_parts_is_still_a_total(read):
    with pytest.raises(InputError, match="row 5, column 'group'"):
        read("group,n\na,33.3\nb,33.3\nc,33.3\nTotal,100", {"n": "number"})


@pytest.mark.parametrize(
    "content",
    [
        "group,n\na,3\nTotal,3",
        "group,n\na,1\nb,2\nTotal,7",
        "group,n\na,0\nb,0\nTotal,0",
        "group,age,n,remark\na,1,1,\nb,1,2,\nc,1,3,total unchecked",
    ],
    ids=["of one part", "not the sum", "of zeros", "in a remark"],
)
def test_the_word_total_alone_makes_no_totals_row(read, content):
    assert len(read(content, {"n": "number"})) == content.count("\n")
