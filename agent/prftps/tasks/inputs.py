"""What a site gives to a task, and what it gets back."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from prftps.accounting import Privacy
from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.core.exchange import Neighbours
from prftps.errors import DataError
from prftps.solvers.problem import Watch

Result = Mapping[str, Any]  # each kind of task has a TypedDict for its own


class SitePolicy(Protocol):
    """What a task may read of a site's [policy]."""

    @property
    def min_rows(self) -> int: ...
    @property
    def small_cells(self) -> str: ...
    @property
    def site_totals(self) -> bool: ...
    @property
    def noise(self) -> str: ...
    @property
    def budget(self) -> Privacy | None: ...


class NoisyOutputs(Protocol):
    """Where a differentially private run keeps its noisy sums."""

    def once(self, index: int, query: bytes, draw: Callable[[], list[int]]) -> list[int]:
        """Return the noisy sums with this number, which are drawn once and stored first."""


@dataclass(frozen=True)
class Inputs:
    data: Path | Any = None  # or a table in memory
    rules: Any = None  # for reading it, if the site file has any
    objective: Callable[[], Callable[..., Any]] | None = None  # imports the site's own function
    start: Floats | None = None
    policy: SitePolicy | None = None
    neighbours: Neighbours | None = None
    watch: Watch | None = None  # sees each iterate
    noisy_outputs: NoisyOutputs | None = None
    note_read: Callable[[Iterable[Floats]], None] | None = None  # sees each column as it was read

    @property
    def allows_unequal_starts(self) -> bool:
        """Whether the site enters sums while the agents stand at different points."""
        return self.policy is None or self.policy.site_totals


class Prepared(NamedTuple):
    program: Program[Result]
    fault: DataError | None = None  # with one, the program is that for no rows
    # The values of each column, on each set of rows that it is summed over.
    summed: Callable[[], Iterable[tuple[str, Floats]]] = tuple
