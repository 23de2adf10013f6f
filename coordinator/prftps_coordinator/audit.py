"""`prftps check`: a job's cost and exposure, as data, as text and as a picture."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from types import ModuleType
from typing import Any

import networkx as nx

from prftps import storage
from prftps.errors import InputError
from prftps.site import review
from prftps.text import aligned
from prftps_coordinator import cost, exposure
from prftps_coordinator.degree import largest_degree
from prftps_coordinator.job import Job
from prftps_coordinator.resilience import spare_losses

FORECAST_ROWS = 10_000
_MOST_SPARE = 16  # or as many as the job asks for; counting on takes long in a dense graph
_PARTED = (
    "the agents start at different points under a fixed step, so any one of them can work out every site's "
    "own sums"
)


def audit(
    job: Job, colluders: Sequence[str], tapped: Sequence[exposure.Edge], rows: int = FORECAST_ROWS
) -> dict[str, Any]:
    graph, protection, values = job.graph, job.plan.protection, job.plan.task.typical_length(job.plan.solver)
    found = exposure.groups(graph, colluders, tapped)
    parted = _starts_differ(job)
    if parted and (colluders or tapped):
        found = [[name] for group in found for name in group]
    splitting = exposure.splitting_coalition(graph)
    d_max = largest_degree(graph)
    costs = cost.costs(graph, d_max, values)
    most_spare = max(_MOST_SPARE, job.plan.protocol.max_losses)
    spare = spare_losses(graph, most_spare)
    return {
        "job": job.plan.name,
        "digest": job.plan.digest,
        "min_rows": protection.min_rows,
        "privacy": _privacy(job, rows),
        "guard": protection.promise(),
        "reveals": protection.pooled_values(),
        "risks": protection.risks() + ([_PARTED] if parted else []),
        "cannot_hide": protection.limits(),
        "plain": not protection.manual_review_reasons(),
        "agents": len(graph),
        "edges": graph.number_of_edges(),
        "strongly_connected": True,
        "d_max": d_max,
        "d_max_is_exact": True,
        "spare_losses": spare,
        "spare_losses_is_exact": spare < most_spare,
        "max_losses": job.plan.protocol.max_losses,
        "values": values,
        "schedule": job.plan.protocol.schedule,
        "cost": {schedule: asdict(each) for schedule, each in costs.items()},
        "cut_vertices": exposure.cut_vertices(graph),
        "smallest_splitting_coalition": splitting,
        "splitting_search_is_complete": splitting is None or exposure.is_searchable(graph),
        "smallest_exposing_coalitions": {
            name: by[:1] if parted else by for name, by in exposure.exposing_coalitions(graph).items()
        },
        "helpful_edges": exposure.helpful_edges(graph, splitting),
        "colluders": colluders,
        "tapped": tapped,
        "groups": found,
        "exposed": exposure.exposed(found),
    }


def _privacy(job: Job, rows: int) -> dict[str, Any] | None:
    if not (cost := job.plan.protection.cost):
        return None
    noise, splitting = job.plan.protection.forecast(rows, len(job.graph)), exposure.cut_vertices(job.graph)
    return cost._asdict() | {"rows": rows, "noise": noise, "can_split_the_graph": splitting}


def _forecast(privacy: dict[str, Any] | None) -> dict[str, list[str]]:
    if privacy is None:
        return {}
    splitting = "holds against any one member, since none can split the graph"
    if names := ", ".join(privacy["can_split_the_graph"]):
        splitting = (
            f"is NOT enough, since one member can split the graph ({names}). The job runs only if each part "
            "has a site that adds the whole noise itself"
        )
    return {
        "Shared noise": [splitting],
        f"On {privacy['rows']:,} simulated rows (set --rows), with equally common levels and outcomes": [
            f"{name}: {words}" for name, words in privacy["noise"].items()
        ],
    }


def _starts_differ(job: Job) -> bool:
    starts = {tuple(site.start) if site.start and any(site.start) else () for site in job.sites.values()}
    return job.plan.solver.step is not None and job.plan.task.uses_solver and len(starts) > 1


def describe(job: Job, report: dict[str, Any]) -> str:
    costs = [
        (
            f"{name} (this job)" if name == report["schedule"] else name,
            *(f"{number:,}" for number in each.values()),
        )
        for name, each in report["cost"].items()
    ]
    splitting, exposing = report["smallest_splitting_coalition"], report["smallest_exposing_coalitions"]
    is_sure = report["splitting_search_is_complete"]
    doubt = "" if is_sure else " (too large to search fully: a smaller one may exist)"
    lines = [
        f"{report['job']}: {report['agents']} agents, {report['edges']} edges, strongly connected, "
        f"D_max {report['d_max']}",
        f"\nOne average of {report['values']:,} values, over all agents:",
        aligned([("schedule", "set-up rounds", "rounds", "frames", "bytes"), *costs]),
        f"\nSmallest coalition that splits the honest agents: {', '.join(splitting or ['none'])}{doubt}",
        f"Agents that can do so alone (cut vertices): {', '.join(report['cut_vertices'] or ['none'])}",
        f"Edges that would help: {', '.join(map(' -> '.join, report['helpful_edges'])) or 'none'}",
        "Losses of links and members that the graph tolerates, with its sites still private: "
        f"{'' if report['spare_losses_is_exact'] else 'at least '}{report['spare_losses']} (the job allows "
        f"{report['max_losses'] or 'none'})",
        "\nSmallest coalition that exposes each agent:",
        *(f"  {name}: {', '.join(coalition)}" for name, coalition in exposing.items()),
        "",
        review.as_sections(
            f"The task, with digest {report['digest']}",
            review.offer(job.plan, report["risks"]) | _forecast(report["privacy"]),
        ),
    ]
    if report["colluders"] or report["tapped"]:
        lines.append("\nThis adversary can learn the sum over each of these groups:")
        lines += [f"  {', '.join(group)}" for group in report["groups"]]
        lines.append(f"Exposed: {', '.join(report['exposed'] or ['nobody'])}")
        if report["risks"] and not report["exposed"]:
            lines[-1] = "Exposed by the graph: nobody. The task can still expose sites or rows: see its risks"
    return "\n".join(lines)


def pyplot() -> ModuleType:
    try:
        import matplotlib
    except ImportError:
        raise InputError('drawing needs matplotlib: in the checkout, run pip install ".[plot]"') from None
    matplotlib.use("agg")
    from matplotlib import pyplot

    return pyplot


def draw(job: Job, report: dict[str, Any], path: Path) -> None:
    graph, plot = job.graph, pyplot()
    roles = {"colluder": report["colluders"], "exposed": report["exposed"]}
    if not (report["colluders"] or report["tapped"]):
        alone = [name for name, by in report["smallest_exposing_coalitions"].items() if len(by) == 1]
        roles = {"cut vertex": report["cut_vertices"], "exposed to one neighbour": alone}
    roles["other"] = [name for name in graph if not any(name in names for names in roles.values())]
    places = nx.kamada_kawai_layout(graph.to_undirected())
    figure, axes = plot.subplots(figsize=(min(5 + len(graph) / 8, 16),) * 2, layout="constrained")
    for (role, names), colour, shape in zip(
        roles.items(), ("#E69F00", "#F08080", "#B8DCF2"), "sDo", strict=True
    ):
        if names:
            nx.draw_networkx_nodes(graph, places, names, 450, colour, shape, ax=axes, label=role)
    colours = ["#D55E00" if edge in report["tapped"] else "#999999" for edge in graph.edges]
    nx.draw_networkx_edges(graph, places, edge_color=colours, node_size=600, ax=axes)
    nx.draw_networkx_labels(graph, places, font_size=9, ax=axes)
    title = f"{report['job']} (tapped edges in red)" if report["tapped"] else report["job"]
    axes.set_title(title, parse_math=False)
    axes.set_axis_off()
    figure.legend(loc="outside lower center", ncols=3, markerscale=0.5)
    try:
        with storage.writing(path):
            figure.savefig(path, dpi=110)
    except ValueError:
        raise InputError(f"cannot draw to {path}: name a .png, .svg or .pdf file") from None
