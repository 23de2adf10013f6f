"""Workbooks whose cells are not what the sheet shows."""

import zipfile

import openpyxl
import pytest

from prftps.errors import InputError
from prftps.tables.reader import read_table
from prftps.tables.rules import Column, Data, Rules

ROWS = [["id", "x", "y"], [1, 4.5, 7], [2, 1.25, 9], [3, 8, 2], [4, 3, 5]]
X = [4.5, 1.25, 8, 3]


def book_of(rows=ROWS, **others):
    book = openpyxl.Workbook()
    for sheet, content in (
        (book.active, rows),
        *((book.create_sheet(name), others[name]) for name in others),
    ):
        for row in content:
            sheet.append(row)
    return book


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).replace(b" />", b"/>") for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content.replace(b"<v></v>", b"<v/>").replace(old, new))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "site.xlsx"


@pytest.fixture
def read(path):
    def read(book=None, names="xy", **data):
        if book:
            book.save(path)
        return read_table(path, [Column(name) for name in names], Rules(Data(**data)))

    return read


def test_a_hidden_sheet_is_read_only_by_name_and_a_like_sheet_is_named(read):
    book = book_of([["id", "x", "Y (mm)"], *ROWS[1:]], old=ROWS[:3])
    assert "['Sheet'] have some of the job's columns" in read(book).warnings[0]
    book["old"].sheet_state = "veryHidden"
    with pytest.raises(InputError, match="only the hidden sheet 'old'"):
        read(book)
    assert (read(sheet="old").rows, read(sheet="old").warnings) == (2, [])


def test_filtered_rows_are_read_with_a_warning(read):
    book = book_of()
    book.active.row_dimensions[3].hidden = True
    table = read(book)
    assert table.columns["x"].tolist() == X and "row 3: rows that are hidden" in table.warnings[0]


@pytest.mark.parametrize("stored", [b"<v/>", b"<v>0</v>"])
def test_a_formula_that_was_never_computed_is_no_value(read, path, stored):
    book_of([*ROWS, [5, "=B2*2", 6]]).save(path)
    rewrite(path, b"<v/>", stored)
    with pytest.raises(InputError, match="row 6, column 'x': a formula that was never computed"):
        read()
    assert read(names="y").columns["y"].tolist() == [7, 9, 2, 5, 6]
    book_of([*ROWS, ["Total", "=SUM(B2:B5)", "=SUM(C2:C5)"]]).save(path)
    rewrite(path, b"<v/>", stored)
    assert read().columns["x"].tolist() == X


def test_a_computed_formula_may_be_0(read, path):
    book_of([*ROWS, [5, "=B2*0", 6]]).save(path)
    rewrite(path, b"<v/>", b"<v>0</v>")
    rewrite(path, b'fullCalcOnLoad="1"', b"")
    assert read().columns["x"].tolist() == [*X, 0]


@pytest.mark.parametrize("skip_rows", [0, 1])
def test_headings_merged_downwards_are_no_data(read, skip_rows):
    book = book_of([[*ROWS[0], "visits"], [None, None, None, "first"], *ROWS[1:]])
    for column in "ABC":
        book.active.merge_cells(f"{column}1:{column}2")
    table = read(book, skip_rows=skip_rows)
    assert (table.columns["x"].tolist(), table.warnings) == (X, [])


def test_a_person_merged_over_two_rows_is_warned_of(read):
    book = book_of([*ROWS, [5]])
    book.active.merge_cells("B5:B6")
    assert read(book).warnings == []
    book.active.merge_cells("C5:C6")
    assert "row 6: all the job's cells are merged" in read(book).warnings[0]


@pytest.mark.parametrize("cell", ["A1048576", "CQ1048576", "XFD6000"])
def test_a_stray_far_cell_stops_only_its_own_sheet(read, cell):
    book = book_of(scratch=[["note"]])
    book["scratch"]["H2"] = book["scratch"][cell] = "note"
    book.active[cell].number_format = "0.0"  # a format alone takes no room
    table = read(book)
    assert table.columns["x"].tolist() == X and "sheet 'scratch' was not read" in table.warnings[0]
    book.active[cell] = "note"
    with pytest.raises(InputError, match=r"sheet 'Sheet' was not read: it spans to [A-Z]+\d+"):
        read(book)


def test_a_zip_whose_two_times_differ(read, path):
    book_of().save(path)
    content = bytearray(path.read_bytes())
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            content[member.header_offset + 10] ^= 1
    path.write_bytes(content)
    assert read().columns["x"].tolist() == X
