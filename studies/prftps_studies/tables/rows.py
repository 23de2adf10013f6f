"""From rows of cells under a header to batches, for text files and workbooks alike."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from statistics import median_high

from prftps.errors import DataError
from prftps_studies.tables.cells import Batch, Cells, Coded
from prftps_studies.tables.numbers import value_of
from prftps_studies.tables.request import NOTE_ROWS, ReadRequest
from prftps_studies.tables.summary_rows import is_total_word, total_words

Row = tuple[int, Sequence[object]]  # its line, and its cells

_BATCH_ROWS = 4096
BLANKS = " \t\xa0\x1a"


@dataclass(frozen=True)
class RowLayout:
    place: str  # to which a line's number is added
    header: Sequence[object]
    positions: list[int]  # of the wanted columns
    label_at: int = 0  # where a row of totals would say so


def is_blank(cells: Sequence[object]) -> bool:
    return all(isinstance(cell, str) and not cell.strip(BLANKS) for cell in cells)


def first_filled(cells: Sequence[object]) -> int:
    return next((at for at, cell in enumerate(cells) if not is_blank([cell])), 0)


def likely_header(rows: Sequence[Row], request: ReadRequest) -> Row:
    """Return the row with the site's own names for columns, or else the first that is no title."""
    named = max(rows, key=lambda row: request.matches(row[1]), default=(0, []))
    filled = [sum(not is_blank([cell]) for cell in cells) for _, cells in rows]
    widths = [count for count in filled if count > 1]
    if request.matches(named[1]) or not widths:
        return named
    fewest = max(median_high(widths) - 1, 2)  # row names have no heading
    return next(row for row, count in zip(rows, filled, strict=True) if count >= fewest)


def batches(rows: Iterable[Row], layout: RowLayout, request: ReadRequest) -> Iterator[Batch]:
    """Gather the wanted cells of the rows that belong to the table into batches."""
    for part in _in_parts(_fitted(_without_notes(rows, layout, request), layout)):
        lines, cells = zip(*part, strict=True)
        columns: list[Cells] = [Coded.of([row[at] for row in cells]) for at in layout.positions]
        labels = [_label(row, layout) for row in cells]
        yield Batch(columns, layout.place, lines, total_words(labels), labels.__getitem__)


def _in_parts(rows: Iterable[Row]) -> Iterator[list[Row]]:
    """Group rows into batches. Those above a malformed row come before its error, so the first fault wins."""
    part: list[Row] = []
    try:
        for row in rows:
            part.append(row)
            if len(part) == _BATCH_ROWS:
                yield part
                part = []
    except DataError:
        if part:
            yield part
        raise
    if part:
        yield part


def _label(cells: Sequence[object], layout: RowLayout) -> object:
    """Return a row's label, which may also stand in the margin to the left of the table."""
    for cell in cells[: layout.label_at]:
        if isinstance(cell, str) and cell.strip(BLANKS) and value_of(cell) is None:
            return cell
    return cells[layout.label_at] if layout.label_at < len(cells) else None


def _fitted(rows: Iterable[Row], layout: RowLayout) -> Iterator[Row]:
    width = len(layout.header)
    named = max(at for at, name in enumerate(layout.header) if not is_blank([name])) + 1
    for line, cells in rows:
        if len(cells) < named and is_total_word(str(_label(cells, layout))):
            cells = [*cells, *[""] * width]
        if len(cells) < named or not is_blank(cells[width:]):
            raise DataError(
                f"{layout.place} {line}: {len(cells)} cells, but the header has {width}: a cell that holds "
                "the delimiter needs quotes. See also header, delimiter, row_names and skip_rows in the "
                "site file's [data]"
            )
        yield line, cells


def _without_notes(rows: Iterable[Row], layout: RowLayout, request: ReadRequest) -> Iterator[Row]:
    """Drop blank rows, and notes below the table.

    Also drops blank rows. What looks like a note is held back until the table goes on, or ends.
    """
    held: list[Row] = []
    for row in rows:
        if is_blank(row[1]):
            continue
        held.append(row)
        if not _is_note(row[1], layout, request):
            yield from held
            held.clear()
        elif len(held) > NOTE_ROWS:
            yield held.pop(0)
    if held:
        request.warnings.append(
            f"{layout.place} {held[0][0]}: left out the rest, which is notes and holds no values"
        )


def _is_note(cells: Sequence[object], layout: RowLayout, request: ReadRequest) -> bool:
    """Return whether a row is mostly empty, and has no number or level in it."""
    filled = 0
    for cell in cells:
        if not isinstance(cell, str) or cell[:1].isdigit() or value_of(cell) is not None:
            return False
        filled += bool(cell.strip(BLANKS))
    wanted = zip(request.readers, layout.positions, strict=True)
    if len(cells) >= len(layout.header) and filled * 2 >= len(layout.header):
        return False
    return filled * 2 <= len(layout.header) and not any(
        reader.knows(cells[at]) for reader, at in wanted if at < len(cells)
    )
