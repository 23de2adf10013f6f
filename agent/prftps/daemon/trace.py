"""trace.csv: a row for each iteration, with what the run had cost this agent by then."""

import csv
import io
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from prftps import storage
from prftps.core.averaging import Outcome, Program, Request
from prftps.core.encoding import Floats
from prftps.core.program import intercept
from prftps.daemon.driver import Driver
from prftps.errors import StorageError
from prftps.state.folder import TRACE

T = TypeVar("T")

_COLUMNS = ("iteration", "rounds", "bytes", "time")


class Trace:
    """Writes trace.csv.

    A resumed run replays its iterations. Those that have a row are skipped, and the costs go on from it.

    The file is not synced: a power cut may take the last rows, and the replay writes them again.
    """

    def __init__(self, folder: Path, driver: Driver, names: Sequence[str] = ()) -> None:
        self._path, self._driver, self._names = folder / TRACE, driver, names
        self._iteration = self._width = self._rows = self._earlier_bytes = 0
        self._earlier_seconds, self._began = 0.0, time.monotonic()
        header = last = b""
        with storage.writing(self._path), open(self._path, "a+b", opener=storage.private) as file:
            file.seek(0)
            whole = 0
            for line in file:
                if line.endswith(b"\n"):  # a crash can cut the last one short
                    header, last, whole = header or line, line, whole + len(line)
            file.truncate(whole)
            if not header:
                file.write(_line(_COLUMNS))
        if last != header:
            try:
                rows, _, sent, seconds = last.split(b",")[: len(_COLUMNS)]
                self._rows, self._earlier_bytes, self._earlier_seconds = int(rows), int(sent), float(seconds)
            except ValueError:
                raise StorageError(f"{self._path} is damaged: delete it, and it is written anew") from None

    def add(self, x: Floats) -> None:
        self._iteration += 1
        self._widen(x.size)
        if self._iteration <= self._rows:
            return
        sent = self._earlier_bytes + self._driver.bytes_sent
        seconds = self._earlier_seconds + time.monotonic() - self._began
        row = [self._iteration, self._driver.node.rounds, sent, f"{seconds:.6f}", *x.ravel().tolist()]
        with storage.writing(self._path), open(self._path, "ab", opener=storage.private) as file:
            file.write(_line(row))

    def each_average(self, program: Program[T]) -> Program[T]:
        """Add a row after each of a program's averages, for a task with no one x."""

        def traced(request: Request) -> Program[Outcome]:
            outcome = yield request
            self.add(np.empty(0))
            return outcome

        return intercept(program, traced)

    def _widen(self, size: int) -> None:
        """Make the header as wide as the longest x so far, since a program may minimise several things."""
        if size > self._width:
            self._width = size
            header = _line([*_COLUMNS, *(f"x[{name}]" for name in self._names or range(size))])
            with storage.writing(self._path):
                present, newline, rows = self._path.read_bytes().partition(b"\n")
            if len(header) > len(present + newline):
                storage.write_file(self._path, header + rows, durable=False)


def _line(cells: Iterable[object]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode()
