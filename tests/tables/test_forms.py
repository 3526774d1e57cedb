"""A file as people save it gives the same table as a clean one."""

import gzip
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from calib.tables import delimited, find_table, read_table, read_text

COLUMNS = {"region": "text", "week_ending": "date", "count": "integer", "rate": "number"}
CLEAN = """\
region,week_ending,count,rate
Côte d’Or,2024-11-09,1234,0.1
Z,2024-11-16,7,12345.678
"""
EXPECTED = pd.DataFrame(
    {
        "region": ["Côte d’Or", "Z"],
        "week_ending": np.array(["2024-11-09", "2024-11-16"], dtype="datetime64[us]"),
        "count": [1234, 7],
        "rate": [0.1, 12345.678],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def dated(first, second):
    return CLEAN.replace("2024-11-09", first).replace("2024-11-16", second)


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decomposed accent": CLEAN.replace("ô", "o\u0302"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "thousands points": EUROPEAN.replace("1234;", "1.234;").replace("12345", "12.345"),
    "thousands spaces": EUROPEAN.replace("1234;", "1\xa0234;").replace("12345", "12\u202f345"),
    "thousands commas": CLEAN.replace("1234,", '"1,234",').replace("12345.678", '"12,345.678"'),
    "thousands apostrophes": CLEAN.replace("12345", "12'345"),
    "quoted decimal commas": CLEAN.replace("0.1", '"0,1"').replace("12345.678", '"12345,678"'),
    "exponents": CLEAN.replace("1234,", "1.234E+03,").replace("0.1", "1e-1"),
    "full width": CLEAN.replace("0.1", "０．１"),
    "header spelling": CLEAN.replace("week_ending", " Week  Ending").replace("rate", "RATE "),
    "spaces": CLEAN.replace(",", " , "),
    "spaces around quotes": '"' + CLEAN[:-1].replace(",", '" , "').replace("\n", '" \n"') + '"',
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "trailing comma in the header": CLEAN.replace("rate", "rate,"),
    "trailing comma in one row": CLEAN.replace("0.1", "0.1,"),
    "title": '"Flu" season, 2024; final\nRegion:,all\n\n' + CLEAN,
    "title with commas": "Flu, by week, region, age, and sex\n" + EUROPEAN,
    "notes": CLEAN + "\nSource: a survey\n* provisional,,,\n",
    "row labels": "," + CLEAN.replace("\nC", "\n0,C").replace("\nZ", "\n1,Z"),
    "unread duplicates": CLEAN.replace("\n", ",x,x\n"),
    "day first": dated("09/11/2024", "16/11/2024"),
    "month first": dated("11/9/2024", "11/16/2024"),
    "short year, day first": dated("09/11/24", "16/11/24"),
    "short year, month first": dated("11/9/24", "11/16/24"),
    "points": dated("9.11.2024", "16.11.2024"),
    "month names": dated("09-Nov-24", '"Saturday, November 16th, 2024"'),
    "compact": dated("20241109", "16NOV2024"),
    "times": dated("2024-11-09T00:00:00.000Z", "2024/11/16 12:00:00 AM"),
}


@pytest.fixture(params=["small", "large"])
def either_parser(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(delimited, "_LARGE_BYTES", 0)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="t.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def assert_expected(frame):
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), EXPECTED, check_exact=True)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(saved, either_parser, form):
    assert_expected(read_table(saved(FORMS[form]), COLUMNS))


def test_frames_parquet_and_xlsx_give_the_clean_table(tmp_path):
    EXPECTED.to_parquet(tmp_path / "t.parquet")
    EXPECTED.to_excel(tmp_path / "t.xlsx", index=False, startrow=2, startcol=1)
    frames = [
        EXPECTED,
        EXPECTED.astype(object),
        EXPECTED.astype(str),
        EXPECTED.convert_dtypes(),
        EXPECTED.astype("category"),
        EXPECTED.set_index("region"),
    ]
    for source in [*frames, tmp_path / "t.parquet", str(tmp_path / "t.xlsx")]:
        assert_expected(read_table(source, COLUMNS))


def test_pandas_types_are_read_as_they_print():
    frame = pd.DataFrame(
        {"month": pd.PeriodIndex(["2024-11"], freq="M"), "age": pd.cut([3], [0, 4]), 65: [True]}
    )
    table = read_table(frame, {"month": "text", "age": "text", "65": "integer"})
    assert table.loc[1].tolist() == ["2024-11", "(0, 4]", 1]


def test_real_files_match_pandas(pytestconfig):
    reference = pytestconfig.rootpath.parent / "shared" / "reference"
    if not reference.exists():
        pytest.skip("the reference data is absent")
    paths = [*reference.glob("metapop/real/*.csv"), *reference.glob("demography/data/**/*.csv")]
    assert paths
    for path in paths:
        table = read_table(path, {}, others="auto").reset_index(drop=True)
        expected = pd.read_csv(path, dtype=str).dropna(axis=1, how="all").astype(table.dtypes)
        pd.testing.assert_frame_equal(table, expected, check_exact=True)


def test_the_result_can_be_changed_without_changing_the_source():
    source = EXPECTED.copy()
    table = read_table(source, COLUMNS)
    table.loc[1, ["count", "rate"]] = 0
    assert_expected(source)


def test_the_index_is_the_row_that_a_spreadsheet_shows(saved, either_parser):
    path = saved('Title\n\nname,value\na,1\n\n"b\nc",2\n,\nd,3\n')
    table = read_table(path, {"name": "text"})
    assert table["name"].to_dict() == {4: "a", 6: "b\nc", 8: "d"}


@pytest.mark.parametrize(
    ("content", "kind", "expected"),
    [
        ('a,b\n"1,234",0.5', "number", 1234),
        ("a;b\n1,234;0,5", "number", 1.234),
        ("a;b\n1.234;0,5", "number", 1234),
        ("a;b\n1.234;0.5", "number", 1.234),
        ('a\n"1,234"\n"1,234,567"', "number", 1234),
        ('a\n"1,234"', "integer", 1234),
        ("a;b\n1.234;1", "integer", 1234),
        ("a,b\n1.234,1", "number", 1.234),
        ("a\tb\n1.234\t1", "number", 1.234),
        ('a,b\n1.234,"1,2"', "number", 1.234),
        ('a\n"12,34,567"', "number", 1234567),
        ("a\n−2.5", "number", -2.5),
        ("a\nTRUE\nFALSE", "integer", 1),
        ("a\n9007199254740993", "integer", 9007199254740993),
        ("a\n inf", "auto", np.inf),
        ("a\n16.0\nHR", "label", "16"),
        ("a\n Low  Risk", "label", "low risk"),
        ("a\n007", "text", "007"),
        ("a\nNA", "text", "NA"),
        ("a\n1\nx", "auto", "1"),
        ("a,b\n03/04/2024,25/04/2024", "date", pd.Timestamp(2024, 4, 3)),
        ("a,b\n03/04/2024,04/25/2024", "date", pd.Timestamp(2024, 3, 4)),
        ("a\n03.04.2024", "date", pd.Timestamp(2024, 4, 3)),
        ("a\n03/03/2024", "date", pd.Timestamp(2024, 3, 3)),
        ("name,a\nx,1\ny,2\ntotal,3", "number", 1),
        ("group,a\nx,1\ntotal,1\ny,2\ntotal,4", "number", 1),
    ],
)
def test_evidence_settles_a_cell(saved, content, kind, expected):
    table = read_table(saved(content), {"a": kind}, optional={"name": "text"})
    assert table["a"].tolist()[0] == expected


def test_a_header_that_says_percent_settles_the_sign(saved):
    path = saved("percent_visits;x\n0,5 %;1\n12%;1\n;1")
    table = read_table(
        path, {}, optional={"value": "number"}, aliases={"value": ["percent visits"]}
    )
    np.testing.assert_array_equal(table["value"], [0.5, 12, np.nan])


def test_optional_other_and_blank_columns(saved):
    path = saved("Name,Obs,n,day, 0-4 ,Note\na,,1,,NA,\nb,n/a,,2024-01-02,2,hi\n")
    table = read_table(
        path,
        {"name": "text", "value": "number"},
        optional={"n": "integer", "day": "date", "absent": "number"},
        others="auto",
        aliases={"value": ["observed", "obs"]},
        blanks=["value"],
    )
    assert list(table) == ["name", "value", "n", "day", "0-4", "Note"]
    np.testing.assert_array_equal(
        table[["value", "n", "0-4"]], [[np.nan, 1, np.nan], [np.nan, np.nan, 2]]
    )
    assert table["day"].isna().tolist() == [True, False]
    assert table["Note"].tolist() == ["", "hi"]


def test_a_name_beats_its_aliases_and_aliases_go_in_order(saved):
    path = saved("c,b,a\n3,2,1\n")
    assert read_table(path, {"a": "integer"}, aliases={"a": ["c"]})["a"].item() == 1
    assert read_table(path, {"x": "integer"}, aliases={"x": ["b", "c"]})["x"].item() == 2


def test_names_that_differ_only_in_case_stay_apart(saved):
    path = saved("r,R\n1,2\n")
    for table in (
        read_table(path, {"R": "number", "r": "number"}),
        read_table(path, {}, others="auto"),
    ):
        assert table.loc[2].to_dict() == {"r": 1, "R": 2}


@pytest.mark.parametrize("title", ["", "Draws\n", "Draws, sorted\n\n", "Draws;;\n;;\n"])
def test_a_header_is_found_with_no_name_to_go_by(saved, title):
    table = read_table(saved(title + "a;b;c\n1,5;2;3\n4;5,5;6\n"), {}, others="number")
    assert table.to_dict("list") == {"a": [1.5, 4], "b": [2, 5.5], "c": [3, 6]}


def test_a_misspelt_optional_column_is_pointed_out(saved, caplog):
    read_table(saved("name,wieght\na,1\n"), {"name": "text"}, optional={"weight": "number"})
    assert "'wieght' is ignored. If it means 'weight'" in caplog.text


def test_find_table_ignores_case_and_lock_files(saved, tmp_path):
    saved("", "~$Targets.xlsx")
    saved("", "targets.txt")
    path = saved("", "Targets.XLSX")
    assert find_table(tmp_path, "targets") == path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_read_text_decodes(saved, encoding):
    assert read_text(saved("a: ação €\r\nb: 1\r\n".encode(encoding))) == "a: ação €\nb: 1\n"


def test_importing_does_not_import_openpyxl():
    code = "import sys, calib.tables; sys.exit('openpyxl' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
