"""All that is peculiar to one kind of model, by role. Each kind is a file in `models/`."""

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps_studies.cohort import Cohort
from prftps_studies.fitting.description import Description
from prftps_studies.fitting.hooks import GuardHooks, InputHooks
from prftps_studies.fitting.likelihood import Likelihood, Response
from prftps_studies.fitting.specification import Specification


class Distribution:
    """A family's likelihood, and the start and scale of its fit."""

    def likelihood(
        self, cohort: Cohort, model: Specification, response: Response, weight: float
    ) -> Likelihood:
        """Return the likelihood of a site's rows, times `weight`, which the response's weights include."""
        raise NotImplementedError

    def log_likelihood_constant(self, response: Response, model: Specification) -> float:
        """Return the part of the log-likelihood that no coefficient changes."""
        return 0.0

    def centre(self, matrix: Floats, cohort: Cohort, model: Specification) -> Program[None]:
        """Take out of the columns, in place, whatever a baseline hazard stands for."""
        yield from ()

    def variance(self, mean: float) -> float:
        """Return the variance of an outcome with this mean, which is zero if there is nothing to fit."""
        return mean

    def exposure(self, offset: Floats) -> Floats:
        """Return the function of the offset whose mean `first_intercept` takes."""
        return offset

    def first_intercept(self, mean: float, mean_exposure: float) -> float:
        """Return the intercept at which the fit starts."""
        return 0.0

    def auxiliary_count(self, model: Specification) -> int:
        """Count the parameters besides the coefficients, such as thresholds."""
        return 0

    def reported_auxiliary(self, coefficients: Floats, auxiliary: Floats) -> Floats:
        """Map the auxiliary parameters to the reported ones. It is linear, so it also maps their changes."""
        return auxiliary


class Family(Description, Distribution, InputHooks, GuardHooks):
    """One kind of model. A family that does more after the first minimum is also an `Extension`."""
