"""A job's life in a standing network: its states, what moves it between them, and what a site says of it.

Three rules keep a job from being lost or run twice:

1. A job ends only by the table below. Absence, a timeout, or a fault that a site can mend is a wait.
2. The coordinator puts each of a member's jobs to it until the member has told how it ended.
3. A site knows a job by an id that is never used again, and answers from memory for one that it has ended.

So whichever side is restored from a backup, the other still knows. None of the rules rests on the order of
jobs: a site may set one aside for another, and later resumes it as it would after a crash.

`daemon/serving_state.py` is the site's side of this, and the coordinator's `job_states.py` the other, with
`scheduler.py` for the order. None has sockets, a clock or files.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from prftps.schema import Text

State = Literal["queued", "running", "done", "failed", "withdrawn"]
Outcome = Literal["done", "failed"]  # all that a site tells of a job's end
Event = Literal["all ready", "one waits", "withdraw"] | Outcome

# An event that is not listed changes nothing. A site says "done" only with a result in hand, so that word
# overrules a withdrawal or a failure that came too late.
TRANSITIONS: dict[State, dict[Event, State]] = {
    "queued": {"all ready": "running", "done": "done", "failed": "failed", "withdraw": "withdrawn"},
    "running": {"one waits": "queued", "done": "done", "failed": "failed", "withdraw": "withdrawn"},
    "done": {},
    "failed": {"done": "done"},
    "withdrawn": {"done": "done"},
}
OPEN: tuple[State, ...] = ("queued", "running")
FREES_ITS_NAME: tuple[State, ...] = ("failed", "withdrawn")

# Data that do not fit the job are none of these: such a site is ready, and the job fails alike everywhere.
Stage = Literal["preparing", "approval", "paused", "ready"]
JobId = Annotated[str, Meta(max_length=64)]
Nonce = Annotated[bytes, Meta(max_length=16)]


class Report(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """All that a site says of its jobs."""

    copy: Nonce = b""  # names a serving process; a single run has none
    job: JobId | None = None  # that it is in
    stage: Stage = "preparing"
    ended: tuple[JobId, Outcome] | None = None
    has_compared: bool = False  # its memory with the jobs that it has told of, since it started


class Account(
    Struct,
    frozen=True,
    omit_defaults=True,
    rename={"unreported": "untold", "reported": "told", "duplicates": "twins"},
):
    """What the coordinator says to a serving site, besides the job whose turn it is."""

    unreported: tuple[JobId, ...] = ()  # the site's jobs, of whose end it has yet to tell
    reported: tuple[JobId, ...] | None = None  # the others, until the site has compared
    duplicates: tuple[Text, ...] = ()  # the addresses from which copies of the site call


def after(state: State, event: Event) -> State:
    return TRANSITIONS[state].get(event, state)


def job_id(number: int, ticket: bytes = b"") -> str:
    """Name a job. A restored coordinator uses a number again, but not its random ticket."""
    return f"{number}-{ticket.hex()}"
