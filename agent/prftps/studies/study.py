"""A study: several analyses on one cohort. One that fails does so alike at every site, and the rest go on."""

import difflib
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Annotated, get_args

import msgspec
import numpy as np
from msgspec import Meta, field

from prftps.core.averaging import Program, Request
from prftps.errors import InputError
from prftps.schema import DeclaredLevels, Levels, check_names, fold, levels_as_text
from prftps.solvers.settings import Solver
from prftps.studies.analyses import AnyAnalysis
from prftps.studies.cohort import Cohort, Fault
from prftps.studies.computation import COUNTS_AND_SPREADS, Analysis, Setting, Task
from prftps.studies.fitting.model import Model
from prftps.studies.guard.cells import MORE_ROWS, Cell, Cells, check_cells
from prftps.studies.guard.screen import Cleared, compare
from prftps.studies.in_step import in_step
from prftps.studies.section import Result, Section, Stored, aligned
from prftps.tables.reader import Table
from prftps.tables.rules import Column

_MAX_ANALYSES = 50
_VALUES_AT_ONCE = 2**26  # over all sites, in the analyses that run together: half a gigabyte
_WORKING_COLUMNS = 8  # that an analysis holds beside its design matrix
_ALIKE = 0.8  # by difflib's ratio
_KINDS = {kind.__struct_config__.tag: kind for kind in get_args(AnyAnalysis)}


class Study(Task, tag="study"):
    result_key = "analyses"

    analyses: Annotated[list[AnyAnalysis], Meta(min_length=1, max_length=_MAX_ANALYSES)]
    levels: DeclaredLevels = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_names([analysis.name for analysis in self.analyses], "analysis's name")
        levels = levels_as_text(self.levels)
        for analysis in self.analyses:
            try:
                analysis.declare(levels)
            except ValueError as error:
                raise ValueError(f"the analysis {analysis.name!r}: {error}") from None
        for analysis in self.analyses:
            analysis.relate(self.analyses)
        check_names(self.columns, "column")
        # Levels may outlive the analysis that used them, but a misspelt name would leave a code as a number.
        undeclared = {fold(name): name for name in self.columns if name not in self.levels}
        for name in self.levels.keys() - set(self.columns):
            if close := difflib.get_close_matches(fold(name), undeclared, 1, _ALIKE):
                raise ValueError(
                    f"levels are given for {name!r}, which no analysis uses: is it {undeclared[close[0]]!r}?"
                )

    @cached_property
    def columns(self) -> list[str]:
        return list(
            dict.fromkeys(need.name for need in sorted(self.needs(), key=lambda need: need.is_identifier))
        )

    @property
    def used_levels(self) -> Levels:
        return {name: levels for name, levels in levels_as_text(self.levels).items() if name in self.columns}

    def needs(self) -> Iterable[Column]:
        return [need for analysis in self.analyses for need in analysis.needs()]

    def in_words(self) -> list[str]:
        return [f"{analysis.name}: {words}" for analysis in self.analyses for words in analysis.in_words()]

    def reveals(self, solver: Solver) -> list[str]:
        return [
            COUNTS_AND_SPREADS,
            *(words for analysis in self.analyses for words in analysis.reveals(solver)),
        ]

    def risks(self) -> list[str]:
        return [risk for analysis in self.analyses for risk in analysis.risks()]

    def oddities(self) -> list[str]:
        return [oddity for analysis in self.analyses for oddity in analysis.oddities()]

    def cannot_hide(self) -> list[str]:
        return [words for analysis in self.analyses for words in analysis.cannot_hide()]

    def shows_site_totals(self) -> bool:
        return any(analysis.shows_site_totals() for analysis in self.analyses)

    def models(self) -> list[Model]:
        return [model for analysis in self.analyses for model in analysis.models()]

    def faults(self, cohort: Cohort) -> Iterable[Fault]:
        return (fault for analysis in self.analyses for fault in analysis.faults(cohort))

    def traps(self, table: Table) -> Iterable[str]:
        return (trap for analysis in self.analyses for trap in analysis.traps(table))

    def cells(self, cohort: Cohort, min_rows: int) -> Cells:
        each = (analysis.rows(cohort, min_rows).all_cells(min_rows) for analysis in self.analyses)
        return {name: count for cells in each for name, count in cells.items()}

    def run(self, cohort: Cohort, setting: Setting) -> Program[Result]:
        guard = setting.guard
        yield from check_cells(guard, {"all usable rows": Cell(cohort.rows, MORE_ROWS)})
        request = Request(
            lambda: np.array([cohort.rows], float), b"rows", divisor=1, about="the count of rows"
        )
        rows = int((yield request).checked()[0])
        if rows == 0:
            raise InputError(
                "no site has a row that is complete in all of the study's columns: check the files"
            )
        results = {}
        for analysis, end in zip(
            self.analyses, (yield from self._analyse(cohort, replace(setting, rows=rows))), strict=True
        ):
            found = {"error": str(end)} if isinstance(end, InputError) else end
            asked = analysis.asked()
            results[analysis.name] = {"kind": asked.pop("kind"), "asked": asked, **found}
        for analysis in self.analyses:
            if "error" not in results[analysis.name]:
                results[analysis.name] = analysis.conclude(results[analysis.name], results)
        about = {
            "rows": rows,
            "rows_dropped_here": cohort.dropped,
            "columns": self.columns,
            "min_rows": guard.min_rows,
            "waived": sorted(guard.waived),
        }
        return about | {"solver": msgspec.to_builtins(setting.solver), "analyses": results}

    def _analyse(self, cohort: Cohort, setting: Setting) -> Program[list[Result | InputError]]:
        """The guard sees every analysis before any of them takes a sum."""
        widths = [sum(len(model.names) for model in analysis.models()) for analysis in self.analyses]
        costs = [(setting.rows + width) * (width + _WORKING_COLUMNS) for width in widths]
        screens = [analysis.screen(cohort, setting.guard) for analysis in self.analyses]
        verdicts = yield from in_step(screens, costs, _VALUES_AT_ONCE)
        passed = {at: verdict for at, verdict in enumerate(verdicts) if isinstance(verdict, Cleared)}
        for at, refusal in zip(
            passed, (yield from compare(setting.guard, list(passed.values()))), strict=True
        ):
            verdicts[at] = refusal or verdicts[at]

        def program(analysis: Analysis, verdict: Cleared | InputError) -> Program[Result]:
            if isinstance(verdict, InputError):
                raise verdict
            return (yield from analysis.run(cohort, setting, verdict))

        return (yield from in_step(list(map(program, self.analyses, verdicts)), costs, _VALUES_AT_ONCE))

    @staticmethod
    def sections(result: Stored) -> dict[str, Section]:
        return {
            name: Section([f"Failed: {each['error']}"], failed=True)
            if "error" in each
            else _KINDS[each["kind"]].section(each, result).noting_failure(each)
            for name, each in result["analyses"].items()
        }

    @staticmethod
    def printed(result: Stored) -> list[str]:
        lines = [f", {result['rows']:,} pooled rows"]
        for name, section in Study.sections(result).items():
            lines += ["", f"== {name}", *section.notes, *("\n" + aligned(table) for table in section.tables)]
        return [*lines, ""]

    @staticmethod
    def methods(result: Stored) -> list[str]:
        guard = f"A disclosure guard checked for cells of fewer than {result['min_rows']} rows."
        if waived := result.get("waived"):
            guard += f" These of its rules were waived: {', '.join(waived)}."
        return [
            f"All analyses use one cohort: the {result['rows']:,} rows that are complete in "
            f"{', '.join(result['columns'])}, less any with no weight, exposure or trials.",
            guard if result["min_rows"] > 1 else "The disclosure guard was off.",
        ]


def shortfalls(result: Stored) -> list[str]:
    """What failed or did not converge, in a result of any kind."""
    found = [] if result.get("converged", True) else [result["message"]]
    for name, analysis in result.get("analyses", {}).items():
        reasons = [analysis["error"]] if "error" in analysis else shortfalls(analysis)
        found += [f"the analysis {name}: {reason}" for reason in reasons]
    return found
