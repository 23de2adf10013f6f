"""A site's own account of every job, in words. Lines are only ever added."""

from datetime import UTC, datetime
from pathlib import Path

from prftps import storage
from prftps.notices import printable
from prftps.plan import Plan
from prftps.site.review import summary

RECORD = "record.txt"
_FIRST_LINE = "prftps record 1\n"


class SiteRecord:
    def __init__(self, folder: Path) -> None:
        self._path = folder / RECORD
        self._job = ""
        self._opened: set[str] = set()

    def begin(self, plan: Plan) -> None:
        self.turn_to(plan.name, plan.digest)
        self.note("received", f"{summary(plan)}; {plan.protection}")

    def turn_to(self, name: str, digest: str) -> None:
        self._job, self._opened = f"{name} [{digest}]", set()

    def opened(self, kinds: str) -> None:
        if new := [kind for kind in dict.fromkeys(kinds.split("\n")) if kind not in self._opened]:
            self._opened.update(new)
            self.note("opened", *new)

    def end(self, how: str) -> None:
        self.note("ended", how)
        self._job = ""

    def note(self, event: str, *lines: str) -> None:
        """Add lines to the record, durably. Nothing is noted outside a job."""
        if not self._job:
            return
        start = f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC  {self._job}  {event}: "
        text = "".join(f"{printable(start + words)}\n" for words in lines)
        with (
            storage.writing(self._path),
            open(self._path, "a", encoding="utf-8", opener=storage.private) as file,
        ):
            file.write(f"{'' if file.tell() else _FIRST_LINE}{text}")
            file.flush()
            storage.sync(file.fileno())
