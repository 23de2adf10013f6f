"""Workbooks whose cells are not what the sheet shows."""

import struct
import zipfile
from datetime import date

import openpyxl
import pytest
import xlwt

from prftps.errors import InputError
from prftps_studies.tables.reader import read_table
from prftps_studies.tables.row_by_row import read_row_by_row
from prftps_studies.tables.rules import Column, Data, Rules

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


def xls_of(rows=ROWS):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Größe ж")
    for line, row in enumerate(rows):
        for column, cell in enumerate(row):
            sheet.write(line, column, *(cell if isinstance(cell, tuple) else [cell]))
    return book, sheet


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


def test_under_differential_privacy_no_other_row_decides_whether_a_0_was_computed(path):
    book_of([*ROWS, [5, "=B2*0", 6]]).save(path)
    rewrite(path, b"<v/>", b"<v>0</v>")
    table = read_row_by_row(path, [Column("x")], Rules())
    assert table.columns["x"].tolist() == [*X, 0] and "never computed" in table.warnings[0]


def test_hidden_rows_and_sheets_of_an_xls_file(read):
    book, sheet = xls_of()
    assert read(book).warnings == []
    sheet.row(2).hidden = True
    table = read(book)
    assert table.columns["x"].tolist() == X and "row 3: rows that are hidden" in table.warnings[0]
    sheet.visibility = 1
    with pytest.raises(InputError, match="only the hidden sheet"):
        read(book)


def test_formulas_of_an_xls_file(read, path):
    xls_of([*ROWS, [5, xlwt.Formula("B2*0"), 6]])[0].save(path)
    whole, empty = path.read_bytes(), b"\x03\0\0\0\0\0\xff\xff\0\0"
    for stored in (empty, struct.pack("<dH", 0, 2)):  # a result, and the flag to compute it on loading
        path.write_bytes(whole.replace(empty, stored))
        with pytest.raises(InputError, match="row 6, column 'x': a formula that was never computed"):
            read()
    for result, flags in ((0, 0), (2.5, 2)):
        path.write_bytes(whole.replace(empty, struct.pack("<dH", result, flags)))
        assert read().columns["x"].tolist() == [*X, result]


@pytest.mark.parametrize(("from_1904", "jan_31"), [(False, 43861), (True, 42399)])
def test_dates_of_an_xls_file(path, from_1904, jan_31):
    shown = {0: "DD/MM/YY", 0.25: "M/D/YY h:mm", 3: "yyyy-mm-dd"}
    cells = [[(jan_31 + days, xlwt.easyxf(num_format_str=style))] for days, style in shown.items()]
    book, _ = xls_of([["day"], *cells])
    book.dates_1904 = from_1904
    book.save(path)
    found = read_table(path, [Column("day", is_date=True)]).columns["day"]
    assert found.tolist() == [(date(2020, 1, 31) - date(1970, 1, 1)).days + days for days in shown]


def test_another_kind_of_workbook_is_said_to_be_unchecked(read, path):
    rows = "".join(
        f'<table:table-row><table:table-cell office:value-type="{kind}" {value}/></table:table-row>'
        for kind, value in (("string", 'office:string-value="x"'), ("float", 'office:value="4.5"'))
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="a">{rows}</table:table>')
    table = read(names="x")
    assert table.columns["x"].tolist() == [4.5] and "not checked for hidden rows" in table.warnings[0]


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
