"""Progress: one live line on a terminal, and a plain line now and then elsewhere."""

import logging
import shutil
import sys
import time

import msgspec

from prftps.state.status import Status

_QUIET_SECONDS = 10
_PATIENT = ("idle", "review")  # which can last for days


def describe(status: Status) -> str:
    parts: list[str] = [status.phase]
    if status.averages:
        parts.append(f"{status.averages} averages in {status.rounds} rounds")
    if status.computing_seconds:
        parts.append(f"computing for {status.computing_seconds} s")
    if status.waiting_for and status.phase not in ("done", "loading"):
        parts.append(f"waiting for {', '.join(status.waiting_for)}")
    return "; ".join(parts)


class Progress:
    def __init__(self) -> None:
        self._phase, self._logged_at, self._last = "", 0.0, ""
        self._line = None
        if sys.stderr.isatty():
            from tqdm import tqdm

            width, height = shutil.get_terminal_size()  # tqdm's own guess hides the line where no size is set
            self._line = tqdm(bar_format="{elapsed} {desc}", leave=False, ncols=width - 1, nrows=height)

    def __call__(self, status: Status) -> None:
        if status.phase in ("failed", "stopped"):
            return
        is_new, self._phase = status.phase != self._phase, status.phase
        is_due = status.phase not in _PATIENT and time.monotonic() - self._logged_at > _QUIET_SECONDS
        if self._line is not None:
            if status.phase != "review":
                self._line.set_description_str(describe(status))
            elif is_new:  # the line now belongs to the question
                self._line.clear()
        elif is_new or is_due or (status.phase == "idle" and describe(status) != self._last):
            self._logged_at, self._last = time.monotonic(), describe(status)
            logging.getLogger("prftps").info(
                "%s", describe(status), extra={"fields": msgspec.to_builtins(status)}
            )

    def wipe(self) -> None:
        if self._line is not None:
            self._line.clear()

    def close(self) -> None:
        if self._line is not None:
            self._line.close()
            self._line = None
