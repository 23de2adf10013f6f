"""Excel's workbooks."""

import io
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from prftps.errors import DataError
from prftps_studies.tables.cells import Batch
from prftps_studies.tables.numbers import CellError
from prftps_studies.tables.request import TITLE_ROWS, Header, ReadRequest
from prftps_studies.tables.rows import Row, RowLayout, batches, first_filled, is_blank, likely_header
from prftps_studies.tables.rules import ColumnError, key_of
from prftps_studies.tables.text import PIECE
from prftps_studies.tables.xls import xls_markup
from prftps_studies.tables.xlsx import Markup, xlsx_markup

_MAX_UNPACKED_BYTES = 512 << 20  # a sheet is held in memory whole
_NO_MARKUP = Markup(None, {}, set())
UNCOMPUTED = CellError(
    "a formula that was never computed: open the file in Excel or the like, recalculate, and save as .xlsx"
)
_DATE_SYSTEMS = ("excel", "excel-1904")
_SET_SHEET = "set sheet in the site file's [data]"


def header(path: Path, request: ReadRequest) -> Header:
    """Return the site's own header, or else the row that looks most like one, in the likeliest sheet."""
    markups = markups_of(path, request)
    sheet = load_sheet(path, lambda book: _guess_sheet(book, markups, request))
    _usable(markups.get(sheet.name), request)
    line, names = (0, request.data.header) if request.data.header else _guess_header(sheet, request)
    return Header(names, f"{request.name}, sheet {sheet.name!r}, row {line}")


def read_workbook(path: Path, request: ReadRequest) -> Iterator[Batch]:
    markups = markups_of(path, request)
    sheet = load_sheet(path, lambda book: _choose(book, markups, request, _find_header))
    check_date_system(markups.get(sheet.name), request)
    markup, given = _usable(markups.get(sheet.name), request), request.data.header
    line, names = (0, given) if given else _find_header(sheet, request)
    place = f"{request.name}, sheet {sheet.name!r}, row"
    layout = RowLayout(place, names, request.positions(names, f"{place} {line}"), first_filled(names))
    merges = _merges(sheet)
    # Headings that are merged downwards make a header of several rows.
    last = max([line, *(bottom for at, bottom in _open_at(line, merges) if at in layout.positions)])
    below = islice((row for row in _rows(sheet, markup) if row[0] > line), request.data.skip_rows, None)
    rows = (row for row in below if row[0] > last)
    yield from batches(_watched(rows, merges, markup, layout, request), layout, request)


def check_date_system(markup: Markup | None, request: ReadRequest) -> None:
    """Refuse a column whose stated date system, of 1900 or 1904, is not the workbook's.

    The two are 1,462 days apart. No cell is looked at, so a refusal says nothing of a row.
    """
    for reader in request.readers:
        if not (reader.dates and reader.rules.date in _DATE_SYSTEMS):
            continue
        setting = f'date = "{reader.rules.date}" in the site file\'s {key_of(reader.column.name)}'
        if markup is None:
            request.warn(
                f"{request.name}: its date system was not checked against {setting}: save it as .xlsx"
            )
        elif reader.rules.date != (stated := _DATE_SYSTEMS[markup.is_1904]):
            raise ColumnError(
                f"{request.name} counts its days from {1904 if markup.is_1904 else 1900}, which contradicts "
                f'{setting}: write "{stated}". If the column\'s numbers came from a workbook of the other '
                "system, save the sheet as CSV",
                reader.column.name,
            )


def _usable(markup: Markup | None, request: ReadRequest) -> Markup:
    if markup is None:
        request.warn(
            f"{request.name} was not checked for hidden rows, or for formulas that were never computed: "
            "for that, save it as .xlsx"
        )
    return markup or _NO_MARKUP


def markups_of(path: Path, request: ReadRequest, any_ratio: bool = False) -> dict[str, Markup]:
    """Return each sheet's markup, once the file is known to be whole and within the limits."""
    if not zipfile.is_zipfile(path):
        return xls_markup(path.read_bytes())
    packed = _MAX_UNPACKED_BYTES if any_ratio else path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        if not any(member.filename.lower().endswith((".xml", ".rels")) for member in members):
            raise DataError(f"{path} is a zip archive, a format that prftps does not read: unpack it")
        request.check_unpacked(sum(member.file_size for member in members), packed, _MAX_UNPACKED_BYTES)
        for member in members:  # one that is longer than it claims fails its checksum
            with archive.open(member) as stream:
                while stream.read(PIECE):
                    pass
        return xlsx_markup(archive)


def load_sheet(path: Path, choose: Callable[[CalamineWorkbook], CalamineSheet]) -> CalamineSheet:
    try:
        return _load(path, choose)
    except CalamineError as error:
        if "limit" in str(error):
            raise DataError(
                f"{path} has a sheet that spans over the limit of 100 million cells: clear its far cells"
            ) from None
        raise DataError(
            f"{path} is damaged, has a password, or is not an Excel workbook: save it again as .xlsx"
        ) from None


def _load(path: Path, choose: Callable[[CalamineWorkbook], CalamineSheet]) -> CalamineSheet:
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            return choose(book)
    except CalamineError:
        if not zipfile.is_zipfile(path):
            raise
    # calamine refuses harmless quirks of real exports, such as two times for one member.
    packed = io.BytesIO()
    with zipfile.ZipFile(path) as archive, zipfile.ZipFile(packed, "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            copy.writestr(name, archive.read(name))
    packed.seek(0)
    with CalamineWorkbook.from_filelike(packed) as book:
        return choose(book)


class _Sheets(NamedTuple):
    """The worksheets to choose from, by name."""

    names: list[str]
    hidden: set[str]
    unread: dict[str, str]  # those too sparse to load, each with a message that says so


def _candidates(book: CalamineWorkbook, markups: dict[str, Markup], request: ReadRequest) -> _Sheets:
    """Return the sheet that the site names, or else all worksheets."""
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    hidden = {sheet.name for sheet in sheets if sheet.visible != SheetVisibleEnum.Visible}
    if (stated := request.data.sheet) is not None:
        if stated not in names:
            raise DataError(f"{request.name} has no sheet {stated!r}: set sheet in [data] to one of {names}")
        names, hidden = [stated], set()
    unread = {
        name: f"{request.name}, sheet {name!r} was not read: it spans to {corner}, over the limit of a "
        "sheet that is nearly empty. Delete the stray cells in its last row or column"
        for name in names
        if (corner := markups.get(name, _NO_MARKUP).far_corner)
    }
    return _Sheets(names, hidden, unread)


def _choose(
    book: CalamineWorkbook,
    markups: dict[str, Markup],
    request: ReadRequest,
    find_header: Callable[[CalamineSheet, ReadRequest], Row],
) -> CalamineSheet:
    """Return the one sheet that has the wanted columns, or else the one that comes nearest."""
    sheets = _candidates(book, markups, request)
    nearest, most, headers = None, -1, {}
    for name in sheets.names:
        if name not in sheets.unread:
            sheet = book.get_sheet_by_name(name)
            headers[name] = names = find_header(sheet, request)[1]
            if (matches := request.matches(names) + bool(names)) > most:
                nearest, most = sheet, matches
    fitting = [name for name, names in headers.items() if _fits(names, request)]
    if sheets.unread and not fitting:
        raise DataError(next(iter(sheets.unread.values())))
    if nearest is None:
        raise request.empty()
    request.warnings += sheets.unread.values()
    if fitting:
        _check_choice(nearest.name, fitting, sheets, request)
        _warn_of_similar(nearest.name, headers, {*fitting, *sheets.hidden}, request)
    return nearest


def _fits(names: Sequence[object], request: ReadRequest) -> bool:
    return bool(names and (request.data.header or request.is_header(names)))


def _check_choice(chosen: str, fitting: list[str], sheets: _Sheets, request: ReadRequest) -> None:
    """Refuse if several sheets fit, or only a hidden one does."""
    if len(fitting) > 1:
        raise DataError(f"{request.name}: the sheets {fitting} all fit the job: {_SET_SHEET}")
    if chosen in sheets.hidden:
        raise DataError(
            f"{request.name}: only the hidden sheet {chosen!r} has all the job's columns, and it may "
            f"be an old copy: {_SET_SHEET} to one of {sheets.names}"
        )


def _warn_of_similar(
    chosen: str, headers: dict[str, Sequence[object]], ignored: set[str], request: ReadRequest
) -> None:
    """Warn of other sheets that have a wanted column, and at least half of the chosen sheet's headings."""
    headings = set(headers[chosen]) - {""}
    similar = [
        name
        for name, theirs in headers.items()
        if name not in ignored
        and request.matches(theirs)
        and 2 * len(headings & set(theirs)) >= len(headings)
    ]
    if similar:
        request.warn(
            f"{request.name}: only the sheet {chosen!r} was read, though {similar} have some of the "
            f"job's columns too. If that is right, {_SET_SHEET}"
        )


def _guess_sheet(book: CalamineWorkbook, markups: dict[str, Markup], request: ReadRequest) -> CalamineSheet:
    """Return the visible sheet with most of the hinted names, and among those the largest."""
    names, hidden, unread = _candidates(book, markups, request)
    sheets = [book.get_sheet_by_name(name) for name in names if name not in {*hidden, *unread}]
    if not sheets:
        return _choose(book, markups, request, _guess_header)
    if sum(sheet.height > 1 for sheet in sheets) > 1:
        request.warn(f"of several sheets, the largest that fits was read: to choose, {_SET_SHEET}")
    return max(
        sheets, key=lambda one: (request.matches(_guess_header(one, request)[1]), one.height * one.width)
    )


def _find_header(sheet: CalamineSheet, request: ReadRequest) -> Row:
    """Return the row near the top that has most of the wanted names."""
    rows = islice(_rows(sheet, _NO_MARKUP), TITLE_ROWS)
    return max(rows, key=lambda row: request.matches(row[1]), default=(0, []))


def _guess_header(sheet: CalamineSheet, request: ReadRequest) -> Row:
    return likely_header(list(islice(_rows(sheet, _NO_MARKUP), TITLE_ROWS)), request)


def _merges(sheet: CalamineSheet) -> dict[int, list[tuple[int, int]]]:
    """Return the column and last line of the cells that are merged downwards, by their first line."""
    left, found = (sheet.start or (0, 0))[1], dict[int, list[tuple[int, int]]]()
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        if bottom > top and 0 <= column - left < sheet.width:
            found.setdefault(top + 1, []).append((column - left, bottom + 1))
    return found


def _open_at(line: int, merges: dict[int, list[tuple[int, int]]]) -> Iterator[tuple[int, int]]:
    return (each for top, begun in merges.items() if top <= line for each in begun if each[1] >= line)


def _rows(sheet: CalamineSheet, markup: Markup) -> Iterator[Row]:
    """Yield the filled rows, from the first filled column. A merged cell counts in each of its rows."""
    if sheet.start is None or sheet.end is None:
        return
    left, merges = sheet.start[1], _merges(sheet)
    # To calamine, last rows of formulas with no result are empty.
    beyond = ((line, [""] * sheet.width) for line in sorted(markup.uncomputed) if line > sheet.end[0] + 1)
    open_ranges: list[tuple[int, int, Any]] = []
    rows: Iterable[Row] = chain(enumerate(sheet.iter_rows(), 1), beyond)
    for line, cells in rows:
        row: list[Any] = list(cells)
        for column in markup.uncomputed.get(line, ()):
            if 0 <= column - left < len(row):
                row[column - left] = UNCOMPUTED
        open_ranges = [each for each in open_ranges if each[1] >= line]
        is_filled = row.count("") < len(row) and not is_blank(row)
        if is_filled:
            for column, _, value in open_ranges:
                row[column] = value
        open_ranges += [(column, bottom, row[column]) for column, bottom in merges.get(line, ())]
        if is_filled:
            yield line, row


def _watched(
    rows: Iterable[Row],
    merges: dict[int, list[tuple[int, int]]],
    markup: Markup,
    layout: RowLayout,
    request: ReadRequest,
) -> Iterator[Row]:
    """Pass the rows on, and warn where they are not the rows that the sheet shows."""
    hidden, repeats, above = [], [], 0
    merged_to = dict.fromkeys(layout.positions, 0)
    for row in rows:
        line = row[0]
        if line in markup.hidden:
            hidden.append(line)
        if merges:
            if min(merged_to.values()) >= line:
                repeats.append(line)
            for top in range(above + 1, line + 1):
                merged_to |= {at: bottom for at, bottom in merges.get(top, ()) if at in merged_to}
            above = line
        yield row
    if hidden:
        request.warn(
            f"{layout.place} {hidden[0]}: rows that are hidden or filtered out were read too, "
            f"{len(hidden):,} in all. To leave them out, copy the visible rows to a new sheet"
        )
    if repeats:
        request.warn(
            f"{layout.place} {repeats[0]}: all the job's cells are merged with the row above, and count "
            f"again, in {len(repeats):,} rows. If such rows are one person, give a sheet with one row each"
        )
