"""What only a workbook can hold: sheets, formulas, formats and merged cells."""

import datetime
import zipfile

import openpyxl
import pytest

from calib import limits
from calib.errors import InputError
from calib.tables import read_table

TARGETS = {"name": "label", "value": "number"}


def workbook(*rows, header=("name", "value")):
    book = openpyxl.Workbook()
    for row in (header, *rows):
        book.active.append(row)
    return book


@pytest.fixture
def read(tmp_path):
    def save_and_read(book, columns=TARGETS, *, edits=(), **options):
        """`edits` rewrite the markup into what other programs save."""
        book.save(tmp_path / "plain.xlsx")
        with (
            zipfile.ZipFile(tmp_path / "plain.xlsx") as plain,
            zipfile.ZipFile(tmp_path / "t.xlsx", "w") as edited,
        ):
            members = {name: plain.read(name).replace(b" />", b"/>") for name in plain.namelist()}
            for old, new in edits:
                assert any(old in markup for markup in members.values())
                members = {name: markup.replace(old, new) for name, markup in members.items()}
            for name, markup in members.items():
                edited.writestr(name, markup)
        return read_table(tmp_path / "t.xlsx", columns, **options)

    return save_and_read


def test_stored_numbers_are_neither_ambiguous_nor_evidence(read):
    table = read(workbook((16.0, 1.234), (), ("HR", "0,5")))
    assert table.to_dict("index") == {
        2: {"name": "16", "value": 1.234},
        4: {"name": "hr", "value": 0.5},
    }
    with pytest.raises(InputError, match="row 3, column 'value': '1,234' is ambiguous"):
        read(workbook(("a", 0.5), ("b", "1,234")))
    with pytest.raises(InputError, match=r"'1\.234' is ambiguous"):
        read(workbook(("a", 987), ("b", "1.234")))


def test_without_required_columns_the_sheet_with_numbers_is_read(read):
    book = workbook((7, 41), header=("day", "cases"))
    book.create_sheet("Read me", 0).append(["Author", "Ann"])
    assert read(book, {}, others="auto")["cases"].item() == 41


def test_the_sheet_with_the_columns_is_read(read):
    book = workbook(("a", 1))
    book.create_sheet("Read me", 0).append(["About this value"])
    assert read(book)["value"].item() == 1
    rival = book.copy_worksheet(book["Sheet"])
    with pytest.raises(InputError, match=r"several sheets .* 'Sheet', 'Sheet Copy'"):
        read(book)
    rival.sheet_state = "hidden"
    assert read(book)["value"].item() == 1


def test_a_formula_counts_only_with_its_saved_result(read):
    book = workbook(("a", "=1+1"))
    for edits in [], [(b"<v/>", b"<v>0</v>")]:
        with pytest.raises(InputError, match=r"row 2, column 'value': the formula =1\+1 has no"):
            read(book, {"name": "text"}, optional={"value": "number"}, edits=edits)
    assert read(book, {"name": "text"})["name"].item() == "a"
    assert read(book, edits=[(b"<v/>", b"<v>2</v>")])["value"].item() == 2
    book.calculation.fullCalcOnLoad = False
    assert read(book, edits=[(b"<v/>", b"<v>0</v>")])["value"].item() == 0


def test_a_percent_format_is_a_percent_sign(read):
    book = workbook(("a", 0.104))
    book.active["B2"].number_format = "0.0%"
    with pytest.raises(InputError, match=r"could mean 10\.4 or 0\.104"):
        read(book)
    book.active["B1"] = "percent"
    assert read(book, {"percent": "number"})["percent"].item() == 10.4
    book.active["B2"].number_format = '0.0"%"'
    assert read(book, {"percent": "number"})["percent"].item() == 0.104


@pytest.mark.parametrize(("year", "serial"), [(1900, 45605), (1904, 44143)])
def test_date_serials_count_from_the_workbooks_epoch(read, year, serial):
    book = workbook((serial,), (datetime.date(2024, 11, 9),), header=["day"])
    if year == 1904:
        book.epoch = datetime.datetime(1904, 1, 1)
    assert read(book, {"day": "date"})["day"].tolist() == [datetime.datetime(2024, 11, 9)] * 2


def test_a_label_that_became_a_date_is_refused(read):
    with pytest.raises(InputError, match="row 3, column 'name': the cell is the date 2024-05-17"):
        read(workbook(("0-4", 1), (datetime.date(2024, 5, 17), 2)))


def test_merged_cells_are_refused_only_in_the_data(read):
    book = workbook(("name", "value"), ("a", 1), ("b",), header=["Title"])
    book.active.merge_cells("A1:B1")
    assert len(read(book, blanks=["value"])) == 2
    book.active.merge_cells("B3:B4")
    with pytest.raises(InputError, match="row 4, column 'value': the cells B3:B4 are merged"):
        read(book, blanks=["value"])


def test_a_wrong_recorded_size_loses_no_row(read):
    assert len(read(workbook(("a", 1), ("b", 2)), edits=[(b"A1:B3", b"A1:A1")])) == 2


def test_a_column_without_a_header_is_refused_when_all_are_kept(read):
    book = workbook(("a", 1, "check this"))
    assert list(read(book)) == ["name", "value"]
    with pytest.raises(InputError, match="row 2: column C has a value but no header"):
        read(book, others="auto")


@pytest.mark.parametrize("limit", ["WORKBOOK_BYTES", "WORKBOOK_CELLS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(InputError, match="too large"):
        read(workbook(("a", 1)))
