"""Differential privacy as a job's protection."""

from pathlib import Path
from typing import Any

from prftps.accounting import Privacy
from prftps.core.averaging import Program
from prftps.core.exchange import Neighbours
from prftps.solvers.settings import Solver
from prftps.tasks.inputs import Inputs, Prepared, Result, SitePolicy
from prftps.tasks.protection import DEFAULT_DELTA, Disclosure
from prftps_studies.cohort import Cohort
from prftps_studies.private import messages
from prftps_studies.private.gaussian_mechanism import Unstored
from prftps_studies.private.noise import scale_for
from prftps_studies.private.study import PrivateStudy
from prftps_studies.protections import RowProtection
from prftps_studies.study import Study
from prftps_studies.tables.reader import Table
from prftps_studies.tables.row_by_row import read_row_by_row
from prftps_studies.tables.rules import Column, Rules


class DifferentiallyPrivate(RowProtection):
    """Differential privacy. Making one raises ValueError for whatever that does not cover."""

    cost: Privacy
    can_compare_rows = False  # not even a wait for approval may depend on the rows
    promise_heading, limits_heading, no_risk = "The guarantee", "It does not cover", "none found beyond those"

    def __init__(self, study: Study, solver: Solver, disclosure: Disclosure) -> None:
        super().__init__(study, solver, study)
        assert disclosure.epsilon
        self.cost = Privacy(disclosure.epsilon, disclosure.delta or DEFAULT_DELTA)
        self.study, self._is_noise_shared = PrivateStudy(study, self.cost), disclosure.noise != "own"

    def __str__(self) -> str:
        return str(self.cost)

    def pooled_values(self) -> list[str]:
        return [messages.LEARNT]

    def promise(self) -> str:
        return messages.guarantee(self.cost)

    def limits(self) -> list[str]:
        return list(messages.LEFT_OUT)

    def assumptions(self, policy: SitePolicy | None, neighbours: Neighbours) -> list[str]:
        return (
            list(messages.SHARED_NOISE_ASSUMES)
            if self.shares_noise(policy, neighbours)
            else [messages.OWN_NOISE]
        )

    def warnings(self) -> list[str]:
        return []

    def risks(self) -> list[str]:
        return []

    def manual_review_reasons(self) -> list[str]:
        return []  # the guarantee holds for any job

    def objections(self, policy: SitePolicy) -> list[str]:
        if policy.budget and self.cost.epsilon > policy.budget.epsilon:
            return [f"the job costs {self.cost}, and the whole budget is {policy.budget}"]
        return []

    def shares_noise(self, policy: SitePolicy | None, neighbours: Neighbours | None) -> bool:
        """Tell whether this site adds only a share of the noise.

        A site's only neighbour sees its sums without the others' noise, so it needs all of its own.
        """
        has_one_neighbour = neighbours is not None and len(neighbours.names) == 1
        return self._is_noise_shared and not has_one_neighbour and (policy is None or policy.noise != "own")

    def forecast(self, rows: int, sites: int) -> dict[str, str]:
        return self.study.forecast(rows, sites)

    def prepare(self, inputs: Inputs) -> Prepared:
        scale_for(self.cost)  # a missing OpenDP should not keep the others waiting
        return super().prepare(inputs)

    def columns_to_read(self) -> list[Column]:
        return self.study.columns_to_read()

    def read(self, data: Path | Any, rules: Rules | None = None) -> Table:
        """Read the table.

        It looks for no suspicious values, since that work depends on the extreme ones. `inspect` does.
        """
        return read_row_by_row(data, self.columns_to_read(), rules or Rules())

    def cohort(self, table: Table) -> Cohort:
        return self.study.cohort(table)

    def program(self, cohort: Cohort, inputs: Inputs, has_fault: bool = False) -> Program[Result]:
        alone = not self.shares_noise(inputs.policy, inputs.neighbours)
        return self.study.run(cohort, inputs.noisy_outputs or Unstored(), alone)
