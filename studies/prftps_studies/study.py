"""A study: several analyses, with who is in them and the variables that they share."""

import difflib
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Literal, cast, get_args

import msgspec
from msgspec import UNSET, Meta, UnsetType, field

from prftps.core.averaging import Program
from prftps.schema import DeclaredLevels, Levels, Text, check_names, fold, levels_as_text
from prftps.solvers.settings import Solver
from prftps.tasks.inputs import Result
from prftps.tasks.protection import Disclosure, Protection
from prftps.tasks.task import Shortfall
from prftps.text import aligned
from prftps_studies.analyses import AnyAnalysis
from prftps_studies.cohort import Cohort
from prftps_studies.computation import COUNTS_AND_SPREADS, Setting, TableTask, dropped_rows
from prftps_studies.decoding import decode_study
from prftps_studies.fitting.model import Model
from prftps_studies.flow import Flow
from prftps_studies.formulas.derived import Derived
from prftps_studies.formulas.terms import Variable
from prftps_studies.guard.cells import Cells
from prftps_studies.guard.rounding import CountedColumn, to_round
from prftps_studies.labels import Labels
from prftps_studies.private.kinds import private_section
from prftps_studies.private.messages import in_methods
from prftps_studies.published import as_published, counts_to_round
from prftps_studies.result_types import AsAsked, ExactStudyResult, StudyResult
from prftps_studies.running import Analysed, run_parts
from prftps_studies.section import Section
from prftps_studies.selection import Selection, needs_of_study, parts_of_study, select
from prftps_studies.tables.reader import Table
from prftps_studies.tables.rules import Column
from prftps_studies.uses import check_uses

_MAX_ANALYSES = 50
_ALIKE = 0.8  # by difflib's ratio
_Bound = Annotated[float, Meta(ge=-1e15, le=1e15)]
_KINDS = {kind.__struct_config__.tag: kind for kind in get_args(AnyAnalysis)}


class Study(TableTask, tag="study"):
    analyses: Annotated[list[AnyAnalysis], Meta(min_length=1, max_length=_MAX_ANALYSES)]
    levels: DeclaredLevels = field(default_factory=dict)
    where: list[str] | UnsetType = UNSET
    missing: Literal["cohort", "by-analysis"] | UnsetType = UNSET
    derived: dict[Text, str] | UnsetType = UNSET
    labels: dict[Text, Text] | UnsetType = UNSET
    units: dict[Text, Text] | UnsetType = UNSET
    ranges: dict[Text, tuple[_Bound, _Bound]] | UnsetType = UNSET  # for differential privacy

    def __post_init__(self) -> None:
        check_names([analysis.name for analysis in self.analyses], "analysis's name")
        self.definitions = Derived(self.derived or {}, levels_as_text(self.levels))
        self.criteria = self.definitions.criteria(self.where or ())
        self.parts = parts_of_study(self.analyses, self.definitions, self.criteria, self.shares_rows)
        check_uses(self.analyses, self.definitions)
        check_names([*self.columns, *self.definitions.expressions], "column")
        for name, (lowest, highest) in (self.ranges or {}).items():
            if name in self.definitions.levels or lowest >= highest:
                raise ValueError(
                    f"the range of {name!r} must be [lowest, highest], for a column with no levels"
                )
        # Levels may outlive the analysis that used them, but a misspelt name would leave a code as a number.
        used = {need.name for need in self._all_needs}
        for key, names in ("levels", self.levels), ("labels", self.labels or {}), ("units", self.units or {}):
            undeclared = {fold(name): name for name in used if name not in names}
            for name in names.keys() - used:
                if close := difflib.get_close_matches(fold(name), undeclared, 1, _ALIKE):
                    raise ValueError(
                        f"{key} are given for {name!r}, which no analysis uses: is it "
                        f"{undeclared[close[0]]!r}?"
                    )

    @property
    def shares_rows(self) -> bool:
        return self.missing != "by-analysis"

    @cached_property
    def _all_needs(self) -> list[Column]:
        return list(self.definitions.behind(needs_of_study(self.criteria, self.parts)))

    def needs(self) -> Iterable[Column]:
        needs = [need for need in self._all_needs if need.name not in self.definitions.expressions]
        if self.shares_rows and not (self.criteria or any(part.rows.criteria for part in self.parts)):
            return needs
        # A row that is left out may hold anything.
        return [replace(need, lowest=-math.inf, highest=math.inf) for need in needs]

    @cached_property
    def columns(self) -> list[str]:
        return list(
            dict.fromkeys(need.name for need in sorted(self.needs(), key=lambda need: need.is_identifier))
        )

    @property
    def used_levels(self) -> Levels:
        used = {need.name for need in self._all_needs}
        return {name: levels for name, levels in self.definitions.levels.items() if name in used}

    def variables(self) -> list[Variable]:
        conditions = [*self.criteria, *(criterion for part in self.parts for criterion in part.rows.criteria)]
        columns = (need.name for analysis in self.analyses for need in analysis.needs())
        found = [*super().variables(), *map(Variable.of, columns), *(Variable(*each) for each in conditions)]
        return [replace(each, expression=self.definitions.written_out(each.expression)) for each in found]

    def cohort(self, table: Table) -> Cohort:
        return select(table, self.definitions, self.criteria, self.parts, self.shares_rows)

    def protection(self, solver: Solver, disclosure: Disclosure | None) -> Protection:
        if solver.step is not None:
            raise ValueError("a study takes no fixed step: remove it from [solver]")
        if disclosure and disclosure.epsilon:
            from prftps_studies.private.protection import DifferentiallyPrivate  # which builds on this class

            self.check_solver(solver)
            return DifferentiallyPrivate(self, solver, disclosure)
        for analysis in self.analyses:
            if analysis.share:
                raise ValueError(
                    f"the analysis {analysis.name!r}: share divides a private study's budget, and this study "
                    "is exact: remove share, or set epsilon in [disclosure]"
                )
        return super().protection(solver, disclosure or Disclosure())

    def in_words(self) -> list[str]:
        words = [f"the whole study{_on_rows(self.where)}"] if self.where else []
        words += [f"{name} = {text}" for name, text in (self.derived or {}).items()]
        for analysis in self.analyses:
            words += [f"{analysis.name}: {each}{_on_rows(analysis.where)}" for each in analysis.in_words()]
        if not self.shares_rows:
            words.append("each analysis and each column of a table, on its own complete rows")
        return words

    def reveals(self, solver: Solver) -> list[str]:
        flow = (
            "how many pooled rows were read, excluded by each criterion, and missing or zero in each "
            "column; and which columns or criteria make two analyses differ by a small cell"
        )
        return [
            COUNTS_AND_SPREADS,
            flow,
            *(words for analysis in self.analyses for words in analysis.reveals(solver)),
        ]

    def risks(self) -> list[str]:
        return [risk for analysis in self.analyses for risk in analysis.risks()]

    def manual_review_reasons(self) -> list[str]:
        return [reason for analysis in self.analyses for reason in analysis.manual_review_reasons()]

    def cannot_hide(self) -> list[str]:
        return [words for analysis in self.analyses for words in analysis.cannot_hide()]

    def shows_site_totals(self) -> bool:
        return any(analysis.shows_site_totals() for analysis in self.analyses)

    def models(self) -> list[Model]:
        return [model for analysis in self.analyses for model in analysis.models()]

    def quality_warnings(self, table: Table) -> Iterator[str]:
        if self.shares_rows:  # a row may lack a column that only a definition reads
            used = {need.name for analysis in self.analyses for need in analysis.needs()}
            columns = {name: values for name, values in table.columns.items() if name in used}
            yield from super().quality_warnings(table._replace(columns=columns))
        for analysis in self.analyses:
            if all(need.name in table.columns for need in analysis.needs()):
                yield from analysis.quality_warnings(table)

    def cells(self, cohort: Cohort, min_rows: int) -> Cells:
        assert isinstance(cohort, Selection)
        each = (part.analysis.rows(cohort.of_part(part), min_rows).all_cells(min_rows) for part in self.parts)
        return {name: count for cells in each for name, count in cells.items()}

    def run(self, cohort: Cohort, setting: Setting) -> Program[ExactStudyResult]:
        assert isinstance(cohort, Selection)
        found = yield from run_parts(cohort, self.parts, replace(setting, has_missing=not self.shares_rows))
        for column in to_round(setting.guard, list(self._counted(found, setting.guard.min_rows))):
            found.results[column.analysis].setdefault("rounded", []).append(column.name)
        result: ExactStudyResult = {
            "rows_dropped_here": cohort.dropped,
            "min_rows": setting.guard.min_rows,
            "waived": sorted(setting.guard.waived),
            "solver": msgspec.to_builtins(setting.solver),
            **self.as_asked(),  # type: ignore[typeddict-item]  # mypy wants the optional keys too
            "rows": found.rows,
            "flow": found.flow,
            "analyses": found.results,
        }
        paths = counts_to_round(
            result, self.parts, found.succeeded, self.definitions, self.criteria, self.shares_rows
        )
        if paths:
            result["rough"] = list(map(list, paths))
        return result

    def _counted(self, found: Analysed, min_rows: int) -> Iterator[CountedColumn]:
        for analysis, *_ in found.succeeded:
            for name, counts in analysis.counted(found.results[analysis.name], min_rows).items():
                sources = frozenset(need.name for need in self.definitions.behind([Column(name)]))
                is_main = analysis.is_main_table() and sources == {name}
                yield CountedColumn(
                    analysis.name, name, sources, frozenset(analysis.where or ()), counts, is_main
                )

    def as_asked(self) -> AsAsked:
        keys = "columns", "where", "missing", "derived", "labels", "units"
        return cast(AsAsked, {key: value for key in keys if (value := getattr(self, key))})

    @staticmethod
    def sections(stored: Result) -> dict[str, Section]:
        result = as_published(decode_study(stored))
        sections, flow = {}, Flow(result, result["flow"]) if result["flow"] else None
        if flow:
            title = "Flow of rows"
            while title in result["analyses"]:
                title += " in the study"
            sections[title] = flow.section()
        for name, each in result["analyses"].items():
            if each["error"] is not None:
                sections[name] = Section([f"Failed: {each['error']}"], failed=True)
            else:
                if result["is_private"] is True:
                    section = private_section(each, result)
                else:
                    section = _KINDS[each["kind"]].section(each, result)
                sections[name] = section.noting_failure(each)
                sections[name].notes += flow.notes(name) if flow else []
                if where := each["asked"].get("where"):
                    sections[name].methods.append(f"It takes the rows where {'; and '.join(where)}.")
        labels = Labels(result["labels"], result["units"])
        return {name: labels.put_on(section) for name, section in sections.items()}

    @staticmethod
    def shown_rows(result: StudyResult) -> str:
        if result["flow"]:
            return Flow(result, result["flow"]).rows
        return f"about {result['rows']:,}" if result["is_private"] else f"{result['rows']:,}"

    @staticmethod
    def printed(stored: Result, of_agents: Mapping[str, Result]) -> list[str]:
        result = decode_study(stored)
        lines = [f", {Study.shown_rows(result)} pooled rows"]
        for name, section in Study.sections(result).items():
            lines += ["", f"== {name}", *section.notes, *("\n" + aligned(table) for table in section.tables)]
        counts_drops = not result["is_private"] and result["missing"] != "by-analysis"
        return [*lines, "", *([dropped_rows(of_agents)] if counts_drops else [])]

    @staticmethod
    def shortfalls(stored: Result) -> list[Shortfall]:
        found = []
        for name, analysis in decode_study(stored)["analyses"].items():
            if analysis["error"] is not None:
                found.append(Shortfall(f"the analysis {name}: {analysis['error']}", is_failure=True))
            elif not analysis["converged"]:
                found.append(Shortfall(f"the analysis {name}: {analysis['message']}"))
        return found

    @staticmethod
    def methods(result: StudyResult) -> list[str]:
        where, least = result["where"], result["min_rows"]
        methods = [f"The study takes the rows where {'; and '.join(where)}."] if where else []
        methods += [f"{name} is {text}." for name, text in result["derived"].items()]
        if result["missing"] == "by-analysis":
            methods.append(
                "Each analysis, and each column of a table, uses the rows that are complete for it. Two "
                "models that are compared both use the rows that are complete for the larger."
            )
        else:
            methods.append(
                f"All analyses use one cohort: the rows that are complete in {', '.join(result['columns'])}, "
                "less any with no weight, exposure or trials."
            )
        if result["is_private"] is True:
            return [*methods, in_methods(result)]
        if least == 1:
            return [*methods, "The disclosure guard was off."]
        if result["flow"] and result["flow"]["left_out_anywhere"] != 0:
            methods.append(
                "Where two sets of rows would have differed by a small cell, those people were left out, "
                "but never from a model in order to match a table. A table counts a value that was left out "
                "as missing."
            )
        methods.append(
            f"A disclosure guard (statistical disclosure control) checked for cells of fewer than {least} "
            "rows."
        )
        if result["rough"]:
            methods.append(
                "A count that would reveal one that is suppressed elsewhere is itself suppressed or rounded "
                "(complementary suppression)."
            )
        if waived := result["waived"]:
            methods.append(f"These of its rules were waived: {', '.join(waived)}.")
        return methods


def _on_rows(where: list[str] | UnsetType) -> str:
    return f", on the rows where {'; and '.join(where)}" if where else ""
