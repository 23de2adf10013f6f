"""Finds rows of totals and other summaries, which would otherwise be fitted as people."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise, takewhile
from typing import Literal, NamedTuple

from prftps.core.encoding import Floats
from prftps_studies.tables.cells import is_missing_text
from prftps_studies.tables.numbers import value_of
from prftps_studies.tables.summary_chances import FEWEST_VALUES, Body, adds_up

# Also for Arrow, so in the syntax that Python and RE2 share.
_WORDS = (
    r"(?:grand |sub-?)?totals?|sum|summe|gesamt(?:ergebnis|summe)?|insgesamt|totale|totaal|totalt|suma|somme"
    r"|soma|razem|overall|mean|average|median"
)
TOTAL_WORDS = rf"(?i)^\s*(?:{_WORDS}|.{{1,40}} totals?|totals? .{{1,40}})[\s:.]*$"
is_total_word = re.compile(TOTAL_WORDS).match
is_bare_word = re.compile(rf"(?i)\s*(?:{_WORDS})[\s:.]*").fullmatch
# These are also names and countries, so they count only where the values agree.
_is_short_word = re.compile(
    r"(?i)\s*(?:min(?:imum)?|max(?:imum)?|s\.?d|st(?:an)?d.{0,15}|sem?|var(?:iance)?|n|count|avg|range)[\s:.]*"
).fullmatch

_BLOCK_ROWS = 12  # at one end of a table; pandas describes a column in eight
EDGE_ROWS = 3 * _BLOCK_ROWS  # whose labels are needed: a block, and people to compare it with
_FEWEST_PEOPLE = 3
_FEWEST_FILLED = 10  # labels, among which a blank one stands out
_FIRST_SUBTOTALS = 4  # one of which must add up
# Chances that rows of people look like this. So one table in a million is refused for nothing.
_SURE, _DOUBTFUL = 1e-6, 2e-3
_TELLING = 0.02  # weaker matches do not add up, since neighbours in a sorted table are alike
_BY_WORD, _BY_ODD_LABEL = 1e-4, 1e-3  # each is doubtful alone, and sure with a good match


class Suspects(NamedTuple):
    rows: list[int]
    verdict: Literal["labelled", "unlabelled", "doubtful"]  # the first two are sure


def total_words(cells: Iterable[object]) -> dict[int, str]:
    """Return the rows of a first column that hold a word such as Total."""
    return {row: cell for row, cell in enumerate(cells) if isinstance(cell, str) and is_total_word(cell)}


def find_summaries(
    columns: Sequence[Floats], rows: int, words: Mapping[int, str], labels: Mapping[int, object]
) -> list[Suspects]:
    """Find summary rows from the numeric columns, words such as Total, and the labels at both ends."""
    if subtotals := _subtotals(columns, rows, sorted(words)):
        columns = [column.copy() for column in columns]
        for column in columns:
            column[subtotals] = math.nan
    counts = Counter(words.values())  # a "Total" that recurs is a kind of knee replacement
    single = {row: word for row, word in words.items() if counts[word] == 1 or subtotals}
    found = [Suspects(subtotals, "labelled")] if subtotals else []
    ends = [_TableEnd(range(rows)[::step][:EDGE_ROWS], single, labels) for step in (-1, 1)]
    core = range(rows)[_BLOCK_ROWS:-_BLOCK_ROWS]
    body = Body(columns, slice(core.start, core.stop))
    people = sorted({*range(rows)[:_BLOCK_ROWS], *range(rows)[-_BLOCK_ROWS:]})
    for end, other in (ends, ends[::-1]):
        taken = {row for suspects in found for row in suspects.rows}
        found += end.suspects(
            body, [row for row in people if row not in taken and row not in other.named], rows
        )
    return found


def _subtotals(columns: Sequence[Floats], rows: int, marked: list[int]) -> list[int]:
    """Return all the marked rows, if one amid the table sums up the rows above it."""
    for above, row in pairwise([-1, *marked[:_FIRST_SUBTOTALS]]):
        is_amid = row + len(marked) - marked.index(row) < rows
        known = [column for column in columns if math.isfinite(column[row])]
        if known and is_amid and row - above > FEWEST_VALUES:
            group = slice(above + 1, row)
            chance = Body(known, group).chance(row)
            if (chance is not None and chance < _SURE) or all(
                adds_up(each[group], each[row]) for each in known
            ):
                return marked
    return []


def _kind(label: object) -> str:
    if label is None or label != label or (isinstance(label, str) and is_missing_text(label)):
        return "blank"
    if not isinstance(label, str) or value_of(label) is not None:
        return "number"
    return "code" if any(map(str.isdigit, label)) else "word"


class _TableEnd:
    """The rows at one end of a table, from the outermost inwards."""

    def __init__(self, rows: Sequence[int], words: Mapping[int, str], labels: Mapping[int, object]) -> None:
        self._rows, self._words = rows, words
        # A label that recurs is a value, such as n for no, or a group that the table is sorted by.
        counts = Counter(map(str, labels.values()))
        self._single = {row for row, label in labels.items() if counts[str(label)] == 1}
        self._worded = {*words, *(row for row in self._single if _is_short_word(str(labels[row])))}
        self._kinds = [_kind(labels.get(row)) for row in rows]
        self.named = list(takewhile(lambda row: is_bare_word(words.get(row, "")), rows[:_BLOCK_ROWS]))

    def suspects(self, body: Body, people: list[int], rows: int) -> list[Suspects]:
        """Return the block that people are least likely to be."""
        best, chosen = _DOUBTFUL, Suspects([], "doubtful")
        for size in range(max(len(self.named), 1), min(_BLOCK_ROWS, rows - _FEWEST_PEOPLE) + 1):
            block = list(self._rows[:size])
            if block[-1] not in people:
                continue
            others = [row for row in people if row not in block]
            # Unlabelled rows that many others repeat tell nothing, and spare working out the statistics.
            if not self._has_label(block) and all(
                body.share_of_twins(row, others) >= _TELLING for row in block
            ):
                continue
            chance, suspects = self._judge(block, body, others)
            if chance < best:
                best, chosen = chance, suspects
        if chosen.verdict == "labelled":
            return [chosen]
        # A bare word needs no values to bear it out.
        rest = [row for row in chosen.rows if row not in self.named]
        found = [Suspects(self.named, "labelled"), Suspects(rest, chosen.verdict)]
        return [suspects for suspects in found if suspects.rows]

    def _is_odd(self, at: int, size: int) -> bool:
        """Return whether that label, in a block of that size, differs in kind from all those beyond it."""
        kind, usual = self._kinds[at], self._kinds[size:]
        if kind != "blank" and self._rows[at] not in self._single:
            return False
        fewest = _FEWEST_FILLED if kind == "blank" else _FEWEST_PEOPLE
        return len(set(usual)) == 1 and len(usual) >= max(fewest, size) and kind != usual[0]

    def _has_label(self, block: list[int]) -> bool:
        return any(row in self._worded or self._is_odd(at, len(block)) for at, row in enumerate(block))

    def _judge(self, block: list[int], body: Body, others: list[int]) -> tuple[float, Suspects]:
        chance, is_matched, is_labelled, has_odd = 1.0, True, False, False
        for at, (row, kind) in enumerate(zip(block, self._kinds, strict=False)):
            is_odd = self._is_odd(at, len(block))
            is_bare = bool(is_bare_word(self._words.get(row, "")))
            match = body.chance(row, others)
            if is_bare or (match is not None and row in self._worded):
                chance *= _BY_WORD
                is_labelled = True
            elif is_odd and (match is not None or kind != "blank"):
                # Odd labels come together, as when late entries are numbered 57a and 57b, so they count once.
                chance *= 1 if has_odd else _BY_ODD_LABEL
                is_labelled, has_odd = kind != "blank", True
            elif match is not None or body.is_empty(row):
                is_labelled = False
            else:
                return math.inf, Suspects([], "doubtful")
            if match is None:
                is_matched &= is_bare or body.is_empty(row)
            elif match < (1 if is_bare else _TELLING) and not body.repeats(row, block[:at]):
                chance *= match
            elif not (is_bare or is_odd):
                chance *= max(match, 1)
        if chance >= _SURE or not is_matched or all(map(body.is_empty, block)):
            return chance, Suspects(block, "doubtful")
        if is_labelled:  # the innermost row is, and no person stands beyond a labelled summary
            return chance, Suspects(block, "labelled")
        # Columns go together, so one person can well have the least or greatest value in each.
        is_ordinary = all(map(body.has_only_known_values, block))
        return chance, Suspects(block, "doubtful" if is_ordinary else "unlabelled")
