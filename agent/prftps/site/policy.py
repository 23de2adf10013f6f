"""Which jobs a site accepts at all."""

from collections.abc import Collection, Sequence
from typing import Annotated, Literal

from msgspec import Meta

from prftps.errors import InputError
from prftps.plan import DEFAULT_MIN_ROWS, MinRows, Plan
from prftps.schema import Table, Text, fold
from prftps.studies.private.noise import Privacy
from prftps.tasks.custom import Custom


class Policy(Table):
    approval: Literal["ask", "automatic"] = "ask"
    min_rows: MinRows = DEFAULT_MIN_ROWS
    small_cells: Literal["covered", "never"] = "covered"
    site_totals: bool = False
    columns: list[Text] | None = None
    epsilon: Annotated[float, Meta(ge=0, le=10**6)] | None = None  # for all jobs together
    delta: Annotated[float, Meta(gt=0, lt=1)] = 1e-4  # a hundred jobs' worth, at their default
    noise: Literal["shared", "own"] = "shared"

    @property
    def budget(self) -> Privacy | None:
        return None if self.epsilon is None else Privacy(self.epsilon, self.delta)

    def objections(self, plan: Plan, neighbours: Collection[str]) -> list[str]:
        found = []
        if plan.privacy:
            if self.epsilon is not None and plan.privacy.epsilon > self.epsilon:
                found.append(f"the job costs {plan.privacy}, and the whole budget is {self.budget}")
        elif self.budget:
            found.append(
                "epsilon in [policy] allows only differentially private studies: ask the operator for an "
                "epsilon in the job's [disclosure]"
            )
        elif plan.min_rows < self.min_rows and isinstance(plan.task, Custom):
            found.append("no guard can cover a custom job: accept that with min_rows = 1 in [policy]")
        elif plan.min_rows < self.min_rows:
            has = "has no disclosure guard" if plan.min_rows == 1 else f"has min_rows = {plan.min_rows}"
            found.append(
                f"the job {has}: ask its operator for min_rows = {self.min_rows} in [disclosure], "
                "or lower min_rows in [policy]"
            )
        if plan.waived and self.small_cells == "never":
            found.append('the job waives rules of the guard, which small_cells = "never" does not allow')
        if barred := barred_columns(plan, self.columns):
            found.append(f"the job uses {', '.join(barred)}, which columns in [policy] does not list")
        if len(neighbours) == 1 and not self.site_totals:
            found.append(
                f"{next(iter(neighbours))} is this site's only neighbour, and would learn its own totals: "
                "ask the operator for a second one, or accept that with site_totals = true in [policy]"
            )
        if plan.task.shows_site_totals() and not self.site_totals:
            found.append(
                "by_site, or a random intercept for the site, can show this site's own estimate or totals to "
                "another member: accept that with site_totals = true in [policy]"
            )
        return found

    def check(self, plan: Plan, neighbours: Collection[str]) -> None:
        if found := self.objections(plan, neighbours):
            raise InputError(f"this site's policy refuses the job {plan.name}: {'; and '.join(found)}")


def barred_columns(plan: Plan, allowed: Sequence[str] | None) -> list[str]:
    folded = set(map(fold, plan.task.columns if allowed is None else allowed))
    return [name for name in plan.task.columns if fold(name) not in folded]
