"""How a job protects the rows behind its pooled values: not at all, by the disclosure guard, or by noise.

A plan has one of these three objects. It gives a site's review its words, the policy its objections, and the
site its reader and its program, so that no other code asks which kind it is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from prftps.accounting import Privacy
from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.core.exchange import Neighbours
from prftps.schema import MAX_WITH_HESSIAN
from prftps.solvers.problem import Watch
from prftps.solvers.settings import Solver
from prftps.tasks.custom import Custom
from prftps_studies.cohort import Cohort
from prftps_studies.computation import Setting, Task
from prftps_studies.guard import plain
from prftps_studies.guard.rules import MAX_LEVELS, WITHOUT, Guard, Rule
from prftps_studies.private import words
from prftps_studies.private.door import Releases, Unstored
from prftps_studies.private.noise import scale_for
from prftps_studies.private.study import PrivateStudy
from prftps_studies.section import Result
from prftps_studies.study import Study
from prftps_studies.tables.reader import Table, read_table
from prftps_studies.tables.row_by_row import read_row_by_row
from prftps_studies.tables.rules import Column, Rules
from prftps_studies.tasks.mean import Mean
from prftps_studies.traps import traps

DEFAULT_MIN_ROWS = 3  # with two, each of the two people would learn the other's values
NO_RISK_FOUND = "none found beyond what exact answers cannot hide: the job is plain"
_DECODING = (
    "rows, from a member who sets out to decode the pooled values. No guard changes that: take part only "
    "with members who have agreed not to try"
)


class SitePolicy(Protocol):
    """What a protection reads of a site's [policy]."""

    @property
    def min_rows(self) -> int: ...
    @property
    def small_cells(self) -> str: ...
    @property
    def site_totals(self) -> bool: ...
    @property
    def noise(self) -> str: ...
    @property
    def budget(self) -> Privacy | None: ...


@dataclass(frozen=True)
class Resources:
    """What a site brings to a program, besides its rows."""

    policy: SitePolicy | None = None
    neighbours: Neighbours | None = None
    objective: Callable[..., Any] | None = None
    start: Floats | None = None
    watch: Watch | None = None
    releases: Releases | None = None


class Unguarded:
    """Exact answers, with no disclosure guard."""

    min_rows = 1
    cost: Privacy | None = None  # that the job takes from each site's budget
    can_compare_rows = True  # with those of a site's earlier jobs, before the review
    promise_heading, limits_heading, no_risk = "The guard", "Exact answers cannot hide", NO_RISK_FOUND

    def __init__(self, task: Task, solver: Solver, waived: frozenset[Rule] = frozenset()) -> None:
        self.task, self.solver, self.waived = task, solver, waived

    def __str__(self) -> str:
        return f"min_rows = {self.min_rows}"

    # For the review.

    def pooled_values(self) -> list[str]:
        return list(dict.fromkeys(self.task.reveals(self.solver)))

    def promise(self) -> str:
        return "is off"

    def limits(self) -> list[str]:
        return [_DECODING, *dict.fromkeys(self.task.cannot_hide())]

    def assumptions(self, policy: SitePolicy | None, neighbours: Neighbours) -> list[str]:
        """What the promise takes on trust, at a site with this policy and these neighbours."""
        return []

    def warnings(self) -> list[str]:
        """The risks of which even a site with no review is told."""
        if isinstance(self.task, Custom):
            return ["no guard covers a custom job: the pooled values show whatever the function lets them"]
        return [
            "the job has no disclosure guard, so its pooled values can show single rows: "
            f"ask its operator for min_rows = {DEFAULT_MIN_ROWS} in [disclosure]"
        ]

    def risks(self) -> list[str]:
        found = self.warnings()
        if self.solver.step is not None and not isinstance(self.task, Mean):
            found.append(
                "with a fixed step, neighbours see each other's estimates, and a member that starts at a "
                "point of its own can work out every site's own sums. A site file's default policy stops "
                "that."
            )
        asked = [f"{oddity} (so the job needs a person's approval)" for oddity in self.oddities()]
        return list(dict.fromkeys([*found, *asked, *self.task.risks()]))

    def oddities(self) -> list[str]:
        """The reasons for which the job is never approved automatically."""
        waivers = [f'the job waives the rule "{rule}", so {WITHOUT[rule]}' for rule in sorted(self.waived)]
        task = self.task
        of_formulas = plain.oddities(task.models(), task.variables(), task.used_levels)
        return list(dict.fromkeys([*waivers, *of_formulas, *task.oddities()]))

    def objections(self, policy: SitePolicy) -> list[str]:
        found = []
        if policy.budget:
            found.append(
                "epsilon in [policy] allows only differentially private studies: ask the operator for an "
                "epsilon in the job's [disclosure]"
            )
        elif self.min_rows < policy.min_rows and isinstance(self.task, Custom):
            found.append("no guard can cover a custom job: accept that with min_rows = 1 in [policy]")
        elif self.min_rows < policy.min_rows:
            has = "has no disclosure guard" if self.min_rows == 1 else f"has min_rows = {self.min_rows}"
            found.append(
                f"the job {has}: ask its operator for min_rows = {policy.min_rows} in [disclosure], "
                "or lower min_rows in [policy]"
            )
        if self.waived and policy.small_cells == "never":
            found.append('the job waives rules of the guard, which small_cells = "never" does not allow')
        return found

    def shares_noise(self, policy: SitePolicy | None, neighbours: Neighbours | None) -> bool:
        """Whether such a site relies on noise that other sites add."""
        return False

    def forecast(self, rows: int, sites: int) -> dict[str, str]:
        """The noise to expect in each analysis, in words."""
        return {}

    # For the run.

    def check_installed(self) -> None:
        """Raises MendableError if a library is missing, which should not keep the others waiting."""

    def columns_to_read(self) -> list[Column]:
        return self.task.columns_to_read()

    def read(self, data: Path | Any, rules: Rules) -> Table:
        table = read_table(data, self.columns_to_read(), rules)
        return table._replace(warnings=table.warnings + traps(table, self.task))

    def cohort(self, table: Table) -> Cohort:
        return self.task.cohort(table)

    def program(self, cohort: Cohort, site: Resources) -> Program[Result]:
        policy = site.policy
        guard = Guard(self.min_rows, policy is None or policy.small_cells == "covered", self.waived)
        may_part = policy is None or policy.site_totals
        setting = Setting(self.solver, guard, site.start, may_part, site.objective, watch=site.watch)
        return self.task.run(cohort, setting)


class Guarded(Unguarded):
    """Exact answers, under the disclosure guard. Making one raises ValueError for what it cannot see."""

    def __init__(self, task: Task, solver: Solver, waived: frozenset[Rule], min_rows: int) -> None:
        super().__init__(task, solver, waived)
        self.min_rows = min_rows
        if isinstance(task, Custom):
            raise ValueError(
                "the guard cannot see into a site's own function: remove [disclosure] from this job"
            )
        for column, levels in task.used_levels.items():
            if len(levels) > MAX_LEVELS:
                raise ValueError(
                    f"{column!r} has {len(levels):,} levels, and the disclosure guard allows "
                    f"{MAX_LEVELS}: merge levels, or leave the column out"
                )
        if max([len(task.columns), *(len(model.names) for model in task.models())]) > MAX_WITH_HESSIAN:
            raise ValueError(
                f"the disclosure guard compares columns in pairs, and allows {MAX_WITH_HESSIAN:,}"
            )

    def promise(self) -> str:
        return (
            f"prevents accidents, such as a level that fewer than {self.min_rows} people have. It does not "
            "stop a member who decodes exact sums. For it, members also learn the pooled counts of small "
            "cells, and how heavy the sites' heaviest rows are, but not whose they are."
        )

    def warnings(self) -> list[str]:
        return []


class Noisy(Unguarded):
    """Differential privacy. Making one raises ValueError for whatever that does not cover."""

    cost: Privacy
    can_compare_rows = False  # not even a wait for approval may depend on the rows
    promise_heading, limits_heading, no_risk = "The guarantee", "It does not cover", "none found beyond those"

    def __init__(self, task: Task, solver: Solver, cost: Privacy, is_noise_shared: bool) -> None:
        super().__init__(task, solver)
        if not isinstance(task, Study):
            raise ValueError('differential privacy covers only kind = "study": use that, or remove epsilon')
        self.cost, self.study, self._is_noise_shared = cost, PrivateStudy(task, cost), is_noise_shared

    def __str__(self) -> str:
        return str(self.cost)

    def pooled_values(self) -> list[str]:
        return [words.LEARNT]

    def promise(self) -> str:
        return words.guarantee(self.cost)

    def limits(self) -> list[str]:
        return list(words.LEFT_OUT)

    def assumptions(self, policy: SitePolicy | None, neighbours: Neighbours) -> list[str]:
        return (
            list(words.SHARED_NOISE_ASSUMES) if self.shares_noise(policy, neighbours) else [words.OWN_NOISE]
        )

    def warnings(self) -> list[str]:
        return []

    def risks(self) -> list[str]:
        return []

    def oddities(self) -> list[str]:
        return []  # the guarantee holds for any job

    def objections(self, policy: SitePolicy) -> list[str]:
        if policy.budget and self.cost.epsilon > policy.budget.epsilon:
            return [f"the job costs {self.cost}, and the whole budget is {policy.budget}"]
        return []

    def shares_noise(self, policy: SitePolicy | None, neighbours: Neighbours | None) -> bool:
        """A site's only neighbour sees its sums without the others' noise, so it needs all of its own."""
        has_one_neighbour = neighbours is not None and len(neighbours.names) == 1
        return self._is_noise_shared and not has_one_neighbour and (policy is None or policy.noise != "own")

    def forecast(self, rows: int, sites: int) -> dict[str, str]:
        return self.study.forecast(rows, sites)

    def check_installed(self) -> None:
        scale_for(self.cost)

    def columns_to_read(self) -> list[Column]:
        return self.study.columns_to_read()

    def read(self, data: Path | Any, rules: Rules) -> Table:
        """It looks for no suspicious values, since that work depends on the extreme ones. `inspect` does."""
        return read_row_by_row(data, self.columns_to_read(), rules)

    def cohort(self, table: Table) -> Cohort:
        return self.study.cohort(table)

    def program(self, cohort: Cohort, site: Resources) -> Program[Result]:
        alone = not self.shares_noise(site.policy, site.neighbours)
        return self.study.run(cohort, site.releases or Unstored(), alone)


Protection = Unguarded
