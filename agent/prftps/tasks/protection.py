"""How a job protects the inputs behind its pooled values.

A plan has one such object. It gives a site's review its words, the policy its objections, and the site its
program, so that no other code asks which kind it is. The one here adds nothing to the masks. The studies have
those for the disclosure guard and for differential privacy.
"""

from typing import TYPE_CHECKING, Annotated, Literal

from msgspec import UNSET, Meta, UnsetType

from prftps.accounting import Privacy
from prftps.core.exchange import Neighbours
from prftps.schema import Settings
from prftps.solvers.settings import Solver
from prftps.tasks.inputs import Inputs, Prepared, SitePolicy

if TYPE_CHECKING:
    from prftps.tasks.task import Task

DEFAULT_MIN_ROWS = 3  # with two, each of the two people would learn the other's values
DEFAULT_DELTA = 1e-6

MinRows = Annotated[int, Meta(ge=1, le=10**6)]
Rule = Literal["cells", "pairs", "outliers", "weights", "grid"]  # of the disclosure guard

_DECODING = (
    "individual rows, from a member who sets out to reconstruct them from the pooled values. No disclosure "
    "guard changes that: take part only with members who have agreed not to try"
)
_FIXED_STEP = (
    "with a fixed step, neighbours see each other's estimates, and a member that starts at a point of its "
    "own can work out every site's own sums. A site file's default policy stops that."
)


class Disclosure(Settings):
    """A job's [disclosure]."""

    min_rows: MinRows = DEFAULT_MIN_ROWS
    waive: list[Rule] | UnsetType = UNSET
    epsilon: Annotated[float, Meta(ge=0.01, le=50)] | UnsetType = UNSET  # in place of the guard
    delta: Annotated[float, Meta(ge=1e-15, le=1e-3)] | UnsetType = UNSET
    noise: Literal["shared", "own"] | UnsetType = UNSET

    def __post_init__(self) -> None:
        if (self.delta or self.noise) and not self.epsilon:
            raise ValueError(f"{'delta' if self.delta else 'noise'} needs an epsilon beside it")


class Protection:
    """Exact answers, with nothing but the masks."""

    min_rows = 1
    cost: Privacy | None = None  # that the job takes from each site's budget
    can_compare_rows = True  # with those of a site's earlier jobs, before the review
    promise_heading, limits_heading = "The guard", "Exact answers cannot hide"
    no_risk = "none found beyond what exact answers cannot hide: the job is eligible for automatic approval"

    def __init__(self, task: "Task", solver: Solver) -> None:
        self.task, self.solver = task, solver

    def __str__(self) -> str:
        return f"min_rows = {self.min_rows}"

    # For the review.

    def columns_in_words(self) -> list[str]:
        return list(self.task.columns)

    def pooled_values(self) -> list[str]:
        return list(dict.fromkeys(self.task.reveals(self.solver)))

    def promise(self) -> str:
        return "is off"

    def limits(self) -> list[str]:
        """Say what the promise does not cover."""
        return [_DECODING]

    def assumptions(self, policy: SitePolicy | None, neighbours: Neighbours) -> list[str]:
        """Say what the promise takes on trust, at a site with this policy and these neighbours."""
        return []

    def warnings(self) -> list[str]:
        """List the risks of which even a site with no review is told."""
        return [
            "the disclosure guard does not apply to a custom job: the pooled values show whatever the "
            "function lets them"
        ]

    def risks(self) -> list[str]:
        has_fixed_step = self.task.uses_solver and self.solver.step is not None
        asked = [f"{reason} (so the job needs manual review)" for reason in self.manual_review_reasons()]
        return [*self.warnings(), *([_FIXED_STEP] if has_fixed_step else []), *asked]

    def manual_review_reasons(self) -> list[str]:
        """List the reasons for which the job is never approved automatically."""
        return []

    def forecast(self, rows: int, sites: int) -> dict[str, str]:
        """Say how much noise to expect in each part of the result."""
        return {}

    # For the policy.

    def objections(self, policy: SitePolicy) -> list[str]:
        if policy.budget:
            return [
                "epsilon in [policy] allows only differentially private studies: ask the operator for an "
                "epsilon in the job's [disclosure]"
            ]
        return [self._too_few_rows(policy)] if self.min_rows < policy.min_rows else []

    def _too_few_rows(self, policy: SitePolicy) -> str:
        return "the disclosure guard cannot check a custom job: accept that with min_rows = 1 in [policy]"

    def shares_noise(self, policy: SitePolicy | None, neighbours: Neighbours | None) -> bool:
        """Tell whether such a site relies on noise that other sites add."""
        return False

    # For the run.

    def prepare(self, inputs: Inputs) -> Prepared:
        """Read what the task needs, and make its program."""
        return Prepared(self.task.program(self.solver, inputs))
