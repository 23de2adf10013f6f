"""A study: several analyses on one cohort."""

import difflib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import pairwise
from typing import Annotated

from msgspec import Meta, field

from prftps.plan.formula import Formula, parse
from prftps.plan.model import Errors, Family, Model
from prftps.schema import Amount, DeclaredLevels, Levels, Table, Text, check_names, fold, levels_as_text

_MAX_ANALYSES, _MAX_TIMES = 50, 5000
_ALIKE = 0.8  # by difflib's ratio


class Describe(Table, tag_field="kind", tag="describe"):
    name: Text
    columns: Annotated[list[Text], Meta(min_length=1, max_length=200)]
    by: Text | None = None


class _Fit(Table, tag_field="kind"):
    name: Text
    formula: str
    errors: Errors | None = None
    cluster: Text | None = None
    l1: Amount = 0.0
    l2: Amount = 0.0
    bounds: dict[Text, tuple[float, float]] = field(default_factory=dict)


class Cox(_Fit, tag="cox"):
    pass


class Glm(_Fit, tag="regression"):
    family: Family = "gaussian"
    weight: Text | None = None
    offset: Text | None = None
    exposure: Text | None = None
    trials: Text | None = None


class KaplanMeier(Table, tag_field="kind", tag="kaplan-meier"):
    name: Text
    formula: str
    times: Annotated[list[Amount], Meta(min_length=1, max_length=_MAX_TIMES)]

    @cached_property
    def parsed(self) -> Formula:
        return parse(self.formula)

    @property
    def time(self) -> str:
        return self.parsed.time or ""

    @property
    def event(self) -> str:
        return self.parsed.outcome.name

    @property
    def by(self) -> str | None:
        return next((term[0].name for term in self.parsed.terms if term), None)


Analysis = Describe | Glm | Cox | KaplanMeier


class Study(Table, tag_field="kind", tag="study"):
    analyses: Annotated[list[Analysis], Meta(min_length=1, max_length=_MAX_ANALYSES)]
    levels: DeclaredLevels = field(default_factory=dict)

    @cached_property
    def level_names(self) -> Levels:
        return levels_as_text(self.levels)

    @cached_property
    def models(self) -> dict[str, Model]:
        found = {}
        for analysis in self.analyses:
            if isinstance(analysis, Glm | Cox):
                with _within(analysis):
                    found[analysis.name] = _model(analysis, self.level_names)
        return found

    @cached_property
    def values(self) -> list[str]:
        """Every column but those that only tell groups of rows apart."""
        found: list[str] = []
        for analysis in self.analyses:
            if isinstance(analysis, Describe):
                found += [*analysis.columns, *filter(None, [analysis.by])]
            elif isinstance(analysis, KaplanMeier):
                found += [analysis.time, analysis.event, *filter(None, [analysis.by])]
            else:
                found += self.models[analysis.name].values
        return list(dict.fromkeys(found))

    @cached_property
    def columns(self) -> list[str]:
        identifiers = (model.identifier for model in self.models.values())
        return list(dict.fromkeys([*self.values, *filter(None, identifiers)]))

    def __post_init__(self) -> None:
        check_names([analysis.name for analysis in self.analyses], "analysis's name")
        for analysis in self.analyses:
            with _within(analysis):
                _check(analysis, self.level_names)
        check_names(self.columns, "column")
        # Levels may outlive the analysis that used them, but a misspelt name would leave a code as a number.
        undeclared = {fold(name): name for name in self.columns if name not in self.levels}
        for name in self.levels.keys() - set(self.columns):
            if close := difflib.get_close_matches(fold(name), undeclared, 1, _ALIKE):
                raise ValueError(
                    f"levels are given for {name!r}, which no analysis uses: is it {undeclared[close[0]]!r}?"
                )


@contextmanager
def _within(analysis: Analysis) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"the analysis {analysis.name!r}: {error}") from None


def _model(analysis: Glm | Cox, levels: Levels) -> Model:
    formula = parse(analysis.formula)
    if isinstance(analysis, Cox) != bool(formula.time):
        raise ValueError(
            'Surv(time, event) is the outcome of kind = "cox" and "kaplan-meier", and of no other'
        )
    options = {
        key: getattr(analysis, key) for key in analysis.__struct_fields__ if key not in ("name", "formula")
    }
    family = options.pop("family", "cox")
    return Model(family, formula.outcome, formula.terms, levels, formula.time, formula.group, **options)


def _check(analysis: Analysis, levels: Levels) -> None:
    if isinstance(analysis, Describe):
        check_names(analysis.columns, "column")
    elif isinstance(analysis, KaplanMeier):
        formula = analysis.parsed
        variables = [variable for term in formula.terms for variable in term]
        if (
            not formula.time
            or formula.group
            or len(variables) > 1
            or any(v.name != v.expression for v in variables)
        ):
            raise ValueError("write Surv(time, event) ~ COLUMN, or ~ 1 for one curve")
        if analysis.time in levels or len(levels.get(analysis.event, ())) > 2:
            raise ValueError("the time must be a number, and the event 0 or 1, or one of two levels")
        if any(earlier >= later for earlier, later in pairwise(analysis.times)):
            raise ValueError("the times must rise")
    else:
        return
    if analysis.by and analysis.by not in levels:
        raise ValueError(f"{analysis.by!r} makes the groups, so declare its levels in [task.levels]")
