"""A job in plain words: what it asks, what everybody will learn, and what is risky about it."""

import textwrap
from collections.abc import Sequence

from prftps.core.exchange import Neighbours
from prftps.notices import printable
from prftps.plan import Plan, Protocol
from prftps.site.policy import Policy

_WIDTH = 100
_MASKS = (
    "masks its sums before it sends them (secure aggregation). That assumes honest-but-curious members, who "
    "follow the protocol but may study all that they receive."
)


def review(
    plan: Plan,
    neighbours: Neighbours,
    more_risks: Sequence[str] = (),
    cost: str | None = None,
    policy: Policy | None = None,
) -> str:
    columns = plan.protection.columns_in_words()
    links = (
        f"receives from {', '.join(neighbours.sources)}, and sends to {', '.join(neighbours.targets)}. If "
        "all of these neighbours collude, they learn this site's own sums."
    )
    return as_sections(
        f"The job {plan.name}, with digest {plan.digest}",
        {
            "It computes": plan.task.in_words(),
            "From the columns": ["; ".join(columns) or "none"],
            "This site": [_MASKS, links],
            "It costs": [cost] if cost else [],
            "It assumes": plan.protection.assumptions(policy, neighbours),
            **offer(plan, [*plan.protection.risks(), *more_risks]),
        },
    )


def offer(plan: Plan, all_risks: list[str]) -> dict[str, list[str]]:
    protection = plan.protection
    return {
        "Every member learns": protection.pooled_values(),
        protection.promise_heading: [protection.promise()],
        protection.limits_heading: protection.limits(),
        "It may go on after losses": losses_in_words(plan.protocol),
        "Risks": all_risks or [protection.no_risk],
    }


def summary(plan: Plan) -> str:
    computes = f"the job {plan.name} computes {'; '.join(plan.task.in_words())}"
    losses = " ".join(losses_in_words(plan.protocol))
    return printable(f"{computes}. It may go on after losses. {losses}" if losses else computes)


def losses_in_words(protocol: Protocol) -> list[str]:
    """Say what a site agrees to with each of the job's limits on losses."""
    silent, lines = f"silent for {protocol.seconds_to_loss:.3g} s", []
    if links := protocol.max_lost_links:
        lines.append(
            f"Up to {links} link{'s' if links > 1 else ''} may be declared lost, once {silent}. No sum "
            "changes, but fewer neighbours may then be enough to learn this site's own sums, if they "
            "collude."
        )
    if members := protocol.max_lost_members:
        lines.append(
            f"Up to {members} member{'s' if members > 1 else ''} may be declared lost, once {silent}. If "
            "this site is lost, it gets no result, and the others may work out its part from their averages "
            "before and after. If another is, the averages are over fewer sites, and fewer colluders are "
            "enough to learn this site's part."
        )
    return lines


def as_sections(title: str, sections: dict[str, list[str]]) -> str:
    lines = [printable(title)]
    for heading, items in sections.items():
        lines += [f"{heading}:"] if items else []
        for item in map(printable, items):
            lines += textwrap.wrap(
                item, _WIDTH, initial_indent="  - ", subsequent_indent="    ", break_on_hyphens=False
            )
    return "\n".join(lines)
