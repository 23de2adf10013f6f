"""What a site has spent on differentially private jobs. They add up in zCDP."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec import Struct, field
from msgspec.structs import replace

from prftps import storage
from prftps.accounting import Privacy, epsilon_for, rho_for
from prftps.errors import InputError

if TYPE_CHECKING:
    from prftps.plan import Plan
    from prftps.site.policy import Policy

BUDGET = "budget.json"
NO_BUDGET = (
    "this site has no budget, so nothing limits what such jobs spend together: set epsilon in [policy]"
)
_ROUNDING = 1e-9  # of a budget, which rounding must not withhold. Each job leaves more of its own unused.
_SURE_DIGITS, _SHOWN_DIGITS = 11, 4  # of a converted epsilon


class Spending(Struct, frozen=True):
    run: bytes  # so that a restart does not pay again
    job: str
    digest: str
    epsilon: float
    delta: float


class Budget(storage.Stored, frozen=True):
    allowed: Privacy | None = None  # by the policy, as it was last read
    jobs: list[Spending] = field(default_factory=list)

    @property
    def spent(self) -> Privacy:
        """The guarantee of all jobs together, at the budget's delta, or with none at the jobs' largest."""
        if not self.jobs:
            return Privacy(0.0, 0.0)
        delta = self.allowed.delta if self.allowed else max(job.delta for job in self.jobs)
        return Privacy(_rounded(epsilon_for(self._rho_spent, delta), ROUND_CEILING), delta)

    @property
    def left(self) -> Privacy | None:
        """The most that one more job may cost, at the budget's delta."""
        return self.allowed and self._left_at(self.allowed.delta)

    def without(self, run: bytes) -> "Budget":
        return replace(self, jobs=[job for job in self.jobs if job.run != run])

    def check(self, job: str, cost: Privacy) -> None:
        if self.allowed and self._rho_spent + rho_for(cost) > rho_for(self.allowed) * (1 + _ROUNDING):
            raise InputError(
                f"this site's budget refuses the job {job}: it costs {cost}, and only "
                f"{self._left_at(cost.delta)} is left. Ask for a cheaper job, or raise the budget in [policy]"
            )

    def in_words(self, cost: Privacy) -> str:
        left = f", and has {self.left} left before this job" if self.left else ""
        after = replace(self, jobs=[*self.jobs, Spending(b"", "", "", *cost)]).spent
        return f"{cost}. This site has spent {self.spent}{left}. With it, all its jobs come to {after}"

    @property
    def _rho_spent(self) -> float:
        return math.fsum(rho_for(Privacy(job.epsilon, job.delta)) for job in self.jobs)

    def _left_at(self, delta: float) -> Privacy:
        assert self.allowed
        rho = max(rho_for(self.allowed) - self._rho_spent, 0.0)
        epsilon = _rounded(epsilon_for(rho, delta), ROUND_FLOOR) if rho else 0.0
        return Privacy(min(epsilon, self.allowed.epsilon), delta)  # the policy takes no job with more


def load_budget(folder: Path, policy: "Policy | None" = None) -> Budget:
    """Read a site's budget, and store what its policy allows, for `prftps budget`."""
    budget = storage.load(folder / BUDGET, Budget) or Budget()
    if policy and policy.budget != budget.allowed:
        storage.save(folder / BUDGET, budget := replace(budget, allowed=policy.budget))
    return budget


def spend(folder: Path, plan: "Plan", run: bytes) -> None:
    """Pay for a run once, durably."""
    cost = plan.protection.cost
    assert cost
    budget = load_budget(folder)
    if budget == budget.without(run):
        budget.check(plan.name, cost)
        spending = Spending(run, plan.name, plan.digest, *cost)
        storage.save(folder / BUDGET, replace(budget, jobs=[*budget.jobs, spending]))


def _rounded(epsilon: float, rounding: str) -> float:
    """Round to the safe side, though not for an error in the last digits."""
    sure = Context(_SURE_DIGITS).create_decimal(epsilon)
    return float(Context(_SHOWN_DIGITS, rounding).create_decimal(sure))
