"""The files of SPSS, Stata and SAS. Their declared missing values arrive as gaps."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import pyreadstat

from prftps.errors import DataError
from prftps.tables.cells import Batch, Cells, Coded, ColumnReader
from prftps.tables.order import Order
from prftps.tables.totals import total_words

_BATCH_VALUES = 1 << 24  # each is a Python object on the way


def read_statistical(path: Path, order: Order, kind: str) -> Iterator[Batch]:
    read = getattr(pyreadstat, f"read_{kind}")
    options = {"output_format": "dict"} | ({"encoding": order.data.encoding} if order.data.encoding else {})
    try:
        about = read(path, metadataonly=True, **options)[1]
        order.check_rows(about.number_rows or 0)
        wanted = [about.column_names[at] for at in order.positions(about.column_names)]
        first = about.column_names[0]
        chosen, step = list({first, *wanted}), _BATCH_VALUES // len(wanted)
        done, count = 0, step
        while count == step and done != about.number_rows:
            found = read(path, usecols=chosen, row_offset=done, row_limit=step, **options)[0]
            count = len(found[first])
            order.check_rows(done + count)
            columns: list[Cells] = [
                _labelled(Coded.of(found[name]), about.variable_value_labels.get(name, {}), reader)
                for name, reader in zip(wanted, order.readers, strict=True)
            ]
            totals = total_words(found[first])
            yield Batch(columns, f"{path}, row", range(done + 1, done + count + 1), totals)
            done += count
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError):
        raise DataError(
            f"{path} is cut short or damaged, or its text is not in the encoding that it states: "
            "export it again, or set encoding in the site file's [data]"
        ) from None


def _labelled(cells: Coded, labels: Mapping[object, str], reader: ColumnReader) -> Coded:
    """A column reads as its labels if the job knows more of them than of its codes."""
    by_label = sum(map(reader.knows, labels.values())) > sum(map(reader.knows, labels))

    def meant(code: object) -> object:
        if reader.is_missing_code(code) or (code in labels and reader.is_missing_code(labels[code])):
            return None
        return labels.get(code, code) if by_label else code

    return Coded(list(map(meant, cells.distinct)), cells.places)
