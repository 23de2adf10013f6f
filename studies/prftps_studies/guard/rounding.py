"""Which counts the report rounds, since one analysis's could give back what another hides."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from prftps_studies.guard.rules import Guard

Counted = Mapping[tuple[str, str], int | None]  # by group and level


class CountedColumn(NamedTuple):
    analysis: str
    name: str
    sources: frozenset[str]  # the files' columns behind it
    where: frozenset[str]  # the analysis's own criteria
    counts: Counted
    is_main: bool  # a file's own column, in a table of the whole study. All such hide in step.


def to_round(guard: Guard, columns: Sequence[CountedColumn]) -> list[CountedColumn]:
    def gives_away(one: CountedColumn, other: CountedColumn) -> bool:
        if None in other.counts.values():
            return bool(one.sources & other.sources)
        if one.name != other.name or one.where <= other.where:
            return False
        shared = one.counts.keys() & other.counts.keys()
        differences = [abs((one.counts[key] or 0) - (other.counts[key] or 0)) for key in shared]
        return bool(guard.are_small(differences).any())

    return [
        one
        for one in columns
        if not one.is_main and any(gives_away(one, other) for other in columns if other is not one)
    ]


def rounding_note(names: Sequence[str]) -> str:
    return f"The counts of {', '.join(names)} are rounded, since a small cell could be derived from them."
