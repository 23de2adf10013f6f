"""Which jobs a site accepts at all."""

from collections.abc import Collection, Sequence
from typing import Annotated, Literal

from msgspec import Meta

from prftps.accounting import Privacy
from prftps.errors import InputError
from prftps.plan import Plan
from prftps.schema import Settings, Text, fold
from prftps.tasks.protection import DEFAULT_MIN_ROWS, MinRows


class Policy(Settings):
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
        found = plan.protection.objections(self)
        if barred := barred_columns(plan, self.columns):
            found.append(f"the job uses {', '.join(barred)}, which columns in [policy] does not list")
        if len(neighbours) == 1 and not self.site_totals:
            found.append(
                f"{next(iter(neighbours))} is this site's only neighbour, and would learn its own totals: "
                "ask the operator for a second one, or accept that with site_totals = true in [policy]"
            )
        return found

    def check(self, plan: Plan, neighbours: Collection[str]) -> None:
        if found := self.objections(plan, neighbours):
            raise InputError(f"this site's policy refuses the job {plan.name}: {'; and '.join(found)}")


def barred_columns(plan: Plan, allowed: Sequence[str] | None) -> list[str]:
    folded = set(map(fold, plan.task.columns if allowed is None else allowed))
    return [name for name in plan.task.columns if fold(name) not in folded]
