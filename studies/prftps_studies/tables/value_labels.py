"""The value labels of SPSS and Stata: whether a column means its codes or its labels."""

import re
from collections.abc import Mapping

from prftps_studies.tables.cells import Coded, ColumnReader
from prftps_studies.tables.numbers import value_of
from prftps_studies.tables.request import ReadRequest
from prftps_studies.tables.rules import ColumnError, key_of

_NO_ANSWER = re.compile(
    r"(?i)missing|refus|unknown|(?:n.t|not) know|no (?:answer|response)|not (?:asked|answered|stated)"
    r"|(?:not |in)applicable"
)


def labelled(cells: Coded, labels: Mapping[object, str], reader: ColumnReader, request: ReadRequest) -> Coded:
    """Replace codes by labels if the site says so, or if the job knows more of the labels than the codes."""

    def is_missing(code: object) -> bool:
        return reader.is_missing_code(code) or (code in labels and reader.is_missing_code(labels[code]))

    codes = [None if is_missing(code) else code for code in cells.distinct]
    by_label = reader.rules.labels
    if by_label is None:
        by_label = sum(map(reader.knows, labels.values())) > sum(map(reader.knows, labels))
        if labels and not (by_label or reader.column.is_identifier):
            _check_numerals({code: labels[code] for code in labels if not is_missing(code)}, reader, request)
            if reader.reads_numbers_as_is:
                _check_no_answers(
                    [code for code in codes if isinstance(code, int | float)], labels, reader, request
                )
    return Coded([labels.get(code, code) for code in codes] if by_label else codes, cells.places)


def _check_numerals(labels: Mapping[object, str], reader: ColumnReader, request: ReadRequest) -> None:
    """Refuse or warn if the labels are other numbers than their codes.

    Stata's encode gives the texts 0, 1 and 2 the codes 1, 2 and 3.
    """
    others = [
        label
        for code, label in labels.items()
        if not label.strip().isalpha() and value_of(label) not in (None, value_of(str(code)))
    ]
    if not others:
        return
    doubt = f"{request.name}, column {reader.column.name!r}: its labels are other numbers than its codes"
    remedy = f"in the site file's {key_of(reader.column.name)}, set labels = true for the labels, or false"
    if any(map(reader.knows, others)) and not reader.rules.recode:
        raise ColumnError(
            f"{doubt}, and the job's levels could mean either: {remedy} for the codes", reader.column.name
        )
    request.warn(f"{doubt}, and the codes were read: {remedy} to keep the codes")


def _check_no_answers(
    codes: list[float], labels: Mapping[object, str], reader: ColumnReader, request: ReadRequest
) -> None:
    """Warn of labelled codes that look like missing values.

    In any language, a labelled negative code beside plain amounts is seldom an amount.
    """
    plain = [code for code in codes if code not in labels and code == code]
    are_amounts = bool(plain) and min(plain) >= 0
    suspects = [
        code
        for code in codes
        if code in labels and ((are_amounts and code < 0) or _NO_ANSWER.search(labels[code]))
    ]
    if suspects:
        shown = ", ".join(f"{code:.10g}" for code in sorted(suspects))
        request.warn(
            f"{reader.column.name} has labelled codes that look like missing values, and were read as "
            f"numbers. If they are, set missing = [{shown}] in the site file's {key_of(reader.column.name)}"
        )
