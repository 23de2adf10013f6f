"""Why a minimisation ended: a code for programs, and a message for people."""

from enum import Enum, auto


class FitStatus(Enum):
    """Why a minimisation ended."""

    CONVERGED = auto()
    OUT_OF_ITERATIONS = auto()
    STALLED = auto()
    FLAT = auto()
    NOT_A_MINIMUM = auto()
    UNBOUNDED = auto()
    WRONG_GRADIENT = auto()
    STEP_TOO_SMALL = auto()
    DIVERGED = auto()
    OTHER = auto()  # not converged, for a reason that only the fit's own message gives


MESSAGES = {
    FitStatus.CONVERGED: "converged",
    FitStatus.OUT_OF_ITERATIONS: "not converged: raise max_iterations, or try another method",
    FitStatus.STALLED: (
        "not converged: no step lowers the objective any further. Either it is not smooth here (as with "
        "abs, max or a hinge), or the gradient does not match the value, or rounding hides the minimum. "
        "Smooth the loss, check the gradient, remove repeated columns, or raise the tolerance"
    ),
    FitStatus.FLAT: (
        "not converged: the objective is flat here along some direction, to within rounding, so other "
        "values of x do as well. Either the unknowns are not all determined (as with repeated columns), or "
        "this is a plateau. Remove an unknown, add an l2 penalty, or start elsewhere"
    ),
    FitStatus.NOT_A_MINIMUM: (
        "not converged: the slope vanishes here, but there are lower points nearby, as at a saddle or a "
        "maximum. Start elsewhere, or let the solver go on: with no fixed step, a tolerance above 0 and "
        "more iterations"
    ),
    FitStatus.UNBOUNDED: (
        "not converged: the objective seems to have no lower bound, since it fell to {lowest:.3g} as x went "
        "out to {size:.3g}. Check its sign and that the problem is feasible, or add bounds or an l2 "
        "penalty"
    ),
    FitStatus.WRONG_GRADIENT: (
        "not converged: the gradient does not match the value, whose slope here is not what the gradient "
        "says. Look for a term or a factor that only one of them has: each site can compare its own with "
        "scipy.optimize.check_grad"
    ),
    FitStatus.STEP_TOO_SMALL: (
        "not converged: a fixed step makes too little progress where the scales are so different, or so "
        "small. Remove the step from [solver]"
    ),
    FitStatus.DIVERGED: ("the iterates diverge: the step {step:g} is too large. Lower it, or leave it out"),
}
