"""What kind of model a family is, and how reports and messages speak of it."""

from prftps_studies.fitting.result import StoredModel
from prftps_studies.section import Section


class Description:
    """A family's names, traits and wording. It needs no rows and no fit."""

    # How jobs and results name it.
    name: str
    link: str | None = None
    extra_keys: tuple[str, ...] = ()  # the job keys that it takes, of those that only some families do

    # Its traits.
    is_least_squares = False  # the outcome has units and a variance, and no weight depends on the iterate
    has_baseline_hazard = False  # which takes the intercept's place
    is_two_stage = False  # so it takes no penalty, bound, random intercept or fixed step
    shows_intercept = True

    # Its wording.
    title: str  # as in "a logistic regression"
    fitted = "fitted by maximum likelihood"
    ratio: str | None = None  # what the exponential of a coefficient is
    aic_parameters = "the coefficients alone"
    reveals: str | None = None  # beyond what any model does
    compares = "over the pooled rows"
    if_constant = "Remove it from the job"
    if_not_converged: str | None = None

    @property
    def or_penalty(self) -> str:
        """Offer a penalty at the end of a list of remedies, if the family takes one."""
        return "" if self.is_two_stage else ", or add an l2 penalty"

    def add_to(self, section: Section, stored: StoredModel) -> None:
        """Add the family's own keys of a result to its section of the report."""
