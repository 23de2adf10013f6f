"""A site's columns, kinds and common levels, fit to send to a study's lead.

It has no counts at all, so none can be worked out from totals, or from an earlier dictionary.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from prftps.core.encoding import Floats
from prftps.errors import DataError
from prftps.notices import printable
from prftps.schema import fold
from prftps.site.policy import Policy
from prftps_studies.tables.cells import is_missing_text
from prftps_studies.tables.rules import Column, Rules
from prftps_studies.tables.schema_inference import Contents, contents, headings, kind_of
from prftps_studies.tables.validation import ValidationProblem, cell_text, read_all

_MAX_LEVELS = 60  # holds a country's states; with more, a column tells people or places apart
_MAX_CODES = 10  # whole numbers with more values are amounts, whose ends would be extremes
_MAX_LETTERS = 60  # a longer value is a sentence
_REPEATED_SHARE = 0.5  # of a category's rows have a value that others have too, unlike names or notes
_TEXT = "text or identifier"
_WHO = r"(patient|pat|pt|subject|subj|usubj|person|participant|respondent|case|record|study)"
# By a name's words. Such a column says whose row it is, so that a person's many rows count once.
_PERSON = re.compile(
    rf"({_WHO} ?)(id|no|nr|num|number|code|key|name)|patient|subject|person|participant|p?id|mrn|name"
)
_IDENTIFYING = re.compile(
    r"\b(id|identifier|uu?id|mrn|ssn|nhs|(sur|first|last|full)?name|initials|e?mail|(tele)?phone|address|street"
    r"|zip(code)?|post(al)? ?code|notes?|comments?|remarks?|free text)\b"
)


def dictionary(path: Path, rules: Rules, policy: Policy) -> tuple[dict[str, Any], list[str]]:
    """Return a file's data dictionary, and notes for the site, which quote no cell."""
    # min_rows = 1 is set to accept custom jobs, and is no consent to listing single people's values.
    min_rows = policy.min_rows if policy.min_rows > 1 else Policy().min_rows
    header = headings(path, rules, policy.columns or ())
    allowed = set(map(fold, header.names if policy.columns is None else policy.columns))
    persons = [name for name in header.names if _PERSON.fullmatch(_words(name))]
    problems: list[ValidationProblem] = []
    names = [name for name in header.names if fold(name) in allowed or name in persons]
    found = contents(path, names, rules, _MAX_LEVELS, problems)
    columns = [_column(name, each, min_rows) for name, each in found.items()]
    table, more = read_all(path, columns, rules)
    if more and not table.columns:
        raise DataError(more[-1].reason)
    if found and not table.rows:
        raise DataError(
            f"{path} has no rows below its header: export it again, or check [data] in the site file"
        )
    people = [table.columns[name] for name in persons if name in table.columns]
    people = [ids for ids in people if not np.isnan(ids).all()]
    entries = {
        column.name: _entry(column, table.columns.get(column.name), people, min_rows)
        for column in columns
        if fold(column.name) in allowed
    }
    for name in entries.keys() & {problem.column for problem in more if problem.values}:
        entries[name] = _with_unread_values(entries[name])
    if header.is_guess and policy.columns is None and not _is_header(found, entries):
        raise DataError(
            f"{path}: the row that would give the columns' names may be a person's values. If the file has "
            "no header row, set header in the site file's [data]. If that row does hold names, list those "
            "to show as columns in [policy]"
        )
    if not entries:
        raise DataError(
            f"{path} has no column that can be read and that the policy allows: check columns in the site "
            "file's [policy], and give the file's name for each as from in [columns.NAME]"
        )
    # A category's faults list its rare levels too, and a nearly empty column was read as numbers by default.
    quiet = {
        column.name for column in columns if column.levels or found[column.name].kinds.total() < min_rows
    }
    notes = [
        problem.reason.replace(str(path), "the file")
        for problem in problems + more
        if problem.column is None or (fold(problem.column) in allowed and problem.column not in quiet)
    ]
    return {"min_rows": min_rows, "columns": entries}, header.warnings + notes


def _words(name: str) -> str:
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).strip().casefold()


def _column(name: str, found: Contents, min_rows: int) -> Column:
    """Return the column as a job would ask for it, so that the agent's own reader gives its values."""
    if found.kinds.total() < min_rows:
        return Column(name, is_identifier=bool(_PERSON.fullmatch(_words(name))))
    kind = max(("text", "number", "date"), key=found.kinds.__getitem__)
    if kind == "date":
        return Column(name, is_date=True)
    if _PERSON.fullmatch(_words(name)) or _IDENTIFYING.search(_words(name)):
        return Column(name, is_identifier=True)
    if kind == "number" and not _has_codes_and_words(found, min_rows):
        return Column(name)
    if 0 < len(found.texts) <= _MAX_LEVELS:
        return Column(name, tuple(sorted(found.texts)))
    return Column(name, is_identifier=True)


def _has_codes_and_words(found: Contents, min_rows: int) -> bool:
    """Return whether a column mixes a few numbers with a common word, as in 0, 1, 2 and 3+."""
    words = {text: rows for text, rows in found.texts.items() if kind_of(text) == "text"}
    has_few_numbers = len(found.texts) <= min(_MAX_LEVELS, len(words) + _MAX_CODES)
    return has_few_numbers and max(words.values(), default=0) >= min_rows


def _with_unread_values(entry: dict[str, Any]) -> dict[str, Any]:
    """Mark that the column has values besides those described, but not which, or how many."""
    if entry["kind"] in (_TEXT, "unknown"):
        return entry
    return entry | {"rare_levels_withheld" if entry["kind"] == "category" else "other_values_withheld": True}


def _entry(column: Column, values: Floats | None, people: Sequence[Floats], min_rows: int) -> dict[str, Any]:
    if column.is_date or column.is_identifier:
        return {"kind": "date" if column.is_date else _TEXT}
    if values is None or _people_in(np.isfinite(values), people) < min_rows:
        return {"kind": "unknown"}
    distinct, rows = np.unique(values[np.isfinite(values)], return_counts=True)
    if (distinct % 1).any():
        return {"kind": "number"}
    without_levels = {"kind": _TEXT if column.levels else "whole number"}
    if not column.levels and distinct.size > _MAX_CODES:
        return without_levels
    counts = np.array([_people_in(values == value, people) for value in distinct])
    if rows[counts > 1].sum() <= _REPEATED_SHARE * rows.sum():
        return without_levels
    common = distinct[counts >= min_rows].tolist()
    levels = [column.levels[int(value)] if column.levels else cell_text(value) for value in common]
    if any(len(level) > _MAX_LETTERS for level in levels):
        return without_levels
    kind = {"kind": "category"} if column.levels else without_levels
    return kind | {"levels": levels, "rare_levels_withheld": len(levels) < distinct.size}


def _people_in(rows: np.ndarray[Any, np.dtype[np.bool_]], people: Sequence[Floats]) -> int:
    return min([int(rows.sum()), *(np.unique(ids[rows]).size for ids in people)])


def _is_header(found: Mapping[str, Contents], entries: Mapping[str, Any]) -> bool:
    """Return whether the guessed header is surely no person's row.

    No name may be a possible value of its column, and some column must have values unlike its name.
    A name may be one of its own listed levels, as y among n and y, if the others all speak for a header.
    """
    for name in found:
        has_digits = any(map(str.isdigit, name)) and not any(map(str.isalpha, name))
        if has_digits or kind_of(name) != "text":
            return False
    alike = {name for name, each in found.items() if name in each.texts}
    unlike = {
        name: entry["kind"]
        for name, entry in entries.items()
        if entry["kind"] not in (_TEXT, "unknown") and not is_missing_text(name) and name not in alike
    }
    if not alike:
        return bool(unlike)
    return (
        all(name in entries[name].get("levels", ()) for name in alike)
        and all(name in alike or name in unlike or _PERSON.fullmatch(_words(name)) for name in found)
        and len(unlike) > len(alike)
        and set(unlike.values()) != {"category"}  # of which any name could be a rare level
    )


def as_toml(found: Mapping[str, Any]) -> str:
    """Write the dictionary as TOML to paste into a job, with all but the levels in comments."""
    columns = found["columns"]
    width = max(len(printable(name)) for name in columns)
    lines = [
        f"# {printable(name):{width}}  {entry['kind']}"
        + ("; other values were suppressed" if entry.get("other_values_withheld") else "")
        for name, entry in columns.items()
    ]
    lines += ["", f"# Levels that at least {found['min_rows']} people have at this site.", "[task.levels]"]
    for name, entry in columns.items():
        if "levels" not in entry:
            continue
        is_category, notes = entry["kind"] == "category", []
        if not is_category:
            notes.append("if these numbers are codes")
        elif len(entry["levels"]) < 2:
            notes.append("a job needs two levels")
        key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)
        line = f"{'# ' if notes else ''}{key} = [{', '.join(map(_quoted, entry['levels']))}]"
        if entry["rare_levels_withheld"]:
            notes.append("rare levels were suppressed")
        if entry.get("other_values_withheld"):
            notes.append("other values were suppressed")
        lines.append(f"{line}  # {'; '.join(notes)}" if notes else line)
    if any(entry.get("rare_levels_withheld") for entry in columns.values()):
        lines.append(
            "# A level that the job does not declare is refused, unless the site recodes or drops it."
        )
    return "\n".join(lines)


def _quoted(text: str) -> str:
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(each if each.isprintable() else f"\\U{ord(each):08x}" for each in escaped) + '"'
