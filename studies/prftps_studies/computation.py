"""What the rest of prftps asks of a task, and of one analysis of a study."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any, NamedTuple

from msgspec import UNSET, Meta, UnsetType, to_builtins

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.schema import MAX_WITH_HESSIAN, Levels, Settings, Text
from prftps.solvers.problem import Watch
from prftps.solvers.settings import Solver
from prftps.tasks.inputs import Inputs, Result
from prftps.tasks.protection import Disclosure, Protection
from prftps.tasks.task import Task
from prftps_studies.cohort import Cohort, Fault, columns_to_read, lost_rows
from prftps_studies.fitting.model import Model, too_wide
from prftps_studies.formulas.terms import Variable
from prftps_studies.guard.cells import Cells, Rows
from prftps_studies.guard.rounding import Counted
from prftps_studies.guard.rules import Guard
from prftps_studies.guard.screen import Cleared, screen
from prftps_studies.result_types import StudyResult
from prftps_studies.section import Section
from prftps_studies.tables import reader
from prftps_studies.tables.rules import Column

ALL = "all"  # the only group, where no column makes any
COUNTS_AND_SPREADS = (
    "the number of sites and of pooled rows, the pooled count of each level, and each column's mean and "
    "spread"
)


@dataclass(frozen=True)
class Setting:
    """How a site runs a computation."""

    solver: Solver = field(default_factory=Solver)
    guard: Guard = field(default_factory=Guard)
    start: Floats | None = None  # the site's own
    allows_unequal_starts: bool = (
        True  # whether the site enters sums while the agents stand at different points
    )
    rows: int = 0  # pooled, of the analysis, once a study has counted them
    has_missing: bool = False  # whether a column that is taken apart can lack values
    watch: Watch | None = None  # of the iterates, in the user's own coordinates


class Count(NamedTuple):
    """A count of some of an analysis's rows."""

    path: tuple[str | int, ...]  # the keys that lead to it in the analysis's result
    who: dict[str, str | bool]  # by column: their level, or whether they have a value
    column: str = ""  # of a table, or empty for the size of a group
    is_exact: bool = True


class Computation:
    """What a task on rows and an analysis both tell the review. Most methods have an empty default."""

    __slots__ = ()

    def needs(self) -> Iterable[Column]:
        """List each use of a column, with the values that it allows."""
        raise NotImplementedError

    def in_words(self) -> list[str]:
        raise NotImplementedError

    def reveals(self, solver: Solver) -> list[str]:
        """Say what every member learns."""
        raise NotImplementedError

    def risks(self) -> list[str]:
        return []

    def manual_review_reasons(self) -> list[str]:
        """List why a person must approve it, beyond any reasons in its formulas."""
        return []

    def cannot_hide(self) -> list[str]:
        """Say what a member who decodes its pooled values can work out, whatever the guard does."""
        return []

    def shows_site_totals(self) -> bool:
        return False

    def models(self) -> list[Model]:
        return []

    def faults(self, cohort: Cohort) -> Iterable[Fault]:
        """Find the rows that it cannot take, beyond those that one column shows."""
        return ()

    def quality_warnings(self, table: reader.Table) -> Iterable[str]:
        """Warn of values that probably do not mean what it takes them for."""
        return ()


class _Named(Settings):
    name: Text


class Analysis(Computation, _Named, tag_field="kind", kw_only=True):
    """One analysis of a study. Its fields are its keys in the job file."""

    where: list[str] | UnsetType = UNSET
    share: Annotated[float, Meta(ge=0.01, le=100)] | UnsetType = UNSET  # of a private study's budget

    bands = frozenset[str]()  # the study's variables that cut() makes
    rows_of = ""  # another analysis, whose rows it must share

    def columns_apart(self) -> list[str]:
        """List the columns that it can take one by one, each on the rows that have it."""
        return []

    def keeps_levels_of(self) -> list[str]:
        """List the columns that keep even the levels that a criterion rules out."""
        return []

    def declare(self, levels: Levels) -> None:
        """Take the study's levels, and raise ValueError for a mistake in the keys."""
        self.levels = levels

    def relate(self, analyses: Sequence["Analysis"]) -> None:
        """Look at all of the study's analyses, itself among them, once they are declared."""

    def conclude(self, result: Any, others: Mapping[str, Any]) -> Any:
        """Complete its result, once all of the study's analyses have theirs. It takes no averages."""
        return result

    def counted(self, result: Any, min_rows: int) -> dict[str, Counted]:
        """Return its counts of people by column, to be rounded if they could give back another's."""
        return {}

    def is_main_table(self) -> bool:
        """Tell whether it is a table of all the study's rows, whose counts stay exact."""
        return False

    def grouped_by(self) -> str | None:
        """Name the column by whose groups it sums each of its `columns_apart`."""
        return None

    def printed_counts(self, result: Any) -> Iterable[Count]:
        """List the counts that its section prints or suppresses, beside its rows."""
        return ()

    def check_groups(self, by: str | None) -> None:
        if by and by not in self.levels:
            raise ValueError(f"{by!r} makes the groups, so declare its levels in [task.levels]")

    def asked(self) -> dict[str, Any]:
        return {key: value for key, value in to_builtins(self).items() if value}

    def rows(self, cohort: Cohort, min_rows: int) -> Rows:
        """Describe what its sums run over, for the guard."""
        raise NotImplementedError

    def screen(self, cohort: Cohort, guard: Guard) -> Program[Cleared]:
        return screen(guard, partial(self.rows, cohort))

    def run(self, cohort: Cohort, setting: Setting, cleared: Cleared) -> Program[Result]:
        raise NotImplementedError

    @staticmethod
    def section(result: Any, study: StudyResult) -> Section:
        raise NotImplementedError


class TableTask(Computation, Task):
    """A task that reads a site's table."""

    uses_solver = True

    def protection(self, solver: Solver, disclosure: Disclosure | None) -> Protection:
        from prftps_studies.protections import exact_protection  # which builds on this class

        self.check_solver(solver)
        return exact_protection(self, solver, disclosure or Disclosure(min_rows=1))

    def check_solver(self, solver: Solver) -> None:
        """Raise ValueError if a model cannot be fitted with these settings."""
        for model in self.models():
            if len(model.names) > MAX_WITH_HESSIAN and solver.method == "newton":
                raise ValueError(too_wide(len(model.names)))
            if model.family.is_two_stage and solver.step is not None:
                raise ValueError(f"{model.family.title} model takes no fixed step: remove it from [solver]")

    def check_inputs(self, job: str, solver: Solver, inputs: Inputs) -> None:
        if inputs.data is None or inputs.objective:
            raise InputError(f"the job {job} needs --site or --data, and no --objective")

    def typical_length(self, solver: Solver) -> int:
        if widest := max(self.models(), key=lambda model: len(model.names), default=None):
            return widest.choose(solver).average_length(len(widest.names))
        return solver.average_length(super().typical_length(solver))

    def late_imports(self) -> Sequence[str]:
        return ["scipy.special"] if any(not model.penalised for model in self.models()) else []

    def needs(self) -> Iterable[Column]:
        return map(Column, self.columns)

    def columns_to_read(self) -> list[Column]:
        return columns_to_read(self.columns, self.needs(), self.used_levels)

    @property
    def used_levels(self) -> Levels:
        return {}

    def variables(self) -> list[Variable]:
        """List all that it computes from the files' columns."""
        return [each for model in self.models() for each in (model.outcome, *model.variables)]

    def cohort(self, table: reader.Table) -> Cohort:
        return Cohort.of(table, self.needs(), self.faults)

    def quality_warnings(self, table: reader.Table) -> Iterable[str]:
        return lost_rows(table)

    def cells(self, cohort: Cohort, min_rows: int) -> Cells:
        """Count this site's rows in each of the guard's cells."""
        return {}

    def run(self, cohort: Cohort, setting: Setting) -> Program[Result]:
        raise NotImplementedError

    @staticmethod
    def shown_rows(result: Any) -> str | None:
        """Write its pooled rows, as the report may give them."""
        return f"{result['rows']:,}"

    @staticmethod
    def sections(result: Any) -> dict[str, Section]:
        raise NotImplementedError

    @staticmethod
    def methods(result: Any) -> list[str]:
        """State the methods that hold for all sections."""
        return []


def dropped_rows(of_agents: Mapping[str, Result]) -> str:
    """Say how many incomplete rows each of these agents dropped."""
    counts = {name: result["rows_dropped_here"] for name, result in of_agents.items()}
    where = ", ".join(f"{count} at {name}" for name, count in counts.items() if count)
    return f"Incomplete rows dropped: {where or 0}"
