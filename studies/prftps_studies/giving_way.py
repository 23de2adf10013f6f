"""What a result says where the guard has left rows out or withheld them: the cause, and a remedy."""

import json
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from prftps_studies.result_types import GaveWay, Summaries, TableResult

_BARE_NAME = re.compile(r"[^\W\d][\w.]*")


def notes_on(entries: Sequence[GaveWay], analysis: str) -> Iterator[str]:
    """Yield a note for each set of rows that gave way, or for all the columns that did so for one reason."""
    alike: dict[str, tuple[GaveWay, list[str]]] = {}
    for entry in entries:
        _, columns = alike.setdefault(repr({**entry, "column": "column" in entry}), (entry, []))
        columns += [entry["column"]] if "column" in entry else []
    for entry, columns in alike.values():
        yield in_words(entry, analysis, columns)


def in_words(entry: GaveWay, analysis: str, columns: Sequence[str] = ()) -> str:
    missing, zero, criteria = entry.get("missing", []), entry.get("zero", []), entry.get("excluded", [])
    who = " or ".join(
        [
            *(f"lack {name}" for name in missing),
            *(f"have zero {name}" for name in zero),
            *(f"do not meet {text}" for text in criteria),
        ]
    )
    others = [repr(name) for name in entry["analyses"] if name != analysis]
    if analysis in entry["analyses"]:
        others.append("the rest of this table")
    beside = ", ".join(others)
    named, ways = ", ".join(columns), []
    if incomplete := ", ".join(dict.fromkeys(missing + zero)):
        ways.append(f"{'correct' if zero else 'complete'} {incomplete} in the files")
    if entry["is_withheld"]:
        conditions = [
            *(f"!is.na({_quoted(name)})" for name in missing),
            *(f"{_quoted(name)} > 0" for name in zero),
            *criteria,
        ]
        ways.append(
            f"add {json.dumps(conditions, ensure_ascii=False)} to where in [task], which takes those people "
            "out of every analysis"
        )
        return (
            f"The disclosure guard suppresses {named or 'this table'}: compared with {beside}, it would "
            f"reveal the small cell of people who {who}. To see it, {', or '.join(ways)}."
        )
    unwanted = [*dict.fromkeys(missing + zero), *(f"the condition {text}" for text in criteria)]
    ways.append(f"take {' and '.join(unwanted)} out of the study")
    return (
        f"The disclosure guard left out{f' of {named}, and counts as missing,' if columns else ''} a small "
        f"cell of people who {who}: compared with {beside}, the sums would reveal them. To keep them, "
        f"{', or '.join(ways)}."
    )


def _quoted(name: str) -> str:
    return name if _BARE_NAME.fullmatch(name) else f"`{name}`"


def with_hidden(table: TableResult, withheld: Collection[str]) -> TableResult:
    """Return a table's result, in which these columns are hidden. It was given none of their values."""

    def shown(columns: Summaries, has_rows: bool = True) -> Summaries:
        return {
            name: summary if has_rows and name not in withheld else _blank(summary)
            for name, summary in columns.items()
        }

    has_groups = table["by"] not in withheld
    groups = {name: shown(columns, has_groups) for name, columns in table["groups"].items()}
    table = {**table, "overall": shown(table["overall"]), "groups": groups}
    if not has_groups:
        whole, *sizes = table["sizes"]
        table["sizes"], table["without_group"] = [whole, *[None] * len(sizes)], None
    return table


def _blank(value: Any) -> Any:
    return {key: _blank(each) for key, each in value.items()} if isinstance(value, dict) else None
