"""What a site has spent on differentially private jobs. Their epsilons add up, and so do their deltas."""

from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

from msgspec import Struct, field
from msgspec.structs import replace

from prftps import storage
from prftps.errors import InputError
from prftps.plan import Plan
from prftps.site.policy import Policy
from prftps.studies.private.noise import Privacy

BUDGET = "budget.json"
NO_BUDGET = (
    "this site has no budget, so nothing limits what such jobs spend together: set epsilon in [policy]"
)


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
        return Privacy(_total(job.epsilon for job in self.jobs), _total(job.delta for job in self.jobs))

    @property
    def left(self) -> Privacy | None:
        if self.allowed is None:
            return None
        return Privacy(
            *(max(_total([most, -used]), 0) for most, used in zip(self.allowed, self.spent, strict=True))
        )

    def without(self, run: bytes) -> "Budget":
        return replace(self, jobs=[job for job in self.jobs if job.run != run])

    def check(self, job: str, cost: Privacy) -> None:
        if (left := self.left) and (cost.epsilon > left.epsilon or cost.delta > left.delta):
            raise InputError(
                f"this site's budget refuses the job {job}: it costs {cost}, and only {left} is left. "
                "Ask for a cheaper job, or raise the budget in [policy]"
            )

    def in_words(self, cost: Privacy) -> str:
        left = f", and has {self.left} left before this job" if self.left else ""
        return f"{cost}. This site has spent {self.spent}{left}"


def load_budget(folder: Path, policy: Policy | None = None) -> Budget:
    """Stores what a policy allows, for `prftps budget`."""
    budget = storage.load(folder / BUDGET, Budget) or Budget()
    if policy and policy.budget != budget.allowed:
        storage.save(folder / BUDGET, budget := replace(budget, allowed=policy.budget))
    return budget


def spend(folder: Path, plan: Plan, run: bytes) -> None:
    """Durable on return."""
    assert plan.privacy
    budget = load_budget(folder)
    if budget == budget.without(run):
        budget.check(plan.name, plan.privacy)
        spending = Spending(run, plan.name, plan.digest, *plan.privacy)
        storage.save(folder / BUDGET, replace(budget, jobs=[*budget.jobs, spending]))


def _total(amounts: Iterable[float]) -> float:
    """As they were written, so that three jobs of 0.1 fit a budget of 0.3."""
    return float(sum(Fraction(str(amount)) for amount in amounts))
