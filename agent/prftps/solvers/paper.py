"""The paper's Algorithm 2, PrFTPS-GD. The rules for stopping it, which are ours, are in `stopping.py`."""

from dataclasses import replace

import numpy as np

from prftps.core.averaging import Program, Request
from prftps.core.encoding import Floats
from prftps.solvers.convergence import ConvergenceTest, Verdict
from prftps.solvers.problem import SHORT, Fit, Pooled, Watch, with_status
from prftps.solvers.settings import Solver
from prftps.solvers.status import FitStatus
from prftps.solvers.stopping import StoppingRule

_SLACK = 100  # times the tolerance, since the vote rests on an estimate
_STRICTEST = 1e-6  # and its estimate is of the largest coordinate, which leaves a small one fewer digits
_CANCELLED = 1e-3  # of a coordinate; a measured step is at least this accurate


def prftps_gd(
    pooled: Pooled, x: Floats, solver: Solver, allows_unequal_starts: bool = True, watch: Watch | None = None
) -> Program[Fit]:
    """Run Algorithm 2 at one agent, i. The numbered comments are the lines of the paper's box.

        y_i(t)     = the mean over all agents j of grad f_j(x_j(t)), by Algorithm 1
        x_i(t + 1) = sum_j a_ij x_j(t) - eta y_i(t)

    Here f_i is the agent's own objective, x_i(t) its point in iteration t, and eta the step size. The weights
    a_ij are equal over the agent and its in-neighbours, and sum to one. T is `solver.max_iterations`.

    `prox` changes nothing without an L1 penalty or bounds, and the paper has neither. Sums at different
    points can be told apart by site, so a site may refuse unequal starts.
    """
    # 1, 2. Initialization and input: eta, T, and x = x_i(0).
    eta = solver.step
    assert eta is not None
    stopping = StoppingRule(pooled, x, solver, allows_unequal_starts)

    # 3, 6, 7. For each t, up to T:
    for t in range(solver.max_iterations):
        # 4. Put grad f_i(x_i(t)) into Algorithm 1, whose output is y_i(t).
        average = yield from pooled.vote(x, stopping.votes, stopping.needs_mixing)
        if stopping.should_stop(t, x, average):
            break
        y = pooled.point(x, average.mean).gradient

        # 5. Compute x_i(t + 1).
        mixed = average.mixed if stopping.needs_mixing else x  # sum_j a_ij x_j(t)
        next_x = pooled.penalty.prox(mixed - eta * y, eta)

        stopping.update_votes(t, x, mixed, y, next_x)
        x = next_x
        if watch:
            watch(x)

    # 8. Output: the solution. Agents that started apart take their mean, to have the same bits.
    if stopping.converged_from_apart():
        return replace(stopping.fit(x), x=pooled.penalty.clip((yield from agree(x))))
    return stopping.fit(x)


def confirm(
    pooled: Pooled, x: Floats, fit: Fit, solver: Solver
) -> Program[tuple[Fit, Verdict, ConvergenceTest]]:
    """Apply the convergence test to the end of Algorithm 2, since a crawl can pass the vote.

    `x` is the common end of the fit, in the coordinates of `pooled`. The fit keeps its point.
    """
    allowed = max(_STRICTEST, _SLACK * pooled.precision.attainable(solver.tolerance))
    point = yield from pooled.first(x, pooled.has_hessian)
    fit = replace(fit, value=pooled.objective_value(point))
    convergence = ConvergenceTest(pooled, solver.strictness, np.zeros_like(x))
    verdict = yield from convergence.examine(point)
    if verdict.distance is not None:
        # A minimum at zero is never reached in relative terms.
        at_zero = (verdict.distance <= allowed) & (np.abs(x + verdict.step) <= _CANCELLED * np.abs(x))
        if (at_zero | (verdict.distance <= allowed * convergence.sizes(verdict.point))).all():
            return fit, verdict, convergence
    return with_status(fit, FitStatus.STEP_TOO_SMALL), verdict, convergence


def agree(x: Floats) -> Program[Floats]:
    """Return the mean of the agents' points. Equal short ones come back unchanged."""
    outcome = yield Request(lambda: x, b"point", exact=x.size <= SHORT, about="the mean of the sites' points")
    return outcome.checked()
