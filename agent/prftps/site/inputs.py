"""Turns a site's files and the job's task into a program."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.core.exchange import Neighbours
from prftps.errors import DataError, InputError, MendableError
from prftps.plan import Plan
from prftps.remedies import Remedy
from prftps.site.anonymous_abort import with_anonymous_abort
from prftps.site.earlier import Sketches, sketches_of
from prftps.site.file import load_site_file
from prftps.site.objective import load_objective, source_of
from prftps.site.policy import Policy, barred_columns
from prftps.solvers.problem import Watch
from prftps.tasks.inputs import Inputs, NoisyOutputs, Prepared, Result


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
    rules: Any = None  # for reading the data, if the site file has any
    neighbours: Neighbours | None = None  # in the job at hand

    def under(self, site_file: Path | None) -> "Site":
        if site_file is None:
            return self
        found = load_site_file(site_file)
        data = found.data if self.data is None else self.data
        if data is None and not self.objective:
            raise InputError(f'{site_file} names no data: add file = "FILE" under [data]')
        return replace(self, data=data, policy=found.policy, rules=found.rules)

    def for_kind_of(self, plan: Plan) -> "Site":
        """Keep only what this job takes, of a site that has data and a function for many jobs."""
        data, objective = self.data if plan.task.columns else None, self.objective
        return replace(self, data=data, objective=objective if plan.task.needs_objective else None)

    @property
    def is_in_memory(self) -> bool:
        return not isinstance(self.data, Path | None)

    def keeps_sketches(self, plan: Plan) -> bool:
        return self.policy is not None and plan.protection.can_compare_rows

    def describe(self) -> str:
        files = ", ".join(str(path.resolve()) for path in self._files())
        return f"a {type(self.data).__name__} in memory" if self.is_in_memory else files or "no file"

    def stamps(self) -> list[tuple[int, ...]]:
        """Return what any write to the site's files changes. It opens none of them."""
        stamps: list[tuple[int, ...]] = []
        for path in self._files():
            with _reading(path):
                found = path.stat()
            stamps.append((found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns))
        return stamps

    def revision(self) -> bytes:
        """Return bytes that change with the site file's meaning, and with any write to its other files."""
        return msgspec.msgpack.encode([self.policy, self.rules, self.stamps()])

    def digest(self) -> str:
        """Hash the site's files and settings."""
        return self._hash().hexdigest()

    def load(
        self,
        plan: Plan,
        secret: bytes = b"",
        watch: Watch | None = None,
        noisy_outputs: NoisyOutputs | None = None,
    ) -> Loaded:
        # Stamps miss a write within one tick of the clock, and digests one that is undone.
        stamps, of_files = self.stamps(), self._hash()
        with_table = of_files.copy()

        def note_read(columns: Iterable[Floats]) -> None:
            if self.is_in_memory:
                for values in columns:
                    with_table.update(values.data)

        program, fault, summed = self._prepare(
            plan, watch=watch, noisy_outputs=noisy_outputs, note_read=note_read
        )
        sketches = sketches_of(summed(), secret) if self.keeps_sketches(plan) and not fault else []
        if (self.stamps(), self.digest()) != (stamps, of_files.hexdigest()):
            raise MendableError(
                f"{' or '.join(map(str, self._files()))} changed while it was being read: "
                f"wait until it is complete, and {Remedy.RETRY_HERE}"
            )
        digest = (of_files if fault else with_table).hexdigest()
        return Loaded(with_anonymous_abort(program, fault is not None), digest, fault, sketches)

    def prepare(self, plan: Plan) -> Program[Result]:
        """Return the bare program, for a network in memory."""
        prepared = self._prepare(plan)
        if prepared.fault:
            raise prepared.fault
        return prepared.program

    def _prepare(self, plan: Plan, **of_the_run: Any) -> Prepared:
        if barred := barred_columns(plan, self.allowed_columns):
            raise InputError(f"the job uses {', '.join(barred)}, which --allow-columns does not list")
        objective = partial(load_objective, self.objective) if self.objective else None
        start = None if self.start is None else np.array(self.start, float)
        inputs = Inputs(self.data, self.rules, objective, start, self.policy, self.neighbours, **of_the_run)
        plan.task.check_inputs(plan.name, plan.solver, inputs)
        return plan.protection.prepare(inputs)

    def _hash(self) -> "hashlib._Hash":
        total = hashlib.sha256(repr((self.start, self.objective)).encode())
        if self.rules:
            total.update(msgspec.msgpack.encode(self.rules))
        for path in self._files():
            with _reading(path), path.open("rb") as file:
                total.update(hashlib.file_digest(file, "sha256").digest())
        return total

    def _files(self) -> list[Path]:
        source = source_of(self.objective) if self.objective else None
        return [path for path in (self.data, source) if isinstance(path, Path)]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise MendableError(f"cannot read {path}: {error.strerror}") from None
