"""What the person who started an agent has agreed to: one job, or whichever jobs come."""

from collections.abc import Collection

from prftps.errors import InputError, MendableError
from prftps.plan import Plan
from prftps.site.inputs import Site
from prftps.site.policy import Policy


class OneJob:
    """The agent's flags and files are about this job, and starting it is a person's word."""

    is_a_fresh_word = True  # so that the start, or --accept, also stands for running a job again
    keeps_files = True  # as they were for the job, also once it has ended
    missing_consent: type[InputError] = MendableError  # that person can add the flag, and the job waits

    def inputs_for(self, site: Site, plan: Plan) -> Site:
        return site

    def default_policy(self, plan: Plan) -> Policy | None:
        """Return the policy of a site that has no site file. With none, nobody is asked."""
        return None

    def may_ask_about_others(self, policy: Policy | None) -> bool:
        """Tell whether a job with another digest than --accept's is reviewed, and not refused."""
        return False

    def may_leave_pins_out(self, neighbours: Collection[str]) -> bool:
        """Tell whether a job may have fewer neighbours than were pinned, which can expose a site."""
        return False


class AnyJob(OneJob):
    """The agent was left to take jobs that nobody had seen."""

    is_a_fresh_word = keeps_files = False
    missing_consent = InputError  # a pause would hold up the site's other jobs

    def inputs_for(self, site: Site, plan: Plan) -> Site:
        return site.for_kind_of(plan)

    def default_policy(self, plan: Plan) -> Policy | None:
        return Policy(site_totals=True) if plan.protection.cost else None

    def may_ask_about_others(self, policy: Policy | None) -> bool:
        return policy is not None

    def may_leave_pins_out(self, neighbours: Collection[str]) -> bool:
        return len(neighbours) > 1
