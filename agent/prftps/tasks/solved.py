"""What the result of any task that runs a solver has."""

from typing import TypedDict

from prftps.tasks.task import Shortfall


class Solved(TypedDict):
    converged: bool
    message: str
    iterations: int


def in_headline(result: Solved) -> str:
    steps, verdict = result["iterations"], "converged" if result["converged"] else "NOT converged"
    return f", {steps} {'iteration' if steps == 1 else 'iterations'}, {verdict}"


def solver_shortfalls(result: Solved) -> list[Shortfall]:
    return [] if result["converged"] else [Shortfall(result["message"])]
