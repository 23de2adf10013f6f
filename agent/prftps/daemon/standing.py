"""A serving site's side of the life cycle: the job that it is in, and how the earlier ones ended."""

from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from prftps.bootstrap import Idle, Slice
from prftps.errors import MendableError, PeerError, StorageError
from prftps.lifecycle import OPEN, Outcome, Report, Stage, State
from prftps.site.roll_call import CalledOffError
from prftps.state.place import Place, Taken

FORGOTTEN = (
    "this site has no memory of a job that it was in, as after a restore from a backup. So it cannot tell "
    "whether comparing the results would show a few of its rows: ask the operator for `prftps jobs`"
)


def only_pauses(error: BaseException) -> bool:
    """Whether the same job can still succeed, once a site is back or mended."""
    can_pass = isinstance(error, PeerError | StorageError | MendableError)
    return can_pass and not isinstance(error, CalledOffError)


class Standing:
    """`save` comes before any word to the coordinator. If it raises, nothing has changed."""

    def __init__(self, place: Place, copy: bytes, save: Callable[[Place], None]) -> None:
        self.place, self._copy, self._save = place, copy, save
        self.stage: Stage = "preparing"
        self.over: State | None = None  # the present job's state, once it has ended elsewhere
        self.twins: tuple[str, ...] = ()  # the addresses of this site's copies, if several run
        self._telling = next(reversed(place.ended), None)
        self._has_warned = False

    def report(self) -> Report:
        place, telling = self.place, self._telling
        ended = (telling, place.ended[telling]) if telling else None
        return Report(self._copy, place.job.id if place.job else None, self.stage, ended)

    def hear(self, reply: Slice | Idle) -> Slice | None:
        """Returns the slice of the job that this site is in, or should begin."""
        self.twins = reply.twins if isinstance(reply, Idle) else ()
        if self.twins:
            return None
        present = self.place.job.id if self.place.job else None
        if reply.last_told and reply.last_told not in self.place.ended and not self.place.has_forgotten:
            self._change(has_forgotten=True)
        if isinstance(reply, Idle):
            if reply.asks:
                self._tell(reply.asks)
            elif present:  # or a restored coordinator does not know it
                self.over = "withdrawn"
            return None
        if reply.id in self.place.ended:
            self._tell(reply.id)
            return None
        if reply.id == present and reply.state not in OPEN:
            self.over = reply.state
        return reply if present in (None, reply.id) else None

    def listen_on(self, port: int) -> None:
        if port != self.place.port:
            self._change(port=port)

    def begin(self, offer: Slice, folder: str) -> None:
        self._change(job=Taken(offer.id, offer.number, folder, offer.plan.name, offer.plan.digest))
        self.stage, self._has_warned = "preparing", False
        self.over = None if offer.state in OPEN else offer.state

    def risks(self) -> list[str]:
        """For the review. They stand until a job that was approved in spite of them is done."""
        self._has_warned = self.place.has_forgotten
        return [FORGOTTEN] if self._has_warned else []

    def end(self, outcome: Outcome) -> None:
        job = self.place.job
        assert job is not None
        if outcome == "done":
            has_forgotten = self.place.has_forgotten and not self._has_warned
        else:  # no job is done without all of its sites
            has_forgotten = self.place.has_forgotten or self.over == "done"
        self._change(job=None, ended=self.place.ended | {job.id: outcome}, has_forgotten=has_forgotten)
        self._telling, self.stage, self.over = job.id, "preparing", None

    def _tell(self, job: str) -> None:
        if job not in self.place.ended:  # it was withdrawn before its turn
            self._change(ended=self.place.ended | {job: "failed"})
        self._telling = job

    def _change(self, **changes: Any) -> None:
        self._save(place := replace(self.place, **changes))
        self.place = place
