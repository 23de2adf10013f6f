"""Excel's workbooks. Cells are found by their addresses, which no row moves."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from prftps.errors import DataError
from prftps_studies.tables.request import ReadRequest
from prftps_studies.tables.rows import first_filled, is_blank
from prftps_studies.tables.strict.sheet import Row, Sheet, warn_of_total
from prftps_studies.tables.strict.values import Style
from prftps_studies.tables.workbook import UNCOMPUTED, check_date_system, load_sheet, markups_of

_UNREADABLE = "in a row with a date or duration that Python cannot hold"


def read_workbook(path: Path, request: ReadRequest) -> Sheet:
    markups = markups_of(path, request, any_ratio=True)
    sheet = load_sheet(path, partial(_choose, request=request))
    check_date_system(markup := markups.get(sheet.name), request)
    if markup and markup.uncomputed:
        request.warn(f"{request.name} has {UNCOMPUTED}. Such a cell reads as empty or as 0")
    if markup and markup.hidden:
        request.warn(f"{request.name}: hidden rows were read too. To leave them out, delete them")
    below = _rows(sheet)
    line, header = (0, request.data.header) if request.data.header else next(below, (0, []))
    skipped = [cells for _, cells in islice(below, request.data.skip_rows)]
    left = min(map(first_filled, skipped), default=0) if request.data.header else 0
    positions = [left + at for at in request.positions(header)]
    # Headings that are merged downwards make a header of several rows.
    merges = sheet.merged_cell_ranges or ()
    last = max((end + 1 for (top, at), (end, _) in merges if top < line and at in positions), default=0)
    first = left + first_filled(header)

    def rows() -> Iterator[Row]:
        for number, cells in below:
            if number > last:
                label, *wanted = (cells[at] if at < len(cells) else "" for at in (first, *positions))
                warn_of_total(label, request.name, request)
                yield number, wanted

    return Sheet(f"{request.name}, sheet {sheet.name!r}, row", Style("."), rows())


def _choose(book: CalamineWorkbook, request: ReadRequest) -> CalamineSheet:
    """Return the site's sheet, or else the one that is shown and begins with the job's columns."""
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if request.data.sheet is None:
        fitting = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    else:
        fitting = [name for name in names if name == request.data.sheet]
    if len(fitting) > 1 and not request.data.header:
        tops = {name: next(_rows(book.get_sheet_by_name(name)), (0, []))[1] for name in fitting}
        most = max(map(request.matches, tops.values()))
        fitting = [name for name, top in tops.items() if request.matches(top) == most]
    if len(fitting) != 1:
        raise DataError(f"{request.name}: set sheet in the site file's [data] to one of {names}")
    return book.get_sheet_by_name(fitting[0])


def _rows(sheet: CalamineSheet) -> Iterator[tuple[int, list[Any]]]:
    """Yield the filled rows, from column A. A merged cell is a cell of each of its rows."""
    grid = list(_grid(sheet))
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        if top < len(grid) and column < len(grid[top]):
            grid += ([""] * len(grid[top]) for _ in range(len(grid), bottom + 1))
            for row in grid[top + 1 : bottom + 1]:
                row[column] = grid[top][column]
    return ((line, cells) for line, cells in enumerate(grid, 1) if not is_blank(cells))


def _grid(sheet: CalamineSheet) -> Iterator[list[Any]]:
    """Yield rows one by one, since calamine gives up at a huge number formatted as a date or a duration."""
    if sheet.start is None or sheet.end is None:
        return
    margin, rows = [""] * sheet.start[1], sheet.iter_rows()
    for _ in range(sheet.end[0] + 1):
        try:
            cells = next(rows)
        except BaseException as error:  # Rust's panic is no Exception, and cannot be imported
            if not isinstance(error, OverflowError | ValueError) and type(error).__name__ != "PanicException":
                raise
            cells = [_UNREADABLE] * sheet.width
        yield [*margin, *cells]
