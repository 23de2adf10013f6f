"""Turns a site's files and the job's task into a program."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.core.exchange import Neighbours
from prftps.errors import DataError, InputError, MendableError
from prftps.notices import warn_of_data
from prftps.plan import Plan
from prftps.remedies import Remedy
from prftps.site.earlier import Sketches, sketches_of
from prftps.site.file import load_site_file
from prftps.site.objective import load_objective, source_of
from prftps.site.policy import Policy, barred_columns
from prftps.site.roll_call import roll_call
from prftps.solvers.problem import Watch
from prftps.tasks.custom import Custom
from prftps_studies.cohort import Cohort
from prftps_studies.private.door import Releases
from prftps_studies.protections import Resources
from prftps_studies.section import Result
from prftps_studies.tables.reader import Table, empty_table
from prftps_studies.tables.rules import Rules
from prftps_studies.tasks.regression import Regression


class Loaded(NamedTuple):
    program: Program[Result]
    digest: str  # of the very bytes that it was made from
    fault: DataError | None  # with one, the program only calls the run off
    sketches: Sketches  # of the rows used, at a site with a policy


@dataclass(frozen=True)
class Site:
    data: Path | Any = None  # or a table in memory
    objective: str | None = None  # MODULE:FUNCTION
    start: Sequence[float] | None = None
    allowed_columns: Sequence[str] | None = None
    policy: Policy | None = None
    rules: Rules = field(default_factory=Rules)
    neighbours: Neighbours | None = None  # in the job at hand

    def under(self, site_file: Path | None) -> "Site":
        if site_file is None:
            return self
        found, data = load_site_file(site_file)
        if data is None and self.data is None and not self.objective:
            raise InputError(f'{site_file} names no data: add file = "FILE" under [data]')
        data = data if self.data is None else self.data
        return replace(self, data=data, policy=found.policy, rules=Rules(found.data, found.columns))

    def for_kind_of(self, plan: Plan) -> "Site":
        """A site that serves has data and perhaps a function, and each job takes what it needs."""
        if isinstance(plan.task, Custom):
            return self if plan.task.columns else replace(self, data=None)
        return replace(self, objective=None)

    @property
    def is_in_memory(self) -> bool:
        return not isinstance(self.data, Path | None)

    def keeps_sketches(self, plan: Plan) -> bool:
        return self.policy is not None and plan.protection.can_compare_rows

    def describe(self) -> str:
        files = ", ".join(str(path.resolve()) for path in self._files())
        return f"a {type(self.data).__name__} in memory" if self.is_in_memory else files or "no file"

    def stamps(self) -> list[tuple[int, ...]]:
        """What any write to the site's files changes. It opens none of them."""
        stamps: list[tuple[int, ...]] = []
        for path in self._files():
            with _reading(path):
                found = path.stat()
            stamps.append((found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns))
        return stamps

    def revision(self) -> bytes:
        """Changes with the site file's meaning, and with any write to the data or the objective."""
        return msgspec.msgpack.encode([self.policy, self.rules, self.stamps()])

    def digest(self, table: Table | None = None) -> str:
        """Of the files, or for a table in memory, of what was read from it."""
        total = hashlib.sha256(repr((self.start, self.objective)).encode())
        if self.rules != Rules():
            total.update(msgspec.msgpack.encode(self.rules))
        for path in self._files():
            with _reading(path), path.open("rb") as file:
                total.update(hashlib.file_digest(file, "sha256").digest())
        for values in table.columns.values() if table and self.is_in_memory else ():
            total.update(values.data)
        return total.hexdigest()

    def load(
        self, plan: Plan, secret: bytes = b"", watch: Watch | None = None, releases: Releases | None = None
    ) -> Loaded:
        self._check(plan)
        # Stamps miss a write within one tick of the clock, and digests one that is undone.
        before = self.stamps(), self.digest()
        try:
            table, fault = self.read(plan), None
            for warning in table.warnings:
                warn_of_data(warning)
            digest = self.digest(table) if self.is_in_memory else before[1]
            cohort = plan.protection.cohort(table)
        except DataError as error:
            fault, digest = error, before[1]
            cohort = plan.protection.cohort(empty_table(plan.protection.columns_to_read()))
        sketches = _sketches(plan, cohort, secret) if self.keeps_sketches(plan) and not fault else []
        program = self._program(plan, cohort, fault is not None, watch, releases)
        if (self.stamps(), self.digest()) != before:
            raise MendableError(
                f"{' or '.join(map(str, self._files()))} changed while it was being read: "
                f"wait until it is complete, and {Remedy.RETRY_HERE}"
            )
        return Loaded(roll_call(program, fault is not None), digest, fault, sketches)

    def prepare(self, plan: Plan) -> Program[Result]:
        """The bare program, for a network in memory."""
        self._check(plan)
        return self._program(plan, plan.protection.cohort(self.read(plan)), has_fault=False)

    def read(self, plan: Plan) -> Table:
        if self.data is None:
            return empty_table([])
        return plan.protection.read(self.data, self.rules)

    def _check(self, plan: Plan) -> None:
        task = plan.task
        plan.protection.check_installed()
        if barred := barred_columns(plan, self.allowed_columns):
            raise InputError(f"the job uses {', '.join(barred)}, which --allow-columns does not list")
        if isinstance(task, Custom):
            if self.objective is None:
                raise InputError(
                    f"the job {plan.name} is custom: give --objective MODULE:FUNCTION, or use prftps.join"
                )
            if self.start is None and task.size is None:
                raise InputError("the job gives no size for x: give --start, or have `size` set in [task]")
            if bool(task.columns) != (self.data is not None):
                raise InputError("a custom job takes --data if, and only if, its [task] lists columns")
        elif self.data is None or self.objective:
            raise InputError(f"the job {plan.name} needs --site or --data, and no --objective")
        elif isinstance(task, Regression) and self.start is not None:
            names = task.model.names
            if plan.solver.step is None or len(self.start) != len(names):
                raise InputError(f'--start needs method = "gd" with a step, and a value for each of {names}')

    def _program(
        self,
        plan: Plan,
        cohort: Cohort,
        has_fault: bool,
        watch: Watch | None = None,
        releases: Releases | None = None,
    ) -> Program[Result]:
        start = None if self.start is None else np.array(self.start, float)
        objective = load_objective(self.objective) if self.objective else None
        if has_fault:  # the site's function was not written for no rows
            objective = _no_value
        resources = Resources(self.policy, self.neighbours, objective, start, watch, releases)
        return plan.protection.program(cohort, resources)

    def _files(self) -> list[Path]:
        source = source_of(self.objective) if self.objective else None
        return [path for path in (self.data, source) if isinstance(path, Path)]


def _sketches(plan: Plan, cohort: Cohort, secret: bytes) -> Sketches:
    values = (column.name for column in plan.task.columns_to_read() if not column.is_identifier)
    return sketches_of(cohort.summed(values), plan.task.used_levels, secret)


def _no_value(x: Floats, *rows: Floats) -> tuple[float, Floats]:
    return np.nan, x


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise MendableError(f"cannot read {path}: {error.strerror}") from None
