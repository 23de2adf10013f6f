"""What the sections of survival curves and of cumulative incidences share."""

import math
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

from prftps_studies.guard.rounding import Counted, rounding_note
from prftps_studies.guard.rules import FULL_INTERVAL, MAX_OPEN_TIMES
from prftps_studies.result_types import AtRisk, CurvesResult, Number
from prftps_studies.section import Beneath, Line, RoundedCount, about, bound, count, few, is_in_full

WITHHELD = (
    'A group\'s estimates are suppressed (shown as "hidden"), and are not drawn, where they would rest on '
    "a small cell."
)

ByCause = Mapping[str, list[int | None]]  # each group's total events

_SHOWN_TIMES = 6  # that have their numbers at risk beneath the figure
_ENOUGH_AT_RISK = 10  # with fewer, a curve is not read closely anyway
_WORTH_SAYING = 0.0005  # a smaller error does not show in three digits


def label(result: CurvesResult[Any], group: str) -> str:
    return f"{result['by']}={group}" if result["by"] else ""


def line(curve: AtRisk, first: float, values: Sequence[float], band: Sequence[Sequence[Number]]) -> Line:
    end = [*curve["at_risk"], 0].index(0)  # where nobody is left
    return Line([0, *curve["times"][:end]], [first, *values[:end]], [(first, first), *band[:end]])


def reveals_small_cell(
    n: int | None, events: Sequence[int | None], risks: Sequence[float], min_rows: int
) -> bool:
    """Tell whether a group's last risk of some cause, times its size, would count a few people.

    Its other causes must then go too, since with the number at risk they leave those few.
    """
    if n is None or None in events:
        return True
    return any(0 < round(risk * n) < min_rows for risk in risks)


def outcome_counts(result: CurvesResult[Any], totals: ByCause, min_rows: int) -> Counted:
    """Count, for each group, the censored and then each cause, by their places."""
    found = {}
    for group, curve in result["curves"].items():
        events = totals[group]
        censored = (curve["n"] or 0) - sum(filter(None, events))
        for way, people in enumerate([censored, *events]):
            found[label(result, group), f"way {way}"] = None if people and people < min_rows else people
    return found


def shown_events(
    result: CurvesResult[Any], totals: ByCause, min_rows: int
) -> tuple[dict[str, list[str]], list[str]]:
    """Write each group's events by cause, and any note.

    A small cell in one group would follow from the others'.
    """
    is_rounded = bool(result.get("rounded")) or None in outcome_counts(result, totals, min_rows).values()

    def shown(events: int | None, n: int | None) -> str:
        if events is None or (n and 0 < n - events < min_rows):
            return few(events, min_rows, of=n)
        return (about if is_rounded else count)(events, min_rows)

    curves = result["curves"].items()
    found = {group: [shown(events, curve["n"]) for events in totals[group]] for group, curve in curves}
    return found, [rounding_note(["events"])] if is_rounded else []


def beneath(result: CurvesResult[Any], drawn: Container[str], min_rows: int) -> Beneath | None:
    """Return the numbers at risk of the groups that are drawn."""
    curves = {name: curve for name, curve in result["curves"].items() if label(result, name) in drawn}
    return numbers_at_risk(curves, min_rows) if curves else None


def numbers_at_risk(curves: Mapping[str, AtRisk], min_rows: int) -> Beneath:
    """Write the numbers at risk just after some of the times at which every group was counted."""
    after = {
        name: dict(zip([0, *curve["times"]], curve["at_risk"], strict=False))
        for name, curve in curves.items()
    }
    counted = set.intersection(*({0, *curve.get("counted_at", curve["times"])} for curve in curves.values()))
    times = sorted(time for time in counted if any(each.get(time) for each in after.values()))
    times = times[:: math.ceil(len(times) / _SHOWN_TIMES) or 1]

    def row(name: str) -> Iterable[str]:
        last, is_rounded = (
            None,
            isinstance(curves[name]["n"], RoundedCount),
        )  # the last that was shown in full
        for people in map(after[name].get, times):
            if people and is_rounded:
                people = RoundedCount(people, min_rows)
            yield few(people, min_rows, of=last)
            if is_in_full(1 if people is None else people, min_rows, of=last):
                last = people

    return Beneath("number at risk", times, {name: list(row(name)) for name in after})


def error_note(curve: AtRisk, error: float, key: str, whose: str) -> list[str]:
    """Say how far the estimates can be from the exact ones. `curve` is any group's."""
    within = bound(error, 2, math.ceil)
    note = f"Wherever at least {_ENOUGH_AT_RISK} are at risk, {key} is within {within} of {whose} own."
    if curve.get("counted_at", curve["times"]) != curve["times"]:
        note += (
            f" It is interpolated at some times. To avoid that, use one grid of up to {MAX_OPEN_TIMES} "
            'times, or set waive = ["grid"] in [disclosure].'
        )
    return [note] if error >= _WORTH_SAYING else []


def largest_error(curve: AtRisk, values: Sequence[float], bounds: Sequence[Sequence[float]]) -> float:
    """Bound a curve's error wherever enough are at risk.

    The number at risk is unknown at an interpolated time, so the last known one stands for it.
    """
    largest, at_risk = 0.0, curve["n"] or 0
    for value, ends, known in zip(values, bounds, curve["at_risk"], strict=True):
        at_risk = at_risk if known is None else known
        if at_risk >= _ENOUGH_AT_RISK:
            largest = max(largest, value - ends[0], ends[1] - value)
    return largest


def halving_method(min_rows: int) -> list[str]:
    method = (
        f"Intervals in which at least {FULL_INTERVAL * min_rows} people of a group had an event or were "
        "censored were split in half. In the others, the censored count as at risk for half of the interval."
    )
    return [method] if min_rows > 1 else []
