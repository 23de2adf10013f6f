"""A job in plain words: what it asks, what everybody will learn, and what is risky about it."""

import textwrap
from collections.abc import Sequence

from prftps.core.exchange import Neighbours
from prftps.notices import printable
from prftps.plan import DEFAULT_MIN_ROWS, Plan
from prftps.studies.guard import plain
from prftps.studies.guard.rules import WITHOUT
from prftps.studies.private import words
from prftps.tasks.custom import Custom
from prftps.tasks.mean import Mean

NO_RISK_FOUND = "none found beyond what exact answers cannot hide: the job is plain"
_OF_EXACT = "The guard", "Exact answers cannot hide", NO_RISK_FOUND
_OF_PRIVATE = "The guarantee", "It does not cover", "none found beyond those"
_WIDTH = 100
_DECODING = (
    "rows, from a member who sets out to decode the pooled values. No guard changes that: take part only "
    "with members who have agreed not to try"
)


def review(
    plan: Plan, neighbours: Neighbours, more_risks: Sequence[str] = (), cost: str | None = None
) -> str:
    levels = plan.task.used_levels
    columns = [
        f"{name} ({', '.join(levels[name])})" if name in levels else name for name in plan.task.columns
    ]
    links = (
        f"receives from {', '.join(neighbours.sources)}, and sends to {', '.join(neighbours.targets)}. "
        "If all of them collude, they learn this site's own sums."
    )
    return as_sections(
        f"The job {plan.name}, with digest {plan.digest}",
        {
            "It computes": plan.task.in_words(),
            "From the columns": ["; ".join(columns) or "none"],
            "This site": [links],
            "It costs": [cost] if cost else [],
            **offer(plan, [*risks(plan), *more_risks]),
        },
    )


def offer(plan: Plan, all_risks: list[str]) -> dict[str, list[str]]:
    promise, limits, no_risk = _OF_PRIVATE if plan.privacy else _OF_EXACT
    return {
        "Every member learns": pooled_values(plan),
        promise: [guard_of(plan)],
        limits: cannot_hide(plan),
        "Risks": all_risks or [no_risk],
    }


def cannot_hide(plan: Plan) -> list[str]:
    if plan.privacy:
        return list(words.LEFT_OUT)
    return [_DECODING, *dict.fromkeys(plan.task.cannot_hide())]


def summary(plan: Plan) -> str:
    return printable(f"the job {plan.name} computes {'; '.join(plan.task.in_words())}")


def as_sections(title: str, sections: dict[str, list[str]]) -> str:
    lines = [printable(title)]
    for heading, items in sections.items():
        lines += [f"{heading}:"] if items else []
        for item in map(printable, items):
            lines += textwrap.wrap(
                item, _WIDTH, initial_indent="  - ", subsequent_indent="    ", break_on_hyphens=False
            )
    return "\n".join(lines)


def pooled_values(plan: Plan) -> list[str]:
    return [words.LEARNT] if plan.privacy else list(dict.fromkeys(plan.task.reveals(plan.solver)))


def guard_of(plan: Plan) -> str:
    if plan.privacy:
        return words.guarantee(plan.privacy)
    if plan.min_rows == 1:
        return "is off"
    return (
        f"prevents accidents, such as a level that fewer than {plan.min_rows} people have. It does not stop "
        f"a member who decodes exact sums. For it, members also learn the pooled counts of small cells, "
        "and how heavy the sites' heaviest rows are, but not whose they are."
    )


def unguarded_warning(plan: Plan) -> str:
    if isinstance(plan.task, Custom):
        return "no guard covers a custom job: the pooled values show whatever the function lets them"
    return (
        "the job has no disclosure guard, so its pooled values can show single rows: "
        f"ask its operator for min_rows = {DEFAULT_MIN_ROWS} in [disclosure]"
    )


def risks(plan: Plan) -> list[str]:
    if plan.privacy:
        return []
    found = [unguarded_warning(plan)] if plan.min_rows == 1 else []
    if plan.solver.step is not None and not isinstance(plan.task, Mean):
        found.append(
            "with a fixed step, neighbours see each other's estimates, and a member that starts at a point "
            "of its own can work out every site's own sums. A site file's default policy stops that."
        )
    asked = [f"{oddity} (so the job needs a person's approval)" for oddity in oddities(plan)]
    return list(dict.fromkeys([*found, *asked, *plan.task.risks()]))


def oddities(plan: Plan) -> list[str]:
    """What is never approved automatically."""
    if plan.privacy:  # whose guarantee holds for any job
        return []
    waivers = [f'the job waives the rule "{rule}", so {WITHOUT[rule]}' for rule in sorted(plan.waived)]
    task = plan.task
    return list(
        dict.fromkeys(
            [*waivers, *plain.oddities(task.models(), task.variables(), task.used_levels), *task.oddities()]
        )
    )
