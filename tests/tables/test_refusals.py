"""What is wrong, ambiguous or too large gets a message that says where."""

import gzip

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from calib import limits
from calib.errors import InputError
from calib.tables import cell_error, delimited, find_table, read_table, read_text

TARGETS = {"name": "text", "value": "number"}


def refusal(tmp_path, content, columns=TARGETS, **options):
    path = tmp_path / "t.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(InputError) as caught:
        read_table(path, columns, **options)
    assert str(path) in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('name,value\na,5\nb,"1,234"', "row 3, column 'value': '1,234' is ambiguous"),
        ("name;value\na;1.234", "could be 1234 or 1.234"),
        ("name;value\na;1,234", "could be 1234 or 1.234"),
        ("name\tvalue\tids\na\t1.234\t1,2", "'1.234' is ambiguous"),
        ('name,value,se\na,1.234,"0,5"', "'1.234' is ambiguous"),
        ("name;value\na;0.5\nb;0,5", "row 3, column 'value': '0,5' and '0.5' in row 2"),
        ("name,value\na,10.4%", "row 2, column 'value': '10.4%' has a percent sign"),
        ("name,value\na,1\nb,1,234", "row 3, column 'value': the row has more cells"),
        ("name,value,\na,1,\nb,1,234", "'1,234' is one number"),
        ("name,value,se\na,1,\nb,1,234,", "'1,234' is one number"),
        ("name,value,se\na,1,234,\nb,2,345,", "'1,234' is one number"),
        ("name,value,se\na,1,2\nb,1", "row 3, column 'se': the row ends early"),
        ("name,value\na, b,1", "row 2: the row has more cells"),
        ('name,value,note\na,1,"x\nb,2,y\n', "row 2: a cell opens with a quotation mark"),
        ('name,value,note\na,1,"x\nb,2,"y"\n', "row 2: a cell opens with a quotation mark"),
        ("name,value,Value\na,1,2", "columns 2 and 3 have the same name"),
        ("name,valeu\na,1", "no column 'value'. The nearest header is 'valeu'"),
        ("Title\nnom;wert\na;1", "The headers are: 'nom', 'wert'"),
        ("name,value\na,", "row 2, column 'value': the cell is empty"),
        ("name,value\n ,1", "row 2, column 'name': the cell is empty"),
        ("name,value\na,NaN", "'NaN' means no value"),
        ("name,value\na,1e999", "'1e999' is not finite"),
        ("name,value,se\na,1,-", "'-' could mean zero or no value"),
        ("name,value\na,#DIV/0!", "'#DIV/0!' is not a number"),
        ("name,value\n#NAME?,1", "#NAME? is a spreadsheet's error"),
        ("name,value\na,10²", "'10²' is not a number"),
        ("name,value\na,1_000", "'1_000' is not a number"),
        ("name,value\na,1 2", "'1 2' is not a number"),
        (
            "name,value\na,1\nSource: CDC, 2024",
            "row 3, column 'name': 'Source: CDC' looks like a note",
        ),
        ("name,value\na,1\nAll data are provisional,", "looks like a note"),
        ("a,1\nname,value\nz,2", "row 1: this looks like data"),
        ("name,value\n\n", "has a header but no data"),
        ("\n \n", "is empty"),
        ("", "is empty"),
        ("name,value\nКиев,1".encode("cp1251"), "line 2: the encoding"),
        ("name,value\n快販表オゥ,1".encode("cp932"), "line 2: the encoding"),
        ("name,value\né,1\n".encode() + b"\xe9,2", "line 3: the encoding"),
        ("name,value\na,1".encode("utf-16")[:-1], "line 2: the encoding"),
        (gzip.compress(b"name,value\na,1")[:-6], "damaged gzip"),
        (b"PK\x03\x04 and no more", "is damaged"),
        (b"PAR1 and no more PAR1", "damaged Parquet"),
        (b"\xd0\xcf\x11\xe0", "old xls"),
        (bytes(range(128)), "not a text file"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, monkeypatch, content, expected, large):
    if large:
        monkeypatch.setattr(delimited, "_LARGE_BYTES", 0)
    assert expected in refusal(tmp_path, content, optional={"se": "number"})


@pytest.mark.parametrize(
    ("cells", "kind", "expected"),
    [
        ("03/03/2024 03/04/2024", "date", "row 3, column 'a': '03/04/2024' is ambiguous"),
        ("03/04/05", "date", "2003-04-05 or 2005-03-04 or 2005-04-03"),
        ("24/11/09 24/11/16", "date", "ambiguous"),
        ("13/04/2024 04/13/2024", "date", "different orders"),
        ("2024-02-30", "date", "is not a date"),
        ("2024", "date", "is not a date"),
        ("1-Jan-55", "date", "is not a date"),
        ("45605", "date", "serial number"),
        ("1.5", "integer", "not a whole number"),
        ("1.234", "integer", "not a whole number"),
        ('"1,000"', "integer", "ambiguous"),
        ("0x10", "integer", "not a number"),
        ("99999999999999999999", "integer", "too many digits"),
        ('"1,234"', "auto", "ambiguous"),
    ],
)
def test_a_bad_cell_is_refused(tmp_path, cells, kind, expected):
    assert expected in refusal(tmp_path, "a\n" + cells.replace(" ", "\n"), {"a": kind})


@pytest.mark.parametrize("rows", ["x,1\ny,2\nTotal,3", "Grand total,3\nx,1\ny,2"])
def test_a_totals_row_is_refused(tmp_path, rows):
    assert "is a totals row" in refusal(tmp_path, "region,n\n" + rows, {"n": "number"})


def test_a_percent_column_needs_the_sign_on_all_cells_or_none(tmp_path):
    assert "row 3" in refusal(tmp_path, "pct\n0.1\n12%", {"pct": "number"})


def test_kept_columns_need_different_names(tmp_path):
    assert "columns 2 and 3" in refusal(tmp_path, "a,b,b\n1,2,3", {"a": "number"}, others="auto")


@pytest.mark.parametrize(
    ("limit", "content", "unit"),
    [
        ("TABLE_BYTES", "name,value\n" + "a,1\n" * 300, "bytes"),
        ("TABLE_BYTES", gzip.compress(b"\n" * 5000), "bytes after expansion"),
        ("TABLE_BYTES", gzip.compress(b"\n" * 600) * 2, "bytes after expansion"),
        ("ROWS", "name,value\n" + "a,1\n" * 2000, "rows"),
        ("CELLS", "name,value\n" + "a,1\n" * 2000, "cells"),
        ("COLUMNS", "name,value" + ",x" * 2000, "columns"),
    ],
    ids=["bytes", "gzip", "gzip members", "rows", "cells", "columns"],
)
def test_limits(tmp_path, monkeypatch, limit, content, unit):
    monkeypatch.setattr(limits, limit, 1000)
    assert f"the limit is 1,000 {unit}." in refusal(tmp_path, content)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("closed", [True, False])
def test_the_limit_on_rows_is_exact(tmp_path, monkeypatch, ending, closed):
    def text(rows):
        return ending.join(["Title", "", "name,value", *["a,1"] * rows]) + ending * closed

    monkeypatch.setattr(limits, "ROWS", 50)
    assert "the limit is 50 rows" in refusal(tmp_path, text(51))
    (tmp_path / "full.csv").write_bytes(text(50).encode())
    assert len(read_table(tmp_path / "full.csv", TARGETS)) == 50


@pytest.mark.parametrize("rows_before", [0, 300])
def test_a_long_cell_is_counted_in_characters(tmp_path, rows_before):
    text = "name,value\n" + "a,1\n" * rows_before + "é" * limits.CELL_CHARACTERS
    assert f"row {rows_before + 2}: a cell is longer" in refusal(tmp_path, text + "é,1\n")
    (tmp_path / "full.csv").write_text(text + ",1\n", encoding="utf-8")
    assert len(read_table(tmp_path / "full.csv", TARGETS)) == rows_before + 1


@pytest.mark.parametrize("title", ["A survey", "", "Made by;Ann"])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_header_below_too_many_titles_is_pointed_to(tmp_path, title, suffix):
    rows, path = [[title, None]] * 150 + [["name", "value"], ["a", 1]], tmp_path / f"late.{suffix}"
    write = pd.DataFrame.to_csv if suffix == "csv" else pd.DataFrame.to_excel
    write(pd.DataFrame(rows), path, header=False, index=False)

    for columns in [TARGETS] if ";" in title else [TARGETS, {}]:
        with pytest.raises(limits.OversizedInputError, match="row 151"):
            read_table(path, columns, others="text")


REPEATED = ["x" * 1000] * 500


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (REPEATED, {}),
        (REPEATED, {"row_group_size": 50}),
        (REPEATED, {"use_dictionary": False, "column_encoding": {"name": "DELTA_BYTE_ARRAY"}}),
        (pa.array(REPEATED).dictionary_encode(), {}),
        ([REPEATED], {}),
        ([{"inner": each} for each in REPEATED], {}),
        (pa.array(REPEATED, pa.binary(1000)), {}),
        ([1.5] * 60_000, {}),
    ],
    ids=["text", "groups", "delta", "categories", "lists", "structs", "fixed", "numbers"],
)
def test_parquet_is_judged_by_its_size_in_memory(tmp_path, monkeypatch, cells, options):
    pq.write_table(pa.table({"name": cells}), tmp_path / "t.parquet", **options)
    assert len(read_table(tmp_path / "t.parquet", {}, others="text")) == len(cells)

    monkeypatch.setattr(limits, "TABLE_BYTES", 400_000)
    with pytest.raises(limits.OversizedInputError, match="after expansion"):
        read_table(tmp_path / "t.parquet", {}, others="text")


def test_repeated_text_counts_in_every_cell(tmp_path, monkeypatch):
    frame = pd.DataFrame({"name": REPEATED, "value": 1})
    frame.to_excel(tmp_path / "t.xlsx", index=False)

    monkeypatch.setattr(limits, "TABLE_BYTES", 400_000)
    for source in (tmp_path / "t.xlsx", frame.astype("category"), frame.astype(object)):
        with pytest.raises(limits.OversizedInputError, match="after expansion"):
            read_table(source, TARGETS)


def test_a_frame_gets_the_same_checks():
    frame = pd.DataFrame({"name": ["a", "b"], "value": [1, np.nan]}, index=[7, 7])
    with pytest.raises(InputError, match="DataFrame, row 2, column 'value': the cell is empty"):
        read_table(frame, TARGETS)
    with pytest.raises(InputError, match="row 2"):
        read_table(frame[["value"]], {"value": "number"})
    with pytest.raises(InputError, match="no data"):
        read_table(frame[:0], TARGETS)
    assert (
        str(cell_error(frame, 2, "value", "bad.")) == "the DataFrame, row 2, column 'value': bad."
    )


def test_files_that_cannot_be_read(tmp_path):
    with (tmp_path / "huge.yaml").open("wb") as file:
        file.truncate(limits.TEXT_BYTES + 1)
    for name, expected in (
        ("absent", "does not exist"),
        (".", "a folder"),
        ("huge.yaml", "too large"),
    ):
        with pytest.raises(InputError, match=expected):
            read_text(tmp_path / name)


def test_find_table_names_what_is_missing_or_doubled(tmp_path):
    with pytest.raises(InputError, match=r"targets\.csv in .*absent"):
        find_table(tmp_path / "absent", "targets")
    with pytest.raises(InputError, match="no table 'targets'"):
        find_table(tmp_path, "targets")
    (tmp_path / "targets.csv").touch()
    (tmp_path / "targets.xlsx").touch()
    with pytest.raises(InputError, match=r"targets\.csv and targets\.xlsx"):
        find_table(tmp_path, "targets")
