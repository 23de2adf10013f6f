"""All that the daemon and the coordinator know of a task."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from prftps.core.averaging import Program
from prftps.errors import InputError
from prftps.schema import Settings
from prftps.solvers.settings import Solver
from prftps.tasks.inputs import Inputs, Result
from prftps.tasks.protection import Disclosure, Protection

_GUESSED_LENGTH = 10


class Shortfall(NamedTuple):
    """Why a result is less than was asked for."""

    reason: str
    is_failure: bool = False  # as opposed to a fit that did not converge


class Task(Settings, tag_field="kind"):
    """A job's [task]. A subclass's `tag` is its kind, and its fields are the table's other keys.

    A new kind needs `in_words`, `reveals`, `program` and `printed`, and a line in `kinds.py`.
    """

    needs_objective: ClassVar[bool] = False  # a function that only each site can name
    may_lose_members: ClassVar[bool] = False  # and go on with the survivors' mean
    uses_solver: ClassVar[bool] = False  # the job's [solver]

    if TYPE_CHECKING:  # a key of some tasks, and worked out by others

        @property
        def columns(self) -> Sequence[str]:
            """The columns of a site's data that it reads."""

    else:
        columns = ()

    # The review.

    def in_words(self) -> list[str]:
        """Say what it computes."""
        raise NotImplementedError

    def reveals(self, solver: Solver) -> list[str]:
        """Say what every member learns."""
        raise NotImplementedError

    def protection(self, solver: Solver, disclosure: Disclosure | None) -> Protection:
        """Choose how its inputs are protected. Raises ValueError for settings that it cannot take."""
        if disclosure and disclosure.epsilon:
            raise ValueError('differential privacy covers only kind = "study": use that, or remove epsilon')
        if disclosure and disclosure.min_rows > 1:
            raise ValueError(
                "the disclosure guard cannot check a site's own function: remove [disclosure] from this job"
            )
        return Protection(self, solver)

    # The run.

    def check_inputs(self, job: str, solver: Solver, inputs: Inputs) -> None:
        """Raise InputError if a site lacks what the task needs, before any of it is read."""
        if inputs.objective:
            raise InputError(f"the job {job} takes no --objective")

    def program(self, solver: Solver, inputs: Inputs) -> Program[Result]:
        """Return a generator that asks for averages, and returns the result."""
        raise NotImplementedError

    def unknowns(self) -> Sequence[str] | None:
        """Name the entries of the one x that it solves for, for a trace. None if it has no such x."""
        return None

    def typical_length(self, solver: Solver) -> int:
        """Estimate the length of its usual average, for `prftps check`."""
        return _GUESSED_LENGTH

    def late_imports(self) -> Sequence[str]:
        """Name the modules that its program imports late, which a launcher can load once for all agents."""
        return ()

    # The result, from this release or any earlier one.

    @staticmethod
    def printed(result: Any, of_agents: Mapping[str, Any]) -> list[str]:
        """Return lines for the terminal, of which the first goes on from the headline.

        `of_agents` has the result of each agent that is at hand, by name.
        """
        return [""]

    @staticmethod
    def shortfalls(result: Any) -> list[Shortfall]:
        """List what failed or did not converge."""
        return []
