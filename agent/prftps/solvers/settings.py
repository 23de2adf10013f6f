"""A job's [solver] table."""

from typing import Annotated, Literal

from msgspec import Meta, structs

from prftps.schema import Settings

DEFAULT_TOLERANCE = 1e-10


class Solver(Settings):
    method: Literal["auto", "gd", "lbfgs", "newton"] = "auto"
    step: Annotated[float, Meta(gt=0, le=1e300)] | None = None
    max_iterations: Annotated[int, Meta(gt=0, le=10**12)] = 1000
    tolerance: Annotated[float, Meta(ge=0, lt=1)] = DEFAULT_TOLERANCE

    def __post_init__(self) -> None:
        if self.step is not None and self.method != "gd":
            raise ValueError('a step is only for method = "gd": set that, or remove the step')

    @property
    def strictness(self) -> float:
        """Return the tolerance for the convergence test, even where zero asks for every iteration."""
        return self.tolerance or DEFAULT_TOLERANCE

    def resolved(self, auto: str = "lbfgs") -> "Solver":
        """Return these settings with this method in place of "auto"."""
        return structs.replace(self, method=auto) if self.method == "auto" else self

    def average_length(self, unknowns: int) -> int:
        """Count the values in one average: the objective, its gradient, and half of any Hessian."""
        return 1 + unknowns + (unknowns * (unknowns + 1) // 2 if self.method == "newton" else 0)
