"""A job in plain words: what it asks, what everybody will learn, and what is risky about it."""

import textwrap
from collections.abc import Sequence

from prftps.core.exchange import Neighbours
from prftps.plan import DEFAULT_MIN_ROWS, Custom, Mean, Plan, Regression, levels_of, models_of
from prftps.plan.model import SITE, Model
from prftps.plan.study import Analysis, Describe, KaplanMeier, Study
from prftps.plan.terms import term_name

_MODELS = {"gaussian": "a linear", "binomial": "a logistic", "poisson": "a Poisson", "cox": "a Cox"}
_MANY_LEVELS = 20  # more than most real categories have, so possibly an identifier
_WIDTH = 100

NO_RISK_FOUND = (
    "none found in the job itself. But exact answers cannot hide rows from a member who sets out to decode "
    "the pooled values, and no guard changes that: take part only with members who have agreed not to try"
)


def review(plan: Plan, neighbours: Neighbours, more_risks: Sequence[str] = ()) -> str:
    levels = levels_of(plan.task)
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
            "It computes": tasks_of(plan),
            "From the columns": ["; ".join(columns) or "none"],
            "This site": [links],
            "Every member learns": pooled_values(plan),
            "The guard": [guard_of(plan)],
            "Risks": [*risks(plan), *more_risks] or [NO_RISK_FOUND],
        },
    )


def summary(plan: Plan) -> str:
    return printable(f"the job {plan.name} computes {'; '.join(tasks_of(plan))}")


def as_sections(title: str, sections: dict[str, list[str]]) -> str:
    lines = [printable(title)]
    for heading, items in sections.items():
        lines += [f"{heading}:"] if items else []
        for item in map(printable, items):
            lines += textwrap.wrap(
                item, _WIDTH, initial_indent="  - ", subsequent_indent="    ", break_on_hyphens=False
            )
    return "\n".join(lines)


def printable(text: str) -> str:
    """A job's text must not be able to move the cursor, or hide or reorder what is shown."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def tasks_of(plan: Plan) -> list[str]:
    task = plan.task
    if isinstance(task, Mean):
        return [f"the means of {', '.join(task.columns)}"]
    if isinstance(task, Custom):
        given = f", which is given the columns {', '.join(task.columns)}" if task.columns else ""
        return [f"the minimum of the mean of each site's own function{given}"]
    if isinstance(task, Regression):
        return [_model_in_words(task.model)]
    return [f"{analysis.name}: {_analysis_in_words(task, analysis)}" for analysis in task.analyses]


def _analysis_in_words(study: Study, analysis: Analysis) -> str:
    if not isinstance(analysis, Describe | KaplanMeier):
        return _model_in_words(study.models[analysis.name])
    by = f", by {analysis.by}" if analysis.by else ""
    if isinstance(analysis, Describe):
        return f"a table of {', '.join(analysis.columns)}{by}"
    times = analysis.times
    return (
        f"survival curves of {analysis.event} over {analysis.time}{by}, at {len(times)} times from "
        f"{times[0]:g} to {times[-1]:g}"
    )


def _model_in_words(model: Model) -> str:
    terms = ", ".join(term_name(term) for term in model.terms if term) or "nothing"
    parts = [f"{_MODELS[model.family]} regression of {model.outcome.name} on {terms}"]
    extras = {
        f"over the time {model.time}, within each site": model.time,
        "with no intercept": not (model.intercept or model.time),
        f"with a random intercept for {model.group}": model.group,
        f"weighted by {model.weight}": model.weight,
        f"with the offset {model.offset}": model.offset,
        f"with the exposure {model.exposure}": model.exposure,
        f"out of {model.trials} trials": model.trials,
        f"with errors clustered by {model.cluster}": model.cluster,
        "with robust errors": model.is_robust and not model.cluster,
        f"with the penalties l1 = {model.l1:g} and l2 = {model.l2:g}": model.penalised,
    }
    parts += [words for words, applies in extras.items() if applies]
    parts += [
        f"with {v.name} bent at {', '.join(f'{k:g}' for k in v.knots)}" for v in model.variables if v.knots
    ]
    parts += [f"with {name} from {lower:g} to {upper:g}" for name, (lower, upper) in model.bounds.items()]
    return ", ".join(parts)


def pooled_values(plan: Plan) -> list[str]:
    task, points = plan.task, f"at each trial point, in up to {plan.solver.max_iterations:,} iterations"
    if isinstance(task, Mean):
        return ["the number of sites, and each column's pooled count and mean"]
    if isinstance(task, Custom):
        return [
            "the number of sites, the mean of their starts, and the result",
            f"the pooled value, gradient and curvature of the function {points}",
        ]
    models, kinds = models_of(task), set(map(type, task.analyses)) if isinstance(task, Study) else set()
    values = [
        "the number of sites and of pooled rows, the pooled count of each level, and each column's "
        "mean and spread"
    ]
    if models:
        values += [
            f"the pooled deviance, its gradient, and weighted sums of products of each two columns, {points}",
            "the coefficients, with any standard errors",
        ]
    if any(model.is_robust for model in models):
        values.append("pooled sums of products of residuals and columns")
    if any(model.group for model in models):
        values.append("the number of groups, and pooled sums of products of their means")
    if Describe in kinds:
        values.append(
            "the table's counts, means and spreads by group, and counts of rows below values near "
            "its quartiles"
        )
    if KaplanMeier in kinds:
        values.append(
            "counts of events and of those at risk in each interval, and observed less expected events"
        )
    return values


def guard_of(plan: Plan) -> str:
    if plan.min_rows == 1:
        return "is off"
    return (
        f"prevents accidents, such as a level that fewer than {plan.min_rows} people have. It does not stop "
        f"a member who decodes exact sums. Members also learn how many sites have {plan.min_rows} rows in "
        "each level, or of about the same weight, but not which sites."
    )


def unguarded_warning(plan: Plan) -> str:
    if isinstance(plan.task, Custom):
        return "no guard covers a custom job: the pooled values show whatever the function lets them"
    return (
        "the job has no disclosure guard, so its pooled values can show single rows: "
        f"ask its operator for min_rows = {DEFAULT_MIN_ROWS} in [disclosure]"
    )


def risks(plan: Plan) -> list[str]:
    found = [unguarded_warning(plan)] if plan.min_rows == 1 else []
    if plan.solver.step is not None and not isinstance(plan.task, Mean):
        found.append(
            "with a fixed step, neighbours see each other's estimates, and a member that starts at a point "
            "of its own can work out every site's own sums. A site file's default policy stops that."
        )
    found += [
        f"{name} has {len(levels)} levels, whose sums are pooled apart: check that it is no identifier"
        for name, levels in levels_of(plan.task).items()
        if len(levels) > _MANY_LEVELS
    ]
    for model in models_of(plan.task):
        found += [
            f"{name} can make a few rows count far more than the rest"
            for name in (*model.amounts, model.offset)
            if name
        ]
        if any(lower > 0 or upper < 0 for lower, upper in model.bounds.values()):
            found.append("bounds force coefficients away from zero, which can aim the sums at chosen people")
        if model.group == SITE:
            found.append(
                "a random intercept for the site lets another member work out this site's own totals"
            )
    return list(dict.fromkeys(found))
